"""What a checkpoint knows of the study that wrote it, so that it can refuse another.

Functions cannot be compared, so their effects are: the matrix, the load and the boundary data at a few nodes.
"""

import types
from collections.abc import Sequence
from contextlib import suppress
from typing import TypedDict

import numpy as np

from nlframe.arrays import FloatArray, Stream, noise, read_only
from nlframe.errors import InputError
from nlframe.samplers.copula import Copula
from nlframe.samplers.variables import shapes_of, tails_of, typical_node
from nlframe.solvers.node_solver import NodeSolver
from nlframe.study.agreement import checksum, differ
from nlframe.study.assembly import Assembly
from nlframe.study.corrections import refusal

_PROBE_TIMES = 97  # At which loads that depend on time are compared. A prime, to miss no period.
_MATRIX = "coefficient, kernel or discretization"
_IMPLIED: dict[str, object] = {"choice of flux": False, "capacity": False}  # Before version 3.


class Identity(TypedDict):
    """A study in plain JSON: the `exact` entries must be equal, and the `close` ones are checksums at the `probes`."""

    probes: list[list[float]]
    exact: dict[str, object]
    close: dict[str, Sequence[float] | None]


def _constants(function: object) -> list[float]:
    """The numbers written in a function's own text."""
    code = getattr(function, "__code__", None)
    return (
        [float(c) for c in code.co_consts if isinstance(c, float) and np.isfinite(c)]
        if isinstance(code, types.CodeType)
        else []
    )


def identify(assembly: Assembly, probes: list[list[float]]) -> Identity:
    """Collective."""
    job = assembly.job
    patch = assembly.solver.patch
    schedule = job.schedule
    variables = job.model.variables
    label, arrays = job.campaign.signature()
    exact: dict[str, object] = {
        "number of unknowns": patch.unknowns,
        "number of variables": len(variables),
        "rtol": job.rtol,
        "times": schedule and [schedule.times.tolist(), schedule.step, schedule.tolerance],
        "switch_times": schedule and schedule.searched and schedule.switches.tolist(),
        "outputs": list(job.outputs),
        "names of the conditions": job.model.conditions.names,
        "choice of surrogate or adaptive sampler": job.keeps_solutions,
        "sampler": label,
        "choice of flux": job.flux,
        "capacity": job.model.capacity is not None,
    }
    keys = patch.keys[patch.own]
    close: dict[str, Sequence[float] | None] = {}
    for axis, x in enumerate(patch.points[patch.own].T):
        close[f"points/{axis}"] = checksum(x, keys, patch.comm)
    typical = typical_node(variables)
    close["variables/location"] = checksum(typical)
    close["variables/scale"] = checksum(typical - typical_node(variables, 1))
    close["variables/shape"] = checksum(shapes_of(variables))
    close["variables/tails"] = checksum(tails_of(variables))
    close["variables/correlation"] = checksum(Copula(variables).mixing)
    close |= {f"sampler/{name}": checksum(values) for name, values in arrays.items()}
    for number, probe in enumerate(probes if len(probes[0]) == len(variables) else []):
        # The solve itself will meet any error, if the probe is a node.
        with suppress(Exception), patch.comm.guard():
            effects = _effects(assembly.solver, read_only(np.array(probe, dtype=float)))
            for name, values in effects.items():
                close[f"{name}/{number}"] = checksum(values, keys[: len(values)], patch.comm)
    if job.outputs:
        made_up = 0.6 + 0.4 * noise(keys, Stream.MADE_UP_FIELD)
        for (name, function), trial in zip(job.outputs.items(), assembly.reader.trial(made_up, typical)):
            close[f"outputs/{name}"] = None if trial is None else checksum(trial)
            close[f"outputs/{name}/text"] = checksum(sorted(_constants(function)))
    return {"probes": probes, "exact": exact, "close": close}


def _effects(solver: NodeSolver, xi: FloatArray) -> dict[str, FloatArray]:
    """The matrix times a random vector, and the loads summed over the run with random weights."""
    rows = solver.operator.rows
    solver.fill(xi)
    times = [0.0]
    if any(function.timed for function in solver.model.functions):
        times = np.linspace(0, solver.times[-1], _PROBE_TIMES).tolist()
    weights = (1.5 + noise(np.arange(len(times)), Stream.TIME_WEIGHTS)).tolist()
    source = np.zeros(rows)
    boundary = np.zeros(rows)
    for weight, t in zip(weights, times):
        first, *others = solver.loads.parts(xi, t)
        source += weight * first
        boundary += weight * sum(others)
    return {
        _MATRIX: solver.matrix.multiply(noise(solver.patch.keys[:rows], Stream.MATRIX_PROBE)),
        "source": source,
        "boundary data": boundary,
        "initial value": solver.initial(xi),
        "capacity": solver.matrix.storage,
    }


def check_same_study(stored: Identity, current: Identity, folder: object, correction: str | None) -> None:
    """Refuse a checkpoint of another study, or of this one by a method that has since had this `correction`."""
    changed = [name for name, value in (_IMPLIED | stored["exact"]).items() if current["exact"].get(name) != value]
    changed += [
        name.split("/")[0] for name, value in stored["close"].items() if differ(value, current["close"].get(name))
    ]
    if changed and correction is not None:
        raise refusal(folder, f"{correction}. It differs from this study in the {changed[0]}")
    if changed:
        what = f"{_MATRIX}, or in a crack, film or reaction" if changed[0] == _MATRIX else changed[0]
        raise another_study(folder, what)


def another_study(folder: object, what: str) -> InputError:
    """The refusal of a checkpoint that differs in this."""
    return InputError(
        f"The checkpoint in {folder} belongs to a different study: it differs in the {what}. It was left "
        "untouched. Restore the script to resume it, or give another folder."
    )
