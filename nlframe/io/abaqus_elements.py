"""Abaqus's element types: the cell that each one is, and how its faces are numbered."""

import re
from dataclasses import dataclass

from nlframe.io.mesh_data import corner_lists

_KINDS = {
    0: {1: "vertex"},
    1: {2: "line", 3: "line3"},
    2: {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"},
    3: {4: "tetra", 5: "pyramid", 6: "wedge", 8: "hexahedron"}
    | {10: "tetra10", 15: "wedge15", 20: "hexahedron20", 27: "hexahedron20"},
}
# The start of a type's name, which ends in its count of nodes, by the cell's dimension.
_FAMILIES = {
    3: r"(?:C|DC|DCC|AC|EC|FC|EMC|Q|QEC|COH|COD|GK)3D|SC|CSS",
    2: r"(?:DC|DCC|AC|EMC|COH|COD|WARP)2D|CPEG?|CPS|GKP[ES]|(?:C|CG|DC|DCC|AC|COH|GK)AX|D?S|STRI|(?:M|SFM|R|F)3D",
    1: r"(?:T|R|RB)[23]D|DCC?1D|AC1D",
    0: r"P[CD]3D",
}
_BEAM = re.compile(r"(?:B|PIPE|ELBOW|FRAME)[23]([123D])|(?:DSAX|SAX|MAX|MGAX|RAX)([12])")
_NO_GEOMETRY = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT|ITS|ITT|DRAG|PSI")
_FACES = {
    "line": corner_lists("1 2"),
    "triangle": corner_lists("12 23 31"),
    "quad": corner_lists("12 23 34 41"),
    "tetra": corner_lists("123 142 243 341"),
    "pyramid": corner_lists("1234 152 253 354 451"),
    "wedge": corner_lists("123 465 1452 2563 3641"),
    "hexahedron": corner_lists("1234 5876 1562 2673 3784 4851"),
}


@dataclass(frozen=True)
class ElementType:
    """The `kind` of cell, an element's `count` of nodes, and the `columns` of those that the cell has, in its order."""

    kind: str
    dim: int
    count: int
    columns: tuple[int, ...]
    axisymmetric: bool

    @property
    def faces(self) -> list[list[int]]:
        """The corners of the faces S1, S2 and so on."""
        return _FACES.get(self.kind.rstrip("0123456789"), [])


def has_no_geometry(name: str) -> bool:
    """Whether this is a mass, a spring, a connector or the like."""
    return _NO_GEOMETRY.match(name.upper()) is not None


def element_type(name: str) -> ElementType | None:
    """The type of this name, or None if it is unknown."""
    name = name.upper()
    for dim, family in _FAMILIES.items():
        if found := re.fullmatch(rf"(?:{family})(\d+)[A-Z]*5?", name):
            return _of(dim, 6 if name == "STRI65" else int(found[1]), name)
    if beam := _BEAM.match(name):
        return _of(1, 3 if "2" in beam.groups() else 2, name)
    return None


def _of(dim: int, count: int, name: str) -> ElementType | None:
    if count not in _KINDS[dim]:
        return None
    kind = _KINDS[dim][count]
    # Abaqus lists a line's middle node second. A brick's last seven lie in its faces and inside.
    columns = (0, 2, 1) if kind == "line3" else tuple(range(min(count, 20)))
    return ElementType(kind, dim, count, columns, dim == 2 and "AX" in name)
