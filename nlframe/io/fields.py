"""Writing fields at points to one file, in each of the supported formats."""

import csv
import io
from collections.abc import Iterable, Sequence
from contextlib import redirect_stderr
from pathlib import Path
from urllib.parse import quote
from xml.sax.saxutils import escape

import numpy as np

from nlframe import checks
from nlframe.errors import InputError
from nlframe.io import archives, tables
from nlframe.io.dataset import Dataset, storable
from nlframe.io.meshio_repairs import all_kinds_of_cells

VERSION = 1
_TAKEN = (*archives.RESERVED, "points", "times", "nodes", "weights")


def check_names(names: Iterable[str]) -> None:
    """Refuse a user's name for a field that some format cannot hold, or would read back as something else."""
    for name in names:
        if not isinstance(name, str) or not name or name != name.strip() or not name.isprintable():
            raise InputError(f"{name!r} cannot name a field. Use printable text with no space at either end.")
        if name in _TAKEN or tables.role_of(name) in ("x", "y", "z"):
            raise InputError(f"{name!r} cannot name a field: files use it for something else. Choose another name.")


def _write_vtk(path: Path, dataset: Dataset, legacy: bool) -> None:
    import meshio

    def encode(name: str) -> str:
        if legacy:
            return quote(name, safe="@")
        return escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()  # meshio escapes nothing.

    data = {encode(name): storable(values) for name, values in dataset.flattened(with_vectors=True).items()}
    with redirect_stderr(io.StringIO()), all_kinds_of_cells():
        mesh = meshio.Mesh(dataset.padded_points(), list(dataset.cells), point_data=data)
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
    fields = dataset.with_vectors(dataset.points.shape[1])
    archives.write_archive(path, "fields", VERSION, {"points": dataset.points, **times, **dataset.extras, **fields})


WRITERS = {
    ".vtu": lambda path, dataset: _write_vtk(path, dataset, legacy=False),
    ".vtk": lambda path, dataset: _write_vtk(path, dataset, legacy=True),
    ".csv": _write_csv,
    ".npz": _write_npz,
}


def suffix_of(path: Path, choices: Sequence[str]) -> str:
    """The path's extension, if it is one of the choices."""
    return checks.one_of(f"The extension of {path}", path.suffix.lower(), choices)
