"""From a mesh's cells to a closed surface that faces outwards."""

from dataclasses import dataclass, replace

import numpy as np

from nlframe.arrays import FloatArray, IndexArray, Mask, lengths
from nlframe.domains import cells
from nlframe.domains.surface import facet_normals, row_labels
from nlframe.io.mesh_data import MeshData


@dataclass(frozen=True)
class Block:
    """Cells of one kind. `first` is the number that the mesh's groups know the first one by."""

    first: int
    kind: str
    shape: cells.Shape
    nodes: IndexArray

    def taking(self, flags: Mask) -> "Block":
        """Just the flagged cells."""
        return replace(self, nodes=self.nodes[flags])


def blocks_of(mesh: MeshData) -> list[Block]:
    """The mesh's non-empty blocks of known kinds."""
    found = [(k, kind, nodes) for k, (kind, nodes) in zip(mesh.firsts.tolist(), mesh.cells) if nodes.size]
    return [Block(k, kind, shape, nodes) for k, kind, nodes in found if (shape := cells.shape_of(kind, nodes.shape[1]))]


def simplices_of(blocks: list[Block]) -> tuple[IndexArray, IndexArray]:
    """The blocks' cells cut into simplices, and the number of each one's cell."""
    parts = [block.nodes[:, block.shape.simplices] for block in blocks]
    per_cell = np.concatenate([np.full(len(part), part.shape[1]) for part in parts])
    return np.concatenate([part.reshape(-1, part.shape[2]) for part in parts]), np.repeat(
        np.arange(len(per_cell)), per_cell
    )


def face_keys(corners: IndexArray) -> IndexArray:
    """Four numbers that are the same for one face however it is listed: its distinct corners in order, after -1s."""
    keys = np.sort(np.pad(corners, ((0, 0), (4 - corners.shape[1], 0)), constant_values=-1), axis=1)
    repeats = (keys[:, :-1] == keys[:, 1:]) & (keys[:, 1:] >= 0)  # A collapsed cell, such as a brick made a wedge.
    if repeats.any():
        keys[:, :-1][repeats] = -1
        keys.sort(axis=1)
    return keys


@dataclass(frozen=True)
class Skin:
    """Flat `facets`, and for each its cell, its face's corners (padded to four) and label, and its `sides` sign.

    `marks` are the labels of the lower-dimensional cells that name boundaries.
    """

    facets: IndexArray
    owners: IndexArray
    corners: IndexArray
    labels: IndexArray
    sides: FloatArray
    marks: IndexArray


def outer_skin(points: FloatArray, body: list[Block], counted: Mask, marks: list[Block]) -> Skin:
    """The faces that belong to just one of the `counted` cells."""
    faces = []
    first = 0
    for block in body:
        keep = np.flatnonzero(counted[first : first + len(block.nodes)])
        nodes = block.nodes[keep]
        for corners, middles in cells.faces_of(block.kind, block.shape, nodes, points):
            faces.append((corners, middles, nodes[:, : block.shape.corners], first + keep))
        first += len(block.nodes)
    keys = [face_keys(face[0]) for face in faces] + [face_keys(b.nodes[:, : b.shape.corners]) for b in marks]
    ends = np.cumsum([len(key) for key in keys])
    labels = row_labels(np.concatenate(keys))
    count = ends[len(faces) - 1]
    uses = np.bincount(labels[:count])
    pieces = []
    for (corners, middles, cell, owner), label in zip(faces, np.split(labels, ends)):
        outer = np.flatnonzero(uses[label] == 1)
        split = cells.split_faces(corners[outer], None if middles is None else middles[outer])
        sides = np.repeat(cells.face_sides(points[corners[outer]], points[cell[outer]]), split.shape[1])
        facets = split.reshape(-1, split.shape[2])
        each = np.repeat(outer, split.shape[1])
        facets = np.where(sides[:, None] < 0, facets[:, ::-1], facets)
        padded = corners[each][:, np.minimum(np.arange(4), corners.shape[1] - 1)]
        real = lengths(facet_normals(points[facets])) > 0 if points.shape[1] > 1 else sides != 0
        pieces.append([column[real] for column in (facets, owner[each], padded, label[each], sides)])
    facets, owners, corners, facet_labels, sides = (np.concatenate(column) for column in zip(*pieces))
    return Skin(facets, owners, corners, facet_labels, sides, labels[count:])


def facets_of(marks: list[Block]) -> tuple[IndexArray, IndexArray]:
    """Lower-dimensional cells as flat facets through their corners, and the number of each facet's cell."""
    parts = [cells.split_faces(block.nodes[:, : block.shape.corners], None) for block in marks]
    per_cell = np.concatenate([np.full(len(part), part.shape[1]) for part in parts])
    return np.concatenate([np.concatenate(part) for part in parts]), np.repeat(np.arange(len(per_cell)), per_cell)
