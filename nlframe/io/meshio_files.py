"""Reading a file through meshio, with its named sets, and without meshio's bad habits."""

import io
import re
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

import numpy as np

from nlframe.arrays import IndexArray
from nlframe.errors import InputError
from nlframe.io.mesh_data import CellBlock, MeshData, flat_scalars, joined, members_by_value, tag_name
from nlframe.io.meshio_repairs import Salvage, repairs
from nlframe.io.text import marked_encoding, read_text
from nlframe.io.vtk_pieces import GHOST, Piece

if TYPE_CHECKING:
    from meshio import Mesh

_ALWAYS_TEXT = {".obj", ".off", ".su2", ".mdpa", ".avs", ".mesh", ".vol", ".tec"}
# What meshio prints when it goes on without a part of the file.
_LOSS = re.compile(
    r"not closed|corrupt|cannot handle|could not parse|Unsupported H5M|Unknown geomtype|"
    r"doesn't know Gmf(?:Tri|Quad|Tet|Hex|Prism|Pyr|Poly)"
)


def formats_of(path: Path) -> list[str]:
    """The meshio formats that go with the file's extension, the likeliest first."""
    import meshio

    known = meshio.extension_to_filetypes
    formats = known.get("".join(path.suffixes[-2:]).lower()) or known.get(path.suffix.lower(), [])
    return sorted(formats, key=lambda name: name != "gmsh")


def read(path: Path) -> MeshData:
    """The mesh, by the first of the extension's formats that takes the file."""
    reasons = []
    for name in formats_of(path):
        try:
            return _convert(path, name, *_load(path, name))
        except _Failure as failure:
            reasons.append(f"{name}: {failure}")
    if path.suffix.lower() == ".msh" and b"$PartitionedEntities" in path.read_bytes():
        raise InputError(f"{path} is a partitioned mesh. Save it whole (in Gmsh: Mesh, Unpartition).")
    raise InputError(
        f"{path} could not be read ({'; '.join(reasons)}). Either it is cut off or damaged, or it uses a part of its "
        "format that meshio lacks: export it again, or as .vtu or .msh."
    )


def read_vtu_pieces(path: Path) -> list[Piece]:
    """The pieces of a .vtu file. meshio holds each one's arrays against the counts that the file gives."""
    try:
        mesh, salvage = _load(path, "vtu")
    except _Failure as failure:
        raise InputError(str(failure)) from None
    if not salvage.vtu_pieces:
        raise InputError("it gave no pieces")
    pieces = []
    ends = [*(first for first, _, _ in salvage.vtu_pieces[1:]), len(mesh.points)]
    for (first, cells, cell_data), end in zip(salvage.vtu_pieces, ends):
        own = slice(first, end)
        connectivity, offsets, types = (cells[name].ravel() for name in ("connectivity", "offsets", "types"))
        data = {name: values[own] for name, values in mesh.point_data.items()}
        pieces.append(Piece(mesh.points[own], connectivity, offsets, types, data, cell_data))
    return pieces


class _Failure(Exception):
    """Why meshio did not read a file whole."""


def _load(path: Path, format_name: str) -> tuple["Mesh", Salvage]:
    import meshio

    printed = io.StringIO()
    with _plain_copy(path) as source:
        try:
            with redirect_stdout(printed), redirect_stderr(printed), repairs() as salvage:
                mesh = meshio.read(source, file_format=format_name)
        except (Exception, SystemExit) as error:
            said = printed.getvalue().partition("\n")[0] if isinstance(error, SystemExit) else str(error)
            raise _Failure(said.strip()[:120] or "not of this format") from None
    said = " ".join(printed.getvalue().split())
    if _LOSS.search(said):
        raise _Failure(said[:160])
    return mesh, salvage


