"""Exodus and Genesis files. meshio loses their blocks, side sets and volumes."""

import itertools
import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nlframe.arrays import Array, FloatArray, IndexArray
from nlframe.errors import InputError, warn
from nlframe.io.mesh_data import SIDES_LAST, MeshBuilder, MeshData, corner_lists, joined
from nlframe.io.netcdf import NetCDF, open_netcdf

SUFFIXES = (".e", ".exo", ".ex2", ".exii", ".g", ".gen")

# By the first letters of an element type: its cells, by their count of nodes. Further nodes lie in faces or inside.
_LINES = {2: "line", 3: "line3"}
_QUADS = {4: "quad", 8: "quad8", 9: "quad9"}
_TRIANGLES = {3: "triangle", 6: "triangle6"}
_KINDS = {
    **dict.fromkeys(("SPH", "CIR"), {1: "vertex"}),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD", "LIN"), _LINES),
    "TRI": _TRIANGLES,
    "QUA": _QUADS,
    "SHE": {2: "line"} | _TRIANGLES | _QUADS,
    "TET": {4: "tetra", 10: "tetra10"},
    "PYR": {5: "pyramid", 13: "pyramid13"},
    "WED": {6: "wedge", 15: "wedge15"},
    "HEX": {8: "hexahedron", 20: "hexahedron20"},
}
_SIDES = {
    "line": corner_lists("1 2"),
    "triangle": corner_lists("12 23 31"),
    "quad": corner_lists("12 23 34 41"),
    "tetra": corner_lists("124 234 143 132"),
    "pyramid": corner_lists("125 235 345 415 1432"),
    "wedge": corner_lists("1254 2365 1463 132 456"),
    "hexahedron": corner_lists("1265 2376 3487 1584 1432 5678"),
}
_DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2}
_SHELL_SIDES = 2  # A shell's first sides are its top and its bottom, and its edges follow.


@dataclass(frozen=True)
class _Entity:
    """A block or a set: its `place` among those of its kind, from 1, its `id`, and its `name` if it has one."""

    place: int
    id: str
    name: str


@dataclass(frozen=True)
class _Block:
    entity: _Entity
    kind: str
    nodes: IndexArray
    is_shell: bool

    @property
    def dim(self) -> int:
        return _DIMENSIONS.get(self.kind.rstrip("0123456789"), 3)


def read(path: Path) -> MeshData:
    """The mesh or, if it has only sphere elements, the points with their volumes and blocks."""
    with open_netcdf(path) as file:
        if "coord" not in file and "coordx" not in file:
            raise InputError(f"{path} is a netCDF file, but holds no Exodus mesh. Check that it is the right file.")
        axes = (
            file.array("coord") if "coord" in file else [file.array(f"coord{a}") for a in "xyz" if f"coord{a}" in file]
        )
        points = np.array(axes, dtype=float).T
        blocks = [_block(path, file, entity, points.shape[1]) for entity in _entities(file, "eb", "connect")]
        _check_counts(path, file, points, blocks)
        points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        spheres = [block for block in blocks if block.kind == "vertex"]
        if blocks and len(spheres) == len(blocks):
            return _cloud(file, points, blocks)
        if spheres:
            warn(f"{path} has sphere elements beside its cells, in block {spheres[0].entity.id}. They are left out.")
        return _mesh(path, file, points, blocks)


def _entities(file: NetCDF, prefix: str, contents: str) -> list[_Entity]:
    """The blocks or sets of one kind that are not empty."""
    ids = file.array(f"{prefix}_prop1").tolist() if f"{prefix}_prop1" in file else []
    if not ids:
        ids = list(itertools.takewhile(lambda place: f"{contents}{place}" in file, itertools.count(1)))
    names = file.names(f"{prefix}_names") + [""] * len(ids)
    entities = [_Entity(place, str(id), name) for place, (id, name) in enumerate(zip(ids, names), 1)]
    return [entity for entity in entities if f"{contents}{entity.place}" in file]


