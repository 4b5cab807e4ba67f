"""Reading any file that meshio reads, with its named sets, and without meshio's bad habits."""

import io
import sys
import tempfile
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock
from urllib.parse import unquote

import numpy as np

from nlframe import checks
from nlframe.arrays import Array
from nlframe.errors import InputError
from nlframe.io.text import marked_encoding, read_text

_ALWAYS_TEXT = {".inp", ".obj", ".off", ".bdf", ".fem", ".nas", ".su2", ".mdpa", ".avs", ".mesh", ".vol", ".tec"}
_TAG_WORDS = ("physical", "material", "region", "ref", "zone", "block", "tag", "entity", "subdomain", "marker")


@dataclass(frozen=True)
class MeshData:
    """A mesh as stored. A group lists, for each block of cells, the cells that it holds."""

    points: Array
    cells: list[tuple[str, Array]]
    groups: dict[str, list[Array]]
    point_sets: dict[str, Array]
    point_data: dict[str, Array]


def formats_of(path: Path) -> list[str]:
    """The meshio formats that go with the file's extension, the likeliest first."""
    import meshio

    known = meshio.extension_to_filetypes
    formats = known.get("".join(path.suffixes[-2:]).lower()) or known.get(path.suffix.lower(), [])
    return sorted(formats, key=lambda name: name != "gmsh")


def read_mesh(path: Path) -> MeshData:
    """Read a mesh. Whatever goes wrong is an `InputError`, and nothing is printed."""
    import meshio

    formats = formats_of(path)
    if not formats:
        raise InputError(
            f"{path}: no mesh format has the extension {path.suffix!r}. Use one such as .msh, .inp, .vtu, .xdmf or "
            ".stl; a table of points is read by read_points."
        )
    reasons = []
    with _plain_copy(path) as source:
        for name in formats:
            printed = io.StringIO()
            try:
                with redirect_stdout(printed), redirect_stderr(printed), _repairs():
                    mesh = meshio.read(source, file_format=name)
                if "not closed" in printed.getvalue() or "corrupt" in printed.getvalue():
                    raise ValueError("a section is incomplete")
                return _convert(path, mesh, name)
            except InputError:
                raise
            except (Exception, SystemExit) as error:
                said = printed.getvalue().partition("\n")[0] if isinstance(error, SystemExit) else str(error)
                reasons.append(f"{name}: {said.strip()[:120] or 'not of this format'}")
    raise InputError(f"{path} could not be read ({'; '.join(reasons)}). It may be cut off or damaged: export it again.")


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
        if suffix == ".inp":  # It may include its neighbours.
            for neighbour in path.absolute().parent.iterdir():
                if neighbour.name != path.name:
                    (Path(folder) / neighbour.name).symlink_to(neighbour)
        yield copy


class _Finite:
    """A file that objects to being read past its end again and again, as some of meshio's readers do for ever."""

    _empty_reads = 0

    def readline(self, *size: Any, **keywords: Any) -> Any:
        line = super().readline(*size, **keywords)  # type: ignore[misc]
        self._empty_reads = 0 if line else self._empty_reads + 1
        if self._empty_reads > 100:
            raise EOFError("the file ends too early")
        return line


class _FiniteBytes(_Finite, io.BufferedReader):
    pass


class _FiniteText(_Finite, io.TextIOWrapper):
    pass


def _open_finite(path: Any, mode: str = "r", **_: Any) -> Any:
    if "b" in mode:
        return _FiniteBytes(io.FileIO(path))
    return _FiniteText(io.BufferedReader(io.FileIO(path)), encoding="utf-8", errors="replace")


