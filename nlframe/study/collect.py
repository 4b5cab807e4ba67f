"""From the groups' ledgers to one `Record`."""

import dataclasses
from typing import Any

import numpy as np

from nlframe import checks
from nlframe.arrays import Array
from nlframe.coefficients.karhunen_loeve import KarhunenLoeve
from nlframe.discretization.patch import Patch
from nlframe.errors import SolveError, warn
from nlframe.problem.conditions import Kind
from nlframe.results.chaos import Basis, Chaos
from nlframe.results.moments import Estimates, Moments, estimates_of
from nlframe.results.outputs import Output
from nlframe.results.record import Record
from nlframe.samplers.base import Plan
from nlframe.solvers.node_solver import NodeSolver
from nlframe.study.job import Job
from nlframe.study.ledger import Ledger
from nlframe.study.team import Team

_METHODS = {"draws": "standard error", "blocks": "scatter of 8 blocks", "level": "change from the level below"}


class Collector:
    """Every method is collective over all ranks."""

    def __init__(self, job: Job, plan: Plan, team: Team, solver: NodeSolver, ledger: Ledger) -> None:
        self._job, self._plan, self._team, self._solver, self._ledger = job, plan, team, solver, ledger
        self._patch: Patch = solver.patch
        self._own = self._patch.own
        self._keys = self._join(self._patch.keys[self._own]).astype(np.int64)
        self._order = np.argsort(self._keys)
        if not job.gather:  # Every group has the same parts, so the groups divide each part again.
            self._order = np.array_split(self._order, team.across.size)[team.across.rank]

    def _join(self, values: Array) -> Array:
        self._team.world.check()
        return self._team.group.concatenate(values) if self._job.gather else values

    def _arrange(self, values: Array) -> Array:
        """Values at this rank's points, along the last axis, as the result lists them."""
        return self._join(values)[..., self._order]

    def _in_time(self, values: Array, axis: int) -> Any:
        """Without the time axis, if the problem is steady."""
        return values.squeeze(axis)[()] if self._job.schedule is None else values

    def _total(self, values: Any) -> Any:
        self._team.world.check()
        return self._team.group.sum(values)

    def _field(self) -> Estimates:
        moments = self._ledger.moments
        if moments is None:
            moments = Moments.empty(self._plan, self._ledger.shape)
            for number, solution in self._ledger.solutions.items():
                moments.add(solution, self._plan.tallies[number])
        self._team.world.check()
        return estimates_of(moments.reduce(self._team.across), self._plan)

    def _variance(self, estimates: Estimates, what: str, places: Array | None = None) -> Array:
        """The variance, with negative values made zero, and a warning unless they are only the solver's noise."""
        world, variance = self._team.world, estimates.variance
        if world.any(not (np.isfinite(variance).all() and np.isfinite(estimates.mean).all())):
            raise SolveError(f"The moments of {what} overflow. Rescale the problem.")
        largest, size = world.max([variance.max(initial=0), abs(estimates.mean).max(initial=0)])
        noise = 1e-9 * largest + abs(self._plan.weights).sum() * (self._job.rtol * size) ** 2
        lowest = variance.min(initial=0)
        at = "" if places is None or lowest == 0 else f" at {checks.place(places[variance.min(axis=0).argmin()])}"
        lowest, at = min(world.allgather((lowest, at)))
        if lowest < -noise:
            warn(
                f"The variance of {what} comes out negative, down to {lowest:.3g}{at} (its largest value is "
                f"{largest:.3g}), and is reported as 0 there. The grid does not resolve the dependence on the "
                "variables: raise the level, or use QuasiMonteCarlo."
            )
        return np.maximum(variance, 0)

    def _project(self, values: Any, width: int) -> tuple[Array, Array]:
        assert self._plan.grid is not None
        return self._plan.grid.project(self._plan.terms, values, width)

    def _coefficients(self, mean: Array) -> Array:
        """The field's chaos coefficients. The projection is linear, so each group does its own nodes."""
        solutions, nothing = self._ledger.solutions, np.zeros(mean.shape)
        _, part = self._project(
            lambda ks: np.array([solutions[k] - mean if k in solutions else nothing for k in ks]), mean.size
        )
        self._team.world.check()
        coefficients = self._team.across.sum(part).reshape(len(part), *mean.shape)
        coefficients[0] += mean
        return self._in_time(self._arrange(coefficients), 1)

    def _outputs(self) -> tuple[dict[str, Output], Basis | None]:
        job, plan = self._job, self._plan
        values = np.zeros((len(plan.weights), len(job.outputs), job.times))
        if job.outputs and self._ledger.numbers and self._team.group.rank == 0:
            values[self._ledger.numbers] = self._ledger.outputs
        values = self._team.world.sum(values)
        basis, expansions = None, values
        if plan.grid is not None and (job.outputs or job.surrogate):
            degrees, expansions = self._project(lambda numbers: values[numbers], values[0].size)
            basis, expansions = Basis.of(plan.grid, degrees), expansions.reshape(len(degrees), *values.shape[1:])
        outputs = {}
        for number, name in enumerate(job.outputs):
            estimates = estimates_of(Moments.of_table(plan, values[:, number]), plan)
            errors = [None, None] if estimates.errors is None else self._in_time(estimates.errors, 1)
            outputs[name] = Output(
                mean=self._in_time(estimates.mean, 0),
                variance=self._in_time(self._variance(estimates, f"the output {name!r}"), 0),
                mean_error=errors[0],
                std_error=errors[1],
                values=self._in_time(values[:, number], 1),
                _weights=plan.weights,
                _chaos=None if basis is None else Chaos(basis, self._in_time(expansions[:, number], 1)),
            )
        return outputs, basis

    def _relative_errors(self, estimates: Estimates, variance: Array) -> dict[str, Any] | None:
        if estimates.errors is None or self._plan.estimate is None:
            return None
        squares = np.array([*estimates.errors**2, estimates.mean**2, variance])[..., : self._patch.rows]
        norms = np.sqrt(self._total((squares @ self._patch.volumes).sum(axis=1)))
        mean, std = (norms[:2] / np.maximum(norms[2:], 1e-300)).tolist()
        return {"mean": mean, "std": std, "method": _METHODS[self._plan.estimate]}

    def _report(self, estimates: Estimates, variance: Array) -> dict[str, Any]:
        job, patch, team, linear = self._job, self._patch, self._team, self._solver.linear
        counts = team.world.allgather((linear.statistics, linear.description))[:: team.group.size]
        peaks = team.world.max([abs(estimates.mean).max(initial=0), variance.max(initial=0) ** 0.5])
        report = {
            field.name: (max if field.name in ("most_iterations", "residual", "imbalance") else sum)(
                getattr(statistics, field.name) for statistics, _ in counts
            )
            for field in dataclasses.fields(linear.statistics)
        }
        sampler = job.sampler if job.problem.variables else None
        return report | {
            "unknowns": patch.unknowns,
            "collar": int(self._total(patch.own_collar)),
            "neighbours": self._total(len(patch.neighbours)) / patch.unknowns,
            "negative_weights": patch.negative_share(),
            "horizon": job.problem.kernel.horizon,
            "sampler": sampler
            and (type(sampler).__name__ if type(sampler).__repr__ is object.__repr__ else repr(sampler)),
            "fields": list(dict.fromkeys(repr(p) for p in job.problem._material.parts if isinstance(p, KarhunenLoeve))),
            "backend": linear.engine.name,
            "solver": counts[0][1],
            "ranks": team.world.size,
            "ranks_per_solve": team.group.size,
            "ghosts": int(team.world.max(patch.columns - patch.rows)),
            "peak_mean": float(peaks[0]),
            "peak_std": float(peaks[1]),
            "error": self._relative_errors(estimates, variance),
        }

    def record(self) -> Record:
        """The study's result: whole or, without gathering, this rank's part."""
        job, patch = self._job, self._patch
        estimates, points = self._field(), patch.points[self._own]
        variance = self._variance(estimates, "u", points)
        outputs, basis = self._outputs()
        volumes = self._arrange(np.concatenate([patch.volumes, np.zeros(patch.own_collar)]))
        reflected = np.concatenate([np.zeros(patch.rows), patch.closure.kinds[: patch.own_collar] != Kind.COLLAR])
        return Record(
            points=np.ascontiguousarray(self._arrange(points.T).T),
            interior=volumes > 0,
            reflected=self._arrange(reflected) > 0,
            volumes=volumes,
            mean=self._in_time(self._arrange(estimates.mean), 0),
            variance=self._in_time(self._arrange(variance), 0),
            nodes=self._plan.nodes,
            weights=self._plan.weights,
            report=self._report(estimates, variance),
            outputs=outputs,
            sites=None if patch.lattice is None else patch.lattice.sites(self._keys[self._order]),
            times=None if job.schedule is None else job.schedule.times,
            errors=None if estimates.errors is None else self._in_time(self._arrange(estimates.errors), 1),
            basis=basis,
            coefficients=self._coefficients(estimates.mean) if job.surrogate else None,
        )
