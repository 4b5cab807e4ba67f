"""The figures of a result's summary. Everything here is collective over all ranks."""

from typing import Any

import numpy as np

from nlframe.arrays import FloatArray
from nlframe.errors import warn
from nlframe.study.assembly import Assembly

Report = dict[str, Any]  # Stored as JSON.

_EXTREMES = ("most_iterations", "residual")  # Over the groups. The other statistics add up.


def of_setup(assembly: Assembly) -> Report:
    """What does not change from solve to solve."""
    job = assembly.job
    team = assembly.team
    patch = assembly.solver.patch
    interior = np.count_nonzero(patch.measures.interior)
    counts = [interior, len(patch.own) - interior, len(patch.bonds), patch.measures.classical]
    team.world.check()
    unknowns, collar, bonds, voronoi_cells = team.group.sum(counts)
    summaries = [part.traits.summary for part in job.model.parts]
    return {
        "unknowns": int(unknowns),
        "collar": int(collar),
        "neighbours": float(bonds / patch.unknowns),
        "negative_weights": patch.negative_fraction(),
        "voronoi_cells": int(voronoi_cells),
        **assembly.solver.cut_off,
        "spacing": patch.spacing if patch.obstacles.cuts is None else patch.obstacles.cuts.outline.spacing,
        "horizon": job.model.horizon,
        "operator": assembly.solver.operator.name,
        "sampler": repr(job.sampler).removesuffix("()") if job.sampler is not None and job.model.variables else None,
        "fields": [summary for summary in dict.fromkeys(summaries) if summary is not None],
        "backend": assembly.solver.matrix.engine.name,
        "ranks": team.world.size,
        "ranks_per_solve": team.group.size,
        "ghosts": int(team.world.max(patch.columns - patch.rows)),
    }


def of_solves(assembly: Assembly, mean: FloatArray, variance: FloatArray) -> Report:
    """The solvers' counts, with warnings of what they have found, and the peaks of these moments."""
    team, solver = assembly.team, assembly.solver
    peaks = [float(abs(mean).max(initial=0)), float(variance.max(initial=0)) ** 0.5]
    by_rank = team.world.allgather((vars(solver.matrix.statistics), solver.linear.description, peaks))
    by_group = [statistics for statistics, _, _ in by_rank[:: team.group.size]]
    report: Report = {"solver": by_rank[0][1]}
    report["peak_mean"], report["peak_std"] = map(max, zip(*(peaks for _, _, peaks in by_rank)))
    for name in by_group[0]:
        values = [statistics[name] for statistics in by_group]
        report[name] = max(values) if name in _EXTREMES else sum(values)
    findings = team.world.allgather(solver.findings | assembly.drawing.doubts)
    for message in {topic: text for found in reversed(findings) for topic, text in found.items()}.values():
        warn(message)
    if report["unmet_steps"]:
        warn(
            "Some time steps failed their error test however short they were made, so the solution may be off by "
            "more than time_tol. Give the times at which the loads jump as switch_times, or smooth the loads."
        )
    if report["unseen_loads"]:
        warn(
            "The load has pulses so short against the run that some may have been missed. Give their starts and "
            "ends as switch_times, or use a shorter run."
        )
    return report


def dropped_variance(assembly: Assembly) -> Report | None:
    """Of the field whose truncation matters most: the `fraction` of its variance dropped, and the `effect` on u.

    That is None if it is not known, for a field that a user's function reads.
    """
    known = {id(part.coefficient): part.traits.dropped for part in assembly.job.model.parts if part.traits.dropped}
    own = [dropped() for dropped in (assembly.drawing.truncations | known).values()]
    found = [pair for pairs in assembly.team.world.allgather(own) for pair in pairs]
    if not found:
        return None
    fraction, effect = max(found, key=lambda pair: pair[0] if pair[1] is None else pair[1])
    return {"fraction": fraction, "effect": effect}