@contextmanager
def _repairs() -> Iterator[None]:
    """Mend meshio 5.3 for the length of one read. A repair whose target is gone is skipped."""

    def tag_every_entity(original: Any) -> Any:
        # Gmsh's "save all" leaves entities with no physical tag, and meshio then miscounts its blocks.
        def read(*arguments: Any) -> Any:
            found = original(*arguments)
            for entities in found[0] if isinstance(found[0], tuple | list) else found:
                entities.update({entity: [0] for entity, tags in entities.items() if not len(tags)})
            return found

        return read

    def allow_no_cells(original: Any) -> Any:
        def check(info: Any) -> None:
            if info.dataset.get("type") == "UNSTRUCTURED_GRID" and info.connectivity is None and info.types is None:
                info.connectivity, info.types, info.offsets = np.array([1, 0]), np.ones(1, int), None
                if "_51" in original.__module__:
                    info.connectivity, info.offsets = np.zeros(1, int), np.ones(1, int)
            original(info)

        return check

    def skip_empty(original: Any, empty: Any, result: Any) -> Any:
        return lambda *arguments: result if empty(*arguments) else original(*arguments)

    def no_types(*arguments: Any) -> bool:
        return len(arguments[2]) == 0

    repairs: dict[tuple[str, str], Any] = {
        ("gmsh._gmsh41", "_read_entities"): tag_every_entity,
        ("gmsh._gmsh40", "_read_entities"): tag_every_entity,
        ("vtk._vtk_42", "_check_mesh"): allow_no_cells,
        ("vtk._vtk_51", "_check_mesh"): allow_no_cells,
        ("vtk._vtk_42", "translate_cells"): lambda f: skip_empty(f, lambda _, types, __: len(types) == 0, ([], {})),
        ("vtk._vtk_51", "vtk_cells_from_data"): lambda f: skip_empty(f, no_types, ([], {})),
        ("vtu._vtu", "_organize_cells"): lambda f: skip_empty(
            f, lambda _, pieces, __: not any(len(piece["types"]) for piece in pieces), ([], {})
        ),
        ("_mesh", "topological_dimension"): lambda table: {"wedge15": 3, "pyramid13": 3, **table},
    }
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore")
        for (name, attribute), repair in repairs.items():
            module = sys.modules.get(f"meshio.{name}")
            if hasattr(module, attribute):
                stack.enter_context(mock.patch.object(module, attribute, repair(getattr(module, attribute))))
        for name, module in list(sys.modules.items()):
            if name.startswith("meshio.") and "open" not in vars(module):
                vars(module)["open"] = _open_finite
                stack.callback(vars(module).pop, "open")
        yield


def _convert(path: Path, mesh: Any, format_name: str) -> MeshData:
    points = np.asarray(mesh.points, dtype=float)
    if points.ndim != 2 or len(points) == 0:
        raise ValueError("it has no points")
    cells = []
    for block in mesh.cells:
        if block.type.startswith("polyhedron"):
            raise InputError(f"{path} has polyhedral cells. Split them into tetrahedra, or export the surface as STL.")
        nodes = np.asarray(block.data, dtype=np.int64)
        if nodes.size and (nodes.ndim != 2 or nodes.min() < 0 or nodes.max() >= len(points)):
            raise ValueError("a cell refers to a node that is not there")
        cells.append((block.type, nodes))
    decode = unquote if format_name == "vtk" else str
    data = {decode(name): np.asarray(values) for name, values in mesh.point_data.items() if name != "gmsh:dim_tags"}
    data = {name: values[:, 0] if values.shape[1:] == (1,) else values for name, values in data.items()}
    sets = {str(name): np.asarray(nodes, dtype=np.int64) for name, nodes in mesh.point_sets.items()}
    if points.shape[1] > 3:
        points = points[:, :3]  # OBJ vertices may carry colours.
    return MeshData(checks.positions(str(path), points), cells, _groups(mesh), sets, data)


def _groups(mesh: Any) -> dict[str, list[Array]]:
    """Named sets of cells, then the values of the cells' integer tag, named by Gmsh's table or by their number."""
    blocks = len(mesh.cells)
    groups: dict[str, list[Array]] = defaultdict(lambda: [np.zeros(0, dtype=np.int64)] * blocks)
    for name, members in mesh.cell_sets.items():
        if not name.startswith("gmsh:"):
            for block, cells in enumerate(members[:blocks]):
                if cells is not None:
                    groups[name][block] = np.asarray(cells, dtype=np.int64).ravel()
    tags = {
        name: arrays
        for name, arrays in mesh.cell_data.items()
        if name != "gmsh:geometrical" and all(np.asarray(array).dtype.kind in "iu" for array in arrays)
    }
    likely = [name for word in _TAG_WORDS for name in tags if word in name.lower()] or list(tags)[: len(tags) == 1]
    if likely:
        physical = likely[0] == "gmsh:physical"
        named = {tuple(np.ravel(entry).tolist()): name for name, entry in mesh.field_data.items()}
        for block, (cells, values) in enumerate(zip(mesh.cells, tags[likely[0]])):
            values = np.asarray(values).reshape(len(cells), -1)[:, 0] if len(cells) else np.zeros(0)
            distinct = np.unique(values).tolist()
            for value in distinct if len(distinct) <= 10_000 else []:
                if value or not physical:
                    group = groups[named.get((value, cells.dim), str(value))]
                    group[block] = np.union1d(group[block], np.flatnonzero(values == value))
    return dict(groups)
