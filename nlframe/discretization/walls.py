"""The body's surface as flat pieces that know their condition, and the same gathered cell by cell."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from nlframe.arrays import EPS, TINIEST, FloatArray, IndexArray, Mask, dot, least_by, lengths, sum_by
from nlframe.domains import clipping, implicit
from nlframe.domains.base import Domain, bounds_of, distance_to
from nlframe.domains.grid import Grid
from nlframe.domains.outline import FACING, Outline
from nlframe.domains.tracing import Tracing, trace
from nlframe.problem.model import Model

_HALVINGS = {1: 0, 2: 12, 3: 3}  # Of a piece on which the condition changes.
_FOLD = 0.01  # Spacings.
_INSET = 0.999  # A piece's corners are tried this far from its middle: on its very edge two conditions hold.
_ON_SURFACE = 1e-8  # Spacings.
_TIE, _TIE_SHIFT = 1e-6, 1e-5  # Spacings: distances that count as equal, and a shift that tells them apart.
_AXIS_PREFERENCE = 1e-6  # Without it, round-off would scatter a wall at 45° over two directions.
_NEWTON_SCALE = 100  # Spacings: the size of body for which the steps onto a curved surface are scaled.
SLIVER = 1e-9  # An area or a volume that is smaller than this, against a whole cell's, is round-off.


def surface_tolerance(domain: Domain, spacing: float) -> float:
    """How near the surface a point counts as on it: relative, so that the answer is the same in any units."""
    return _ON_SURFACE * spacing + 8 * EPS * float(np.abs(bounds_of(domain)).max())


def tie_breaker(dim: int, spacing: float) -> FloatArray:
    """A tiny skew shift, after which no two points are equally near: on every rank, and in any units, the same wins."""
    return _TIE_SHIFT * spacing * implicit.diagonals(dim)[0]


def nearest_of(points: FloatArray, x: FloatArray, spacing: float) -> IndexArray:
    """The number of the point nearest to each x."""
    return KDTree(points, balanced_tree=False).query(x + tie_breaker(x.shape[1], spacing))[1]


def shared_by_nearest(points: FloatArray, x: FloatArray, spacing: float) -> tuple[IndexArray, IndexArray, FloatArray]:
    """Each x shared equally among the points that tie for nearest: the numbers of both, and the fractions."""
    distances, nearest = KDTree(points).query(x, k=np.arange(1, 2 ** points.shape[1] + 1))
    tied = distances < distances[:, :1] + _TIE * spacing
    owners = np.nonzero(tied)[0]
    return owners, nearest[tied], 1 / tied.sum(axis=1)[owners]


@dataclass(frozen=True)
class Walls:
    """An `outline` with the number of each piece's condition. `tracing` is what it was made from."""

    domain: Domain
    tracing: Tracing
    outline: Outline
    conditions: IndexArray

    def onto_surface(self, x: FloatArray) -> FloatArray:
        """Points of the outline, moved the little way to the true surface if that is curved."""
        if not self.tracing.curved:
            return x
        off = abs(distance_to(self.domain, x)) > self.outline.tolerance
        x = x.copy()
        x[off] = implicit.descend(lambda y: distance_to(self.domain, y), x[off], _NEWTON_SCALE * self.outline.spacing)
        return x

    def with_fragments(self, fragments: Outline, parents: IndexArray) -> "Walls":
        """The same walls in smaller pieces."""
        return replace(self, outline=fragments, conditions=self.conditions[parents])


def walls_of(model: Model, grid: Grid, facets_per_cell: float) -> Walls:
    """The surface, cut at the grid's cells and where the condition changes."""
    tracing = trace(model.domain, grid, float(grid.steps.min()) / facets_per_cell)
    conditions = model.conditions
    walls = Walls(model.domain, tracing, tracing.outline, np.zeros(len(tracing.outline), dtype=int))
    if conditions.same_everywhere:
        return walls

    def condition_at(x: FloatArray) -> IndexArray:
        return conditions.at(walls.onto_surface(x.reshape(-1, grid.dim))).reshape(x.shape[:-1])

    outline = walls.outline
    numbers = condition_at(walls.outline.centroids)
    doubtful = _near_a_change(outline, numbers, grid)
    for _ in range(_HALVINGS[grid.dim]):
        middles = outline.centroids[doubtful, None]
        at_corners = condition_at(middles + _INSET * (outline.corners[doubtful] - middles))
        mixed = doubtful[(at_corners != numbers[doubtful, None]).any(axis=1)]
        if len(mixed) == 0:
            break
        children = clipping.subdivide(outline.corners[mixed])
        halves = outline.take(np.repeat(mixed, children.shape[1]), np.concatenate(children))
        others = np.delete(np.arange(len(outline)), mixed)
        outline = outline.take(others).joined(halves)
        numbers = np.concatenate([numbers[others], condition_at(halves.centroids)])
        doubtful = np.arange(len(others), len(outline))
    return replace(walls, outline=outline, conditions=numbers)


