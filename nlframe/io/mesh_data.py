"""`MeshData`: what every mesh reader returns, and the means to put one together."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from nlframe.arrays import Array, FloatArray, IndexArray

CellBlock = tuple[str, IndexArray]

_TAG_WORDS = ("physical", "material", "region", "ref", "zone", "block", "tag", "entity", "subdomain", "marker")
_MOST_TAG_VALUES = 10_000  # An integer array with more values numbers the cells, and does not group them.
_FACE_KINDS = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}
# From the order in which Exodus and Nastran list mid-edge nodes (bottom, sides, top) to VTK's (bottom, top, sides).
SIDES_LAST = {
    "hexahedron20": [*range(12), 16, 17, 18, 19, 12, 13, 14, 15],
    "wedge15": [*range(9), 12, 13, 14, 9, 10, 11],
}


@dataclass(frozen=True)
class MeshData:
    """A mesh as stored, with cells named and ordered as in meshio.

    `groups` list cells, which are numbered on through the blocks, and `point_sets` list points. `unlisted` are those
    of their names that repeat another in a second spelling. `parts` gives each point's piece or instance, if there are
    several: points that two of them have in one place are one point. If the file `has_thickness` for its faces, they
    are a wall and no mere outline.
    """

    points: FloatArray
    cells: list[CellBlock]
    groups: dict[str, IndexArray] = field(default_factory=dict)
    point_sets: dict[str, IndexArray] = field(default_factory=dict)
    point_data: dict[str, Array] = field(default_factory=dict)
    parts: IndexArray | None = None
    unlisted: frozenset[str] = frozenset()
    has_thickness: bool = False

    @property
    def firsts(self) -> IndexArray:
        """The number of each block's first cell, and then the count of all cells."""
        return np.cumsum([0, *(len(nodes) for _, nodes in self.cells)])

    def by_kind(self) -> "MeshData":
        """The same mesh with one block for each kind of cell."""
        blocks = defaultdict(list)
        for number, (kind, nodes) in enumerate(self.cells):
            if nodes.size:
                blocks[kind, nodes.shape[1]].append(number)
        if len(blocks) == len(self.cells):
            return self
        firsts = self.firsts
        old = [np.arange(firsts[number], firsts[number + 1]) for numbers in blocks.values() for number in numbers]
        new = np.argsort(joined(old))
        cells = [(kind, np.concatenate([self.cells[k][1] for k in numbers])) for (kind, _), numbers in blocks.items()]
        return replace(self, cells=cells, groups={name: new[members] for name, members in self.groups.items()})


class MeshBuilder:
    """Gathers points, cells and named sets part by part. A name that is used again is added to."""

    def __init__(self) -> None:
        self._points: list[FloatArray] = []
        self._cells: list[CellBlock] = []
        self._groups: dict[str, list[IndexArray]] = defaultdict(list)
        self._point_sets: dict[str, list[IndexArray]] = defaultdict(list)
        self._point_count = 0
        self._cell_count = 0
        self.unlisted: set[str] = set()

    def add_part(self, points: FloatArray) -> int:
        """Add a part's points (n, 3); returns the number of the first."""
        self._points.append(points)
        self._point_count += len(points)
        return self._point_count - len(points)

    def add_cells(self, kind: str, nodes: IndexArray) -> IndexArray:
        """Add cells; returns their numbers."""
        self._cells.append((kind, nodes))
        self._cell_count += len(nodes)
        return np.arange(self._cell_count - len(nodes), self._cell_count)

    def add_faces(self, corners: IndexArray) -> IndexArray:
        """Add faces of cells as cells of their own, so that a group can name them; returns their numbers."""
        return self.add_cells(_FACE_KINDS[corners.shape[1]], corners)

    def name_cells(self, name: str, numbers: IndexArray) -> None:
        """Put cells into a group."""
        self._groups[name].append(numbers)

    def name_points(self, name: str, numbers: IndexArray) -> None:
        """Put points into a set."""
        self._point_sets[name].append(numbers)

    def mesh(self, point_data: Mapping[str, Array] | None = None) -> MeshData:
        """All that was added."""
        sizes = [len(points) for points in self._points]
        return MeshData(
            points=np.concatenate([np.zeros((0, 3)), *self._points]),
            cells=self._cells,
            groups={name: joined(members) for name, members in self._groups.items()},
            point_sets={name: joined(members) for name, members in self._point_sets.items()},
            point_data=dict(point_data or {}),
            parts=np.repeat(np.arange(len(sizes)), sizes) if np.count_nonzero(sizes) > 1 else None,
            unlisted=frozenset(self.unlisted),
        ).by_kind()


class Labels:
    """The numbers by which a file knows its nodes or elements. Of two with one label, the later counts."""

    def __init__(self, labels: IndexArray) -> None:
        self._order = np.argsort(labels, kind="stable")
        self._sorted = labels[self._order]

    def find(self, labels: IndexArray) -> IndexArray:
        """Each label's place in the file's list, or -1."""
        if len(self._sorted) == 0:
            return np.full(np.shape(labels), -1)
        places = np.searchsorted(self._sorted, labels, side="right") - 1
        return np.where(self._sorted[places] == labels, self._order[places], -1)

    def between(self, first: int, last: int, step: int) -> IndexArray:
        """The places of those of first, first + step, ... last that there are."""
        span = slice(np.searchsorted(self._sorted, first), np.searchsorted(self._sorted, last, side="right"))
        return self._order[span][(self._sorted[span] - first) % step == 0]

    def repeated(self) -> IndexArray:
        """The labels that are given more than once."""
        return self._sorted[1:][np.diff(self._sorted) == 0]


def joined(arrays: Sequence[IndexArray]) -> IndexArray:
    """Any number of integer arrays as one."""
    return np.concatenate([np.zeros(0, dtype=np.int64), *arrays])


def flat_scalars(data: Mapping[str, Array]) -> dict[str, Array]:
    """The arrays, with those of one component as (n,) and not (n, 1)."""
    return {name: values[:, 0] if values.shape[1:] == (1,) else values for name, values in data.items()}


def corner_lists(text: str) -> list[list[int]]:
    """Faces as manuals list them, such as "124 234", with the corners counted from 0."""
    return [[int(digit) - 1 for digit in word] for word in text.split()]


def tag_name(cell_data: Mapping[str, IndexArray]) -> str | None:
    """Which of the cells' arrays tells their regions apart: an integer one with a telling name, or the only one."""
    tags = [name for name, values in cell_data.items() if values.dtype.kind in "iu" and not name.startswith("vtk")]
    telling = [name for word in _TAG_WORDS for name in tags if word in name.lower()]
    if telling:
        return telling[0]
    return tags[0] if len(tags) == 1 else None


def members_by_value(tags: IndexArray) -> dict[int, IndexArray]:
    """For each value of a tag, in rising order, the places that have it. Empty if it has too many to be a grouping."""
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    return dict(zip(values.tolist(), np.split(order, starts[1:]))) if len(values) <= _MOST_TAG_VALUES else {}
