"""Points and their data from any supported file."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from nlframe.errors import InputError
from nlframe.io import archives, collections, fields, meshes, paths
from nlframe.io.meshes import MeshData
from nlframe.io.tables import Table, read_table
from nlframe.io.text import read_text

GHOST = "vtkGhostType"  # VTK's mark for a point that another piece owns.


def read_point_file(path: Path, columns: Sequence[str] | None = None) -> tuple[Table, MeshData | None]:
    """The file's points, and its mesh if it has one. Fields of a time series get a leading time axis."""
    suffix = path.suffix.lower()
    if suffix == ".npz":
        return _read_npz(path), None
    if suffix in (".pvd", ".pvtu"):
        parts = [read_point_file(paths.existing(file))[0] for _, file in collections.members(path)]
        return (_join_times if suffix == ".pvd" else _join_pieces)(path, parts), None
    if suffix == ".xdmf" and (steps := _own_xdmf(path)):
        return steps, None
    tecplot = suffix == ".dat" and "ZONE" in read_text(path)[:4096].upper().split()
    if meshes.formats_of(path) and (suffix != ".dat" or tecplot):
        mesh = meshes.read_mesh(path)
        return Table(mesh.points, mesh.point_data), mesh
    return read_table(path, columns), None


def _read_npz(path: Path) -> Table:
    arrays = archives.read_arrays(path)
    if "format" in arrays:
        archives.check_version(path, np.asarray(arrays.get("version")).tolist(), fields.VERSION)
    if "points" not in arrays or arrays["points"].ndim == 0:
        raise InputError(f"{path} has no array named 'points'. Save the coordinates under that name, shape (n, d).")
    points = arrays.pop("points")
    skipped = ("times", "nodes", "weights") if "format" in arrays else ()
    per_point = {k: v for k, v in arrays.items() if k not in skipped and len(points) in (*v.shape[:1], *v.shape[-1:])}
    return Table(points, per_point)


def _own_xdmf(path: Path) -> Table | None:
    """What `write` wrote. meshio reads neither a time series nor vertices among other cells this way."""
    try:
        root = ElementTree.parse(path).getroot()
        steps = []
        for grid in root.findall(".//Grid[@Name='nlframe']"):
            points = np.array(grid.findtext("Geometry/DataItem", "").split(), dtype=float).reshape(-1, 3)
            texts = {node.attrib["Name"]: node.findtext("DataItem", "") for node in grid.findall("Attribute")}
            steps.append(Table(points, {name: np.array(text.split(), dtype=float) for name, text in texts.items()}))
    except (ElementTree.ParseError, ValueError, LookupError):
        return None
    if not steps:
        return None
    return steps[0] if root.find(".//Time") is None else _join_times(path, steps)


def _check_alike(path: Path, alike: bool) -> None:
    if not alike:
        raise InputError(f"The parts of {path} do not belong together. Write it again.")


def _join_times(path: Path, steps: list[Table]) -> Table:
    first = steps[0]
    shapes = [{name: values.shape for name, values in step.columns.items()} for step in steps]
    _check_alike(path, all(np.array_equal(s.points, first.points) and n == shapes[0] for s, n in zip(steps, shapes)))
    columns = {name: np.array([step.columns[name] for step in steps]) for name in first.columns}
    return Table(first.points, {**columns, **{k: v for k, v in first.columns.items() if k == "interior"}})


def _join_pieces(path: Path, pieces: list[Table]) -> Table:
    _check_alike(path, all(piece.columns.keys() == pieces[0].columns.keys() for piece in pieces))
    points = np.concatenate([piece.points for piece in pieces])
    columns = {name: np.concatenate([piece.columns[name] for piece in pieces]) for name in pieces[0].columns}
    own = columns.pop(GHOST, np.zeros(len(points))) == 0
    return Table(points[own], {name: values[own] for name, values in columns.items()})
