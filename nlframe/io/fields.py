"""Writing fields at points to one file, in each of the supported formats."""

import csv
import io
from collections.abc import Iterable, Sequence
from contextlib import redirect_stderr
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any
from urllib.parse import quote
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np

from nlframe import checks
from nlframe.arrays import Array
from nlframe.errors import InputError
from nlframe.io import archives, tables

VERSION = 1
_XDMF_CODES = {"vertex": 1, "line": 2, "triangle": 4, "quad": 5, "tetra": 6, "pyramid": 7, "wedge": 8, "hexahedron": 9}
_XDMF_CODES |= {"line3": 34, "quad9": 35, "triangle6": 36, "quad8": 37, "tetra10": 38, "hexahedron20": 48}
_XDMF_NAMES = {"vertex": "Polyvertex", "line": "Polyline", "triangle": "Triangle", "quad": "Quadrilateral"}
_XDMF_NAMES |= {"tetra": "Tetrahedron", "pyramid": "Pyramid", "wedge": "Wedge", "hexahedron": "Hexahedron"}
_TAKEN = (*archives.RESERVED, "points", "times", "nodes", "weights")


@dataclass(frozen=True)
class Dataset:
    """Points (n, d), blocks of cells, and fields of shape (n,) or, with `times`, (T, n). `extras` go to .npz alone."""

    points: Array
    cells: Sequence[tuple[str, Array]]
    fields: dict[str, Array]
    times: Array | None = None
    extras: dict[str, Array] = field(default_factory=dict)

    def at_step(self, step: int) -> "Dataset":
        """The fields at one of the times."""
        return replace(self, fields={k: v[step] if v.ndim == 2 else v for k, v in self.fields.items()}, times=None)

    def flattened(self) -> dict[str, Array]:
        """One (n,) array per field and time, for formats that know nothing of time."""
        flat = {}
        for name, values in self.fields.items():
            if values.ndim == 1:
                flat[name] = values
            else:
                assert self.times is not None
                flat.update({f"{name}@{time!r}": row for time, row in zip(self.times.tolist(), values)})
        return flat

    def padded_points(self) -> Array:
        """The points with three coordinates."""
        return np.pad(self.points, ((0, 0), (0, 3 - self.points.shape[1])))


def check_names(names: Iterable[Any]) -> None:
    """Refuse a user's name for a field that some format cannot hold, or would read back as something else."""
    for name in names:
        if not isinstance(name, str) or not name or name != name.strip() or not name.isprintable():
            raise InputError(f"{name!r} cannot name a field. Use printable text with no space at either end.")
        if name in _TAKEN or tables.role_of(name) in ("x", "y", "z"):
            raise InputError(f"{name!r} cannot name a field: files use it for something else. Choose another name.")


def storable(values: Array) -> Array:
    """The values in a type that VTK has."""
    return values.astype(np.uint8 if values.dtype in (bool, np.uint8) else float, copy=False)


def _write_vtk(path: Path, dataset: Dataset, legacy: bool) -> None:
    import meshio

    def encode(name: str) -> str:
        if legacy:
            return quote(name, safe="@")
        return escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()  # meshio escapes nothing.

    data = {encode(name): storable(values) for name, values in dataset.flattened().items()}
    mesh = meshio.Mesh(dataset.padded_points(), list(dataset.cells), point_data=data)
    with redirect_stderr(io.StringIO()):
        if legacy:
            meshio.write(path, mesh, file_format="vtk42")
        else:
            meshio.write(path, mesh, file_format="vtu", header_type="UInt64")


def _write_csv(path: Path, dataset: Dataset) -> None:
    flat = dataset.flattened()
    with open(path, "w", newline="", encoding="utf-8") as file:
        names = [*"xyz"[: dataset.points.shape[1]], *map(tables.protect, flat)]
        csv.writer(file, lineterminator="\n").writerow(names)
        np.savetxt(file, np.column_stack([dataset.points, *flat.values()]), fmt="%.17g", delimiter=",")


def _write_npz(path: Path, dataset: Dataset) -> None:
    times = {} if dataset.times is None else {"times": dataset.times}
    archives.write_archive(
        path, "fields", VERSION, {"points": dataset.points, **times, **dataset.extras, **dataset.fields}
    )


def _write_xdmf(path: Path, dataset: Dataset) -> None:
    """The numbers go inside the XML: with a second, HDF5 file the pair could not be replaced in one step."""

    def item(parent: ElementTree.Element, values: Array) -> None:
        kind, size = ("Float", "8") if values.dtype == float else ("Int", "4")
        shape = " ".join(map(str, values.shape))
        node = ElementTree.SubElement(parent, "DataItem", DataType=kind, Precision=size, Dimensions=shape, Format="XML")
        node.text = " ".join(map(repr, values.ravel().tolist()))

    if unknown := [kind for kind, _ in dataset.cells if kind not in _XDMF_CODES]:
        raise InputError(f"XDMF output has no {unknown[0]} cells. Write .vtu instead.")
    root = ElementTree.Element("Xdmf", Version="3.0")
    parent = ElementTree.SubElement(root, "Domain")
    if dataset.times is not None:
        parent = ElementTree.SubElement(parent, "Grid", Name="series", GridType="Collection", CollectionType="Temporal")
    for step, time in enumerate([None] if dataset.times is None else dataset.times.tolist()):
        grid = ElementTree.SubElement(parent, "Grid", Name="nlframe", GridType="Uniform")
        if time is not None:
            ElementTree.SubElement(grid, "Time", Value=repr(time))
        item(ElementTree.SubElement(grid, "Geometry", GeometryType="XYZ"), dataset.padded_points())
        count = str(sum(len(nodes) for _, nodes in dataset.cells))
        topology = ElementTree.SubElement(grid, "Topology", TopologyType="Mixed", NumberOfElements=count)
        if len(dataset.cells) == 1 and dataset.cells[0][0] in _XDMF_NAMES:
            kind, nodes = dataset.cells[0]
            topology.attrib.update(TopologyType=_XDMF_NAMES[kind], NodesPerElement=str(nodes.shape[1]))
            item(topology, nodes)
        else:
            item(topology, np.concatenate([_mixed_cells(kind, nodes) for kind, nodes in dataset.cells]))
        for name, values in dataset.at_step(step).fields.items():
            attribute = ElementTree.SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
            item(attribute, storable(values))
    write_xml(path, root)


def _mixed_cells(kind: str, nodes: Array) -> Array:
    lead = [_XDMF_CODES[kind], nodes.shape[1]][: 2 if kind in ("vertex", "line") else 1]
    return np.column_stack([np.tile(lead, (len(nodes), 1)), nodes]).ravel()


def write_xml(path: Path, root: ElementTree.Element) -> None:
    """Write an XML document; names in it are escaped."""
    ElementTree.indent(root)
    ElementTree.ElementTree(root).write(path, encoding="utf-8", xml_declaration=True)


WRITERS = {
    ".vtu": lambda path, dataset: _write_vtk(path, dataset, legacy=False),
    ".vtk": lambda path, dataset: _write_vtk(path, dataset, legacy=True),
    ".xdmf": _write_xdmf,
    ".csv": _write_csv,
    ".npz": _write_npz,
}


def suffix_of(path: Path, choices: Sequence[str]) -> str:
    """The path's extension, if it is one of the choices."""
    return checks.one_of(f"The extension of {path}", path.suffix.lower(), choices)
