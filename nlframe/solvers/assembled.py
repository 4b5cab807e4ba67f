"""The operator with stored entries: a pattern that is built once, and values that are refilled in place."""

from dataclasses import replace

import numpy as np

from nlframe.arrays import FloatArray, IndexArray, chunks, ranges, unsigned
from nlframe.coefficients.base import Realise
from nlframe.discretization import union_find
from nlframe.discretization.barriers import Barriers
from nlframe.discretization.bonds import check_bond_count
from nlframe.discretization.patch import Patch
from nlframe.discretization.two_point import two_point_coefficients
from nlframe.problem.model import Model
from nlframe.solvers import loops, samples
from nlframe.solvers.operator import Block, Entries, Operator, RowSample, Selection


class AssembledOperator(Operator):
    """See `Operator`. One array holds the own block's values, then the ghosts', then those of the outward bonds.

    An outer point's value can depend on unknowns, as a mirror image's does. Its bonds are then folded into the matrix.
    """

    name = "assembled"

    def __init__(self, model: Model, patch: Patch, diffusivities: Realise | None = None) -> None:
        """`diffusivities` may stand for a local material at the patch's points."""
        super().__init__(patch)
        self._listed = patch.bonds.listed()
        self._is_local = model.material.local
        if diffusivities is not None:
            self._material = diffusivities
        elif self._is_local:
            self._material = model.material.at_points(patch.places)
        else:
            self._material = two_point_coefficients(model, replace(patch, bonds=self._listed))
        self._bonds = (unsigned(self._listed.indptr), unsigned(self._listed.neighbours))
        coupling = patch.closure.values.coupling
        self._coupling = (unsigned(coupling.indptr), unsigned(coupling.indices), np.asarray(coupling.data, float))
        self._lay_out_matrix()
        self._lay_out_outward_bonds()
        self._is_folded = coupling.nnz > 0
        if self._is_folded:
            self._folded_only = self._slots_without_a_bond()
            self._scratch = np.empty(patch.columns, dtype=np.uint32)
        self._barriers = Barriers(model, patch)
        self._barred = Selection(self._listed, self._barriers.bonds)
        self._barred_rows = np.unique(self._barred.rows)
        self._slots_of_barred_rows = self._slots[self._listed.of_rows(self._barred_rows)]
        self._last_fill = np.zeros(0), np.zeros(0)
        self.watch(np.zeros(0, dtype=int))

    def _lay_out_matrix(self) -> None:
        """Find the pattern, and the slot among the values of each bond and of each row's diagonal."""
        self._indptr = np.zeros((2, self.rows + 1), dtype=np.uint32)
        self._slots = np.empty(len(self._listed), dtype=np.uint32)
        self._diagonal_slots = np.empty(self.rows, dtype=np.uint32)
        graph = (*self._bonds, self.patch.columns, *self._coupling[:2])
        no_indices = np.zeros(0, dtype=np.uint32)
        loops.lay_out(*graph, False, self._indptr, no_indices, self._slots, self._diagonal_slots)
        check_bond_count(self._indptr.sum(dtype=float))
        np.cumsum(self._indptr.ravel(), out=self._indptr.ravel())
        self._indices = np.empty(self._indptr[1, -1], dtype=np.uint32)
        loops.lay_out(*graph, True, self._indptr, self._indices, self._slots, self._diagonal_slots)

    def _lay_out_outward_bonds(self) -> None:
        patch = self.patch
        outward = np.flatnonzero(self._listed.neighbours >= patch.columns)
        self._values = np.zeros(len(self._indices) + len(outward))
        indptr = np.searchsorted(outward, self._listed.indptr).astype(np.int32)
        ends = self._listed.neighbours[outward] - patch.columns
        values = self._values[len(self._indices) :]
        self._outward = Block(indptr, ends, values).as_csr(len(patch.closure.conditions))
        self._outward_arrays = (unsigned(indptr), unsigned(ends), values)

    def _slots_without_a_bond(self) -> IndexArray:
        """The entries that only folding writes to."""
        untouched = np.ones(len(self._values), dtype=bool)
        for part in chunks(len(self._slots)):
            untouched[self._slots[part]] = False
        untouched[self._diagonal_slots] = False
        return np.flatnonzero(untouched)

    def watch(self, bonds: IndexArray) -> None:
        self._watched = Selection(self._listed, bonds)

    def _coefficients(self, chosen: Selection, material: FloatArray) -> FloatArray:
        """A of some bonds, from the `material` as `loops.refill` takes it."""
        return 2 / (material[chosen.rows] + material[chosen.ends]) if self._is_local else material[chosen.bonds]

    def _write_bonds(self, material: FloatArray, barred: FloatArray, values: FloatArray, row_sums: FloatArray) -> None:
        """Write every bond's entry and each row's sum. `barred` are the coefficients of the barriers' bonds."""
        bonds = self._listed
        weights = (bonds.weights, unsigned(bonds.starts))
        loops.refill(*self._bonds, self._slots, *weights, material, self._is_local, values, row_sums)
        if len(barred):
            values[self._slots[self._barred.bonds]] = -self._barred.weights * barred
            counts = np.diff(bonds.indptr)[self._barred_rows]
            sums = np.add.reduceat(values[self._slots_of_barred_rows], np.cumsum(counts) - counts)
            row_sums[self._barred_rows] = -sums

    def refill(self, xi: FloatArray) -> None:
        material = given = self._material(xi)
        if self._is_local:
            self.diffusivities = material
            with np.errstate(divide="ignore"):
                material = 1 / material
        barred = np.zeros(0)
        if len(self._barred.bonds):
            barred = self._barriers(xi, self._coefficients(self._barred, material))
        self._survey(given, barred, self._barriers.is_inner)
        self._write_bonds(material, barred, self._values, self.row_sums)
        if len(barred):
            self.watched = -self._values[self._slots[self._watched.bonds]]
        else:
            self.watched = self._watched.weights * self._coefficients(self._watched, material)
        if self._is_folded:
            self._last_fill = material, barred
        self._values[self._diagonal_slots] = self.row_sums
        self.diagonal = self.row_sums
        self.extra = self.sinks = 0.0
        if self._is_folded:
            self._values[self._folded_only] = 0
            loops.fold(*self._outward_arrays, *self._coupling, self._indptr, self._indices, self._scratch, self._values)
            self.diagonal = self._values[self._diagonal_slots]

    def set_extra_diagonal(self, extra: FloatArray) -> None:
        super().set_extra_diagonal(extra)
        self._values[self._diagonal_slots] = self.diagonal + extra

    def apply(self, u: FloatArray) -> FloatArray:
        with_ghosts = self.patch.halo.extend(u)
        own, ghosts = (self._block(number).as_csr(len(with_ghosts)) for number in (0, 1))
        return own @ with_ghosts + ghosts @ with_ghosts

    def load_from(self, outer: FloatArray) -> FloatArray:
        return -(self._outward @ outer)

    def first_moments(self, values: FloatArray, x: FloatArray, counted: FloatArray) -> FloatArray:
        entries = self._values
        if self._is_folded:  # Folding has added to the bonds' own entries.
            entries = np.empty(len(entries))
            self._write_bonds(*self._last_fill, entries, np.empty(self.rows))
        moments = np.zeros((self.rows, x.shape[1]))
        loops.first_moments(*self._bonds, self._slots, entries, values, x, counted, moments)
        return moments

    def _block(self, number: int) -> Block:
        indptr = self._indptr[number].view(np.int32)
        entries = slice(indptr[0], indptr[-1])
        return Block(indptr - indptr[0], self._indices[entries].view(np.int32), self._values[entries])

    def entries(self) -> Entries:
        return Entries(self._block(0), self._block(1))

    def stored(self) -> Operator:
        return self

    def second_moments(self, x: FloatArray, counted: FloatArray) -> FloatArray:
        moments = np.zeros((self.rows, x.shape[1], x.shape[1]))
        loops.second_moments(*self._bonds, self._listed.weights, unsigned(self._listed.starts), x, counted, moments)
        return moments

    def pieces(self) -> IndexArray:
        graphs = [(block.indptr, block.indices, block.data) for block in map(self._block, (0, 1))]
        return union_find.roots_of(np.ones(self.patch.columns, dtype=bool), graphs)

    def sample_rows(self, count: int) -> RowSample:
        is_inner = np.diff(self._indptr[1]) == 0
        rows = samples.drawn_rows(self.patch, is_inner, np.diff(self._outward.indptr) > 0, count)
        block = self._block(0)
        counts = np.diff(block.indptr)[rows]
        entries = ranges(block.indptr[rows], counts)
        return samples.SampledEntries(rows, counts, block.indices[entries], lambda: block.data.take(entries))
