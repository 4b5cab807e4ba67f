"""VTK's formats. meshio decodes unstructured grids; all else, and what meshio cannot take, goes to VTK itself."""

import importlib.util
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from nlframe.errors import InputError
from nlframe.io import collections, meshio_files, paths
from nlframe.io.mesh_data import MeshData
from nlframe.io.vtk_pieces import Piece, mesh_of

_SERIAL = (".vtu", ".vtp", ".vti", ".vtr", ".vts")
SUFFIXES = (".vtk", ".vtm", *_SERIAL, *(f".p{suffix[1:]}" for suffix in _SERIAL))

_COMPRESSOR = re.compile(rb"<VTKFile[^>]*compressor\s*=\s*[\"']([^\"']+)")
_DATASET = re.compile(rb"^\s*DATASET\s+(\w+)", re.M | re.I)
_COMPRESSORS = ("vtkZLibDataCompressor", "vtkLZMADataCompressor", "vtkLZ4DataCompressor")
_PATIENCE = 600  # Seconds for VTK.
_COMPLAINT = re.compile(r"(?:ERR|WARN)\|\s*(?:vtk\w+ \(\w+\): )?(.*)")


def read(path: Path) -> MeshData:
    """The mesh in any of VTK's files."""
    if path.suffix.lower() != ".vtk":
        return mesh_of(path, _pieces(path))
    dataset = _DATASET.search(_start_of(path))
    kind = dataset[1].decode().upper() if dataset else "UNSTRUCTURED_GRID"
    if kind == "UNSTRUCTURED_GRID" or not _has_vtk():
        try:
            return meshio_files.read(path)
        except InputError as error:
            if not _has_vtk():
                raise _needs_vtk(path, f"is a {kind} that meshio does not read ({error})") from None
    return mesh_of(path, _by_vtk(path))


def _start_of(path: Path) -> bytes:
    with open(path, "rb") as file:
        return file.read(4096)


def _has_vtk() -> bool:
    return importlib.util.find_spec("vtkmodules") is not None


def _needs_vtk(path: Path, why: str) -> InputError:
    return InputError(
        f"{path} {why}. Install VTK (the extra [vtk], or `pip install vtk`), or save it from ParaView as .vtu with "
        "ZLib compression."
    )


def _pieces(path: Path) -> list[Piece]:
    """The datasets of an XML file."""
    suffix = path.suffix.lower()
    if suffix == ".pvtu":
        return [piece for _, file in collections.members(path) for piece in _pieces(paths.existing(file))]
    found = _COMPRESSOR.search(_start_of(path))
    compressor = found[1].decode(errors="replace") if found else _COMPRESSORS[0]
    if compressor not in _COMPRESSORS:
        raise InputError(
            f"{path} is compressed by {compressor}, which cannot be read. Save it with ZLib, or with none."
        )
    why = f"is a {suffix} file, which only VTK reads"
    if "LZ4" in compressor:
        why = "is compressed by LZ4, which only VTK reads"
    elif suffix == ".vtu":
        try:
            return meshio_files.read_vtu_pieces(path)
        except InputError as error:
            why = f"is not read by meshio ({error})"
    with open(path, "rb") as file:
        file.seek(max(path.stat().st_size - 4096, 0))
        if b"</VTKFile>" not in file.read():
            raise InputError(f"{path} does not end in </VTKFile>. It is cut off, or no VTK file: export it again.")
    if not _has_vtk():
        raise _needs_vtk(path, why)
    return _by_vtk(path)


def read_image(path: Path) -> dict[str, np.ndarray]:
    """A .vti's data arrays, with its "dimensions", "spacing", "direction" and the names of its active scalars."""
    if not _has_vtk():
        raise _needs_vtk(path, "is an image")
    found = _from_child(path, "image")
    if not found:
        raise InputError(f"{path} holds no voxels. Export it again.")
    return found[0][1]


def _by_vtk(path: Path) -> list[Piece]:
    return [_piece(name, arrays) for name, arrays in _from_child(path, "cells")]


def _from_child(path: Path, form: str) -> list[tuple[str, dict[str, np.ndarray]]]:
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder) / "arrays.npz"
        # -P keeps the script's folder off the path, where `collections.py` would hide Python's own.
        command = [sys.executable, "-P", str(Path(__file__).with_name("vtk_child.py")), str(path), str(target), form]
        child = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace", timeout=_PATIENCE
        )
        complaint = _COMPLAINT.search(child.stderr)
        if complaint or child.returncode:
            said = complaint[1] if complaint else child.stderr.strip().rpartition("\n")[2]
            said = re.sub(r"\x1b\[\d*m", "", said)[:200] or "it crashed"
            raise InputError(
                f"{path} could not be read by VTK ({said}). It may be cut off or damaged: export it again."
            )
        with np.load(target) as stored:
            values = (stored[f"arr_{number}"] for number in range(len(stored) - 1))
            index = json.loads(str(stored["index"]))
            return [(name, {key: next(values) for key in keys}) for name, keys in index]


def _piece(name: str, arrays: dict[str, np.ndarray]) -> Piece:
    def data(prefix: str) -> dict[str, np.ndarray]:
        return {key.removeprefix(prefix): values for key, values in arrays.items() if key.startswith(prefix)}

    connectivity, ends, types = (arrays.get(key, np.zeros(0, int)) for key in ("connectivity", "offsets", "types"))
    return Piece(arrays["points"], connectivity, ends, types, data("point:"), data("cell:"), name)
