"""A surface as loose flat pieces, none larger than a cell, and the questions that segments ask of it."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from nlframe.arrays import Array, FloatArray, IndexArray, Mask, chunks, dot, lengths
from nlframe.domains import clipping
from nlframe.domains.surface import facet_normals

_STRAIGHT = 0.9  # Walls whose normals have a larger product, within 25°, are one wall with its unevenness.
FACING = -0.5  # Walls whose normals have a smaller product, so under 60° apart, are the two sides of a gap.


def simplex_areas(corners: FloatArray) -> FloatArray:
    """The sizes of points (1), segments or triangles (m, d, d)."""
    return np.ones(len(corners)) if corners.shape[2] == 1 else lengths(facet_normals(corners))


@dataclass(frozen=True)
class Crossings:
    """Where segments cross pieces, sorted by segment and then by `along`, the share of the segment's length."""

    segments: IndexArray
    pieces: IndexArray
    along: FloatArray
    leaving: Mask

    def first(self, chosen: Mask, count: int) -> tuple[IndexArray, FloatArray]:
        """For each of `count` segments the piece and `along` of its first `chosen` crossing, or -1 and infinity."""
        pieces, along = np.full(count, -1), np.full(count, np.inf)
        segments, firsts = np.unique(self.segments[chosen], return_index=True)
        pieces[segments] = self.pieces[chosen][firsts]
        along[segments] = self.along[chosen][firsts]
        return pieces, along


