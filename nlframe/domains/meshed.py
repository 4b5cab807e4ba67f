"""Domains from meshes of cells, and from closed surfaces."""

import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from nlframe import checks
from nlframe.arrays import Array, lengths
from nlframe.domains import cells, implicit
from nlframe.domains.base import diameter
from nlframe.domains.faceted import FacetedDomain
from nlframe.domains.skin import Block, blocks_of, oriented_shells, outer_skin, simplices_of
from nlframe.domains.surface import SimplexTree, Surface, row_labels
from nlframe.errors import InputError
from nlframe.io import paths
from nlframe.io.meshes import MeshData, read_mesh


def read_domain(path: paths.PathLike) -> "MeshDomain":
    """The body in a mesh file of any format that meshio reads, or inside a closed surface such as an STL file.

    Physical groups, element sets and node sets become the domain's `boundaries` and `regions`.
    """
    file = paths.existing(path)
    return MeshDomain(read_mesh(file), str(file))


def flatten(points: Array) -> Array:
    """The points without trailing coordinates that are the same for all, such as a planar mesh's z."""
    extent = np.ptp(points, axis=0)
    return points[:, : max(np.flatnonzero(extent > 1e-10 * extent.max()), default=0) + 1]


class MeshDomain(FacetedDomain):
    """What `read_domain` returns. `points` and `cells` are the mesh, less the nodes that no cell uses."""

    def __init__(self, mesh: MeshData, source: str) -> None:
        self.source = source
        everything = blocks_of(mesh)
        top = max((block.shape.dim for block in everything), default=0)
        if unknown := [kind for kind, nodes in mesh.cells if nodes.size and not cells.shape_of(kind, nodes.shape[1])]:
            raise InputError(f"{source} has cells of the unknown kind {unknown[0]!r}. Export it with standard cells.")
        if top == 0:
            raise InputError(f"{source} has no cells. For bare points use CloudDomain(read_points(path)).")
        body = [block for block in everything if block.shape.dim == top]
        used = np.unique(np.concatenate([block.nodes.ravel() for block in body]))
        self.points = flatten(mesh.points[used])
        compact = np.full(len(mesh.points), -1)
        compact[used] = np.arange(len(used))
        self.cells = [(block.kind, compact[block.nodes]) for block in body]
        renumber = np.where(compact >= 0, _merge_coincident(self.points)[compact], -1)
        everything = [Block(b.position, b.kind, b.shape, renumber[b.nodes]) for b in everything]
        body = [block for block in everything if block.shape.dim == top]
        self._simplices, self._cell_of = simplices_of(body)
        self._regions: dict[str, Array] = {}
        self._located: tuple[Array, Array] | None = None
        if top == self.points.shape[1]:
            self._from_cells(mesh, body, [block for block in everything if block.shape.dim == top - 1], renumber)
        elif top == 2 and self.points.shape[1] == 3:
            self._from_shell(_flags(mesh, body))
        else:
            raise InputError(
                f"{source} has {top}-D cells whose nodes span {self.points.shape[1]}-D. A mesh of lines must lie along "
                "x, and a planar one in the x-y plane; for an outline, mesh its area or use Polygon."
            )
        if not self.volume > 0:
            raise InputError(f"{source}: its cells have no volume. Export it again.")

    def _from_cells(self, mesh: MeshData, body: list[Block], marks: list[Block], renumber: Array) -> None:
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
        named |= {name: np.isin(skin.labels, skin.marks[flags]) for name, flags in _flags(mesh, marks).items()}
        super().__init__(
            Surface(self.points, skin.facets, skin.sides[:, None] if self.points.shape[1] == 1 else None), named
        )
        self._owners = skin.owners
        self._refuse_overlaps(skin.facets, skin.corners)

    def _refuse_overlaps(self, facets: Array, face_corners: Array) -> None:
        """Parts that touch without sharing nodes would leave a wall inside the body."""
        if self.dim == 1:
            return
        centres = self.points[facets].mean(axis=1)
        size = lengths(np.ptp(self.points[face_corners], axis=1))
        beyond = centres + 1e-4 * size[:, None] * self._surface.normals
        found = self._tree.containing(beyond)
        inside = (found >= 0) & (self._cell_of[found] != self._owners)
        # The flat simplices of a curved or warped cell can reach past its neighbour's surface, but they share nodes.
        inside &= (self._simplices[found][:, :, None] == face_corners[:, None]).any(axis=2).sum(axis=1) < self.dim - 1
        if inside.any():
            raise InputError(
                f"{self.source}: parts of the mesh touch or overlap near {checks.place(centres[np.argmax(inside)])} "
                "without sharing nodes. Make it conforming (in Gmsh: Coherence, or BooleanFragments)."
            )

    def _from_shell(self, named: dict[str, Array]) -> None:
        proper = (self._simplices != np.roll(self._simplices, 1, axis=1)).all(axis=1)
        triangles = oriented_shells(self.points, self._simplices[proper], self.source)
        flags = {name: cell_flags[self._cell_of[proper]] for name, cell_flags in named.items()}
        super().__init__(Surface(self.points, triangles), flags)

    @functools.cached_property
    def _tree(self) -> SimplexTree:
        return SimplexTree(self.points, self._simplices)

    @functools.cached_property
    def _centres(self) -> KDTree:
        return KDTree(self.points[self._simplices].mean(axis=1))

    @functools.cached_property
    def regions(self) -> tuple[str, ...]:
        return tuple(self._regions)

    def in_region(self, name: str, x: Array) -> Array:
        if self._located is None or not np.array_equal(self._located[0], x):
            self._located = x.copy(), self._locate(x)
        return self._regions[name][self._located[1]]

    def _locate(self, x: Array) -> Array:
        """The cell of each point, or the nearest. The nudge puts all points of an interface on the same side."""
        if len(x) == 0:
            return np.zeros(0, dtype=np.int64)
        x = x + 1e-9 * diameter(self) * implicit.diagonals(self.dim)[-1]
        if self.dim == 1:
            starts = self.points[self._simplices, 0].min(axis=1)
            order = np.argsort(starts)
            found = order[np.maximum(np.searchsorted(starts[order], x[:, 0]) - 1, 0)]
            found[self._surface.signed_distance(x) > 0] = -1
        else:
            found = self._tree.containing(x)
        cell, lost = self._cell_of[found], np.flatnonzero(found < 0)
        outside = self._surface.signed_distance(x[lost]) > 0
        cell[lost[outside]] = self._owners[self._surface.closest(x[lost[outside]])[0]]
        if not outside.all():
            cell[lost[~outside]] = self._cell_of[self._centres.query(x[lost[~outside]])[1]]
        return cell

    def __repr__(self) -> str:
        return (
            f"<{self.dim}-D domain from {self.source}; boundaries: {checks.listing(self.boundaries)}; "
            f"regions: {checks.listing(self.regions)}>"
        )


def _merge_coincident(points: Array) -> Array:
    """For each point, the first one at the same place."""
    pairs: Any = KDTree(points).query_pairs(1e-11 * np.ptp(points, axis=0).max(), output_type="ndarray")
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
    labels = connected_components(graph, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


def _originals(block: Block) -> Array:
    """For each cell, the first one with the same corners."""
    labels = row_labels(np.sort(block.nodes[:, : block.shape.corners], axis=1))
    return np.unique(labels, return_index=True)[1][labels]


def _flags(mesh: MeshData, blocks: list[Block]) -> dict[str, Array]:
    """For each group that has cells in these blocks, a flag per cell."""
    found = {
        name: np.concatenate([np.isin(np.arange(len(block.nodes)), members[block.position]) for block in blocks])
        for name, members in mesh.groups.items()
        if any(len(members[block.position]) for block in blocks)
    }
    return {name: flags for name, flags in found.items() if flags.any()}
