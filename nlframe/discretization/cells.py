"""`Cells`: the part of the body that each point stands for, on a lattice and among scattered points."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree, Voronoi

from nlframe.arrays import TINIEST, FloatArray, IndexArray, Mask, dot, lengths, ranges, sum_by, tensor_points
from nlframe.discretization.walls import Elements, Walls, elements_of
from nlframe.domains.grid import Grid
from nlframe.domains.outline import Outline

GAP_REACH = 3  # Spacings. No edge, link or interpolation reaches across a wider gap.
_GUARD_DISTANCE = 1.5  # Clearances: far enough that rounding to half a clearance leaves a guard clear of the body.


@dataclass(frozen=True)
class Cells:
    """Cells about `points`, cut to the body, with their `volumes`. The two cells of each of `pairs` share a face, of
    which the size `areas` lies in the body. The pieces of `walls` lie in one cell each, and make up the `elements`.
    `centres` are the middles of the faces, if those are Voronoi's.
    """

    points: FloatArray
    volumes: FloatArray
    pairs: IndexArray
    areas: FloatArray
    walls: Walls
    elements: Elements
    centres: FloatArray | None = None

    @property
    def cut(self) -> Mask:
        """Which cells hold some of the surface."""
        return np.bincount(self.elements.cells, minlength=len(self.points)) > 0


def lattice_cells(walls: Walls, grid: Grid) -> tuple[Cells, IndexArray]:
    """The cells that the surface cuts and those beside them, and their keys. The pairs are the cut cells' faces.

    By the divergence theorem, a cell's two faces across an axis differ by the normal's integral over its pieces.
    """
    outline = walls.outline
    # A piece on the face between two cells belongs to the one with the body.
    homes = grid.keys(grid.sites_at(outline.centroids - 4 * grid.tolerance * outline.normals))
    cut_keys, home = np.unique(homes, return_inverse=True)
    sites = grid.sites(cut_keys)
    vectors = outline.areas[:, None] * outline.normals
    sizes = grid.cell_volume / grid.steps
    changes = -sum_by(home, vectors, len(cut_keys)) / sizes
    ends, areas = [], []
    for axis, unit in enumerate(np.eye(grid.dim, dtype=int)):
        below, above = _open_fractions(sites, changes[:, axis], axis)
        lower_keys = grid.keys(sites - unit)
        first = ~np.isin(lower_keys, cut_keys)
        ends += [np.column_stack([cut_keys, grid.keys(sites + unit)]), np.column_stack([lower_keys, cut_keys])[first]]
        areas += [above * sizes[axis], below[first] * sizes[axis]]
        if axis == 0:
            heights = outline.centroids[:, 0] - grid.positions(sites - 0.5)[home, 0]
            cut_volumes = above * grid.cell_volume + sum_by(home, heights * vectors[:, 0], len(cut_keys))
    keys, pairs = np.unique(np.concatenate(ends), return_inverse=True)
    pairs = pairs.reshape(-1, 2)
    area = np.concatenate(areas)
    # A cell with no surface is whole or empty, and so is each of its faces.
    volumes = np.zeros(len(keys))
    volumes[pairs[area > 0.5 * sizes.min()]] = grid.cell_volume
    numbers = np.searchsorted(keys, cut_keys)
    volumes[numbers] = np.clip(cut_volumes, 0, grid.cell_volume)
    elements = elements_of(walls, numbers[home], GAP_REACH * grid.spacing)
    return Cells(grid.positions(grid.sites(keys)), volumes, pairs, area, walls, elements), keys


def _open_fractions(sites: IndexArray, changes: FloatArray, axis: int) -> tuple[FloatArray, FloatArray]:
    """The open fraction of each cut cell's lower and upper face, summed up along the rows of the lattice."""
    order = np.lexsort((sites[:, axis], *np.delete(sites, axis, axis=1).T))
    after = np.cumsum(changes[order])
    before = after - changes[order]
    # A run of cut cells starts from a face that is wholly open or shut, so errors do not pass from run to run.
    starts_run = np.ones(len(sites), dtype=bool)
    starts_run[1:] = (np.diff(sites[order], axis=0) != np.eye(sites.shape[1], dtype=int)[axis]).any(axis=1)
    drift = (before - np.round(before))[starts_run][np.cumsum(starts_run) - 1]
    fractions = np.empty((2, len(sites)))
    fractions[:, order] = np.clip([before - drift, after - drift], 0, 1)
    return fractions[0], fractions[1]


