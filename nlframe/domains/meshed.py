"""Domains from meshes of cells, and from closed surfaces."""

import functools
import math
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from nlframe import checks
from nlframe.arrays import FloatArray, IndexArray, Mask
from nlframe.domains import cells, implicit, joints, shells, solids
from nlframe.domains.base import diameter
from nlframe.domains.cracks import Crack
from nlframe.domains.faceted import FacetedDomain
from nlframe.domains.names import Names
from nlframe.domains.skin import Block, blocks_of, face_keys, facets_of, outer_skin, simplices_of
from nlframe.domains.surface import SimplexTree, Surface, row_labels
from nlframe.errors import InputError, warn
from nlframe.functions import Data
from nlframe.io import paths
from nlframe.io.mesh_data import MeshData
from nlframe.io.meshes import read_mesh

SEAM = "seam"


def read_domain(path: paths.PathLike) -> "MeshDomain":
    """The body in a mesh file (Gmsh, Abaqus, Exodus, VTK, Nastran, MED...), or inside closed surfaces such as an STL's.

    Parameters
    ----------
    path : str or Path

    Returns
    -------
    Domain
        Groups, blocks, sets, surfaces and the names of solids are its `boundaries` and `regions`. It has a `volume`.
        `domain.crack(name, resistance=inf)` makes a `Crack` of one of its `inner_boundaries`.

    Examples
    --------
    >>> nl.read_domain("part.msh").regions  # From examples/.
    ('steel', 'ceramic')
    """
    file = paths.existing(path)
    return MeshDomain(read_mesh(file), str(file))


def flatten(points: FloatArray) -> FloatArray:
    """The points without trailing coordinates that are the same for all, such as a planar mesh's z."""
    extent = np.ptp(points, axis=0)
    return points[:, : max(np.flatnonzero(extent > 1e-10 * extent.max()), default=0) + 1]


