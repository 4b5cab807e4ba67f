"""From the arrays of VTK datasets to one mesh."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nlframe.arrays import Array, FloatArray, IndexArray
from nlframe.errors import InputError
from nlframe.io.mesh_data import MeshBuilder, MeshData, flat_scalars, members_by_value, tag_name

GHOST = "vtkGhostType"  # Marks what another piece owns, and what is hidden.
_ABSENT_CELL = 1 | 8 | 32  # A duplicate, a refined or a hidden cell.
_HIDDEN_POINT = 2
_EMPTY, _POLY_VERTEX, _POLY_LINE, _STRIP, _POLYGON = 0, 2, 4, 6, 7
_CHAINS = {_POLY_VERTEX: ("vertex", 1), _POLY_LINE: ("line", 2), _STRIP: ("triangle", 3)}
_POLYHEDRA = (15, 16, 41, 42)
# By VTK's type: the kind of cell and, where meshio orders its nodes differently, their order.
_REORDERED = {
    8: ("quad", [0, 1, 3, 2]),
    11: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
    13: ("wedge", [0, 2, 1, 3, 5, 4]),
}
_KINDS = {1: "vertex", 3: "line", 5: "triangle", _POLYGON: "polygon", 9: "quad", 10: "tetra", 12: "hexahedron"}
_KINDS |= {14: "pyramid", 21: "line3", 22: "triangle6", 23: "quad8", 24: "tetra10", 25: "hexahedron20", 26: "wedge15"}
_KINDS |= {27: "pyramid13", 28: "quad9", 29: "hexahedron27", 30: "quad6", 31: "wedge12", 32: "wedge18"}
_KINDS |= {33: "hexahedron24", 34: "triangle7", 35: "line4"}
_HIGH_ORDER = ("CURVE", "TRIANGLE", "QUADRILATERAL", "TETRAHEDRON", "HEXAHEDRON", "WEDGE", "PYRAMID")
_KINDS |= {first + k: f"VTK_LAGRANGE_{shape}" for first in (68, 75) for k, shape in enumerate(_HIGH_ORDER)}


@dataclass(frozen=True)
class Piece:
    """One dataset, as VTK stores it. `ends` are where the cells end in `connectivity`, and `name` is its block's."""

    points: FloatArray
    connectivity: IndexArray
    ends: IndexArray
    types: IndexArray
    point_data: dict[str, Array]
    cell_data: dict[str, IndexArray]
    name: str = ""


def mesh_of(path: Path, pieces: list[Piece]) -> MeshData:
    """All pieces, less their ghost and hidden cells. The cells' integer tag and the blocks' names become groups."""
    builder = MeshBuilder()
    pieces = [piece for piece in pieces if len(piece.points)]
    for piece in pieces:
        first = builder.add_part(np.pad(piece.points.astype(float), ((0, 0), (0, 3 - piece.points.shape[1]))))
        tag = tag_name(piece.cell_data)
        for kind, nodes, origins in _blocks(path, piece):
            cells = builder.add_cells(kind, first + nodes)
            if piece.name:
                builder.name_cells(piece.name, cells)
            if tag is not None:
                tags = piece.cell_data[tag].reshape(len(piece.types), -1)[origins, 0]
                for value, members in members_by_value(tags).items():
                    builder.name_cells(str(value), cells[members])
    shared = [name for name in pieces[0].point_data if all(name in p.point_data for p in pieces)] if pieces else []
    data = {name: np.concatenate([piece.point_data[name] for piece in pieces]) for name in shared}
    return builder.mesh(flat_scalars(data))


def _blocks(path: Path, piece: Piece) -> list[tuple[str, IndexArray, IndexArray]]:
    """Cells of one kind and size each, and the cell of the piece that each came from."""
    connectivity = piece.connectivity.astype(np.int64)
    ends = piece.ends.astype(np.int64)
    sizes = np.diff(ends, prepend=0)
    types = piece.types.astype(np.int64)
    if len(ends) and (sizes.min() < 0 or ends[-1] != len(connectivity)):
        raise ValueError("the cells' offsets do not fit their nodes")
    if len(connectivity) and not 0 <= connectivity.min() <= connectivity.max() < len(piece.points):
        raise ValueError("a cell refers to a node that is not there")
    present = types != _EMPTY
    if GHOST in piece.cell_data:
        present &= piece.cell_data[GHOST].ravel().astype(np.int64) & _ABSENT_CELL == 0
    hidden = piece.point_data.get(GHOST, np.zeros(len(piece.points))).ravel().astype(np.int64) & _HIDDEN_POINT != 0
    blocks = []
    for number in np.unique(types[present]).tolist():
        for size in np.unique(sizes[present & (types == number)]).tolist():
            origins = np.flatnonzero(present & (types == number) & (sizes == size))
            nodes = connectivity[ends[origins, None] + np.arange(-size, 0)]
            shown = ~hidden[nodes].any(axis=1)
            kind, nodes = _as_meshio(path, number, nodes[shown])
            blocks.append((kind, nodes.reshape(-1, nodes.shape[2]), np.repeat(origins[shown], nodes.shape[1])))
    return blocks


def _as_meshio(path: Path, number: int, nodes: IndexArray) -> tuple[str, IndexArray]:
    """The kind of cell for VTK's type, and the nodes (cells, cells made of each, nodes)."""
    if number in _CHAINS:
        kind, width = _CHAINS[number]
        links = np.lib.stride_tricks.sliding_window_view(nodes, width, axis=1).copy()
        if number == _STRIP:  # Every other triangle of a strip runs the other way round.
            links[:, 1::2] = links[:, 1::2, ::-1]
        return kind, links
    if number in _REORDERED:
        kind, order = _REORDERED[number]
        return kind, nodes[:, None, order]
    if number in _POLYHEDRA:
        raise InputError(
            f"{path} has polyhedral cells. Split them into tetrahedra, or save the surface (in ParaView: "
            "Tetrahedralize, or Extract Surface)."
        )
    if number not in _KINDS:
        raise InputError(f"{path} has cells of VTK's type {number}. Split them into tetrahedra or triangles.")
    return _KINDS[number], nodes[:, None]
