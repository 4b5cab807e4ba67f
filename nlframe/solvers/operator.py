"""A rank's rows of the linear system: a pattern that is built once, and values that are refilled in place."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from nlframe.arrays import Array, chunks
from nlframe.discretization.bonds import check_bond_count
from nlframe.discretization.closure import Values
from nlframe.discretization.flux_data import FluxData
from nlframe.discretization.patch import Patch
from nlframe.discretization.two_point import two_point_coefficients
from nlframe.problem.problem import Problem
from nlframe.solvers import loops


def _unsigned(indices: Array) -> Array:
    return np.ascontiguousarray(indices, dtype=np.int32).view(np.uint32)


class Operator:
    """The matrix of -L + shift, each row times its mass, which makes it symmetric on every lattice.

    `values` holds the entries in the columns of own unknowns, then those in the ghosts' columns, as PETSc's AIJ
    format has them, and is shared with the back end. `totals` is each row's sum over its bonds, and `anchoring` the
    load that it would get from Dirichlet data of 1. `source`, `dirichlet` and `flux` give those data at (xi, t).
    Nothing here is collective, except `everywhere` and `shown`.
    """

    def __init__(self, problem: Problem, patch: Patch) -> None:
        self.patch, self._problem = patch, problem
        self._bonds = _unsigned(patch.bonds.offsets), _unsigned(patch.bonds.neighbours)
        coupling = patch.closure.values.coupling
        self._coupling = _unsigned(coupling.indptr), _unsigned(coupling.indices), np.asarray(coupling.data, dtype=float)
        self._lay_out()
        self.totals = np.zeros(patch.rows)
        self.anchoring = self._diagonal = np.zeros(patch.rows)
        conditions = problem._conditions
        self.has_dirichlet_load = any(
            fixed and not data.vanishes for fixed, data in zip(conditions.fixes_value, conditions.data)
        )
        self._place = np.empty(patch.columns if coupling.nnz else 0, dtype=np.uint32)
        material = problem._material
        self._material = material.at_points(patch.places) if material.local else two_point_coefficients(problem, patch)
        self._filled = False
        self.source = problem._source.at(patch.places[: patch.rows])
        self.flux = FluxData(problem, patch.surface.cells, patch.closure.supply)
        self.dirichlet = self._bind_data()
        self._unit_data = patch.closure.values.data @ np.ones(len(patch.closure.sites))
        self.watch(np.zeros(0, dtype=int))

    def watch(self, bonds: Array) -> None:
        """Keep the conductances w·A of the numbered bonds in `watched`, from the next refill on."""
        every = self.patch.bonds
        self._watched = bonds, every.rows_of(bonds), every.neighbours[bonds], every.weights_of(bonds)
        self.watched = np.zeros(len(bonds))

    @property
    def diagonal(self) -> Array:
        """The matrix's diagonal as it is now."""
        return self.values[self._diagonal_slots]

    def _lay_out(self) -> None:
        patch = self.patch
        self.starts = np.zeros((2, patch.rows + 1), dtype=np.uint32)
        self._slots = np.empty(len(patch.bonds.neighbours), dtype=np.uint32)
        self._diagonal_slots = np.empty(patch.rows, dtype=np.uint32)
        structure = (*self._bonds, patch.columns, *self._coupling[:2])
        loops.lay_out(*structure, False, self.starts, self._slots, self._slots, self._diagonal_slots)
        check_bond_count(self.starts.sum(dtype=float))
        np.cumsum(self.starts.ravel(), out=self.starts.ravel())
        self.indices = np.empty(self.starts[1, -1], dtype=np.uint32)
        loops.lay_out(*structure, True, self.starts, self.indices, self._slots, self._diagonal_slots)
        outward = np.flatnonzero(patch.bonds.neighbours >= patch.columns)
        self.values = np.zeros(len(self.indices) + len(outward))
        offsets = np.searchsorted(outward, patch.bonds.offsets).astype(np.int32)
        ends, shape = patch.bonds.neighbours[outward] - patch.columns, (patch.rows, len(patch.closure.conditions))
        self._to_collar = sparse.csr_array((np.zeros(len(outward)), ends, offsets), shape=shape)
        self._to_collar.data = self.values[len(self.indices) :]
        self._collar_bonds = _unsigned(offsets), _unsigned(ends), self._to_collar.data
        self._folded_only = np.zeros(0, dtype=int)
        if patch.closure.values.coupling.nnz:
            untouched = np.ones(len(self.values), dtype=bool)
            for part in chunks(len(self._slots)):
                untouched[self._slots[part]] = False
            untouched[self._diagonal_slots] = False
            self._folded_only = np.flatnonzero(untouched)

    def block(self, number: int) -> tuple[Array, Array, Array]:
        """Offsets, local column numbers and values of the own (0) or the ghost (1) columns; the last two are views."""
        starts = self.starts[number].view(np.int32)
        entries = slice(starts[0], starts[-1])
        return starts - starts[0], self.indices[entries].view(np.int32), self.values[entries]

    def _bind_data(self) -> Callable[[Array, float], Array]:
        closure = self.patch.closure
        numbers = {k: np.flatnonzero(closure.site_conditions == k) for k in np.unique(closure.site_conditions)}
        bound = [(here, self._problem._conditions.data[k].at(closure.sites[here])) for k, here in numbers.items()]

        fixed = not any(function.random or function.timed for function in self._problem._conditions.data)
        last: dict[tuple[bytes, float], Array] = {}

        def data(xi: Array, t: float) -> Array:
            key = (b"", 0.0) if fixed else (xi.tobytes(), t)
            if key not in last:
                values = np.empty(len(closure.sites))
                for here, function in bound:
                    values[here] = function(xi, t)
                last.clear()
                last[key] = values
            return last[key]

        return data

    def refill(self, xi: Array) -> bool:
        """Fill the matrix for this node; returns whether it changed."""
        material, patch = self._problem._material, self.patch
        if self._filled and not material.random:
            return False
        self._filled = False
        coefficients = self._material(xi)
        if material.local:
            np.reciprocal(coefficients, out=coefficients)
        weights = patch.bonds.weights, _unsigned(patch.bonds.starts)
        loops.refill(*self._bonds, self._slots, *weights, coefficients, material.local, self.values, self.totals)
        bonds, rows, ends, factors = self._watched
        self.watched = factors * (
            2 / (coefficients[rows] + coefficients[ends]) if material.local else coefficients[bonds]
        )
        if self.has_dirichlet_load:
            self.anchoring = -(self._to_collar @ self._unit_data)
        self.values[self._diagonal_slots] = self._diagonal = self.totals
        if len(self._place):
            self.values[self._folded_only] = 0
            loops.fold(*self._collar_bonds, *self._coupling, self.starts, self.indices, self._place, self.values)
            self._diagonal = self.values[self._diagonal_slots]
        self._filled = True
        return True

    def without_extra(self, product: Array, u: Array) -> Array:
        """The matrix's `product` with u, less what the extra diagonal put into it."""
        return product - (self.diagonal - self._diagonal) * u

    def set_extra_diagonal(self, extra: Array) -> None:
        """Make the matrix the last one filled, plus `extra` on its diagonal."""
        self.values[self._diagonal_slots] = self._diagonal + extra

    def load_parts(self, xi: Array, t: float = 0.0, offset: float = 0.0) -> list[Array]:
        """The load's parts for u - offset: the source's, then the Dirichlet data's and the flux's, unless 0."""
        closure, data, fluxes = self.patch.closure, self.dirichlet(xi, t) - offset, self.flux(xi, t)[1]
        parts = [self.patch.measures.masses * self.source(xi, t)]
        if data.any():
            parts.append(-(self._to_collar @ (closure.values.data @ data)))
        if fluxes.any():
            parts.append(closure.supply.matrix @ fluxes)
        return parts

    def load(self, xi: Array, t: float = 0.0, offset: float = 0.0) -> Array:
        """The right-hand side for u - offset, for the matrix last filled."""
        first, *others = self.load_parts(xi, t, offset)
        return sum(others, first)

    def _outer(self, values: Values, unknowns: Array, xi: Array, t: float) -> Array:
        data = self.dirichlet(xi, t)
        outer = values.data @ data if data.any() else np.zeros(values.data.shape[0])
        return outer + values.coupling @ unknowns if values.coupling.nnz else outer

    def everywhere(self, u: Array, xi: Array, t: float = 0.0) -> Array:
        """The values that bonds see, at all of the patch's points, but for a flux's share in them. Collective."""
        unknowns = self.patch.halo.extend(u)
        return np.concatenate([unknowns, self._outer(self.patch.closure.values, unknowns, xi, t)])

    def shown(self, u: Array, xi: Array, t: float = 0.0) -> Array:
        """The solution at the points that this rank reports. Collective.

        Beyond a Dirichlet surface the surface's value is shown, and beyond a flux surface that of a point inside.
        """
        unknowns = u if self._problem._conditions.fixes_value.all() else self.patch.halo.extend(u)
        return np.concatenate([u, self._outer(self.patch.closure.shown, unknowns, xi, t)])
