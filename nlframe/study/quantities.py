"""The statistics of the few numbers that are kept for every node: outputs, flows, and samples of the field."""

from dataclasses import dataclass

import numpy as np

from nlframe import checks
from nlframe.arrays import TINIEST, FloatArray
from nlframe.errors import SolveError, warn
from nlframe.parallel.communicator import Communicator
from nlframe.results.chaos import Basis, Chaos
from nlframe.results.moments import Estimates, Moments, estimates_of
from nlframe.results.outputs import Output
from nlframe.samplers.campaign import Plan
from nlframe.samplers.copula import Copula
from nlframe.solvers.balance import GROSS, NET
from nlframe.study import balance, estimates
from nlframe.study.assembly import Assembly
from nlframe.study.job import Job
from nlframe.study.ledger import Ledger
from nlframe.study.output_reader import OutputReader

_ROUND_OFF = 1e-11  # Of u, after a solve.
_CANCELLED = 1e-9  # Of the largest variance: what weights of both signs can lose.
_SMALL = 1e-3  # Of u.
_STEPPING = 0.1  # Of time_tol: how much the error of adaptive steps varies from node to node.


@dataclass(frozen=True)
class Noise:
    """The std that the solver alone can give u, the same over u's size, and whether u is `quiet`: no more than that.

    `about` is the mean at the last time, at this rank's rows.
    """

    of_field: float
    relative: float
    quiet: bool
    about: FloatArray


def noise_of(job: Job, world: Communicator, mean: FloatArray, variance: FloatArray) -> Noise:
    """Collective. The solver's tolerance is relative to the differences within u, and not to its offset."""
    low, high = world.extremes(mean)
    largest = world.max(variance.max(initial=0))
    size = max(high, -low, TINIEST)
    tolerance = job.rtol
    if job.schedule is not None and job.schedule.step is None:
        tolerance = max(tolerance, _STEPPING * job.schedule.tolerance)
    noise = float(tolerance * (high - low) + _ROUND_OFF * size)
    return Noise(noise, noise / size, bool(largest <= noise**2), mean[-1])


def checked_variance(
    job: Job,
    plan: Plan,
    world: Communicator,
    moments: Estimates,
    what: str,
    places: FloatArray | None = None,
    scale: float = 0.0,
    negligible: float = _CANCELLED,
) -> tuple[FloatArray, list[str]]:
    """The variance, with negative values made zero, and a complaint unless they are only the solver's noise.

    That noise is rtol times the mean or, if it is larger, the `scale`; and the fraction `negligible` of the largest
    variance. Collective.
    """
    variance = moments.variance
    if world.any(not (np.isfinite(variance).all() and np.isfinite(moments.mean).all())):
        raise SolveError(f"The moments of {what} overflow. Rescale the problem.")
    largest, size = world.max([variance.max(initial=0), abs(moments.mean).max(initial=scale)])
    noise = negligible * largest + abs(plan.weights).sum() * (job.rtol * size) ** 2
    lowest = variance.min(initial=0)
    at = "" if places is None or lowest == 0 else f" at {checks.place(places[variance.min(axis=0).argmin()])}"
    lowest, at = min(world.allgather((lowest, at)))
    complaint = (
        f"The variance of {what} comes out negative, down to {lowest:.3g}{at} (its largest value is "
        f"{largest:.3g}), and is reported as 0 there. The grid does not resolve the dependence on the "
        "variables: raise the level, or use QuasiMonteCarlo."
    )
    return np.maximum(variance, 0), [complaint] if lowest < -noise else []


