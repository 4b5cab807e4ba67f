"""From the groups' ledgers to one `Record`."""

import numpy as np

from nlframe.arrays import TINIEST, FloatArray, IndexArray
from nlframe.errors import warn
from nlframe.results.moments import Estimates, Moments, estimates_of
from nlframe.results.record import Record
from nlframe.samplers.campaign import Plan
from nlframe.study import balance, estimates, report
from nlframe.study.assembly import Assembly
from nlframe.study.estimates import FieldError
from nlframe.study.ledger import Ledger
from nlframe.study.quantities import Quantities, checked_variance, noise_of

_OVERLOOKED = 3  # A floor's error that is so many times an adaptive grid's estimate was not seen by it.

# Of the largest variance. A component of the flux passes through 0 somewhere, and there any grid's error shows.
_NEGLIGIBLE_FLUX = 1e-4


class Collector:
    """Every method is collective over all ranks."""

    def __init__(self, assembly: Assembly, plan: Plan, ledger: Ledger) -> None:
        self._assembly = assembly
        self._job = assembly.job
        self._team = assembly.team
        self._layout = assembly.layout
        self._patch = assembly.solver.patch
        self._plan = plan
        self._ledger = ledger

    def _field(self) -> Estimates:
        moments = self._ledger.moments
        if moments is None:
            moments = Moments.empty(self._plan, self._ledger.shape)
            for number, solution in self._ledger.solutions.items():
                moments.add(solution, self._plan.weight_sets[number])
        self._team.world.check()
        return estimates_of(moments.reduce(self._team.across), self._plan)

    def _coefficients(self, mean: FloatArray) -> FloatArray:
        """The field's chaos coefficients. The projection is linear, so each group does its own nodes."""
        assert self._plan.grid is not None
        solutions = self._ledger.solutions

        def deviations(numbers: IndexArray) -> FloatArray:
            return np.array([solutions.get(number, mean)[: len(mean)] - mean for number in numbers])

        _, of_group = self._plan.grid.project(self._plan.terms, deviations, mean.size)
        self._team.world.check()
        coefficients = self._team.across.sum(of_group).reshape(len(of_group), *mean.shape)
        coefficients[0] += mean
        return self._layout.field(coefficients, time_axis=1)

    def _signs(self) -> FloatArray:
        """1 where u was positive at all nodes, -1 where it was negative, and else 0."""
        times = self._job.times
        others = np.zeros((2, times, self._ledger.shape[1]))  # Whether it was ever not positive, and ever not negative.
        for solution in self._ledger.solutions.values():
            np.maximum(others, [solution[:times] <= 0, solution[:times] >= 0], out=others)
        self._team.world.check()
        not_positive, not_negative = self._team.across.max(others)
        return self._layout.field(not_negative - not_positive)

    def _norms(self, *fields: FloatArray) -> FloatArray:
        """Each field's L2 norm over the domain and the times."""
        squares = np.array(fields)[..., : self._patch.rows] ** 2 @ self._patch.measures.volumes
        self._team.world.check()
        return np.maximum(np.sqrt(self._team.group.sum(squares.sum(axis=1))), TINIEST)

    def _errors(
        self, moments: Estimates, variance: FloatArray, by_decay: FieldError | None
    ) -> tuple[FieldError | None, FloatArray | None]:
        """The field's relative errors, and its errors by point."""
        plan = self._plan
        std = np.sqrt(variance)
        sizes = self._norms(moments.mean, std)
        by_point = moments.errors
        by_floor = estimates.from_floors(self._job, plan) if len(plan.terms) and len(plan.weights) > 1 else None
        error = None
        if by_point is not None:
            error = estimates.of_plan(plan, self._norms(*by_point) / sizes)
        elif plan.errors is not None:
            error = FieldError(plan.errors, "latest refinements and random nodes")
            if by_floor is not None and by_floor.relative.max() > _OVERLOOKED * error.relative.max():
                warn(
                    f"The field's floor lies where the adaptive grid has few nodes, so the error may be "
                    f"{by_floor.relative.max():.2g}, which the grid could not see. Lower tol, or use QuasiMonteCarlo."
                )
        for other in (by_decay, by_floor):
            if other is not None:
                # These are figures for the whole field. They are spread over the points in proportion to the std.
                spread = np.multiply.outer(other.relative * sizes / sizes[1], std)
                by_point = spread if by_point is None else np.maximum(by_point, spread)
                error = other.or_larger(error)
        return error, by_point

    def _flux(self, moments: Estimates) -> dict[str, FloatArray]:
        """The record's entries for the flux, if it was asked for. As a difference of u, it has more of its noise."""
        if not self._job.flux:
            return {}
        world = self._team.world
        scale = world.max(abs(moments.mean).max(initial=0)) * self._patch.unknowns**0.5
        variance, complaints = checked_variance(
            self._job, self._plan, world, moments, "the flux", scale=scale, negligible=_NEGLIGIBLE_FLUX
        )
        for complaint in complaints:
            warn(complaint)
        return {"flux_mean": self._layout.vectors(moments.mean), "flux_variance": self._layout.vectors(variance)}

    def record(self) -> Record:
        """The study's result: whole or, without gathering, this rank's part."""
        job = self._job
        world = self._team.world
        patch = self._patch
        layout = self._layout
        fields = self._field()
        moments = fields.take(slice(job.times))
        variance, complaints = checked_variance(job, self._plan, world, moments, "u", patch.points[patch.own])
        for complaint in complaints:
            warn(complaint)
        noise = noise_of(job, world, moments.mean[..., : patch.rows], variance)
        table = Quantities(self._assembly, self._plan, self._ledger, noise)
        imbalance = balance.imbalance_of(self._assembly, table.readings)
        error, errors = self._errors(moments, variance, table.field_error)
        figures = report.of_solves(self._assembly, moments.mean, variance) | report.of_setup(self._assembly)
        figures |= {
            "error": error and error.as_report(),
            "imbalance": imbalance,
            "flow_doubts": table.doubts,
            "noise": noise.of_field,
        }
        return Record(
            **layout.arrays,  # type: ignore[arg-type]
            **self._flux(fields.take(slice(job.times, None))),  # type: ignore[arg-type]
            mean=layout.field(moments.mean),
            variance=layout.field(variance),
            nodes=self._plan.nodes,
            weights=self._plan.weights,
            report=figures,
            outputs=table.outputs,
            flows=table.flows,
            errors=None if errors is None else layout.field(errors, time_axis=1),
            basis=table.basis,
            coefficients=self._coefficients(moments.mean) if job.surrogate else None,
            signs=self._signs() if job.surrogate else None,
        )
