"""Nastran bulk data, with its local coordinate systems, which meshio ignores.

pyNastran would read these, but holds NumPy to version 1.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from nlframe.arrays import FloatArray, IndexArray, lengths
from nlframe.errors import InputError, warn
from nlframe.io import includes
from nlframe.io.mesh_data import SIDES_LAST, Labels, MeshBuilder, MeshData, members_by_value
from nlframe.io.text import read_text

SUFFIXES = (".bdf", ".nas", ".fem")

_TRIANGLE, _QUAD = {3: "triangle"}, {4: "quad"}
# By card: its cells, by their count of nodes. An element that leaves out a mid-edge node has just its corners.
_KINDS = {
    **dict.fromkeys(("CBAR", "CBEAM", "CROD", "CTUBE"), {2: "line"}),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3"), _TRIANGLE),
    **dict.fromkeys(("CTRIA6", "CTRAX6", "CPLSTN6", "CPLSTS6"), _TRIANGLE | {6: "triangle6"}),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4"), _QUAD),
    **dict.fromkeys(("CQUAD8", "CPLSTN8", "CPLSTS8"), _QUAD | {8: "quad8"}),
    **dict.fromkeys(("CQUAD", "CQUAD9"), _QUAD | {8: "quad8", 9: "quad9"}),
    **dict.fromkeys(("CPYRAM", "CPYRA"), {5: "pyramid", 13: "pyramid13"}),
    "CTETRA": {4: "tetra", 10: "tetra10"},
    "CPENTA": {6: "wedge", 15: "wedge15"},
    "CHEXA": {8: "hexahedron", 20: "hexahedron20"},
}
_OTHER_BODY = re.compile(r"C(?:TRI|TRA|QUAD|TETR|PENT|HEX|IHEX|WEDGE|PYRA)|=|EGRID|GRIDG|SEBULK")
_COMMENT = re.compile(r"\$.*|^(?://|#).*", re.M)
_INCLUDE = re.compile(r"^[ \t]*include[ \t]*(?:'[^']*'|\"[^\"]*\"|[ \t]\S+)", re.M | re.I)
_BULK = re.compile(r"^[ \t]*BEGIN[ \t]+BULK.*", re.M)
_DECK = re.compile(r"^[ \t]*BEGIN[ \t]+BULK|^GRID\*?[ \t,]+\d", re.M | re.I)
_END = re.compile(r"^[ \t]*ENDDATA", re.M)
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-])")  # As in 1.5-3.
_NAME, _DATA = 8, 64  # A line's columns.
Card = list[str]


def read(path: Path) -> MeshData:
    """The mesh in the basic coordinate system, with a group for each property."""
    cards: dict[str, list[Card]] = defaultdict(list)
    for card in _cards(path):
        if card[0] not in _KINDS and _OTHER_BODY.match(card[0]) or card[0] == "BEGIN":
            raise InputError(
                f"{path} has {card[0]} cards, which are not read. Export one plain mesh of standard elements, with "
                "no superelements and every card written out."
            )
        cards[card[0]].append(card)
    grids = _Grids(path, cards)
    builder = MeshBuilder()
    builder.add_part(grids.in_basic_system())
    for name in (name for name in cards if name in _KINDS):
        most = max(_KINDS[name])
        table = np.array([[int(field or 0) for field in _padded(card, 3 + most)[1:]] for card in cards[name]])
        given = np.cumprod(table[:, 2:] != 0, axis=1).sum(axis=1)
        for count, kind in sorted(_KINDS[name].items(), reverse=True):
            chosen = (given >= count) if count > min(_KINDS[name]) else (given >= 0)
            given[chosen] = -1
            rows = table[chosen]
            cells = builder.add_cells(kind, grids.find(rows[:, 2 : 2 + count])[:, SIDES_LAST.get(kind, slice(None))])
            for property_id, members in members_by_value(rows[:, 1]).items():
                if property_id:
                    builder.name_cells(str(property_id), cells[members])
    if "CTRAX6" in cards:
        warn(f"{path} is an axisymmetric model, but is read as a plane body. For the body of revolution, revolve it.")
    return replace(builder.mesh(), has_thickness="PSHELL" in cards or "PCOMP" in cards)


def is_deck(path: Path) -> bool:
    """Whether a file with the extension .dat, which other programs use too, is Nastran's."""
    return path.suffix.lower() == ".dat" and _DECK.search(read_text(path)) is not None


def _padded(card: Card, width: int) -> Card:
    return (card + [""] * width)[:width]


def _real(field: str) -> float:
    return float(_BARE_EXPONENT.sub("E", field.replace("D", "E"))) if field else 0.0


def _included_name(line: str) -> str:
    return "".join(part.strip() for part in line.strip()[len("include") :].splitlines()).strip("'\"")


