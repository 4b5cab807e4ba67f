"""Reading a mesh file of any format: which reader takes it, and what every reader's answer must satisfy."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from nlframe import checks
from nlframe.errors import InputError, NlframeWarning
from nlframe.io import abaqus, exodus, meshio_files, nastran, stl, vtk_files
from nlframe.io.mesh_data import MeshData

_READERS: dict[str, Callable[[Path], MeshData]] = {
    ".inp": abaqus.read,
    ".stl": stl.read,
    **dict.fromkeys(exodus.SUFFIXES, exodus.read),
    **dict.fromkeys(nastran.SUFFIXES, nastran.read),
    **dict.fromkeys(vtk_files.SUFFIXES, vtk_files.read),
}
_LARGEST_COORDINATE = 1e100


def is_mesh_file(path: Path) -> bool:
    """Whether the extension is that of a mesh format."""
    return path.suffix.lower() in _READERS or bool(meshio_files.formats_of(path))


def read_mesh(path: Path) -> MeshData:
    """Read a mesh. Whatever goes wrong is an `InputError`, and nothing is printed."""
    if not is_mesh_file(path):
        raise InputError(
            f"{path}: no mesh format has the extension {path.suffix!r}. Use one such as .msh, .inp, .exo, .vtu, .bdf "
            "or .stl; a table of points is read by read_points."
        )
    try:
        with np.errstate(all="ignore"):
            reader = nastran.read if nastran.is_deck(path) else _READERS.get(path.suffix.lower(), meshio_files.read)
            mesh = reader(path)
    except (InputError, NlframeWarning):
        raise
    except Exception as error:
        reason = f"{type(error).__name__}: {str(error)[:120]}"
        raise InputError(
            f"{path} could not be read ({reason}). It may be cut off or damaged: export it again."
        ) from error
    if mesh.points.ndim != 2 or len(mesh.points) == 0:
        raise InputError(f"{path} has no nodes. Check that the mesh was saved, and that the file is not cut off.")
    for _, nodes in mesh.cells:
        if nodes.size and (nodes.ndim != 2 or nodes.min() < 0 or nodes.max() >= len(mesh.points)):
            raise InputError(f"{path}: a cell refers to a node that is not there. Export it again.")
    points = checks.positions(str(path), mesh.points)
    if abs(points).max() > _LARGEST_COORDINATE:
        raise InputError(f"{path} has an absurdly large coordinate. Export it again.")
    return replace(mesh, points=points)
