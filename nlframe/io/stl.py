"""STL files, with the solids that meshio runs together kept apart."""

import re
from pathlib import Path

import numpy as np

from nlframe.arrays import FloatArray, IndexArray
from nlframe.errors import InputError
from nlframe.io.mesh_data import MeshData, joined
from nlframe.io.text import marked_encoding, read_text

_HEADER = 84  # Bytes, the last four of which count the facets.
_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_START = re.compile(r"^[ \t]*solid\b(.*)$", re.M | re.I)
_END = re.compile(r"^[ \t]*end[ \t]*solid", re.M | re.I)
_VERTEX = re.compile(r"\bvertex\s+(\S+\s+\S+\s+\S+)", re.I)
_LOOP = re.compile(r"\bend[ \t]*loop\b", re.I)


def read(path: Path) -> MeshData:
    """The triangles, with a group for each solid that has a name or is one of several."""
    solids = _binary(path) or _text(path)
    corners = np.concatenate([facets for _, facets in solids]).reshape(-1, 3) + 0.0  # No negative zeros.
    _, firsts, inverse = np.unique(corners.view("V24").ravel(), return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    triangles = np.argsort(order)[inverse].reshape(-1, 3)
    members: dict[str, list[IndexArray]] = {}
    first = 0
    for number, (name, facets) in enumerate(solids, 1):
        if name or len(solids) > 1:
            members.setdefault(name or str(number), []).append(first + np.arange(len(facets)))
        first += len(facets)
    groups = {name: joined(numbers) for name, numbers in members.items()}
    return MeshData(corners[firsts[order]], [("triangle", triangles)], groups)


def _binary(path: Path) -> list[tuple[str, FloatArray]] | None:
    """A binary file may start with "solid" too, so it is known by its length, or by the zeros in it."""
    with open(path, "rb") as file:
        start = file.read(4 * _HEADER)
    count = int.from_bytes(start[_HEADER - 4 : _HEADER], "little")
    size = path.stat().st_size
    needed = _HEADER + count * _FACET.itemsize
    if size != needed and (b"\0" not in start or marked_encoding(start)):
        return None
    if not needed <= size < needed + _FACET.itemsize:
        raise InputError(
            f"{path} announces {count} facets, but has room for {max(size - _HEADER, 0) // _FACET.itemsize}. It may be "
            "cut off: export it again."
        )
    return [("", np.fromfile(path, _FACET, count, offset=_HEADER)["corners"].astype(float))]


def _text(path: Path) -> list[tuple[str, FloatArray]]:
    _, *pieces = _START.split(read_text(path))
    if not pieces:
        raise InputError(f"{path} has no line that starts with 'solid', as an STL file does. Check its extension.")
    solids = []
    for name, text in zip(pieces[::2], pieces[1::2]):
        vertices = _VERTEX.findall(text)
        if _END.search(text) is None or len(vertices) != 3 * len(_LOOP.findall(text)):
            raise InputError(
                f"{path}: the solid {name.strip()!r} has no end, or a facet that is no triangle. It may be cut off: "
                "export it again."
            )
        numbers = np.array(" ".join(vertices).lower().replace(",", ".").replace("d", "e").split(), dtype=float)
        solids.append((name.strip().strip('"'), numbers.reshape(-1, 3, 3)))
    return solids