def _near_a_change(outline: Outline, numbers: IndexArray, grid: Grid) -> IndexArray:
    """The pieces that have one of another condition in their own cell or the next."""
    if len(outline) == 0:
        return np.zeros(0, dtype=int)
    sites = grid.sites_at(outline.centroids)
    cell_and_condition = grid.keys(sites) * (numbers.max() + 1) + numbers
    _, firsts, groups = np.unique(cell_and_condition, return_index=True, return_inverse=True)
    adjacent = KDTree(sites[firsts]).query_pairs(1, p=np.inf, output_type="ndarray")
    first, second = numbers[firsts[adjacent.T]]
    return np.flatnonzero(np.isin(groups, adjacent[first != second]))


@dataclass(frozen=True)
class Elements:
    """The pieces of one cell that have one condition and face the same way, taken together.

    `vectors` are the integrals of the normal. `points` and `normals` are those of each element's most central piece.
    `gaps` is how far it is outwards to a wall that faces it (infinite if none is near), and `parallel` the product of
    the two normals, negated.
    """

    of_piece: IndexArray
    cells: IndexArray
    conditions: IndexArray
    areas: FloatArray
    vectors: FloatArray
    centroids: FloatArray
    points: FloatArray
    normals: FloatArray
    gaps: FloatArray
    parallel: FloatArray
    spacing: float

    def __len__(self) -> int:
        return len(self.cells)

    def condition_near(self, x: FloatArray, among: Mask | None = None) -> IndexArray:
        """The condition of the element nearest to each x, or of the nearest whose condition is marked in `among`."""
        chosen = np.arange(len(self)) if among is None else np.flatnonzero(among[self.conditions])
        return self.conditions[chosen[nearest_of(self.points[chosen], x, self.spacing)]]


def elements_of(walls: Walls, cells: IndexArray, reach: float) -> Elements:
    """The elements, given each piece's cell. Gaps are looked for up to the width `reach`."""
    outline = walls.outline
    dim = walls.outline.corners.shape[2]
    axes = np.argmax(abs(outline.normals) * (1 + _AXIS_PREFERENCE * np.arange(dim)), axis=1)
    points_up = outline.normals[np.arange(len(outline)), axes] > 0
    directions = np.where(points_up, 2 * axes + 1, 2 * axes)
    codes = (cells * (walls.conditions.max(initial=0) + 1) + walls.conditions) * 2 * dim + directions
    _, firsts, of_piece = np.unique(codes, return_index=True, return_inverse=True)
    count = len(firsts)
    sizes = abs(outline.areas) + TINIEST
    arms = outline.centroids - outline.centroids[firsts[of_piece]]
    middles = sum_by(of_piece, sizes[:, None] * arms, count) / sum_by(of_piece, sizes, count)[:, None]
    nudge = tie_breaker(dim, outline.spacing)
    handicap = np.where(outline.signs < 0, outline.spacing, 0)  # A piece that is folded over is no fair sample.
    central = least_by(of_piece, lengths(arms - middles[of_piece] + nudge) + handicap)
    points = outline.centroids[central]
    normals = outline.normals[central]
    crossings = outline.crossings(points + 4 * outline.tolerance * normals, points + reach * normals)
    opposite, along = crossings.first(~crossings.leaving, count)
    facing = dot(normals, outline.normals[opposite])
    gaps = np.where(facing < FACING, along * reach, np.inf)
    # At a sharp edge a traced outline can fold over itself, with no body behind the fold.
    slight = np.flatnonzero(walls.tracing.curved & (gaps < _FOLD * outline.spacing))
    behind = points[slight] + (gaps[slight] + _FOLD * outline.spacing)[:, None] * normals[slight]
    gaps[slight[distance_to(walls.domain, behind) >= 0]] = np.inf
    return Elements(
        of_piece=of_piece,
        cells=cells[firsts],
        conditions=walls.conditions[firsts],
        areas=sum_by(of_piece, outline.areas, count),
        vectors=sum_by(of_piece, outline.areas[:, None] * outline.normals, count),
        centroids=outline.centroids[firsts] + middles,
        points=points,
        normals=normals,
        gaps=gaps,
        parallel=-facing,
        spacing=outline.spacing,
    )
