"""XDMF output, and reading it back.

The numbers go inside the XML, so that there is one file, unless an array is too long for ParaView's XML parser.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from nlframe.arrays import Array, FloatArray, IndexArray
from nlframe.errors import InputError
from nlframe.io import paths
from nlframe.io.dataset import Dataset, storable
from nlframe.io.text import write_xml

_CODES = {"vertex": 1, "line": 2, "triangle": 4, "quad": 5, "tetra": 6, "pyramid": 7, "wedge": 8, "hexahedron": 9}
_CODES |= {"line3": 34, "quad9": 35, "triangle6": 36, "quad8": 37, "tetra10": 38, "hexahedron20": 48}
_NAMES = {"vertex": "Polyvertex", "line": "Polyline", "triangle": "Triangle", "quad": "Quadrilateral"}
_NAMES |= {"tetra": "Tetrahedron", "pyramid": "Pyramid", "wedge": "Wedge", "hexahedron": "Hexahedron"}
_LONGEST_TEXT = 9_900_000  # libxml2 stops at ten million bytes in one node.
_GRID = "nlframe"

Store = Callable[[Array], tuple[str, str]]  # Gives an array's format, and the text of its node.


class _TooLong(Exception):
    pass


def _inline(values: Array) -> tuple[str, str]:
    if 2 * values.size > _LONGEST_TEXT:
        raise _TooLong
    text = " ".join(map(repr, values.ravel().tolist()))
    if len(text) > _LONGEST_TEXT:
        raise _TooLong
    return "XML", text


def write(draft: Path, dataset: Dataset, path: Path) -> None:
    """Write the `draft` of the file `path` and, if the arrays are long, the HDF5 file beside that."""
    if unknown := [kind for kind, _ in dataset.cells if kind not in _CODES]:
        raise InputError(f"XDMF output has no {unknown[0]} cells. Write .vtu instead.")
    try:
        write_xml(draft, _document(dataset, _inline))
        return
    except _TooLong:
        import h5py

    heavy = path.with_name(path.name.replace(":", "_") + ".h5")
    # With a group of its own, an index never finds the numbers of another run, even if a kill parts the two files.
    group = uuid.uuid4().hex
    with paths.staged(heavy) as heavy_draft, h5py.File(heavy_draft, "w", locking=False) as file:

        def in_hdf5(values: Array) -> tuple[str, str]:
            stored = file.require_group(group)
            return "HDF", f"{heavy.name}:{stored.create_dataset(str(len(stored)), data=values).name}"

        write_xml(draft, _document(dataset, in_hdf5))


def _item(values: Array, store: Store) -> ElementTree.Element:
    kind, size = ("Float", "8") if values.dtype == float else ("Int", "4")
    form, text = store(values if values.dtype == float else values.astype(np.int32))
    shape = " ".join(map(str, values.shape))
    item = ElementTree.Element("DataItem", DataType=kind, Precision=size, Dimensions=shape, Format=form)
    item.text = text
    return item


def _document(dataset: Dataset, store: Store) -> ElementTree.Element:
    geometry = ElementTree.Element("Geometry", GeometryType="XYZ")
    geometry.append(_item(dataset.padded_points(), store))
    count = str(sum(len(nodes) for _, nodes in dataset.cells))
    topology = ElementTree.Element("Topology", TopologyType="Mixed", NumberOfElements=count)
    if len(dataset.cells) == 1 and dataset.cells[0][0] in _NAMES:
        kind, nodes = dataset.cells[0]
        topology.attrib.update(TopologyType=_NAMES[kind], NodesPerElement=str(nodes.shape[1]))
        topology.append(_item(nodes, store))
    else:
        topology.append(_item(np.concatenate([_mixed_cells(kind, nodes) for kind, nodes in dataset.cells]), store))
    root = ElementTree.Element("Xdmf", Version="3.0")
    parent = ElementTree.SubElement(root, "Domain")
    if dataset.times is not None:
        parent = ElementTree.SubElement(parent, "Grid", Name="series", GridType="Collection", CollectionType="Temporal")
    for step, time in enumerate([None] if dataset.times is None else dataset.times.tolist()):
        grid = ElementTree.SubElement(parent, "Grid", Name=_GRID, GridType="Uniform")
        if time is not None:
            ElementTree.SubElement(grid, "Time", Value=repr(time))
        grid.extend([geometry, topology])
        for name, values in dataset.at_step(step).with_vectors(3).items():
            kind = "Vector" if values.ndim > 1 else "Scalar"
            attribute = ElementTree.SubElement(grid, "Attribute", Name=name, AttributeType=kind, Center="Node")
            attribute.append(_item(storable(values), store))
    return root


def _mixed_cells(kind: str, nodes: IndexArray) -> IndexArray:
    lead = [_CODES[kind], nodes.shape[1]][: 2 if kind in ("vertex", "line") else 1]
    return np.column_stack([np.tile(lead, (len(nodes), 1)), nodes]).ravel()


@dataclass(frozen=True)
class Written:
    """The points and the fields at each step of a file that `write` wrote."""

    steps: list[tuple[FloatArray, dict[str, FloatArray]]]
    is_series: bool


def read_own(path: Path) -> Written | None:
    """None for another program's file. meshio reads neither a series nor vertices among other cells this way."""
    try:
        root = ElementTree.parse(path).getroot()
        steps = []
        for grid in root.findall(f".//Grid[@Name='{_GRID}']"):
            fields = {}
            for node in grid.findall("Attribute"):
                shape = (-1, 3) if node.get("AttributeType") == "Vector" else (-1,)
                fields[node.attrib["Name"]] = _values(path, node).reshape(shape)
            steps.append((_values(path, grid.findall("Geometry")[0]).reshape(-1, 3), fields))
    except InputError:
        raise
    except (ElementTree.ParseError, ValueError, LookupError):
        return None
    return Written(steps, root.find(".//Time") is not None) if steps else None


def _values(path: Path, parent: ElementTree.Element) -> FloatArray:
    item = parent.findall("DataItem")[0]
    if item.get("Format") != "HDF":
        return np.array((item.text or "").split(), dtype=float)
    import h5py

    name, _, inner = (item.text or "").strip().rpartition(":")
    try:
        with h5py.File(path.parent / name, "r", locking=False) as file:
            return np.array(file[inner], dtype=float)
    except (OSError, KeyError):
        raise InputError(
            f"{path} keeps its numbers in {name}, which is missing, damaged or from another run. Keep the two together."
        ) from None
