"""Cells between lattice points, so that a viewer draws a surface and can slice and contour it."""

from collections.abc import Callable

import numpy as np

from nlframe.arrays import IndexArray, Mask

_SHAPES = {
    1: ("line", [[0], [1]]),
    2: ("quad", [[0, 0], [1, 0], [1, 1], [0, 1]]),
    3: ("hexahedron", [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]),
}


def vertex_cells(numbers: IndexArray) -> list[tuple[str, IndexArray]]:
    """One vertex cell for each of these points."""
    return [("vertex", numbers[:, None])] if len(numbers) else []


def lattice_cells(
    sites: IndexArray, own: int | None = None, is_cut: Callable[[IndexArray], Mask] | None = None
) -> list[tuple[str, IndexArray]]:
    """Every cell whose corners are all among the integer `sites` (n, d), and vertices for the points left over.

    With `own`, only the first so many sites are this piece's, and a cell is its if the lowest corner is. `is_cut`
    says, of cells given by their corners' numbers, which to leave out.
    """
    if len(sites) == 0:
        return []
    kind, corners = _SHAPES[sites.shape[1]]
    sites = sites - sites.min(axis=0)
    shape = sites.max(axis=0) + 2
    keys = np.ravel_multi_index(tuple(sites.T), shape)
    order = np.argsort(keys)
    wanted = keys[:own, None] + np.ravel_multi_index(tuple(np.transpose(corners)), shape)
    nodes = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    nodes = nodes[(keys[nodes] == wanted).all(axis=1)]
    if is_cut is not None:
        nodes = nodes[~is_cut(nodes)]
    unused = np.ones(len(sites), dtype=bool)
    unused[nodes] = False
    return ([(kind, nodes)] if len(nodes) else []) + vertex_cells(np.flatnonzero(unused[:own]))
