"""`Bonds`: each row's neighbours and weights."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from nlframe.arrays import FloatArray, IndexArray, Mask, chunks, ranges
from nlframe.discretization import union_find
from nlframe.discretization.blends import Blends
from nlframe.errors import InputError

MOST_BONDS = 2**31 - 2**27  # That one rank can list, since indices have 32 bits.
_ROUND_OFF = 1e-12  # Of the largest weight.

LinearMap: TypeAlias = sparse.csr_array | LinearOperator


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


class Bonds(ABC):
    """A rank's bonds, numbered row by row: row i has those from `indptr[i]` to `indptr[i + 1]`.

    A lattice does not store them one by one, so ask for no more of them than you need.
    """

    indptr: IndexArray

    def __len__(self) -> int:
        return int(self.indptr[-1])

    def rows_of(self, bonds: IndexArray) -> IndexArray:
        """The row of each of the numbered bonds."""
        return np.searchsorted(self.indptr, bonds, side="right") - 1

    def of_rows(self, rows: IndexArray) -> IndexArray:
        """The numbers of these rows' bonds."""
        return ranges(self.indptr[rows], self.indptr[rows + 1] - self.indptr[rows])

    @property
    def is_irregular(self) -> Mask:
        """Which rows have weights of their own, and not a lattice's."""
        return np.ones(len(self.indptr) - 1, dtype=bool)

    def stencil_table(self) -> tuple[FloatArray, float] | None:
        """On a lattice: a regular row's weights by offset, with 0 in the middle, and the sum of all that it has."""
        return None

    @abstractmethod
    def ends_of(self, bonds: IndexArray) -> IndexArray:
        """The points that the numbered bonds lead to."""

    @abstractmethod
    def weights_of(self, bonds: IndexArray) -> FloatArray:
        """The weights of the numbered bonds."""

    @abstractmethod
    def to(self, marked: Mask) -> IndexArray:
        """The numbers, in order, of the bonds that lead to marked points."""

    @abstractmethod
    def listed(self) -> "ListedBonds":
        """All of them, stored one by one."""

    @abstractmethod
    def negative_rows(self) -> int:
        """How many rows have a weight that is negative by more than round-off."""

    @abstractmethod
    def pieces(self, conducts: Mask) -> IndexArray:
        """For each point the lowest one that bonds join it to, by way of points that conduct."""


@dataclass(frozen=True)
class ListedBonds(Bonds):
    """Row i has bonds to the points `neighbours[indptr[i]:indptr[i + 1]]`, with weights from `weights[starts[i]:]`.

    Rows may share their weights.
    """

    indptr: IndexArray
    neighbours: IndexArray
    weights: FloatArray
    starts: IndexArray
    blends: Blends | None = None

    @classmethod
    def none(cls, rows: int) -> "ListedBonds":
        """So many rows with no bond."""
        return cls(np.zeros(rows + 1, np.int32), np.zeros(0, np.int32), np.zeros(0), np.zeros(rows, np.int32))

    def ends_of(self, bonds: IndexArray) -> IndexArray:
        return self.neighbours[bonds]

    def weights_of(self, bonds: IndexArray) -> FloatArray:
        rows = self.rows_of(bonds)
        return self.weights[self.starts[rows] + bonds - self.indptr[rows]]

    def to(self, marked: Mask) -> IndexArray:
        found = [part.start + np.flatnonzero(marked[self.neighbours[part]]) for part in chunks(len(self))]
        return np.concatenate([np.zeros(0, dtype=int), *found])

    def listed(self) -> "ListedBonds":
        return self

    def mark_ends(self, reached: Mask) -> None:
        """Mark every point that a bond leads to."""
        for part in chunks(len(self)):
            reached[self.neighbours[part]] = True

    def renumbered(self, numbers: IndexArray) -> "ListedBonds":
        """The same for points that have these new numbers. The old bonds are spent."""
        for part in chunks(len(self)):
            self.neighbours[part] = numbers[self.neighbours[part]]
        return self

    def weights_to(self, marked: Mask) -> LinearMap:
        """The weights of the bonds to the marked points, as a map from values at all points to sums by row."""
        return as_matrix(self, self.to(marked), len(marked))

    def negative_rows(self) -> int:
        negative = np.flatnonzero(is_negative(self.weights))
        ends = self.starts + np.diff(self.indptr)
        return np.count_nonzero(np.searchsorted(negative, ends) > np.searchsorted(negative, self.starts))

    def pieces(self, conducts: Mask) -> IndexArray:
        return union_find.roots_of(conducts, [(self.indptr, self.neighbours, None)])

    def among(self, others: Mask, groups: Callable[[], Iterable[Group]], blends: Blends | None) -> "ListedBonds":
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
            places = filled[group.rows]
            if (group.rows[1:] <= group.rows[:-1]).any():  # A row may come several times.
                order = np.argsort(group.rows, kind="stable")
                in_order = group.rows[order]
                places[order] += np.arange(len(order)) - np.searchsorted(in_order, in_order)
            neighbours[indptr[group.rows] + places] = group.neighbours
            weights[starts[group.rows] + places] = group.weights
            filled += np.bincount(group.rows, minlength=len(others))
            if blends is not None:
                numbers.append(indptr[group.rows] + places)
        if blends is not None:
            blends = replace(blends, bonds=np.concatenate(numbers)[blends.bonds])
        return ListedBonds(indptr.astype(np.int32), neighbours, weights, starts.astype(np.int32), blends)


def is_negative(weights: FloatArray) -> Mask:
    """Which weights are negative by more than round-off."""
    return weights < -_ROUND_OFF * weights.max(initial=0)


def as_matrix(bonds: Bonds, chosen: IndexArray, points: int) -> sparse.csr_array:
    """The weights of the `chosen` bonds, with a column for each of the points."""
    places = bonds.rows_of(chosen), bonds.ends_of(chosen)
    return sparse.csr_array((bonds.weights_of(chosen), places), shape=(len(bonds.indptr) - 1, points))