def _block(path: Path, file: NetCDF, entity: _Entity, dim: int) -> _Block:
    variable = f"connect{entity.place}"
    name = file.attribute(variable, "elem_type").upper()
    nodes = file.array(variable).astype(np.int64) - 1
    counts = [count for count in _KINDS.get(name[:3], {}) if nodes.ndim == 2 and count <= nodes.shape[1]]
    if not counts:
        raise InputError(f"{path}: block {entity.id} has elements of the type {name!r}. Mesh it with standard cells.")
    kind = _KINDS[name[:3]][max(counts)]
    is_shell = name.startswith("SHE") or name.startswith("TRI") and dim == 3
    return _Block(entity, kind, nodes[:, SIDES_LAST.get(kind, slice(max(counts)))], is_shell)


def _check_counts(path: Path, file: NetCDF, points: FloatArray, blocks: list[_Block]) -> None:
    found = {"num_dim": points.shape[1], "num_nodes": len(points), "num_elem": sum(len(b.nodes) for b in blocks)}
    for name, count in found.items():
        if file.dimensions.get(name, count) != count:
            raise InputError(f"{path} gives {name} as {file.dimensions[name]}, but holds {count}. Export it again.")


def _node_sets(file: NetCDF) -> list[tuple[_Entity, IndexArray]]:
    entities = _entities(file, "ns", "node_ns")
    return [(entity, file.array(f"node_ns{entity.place}").astype(np.int64) - 1) for entity in entities]


def _nodal_data(file: NetCDF) -> dict[str, Array]:
    """The nodal variables at the first time."""
    data = {}
    for place, name in enumerate(file.names("name_nod_var")):
        own = f"vals_nod_var{place + 1}"
        variable, part = (own, 0) if own in file else ("vals_nod_var", (0, place))
        if variable in file and file.shape(variable)[0]:
            data[name] = file.array(variable, part).astype(float)
    return data


def _mesh(path: Path, file: NetCDF, points: FloatArray, blocks: list[_Block]) -> MeshData:
    builder = MeshBuilder()
    builder.add_part(points)
    listed = set()

    def names_of(entity: _Entity, prefix: str, taken: Collection[str] = ()) -> list[str]:
        """Its name and its number, unless they are `taken`, and its number with the prefix."""
        names = [name for name in (entity.name, entity.id) if name and name not in taken] + [f"{prefix}_{entity.id}"]
        listed.add(names[0])
        builder.unlisted.update(names)
        return list(dict.fromkeys(names))

    # Blocks, side sets and node sets are each numbered on their own, but a block of faces is a boundary too.
    side_sets = _entities(file, "ss", "elem_ss")
    node_sets = _node_sets(file)
    shared = {entity.id for entity in side_sets} & {entity.id for entity, _ in node_sets}
    of_sets = _spellings([*side_sets, *(entity for entity, _ in node_sets)])
    top = max((block.dim for block in blocks), default=0)
    for block in blocks:
        cells = builder.add_cells(block.kind, block.nodes)
        for name in names_of(block.entity, "block", of_sets if block.dim < top else ()):
            builder.name_cells(name, cells)
    sides = [[file.array(f"{part}_ss{s.place}").astype(np.int64) - 1 for part in ("elem", "side")] for s in side_sets]
    blocks = _with_plane_triangles(points, blocks, *(joined([pair[k] for pair in sides]) for k in range(2)))
    dims = np.repeat([block.dim for block in blocks], [len(block.nodes) for block in blocks])
    for entity, (elements, numbers) in zip(side_sets, sides):
        faces = _faces(path, entity, elements, numbers, blocks, builder)
        is_region = (dims[faces[faces < len(dims)]] == top).any()
        for name in names_of(entity, "sideset", shared | _spellings(b.entity for b in blocks if is_region)):
            builder.name_cells(name, faces)
    for entity, nodes in node_sets:
        for name in names_of(entity, "nodeset", shared):
            builder.name_points(name, nodes)
    builder.unlisted -= listed
    return builder.mesh(_nodal_data(file))


def _spellings(entities: Iterable[_Entity]) -> set[str]:
    return {name for entity in entities for name in (entity.name, entity.id)}


