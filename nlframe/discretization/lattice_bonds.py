"""`LatticeBonds`: bonds that are known by their stencil."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator

from nlframe.arrays import LARGE_BUDGET, SMALL_BUDGET, FloatArray, IndexArray, Mask, chunks
from nlframe.discretization import long_bonds, union_find
from nlframe.discretization.bonds import Bonds, LinearMap, ListedBonds, as_matrix, check_bond_count, is_negative
from nlframe.discretization.convolver import Box, Convolver, table_of

_MOST_IN_A_MATRIX = 2e7  # Marked points times neighbours. Beyond, their weights are applied by FFT.


def unit_stencil(dim: int) -> IndexArray:
    """The nearest neighbours, in the order that a stencil has them."""
    units = np.eye(dim, dtype=int)
    return np.concatenate([-units, units[::-1]])


@dataclass(frozen=True)
class LatticeBonds(Bonds):
    """The rows lie at the flat `places` of a window of this `shape`, whose sites have the points `numbers`, or -1.

    A row has the whole `stencil`, with its `weights` times the row's entry in `factors`. Those that are `irregular`
    have their bonds in `others` instead, and in `short` what these become when all are handed down to unit edges.
    """

    stencil: IndexArray
    weights: FloatArray
    shape: tuple[int, ...]
    places: IndexArray
    numbers: IndexArray
    factors: FloatArray
    irregular: Mask
    others: ListedBonds
    short: ListedBonds

    @functools.cached_property
    def indptr(self) -> IndexArray:  # type: ignore[override]
        counts = np.where(self.irregular, np.diff(self.others.indptr), len(self.weights))
        return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])

    @property
    def is_irregular(self) -> Mask:
        return self.irregular

    @functools.cached_property
    def jumps(self) -> IndexArray:
        """The stencil, as differences of flat places."""
        return self.stencil @ [math.prod(self.shape[axis + 1 :]) for axis in range(len(self.shape))]

    def stencil_table(self) -> tuple[FloatArray, float]:
        return table_of(self.stencil, self.weights), float(self.weights.sum())

    def sites(self, places: IndexArray) -> IndexArray:
        """The window's sites at these flat places."""
        return np.column_stack(np.unravel_index(places, self.shape))

    def places_of_points(self, count: int) -> IndexArray:
        """For each of so many points its flat place, or -1 for the end of a link."""
        places = np.full(count, -1, dtype=np.int32)
        taken = np.flatnonzero(self.numbers >= 0)
        places[self.numbers[taken]] = taken
        return places

    def _split(self, bonds: IndexArray) -> tuple[IndexArray, IndexArray, Mask, IndexArray]:
        """The bonds' rows and their columns in the stencil; which are among the `others`, and their numbers there."""
        rows = self.rows_of(bonds)
        columns = bonds - self.indptr[rows]
        is_other = self.irregular[rows]
        numbers = self.others.indptr[rows[is_other]] + columns[is_other]
        columns[is_other] = 0
        return rows, columns, is_other, numbers

    def ends_of(self, bonds: IndexArray) -> IndexArray:
        rows, columns, is_other, numbers = self._split(bonds)
        ends = self.numbers.take(self.places[rows] + self.jumps[columns], mode="clip")
        ends[is_other] = self.others.neighbours[numbers]
        return ends

    def weights_of(self, bonds: IndexArray) -> FloatArray:
        rows, columns, is_other, numbers = self._split(bonds)
        weights = self.factors[rows] * self.weights[columns]
        weights[is_other] = self.others.weights_of(numbers)
        return weights

    def _from_others(self, numbers: IndexArray) -> IndexArray:
        """The numbers among all bonds of some of the `others`."""
        rows = self.others.rows_of(numbers)
        return self.indptr[rows] + numbers - self.others.indptr[rows]

    def _places_of(self, marked: Mask) -> IndexArray:
        return np.flatnonzero(np.append(marked, False)[self.numbers])

    def to(self, marked: Mask) -> IndexArray:
        row_at = np.full(len(self.numbers) + 1, -1, dtype=np.int32)
        row_at[self.places[~self.irregular]] = np.flatnonzero(~self.irregular)
        ends = self._places_of(marked)
        found = [self._from_others(self.others.to(marked))]
        for part in chunks(len(ends), len(self.jumps)):
            rows = row_at[np.clip(ends[part, None] - self.jumps, -1, len(self.numbers))]
            found.append(self.indptr[rows[rows >= 0]] + np.nonzero(rows >= 0)[1])
        return np.sort(np.concatenate(found))

    def listed(self) -> ListedBonds:
        check_bond_count(len(self))
        width = len(self.weights)
        places = self.places[~self.irregular]
        neighbours = np.empty((len(places), width), dtype=np.int32)
        for part in chunks(len(places), width, SMALL_BUDGET):
            neighbours[part] = self.numbers[places[part, None] + self.jumps]
        factors, kinds = np.unique(self.factors[~self.irregular], return_inverse=True)
        starts = self.others.starts + len(factors) * width
        starts[~self.irregular] = kinds * width
        ends = neighbours.ravel()
        if len(self.others):
            is_other = np.repeat(self.irregular, np.diff(self.indptr))
            ends = np.empty(len(self), dtype=np.int32)
            ends[is_other] = self.others.neighbours
            ends[~is_other] = neighbours.ravel()
        blends = self.others.blends
        if blends is not None:
            blends = replace(blends, bonds=self._from_others(blends.bonds))
        weights = np.concatenate([np.outer(factors, self.weights).ravel(), self.others.weights])
        return ListedBonds(self.indptr.astype(np.int32), ends, weights, starts, blends)

    def with_irregular(self, rows: IndexArray) -> "LatticeBonds":
        """The same bonds with the same numbers, and these rows' among the `others`. Not to be handed down."""
        if self.irregular[rows].all():
            return self
        irregular = self.irregular.copy()
        irregular[rows] = True
        indptr = np.concatenate([[0], np.cumsum(np.diff(self.indptr) * irregular)])
        check_bond_count(indptr[-1])
        bonds = self.of_rows(np.flatnonzero(irregular))
        indptr = indptr.astype(np.int32)
        others = ListedBonds(indptr, self.ends_of(bonds), self.weights_of(bonds), indptr[:-1])
        return replace(self, irregular=irregular, others=others)

    def handed_down(self) -> "LatticeBonds":
        """The classical scheme, which has the same walls and conducts a linear u alike."""
        units = unit_stencil(len(self.shape))
        weights = long_bonds.unit_weights(self.stencil, self.weights)[abs(units).argmax(axis=1)]
        return replace(self, stencil=units, weights=weights, others=self.short)

    def mark_ends(self, reached: Mask) -> None:
        """As for `ListedBonds`."""
        self.others.mark_ends(reached)
        self.short.mark_ends(reached)
        doubtful = self._places_of(~reached)
        if len(doubtful):
            rows = Box(self.sites(self.places[~self.irregular]))
            footprint = table_of(-self.stencil, np.ones(len(self.stencil)))
            counts = Convolver(footprint, rows, Box(self.sites(doubtful))).at_sites(np.ones(len(rows.places)))
            reached[self.numbers[doubtful[counts > 0.5]]] = True

    def renumbered(self, numbers: IndexArray) -> "LatticeBonds":
        """As for `ListedBonds`."""
        self.others.renumbered(numbers)
        self.short.renumbered(numbers)
        return replace(self, numbers=np.append(numbers, np.int32(-1))[self.numbers])

    def weights_to(self, marked: Mask, by_fft: bool = False) -> LinearMap:
        """As for `ListedBonds`."""
        places = self._places_of(marked)
        if not by_fft and len(places) * len(self.jumps) <= _MOST_IN_A_MATRIX:
            return as_matrix(self, self.to(marked), len(marked))
        points = self.numbers[places]
        ends, rows = Box(self.sites(places)), Box(self.sites(self.places))
        factors = self.factors * ~self.irregular
        others = self.others.weights_to(marked)
        table, _ = self.stencil_table()
        forward = functools.cache(lambda: Convolver(table, ends, rows))

        def by_row(values: FloatArray) -> FloatArray:
            return factors * forward().at_sites(values.ravel()[points]) + others @ values.ravel()

        def by_point(values: FloatArray) -> FloatArray:
            sums = others.T @ values.ravel()
            sums[points] += Convolver(np.flip(table), rows, ends).at_sites(factors * values.ravel())
            return sums

        return LinearOperator((len(self.places), len(marked)), by_row, by_point, dtype=float)

    def negative_rows(self) -> int:
        return self.others.negative_rows() + (
            np.count_nonzero(~self.irregular) if is_negative(self.weights).any() else 0
        )

    def pieces(self, conducts: Mask, roots: IndexArray | None = None) -> IndexArray:
        """With `roots`, the `others` have been gone through, and have given those.

        Two pieces come nearest at their edges, so a row that is surrounded needs only its nearest neighbours.
        """
        roots = self.others.pieces(conducts) if roots is None else roots
        places = self.places[~self.irregular & conducts[self.numbers[self.places]]]
        is_regular = np.zeros(len(self.numbers), dtype=bool)
        is_regular[places] = True
        is_unit = abs(self.stencil).sum(axis=1) == 1
        is_surrounded = np.full(len(places), bool(self.weights[is_unit].all()))
        for jump in self.jumps[is_unit]:
            is_surrounded &= is_regular[places + jump]
        for chosen, jumps in ((is_surrounded, self.jumps[is_unit]), (~is_surrounded, self.jumps[self.weights != 0])):
            starts = places[chosen]
            for part in chunks(len(starts), len(jumps), LARGE_BUDGET):
                ends = self.numbers[starts[part, None] + jumps]
                indptr = np.arange(len(ends) + 1) * len(jumps)
                union_find.unite(self.numbers[starts[part]], indptr, ends.ravel(), conducts, roots)
        return roots
