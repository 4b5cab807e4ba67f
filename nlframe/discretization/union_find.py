"""The connected pieces of a graph that is too large to copy, as SciPy's `connected_components` would do twice."""

from collections.abc import Iterable

import numpy as np

from nlframe.arrays import FloatArray, IndexArray, Mask, unsigned
from nlframe.compiled import compiled

Edges = tuple[IndexArray, IndexArray, FloatArray | None]  # In CSR form. An edge whose value is 0 does not count.


def roots_of(conducts: Mask, graphs: Iterable[Edges]) -> IndexArray:
    """For each vertex the lowest one that it is joined to, by way of vertices that conduct."""
    roots = np.arange(len(conducts), dtype=np.int64)
    for indptr, ends, values in graphs:
        rows = np.arange(len(indptr) - 1, dtype=np.int64)
        unite(rows, indptr, ends, conducts, roots, values)
    return roots


def unite(
    rows: IndexArray,
    indptr: IndexArray,
    ends: IndexArray,
    conducts: Mask,
    roots: IndexArray,
    values: FloatArray | None = None,
) -> None:
    """Join, among the `roots`, the vertex rows[i] and those in ends[indptr[i]:indptr[i + 1]]."""
    values = np.zeros(0) if values is None else values
    _unite(np.asarray(rows, dtype=np.int64), unsigned(indptr), unsigned(ends), values, conducts, roots)


@compiled("void(i8[::1], u4[::1], u4[::1], f8[::1], b1[::1], i8[::1])")
def _unite(
    rows: IndexArray, indptr: IndexArray, ends: IndexArray, values: FloatArray, conducts: Mask, roots: IndexArray
) -> None:
    for i in range(len(rows)):
        if not conducts[rows[i]]:
            continue
        for edge in range(indptr[i], indptr[i + 1]):
            if not conducts[ends[edge]] or len(values) > 0 and values[edge] == 0:
                continue
            first = roots[rows[i]]
            second = roots[ends[edge]]
            while first != roots[first]:
                roots[first] = roots[roots[first]]
                first = roots[first]
            while second != roots[second]:
                roots[second] = roots[roots[second]]
                second = roots[second]
            roots[max(first, second)] = min(first, second)
    for i in range(len(roots)):
        roots[i] = roots[roots[i]]