class MeshDomain(FacetedDomain):
    """What `read_domain` returns. `points` and `cells` are the mesh, less the nodes that no cell uses."""

    def __init__(self, mesh: MeshData, source: str) -> None:
        self.source = source
        self._unlisted = mesh.unlisted
        everything = blocks_of(mesh)
        top = max((block.shape.dim for block in everything), default=0)
        if unknown := [kind for kind, nodes in mesh.cells if nodes.size and not cells.shape_of(kind, nodes.shape[1])]:
            raise InputError(f"{source} has cells of the unknown kind {unknown[0]!r}. Export it with standard cells.")
        if top == 0:
            raise InputError(f"{source} has no cells. For bare points use CloudDomain(read_points(path)).")
        body = [block for block in everything if block.shape.dim == top]
        is_used = np.zeros(len(mesh.points), dtype=bool)
        for block in body:
            is_used[block.nodes] = True
        self.points = flatten(mesh.points[is_used])
        compact = np.where(is_used, np.cumsum(is_used) - 1, -1)
        stored = [replace(block, nodes=compact[block.nodes]) for block in body]
        self.cells = [(block.kind, block.nodes) for block in stored]
        parts = None if mesh.parts is None else mesh.parts[is_used]
        firsts = joints.first_in_place(self.points, parts)
        self._body = stored
        if (firsts != np.arange(len(firsts))).any():
            self._body = [replace(block, nodes=firsts[block.nodes]) for block in stored]
        self._regions: dict[str, Mask] = {}
        self._inner: dict[str, FloatArray] = {}
        self._located: tuple[FloatArray, IndexArray] | None = None
        if top == self.points.shape[1]:
            if mesh.parts is not None and not is_used.all():
                # A named patch may be a part of its own, with its own copies of the body's points.
                compact[~is_used] = joints.twins_among(mesh.points[is_used], mesh.points[~is_used])
            renumber = np.where(compact >= 0, firsts[compact], -1)
            marks = [replace(b, nodes=renumber[b.nodes]) for b in everything if b.shape.dim == top - 1]
            self._from_cells(mesh, marks, renumber)
            self._note_seam(stored, firsts, joints.seam_nodes(stored, firsts, parts))
        elif top == 2 and self.points.shape[1] == 3:
            self._from_shells(_flags(mesh, body))
            if mesh.has_thickness:
                warn(
                    f"{source} is a model of shells with a thickness, but is read as the solid that they enclose. For "
                    "the wall itself, mesh it with solid cells."
                )
        else:
            raise InputError(
                f"{source} has {top}-D cells whose nodes span {self.points.shape[1]}-D. A mesh of lines must lie along "
                "x, and a planar one in the x-y plane; for an outline, mesh its area or use Polygon."
            )
        if not self.volume > 0:
            raise InputError(f"{source}: its cells have no volume. Export it again.")

    def _from_cells(self, mesh: MeshData, marks: list[Block], renumber: IndexArray) -> None:
        body = self._body
        firsts = np.cumsum([0] + [len(block.nodes) for block in body])
        originals = np.concatenate([first + _originals(block) for first, block in zip(firsts, body)])
        for name, flags in _flags(mesh, body).items():
            self._regions[name] = np.bincount(originals, flags, minlength=len(flags))[originals] > 0
        # Gmsh 2 repeats a cell for each group that it is in.
        skin = outer_skin(self.points, body, originals == np.arange(firsts[-1]), marks)
        if len(skin.facets) == 0:
            raise InputError(f"{self.source}: its cells have no volume. Export it again.")
        named = {
            name: np.isin(skin.corners, renumber[nodes[(nodes >= 0) & (nodes < len(renumber))]]).all(axis=1)
            for name, nodes in mesh.point_sets.items()
        }
        for name, flags in _flags(mesh, marks).items():
            faces = np.isin(skin.labels, skin.marks[flags])
            if name not in self._unlisted and name in named and named[name].any() and (faces & ~named[name]).any():
                warn(
                    f"{self.source} has a node set and a set of faces that are both named {name!r}, in different "
                    "places. The name stands for the faces. To use the node set, rename it."
                )
            named[name] = faces
            facets, cell_of = facets_of(marks)
            is_inner = (flags & ~np.isin(skin.marks, skin.labels))[cell_of] & (facets >= 0).all(axis=1)
            if is_inner.any():
                self._inner[name] = self.points[facets[is_inner]]
        super().__init__(
            Surface(self.points, skin.facets, skin.sides[:, None] if self.points.shape[1] == 1 else None), named
        )
        self._owners = skin.owners
        overlap = joints.find_overlap(self.points, body, skin, self._surface.normals)
        if overlap is not None:
            raise InputError(
                f"{self.source}: parts of the mesh touch or overlap near {checks.place(overlap)} without sharing "
                "nodes and faces. Make it conforming (in Gmsh: Coherence, or BooleanFragments; in Abaqus/CAE: merge "
                "the instances), or export the parts' surfaces as STL, whose solids are united."
            )
        outside = sum(np.count_nonzero((block.nodes[:, : block.shape.corners] < 0).any(axis=1)) for block in marks)
        if outside and self.dim > 1:
            warn(
                f"{self.source} has {outside} {'shell' if self.dim == 3 else 'line'} cells that lie off its "
                f"{self.dim}-D cells. They are left out of the body. If they are part of it, mesh them as solids."
            )

    def _note_seam(self, stored: list[Block], firsts: IndexArray, nodes: IndexArray) -> None:
        """Of the `stored` cells, whose nodes were joined to their `firsts`, these doubled `nodes` lie on a seam."""
        if len(nodes) == 0:
            return
        at_seam = [block.taking(np.isin(firsts[block.nodes], nodes).any(axis=1)) for block in stored]
        apart = outer_skin(self.points, at_seam, np.ones(sum(len(block.nodes) for block in at_seam), dtype=bool), [])
        faces = row_labels(face_keys(firsts[apart.corners]))
        # A face of the seam has two versions before the nodes are joined. The first one's facets stand for it.
        first_version = np.full(faces.max() + 1, apart.labels.max())
        np.minimum.at(first_version, faces, apart.labels)
        is_doubled = np.isin(faces, faces[apart.labels != first_version[faces]])
        self._inner[SEAM] = self.points[apart.facets[is_doubled & (apart.labels == first_version[faces])]]
        warn(
            f"{self.source} has {len(nodes)} doubled nodes on an inner seam, as at "
            f"{checks.place(self.points[nodes[0]])}. They are joined, so the body conducts across it. If it is a "
            f"crack, give the problem cracks=[domain.crack({SEAM!r})]; if not, merge the nodes in the mesher."
        )

    @property
    def inner_boundaries(self) -> tuple[str, ...]:
        """The names of the groups of faces within the body, and "seam" if it has doubled nodes."""
        return Names.of(self._inner, self._unlisted)

    def crack(self, name: str | int, resistance: Data = math.inf) -> Crack:
        """The named one of the `inner_boundaries` as a `Crack` with this resistance."""
        if str(name) not in self._inner:
            raise InputError(
                f"{self.source} has no inner boundary named {name!r}. It has: {checks.listing(self.inner_boundaries)}."
            )
        return Crack.of_simplices(self._inner[str(name)], resistance)

    def _from_shells(self, named: dict[str, Mask]) -> None:
        """The first group that a cell is in stands for its solid."""
        fans, cell_of = self._split
        triangles = cells.triangles_of(self.points, fans, cell_of)
        solid_of = np.argmax([*named.values(), np.ones(cell_of.max() + 1, dtype=bool)], axis=0)[cell_of]
        closed = shells.closed_shells(self.points, triangles, solid_of, self.source)
        body = solids.body_of(self.points, closed, solid_of, self.source)
        twins = shells.twins_of(self.points, triangles)  # A facet that was dropped as a repeat leaves its name.
        flags = {name: np.bincount(twins, own[cell_of])[twins[body.origins]] > 0 for name, own in named.items()}
        if body.points is not self.points:
            self.points = body.points
            self.cells = [("triangle", body.triangles)]
        super().__init__(Surface(body.points, body.triangles), flags)

    @functools.cached_property
    def _split(self) -> tuple[IndexArray, IndexArray]:
        """The cells as simplices, and each one's cell."""
        return simplices_of(self._body)

    @functools.cached_property
    def _tree(self) -> SimplexTree:
        return SimplexTree(self.points, self._split[0])

    @functools.cached_property
    def _centres(self) -> KDTree:
        return KDTree(self.points[self._split[0]].mean(axis=1))

    @functools.cached_property
    def boundaries(self) -> tuple[str, ...]:
        return Names.of(self._named, self._unlisted)

    @functools.cached_property
    def regions(self) -> tuple[str, ...]:
        return Names.of(self._regions, self._unlisted)

    def in_region(self, name: str, x: FloatArray) -> Mask:
        if self._located is None or not np.array_equal(self._located[0], x):
            self._located = x.copy(), self._locate(x)
        return self._regions[name][self._located[1]]

    def _locate(self, x: FloatArray) -> IndexArray:
        """The cell of each point, or the nearest. The nudge puts all points of an interface on the same side."""
        if len(x) == 0:
            return np.zeros(0, dtype=np.int64)
        x = x + 1e-9 * diameter(self) * implicit.diagonals(self.dim)[-1]
        simplices, cell_of = self._split
        if self.dim == 1:
            starts = self.points[simplices, 0].min(axis=1)
            order = np.argsort(starts)
            found = order[np.maximum(np.searchsorted(starts[order], x[:, 0]) - 1, 0)]
            found[self._surface.signed_distance(x) > 0] = -1
        else:
            found = self._tree.containing(x)
        cell = cell_of[found]
        lost = np.flatnonzero(found < 0)
        outside = self._surface.signed_distance(x[lost]) > 0
        cell[lost[outside]] = self._owners[self._surface.closest(x[lost[outside]])[0]]
        if not outside.all():
            cell[lost[~outside]] = cell_of[self._centres.query(x[lost[~outside]])[1]]
        return cell

    def __repr__(self) -> str:
        return (
            f"<{self.dim}-D domain from {self.source}; boundaries: {checks.listing(self.boundaries)}; "
            f"regions: {checks.listing(self.regions)}>"
        )


def _originals(block: Block) -> IndexArray:
    """For each cell, the first one with the same corners."""
    labels = row_labels(np.sort(block.nodes[:, : block.shape.corners], axis=1))
    return np.unique(labels, return_index=True)[1][labels]


def _flags(mesh: MeshData, blocks: list[Block]) -> dict[str, Mask]:
    """For each group that has cells in these blocks, a flag per cell."""
    places = np.full(mesh.firsts[-1], -1)
    count = 0
    for block in blocks:
        places[block.first : block.first + len(block.nodes)] = count + np.arange(len(block.nodes))
        count += len(block.nodes)
    found = {}
    for name, members in mesh.groups.items():
        own = places[members[(members >= 0) & (members < len(places))]]
        if (own >= 0).any():
            found[name] = np.bincount(own[own >= 0], minlength=count) > 0
    return found
