"""The flows through the boundary, and how well they balance the sources and the storage."""

import numpy as np

from nlframe.arrays import EPS, Array
from nlframe.discretization.gauges import gauges_of
from nlframe.problem.problem import Problem
from nlframe.solvers.operator import Operator

NET, GROSS = -2, -1  # A reading's last two entries, after the flows.
_ROUND_OFF = 8 * EPS  # Of the sum of the matrix's diagonal times |u|: a smaller net cannot be told from zero.
_LEAST_MASS = 1e-12
_SCATTER = 2  # Standard deviations of a noisy flow that are put down to the gauge, and not to the solution.


class Balance:
    """Reads the flow into the body through each condition, the size of flows + sources - stored, and their gross.

    The gross adds up each of those terms' sizes row by row, so that it does not vanish when heat merely passes through.
    All methods are collective.
    """

    def __init__(self, problem: Problem, operator: Operator) -> None:
        self._operator, self._patch = operator, operator.patch
        patch, measures = self._patch, self._patch.measures
        self._gauges = gauges = gauges_of(problem, patch)
        self._count = len(problem._conditions.names)
        self.length = self._count + 2
        self._rows, self._ends = patch.bonds.rows_of(gauges.bonds), patch.bonds.neighbours[gauges.bonds]
        self._scales = np.ascontiguousarray(measures.scales)
        self._bond_scales, self._volumes = self._scales[self._rows], self._scales * measures.masses
        self._supply_areas = self._scales @ patch.closure.supply.matrix
        self._excess = measures.excess.tocoo()
        # A noisy gauge is unsure of where it stands to within a spacing, and so of the heat that is made there.
        self._layer = np.unique(self._rows) if gauges.noisy else self._rows[:0]
        self._unsure = self._volumes[self._layer] * patch.spacing / problem.kernel.horizon
        self._source: Array | None = None
        self._of_source = (0.0, 0.0, 0.0)
        operator.watch(gauges.bonds)

    def __call__(self, u: Array, xi: Array, t: float = 0.0, rate: Array | None = None) -> Array:
        """The reading for the matrix last filled. `rate` is masses·du/dt, if u changes in time."""
        operator, gauges, count, excess = self._operator, self._gauges, self._count, self._excess
        along = self._bond_scales * operator.watched * (operator.everywhere(u, xi, t)[self._ends] - u[self._rows])
        drawn, source = gauges.drawn @ along, operator.source(xi, t)
        means, values = operator.flux(xi, t)
        if source is not self._source:
            self._source = source
            self._of_source = (
                self._volumes @ source,
                self._volumes @ abs(source),
                self._unsure @ abs(source[self._layer]),
            )
        (made, gross, unsure), beside = self._of_source, source[excess.col]
        gross = gross + abs(drawn).sum() + abs(self._supply_areas) @ abs(values)
        if rate is not None:
            made, gross = made - self._scales @ rate, gross + self._scales @ abs(rate)
            beside = beside - rate[excess.col] / np.maximum(self._patch.measures.masses[excess.col], _LEAST_MASS)
        beside = beside * excess.data
        direct = np.bincount(gauges.conditions, drawn, count) - np.bincount(excess.row, beside, count)
        applied = gauges.applied @ values if len(values) else np.zeros(count)
        corrections = gauges.corrections @ along if gauges.corrections.nnz else np.zeros(len(drawn))
        owed, squares = np.bincount(gauges.conditions, corrections, count), corrections @ corrections
        diagonal = operator.totals if rate is None else operator.diagonal
        round_off = _ROUND_OFF * (self._scales @ abs(diagonal * u))
        sums = [made + beside.sum(), gross, round_off, squares, unsure]
        totals = self._patch.comm.sum(np.concatenate([direct, applied, owed, sums]))
        direct, applied, owed = totals[: 3 * count].reshape(3, count)
        made, gross, round_off, squares, unsure = totals[3 * count :]

        flows = direct + applied + gauges.integrals @ means if means.any() else direct + applied
        if gauges.estimated.any():
            estimates = np.where(gauges.estimated, direct + owed, flows)
            shift = flows.sum() - estimates.sum()
            if gauges.noisy:
                doubt = _SCATTER * np.sqrt(squares) + unsure
                shift = -np.clip(estimates.sum() + made, -doubt, doubt)
            flows = estimates + shift * gauges.spread
        return np.concatenate([flows, [max(abs(flows.sum() + made) - round_off, 0), gross]])
