"""From the groups' ledgers to one `Record`."""

import dataclasses
from typing import Any

import numpy as np

from nlframe.arrays import Array
from nlframe.coefficients.karhunen_loeve import KarhunenLoeve
from nlframe.discretization.patch import Patch
from nlframe.errors import warn
from nlframe.results.moments import Estimates, Moments, estimates_of
from nlframe.results.record import Record
from nlframe.samplers.base import Plan
from nlframe.solvers.node_solver import NodeSolver
from nlframe.study import balance, estimates, shapes
from nlframe.study.estimates import FieldError
from nlframe.study.job import Job
from nlframe.study.ledger import Ledger
from nlframe.study.output_reader import OutputReader
from nlframe.study.quantities import Quantities, checked_variance, noise_of
from nlframe.study.team import Team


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
        return self._job.in_time(self._arrange(coefficients), 1)

    def _signs(self) -> Array:
        """1 where u was positive at all nodes, -1 where it was negative, and else 0."""
        others = np.zeros((2, *self._ledger.shape))  # Whether it was ever not positive, and ever not negative.
        for solution in self._ledger.solutions.values():
            np.maximum(others, [solution <= 0, solution >= 0], out=others)
        self._team.world.check()
        not_positive, not_negative = self._team.across.max(others)
        return self._job.in_time(self._arrange(not_negative - not_positive), 0)

    def _errors(
        self, moments: Estimates, variance: Array, error: FieldError | None, by_decay: FieldError | None
    ) -> tuple[FieldError | None, Array | None]:
        """The field's relative errors, and its errors by point. `error` is the sampler's own, if it has one."""
        job, plan, patch = self._job, self._plan, self._patch

        def norms(*fields: Array) -> Array:
            squares = np.array(fields)[..., : patch.rows] ** 2 @ patch.measures.volumes
            return np.maximum(np.sqrt(self._total(squares.sum(axis=1))), 1e-300)

        std, by_point = np.sqrt(variance), moments.errors
        sizes = norms(moments.mean, std)
        if by_point is not None:
            error = estimates.of_plan(plan, norms(*by_point) / sizes)
        by_floor = estimates.from_floors(job, plan) if len(plan.terms) and len(plan.weights) > 1 else None
        if (
            job.plan is None
            and error is not None
            and by_floor is not None
            and by_floor.relative.max() > 3 * error.relative.max()
        ):
            warn(
                f"The field's floor lies where the adaptive grid has few nodes, so the error may be "
                f"{by_floor.relative.max():.2g}, which the grid could not see. Lower tol, or use QuasiMonteCarlo."
            )
        for other in (by_decay, by_floor):
            if other is not None:
                # These are figures for the whole field. They are spread over the points in proportion to the std.
                spread = np.multiply.outer(other.relative * sizes / sizes[1], std)
                error, by_point = other.or_larger(error), spread if by_point is None else np.maximum(by_point, spread)
        return error, by_point

    def _report(self, moments: Estimates, variance: Array) -> dict[str, Any]:
        job, patch, team, linear = self._job, self._patch, self._team, self._solver.linear
        counts = team.world.allgather((linear.statistics, linear.description))[:: team.group.size]
        peaks = team.world.max([abs(moments.mean).max(initial=0), variance.max(initial=0) ** 0.5])
        report = {
            field.name: (max if field.name in ("most_iterations", "residual") else sum)(
                getattr(statistics, field.name) for statistics, _ in counts
            )
            for field in dataclasses.fields(linear.statistics)
        }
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
        }

    def record(self, error: FieldError | None, reader: OutputReader) -> Record:
        """The study's result: whole or, without gathering, this rank's part. `error` is an adaptive sampler's."""
        job, patch = self._job, self._patch
        moments, points = self._field(), patch.points[self._own]
        variance, complaints = checked_variance(job, self._plan, self._team.world, moments, "u", points)
        for complaint in complaints:
            warn(complaint)
        noise = noise_of(job, self._team.world, moments.mean[..., : patch.rows], variance)
        table = Quantities(job, self._plan, self._team, self._ledger, self._solver, reader, noise)
        imbalance = balance.imbalance_of(job, self._solver, table.readings)
        error, errors = self._errors(moments, variance, error, table.field_error)
        report = self._report(moments, variance) | {
            "error": error and error.as_report(),
            "imbalance": imbalance,
            "flow_doubts": table.doubts,
            "noise": noise.of_field,
        }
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
            flows=table.flows,
            **(
                shapes.of_body(job.problem, patch.surface.cells, points[interior])
                if job.gather or self._team.world.size == 1
                else {}
            ),
            volumes=volumes,
            mean=self._job.in_time(self._arrange(moments.mean), 0),
            variance=self._job.in_time(self._arrange(variance), 0),
            nodes=self._plan.nodes,
            weights=self._plan.weights,
            report=report,
            outputs=table.outputs,
            sites=None if patch.lattice is None else patch.lattice.grid.sites(self._keys[self._order]),
            times=None if job.schedule is None else job.schedule.times,
            errors=None if errors is None else self._job.in_time(self._arrange(errors), 1),
            basis=table.basis,
            coefficients=self._coefficients(moments.mean) if job.surrogate else None,
            signs=self._signs() if job.surrogate else None,
        )
