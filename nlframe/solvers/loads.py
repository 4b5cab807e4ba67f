"""The right-hand side, and the values of the points that are not unknowns."""

import numpy as np
from scipy import sparse

from nlframe.arrays import FloatArray, Mask
from nlframe.discretization.closure import Values
from nlframe.discretization.films import RoughAmbients
from nlframe.discretization.flux_data import FluxData
from nlframe.discretization.wells import well_loads
from nlframe.errors import InputError
from nlframe.functions import remembering
from nlframe.problem.conditions import ONE_VALUE_OUTSIDE
from nlframe.problem.model import Model
from nlframe.solvers.operator import Operator


class Loads:
    """`source`, `dirichlet` and `flux` give those data at (xi, t).

    Rows that are `loose` get no load. The `unfed` ones, which are those and pores, get no source or flux.
    Only `place_wells`, `everywhere` and `shown` are collective.
    """

    def __init__(self, model: Model, operator: Operator) -> None:
        patch = operator.patch
        conditions = model.conditions
        closure = patch.closure
        self._operator = operator
        self._patch = patch
        self._model = model
        self._shows_unknowns = not conditions.is_dirichlet.all()
        self.has_dirichlet_load = any(
            holds and not data.vanishes for holds, data in zip(conditions.holds, conditions.data)
        )
        self.has_flux_load = any(
            is_flux and not data.vanishes for is_flux, data in zip(conditions.is_flux, conditions.data)
        )
        self.has_wells = len(model.sources.positions) > 0
        self._has_data = not all(data.vanishes for data in conditions.data)
        self._is_coupled = closure.values.coupling.nnz + closure.shown.coupling.nnz > 0
        self.loose: Mask | None = None
        self.unfed: Mask | None = None
        self.source = model.sources.density_at(patch.places[: patch.rows])
        self._wells: sparse.csr_array | None = None
        self._rates = remembering(model.sources.rates, model.sources.functions)
        self.flux = FluxData(model, patch.surface.cells, closure.supply)
        self._site_data = []
        for number in np.unique(closure.site_conditions):
            sites = np.flatnonzero(closure.site_conditions == number)
            self._site_data.append((sites, conditions.data[number].at(closure.sites[sites])))
        self._ambients = RoughAmbients(model, patch)
        self.dirichlet = remembering(self._read_dirichlet, [*conditions.data, *conditions.films.values()])
        self._unit_data = closure.values.data @ np.ones(len(closure.sites))

    def _read_dirichlet(self, xi: FloatArray, t: float) -> FloatArray:
        values = np.empty(len(self._patch.closure.sites))
        for sites, data in self._site_data:
            values[sites] = data(xi, t)
        self._ambients.replace(values, xi, t)
        if self._model.horizon == np.inf and np.ptp(values) > 0:
            raise InputError(
                f"{ONE_VALUE_OUTSIDE} These boundary data depend on x: drop that, or use a finite horizon."
            )
        return values

    def place_wells(self, cut_off: Mask) -> None:
        """Share out the point sources among the rows that are not `cut_off`."""
        if self.has_wells:
            self._wells = well_loads(self._model, self._patch, cut_off)

    def wells(self, xi: FloatArray, t: float) -> FloatArray | None:
        """The point sources' load, if there are any."""
        return None if self._wells is None else self._wells @ self._rates(xi, t)

    def well_shares(self, rows: Mask) -> FloatArray:
        """The fraction of each point source that these rows get. It is 0 until they are placed."""
        if self._wells is None:
            return np.zeros(len(self._model.sources.positions))
        return (self._patch.measures.scales * rows) @ self._wells

    def made(self, xi: FloatArray, t: float) -> FloatArray:
        """The load of all sources, in loose rows too."""
        load = self._patch.measures.masses * self.source(xi, t)
        wells = self.wells(xi, t)
        return load if wells is None else load + wells

    def anchoring(self) -> FloatArray:
        """The load that Dirichlet data of 1 would give with the matrix last filled."""
        return self._operator.load_from(self._unit_data)

    def anchored(self) -> Mask:
        """Which rows such data reach."""
        return self._operator.reaching(self._unit_data)

    def parts(self, xi: FloatArray, t: float = 0.0, offset: float = 0.0) -> list[FloatArray]:
        """The load's parts for u - offset: the sources', then the Dirichlet data's and the flux's, unless 0."""
        closure = self._patch.closure
        parts = [self.without_unfed(self.made(xi, t))]
        if self._has_data or offset:
            data = self.dirichlet(xi, t) - offset
            if data.any():
                parts.append(self.without_loose(self._operator.load_from(closure.values.data @ data)))
        if self.has_flux_load:
            _, fluxes = self.flux(xi, t)
            if fluxes.any():
                parts.append(self.without_unfed(closure.supply.matrix @ fluxes))
        return parts

    def without_unfed(self, values: FloatArray) -> FloatArray:
        """Values by row, with 0 in the unfed rows."""
        return values if self.unfed is None else np.where(self.unfed, 0, values)

    def without_loose(self, values: FloatArray) -> FloatArray:
        """Values by row, with 0 in the loose rows."""
        return values if self.loose is None else np.where(self.loose, 0, values)

    def total(self, xi: FloatArray, t: float = 0.0, offset: float = 0.0) -> FloatArray:
        """The right-hand side for u - offset, for the matrix last filled."""
        first, *others = self.parts(xi, t, offset)
        return sum(others, first)

    def _outer(self, values: Values, unknowns: FloatArray, xi: FloatArray, t: float) -> FloatArray:
        outer = values.data @ self.dirichlet(xi, t) if self._has_data else np.zeros(values.data.shape[0])
        return outer + values.coupling @ unknowns if self._is_coupled and values.coupling.nnz else outer

    def everywhere(self, u: FloatArray, xi: FloatArray, t: float = 0.0) -> FloatArray:
        """The values that bonds see, at all of the patch's points, but for what a flux adds to them."""
        unknowns = self._patch.halo.extend(u)
        return np.concatenate([unknowns, self._outer(self._patch.closure.values, unknowns, xi, t)])

    def shown(self, u: FloatArray, xi: FloatArray, t: float = 0.0) -> FloatArray:
        """The solution at the points that this rank reports.

        Beyond a Dirichlet surface the surface's value is shown, and beyond a flux surface that of a point inside.
        """
        unknowns = self._patch.halo.extend(u) if self._shows_unknowns else u
        return np.concatenate([u, self._outer(self._patch.closure.shown, unknowns, xi, t)])