class Quantities:
    """The `outputs` and `flows`, the `doubts` about the flows, their `basis`, the balance's `readings` at all nodes,
    and the `field_error` that the samples show. Building this is collective over all ranks.
    """

    def __init__(self, assembly: Assembly, plan: Plan, ledger: Ledger, noise: Noise) -> None:
        job = assembly.job
        solver = assembly.solver
        reader = assembly.reader
        self._job = job
        self._team = assembly.team
        self._plan = plan
        self._ledger = ledger
        self.readings = self._table(ledger.readings, solver.reading_length)
        columns = reader.columns(self._team.world)
        width = columns[-1].stop if columns else 0
        self._values = np.concatenate([self._table(ledger.outputs, width), self.readings[:, :NET]], axis=1)
        self.basis = None
        self._expansions = self._values
        if plan.grid is not None:
            degrees, expansions = plan.grid.project(plan.terms, lambda k: self._values[k], self._values[0].size)
            self.basis = Basis.of(plan.grid, degrees, Copula(job.model.variables))
            self._expansions = expansions.reshape(-1, *self._values.shape[1:])

        self.outputs = {}
        self.flows = {}
        self.doubts = balance.missing_flows(self.readings) + balance.uncorrected_flows(assembly)
        # A flow's noise is the sum of all rows' residuals.
        gross = np.nan_to_num(self.readings[:, GROSS]).max()
        names = job.model.conditions.names
        scale = gross * solver.patch.unknowns**0.5
        for column, name in zip(columns, job.outputs):
            level = self._noise_of_output(reader, name, self._values[:, column], noise, job.rtol * scale)
            size = min(level, abs(self._values[:, column]).max()) / job.rtol if level < np.inf else 0.0
            self.outputs[name], complaints = self._output(column, f"the output {name!r}", level, size)
            for complaint in complaints:
                warn(complaint)
        for number, name in enumerate(names, width):
            self.flows[name], complaints = self._output(
                slice(number, number + 1), f"the flow through {name!r}", job.rtol * scale, scale
            )
            self.doubts += complaints
        self.field_error = None
        if self.basis is not None and job.sampled_points:
            samples = Chaos(self.basis, self._expansions[:, width + len(names) :])
            self.field_error = estimates.from_samples(samples, plan, job.smoothness, noise.quiet)

    def _noise_of_output(
        self, reader: OutputReader, name: str, values: FloatArray, noise: Noise, of_flows: float
    ) -> float:
        """The std that the solver alone can give an output.

        As a rule it is u's relative noise. An output of the flows, or one so small that it may be a difference, is
        tried on disturbed data.
        """
        size = float(abs(values).max())
        level = 0.0
        if not reader.reads(name, "xi") and not reader.reads(name, "flows"):
            level = np.inf if noise.quiet else noise.relative * size
        is_small = size < _SMALL * noise.of_field / noise.relative and level < np.inf
        if self.basis is None or len(values) == 1 or not (is_small or reader.reads(name, "flows")):
            return level
        flows = self._plan.weights @ self.readings[:, : len(self._job.model.conditions.names), -1]
        with self._team.guard():
            moved = reader.sensitivity(name, noise.about, flows, self._plan.nodes[0], noise.of_field, of_flows)
        return max(level, moved)

    def _table(self, entries: list[FloatArray], width: int) -> FloatArray:
        """The ledgers' entries for all nodes, (K, width, times)."""
        values = np.zeros((len(self._plan.weights), width, self._job.times))
        if width and self._ledger.numbers and self._team.group.rank == 0:
            values[self._ledger.numbers] = entries
        return self._team.world.sum(values)

    def _output(self, columns: slice, what: str, noise: float, scale: float = 0.0) -> tuple[Output, list[str]]:
        """The statistics of the quantity in these columns, and any complaint. Missing values make them all NaN."""
        job = self._job
        plan = self._plan
        table = self._values[:, columns]
        values = table.reshape(len(table), -1)

        def shaped(flat: FloatArray) -> FloatArray:
            return job.as_quantity(flat.reshape(*flat.shape[:-1], *table.shape[1:]))

        moments = estimates_of(Moments.of_table(plan, values), plan)
        variance = moments.variance
        errors = moments.errors
        complaints = list[str]()
        if not np.isnan(values).any():
            variance, complaints = checked_variance(job, plan, self._team.world, moments, what, scale=scale)
        chaos = None
        if self.basis is not None:
            expansions = self._expansions[:, columns]
            chaos = Chaos(self.basis, job.as_quantity(expansions), noise)
            verdict = estimates.verdict_on(Chaos(self.basis, expansions), plan, job.smoothness)
            if verdict is not None:
                errors = np.maximum([verdict.mean, verdict.std], 0 if errors is None else errors)
        mean_error, std_error = (None, None) if errors is None else shaped(errors)
        output = Output(
            mean=shaped(moments.mean),
            variance=shaped(variance),
            mean_error=mean_error,
            std_error=std_error,
            values=shaped(values),
            weights=plan.weights,
            chaos=chaos,
            is_array=table.shape[1] > 1,
        )
        return output, complaints
