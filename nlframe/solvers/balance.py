"""The flows through the boundary, and how well they balance the sources and the storage."""

import numpy as np

from nlframe.arrays import EPS, Array, sum_by
from nlframe.discretization.gauges import gauges_of
from nlframe.problem.problem import Problem
from nlframe.solvers.operator import Operator

NET, GROSS = -2, -1  # A reading's last two entries, after the flows.
_ROUND_OFF = 8 * EPS  # Of the sum of the matrix's diagonal times |u|: a smaller net cannot be told from zero.
_SCATTER = 2  # Standard deviations of a noisy flow that are put down to the gauge, and not to the solution.


class Balance:
    """Reads the flow into the body through each condition, the size of flows + sources - stored, and their gross.

    The gross adds up each of those terms' sizes row by row, so that it does not vanish when heat merely passes through.
    All methods are collective.
    """

    def __init__(self, problem: Problem, operator: Operator) -> None:
        self._operator, self._patch = operator, operator.patch
        patch, supply = self._patch, self._patch.closure.supply
        self._gauges = gauges = gauges_of(problem, patch)
        self._horizon = problem.kernel.horizon
        self._count = len(problem._conditions.names)
        self.length = self._count + 2
        self._rows, self._ends = patch.bonds.rows_of(gauges.bonds), patch.bonds.neighbours[gauges.bonds]
        self._scales = np.ascontiguousarray(patch.measures.scales)
        self._bond_scales, self._weights = self._scales[self._rows], self._scales * patch.measures.masses
        self._supply_areas = self._scales @ supply.matrix
        self._supply_conditions = patch.surface.cells.elements.conditions[supply.elements]
        self._excess = patch.measures.excess.tocoo()
        operator.watch(gauges.bonds)

    def __call__(self, u: Array, xi: Array, t: float = 0.0, rate: Array | None = None) -> Array:
        """The reading for the matrix last filled. `rate` is masses·du/dt, if u changes in time."""
        operator, gauges, count, excess = self._operator, self._gauges, self._count, self._excess
        along = self._bond_scales * operator.watched * (operator.everywhere(u, xi, t)[self._ends] - u[self._rows])
        drawn, source = gauges.drawn @ along, operator.source(xi, t)
        means, values = operator.flux(xi, t)
        supplied = self._supply_areas * values
        made, gross = self._weights @ source, self._weights @ abs(source) + abs(drawn).sum() + abs(supplied).sum()
        beside = source[excess.col]
        if rate is not None:
            made, gross = made - self._scales @ rate, gross + self._scales @ abs(rate)
            beside = beside - rate[excess.col] / np.maximum(self._patch.measures.masses[excess.col], 1e-12)
        beside = beside * excess.data
        numbers = np.concatenate([gauges.conditions, self._supply_conditions, excess.row])
        flows = np.bincount(numbers, np.concatenate([drawn, supplied, -beside]), count)
        round_off = _ROUND_OFF * self._scales @ abs(operator.diagonal * u)
        sums = [made + beside.sum(), gross, round_off]
        if not gauges.estimated.any():
            *flows, made, gross, round_off = self._patch.comm.sum(np.concatenate([flows, sums]))
            flows = flows + gauges.bypass @ means
        else:
            flows, (made, gross, round_off) = self._estimate(flows, sums, gauges.corrections @ along, means, source)
        return np.concatenate([flows, [max(abs(flows.sum() + made) - round_off, 0), gross]])

    def _estimate(
        self, flows: Array, sums: list[float], corrections: Array, means: Array, source: Array
    ) -> tuple[Array, Array]:
        """The flows with the estimated ones corrected, and the `sums`, both over all ranks."""
        gauges, count, patch = self._gauges, self._count, self._patch
        # A noisy gauge is also unsure of where, within a spacing, it stands; and so of the heat that is made there.
        layer = np.unique(self._rows)
        unsure = self._weights[layer] @ abs(source[layer]) if gauges.noisy else 0.0
        parts = [flows, sum_by(gauges.conditions, corrections, count), sums, [corrections @ corrections, unsure]]
        flows, corrected, (made, gross, round_off, squares, unsure) = np.split(
            patch.comm.sum(np.concatenate(parts)), [count, 2 * count]
        )
        plain = flows + gauges.bypass @ means
        estimates = np.where(gauges.estimated, flows + corrected, plain)
        shift = plain.sum() - estimates.sum()
        if gauges.noisy:
            doubt = _SCATTER * np.sqrt(squares) + unsure * patch.spacing / self._horizon
            shift = -np.clip(estimates.sum() + made, -doubt, doubt)
        return estimates + shift * gauges.spread, np.array([made, gross, round_off])
