"""`Bonds`: each row's neighbours and weights."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from nlframe.arrays import FloatArray, IndexArray, Mask, ranges
from nlframe.discretization.blends import Blends
from nlframe.errors import InputError

MOST_BONDS = 2**31 - 2**27  # On one rank, where indices have 32 bits.


def check_bond_count(count: float) -> None:
    """Refuse more bonds than one rank can index."""
    if count > MOST_BONDS:
        raise InputError(
            f"One rank would hold {count:.3g} bonds, more than its limit of {MOST_BONDS:.3g}. Raise ranks_per_solve, "
            "or use a larger spacing or a smaller horizon."
        )


@dataclass(frozen=True)
class Group:
    """Some bonds, in any order: from `rows` to `neighbours`, with `weights`."""

    rows: IndexArray
    neighbours: IndexArray
    weights: FloatArray


@dataclass(frozen=True)
class Bonds:
    """Row i has bonds to the points `neighbours[indptr[i]:indptr[i + 1]]`, with weights from `weights[starts[i]:]`.

    The rows of a lattice that no wall disturbs all start at the same weights.
    """

    indptr: IndexArray
    neighbours: IndexArray
    weights: FloatArray
    starts: IndexArray
    blends: Blends | None = None

    def __len__(self) -> int:
        return len(self.neighbours)

    def rows_of(self, bonds: IndexArray) -> IndexArray:
        """The row of each of the numbered bonds."""
        return np.searchsorted(self.indptr, bonds, side="right") - 1

    def of_rows(self, rows: IndexArray) -> IndexArray:
        """The numbers of these rows' bonds."""
        return ranges(self.indptr[rows], self.indptr[rows + 1] - self.indptr[rows])

    def weights_of(self, bonds: IndexArray) -> FloatArray:
        """The weights of the numbered bonds."""
        rows = self.rows_of(bonds)
        return self.weights[self.starts[rows] + bonds - self.indptr[rows]]

    def among(self, others: Mask, groups: Callable[[], Iterable[Group]], blends: Blends | None) -> "Bonds":
        """These rows, in the places that the mask `others` leaves free.

        The others have the bonds of the `groups`, which are gone through twice so that they need not all be held.
        `blends` numbers those bonds in the order that they come in.
        """
        counts = sum(np.bincount(group.rows, minlength=len(others)) for group in groups()) + np.zeros(len(others), int)
        starts = len(self.weights) + np.cumsum(counts) - counts
        weights = np.empty(len(self.weights) + counts.sum())
        weights[: len(self.weights)] = self.weights
        counts[~others] = np.diff(self.indptr)
        starts[~others] = self.starts
        indptr = np.concatenate([[0], np.cumsum(counts)])
        check_bond_count(indptr[-1])
        neighbours = np.empty(indptr[-1], dtype=np.int32)
        neighbours[np.repeat(~others, counts)] = self.neighbours
        filled = np.zeros(len(others), dtype=int)
        numbers = []
        for group in groups():
            order = np.argsort(group.rows, kind="stable")
            in_order = group.rows[order]
            places = filled[group.rows]
            places[order] += np.arange(len(order)) - np.searchsorted(in_order, in_order)
            neighbours[indptr[group.rows] + places] = group.neighbours
            weights[starts[group.rows] + places] = group.weights
            filled += np.bincount(group.rows, minlength=len(others))
            if blends is not None:
                numbers.append(indptr[group.rows] + places)
        if blends is not None:
            blends = replace(blends, bonds=np.concatenate(numbers)[blends.bonds])
        return Bonds(indptr.astype(np.int32), neighbours, weights, starts.astype(np.int32), blends)
