"""Domains from meshes of cells, and from closed surfaces."""

import functools
from dataclasses import dataclass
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
from nlframe.domains.surface import SimplexTree, Surface, facet_normals, row_labels, triangle_edges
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


@dataclass(frozen=True)
class Block:
    """Cells of one kind. `position` is the block's place in the file's list."""

    position: int
    kind: str
    shape: cells.Shape
    nodes: Array


def blocks_of(mesh: MeshData) -> list[Block]:
    """The mesh's non-empty blocks of known kinds."""
    found = [(k, kind, nodes) for k, (kind, nodes) in enumerate(mesh.cells) if nodes.size]
    return [Block(k, kind, shape, nodes) for k, kind, nodes in found if (shape := cells.shape_of(kind, nodes.shape[1]))]


def simplices_of(blocks: list[Block]) -> tuple[Array, Array]:
    """The blocks' cells cut into simplices, and the number of each one's cell."""
    parts = [block.nodes[:, block.shape.simplices] for block in blocks]
    per_cell = np.concatenate([np.full(len(part), part.shape[1]) for part in parts])
    return np.concatenate([part.reshape(-1, part.shape[2]) for part in parts]), np.repeat(
        np.arange(len(per_cell)), per_cell
    )


def _face_keys(corners: Array) -> Array:
    return np.pad(np.sort(corners, axis=1), ((0, 0), (0, 4 - corners.shape[1])), constant_values=-1)


class MeshDomain(FacetedDomain):
    """What `read_domain` returns. `points` and `cells` are the mesh, less the nodes that no cell uses."""

    def __init__(self, mesh: MeshData, source: str) -> None:
        self._source = source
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
                f"{source} has {top}-D cells whose nodes span {self.points.shape[1]}-D. A mesh of lines must lie along x, "
                "and a planar one in the x-y plane; for an outline, mesh its area or use Polygon."
            )
        if not self.volume > 0:
            raise InputError(f"{source}: its cells have no volume. Export it again.")

    def _from_cells(self, mesh: MeshData, body: list[Block], marks: list[Block], renumber: Array) -> None:
        """The surface is made of the faces that belong to one cell only."""
        firsts = np.cumsum([0] + [len(block.nodes) for block in body])
        originals = np.concatenate([first + _originals(block) for first, block in zip(firsts, body)])
        single = originals == np.arange(firsts[-1])  # Gmsh 2 repeats a cell for each group that it is in.
        for name, flags in _flags(mesh, body).items():
            self._regions[name] = np.bincount(originals, flags, minlength=len(flags))[originals] > 0
        faces = [
            (corners[keep], None if middles is None else middles[keep], first + keep)
            for first, block in zip(firsts, body)
            for keep in [np.flatnonzero(single[first : first + len(block.nodes)])]
            for corners, middles in cells.faces_of(block.kind, block.shape, block.nodes)
        ]
        keys = [_face_keys(face[0]) for face in faces] + [_face_keys(b.nodes[:, : b.shape.corners]) for b in marks]
        ends = np.cumsum([len(key) for key in keys])
        labels = row_labels(np.concatenate(keys))
        uses = np.bincount(labels[: ends[len(faces) - 1]])
        pieces = []
        for (corners, middles, owner), label in zip(faces, np.split(labels, ends)):
            outer = uses[label] == 1
            split = cells.split_faces(corners[outer], None if middles is None else middles[outer])
            each = np.repeat(np.flatnonzero(outer), split.shape[1])
            padded = np.pad(corners[each], ((0, 0), (0, 4 - corners.shape[1])), mode="edge")
            pieces.append((split.reshape(-1, split.shape[2]), owner[each], label[each], padded))
        facets, owners, facet_labels, face_corners = (np.concatenate(column) for column in zip(*pieces))
        if len(facets) == 0:
            raise InputError(f"{self._source}: its cells have no outer surface. Export it again.")
        centres = np.concatenate([self.points[b.nodes[:, : b.shape.corners]].mean(axis=1) for b in body])
        surface, kept = self._outward(facets, self.points[facets].mean(axis=1) - centres[owners])
        named = {
            k: np.isin(face_corners[kept], renumber[v[v < len(renumber)]]).all(axis=1)
            for k, v in mesh.point_sets.items()
        }
        for name, flags in _flags(mesh, marks).items():
            named[name] = np.isin(facet_labels[kept], labels[ends[len(faces) - 1] :][flags])
        super().__init__(surface, named)
        self._owners = owners[kept]
        self._refuse_overlaps(facets[kept], face_corners[kept])

    def _outward(self, facets: Array, away: Array) -> tuple[Surface, Array]:
        if facets.shape[1] == 1:
            return Surface(self.points, facets, np.sign(away)), np.ones(len(facets), dtype=bool)
        normals = facet_normals(self.points[facets])
        kept = lengths(normals) > 0
        if not kept.any():
            raise InputError(f"{self._source}: its cells have no volume. Export it again.")
        turned = np.where((np.sum(normals * away, axis=1) < 0)[:, None], facets[:, ::-1], facets)
        return Surface(self.points, turned[kept]), kept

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
                f"{self._source}: parts of the mesh touch or overlap near {checks.place(centres[np.argmax(inside)])} "
                "without sharing nodes. Make it conforming (in Gmsh: Coherence, or BooleanFragments)."
            )

    def _from_shell(self, named: dict[str, Array]) -> None:
        """Orient each closed shell outwards, or inwards if it is a cavity in another."""
        import igl

        proper = (self._simplices != np.roll(self._simplices, 1, axis=1)).all(axis=1)
        triangles = self._simplices[proper]
        edges = triangle_edges(triangles)
        if len(triangles) == 0 or (loose := np.bincount(edges.ravel())[edges] % 2 == 1).any():
            where = (
                self.points[triangles[np.argmax(loose.any(axis=1))]].mean(axis=0) if len(triangles) else self.points[0]
            )
            raise InputError(
                f"{self._source} is an open surface: the triangle at {checks.place(where)} has an edge with no neighbour. "
                "Close the surface or, for a 2-D problem, put the mesh in the x-y plane."
            )
        triangles, shell = igl.bfs_orient(np.ascontiguousarray(triangles))
        shell, centred = shell.ravel(), self.points - self.points.mean(axis=0)
        corners = centred[triangles]
        sign = np.sign(np.bincount(shell, np.sum(corners[:, 0] * facet_normals(corners), axis=1)))
        samples = corners[np.unique(shell, return_index=True)[1]].mean(axis=1)
        for number in range(len(sign)) if len(sign) > 1 else ():
            within = abs(igl.winding_number(centred, triangles[shell == number], samples)) > 0.75
            sign[within & (np.arange(len(sign)) != number)] *= -1
        triangles = np.where((sign[shell] < 0)[:, None], triangles[:, ::-1], triangles)
        flags = {name: cell_flags[self._cell_of[proper]] for name, cell_flags in named.items()}
        super().__init__(Surface(self.points, triangles), flags)

    @functools.cached_property
    def _tree(self) -> SimplexTree:
        return SimplexTree(self.points, self._simplices)

    @functools.cached_property
    def _centres(self) -> KDTree:
        return KDTree(self.points[self._simplices].mean(axis=1))

    @property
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
            f"<{self.dim}-D domain from {self._source}; boundaries: {checks.listing(self.boundaries)}; "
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
