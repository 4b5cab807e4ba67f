"""Flat facets for a surface that is known only as the zeros of a function, by dual contouring.

Each small cell that the surface passes through gets one vertex, where the tangent planes at the crossings of its edges
meet. Flat faces, sharp edges and corners therefore come out exactly, and curved faces to second order.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from nlframe.arrays import (
    EPS,
    TINIEST,
    FloatArray,
    IndexArray,
    Mask,
    chunks,
    dot,
    lengths,
    sum_by,
    tensor_points,
    unit_vectors,
)
from nlframe.domains import implicit
from nlframe.domains.implicit import LevelSet
from nlframe.domains.surface import facet_normals

_MOST_FIRST_CELLS = 1 << 18  # The search starts on a full grid of at most this many cells.
_SHIFTS = np.array([0.3819660, 0.2763932, 0.4472136])  # Keep the nodes off walls that lie at round numbers.
_FLAT = 0.01  # Normals that vary less than this, in the square, belong to one face: a kink of about 11°.
_FARTHEST_VERTEX = 8  # Steps from its cell, which a corner of 15° can need.
# Tangent planes meet outside a curved face and chords run inside it. This much of the way to it, the volume is right.
_INWARDS = 1 / 3
_PARALLEL = 0.9  # Walls that are this nearly opposite bound a sheet, and not a wedge.


@dataclass(frozen=True)
class Contour:
    """Facets `corners` (m, d, d), their `normals` and `signs` as in an `Outline`, and places that are `too_fine`."""

    corners: FloatArray
    normals: FloatArray
    signs: FloatArray
    too_fine: FloatArray


class _Nodes:
    """The function on a lattice of nodes. A cell has the key of its lowest corner."""

    def __init__(self, function: LevelSet, lower: FloatArray, step: float, shape: IndexArray) -> None:
        self.function = function
        self.step = step
        self.shape = shape
        self.dim = len(shape)
        self._origin = lower - step * (2 + _SHIFTS[: self.dim])
        self.strides = np.array([math.prod(shape[axis + 1 :].tolist()) for axis in range(self.dim)])
        self.corners = tensor_points([np.arange(2)] * self.dim)

    def sites(self, keys: IndexArray) -> IndexArray:
        return np.column_stack(np.unravel_index(keys, self.shape))

    def positions(self, keys: IndexArray) -> FloatArray:
        return self._origin + self.step * self.sites(keys)

    def _at(self, keys: IndexArray) -> FloatArray:
        values = np.empty(len(keys))
        for part in chunks(len(keys), 8):
            values[part] = self.function(self.positions(keys[part]))
        return values

    def values(self, keys: IndexArray) -> FloatArray:
        """The values for keys (cells, corners), stored corner by corner: reductions over a short last axis are slow."""
        distinct, inverse = np.unique(keys.T, return_inverse=True)
        return self._at(distinct)[inverse].reshape(keys.T.shape).T

    def all_cells(self, counts: IndexArray, size: int) -> tuple[IndexArray, FloatArray]:
        """The cells of a full grid, each `size` steps wide, and the values at their corners."""
        keys = functools.reduce(np.add.outer, [np.arange(n + 1) * size * s for n, s in zip(counts, self.strides)])
        values = self._at(keys.ravel()).reshape(keys.shape)
        blocks = [tuple(map(slice, corner, corner + counts)) for corner in self.corners]
        return keys[blocks[0]].ravel(), np.array([values[block].ravel() for block in blocks]).T

    def corner_keys(self, cells: IndexArray, size: int = 1) -> IndexArray:
        return cells[:, None] + size * (self.corners @ self.strides)


def contour(function: LevelSet, lower: FloatArray, upper: FloatArray, step: float, coarsest: float) -> Contour:
    """The zeros of `function` within a box, from cells of side `step`. The search starts from those of `coarsest`."""
    coarsest = max(coarsest, float(np.prod(upper - lower + 4 * step) / _MOST_FIRST_CELLS) ** (1 / len(lower)))
    size = 1 << max(math.ceil(math.log2(coarsest / step) - 1e-6), 0)
    counts = np.ceil((upper - lower + 5 * step) / (size * step)).astype(np.int64)
    nodes = _Nodes(function, lower, step, counts * size + 1)
    cells, values = nodes.all_cells(counts, size)
    slope = _typical_slope(values) / size
    while size > 1:
        cells = cells[_may_hold_surface(values, slope * size)]
        size //= 2
        cells = nodes.corner_keys(cells, size).ravel()
        values = nodes.values(nodes.corner_keys(cells, size))
    edges, around = _crossed_edges(nodes, cells[_is_crossed(values)])
    starts = nodes.positions(edges[:, 0])
    ends = nodes.positions(edges[:, 0] + nodes.strides[edges[:, 1]])
    rising = function(starts) < 0
    inner = np.where(rising[:, None], starts, ends)
    outer = np.where(rising[:, None], ends, starts)
    points = implicit.crossing(function, outer, inner)
    normals = implicit.unit_normals(function, points, max(1e-6 * step, 1e6 * EPS * abs(points).max(initial=0)))
    quiet = cells[~_is_crossed(values) & (abs(values[:, 0]) < slope)]
    too_fine = np.concatenate([_thin(function, points, normals, step), _missed(nodes, quiet, points)])
    if nodes.dim == 1:
        return Contour(points[:, None], np.where(rising, 1.0, -1.0)[:, None], np.ones(len(points)), too_fine)
    return Contour(*_facets(nodes, around, edges[:, 1], rising, points, normals), too_fine)


def _is_crossed(values: FloatArray) -> Mask:
    return (values.min(axis=1) < 0) & (values.max(axis=1) >= 0)


def _typical_slope(values: FloatArray) -> float:
    """How much the function changes over a cell near the surface."""
    count = min(max(int(_is_crossed(values).sum()), 16), len(values))
    nearest = np.argpartition(abs(values).min(axis=1), count - 1)[:count]
    return float(np.median(np.ptp(values[nearest], axis=1)))


def _may_hold_surface(values: FloatArray, change: float) -> Mask:
    """Every place in a cell is within half a diagonal of a corner, so the function cannot be far from zero at all."""
    return _is_crossed(values) | (abs(values).min(axis=1) <= np.maximum(np.ptp(values, axis=1), change))


def _crossed_edges(nodes: _Nodes, cells: IndexArray) -> tuple[IndexArray, IndexArray]:
    """The crossed edges, as rows (lower node, axis), and the cells around each in turn.

    The surface is followed from these cells into any that the search has passed over, so that it closes.
    """
    turns = np.array({1: [[]], 2: [[1], [0]], 3: [[1, 1], [0, 1], [0, 0], [1, 0]]}[nodes.dim], dtype=np.int64)
    others = [(axis + 1 + np.arange(nodes.dim - 1)) % nodes.dim for axis in range(nodes.dim)]
    behind = np.array([turns @ nodes.strides[axes] for axes in others])
    seen = cells
    codes = [np.zeros(0, dtype=np.int64)]
    while len(cells):
        keys = nodes.corner_keys(cells)
        inside = nodes.values(keys) < 0
        found = []
        for axis in range(nodes.dim):
            low, high = (np.flatnonzero(nodes.corners[:, axis] == end) for end in (0, 1))
            found.append(keys[:, low][inside[:, low] != inside[:, high]] * nodes.dim + axis)
        new = np.unique(np.concatenate(found))
        sites = nodes.sites(new // nodes.dim)
        codes.append(new[((sites > 0) & (sites < nodes.shape - 1)).all(axis=1)])
        cells = np.setdiff1d(codes[-1][:, None] // nodes.dim - behind[codes[-1] % nodes.dim], seen)
        seen = np.concatenate([seen, cells])
    edges = np.column_stack(np.divmod(np.unique(np.concatenate(codes)), nodes.dim))
    return edges, edges[:, :1] - behind[edges[:, 1]]


def _vertices(nodes: _Nodes, owners: IndexArray, points: FloatArray, normals: FloatArray) -> FloatArray:
    """For each cell, the place nearest to its crossings where their tangent planes meet. `owners` is (edges, k)."""
    cells = owners.ravel()
    edges = np.repeat(np.arange(len(owners)), owners.shape[1])

    def total(values: FloatArray) -> FloatArray:
        return sum_by(cells, values, cells.max() + 1)

    centres = total(points[edges]) / np.bincount(cells)[:, None]
    normal = normals[edges]
    strengths, axes = np.linalg.eigh(total(normal[:, :, None] * normal[:, None]))
    pull = np.einsum("nka,nk->na", axes, total(normal * dot(normal, points[edges] - centres[cells])[:, None]))
    moves = np.where(strengths > _FLAT * strengths[:, -1:], pull / np.maximum(strengths, TINIEST), 0)
    sharp = centres + np.einsum("nka,na->nk", axes, moves)
    distance = lengths(moves)
    misses = implicit.descend(nodes.function, sharp, 8 * nodes.step) - sharp
    # A vertex is a corner only if the surface really comes to it.
    stray = (lengths(misses) > 0.25 * nodes.step) | (distance > _FARTHEST_VERTEX * nodes.step)
    sharp += _INWARDS * misses
    sharp[stray] = centres[stray]
    return sharp


def _facets(
    nodes: _Nodes, around: IndexArray, axes: IndexArray, rising: Mask, points: FloatArray, normals: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """A segment or two triangles across each crossed edge, with their normals and signs."""
    if len(points) == 0:
        return np.zeros((0, nodes.dim, nodes.dim)), np.zeros((0, nodes.dim)), np.zeros(0)
    owners = np.unique(around, return_inverse=True)[1].reshape(around.shape)
    vertices = _vertices(nodes, owners, points, normals)
    forwards = rising if nodes.dim == 3 else rising == (axes == 0)
    owners = np.where(forwards[:, None], owners, owners[:, ::-1])
    if nodes.dim == 3:
        owners = owners[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
        normals = np.repeat(normals, 2, axis=0)
    corners = vertices[owners]
    vectors = facet_normals(corners)
    real = lengths(vectors) > 1e-9 * nodes.step ** (nodes.dim - 1)
    units = vectors[real] / lengths(vectors[real])[:, None]
    signs = np.where(dot(units, normals[real]) < -_PARALLEL, -1.0, 1.0)
    return corners[real], units * signs[:, None], signs


def _thin(function: LevelSet, points: FloatArray, normals: FloatArray, step: float) -> FloatArray:
    """The crossings at which the body, or a gap in it, is a sheet that the nodes may not hit everywhere."""
    thin = np.zeros(len(points), dtype=bool)
    for side in (1, -1):
        probes = points + side * step * math.sqrt(points.shape[1]) * normals
        through = np.flatnonzero(side * function(probes) < 0)
        beyond = implicit.unit_normals(function, probes[through], 1e-4 * step)
        thin[through] |= dot(beyond, normals[through]) < -_PARALLEL
    return points[thin]


def _missed(nodes: _Nodes, quiet: IndexArray, points: FloatArray) -> FloatArray:
    """Places of the surface that lie between the nodes, found from the `quiet` ones where the function is small."""
    step = nodes.step
    traced = KDTree(points, balanced_tree=False)
    reach = _FARTHEST_VERTEX * step if nodes.dim == 2 else 3 * step
    sites = nodes.sites(quiet)
    x = nodes.positions(quiet[((sites > 1) & (sites < nodes.shape - 2)).all(axis=1)])
    x = x[traced.query(x, distance_upper_bound=reach)[0] > reach]
    feet = implicit.descend(nodes.function, x, 8 * step)
    outward = unit_vectors(feet - x)
    flips = (nodes.function(feet + 1e-6 * step * outward) < 0) != (nodes.function(x) < 0)
    return feet[flips & (lengths(feet - x) < 2 * step)]