def _with_plane_triangles(
    points: FloatArray, blocks: list[_Block], elements: IndexArray, sides: IndexArray
) -> list[_Block]:
    """Some programs store a plane mesh with three coordinates, and yet count a triangle's edges from 1 and not from 3.

    That is taken to be so if it puts most of the side sets on the outline, and more than the other count does.
    """
    firsts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    chosen = [k for k, block in enumerate(blocks) if block.is_shell and block.kind.startswith("triangle")]
    numbers = joined([np.arange(firsts[k], firsts[k + 1]) for k in chosen])
    here = np.isin(elements, numbers)
    if np.ptp(points[:, 2]) > 0 or not here.any() or not np.isin(sides[here], range(3)).all():
        return blocks
    triangles = np.concatenate([blocks[k].nodes[:, :3] for k in chosen])
    ends = np.sort(triangles[:, _SIDES["triangle"]], axis=2)
    _, edges, uses = np.unique(ends[..., 0] * len(points) + ends[..., 1], return_inverse=True, return_counts=True)
    is_outer = (uses[edges] == 1).reshape(-1, 3)[np.searchsorted(numbers, elements[here])]
    as_plane = is_outer[np.arange(len(is_outer)), sides[here]].mean()
    as_shell = (is_outer[:, 0] & (sides[here] == _SHELL_SIDES)).mean()
    if as_plane <= max(as_shell, 0.5):
        return blocks
    return [replace(block, is_shell=False) if k in chosen else block for k, block in enumerate(blocks)]


def _faces(
    path: Path, side_set: _Entity, elements: IndexArray, sides: IndexArray, blocks: list[_Block], builder: MeshBuilder
) -> IndexArray:
    """Cells that stand for a side set's faces. Elements are numbered on through the blocks."""
    found = []
    first = 0
    for block in blocks:
        here = (elements >= first) & (elements < first + len(block.nodes))
        skipped = _SHELL_SIDES if block.is_shell else 0
        found.append(elements[here & (sides >= 0) & (sides < skipped)])
        for side, corners in enumerate(_SIDES.get(block.kind.rstrip("0123456789"), []), skipped):
            found.append(builder.add_faces(block.nodes[elements[here & (sides == side)] - first][:, corners]))
        first += len(block.nodes)
    if sum(map(len, found)) != len(elements):
        raise InputError(f"{path}: side set {side_set.id} has a side that no element has. Export it again.")
    return joined(found)


def _cloud(file: NetCDF, points: FloatArray, blocks: list[_Block]) -> MeshData:
    """Blocks and node sets become columns, so that they can mark a collar."""
    nodes = joined([block.nodes[:, 0] for block in blocks])
    sizes = [len(block.nodes) for block in blocks]
    if nodes.min() < 0:
        raise ValueError("an element has no node")
    data = {name: values[nodes] for name, values in _nodal_data(file).items()}
    data["block_id"] = np.repeat([int(block.entity.id) for block in blocks], sizes)
    data |= {block.entity.name: data["block_id"] == int(block.entity.id) for block in blocks if block.entity.name}
    data |= {entity.name or f"nodeset_{entity.id}": np.isin(nodes, members) for entity, members in _node_sets(file)}
    found = [_sphere_volumes(file, block, file.dimensions.get("num_dim", 3)) for block in blocks]
    volumes = [part for part in found if part is not None]
    if len(volumes) == len(blocks):
        data["volume"] = np.concatenate(volumes).astype(float)
    return MeshData(points[nodes], [], point_data=data)


def _sphere_volumes(file: NetCDF, block: _Block, dim: int) -> FloatArray | None:
    """From the attributes, which Peridigm leaves unnamed as radius and volume, or from an element variable."""
    place = block.entity.place
    attributes = file.array(f"attrib{place}") if f"attrib{place}" in file else np.zeros((0, 0))
    names = [name.lower() for name in file.names(f"attrib_name{place}")]
    if not any(names):
        names = ["radius", "volume"][: attributes.shape[1]]
    if "volume" in names:
        return attributes[:, names.index("volume")]
    for number, name in enumerate(file.names("name_elem_var"), 1):
        variable = f"vals_elem_var{number}eb{place}"
        if name.lower() == "volume" and variable in file and file.shape(variable)[0]:
            return file.array(variable, 0)
    if "radius" in names and attributes[:, names.index("radius")].all():
        return attributes[:, names.index("radius")] ** dim * math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
    return None
