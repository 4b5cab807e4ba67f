"""A rank's rows of the linear system: a pattern that is built once, and values that are refilled in place."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from nlframe.arrays import Array, chunks
from nlframe.discretization.patch import Patch, check_bond_count
from nlframe.problem.conditions import Kind
from nlframe.problem.problem import Problem
from nlframe.solvers import loops


def _unsigned(indices: Array) -> Array:
    return np.ascontiguousarray(indices, dtype=np.int32).view(np.uint32)


class Operator:
    """The matrix of -L + shift, each row times its cell's share so that a box with a flux stays symmetric.

    `values` holds the entries in the columns of own unknowns, then those in the ghosts' columns, as PETSc's AIJ
    format has them, and is shared with the back end. `totals` is each row's sum over its bonds. Nothing here is
    collective, except `shown`.
    """

    def __init__(self, problem: Problem, patch: Patch) -> None:
        self.patch, self._problem = patch, problem
        self._bonds = _unsigned(patch.offsets), _unsigned(patch.neighbours)
        coupling = patch.closure.coupling
        self._coupling = _unsigned(coupling.indptr), _unsigned(coupling.indices), np.asarray(coupling.data, dtype=float)
        self._lay_out()
        self.totals = np.zeros(patch.rows)
        self._diagonal = np.zeros(patch.rows)
        self._place = np.empty(patch.columns if coupling.nnz else 0, dtype=np.uint32)
        material = problem._material
        if material.local:
            self._material = material.at_points(np.concatenate([patch.points[: patch.columns], patch.closure.mirrors]))
        else:
            self._material = material.at_bonds(patch.points, patch.offsets, patch.neighbours)
        self._filled = False
        self._source = problem._source.at(patch.points[: patch.rows])
        self._data = self._bind_data()
        own = slice(patch.own_collar)
        self._mirrored = np.flatnonzero(patch.closure.kinds[own] == Kind.FLUX)
        self._mirror_parts = coupling[self._mirrored], patch.closure.data[self._mirrored]
        self._given = np.flatnonzero(patch.closure.kinds[own] != Kind.FLUX)
        self._has_flux = Kind.FLUX in problem._conditions.kinds

    def _lay_out(self) -> None:
        patch = self.patch
        self.starts = np.zeros((2, patch.rows + 1), dtype=np.uint32)
        self._slots = np.empty(len(patch.neighbours), dtype=np.uint32)
        self._diagonal_slots = np.empty(patch.rows, dtype=np.uint32)
        structure = (*self._bonds, patch.columns, *self._coupling[:2])
        loops.lay_out(*structure, False, self.starts, self._slots, self._slots, self._diagonal_slots)
        check_bond_count(self.starts.sum(dtype=float))
        np.cumsum(self.starts.ravel(), out=self.starts.ravel())
        self.indices = np.empty(self.starts[1, -1], dtype=np.uint32)
        loops.lay_out(*structure, True, self.starts, self.indices, self._slots, self._diagonal_slots)
        outward = np.flatnonzero(patch.neighbours >= patch.columns)
        self.values = np.zeros(len(self.indices) + len(outward))
        offsets = np.searchsorted(outward, patch.offsets).astype(np.int32)
        ends, shape = patch.neighbours[outward] - patch.columns, (patch.rows, len(patch.closure.kinds))
        self._to_collar = sparse.csr_array((np.zeros(len(outward)), ends, offsets), shape=shape)
        self._to_collar.data = self.values[len(self.indices) :]
        self._collar_bonds = _unsigned(offsets), _unsigned(ends), self._to_collar.data
        rows = np.repeat(np.arange(patch.rows), np.diff(offsets))
        weights = patch.weights[outward % len(patch.weights) if patch.lattice else outward] * patch.shares[rows]
        self._inflow = sparse.csr_array((weights, ends.copy(), offsets.copy()), shape=shape)
        self._folded_only = np.zeros(0, dtype=int)
        if patch.closure.coupling.nnz:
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
        numbers = [np.flatnonzero(closure.conditions == k) for k in range(len(self._problem._conditions.data))]
        bound = [function.at(closure.sites[here]) for function, here in zip(self._problem._conditions.data, numbers)]

        def data(xi: Array, t: float) -> Array:
            values = np.empty(len(closure.sites))
            for here, function in zip(numbers, bound):
                values[here] = function(xi, t)
            return values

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
        shared = patch.lattice is not None
        loops.refill(
            *self._bonds,
            self._slots,
            patch.weights,
            shared,
            patch.shares,
            coefficients,
            material.local,
            self.values,
            self.totals,
        )
        self.values[self._diagonal_slots] = self._diagonal = self.totals
        if len(self._place) and patch.closure.coupling.nnz:
            self.values[self._folded_only] = 0
            loops.fold(*self._collar_bonds, *self._coupling, self.starts, self.indices, self._place, self.values)
            self._diagonal = self.values[self._diagonal_slots]
        self._filled = True
        return True

    def set_extra_diagonal(self, extra: Array) -> None:
        """Make the matrix the last one filled, plus `extra` on its diagonal."""
        self.values[self._diagonal_slots] = self._diagonal + extra

    def load_parts(self, xi: Array, t: float = 0.0) -> list[Array]:
        """The right-hand side's parts: from the source, from the Dirichlet data and, if there is one, from the flux."""
        closure, data = self.patch.closure, self._data(xi, t)
        parts = [self.patch.shares * self._source(xi, t)]
        if data.any():
            parts.append(-(self._to_collar @ (closure.data @ data)))
            if self._has_flux:
                parts.append(self._inflow @ (closure.flux @ data))
        return parts

    def load(self, xi: Array, t: float = 0.0) -> Array:
        """The right-hand side, for the matrix last filled."""
        first, *others = self.load_parts(xi, t)
        return sum(others, first)

    def shown(self, u: Array, xi: Array, t: float = 0.0) -> Array:
        """The solution at the points that this rank reports. Collective.

        A reflected value is a device, and can lie outside the solution's range. So beyond a Dirichlet surface the
        surface's value is shown, and beyond a flux surface the mirror point's.
        """
        patch, data = self.patch, self._data(xi, t)
        values = np.empty(patch.rows + patch.own_collar)
        values[: patch.rows] = u
        collar = values[patch.rows :]
        collar[self._given] = data[patch.closure.own_sites[self._given]]
        if self._has_flux:
            collar[self._mirrored] = self._mirror_parts[0] @ patch.halo.extend(u) + self._mirror_parts[1] @ data
        return values
