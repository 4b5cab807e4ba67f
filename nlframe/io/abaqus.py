"""Abaqus input files: the assembly of all instances, with its sets and surfaces.

meshio knows no instances and few element types, and misplaces sets, and no other library reads these files whole.
"""

import re
from collections import defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from nlframe.arrays import IndexArray
from nlframe.errors import InputError, warn
from nlframe.io.abaqus_parts import Part
from nlframe.io.abaqus_text import Keyword, keywords
from nlframe.io.mesh_data import Labels, MeshBuilder, MeshData, joined

_MAKES_MESH = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "import", "symmetricmodelgeneration")
_FACE = re.compile(r"[SE]([1-6])")
_SHELL_SIDES = ("SPOS", "SNEG")
_FOR_A_SURFACE = re.compile(r"_.*_(?:[SE][1-6]|SPOS|SNEG)", re.I)  # The element sets that CAE makes for a surface.
_NODES, _ELEMENTS, _FACES = "node", "element", "surface"


def read(path: Path) -> MeshData:
    """The mesh in an .inp file."""
    model, instances = _parts_of(path)
    has_thickness = any(part.has_thickness for part in (model, *instances))
    return replace(_Assembly(path, model, instances).mesh(), has_thickness=has_thickness)


def _parts_of(path: Path) -> tuple[Part, list[Part]]:
    """What lies outside all parts, and the instances in their places. With no assembly, the parts stand for those."""
    model = current = Part("")
    parts: dict[str, Part] = {}
    instances: list[Part] = []
    opened: list[Keyword] = []
    for keyword in keywords(path):
        if keyword.name in _MAKES_MESH or keyword.name == "instance" and "part" not in keyword.parameters:
            raise keyword.error(
                "a mesh that Abaqus generates or imports is not in the file. Import the file into Abaqus/CAE and write "
                "it again, which lists every node and element."
            )
        if keyword.name in ("part", "instance", "assembly"):
            opened.append(keyword)
        if keyword.name == "part":
            current = parts[keyword.needed("name").upper()] = Part(keyword.needed("name"))
        elif keyword.name == "instance":
            current = parts.get(keyword.needed("part").upper(), Part("")).copy(keyword.needed("name"))
            instances.append(current)
        elif keyword.name in ("endpart", "endinstance", "endassembly"):
            if not opened or keyword.name != "end" + opened[-1].name:
                raise keyword.error("it does not close what was last opened. Correct the file.")
            _close(opened.pop(), current, parts)
            current = model
        elif keyword.name == "system":
            current.set_system(keyword)
        elif keyword.name == "node":
            current.add_nodes(keyword)
        elif keyword.name == "element":
            current.add_elements(keyword)
        elif keyword.name in ("shellsection", "shellgeneralsection", "membranesection"):
            current.has_thickness = True
        elif keyword.name in ("nset", "elset", "surface"):
            current.sets.append((keyword, None))
    if opened:
        raise opened[-1].error(f"it has no *End {opened[-1].name.title()}. The file may be cut off: export it again.")
    return model, instances or list(parts.values())


def _close(opening: Keyword, part: Part, parts: dict[str, Part]) -> None:
    if opening.name == "instance":
        if not part.points and opening.needed("part").upper() not in parts:
            raise opening.error("there is no part of that name. Add it, or the *Include that holds it.")
        part.place(opening)


@dataclass
class _Scope:
    """A part in the mesh: the numbers of its first point and cell, and its sets by what they hold and by name."""

    part: Part
    first_point: int
    first_cell: int
    sets: dict[tuple[str, str], list[IndexArray]] = field(default_factory=lambda: defaultdict(list))
    spellings: dict[str, str] = field(default_factory=dict)

    def add(self, what: str, name: str, members: IndexArray) -> None:
        self.spellings.setdefault(name.upper(), name)
        self.sets[what, name.upper()].append(members)

    def labels(self, what: str) -> tuple[Labels, int]:
        if what == _NODES:
            return self.part.nodes_by_label, self.first_point
        return self.part.elements_by_label, self.first_cell

    def numbered(self, what: str, labels: IndexArray) -> IndexArray:
        """The mesh's numbers for those of the labels that there are. The others belong to springs and the like."""
        known, first = self.labels(what)
        places = known.find(labels)
        return first + places[places >= 0]