def _cards(path: Path) -> Iterator[Card]:
    """Each card of the bulk data as its name and its fields, whether they are free, small or large."""
    text = includes.spliced_text((path,), lambda text: _COMMENT.sub("", text), _INCLUDE, _included_name).upper()
    bulk = _BULK.search(text)
    end = _END.search(text)
    if bulk and not end:
        raise InputError(f"{path} has no ENDDATA. It may be cut off: export it again.")
    card: Card = []
    for line in text[bulk.end() if bulk else 0 : end.start() if end else None].expandtabs(_NAME).split("\n"):
        if not line.strip():
            continue
        free = "," in line
        name = (line.partition(",")[0] if free else line[:_NAME]).strip()
        width = 16 if "*" in name else 8
        if free:
            fields = line.split(",")[1:]
            # Past a whole line's fields comes the mark of a continuation, unless the line simply goes on.
            fields = fields if len(fields) > _DATA // width + 1 else _without_mark(fields, _DATA // width)
        else:
            fields = [line[start : start + width] for start in range(_NAME, _NAME + _DATA, width)]
        if name[:1] not in ("", "+", "*"):
            if card:
                yield card
            card = [name.split()[0].rstrip("*")]
        card += [field.strip() for field in fields]
    if card:
        yield card


def _without_mark(fields: list[str], count: int) -> list[str]:
    goes_on = len(fields) > count and fields[count].strip()[:1].isdigit()
    return fields if goes_on else _padded([field for field in fields if field.strip() not in ("+", "*")], count)


class _Grids:
    """The GRID cards, and the coordinate systems that they are given in."""

    def __init__(self, path: Path, cards: dict[str, list[Card]]) -> None:
        self._path = path
        rows = [_padded(card, 6) for card in cards.get("GRID", [])]
        default = next((_padded(card, 3)[2] for card in cards.get("GRDSET", [])), "")
        self._labels = Labels(np.array([int(row[1]) for row in rows], dtype=np.int64))
        self._systems = np.array([int(row[2] or default or 0) for row in rows], dtype=np.int64)
        self._local = np.array([[_real(field) for field in row[3:]] for row in rows]).reshape(-1, 3)
        self._definitions: dict[int, Card] = {}
        for letter in "RCS":
            self._definitions |= {int(card[1]): card for card in cards.get(f"CORD2{letter}", [])}
            for card in cards.get(f"CORD1{letter}", []):  # One card may define two.
                halves = (_padded(card, 9)[start : start + 4] for start in (1, 5))
                self._definitions |= {int(half[0]): [card[0], *half] for half in halves if half[0]}
        self._frames: dict[int, tuple[FloatArray, FloatArray] | None] = {}

    def find(self, labels: IndexArray) -> IndexArray:
        """The numbers of the points with these labels."""
        places = self._labels.find(labels)
        if (places < 0).any():
            raise InputError(
                f"{self._path} uses GRID {labels[places < 0][0]}, which is not defined. Add it, or the INCLUDE that "
                "holds it."
            )
        return places

    def in_basic_system(self) -> FloatArray:
        """All points."""
        points = self._local.copy()
        for system in np.unique(self._systems).tolist():
            points[self._systems == system] = self._from(system, self._local[self._systems == system])
        return points

    def _from(self, system: int, local: FloatArray) -> FloatArray:
        """Points in the basic system, from (x, y, z), (r, θ, z) or (r, θ, φ) with the angles in degrees."""
        if system == 0:
            return local
        origin, axes = self._frame(system)
        letter = self._definitions[system][0][-1]
        radius = local[:, 0]
        angles = np.radians(local[:, 1:]).T
        if letter == "C":
            local = np.column_stack([radius * np.cos(angles[0]), radius * np.sin(angles[0]), local[:, 2]])
        elif letter == "S":
            flat = radius * np.sin(angles[0])
            local = np.column_stack([flat * np.cos(angles[1]), flat * np.sin(angles[1]), radius * np.cos(angles[0])])
        return origin + local @ axes

    def _frame(self, system: int) -> tuple[FloatArray, FloatArray]:
        """The origin and the axes, from three points: the origin, one on the z axis, and one in the x-z plane."""
        if system not in self._frames and system in self._definitions:
            self._frames[system] = None
            card = _padded(self._definitions[system], 12)
            if card[0].startswith("CORD2"):
                a, b, c = self._from(int(card[2] or 0), np.array([_real(field) for field in card[3:]]).reshape(3, 3))
            else:
                grids = self.find(np.array([int(field) for field in card[2:5]]))
                a, b, c = (self._from(int(self._systems[grid]), self._local[[grid]])[0] for grid in grids)
            y = np.cross(b - a, c - a)
            axes = np.array([np.cross(y, b - a), y, b - a])
            self._frames[system] = (a, axes / lengths(axes)[:, None]) if y.any() else None
        frame = self._frames.get(system)
        if frame is None:
            raise InputError(
                f"{self._path}: the coordinate system {system} is missing, refers to itself, or has its three points "
                "on one line. Define it by a CORD1 or CORD2 card."
            )
        return frame
