"""A few rows of an operator, on which first guesses are fitted."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nlframe.arrays import FloatArray, IndexArray, Mask, noise
from nlframe.discretization.patch import Patch
from nlframe.solvers import loops
from nlframe.solvers.operator import RowSample, Selection

_BOUNDARY_ODDS = 0.3  # A row at the boundary draws a lot this much lower, and so is sampled more: errors gather there.


def drawn_rows(patch: Patch, is_inner: Mask, at_boundary: Mask, count: int) -> IndexArray:
    """So many of the inner rows: those that reach no ghost, and so need no message."""
    rows = np.flatnonzero(is_inner)
    if count >= len(rows):
        return rows
    lots = noise(patch.keys[rows]) + 1
    lots[at_boundary[rows]] *= _BOUNDARY_ODDS
    return np.sort(rows[np.argpartition(lots, count)[:count]])


class SampledEntries(RowSample):
    """The `rows` have so many `counts` of entries, in these `columns`. `values` gives them as they are now."""

    def __init__(
        self, rows: IndexArray, counts: IndexArray, columns: IndexArray, values: Callable[[], FloatArray]
    ) -> None:
        self.rows = rows
        self._values = values
        self._indptr = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
        self.columns, indices = np.unique(columns, return_inverse=True)
        self._indices = indices.astype(np.int64)

    def multiply(self, vectors: NDArray[np.float32], product: FloatArray) -> None:
        loops.sampled_product(self._indptr, self._indices, self._values(), vectors, product)


def of_bonds(
    patch: Patch,
    rows: IndexArray,
    chosen: Selection,
    conductances: Callable[[], FloatArray],
    diagonal: Callable[[], FloatArray],
) -> RowSample:
    """The `rows`, from all of their bonds. The functions give those bonds' conductances and the rows' diagonal.

    A bond's end is an unknown or a combination of them. Each term of that is an entry, and so is the diagonal.
    """
    inner = np.flatnonzero(chosen.ends < patch.columns)
    outer = np.flatnonzero(chosen.ends >= patch.columns)
    terms = sparse.coo_array(patch.closure.values.coupling[chosen.ends[outer] - patch.columns])
    bonds = np.concatenate([inner, outer[terms.row]])
    columns = np.concatenate([chosen.ends[inner], terms.col, rows])
    factors = np.concatenate([-np.ones(len(inner)), -terms.data, np.ones(len(rows))])
    sources = np.concatenate([bonds, len(chosen.bonds) + np.arange(len(rows))])
    of_row = np.searchsorted(rows, np.concatenate([chosen.rows[bonds], rows]))
    order = np.argsort(of_row, kind="stable")
    order = order[columns[order] < patch.rows]  # Any bond to a ghost ends in a pore.
    factors = factors[order]
    sources = sources[order]

    def values() -> FloatArray:
        return factors * np.concatenate([conductances(), diagonal()])[sources]

    return SampledEntries(rows, np.bincount(of_row[order], minlength=len(rows)), columns[order], values)