class _Assembly:
    """Puts the instances into one mesh, and resolves their sets."""

    def __init__(self, path: Path, model: Part, instances: list[Part]) -> None:
        self._path = path
        self._builder = MeshBuilder()
        self._blocks: list[
            tuple[int, IndexArray, list[list[int]]]
        ] = []  # Each one's first cell, its nodes, and its faces.
        self._cell_count = 0
        self._instances = {part.name.upper(): self._add(part) for part in instances}
        if len(self._instances) < len(instances):
            raise InputError(f"{path} has two instances of one name. Rename one.")
        self._model = self._add(model)
        if any(block.type.axisymmetric for part in (model, *instances) for block in part.elements):
            warn(
                f"{path} is an axisymmetric model, but is read as a plane body. For the body of revolution, revolve "
                "the mesh in Abaqus."
            )
        for scope in (*self._instances.values(), self._model):
            # Abaqus takes all nodes and elements in before the sets, and these before the surfaces.
            for keyword, labels in sorted(
                scope.part.sets, key=lambda entry: (entry[1] is None, entry[0].name == _FACES)
            ):
                self._define(scope, keyword, labels)

    def _add(self, part: Part) -> _Scope:
        scope = _Scope(part, self._builder.add_part(np.concatenate([np.zeros((0, 3)), *part.points])), self._cell_count)
        if len(repeated := part.elements_by_label.repeated()):
            raise InputError(
                f"{self._path} defines element {repeated[0]} twice. Renumber them, or put each mesh in a *Part."
            )
        for block in part.elements:
            places = part.nodes_by_label.find(block.nodes)
            if (places < 0).any():
                row, column = np.argwhere(places < 0)[0]
                raise block.keyword.error(
                    f"element {block.labels[row]} has node {block.nodes[row, column]}, which is not defined. Add it, "
                    "or the *Include that holds it."
                )
            nodes = places + scope.first_point
            self._builder.add_cells(block.type.kind, nodes)
            self._blocks.append((self._cell_count, nodes, block.type.faces))
            self._cell_count += len(nodes)
        return scope

    def _define(self, scope: _Scope, keyword: Keyword, labels: IndexArray | None) -> None:
        if keyword.name == _FACES:
            self._define_surface(scope, keyword)
            return
        what = _NODES if keyword.name in ("node", "nset") else _ELEMENTS
        name = keyword.needed("nset" if what == _NODES else "elset")
        owner = scope
        if "instance" in keyword.parameters:
            if keyword.parameters["instance"].upper() not in self._instances:
                raise keyword.error("there is no instance of that name. Correct it.")
            owner = self._instances[keyword.parameters["instance"].upper()]
        if labels is not None:
            members = owner.numbered(what, labels)
        elif what == _NODES and "elset" in keyword.parameters:
            cells = self._named(owner, _ELEMENTS, keyword.parameters["elset"], keyword)
            members = joined([nodes.ravel() for nodes, _ in self._by_block(cells)])
        elif "generate" in keyword.parameters:
            known, first = owner.labels(what)
            ranges = keyword.numbers(3).astype(np.int64).tolist()
            members = first + joined([known.between(start, end, step or 1) for start, end, step in ranges])
        else:
            members = self._listed(owner, what, keyword)
        scope.add(what, name, members)

    def _listed(self, scope: _Scope, what: str, keyword: Keyword) -> IndexArray:
        if keyword.is_numeric:
            return scope.numbered(what, keyword.labels()[0])
        return self._entries(scope, what, [entry for row in keyword.rows() for entry in row], keyword)

    def _entries(self, scope: _Scope, what: str, entries: list[str], keyword: Keyword) -> IndexArray:
        """The members of a list of labels and of names of sets."""
        labels = np.array([int(entry) for entry in entries if entry.isdecimal()], dtype=np.int64)
        named = [self._named(scope, what, entry, keyword) for entry in entries if not entry.isdecimal()]
        return joined([scope.numbered(what, labels), *named])

    def _named(self, scope: _Scope, what: str, name: str, keyword: Keyword) -> IndexArray:
        """The members of a set, or of `instance.set` or `instance.label`."""
        if (what, name.upper()) in scope.sets:
            return joined(scope.sets[what, name.upper()])
        instance, _, inner = name.upper().partition(".")
        if instance in self._instances and inner:
            return self._entries(self._instances[instance], what, [inner], keyword)
        raise keyword.error(f"it refers to the {what} set {name!r}, which is not defined before it. Add that set.")

    def _by_block(self, cells: IndexArray) -> list[tuple[IndexArray, list[list[int]]]]:
        """These cells' nodes, block by block, each with its table of faces."""
        found = []
        for first, nodes, faces in self._blocks:
            rows = cells[(cells >= first) & (cells < first + len(nodes))] - first
            if len(rows):
                found.append((nodes[rows], faces))
        return found

    def _define_surface(self, scope: _Scope, keyword: Keyword) -> None:
        """Analytical surfaces, and those cut out of others, are left out."""
        name = keyword.needed("name")
        rows = keyword.rows()
        kind = keyword.parameters.get("type", "element").lower()
        if keyword.parameters.get("combine", "").lower() == "union":
            scope.add(_FACES, name, self._entries(scope, _FACES, [entry for row in rows for entry in row], keyword))
        elif kind == _NODES:
            scope.add(_NODES, name, self._entries(scope, _NODES, [row[0] for row in rows], keyword))
        elif kind == _ELEMENTS and not {"combine", "crop"} & keyword.parameters.keys():
            by_face = defaultdict(list)
            for entry, *more in rows:
                by_face[more[0].upper() if more else ""].append(entry)
            for face, entries in by_face.items():
                scope.add(_FACES, name, self._faces(self._entries(scope, _ELEMENTS, entries, keyword), face, keyword))

    def _faces(self, cells: IndexArray, face: str, keyword: Keyword) -> IndexArray:
        """Cells that stand for this face of these cells. With no `face` named they are all, and a shell itself."""
        found = []
        numbered = _FACE.fullmatch(face)
        if face in _SHELL_SIDES or face and not numbered:
            return cells if face in _SHELL_SIDES else joined([])
        for nodes, faces in self._by_block(cells):
            if numbered and int(numbered[1]) > len(faces):
                raise keyword.error(f"its elements have no face {face}. Correct it.")
            chosen = [faces[int(numbered[1]) - 1]] if numbered else faces
            found += [self._builder.add_faces(nodes[:, corners]) for corners in chosen]
        return joined(found)

    def mesh(self) -> MeshData:
        """A part's set goes by its name, for all instances together, and by `instance.name` for one."""
        several = sum(bool(scope.part.elements) for scope in self._instances.values()) > 1
        listed = set()
        for scope in (self._model, *self._instances.values()):
            for (what, key), members in scope.sets.items():
                name = scope.spellings[key]
                taken = scope is not self._model and key in self._model.spellings
                names = {} if taken else {name: not _FOR_A_SURFACE.fullmatch(name)}
                if scope is not self._model:
                    names[f"{scope.part.name}.{name}"] = (several or taken) and not name.startswith("_")
                listed |= {name for name, is_listed in names.items() if is_listed}
                self._publish(what, list(names), joined(members))
        for scope in self._instances.values():
            if scope.part.name.upper() not in {name.upper() for name in self._builder.unlisted}:
                count = sum(len(block.labels) for block in scope.part.elements)
                self._publish(_ELEMENTS, [scope.part.name], scope.first_cell + np.arange(count))
                listed |= {scope.part.name} if several else set()
        self._builder.unlisted -= listed
        return self._builder.mesh()

    def _publish(self, what: str, names: list[str], members: IndexArray) -> None:
        """Abaqus itself shows names in capitals, so those serve too."""
        for name in dict.fromkeys([*names, *map(str.upper, names)]):
            (self._builder.name_points if what == _NODES else self._builder.name_cells)(name, members)
            self._builder.unlisted.add(name)
