"""The nodes and elements of one Abaqus part, instance or assembly, and how they are placed."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from nlframe.arrays import FloatArray, IndexArray, lengths
from nlframe.io.abaqus_elements import ElementType, element_type, has_no_geometry
from nlframe.io.abaqus_text import Keyword
from nlframe.io.mesh_data import Labels, joined


@dataclass(frozen=True)
class Elements:
    """The elements under one keyword: their `labels`, and their `nodes`' labels."""

    keyword: Keyword
    type: ElementType
    labels: IndexArray
    nodes: IndexArray


class Part:
    """What is defined between *Part and *End Part, in an instance, or outside both. `sets` are read last of all."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.has_thickness = False
        self.node_labels: list[IndexArray] = []
        self.points: list[FloatArray] = []
        self.elements: list[Elements] = []
        self.sets: list[tuple[Keyword, IndexArray | None]] = []
        """Each keyword that names a set or a surface, with the labels that it defines if it is *Node or *Element."""
        self._origin = np.zeros(3)
        self._axes = np.eye(3)

    def copy(self, name: str) -> "Part":
        """An instance of this part, to which more can be added."""
        instance = Part(name)
        instance.node_labels = list(self.node_labels)
        instance.points = list(self.points)
        instance.elements, instance.sets = list(self.elements), list(self.sets)
        instance.has_thickness = self.has_thickness
        return instance

    def set_system(self, keyword: Keyword) -> None:
        """*System: an origin, a point on the x axis, and one in the x-y plane. With no data it is the global one."""
        rows = keyword.numbers(6)
        self._origin = rows[0, :3] if len(rows) else np.zeros(3)
        self._axes = np.eye(3)
        if len(rows) == 0 or len(keyword.rows()[0]) <= 3:
            return
        along = rows[0, 3:] - self._origin
        normal = np.cross(along, rows[1, :3] - self._origin) if len(rows) > 1 else np.array([0.0, 0.0, 1.0])
        sideways = np.cross(normal, along)
        axes = np.array([np.cross(sideways, normal), sideways, normal])
        if not lengths(axes).all():
            raise keyword.error("its points lie on one line. Correct them.")
        self._axes = axes / lengths(axes)[:, None]

    def add_nodes(self, keyword: Keyword) -> None:
        """*Node."""
        table = keyword.numbers(4)
        system = keyword.parameters.get("system", "R").upper()
        labels = table[:, 0].astype(np.int64)
        points = table[:, 1:]
        if (labels != table[:, 0]).any():
            raise keyword.error("a line does not start with a node's number. Correct it.")
        if system == "C":
            radius = points[:, 0]
            angle = np.radians(points[:, 1])
            points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), points[:, 2]])
        elif system != "R":
            raise keyword.error("only rectangular and cylindrical coordinates are read. Write it from Abaqus/CAE.")
        self.node_labels.append(labels)
        self.points.append(self._origin + points @ self._axes)
        if "nset" in keyword.parameters:
            self.sets.append((keyword, labels))

    def add_elements(self, keyword: Keyword) -> None:
        """*Element."""
        name = keyword.needed("type")
        labels = np.zeros(0, dtype=np.int64)
        if not has_no_geometry(name):
            kind = element_type(name)
            if kind is None:
                raise keyword.error(
                    f"the shape of the element type {name} is not known. Change it to a standard type with the same "
                    "nodes, such as C3D8 or CPS4, or remove these elements."
                )
            table = _records(keyword, kind)
            labels = table[:, 0].astype(np.int64, copy=False)
            self.elements.append(Elements(keyword, kind, labels, table[:, 1:][:, kind.columns]))
        if "elset" in keyword.parameters:
            self.sets.append((keyword, labels))

    @functools.cached_property
    def nodes_by_label(self) -> Labels:
        """To be read once the part is complete."""
        return Labels(joined(self.node_labels))

    @functools.cached_property
    def elements_by_label(self) -> Labels:
        """To be read once the part is complete."""
        return Labels(joined([block.labels for block in self.elements]))

    def place(self, instance: Keyword) -> None:
        """Move the nodes by an *Instance's first data line, and then turn them about the axis in its second."""
        rows = instance.numbers(7)
        if len(rows) and len(instance.rows()[0]) > 3:  # A turn alone, under a blank line.
            rows = np.vstack([np.zeros(7), rows])
        if len(rows):
            self.points = [points + rows[0, :3] for points in self.points]
        if len(rows) > 1 and rows[1, 6] != 0:
            start = rows[1, :3]
            axis = rows[1, 3:6] - rows[1, :3]
            if not axis.any():
                raise instance.error("the two points on its axis of rotation are the same. Correct them.")
            turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * rows[1, 6], degrees=True).as_matrix()
            self.points = [start + (points - start) @ turn.T for points in self.points]


def _records(keyword: Keyword, kind: ElementType) -> IndexArray:
    """A row for each element, which may go on over several lines: its label, and its nodes."""
    labels, line_ends = keyword.labels()
    width = 1 + kind.count
    if kind.dim == 1 and width not in line_ends:  # A beam may list a further node, for its orientation.
        width += 1
    record_ends = np.arange(width, len(labels) + width, width)
    whole = np.isin(record_ends, line_ends)
    if not whole.all():
        label = labels[record_ends[np.argmin(whole)] - width]
        raise keyword.error(
            f"element {label} does not have the {kind.count} nodes of its type. Correct it; the file may be cut off."
        )
    return labels.reshape(-1, width)
