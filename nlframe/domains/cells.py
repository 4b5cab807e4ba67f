"""The kinds of cell in a mesh: their corners, faces and simplices, in meshio's node order."""

import math
from dataclasses import dataclass

import numpy as np

from nlframe.arrays import FloatArray, IndexArray, lengths, sum_by
from nlframe.domains.surface import facet_normals

Nodes = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Shape:
    """One kind of cell."""

    dim: int
    corners: int
    faces: Nodes
    simplices: Nodes


def _nodes(text: str) -> Nodes:
    return tuple(tuple(map(int, word)) for word in text.split())


def _polygon(corners: int) -> Shape:
    edges = tuple((k, (k + 1) % corners) for k in range(corners))
    return Shape(2, corners, edges, tuple((0, k, k + 1) for k in range(1, corners - 1)))


_SHAPES = {
    "vertex": Shape(0, 1, (), ()),
    "line": Shape(1, 2, _nodes("0 1"), _nodes("01")),
    "triangle": _polygon(3),
    "quad": _polygon(4),
    "tetra": Shape(3, 4, _nodes("012 013 023 123"), _nodes("0123")),
    "pyramid": Shape(3, 5, _nodes("0123 014 124 234 304"), _nodes("0124 0234")),
    "wedge": Shape(3, 6, _nodes("012 345 0143 1254 2035"), _nodes("0123 1234 2345")),
    "hexahedron": Shape(3, 8, _nodes("0123 4567 0154 1265 2376 3047"), _nodes("0126 0236 0376 0746 0456 0516")),
}
_SECOND_ORDER = {"triangle6", "triangle7", "quad8", "quad9", "tetra10", "hexahedron20", "hexahedron24", "hexahedron27"}
_SECOND_ORDER |= {"wedge15", "wedge18", "pyramid13", "pyramid14"}
_ALIASES = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}


def shape_of(kind: str, width: int) -> Shape | None:
    """The shape of a meshio cell type with `width` nodes, of any order; None if it is unknown."""
    name = kind.lower().removeprefix("vtk_lagrange_").rstrip("0123456789")
    shape = _polygon(width) if name == "polygon" else _SHAPES.get(_ALIASES.get(name, name))
    return shape if shape is not None and width >= shape.corners else None


def faces_of(
    kind: str, shape: Shape, nodes: IndexArray, points: FloatArray
) -> list[tuple[IndexArray, IndexArray | None]]:
    """For each face of the shape: its corner nodes in every cell and, in second-order cells, its mid-edge nodes."""
    sample = points[nodes[:: len(nodes) // 200 + 1]]

    def middle(first: int, second: int) -> int:
        # meshio leaves some kinds in their file's node order, so go by where the nodes are in most cells.
        offsets = sample[:, shape.corners :] - (sample[:, [first]] + sample[:, [second]]) / 2
        return shape.corners + int(np.bincount(lengths(offsets).argmin(axis=1)).argmax())

    found: list[tuple[IndexArray, IndexArray | None]] = []
    for face in shape.faces:
        edges = [face] if len(face) == 2 else zip(face, (*face[1:], face[0]))
        found.append((nodes[:, face], nodes[:, [middle(*edge) for edge in edges]] if kind in _SECOND_ORDER else None))
    return found


def face_sides(faces: FloatArray, cells: FloatArray) -> FloatArray:
    """+1 where a face (m, corners, d) of a cell (m, corners, d) runs so that its normal points outwards, else -1."""
    cells = cells - faces[:, :1]
    if faces.shape[2] == 1:
        return -np.sign(cells.mean(axis=(1, 2)))
    if faces.shape[2] == 2:  # The cell's sense of rotation, which is right for one that is not convex too.
        ahead = np.roll(cells, -1, axis=1)
        return np.sign((cells[..., 0] * ahead[..., 1] - cells[..., 1] * ahead[..., 0]).sum(axis=1))
    normals = np.cross(faces[:, 2] - faces[:, 0], faces[:, 3 % faces.shape[1]] - faces[:, 1])
    return np.sign((normals * (faces.mean(axis=1) - faces[:, 0] - cells.mean(axis=1))).sum(axis=1))


def split_faces(corners: IndexArray, middles: IndexArray | None) -> IndexArray:
    """Faces as flat facets, (faces, facets per face, d), through the mid-edge nodes where there are any."""
    if middles is None:
        return corners[:, {1: _nodes("0"), 2: _nodes("01"), 3: _nodes("012"), 4: _nodes("012 023")}[corners.shape[1]]]
    patterns = {2: "02 21", 3: "035 314 542 345", 4: "047 154 265 376 456 467"}
    return np.hstack([corners, middles])[:, _nodes(patterns[corners.shape[1]])]


def triangles_of(points: FloatArray, fans: IndexArray, cell_of: IndexArray) -> IndexArray:
    """The `fans` of triangles of polygons in space, with those that fold over, as at an inner corner, cut anew."""
    normals = facet_normals(points[fans])
    totals = sum_by(cell_of, normals, cell_of.max() + 1)
    folded = np.unique(cell_of[np.sum(normals * totals[cell_of], axis=1) < 0])
    triangles = fans.copy()
    for cell in folded.tolist():
        import manifold3d

        rows = slice(*np.searchsorted(cell_of, [cell, cell + 1]))
        ring = np.concatenate([fans[rows][0, :2], fans[rows][:, 2]])
        axis = int(abs(totals[cell]).argmax())
        plane = np.roll(points[ring], -axis, axis=1)[:, 1:] * [1, np.sign(totals[cell, axis])]
        triangles[rows] = ring[manifold3d.triangulate([plane])]
    return triangles


def simplex_volumes(corners: FloatArray) -> FloatArray:
    """Lengths, areas or volumes of simplices (m, d + 1, d)."""
    return abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / math.factorial(corners.shape[2])