def voronoi_cells(walls: Walls, points: FloatArray, reach: float) -> Cells:
    """Each point's cell is the part of the body that is nearest to it. Gaps are looked for up to the width `reach`."""
    count, dim = points.shape
    tree = KDTree(points, balanced_tree=False)
    generators = np.concatenate([points, _guards(walls, tree)])
    pairs, corners, face_of = _voronoi_faces(generators, count)
    across = generators[pairs[:, 1]] - generators[pairs[:, 0]]
    normals = (across / lengths(across)[:, None])[face_of]
    faces = Outline(corners, normals, np.ones(len(corners)), walls.outline.spacing, walls.outline.tolerance)
    meeting = walls.outline.near(faces.corners)
    walls = walls.with_fragments(*walls.outline.cut(faces, meeting[::-1]))
    outline = walls.outline
    home = tree.query(outline.centroids - 4 * outline.tolerance * outline.normals)[1]
    fragments, parents = faces.cut(outline, outline.near(faces.corners))
    face_of = face_of[parents]
    inside = np.ones(len(fragments), dtype=bool)
    doubtful = np.isin(pairs, home).any(axis=1)[face_of]
    # A face that lies in the surface has the body on one side only.
    shifts = outline.nudge * fragments.normals[doubtful]
    for side in (1, -1):
        inside[doubtful] &= walls.tracing.contains(fragments.centroids[doubtful] + side * shifts)
    areas = sum_by(face_of, fragments.areas * inside, len(pairs))
    pyramids = np.repeat(areas * lengths(across) / 2, 2)
    caps = outline.areas * dot(outline.centroids - points[home], outline.normals)
    volumes = (sum_by(pairs.ravel(), pyramids, count) + sum_by(home, caps, count)) / dim
    moments = sum_by(face_of, (fragments.areas * inside)[:, None] * fragments.centroids, len(pairs))
    centres = moments / np.maximum(areas, TINIEST)[:, None]
    return Cells(points, volumes, pairs, areas, walls, elements_of(walls, home, reach), centres)


def _guards(walls: Walls, tree: KDTree) -> FloatArray:
    """Points outside that keep the outermost cells small, but are too far off to take any of the body."""
    outline = walls.outline
    clearance = float(tree.query(outline.centroids)[0].max()) + 2 * outline.spacing
    step = 0.5 * clearance
    x = np.unique(
        np.round((outline.centroids + _GUARD_DISTANCE * clearance * outline.normals - tree.mins) / step), axis=0
    )
    x = tree.mins + step * x
    x = x[KDTree(outline.centroids, balanced_tree=False).query(x, distance_upper_bound=clearance)[0] > clearance]
    size = 2 * (np.ptp(outline.centroids, axis=0).max() + 4 * clearance)
    far = tree.data.mean(axis=0) + size * tensor_points([np.array([-1.0, 1.0])] * tree.m)
    return np.concatenate([x[~walls.tracing.contains(x)], far])


def _voronoi_faces(x: FloatArray, count: int) -> tuple[IndexArray, FloatArray, IndexArray]:
    """The pairs among the first `count` points that share a face; the faces as simplices, and each simplex's pair."""
    if x.shape[1] == 1:
        order = np.argsort(x[:, 0])
        pairs = np.column_stack([order[:-1], order[1:]])
        pairs = pairs[(pairs < count).all(axis=1)]
        return pairs, x[pairs].mean(axis=1, keepdims=True), np.arange(len(pairs))
    centre = x.mean(axis=0)
    size = np.ptp(x, axis=0).max()
    diagram = Voronoi((x - centre) / size, qhull_options="Qbb Qc Qz Q12")
    sizes = np.fromiter(map(len, diagram.ridge_vertices), dtype=np.int64)
    vertices = np.fromiter(itertools.chain.from_iterable(diagram.ridge_vertices), dtype=np.int64)
    real = (diagram.ridge_points < count).all(axis=1)
    starts = (np.cumsum(sizes) - sizes)[real]
    blades = sizes[real] - x.shape[1] + 1
    following = ranges(starts + 1, blades)[:, None] + np.arange(x.shape[1] - 1)
    fans = vertices[np.column_stack([np.repeat(starts, blades), following])]
    places = centre + size * diagram.vertices
    return diagram.ridge_points[real].astype(np.int64), places[fans], np.repeat(np.arange(len(blades)), blades)