@contextmanager
def _plain_copy(path: Path) -> Iterator[Path]:
    """The file itself or, if an editor has left it in a form that meshio cannot take, a clean copy."""
    with open(path, "rb") as file:
        start = file.read(4096)
    suffix = path.suffix.lower()
    text = suffix in _ALWAYS_TEXT or (suffix == ".msh" and b"\0" not in start)
    odd = start[:1].isspace() or not start.isascii() or b"\r" in start
    marked = marked_encoding(start) and (suffix in (".msh", ".vtk", ".ply") or start[0] > 127 or text)
    if not marked and not (text and odd and b"\0" not in start):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / path.name
        copy.write_text(read_text(path).lstrip(), encoding="utf-8")
        yield copy


def _convert(path: Path, format_name: str, mesh: "Mesh", salvage: Salvage) -> MeshData:
    if any(block.type.startswith("polyhedron") for block in mesh.cells):
        raise InputError(f"{path} has polyhedral cells. Split them into tetrahedra, or export the surface as STL.")
    if GHOST in mesh.cell_data or any(block.type == "pixel" for block in mesh.cells):
        raise _Failure("it has pixels or ghost cells")
    points = np.asarray(mesh.points, dtype=float)
    if points.ndim != 2 or len(points) == 0:
        raise _Failure("it has no points")
    cells: list[CellBlock] = [(block.type, np.asarray(block.data, dtype=np.int64)) for block in mesh.cells]
    decode = unquote if format_name == "vtk" else str
    data = {decode(name): np.asarray(values) for name, values in mesh.point_data.items() if name != "gmsh:dim_tags"}
    data = flat_scalars(data)
    sets: dict[str, IndexArray] = {
        str(name): np.asarray(nodes, dtype=np.int64) for name, nodes in mesh.point_sets.items()
    }
    groups = _groups(mesh, salvage)
    unlisted = set()
    if format_name == "med":
        # A family is a set of cells that are in the same groups.
        unlisted = {str(family) for family in (0, *mesh.cell_tags) if mesh.cell_tags.get(family) or family == 0}
        groups = _by_family(mesh.cell_tags, groups) | groups
        families = members_by_value(data.get("point_tags", np.zeros(0, dtype=int)))
        sets |= _by_family(mesh.point_tags, {str(family): members for family, members in families.items()})
    found = MeshData(points[:, :3], cells, groups, sets, data, unlisted=frozenset(unlisted))  # OBJ may add colours.
    return found if format_name == "gmsh" else found.by_kind()  # Gmsh's blocks are its few entities.


def _by_family(names: dict[int, list[str]], members: dict[str, IndexArray]) -> dict[str, IndexArray]:
    groups = defaultdict(list)
    for family, own in names.items():
        for name in own if str(family) in members else ():
            groups[name].append(members[str(family)])
    return {name: joined(parts) for name, parts in groups.items()}


def _groups(mesh: "Mesh", salvage: Salvage) -> dict[str, IndexArray]:
    """Named sets of cells, then the values of the cells' integer tag, named by Gmsh's table or by their number."""
    firsts = np.cumsum([0, *(len(block) for block in mesh.cells)])
    groups: dict[str, list[IndexArray]] = defaultdict(list)
    for name, members in mesh.cell_sets.items():
        for first, cells in zip(firsts[:-1], members) if not name.startswith("gmsh:") else ():
            if cells is not None:
                groups[name].append(first + np.asarray(cells, dtype=np.int64).ravel())
    tag = tag_name({name: np.asarray(a[0]) for name, a in mesh.cell_data.items() if a and name != "gmsh:geometrical"})
    names = {tuple(np.ravel(entry).tolist()): name for name, entry in mesh.field_data.items()}
    for number, block in enumerate(mesh.cells if tag is not None else ()):
        if len(block) == 0:
            continue
        by_value = members_by_value(np.asarray(mesh.cell_data[tag][number]).reshape(len(block), -1)[:, 0])
        if tag == "gmsh:physical" and salvage.physical_tags:  # meshio gives just the first group of an entity.
            entity = mesh.cell_data["gmsh:geometrical"][number][0]
            by_value = {abs(int(value)): np.arange(len(block)) for value in salvage.physical_tags[block.dim][entity]}
        for value, members in by_value.items():
            if value or tag != "gmsh:physical":
                groups[names.get((value, block.dim), str(value))].append(firsts[number] + members)
    return {name: joined(members) for name, members in groups.items()}