@dataclass(frozen=True)
class Outline:
    """Points, segments or triangles `corners` (m, d, d), with outward unit `normals`.

    `signs` is -1 for a piece that is folded back over others, as a traced surface can be at a sharp edge, and else 1.
    `spacing` is the size of a cell, and places closer than `tolerance` are the same.
    """

    corners: FloatArray
    normals: FloatArray
    signs: FloatArray
    spacing: float
    tolerance: float

    def __len__(self) -> int:
        return len(self.corners)

    @property
    def nudge(self) -> float:
        """A step off the surface that round-off cannot undo, and that is too short to matter."""
        return max(1e-7 * self.spacing, 16 * self.tolerance)

    @functools.cached_property
    def areas(self) -> FloatArray:
        """The pieces' signed sizes."""
        return self.signs * simplex_areas(self.corners)

    @functools.cached_property
    def centroids(self) -> FloatArray:
        """The pieces' middles, (m, d)."""
        first = self.corners[:, 0]
        return first + (self.corners - first[:, None]).mean(axis=1)  # So a wall along an axis is met exactly.

    @functools.cached_property
    def _index(self) -> clipping.BoxIndex:
        return clipping.BoxIndex(self.corners.min(axis=1), self.corners.max(axis=1), self.spacing / 2)

    def take(self, numbers: Array, corners: FloatArray | None = None) -> "Outline":
        """Some of the pieces or, with `corners`, fragments whose parents these are."""
        corners = self.corners[numbers] if corners is None else corners
        return replace(self, corners=corners, normals=self.normals[numbers], signs=self.signs[numbers])

    def joined(self, other: "Outline") -> "Outline":
        """These pieces, then the other's."""
        return replace(
            self,
            corners=np.concatenate([self.corners, other.corners]),
            normals=np.concatenate([self.normals, other.normals]),
            signs=np.concatenate([self.signs, other.signs]),
        )

    def near(self, corners: FloatArray) -> tuple[IndexArray, IndexArray]:
        """The pairs of a given simplex (n, k, d) and a piece whose boxes meet, sorted by the first."""
        slack = 4 * self.tolerance
        return self._index.overlapping(corners.min(axis=1) - slack, corners.max(axis=1) + slack)

    def cut(self, other: "Outline", pairs: tuple[IndexArray, IndexArray]) -> tuple["Outline", IndexArray]:
        """Fragments that the other's pieces do not pass through, and their parents. `pairs` says which may meet."""
        order = np.argsort(pairs[0], kind="stable")
        planes = np.column_stack([other.normals, dot(other.normals, other.centroids)])
        slack = 4 * self.tolerance
        extents = np.stack([other.corners.min(axis=1) - slack, other.corners.max(axis=1) + slack], axis=1)
        sorted_pairs = pairs[0][order], pairs[1][order]
        corners, parents = clipping.split(self.corners, sorted_pairs, planes, extents, self.tolerance)
        return self.take(parents, corners), parents

    def crossings(self, starts: FloatArray, ends: FloatArray) -> Crossings:
        """Every crossing of the segments from `starts` to `ends`, both (n, d)."""
        found = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0), np.zeros(0, dtype=bool))]
        for part in chunks(len(starts), 64):
            segments, pieces = self.near(np.stack([starts[part], ends[part]], axis=1))
            segments = segments + part.start
            start = starts[segments]
            normal = self.normals[pieces]
            direction = ends[segments] - start
            rise = dot(direction, normal)
            grazing = abs(rise) <= self.tolerance
            along = dot(self.corners[pieces, 0] - start, normal) / np.where(grazing, 1, rise)
            met = np.flatnonzero(~grazing & (along >= 0) & (along <= 1))
            met = met[self._holds(pieces[met], start[met] + along[met, None] * direction[met])]
            found.append((segments[met], pieces[met], along[met], rise[met] > 0))
        segments, pieces, along, leaving = (np.concatenate(column) for column in zip(*found))
        order = np.lexsort((along, segments))
        return Crossings(segments[order], pieces[order], along[order], leaving[order])

    def _holds(self, pieces: IndexArray, x: FloatArray) -> Mask:
        """Whether each piece holds a point of its plane."""
        arms = self.corners[pieces] - x[:, None]
        slack = 4 * self.tolerance
        within = ((arms.min(axis=1) <= slack) & (arms.max(axis=1) >= -slack)).all(axis=1)
        if x.shape[1] < 3:
            return within
        edges = np.roll(arms, -1, axis=1) - arms
        turns = dot(np.cross(arms, edges), self.normals[pieces, None])
        allowed = slack * lengths(edges)
        return within & ((turns >= -allowed).all(axis=1) | (turns <= allowed).all(axis=1))

    def separates(self, starts: FloatArray, ends: FloatArray) -> Mask:
        """Whether each segment crosses a gap: it leaves the body, and comes back by a wall that is not next to that.

        To cut across an inner corner or a hollow, round which a way leads within the body, is not to cross a gap.
        """
        crossings = self.crossings(starts, ends)
        exits, left_at = crossings.first(crossings.leaving, len(starts))
        later = crossings.along >= left_at[crossings.segments]
        entries, back_at = crossings.first(~crossings.leaving & later, len(starts))
        found = np.flatnonzero(entries >= 0)
        first, second = self.normals[exits[found]], self.normals[entries[found]]
        products = dot(first, second)
        separated = np.zeros(len(starts), dtype=bool)
        separated[found] = products < FACING
        bent = (products >= FACING) & (products < _STRAIGHT)
        found = found[bent]
        first = first[bent]
        second = second[bent]
        products = products[bent, None]
        # The way round goes just behind both walls, by the place where their planes meet.
        left, back = (starts[found] + at[found, None] * (ends - starts)[found] for at in (left_at, back_at))
        middles = (left + back) / 2
        to_first = dot(left - middles, first)[:, None] - self.nudge
        to_second = dot(back - middles, second)[:, None] - self.nudge
        steps = (to_first - products * to_second) * first + (to_second - products * to_first) * second
        corners = middles + steps / (1 - products**2)
        for places in (left - self.nudge * first, back - self.nudge * second):
            separated[found[self.crossings(places, corners).segments]] = True
        return separated

    def section(self, axis: int, level: float) -> FloatArray:
        """Where triangles meet the plane x[axis] = level, as segments (m, 2, 2) with the body on their left."""
        heights = self.corners[:, :, axis] - level
        below = heights < 0
        met = below.any(axis=1) & ~below.all(axis=1)
        corners = np.delete(self.corners[met], axis, axis=2)
        heights = heights[met]
        triangle, first = np.nonzero(below[met] != np.roll(below[met], -1, axis=1))
        second = (first + 1) % 3
        along = heights[triangle, first] / (heights[triangle, first] - heights[triangle, second])
        ends = corners[triangle, first] + along[:, None] * (corners[triangle, second] - corners[triangle, first])
        return oriented(ends.reshape(-1, 2, 2), np.delete(self.normals[met], axis, axis=1) * self.signs[met, None])


def oriented(corners: FloatArray, normals: FloatArray) -> FloatArray:
    """Segments or triangles with their corners in the order that gives these normals."""
    backwards = dot(facet_normals(corners), normals) < 0
    return np.where(backwards[:, None, None], corners[:, ::-1], corners)
