"""Mending meshio 5.3 for the length of one read."""

import base64
import io
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import numpy as np

Function = Callable[..., Any]  # One of meshio's, or what stands in for it.


@dataclass
class Salvage:
    """What meshio reads and then drops: the physical tags of Gmsh's entities by dimension, and a .vtu's pieces."""

    physical_tags: Any = None
    vtu_pieces: list[tuple[int, dict[str, Any], dict[str, Any]]] = field(default_factory=list)
    """Each one's first point, its cells' arrays, and its cell data."""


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


def _med_families(families: Any) -> dict[int, list[str]]:
    """The groups that each family belongs to. meshio fails on one with none, and on a name that is not ASCII."""
    found = {}
    for family in families.values():
        rows = family["GRO"]["NOM"][()] if "GRO" in family else []
        names = (np.asarray(row).tobytes().partition(b"\0")[0] for row in rows)
        found[int(family.attrs["NUM"])] = [name.decode(errors="replace").strip() for name in names]
    return found


def all_kinds_of_cells() -> Any:
    """A context in which meshio's `Mesh` takes two kinds of cell that its own readers and writers know."""
    table = getattr(sys.modules.get("meshio._mesh"), "topological_dimension", {})
    return mock.patch.dict(table, wedge15=3, pyramid13=3)


@contextmanager
def repairs() -> Iterator[Salvage]:
    """A repair whose target is gone is skipped."""
    salvage = Salvage()

    def tag_every_entity(original: Function) -> Function:
        # Gmsh's "save all" leaves entities with no physical tag, and meshio then miscounts its blocks.
        def read(*arguments: Any) -> Any:
            found = original(*arguments)
            salvage.physical_tags = found[0] if isinstance(found[0], tuple | list) else found
            for entities in salvage.physical_tags:
                entities.update({entity: [0] for entity, tags in entities.items() if not len(tags)})
            return found

        return read

    def allow_no_cells(original: Function) -> Function:
        def check(info: Any) -> None:
            if info.dataset.get("type") == "UNSTRUCTURED_GRID" and info.connectivity is None and info.types is None:
                info.connectivity = np.array([1, 0])
                info.types = np.ones(1, int)
                info.offsets = None
                if "_51" in original.__module__:
                    info.connectivity = np.zeros(1, int)
                    info.offsets = np.ones(1, int)
            original(info)

        return check

    def skip_empty(original: Function, empty: Callable[..., bool], result: object) -> Function:
        return lambda *arguments: result if empty(*arguments) else original(*arguments)

    def no_types(*arguments: Any) -> bool:
        return len(arguments[2]) == 0

    def keep_pieces(*by_piece: Any) -> Any:
        # meshio would keep only the last piece, and no voxels.
        salvage.vtu_pieces = list(zip(*by_piece, strict=True))
        return [], {}

    def allow_empty_arrays(reader: Any) -> Any:
        def read_compressed_binary(self: Any, data: str, dtype: Any) -> Any:
            size = 8 if self.header_type == "UInt64" else 4
            has_blocks = any(base64.b64decode(data[:12])[:size])  # The header starts with their count.
            return reader.read_compressed_binary(self, data, dtype) if has_blocks else np.zeros(0, dtype)

        return type(reader.__name__, (reader,), {"read_compressed_binary": read_compressed_binary})

    by_target: dict[tuple[str, str], Any] = {
        ("gmsh._gmsh41", "_read_entities"): tag_every_entity,
        ("gmsh._gmsh40", "_read_entities"): tag_every_entity,
        ("vtk._vtk_42", "_check_mesh"): allow_no_cells,
        ("vtk._vtk_51", "_check_mesh"): allow_no_cells,
        ("vtk._vtk_42", "translate_cells"): lambda f: skip_empty(f, lambda _, types, __: len(types) == 0, ([], {})),
        ("vtk._vtk_51", "vtk_cells_from_data"): lambda f: skip_empty(f, no_types, ([], {})),
        ("vtu._vtu", "_organize_cells"): lambda _: keep_pieces,
        ("vtu._vtu", "VtuReader"): allow_empty_arrays,
        ("med._med", "med_to_meshio_type"): lambda table: {"QU9": "quad9", "H27": "hexahedron27", **table},
        ("med._med", "_read_families"): lambda _: _med_families,
    }
    with ExitStack() as stack:
        stack.enter_context(all_kinds_of_cells())
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore")
        for (name, attribute), repair in by_target.items():
            module = sys.modules.get(f"meshio.{name}")
            if hasattr(module, attribute):
                stack.enter_context(mock.patch.object(module, attribute, repair(getattr(module, attribute))))
        for name, module in list(sys.modules.items()):
            if name.startswith("meshio.") and "open" not in vars(module):
                vars(module)["open"] = _open_finite
                stack.callback(vars(module).pop, "open")
        yield salvage
