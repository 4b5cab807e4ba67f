"""`Bonds`: each row's neighbours and weights."""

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

    def among(
        self, others: Mask, rows: IndexArray, neighbours: IndexArray, weights: FloatArray, blends: Blends | None
    ) -> "Bonds":
        """These rows, in the places that the mask `others` leaves free.

        The others have the bonds that are listed, and `blends` numbers those by their place in that list.
        """
        counts = np.bincount(rows, minlength=len(others))
        starts = len(self.weights) + np.cumsum(counts) - counts
        ours = np.flatnonzero(~others)
        counts[ours] = np.diff(self.indptr)
        starts[ours] = self.starts
        indptr = np.concatenate([[0], np.cumsum(counts)])
        check_bond_count(indptr[-1])
        merged = np.empty(indptr[-1], dtype=np.int32)
        listed = np.repeat(others, counts)
        order = np.argsort(rows, kind="stable")
        merged[listed] = neighbours[order]
        merged[~listed] = self.neighbours
        all_weights = np.concatenate([self.weights, weights[order]])
        if blends is not None:
            blends = replace(blends, bonds=np.flatnonzero(listed)[np.argsort(order)[blends.bonds]])
        return Bonds(indptr.astype(np.int32), merged, all_weights, starts.astype(np.int32), blends)
