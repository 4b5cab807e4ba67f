"""From the groups' ledgers to one `Record`."""

import dataclasses
from typing import Any

import numpy as np

from nlframe import checks
from nlframe.arrays import Array
from nlframe.coefficients.karhunen_loeve import KarhunenLoeve
from nlframe.discretization.patch import Patch
from nlframe.errors import SolveError, warn
from nlframe.results.chaos import Basis, Chaos
from nlframe.results.moments import Estimates, Moments, estimates_of
from nlframe.results.outputs import Output
from nlframe.results.record import Record
from nlframe.samplers.base import Plan
from nlframe.solvers.balance import GROSS, NET
from nlframe.solvers.node_solver import NodeSolver
from nlframe.study import balance, shapes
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

    def _variance(
        self, estimates: Estimates, what: str, places: Array | None = None, scale: float = 0.0
    ) -> tuple[Array, list[str]]:
        """The variance, with negative values made zero, and a complaint unless they are only the solver's noise.

        That noise is rtol times the mean or, if it is larger, the `scale`.
        """
        world, variance = self._team.world, estimates.variance
        if world.any(not (np.isfinite(variance).all() and np.isfinite(estimates.mean).all())):
            raise SolveError(f"The moments of {what} overflow. Rescale the problem.")
        largest, size = world.max([variance.max(initial=0), abs(estimates.mean).max(initial=scale)])
        noise = 1e-9 * largest + abs(self._plan.weights).sum() * (self._job.rtol * size) ** 2
        lowest = variance.min(initial=0)
        at = "" if places is None or lowest == 0 else f" at {checks.place(places[variance.min(axis=0).argmin()])}"
        lowest, at = min(world.allgather((lowest, at)))
        complaint = (
            f"The variance of {what} comes out negative, down to {lowest:.3g}{at} (its largest value is "
            f"{largest:.3g}), and is reported as 0 there. The grid does not resolve the dependence on the "
            "variables: raise the level, or use QuasiMonteCarlo."
        )
        return np.maximum(variance, 0), [complaint] if lowest < -noise else []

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

    def _table(self, entries: list[Array], width: int) -> Array:
        """The ledgers' entries for all nodes, (K, width, times)."""
        values = np.zeros((len(self._plan.weights), width, self._job.times))
        if width and self._ledger.numbers and self._team.group.rank == 0:
            values[self._ledger.numbers] = entries
        return self._team.world.sum(values)

    def _expand(self, values: Array) -> tuple[Basis | None, Array]:
        """A grid's polynomials, and the coefficients (P, ...) in them of values (K, ...) at the nodes."""
        if self._plan.grid is None:
            return None, values
        degrees, expansions = self._project(lambda numbers: values[numbers], values[0].size)
        return Basis.of(self._plan.grid, degrees), expansions.reshape(len(degrees), *values.shape[1:])

    def _output(self, what: str, values: Array, chaos: Chaos | None, scale: float) -> tuple[Output, list[str]]:
        """The statistics of values (K, times), and any complaint about them. Missing values make them all NaN."""
        estimates = estimates_of(Moments.of_table(self._plan, values), self._plan)
        variance, complaints = estimates.variance, list[str]()
        if not np.isnan(values).any():
            variance, complaints = self._variance(estimates, what, scale=scale)
        errors = [None, None] if estimates.errors is None else self._in_time(estimates.errors, 1)
        output = Output(
            mean=self._in_time(estimates.mean, 0),
            variance=self._in_time(variance, 0),
            mean_error=errors[0],
            std_error=errors[1],
            values=self._in_time(values, 1),
            _weights=self._plan.weights,
            _chaos=chaos,
        )
        return output, complaints

    def _quantities(self, readings: Array) -> tuple[dict[str, Output], dict[str, Output], list[str], Basis | None]:
        """The outputs, the flows, the complaints about the flows, and the basis of both."""
        job, conditions = self._job, self._job.problem._conditions
        values = np.concatenate([self._table(self._ledger.outputs, len(job.outputs)), readings[:, :NET]], axis=1)
        basis, expansions = self._expand(values)

        def output(column: int, what: str, scale: float = 0.0) -> tuple[Output, list[str]]:
            chaos = None if basis is None else Chaos(basis, self._in_time(expansions[:, column], 1))
            return self._output(what, values[:, column], chaos, scale)

        outputs, flows, doubts = {}, {}, balance.missing_flows(readings)
        for column, name in enumerate(job.outputs):
            outputs[name], complaints = output(column, f"the output {name!r}")
            for complaint in complaints:
                warn(complaint)
        # A flow's noise is the sum of all rows' residuals.
        scale = np.nan_to_num(readings[:, GROSS]).max() * self._patch.unknowns**0.5
        for column, name in enumerate(conditions.names, len(outputs)):
            flows[name], complaints = output(column, f"the flow through {name!r}", scale)
            doubts += complaints
        return outputs, flows, doubts, basis

    def _relative_errors(self, estimates: Estimates, variance: Array) -> dict[str, Any] | None:
        if estimates.errors is None or self._plan.estimate is None:
            return None
        squares = np.array([*estimates.errors**2, estimates.mean**2, variance])[..., : self._patch.rows]
        norms = np.sqrt(self._total((squares @ self._patch.measures.volumes).sum(axis=1)))
        mean, std = (norms[:2] / np.maximum(norms[2:], 1e-300)).tolist()
        return {"mean": mean, "std": std, "method": _METHODS[self._plan.estimate]}

    def _report(self, estimates: Estimates, variance: Array) -> dict[str, Any]:
        job, patch, team, linear = self._job, self._patch, self._team, self._solver.linear
        counts = team.world.allgather((linear.statistics, linear.description))[:: team.group.size]
        peaks = team.world.max([abs(estimates.mean).max(initial=0), variance.max(initial=0) ** 0.5])
        report = {
            field.name: (max if field.name in ("most_iterations", "residual") else sum)(
                getattr(statistics, field.name) for statistics, _ in counts
            )
            for field in dataclasses.fields(linear.statistics)
        }
        sampler = job.sampler if job.problem.variables else None
        interior = np.count_nonzero(patch.measures.interior)
        return report | {
            "unknowns": int(self._total(interior)),
            "collar": int(self._total(len(self._own) - interior)),
            "neighbours": self._total(len(patch.bonds)) / patch.unknowns,
            "negative_weights": patch.negative_share(),
            "voronoi_cells": int(self._total(patch.measures.classical)),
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
        variance, complaints = self._variance(estimates, "u", points)
        for complaint in complaints:
            warn(complaint)
        readings = self._table(self._ledger.readings, self._solver.balance.length)
        outputs, flows, doubts, basis = self._quantities(readings)
        imbalance = balance.imbalance_of(job, self._solver, readings)
        volumes = self._arrange(np.concatenate([patch.measures.volumes, np.zeros(patch.own_collar)]))
        reflected = (
            self._arrange(np.concatenate([~patch.measures.interior, patch.closure.for_show[: patch.own_collar]])) > 0
        )
        interior = self._arrange(np.concatenate([patch.measures.interior, np.zeros(patch.own_collar)])) > 0
        points = np.ascontiguousarray(self._arrange(points.T).T)
        return Record(
            points=points,
            interior=interior,
            reflected=reflected,
            flows=flows,
            **(
                shapes.of_body(job.problem, patch.surface.cells, points[interior])
                if job.gather or self._team.world.size == 1
                else {}
            ),
            volumes=volumes,
            mean=self._in_time(self._arrange(estimates.mean), 0),
            variance=self._in_time(self._arrange(variance), 0),
            nodes=self._plan.nodes,
            weights=self._plan.weights,
            report=self._report(estimates, variance) | {"imbalance": imbalance, "flow_doubts": doubts},
            outputs=outputs,
            sites=None if patch.lattice is None else patch.lattice.grid.sites(self._keys[self._order]),
            times=None if job.schedule is None else job.schedule.times,
            errors=None if estimates.errors is None else self._in_time(self._arrange(estimates.errors), 1),
            basis=basis,
            coefficients=self._coefficients(estimates.mean) if job.surrogate else None,
        )
