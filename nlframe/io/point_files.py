"""Points and their data from any supported file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nlframe.errors import InputError
from nlframe.io import archives, collections, fields, meshes, nastran, paths, xdmf
from nlframe.io.mesh_data import MeshData
from nlframe.io.tables import Table, read_table
from nlframe.io.text import read_text
from nlframe.io.vtk_pieces import GHOST


def read_point_file(path: Path, columns: Sequence[str] | None = None) -> tuple[Table, MeshData | None]:
    """The file's points, and its mesh if it has one. Fields of a time series get a leading time axis."""
    suffix = path.suffix.lower()
    if suffix == ".npz":
        return _read_npz(path), None
    if suffix == ".pvd":
        return _join_times(path, [_step(path, files) for files in collections.steps(path)]), None
    if suffix == ".xdmf" and (own := xdmf.read_own(path)):
        steps = [Table(points, columns) for points, columns in own.steps]
        return _join_times(path, steps) if own.is_series else steps[0], None
    tecplot = suffix == ".dat" and "ZONE" in read_text(path)[:4096].upper().split()
    if meshes.is_mesh_file(path) and (suffix != ".dat" or tecplot or nastran.is_deck(path)):
        mesh = meshes.read_mesh(path)
        if GHOST in mesh.point_data and suffix != ".vtu":  # The pieces say which of them owns each point.
            own = mesh.point_data[GHOST] == 0
            data = {name: values[own] for name, values in mesh.point_data.items() if name != GHOST}
            return _without_repeats(Table(mesh.points[own], data)), None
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
    per_point = {k: v for k, v in arrays.items() if k not in skipped and len(points) in v.shape[:2] + v.shape[-1:]}
    return Table(points, per_point)


def _step(path: Path, files: list[Path]) -> Table:
    if len(files) > 1:
        raise InputError(
            f"{path} has several parts at one time. Merge them (in ParaView: Merge Blocks), and save again."
        )
    table, mesh = read_point_file(paths.existing(files[0]))
    return table if mesh is None or mesh.parts is None else _without_repeats(table)


def _without_repeats(table: Table) -> Table:
    """Two pieces can both have the points between them."""
    kept = np.sort(np.unique(table.points, axis=0, return_index=True)[1])
    return Table(table.points[kept], {name: values[kept] for name, values in table.columns.items()})


def _check_alike(path: Path, alike: bool) -> None:
    if not alike:
        raise InputError(f"The parts of {path} do not belong together. Write it again.")


def _join_times(path: Path, steps: list[Table]) -> Table:
    first = steps[0]
    shapes = [{name: values.shape for name, values in step.columns.items()} for step in steps]
    _check_alike(path, all(np.array_equal(s.points, first.points) and n == shapes[0] for s, n in zip(steps, shapes)))
    columns = {name: np.array([step.columns[name] for step in steps]) for name in first.columns}
    return Table(first.points, {**columns, **{k: v for k, v in first.columns.items() if k == "interior"}})
