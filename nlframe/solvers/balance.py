"""The flows through the boundary, and how well they balance the sources and the storage."""

import numpy as np

from nlframe.arrays import EPS, TINIEST, FloatArray, sum_by
from nlframe.discretization.films import Bypass
from nlframe.discretization.gauges import gauges_of
from nlframe.functions import remembering
from nlframe.problem.model import Model
from nlframe.solvers.loads import Loads
from nlframe.solvers.matrix import Matrix

NET, GROSS = -2, -1  # A reading's last two entries, after the flows.
_ROUND_OFF = 8 * EPS  # Of the sum of the matrix's diagonal times |u|: a smaller net cannot be told from zero.
_LEAST_MASS = 1e-12
_SCATTER = 2  # Standard deviations of a noisy flow that are put down to the gauge, and not to the solution.


class Balance:
    """Reads the flow into the body through each condition, the size of flows + sources - stored, and their gross.

    The gross adds up each of those terms' sizes row by row, so that it does not vanish when heat merely passes through.
    All methods are collective.
    """

    def __init__(self, model: Model, matrix: Matrix, loads: Loads) -> None:
        operator = matrix.operator
        patch = operator.patch
        self._matrix = matrix
        self._bypass = Bypass.of(model, patch)
        self._operator = operator
        self._loads = loads
        self._patch = patch
        self._gauges = gauges_of(model, patch)
        self._count = len(model.conditions.names)
        self.uncorrected = [name for name, is_so in zip(model.conditions.names, self._gauges.uncorrected) if is_so]
        """The conditions that meet, and whose flows are simply those of the bonds to their parts of the collar."""
        self.excused = 0.0
        """The last reading's net over its gross, before any of it was put down to round-off."""
        self.length = self._count + 2
        self._rows = patch.bonds.rows_of(self._gauges.bonds)
        self._ends = patch.bonds.ends_of(self._gauges.bonds)
        self._scales = np.ascontiguousarray(patch.measures.scales)
        self._bond_scales = self._scales[self._rows]
        self._supply_areas = abs(self._scales @ patch.closure.supply.matrix)
        self._excess = patch.measures.excess.tocoo()
        self._excess_conditions, self._excess_rows = self._excess.row, self._excess.col
        self._is_estimated = bool(self._gauges.estimated.any())
        self._excess_masses = np.maximum(patch.measures.masses[self._excess_rows], _LEAST_MASS)
        # A noisy gauge is unsure of where it stands to within a spacing, and so of the heat that is made there.
        self._layer = np.unique(self._rows) if self._gauges.noisy else self._rows[:0]
        self._layer_volumes = (
            self._scales[self._layer] * patch.measures.masses[self._layer] * patch.spacing / model.horizon
        )
        self._source_sums = remembering(self._sum_source, model.sources.functions)
        self._conductances: dict[int, FloatArray] = {}  # From each row to each condition, after so many `_refills`.
        self._refills = 0
        operator.watch(self._gauges.bonds)

    def _sum_source(self, xi: FloatArray, t: float) -> tuple[float, float, float]:
        """The heat that this rank's rows make, its gross, and the gross of that in the noisy gauges' layer."""
        source = self._loads.source(xi, t)
        in_layer = self._layer_volumes @ abs(source[self._layer])
        made = self._patch.measures.masses * source
        return float(self._scales @ made), float(self._scales @ abs(made)), float(in_layer)

    def __call__(self, u: FloatArray, xi: FloatArray, t: float = 0.0, rate: FloatArray | None = None) -> FloatArray:
        """The reading for the matrix last filled. `rate` is storage·du/dt, if u changes in time."""
        operator = self._operator
        gauges = self._gauges
        count = self._count
        values = self._loads.everywhere(u, xi, t)
        bond_flows = self._bond_scales * operator.watched * (values[self._ends] - u[self._rows])
        drawn = gauges.drawn @ bond_flows
        made, gross, made_in_layer = self._source_sums(xi, t)
        gross += abs(drawn).sum()
        direct, applied, owed = by_condition = np.zeros((3, count))
        direct += np.bincount(gauges.conditions, drawn, count)
        if gauges.shares:
            entering, gross_entering = self._by_points(u, values[self._patch.columns :])
            direct += entering
            gross += gross_entering
        if self._loads.has_flux_load:
            flux_means, supply_values = self._loads.flux(xi, t)
            applied += gauges.applied @ supply_values - self._unsupplied(supply_values)
            gross += self._supply_areas @ abs(supply_values)
        for load in self._further_loads(u, xi, t):
            made += float(self._scales @ load)
            gross = gross + self._scales @ abs(load)
        diagonal = operator.row_sums
        if rate is not None:
            made -= float(self._scales @ rate)
            gross = gross + self._scales @ abs(rate)
            diagonal = operator.diagonal + operator.extra
        made_beside = self._made_beside_walls(u, xi, t, rate)
        direct -= np.bincount(self._excess_conditions, made_beside, count)
        squared_corrections = 0.0
        if self._is_estimated:
            corrections = gauges.corrections @ bond_flows
            owed += np.bincount(gauges.conditions, corrections, count)
            squared_corrections = corrections @ corrections
        sizes = diagonal * u
        round_off = _ROUND_OFF * (self._scales @ np.abs(sizes, out=sizes))
        scalars = [made + made_beside.sum(), gross, round_off, squared_corrections, made_in_layer]

        # One message sums all of these over the ranks.
        sums = self._patch.comm.sum(np.concatenate([by_condition.ravel(), scalars]))
        direct, applied, owed = sums[: 3 * count].reshape(3, count)
        made, gross, round_off, squared_corrections, made_in_layer = sums[3 * count :]
        flows = direct + applied
        if self._loads.has_flux_load:
            flows = flows + gauges.integrals @ flux_means
        if self._is_estimated:
            doubt = _SCATTER * np.sqrt(squared_corrections) + made_in_layer
            flows = self._reconciled(flows, np.where(gauges.estimated, direct + owed, flows), made, doubt)
        if self._bypass is not None:
            flows = flows + self._bypass(xi, t)
        self.excused = abs(flows.sum() + made) / max(gross, TINIEST)
        net = max(abs(flows.sum() + made) - round_off, 0)
        return np.concatenate([flows, [net, gross]])

    def _by_points(self, u: FloatArray, outer: FloatArray) -> tuple[FloatArray, float]:
        """What the rows draw from each condition whose bonds are not listed, and the gross of that."""
        operator = self._operator
        if self._refills != self._matrix.refills:
            self._conductances = {number: operator.load_from(share) for number, share in self._gauges.shares.items()}
            self._refills = self._matrix.refills
        entering = np.zeros(self._count)
        gross = 0.0
        for number, share in self._gauges.shares.items():
            values = outer[share > 0]
            level = values.mean() if len(values) and np.ptp(values) > 0 else values[:1].sum()
            drawn = self._conductances[number] * (level - u)
            if (values != level).any():
                drawn += operator.load_from(share * (outer - level))
            entering[number] = self._scales @ drawn
            gross += float(self._scales @ abs(drawn))
        return entering, gross

    def _further_loads(self, u: FloatArray, xi: FloatArray, t: float) -> list[FloatArray]:
        """What the point sources and the reaction add to the source, and what of it loose rows do not get."""
        loads = self._loads
        reaction = self._matrix.reaction
        if reaction is None and loads.unfed is None and not loads.has_wells:
            return []
        found = [
            loads.wells(xi, t),
            None if reaction is None else -reaction * u,
            None if loads.unfed is None else -loads.made(xi, t) * loads.unfed,
        ]
        return [load for load in found if load is not None]

    def _unsupplied(self, supply_values: FloatArray) -> FloatArray | float:
        """The part of each condition's flux that falls on loose rows, and so does not flow."""
        if self._loads.unfed is None:
            return 0.0
        supply = self._patch.closure.supply
        areas = (self._scales * self._loads.unfed) @ supply.matrix
        conditions = self._patch.surface.cells.elements.conditions[supply.elements]
        return sum_by(conditions, areas * supply_values, self._count)

    def _made_beside_walls(self, u: FloatArray, xi: FloatArray, t: float, rate: FloatArray | None) -> FloatArray:
        """What is made, less what is stored or reacts, in each volume that no equation counts."""
        rows = self._excess_rows
        density = self._loads.source(xi, t)[rows]
        if rate is not None:
            density = density - rate[rows] / self._excess_masses
        if self._matrix.reaction is not None:
            density = density - self._matrix.reaction[rows] * u[rows] / self._excess_masses
        if self._loads.unfed is not None:
            density = density * ~self._loads.unfed[rows]
        return density * self._excess.data

    def _reconciled(self, flows: FloatArray, estimates: FloatArray, made: float, doubt: float) -> FloatArray:
        """The `estimates`, shifted to the exact total of the `flows`. If that is noisy, they are shifted towards the
        balance with what is `made`, by no more than the `doubt`.
        """
        shift = flows.sum() - estimates.sum()
        if self._gauges.noisy:
            shift = -np.clip(estimates.sum() + made, -doubt, doubt)
        return estimates + shift * self._gauges.spread
