"""From the terms of a multilevel study to one `Record`. Everything here is collective over all ranks."""

import numpy as np

from nlframe.arrays import TINIEST, FloatArray
from nlframe.errors import SolveError
from nlframe.results.differences import PairMoments, telescoped
from nlframe.results.outputs import Output
from nlframe.results.record import Record
from nlframe.study import balance, report
from nlframe.study.assembly import Assembly
from nlframe.study.estimates import FieldError
from nlframe.study.job import Job
from nlframe.study.ladder import LevelLadder

_NO_GAIN = "coarser lattices would not save work"


def record_of_levels(assembly: Assembly, ladder: LevelLadder) -> Record:
    """The study's result: whole or, without gathering, this rank's part.

    Its nodes are all solves, term by term and the fine ones first. The coarse ones of a pair have negative weights.
    """
    job = assembly.job
    layout = assembly.layout
    fields = ladder.estimates()
    if not (np.isfinite(fields.mean).all() and np.isfinite(fields.variance).all()):
        raise SolveError("The moments of u overflow. Rescale the problem.")
    assert fields.errors is not None
    u = slice(job.times)
    squares = np.array([fields.mean[u] ** 2, fields.variance[u], *fields.errors[:, u] ** 2]) @ ladder.levels[0].volumes
    norms = np.sqrt(squares.sum(axis=1))
    error = FieldError(norms[2:] / np.maximum(norms[:2], TINIEST), "standard error")
    mean, variance, *errors = layout.own_part(np.array([fields.mean, fields.variance, *fields.errors]))

    nodes, weights, tables = [], [], []
    for depth, has_coarse in ladder.settled():
        term = ladder.terms[depth, has_coarse]
        tables.append(np.array(term.rows).swapaxes(0, 1))
        for sign in (1, -1) if has_coarse else (1,):
            nodes.append(ladder.nodes(depth, term.count))
            weights.append(np.full(term.count, sign / term.count))
    signed = np.concatenate(weights)
    columns = assembly.reader.columns(assembly.team.world)
    width = columns[-1].stop if columns else 0
    flows = {name: slice(number, number + 1) for number, name in enumerate(job.model.conditions.names, width)}

    def quantities(named: dict[str, slice]) -> dict[str, Output]:
        return {name: _output(job, [table[:, :, part] for table in tables], signed) for name, part in named.items()}

    figures = report.of_solves(assembly, mean[u], variance[u]) | report.of_setup(assembly)
    figures |= {
        "error": error.as_report(),
        "imbalance": balance.imbalance_of(assembly, tables[0][0, :, width:]),
        "flow_doubts": balance.uncorrected_flows(assembly),
        "levels": _levels(ladder, max(float(norms[0]), TINIEST)),
        "one_level": (ladder.obstacle or _NO_GAIN) if len(tables) == 1 else None,
    }
    flux = {}
    if job.flux:
        flux = {"flux_mean": layout.vectors(mean[job.times :]), "flux_variance": layout.vectors(variance[job.times :])}
    return Record(
        **layout.arrays,  # type: ignore[arg-type]
        **flux,  # type: ignore[arg-type]
        mean=layout.field(mean[u]),
        variance=layout.field(variance[u]),
        nodes=np.concatenate(nodes),
        weights=signed,
        report=figures,
        outputs=quantities(dict(zip(job.outputs, columns))),
        flows=quantities(flows),
        errors=layout.field(np.array(errors)[:, u], time_axis=1),
    )


def _output(job: Job, tables: list[FloatArray], weights: FloatArray) -> Output:
    """From each term's values (2, draws, entries, times)."""
    found = telescoped([PairMoments.of_table(*table).statistics() for table in tables], lambda depth, values: values)
    assert found.errors is not None
    mean_error, std_error = job.as_quantity(found.errors)
    values = np.concatenate([*(side for table in tables[:-1] for side in table), tables[-1][0]])
    return Output(
        mean=job.as_quantity(found.mean),
        variance=job.as_quantity(found.variance),
        mean_error=mean_error,
        std_error=std_error,
        values=job.as_quantity(values),
        weights=weights,
        chaos=None,
        is_array=values.shape[1] > 1,
        is_multilevel=True,
    )


def _levels(ladder: LevelLadder, size: float) -> list[dict[str, float]]:
    """The summary's table. `scatter` is the std of a term over the `size` of the mean, and `work` that of a draw."""
    rows = []
    for (depth, has_coarse), spread in zip(ladder.settled(), ladder.spreads()):
        level = ladder.levels[depth]
        rows.append(
            {
                "spacing": level.spacing,
                "horizon": level.assembly.job.model.horizon,
                "unknowns": int(level.interior.sum()),
                "draws": spread.count,
                "scatter": spread.difference**0.5 / size,
                "work": sum(ladder.work(each) or 0 for each in range(depth, depth + 1 + has_coarse)),
            }
        )
    return rows
