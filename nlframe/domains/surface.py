"""Closed surfaces of flat facets: points in 1-D, segments in 2-D, triangles in 3-D."""

import atexit
import weakref
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from nlframe.arrays import FloatArray, IndexArray, Mask, chunks, lengths, unit_vectors

# libigl's trees are kept apart from their owners: they cannot be pickled, and complain if they outlive the interpreter.
_TREES: weakref.WeakKeyDictionary["SimplexTree", Any] = weakref.WeakKeyDictionary()
atexit.register(_TREES.clear)
_SLIVER = 1e-5  # Of the body's size. A facet so narrow may have any normal, after round-off.


def facet_normals(corners: FloatArray) -> FloatArray:
    """Normals of segments or triangles (m, d, d), each as long as its facet is large."""
    first = corners[:, 1] - corners[:, 0]
    if corners.shape[2] == 2:
        return np.column_stack([first[:, 1], -first[:, 0]])
    return np.cross(first, corners[:, 2] - corners[:, 0]) / 2


def row_labels(rows: IndexArray) -> IndexArray:
    """A number for each row of an integer array, the same for equal rows, counting from 0."""
    order = np.lexsort(rows.T)
    labels = np.empty(len(rows), dtype=np.int64)
    labels[order] = np.concatenate([[0], np.cumsum((np.diff(rows[order], axis=0) != 0).any(axis=1))])[: len(rows)]
    return labels


def triangle_edges(triangles: IndexArray) -> IndexArray:
    """A label for the edge opposite each corner, (m, 3)."""
    return row_labels(np.sort(triangles[:, [[1, 2], [2, 0], [0, 1]]].reshape(-1, 2), axis=1)).reshape(-1, 3)


class SimplexTree:
    """libigl's bounding-box tree over simplices, in coordinates of order 1, where its fixed tolerances are right."""

    def __init__(self, vertices: FloatArray, simplices: IndexArray) -> None:
        self._origin = vertices.min(axis=0)
        self._size = float(np.ptp(vertices, axis=0).max())
        self._mesh = (self._scaled(vertices), np.ascontiguousarray(simplices, dtype=np.int64))

    @property
    def _tree(self) -> Any:
        import igl

        if self not in _TREES:
            _TREES[self] = igl.AABB()
            _TREES[self].init(*self._mesh)
        return _TREES[self]

    def _scaled(self, x: FloatArray) -> FloatArray:
        # Always three columns: given two, libigl's tree writes past the end of its arrays.
        return np.pad((x - self._origin) / self._size, ((0, 0), (0, 3 - x.shape[1])))

    def closest(self, x: FloatArray) -> tuple[IndexArray, FloatArray]:
        """The nearest simplex to each point, and the nearest point on it."""
        _, simplex, foot = self._tree.squared_distance(*self._mesh, self._scaled(x))
        return simplex, self._origin + self._size * foot[:, : x.shape[1]]

    def encloses(self, x: FloatArray) -> Mask:
        """Whether the triangles, a closed surface, wind round each point. This is in single precision."""
        import igl

        return np.asarray(igl.fast_winding_number(*self._mesh, self._scaled(x))) > 0.5

    def containing(self, x: FloatArray) -> IndexArray:
        """The simplex that holds each point, or -1."""
        import igl

        if x.shape[1] == 2:
            square, simplex, _ = self._tree.squared_distance(*self._mesh, self._scaled(x))
            return np.where(square < 1e-26, simplex, -1)
        return np.asarray(igl.in_element(*self._mesh, self._scaled(x), self._tree))


class Surface:
    """Facets (m, d) over vertices, turned so that `facet_normals` point outwards. In 1-D, `sides` gives the normals."""

    def __init__(self, vertices: FloatArray, facets: IndexArray, sides: FloatArray | None = None) -> None:
        self._vertices = vertices
        self._facets = facets
        corners = vertices[facets]
        dim = vertices.shape[1]
        areas = facet_normals(corners) if sides is None else sides
        self.volume = float(np.sum((corners[:, 0] - vertices[0]) * areas) / dim)
        self.normals = unit_vectors(areas)
        self.bounds = (corners.min(axis=(0, 1)), corners.max(axis=(0, 1)))
        self._narrowest = _SLIVER * float(np.ptp(vertices, axis=0).max())
        self._by_sliver = np.zeros(len(facets), dtype=bool)
        if dim == 1:
            self._ends = KDTree(corners[:, 0])
            return
        self._tree = SimplexTree(vertices, facets)
        # Beside an edge or a vertex, one facet's normal can tell the wrong side. The angle-weighted sum cannot.
        angles = np.ones(facets.shape)
        if dim == 3:
            ahead = np.roll(corners, -1, axis=1) - corners
            behind = np.roll(corners, 1, axis=1) - corners
            angles = np.arctan2(lengths(np.cross(ahead, behind)), np.sum(ahead * behind, axis=2))
            self._edges = triangle_edges(facets)
            self._edge_normals = np.zeros((self._edges.max() + 1, 3))
            np.add.at(self._edge_normals, self._edges, self.normals[:, None])
            slivers = 2 * lengths(areas) <= self._narrowest * lengths(np.ptp(corners, axis=1))
            self._by_sliver = np.isin(facets, facets[slivers]).any(axis=1)
        self._vertex_normals = np.zeros_like(vertices)
        np.add.at(self._vertex_normals, facets, angles[:, :, None] * self.normals[:, None])

    @property
    def corners(self) -> FloatArray:
        """The facets' corners, (m, d, d)."""
        return self._vertices[self._facets]

    def closest(self, x: FloatArray) -> tuple[IndexArray, FloatArray]:
        """The nearest facet to each point, and the nearest point on it."""
        if len(x) == 0:
            return np.zeros(0, dtype=np.int64), x.copy()
        if x.shape[1] > 1:
            return self._tree.closest(x)
        facet = self._ends.query(x)[1]
        return facet, self._ends.data[facet]

    def signed_distance(self, x: FloatArray) -> FloatArray:
        """The exact distance to the facets, negative inside."""
        distance = np.empty(len(x))
        for part in chunks(len(x), 4):
            facet, foot = self.closest(x[part])
            offset = x[part] - foot
            inside = np.sum(offset * self._normal_at(facet, foot), axis=1) < 0
            length = lengths(offset)
            doubtful = self._by_sliver[facet] & (length > self._narrowest)
            if doubtful.any():
                inside[doubtful] = self._tree.encloses(x[part][doubtful])
            distance[part] = np.where(inside, -length, length)
        return distance

    def _normal_at(self, facet: IndexArray, foot: FloatArray) -> FloatArray:
        normal = self.normals[facet]
        if foot.shape[1] == 1:
            return normal
        arms = self._vertices[self._facets[facet]] - foot[:, None]
        if foot.shape[1] == 2:
            shares = lengths(arms)[:, ::-1]
        else:
            shares = lengths(np.cross(np.roll(arms, -1, axis=1), np.roll(arms, 1, axis=1)))
        vanishing = shares <= 1e-8 * shares.sum(axis=1, keepdims=True)
        at_vertex = vanishing.sum(axis=1) >= foot.shape[1] - 1
        corner = self._facets[facet[at_vertex], shares[at_vertex].argmax(axis=1)]
        normal[at_vertex] = self._vertex_normals[corner]
        on_edge = vanishing.any(axis=1) & ~at_vertex
        if on_edge.any():
            normal[on_edge] = self._edge_normals[self._edges[facet[on_edge], shares[on_edge].argmin(axis=1)]]
        return normal
