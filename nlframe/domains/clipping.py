"""Cutting segments and triangles by planes, and finding the boxes that overlap."""

import numpy as np

from nlframe.arrays import FloatArray, IndexArray, ranges
from nlframe.compiled import compiled
from nlframe.domains.grid import Grid

_MOST_CORNERS = 48  # Of a fragment. Each cut adds at most one, and few cuts do.


class BoxIndex:
    """Small boxes, given by their (m, d) lower and upper corners, sorted into bins as large as the largest."""

    def __init__(self, lower: FloatArray, upper: FloatArray, least_size: float) -> None:
        self._lower = _padded(lower)
        self._upper = _padded(upper)
        self._origin = self._lower.min(axis=0) if len(lower) else np.zeros(3)
        self._size = max(float((upper - lower).max(initial=0)), least_size)
        bins = ((self._lower - self._origin) / self._size).astype(np.int64)
        self._shape = bins.max(axis=0, initial=0) + 1
        keys = np.ravel_multi_index(tuple(bins.T), self._shape)
        self._order = np.argsort(keys, kind="stable")
        self._keys = keys[self._order]
        self._lower = self._lower[self._order]
        self._upper = self._upper[self._order]

    def overlapping(self, lower: FloatArray, upper: FloatArray) -> tuple[IndexArray, IndexArray]:
        """All pairs of a given box and one of the index's that meet, as two arrays of numbers, sorted by the first."""
        lower, upper = _padded(lower), _padded(upper)
        first = np.clip(np.floor((lower - self._origin) / self._size) - 1, 0, self._shape).astype(np.int64)
        last = np.clip(np.floor((upper - self._origin) / self._size), -1, self._shape - 1).astype(np.int64)
        arguments = (lower, upper, first, last, self._shape, self._keys, self._lower, self._upper)
        pairs = np.empty((4 * len(lower), 2), dtype=np.int64)
        count = _find_overlaps(*arguments, pairs)
        if count > len(pairs):
            pairs = np.empty((count, 2), dtype=np.int64)
            _find_overlaps(*arguments, pairs)
        return pairs[:count, 0], self._order[pairs[:count, 1]]


def _padded(x: FloatArray) -> FloatArray:
    return np.ascontiguousarray(np.pad(x, ((0, 0), (3 - x.shape[1], 0))))


@compiled("i8(f8[:, ::1], f8[:, ::1], i8[:, ::1], i8[:, ::1], i8[::1], i8[::1], f8[:, ::1], f8[:, ::1], i8[:, ::1])")
def _find_overlaps(
    lower: FloatArray,
    upper: FloatArray,
    first: IndexArray,
    last: IndexArray,
    shape: IndexArray,
    keys: IndexArray,
    their_lower: FloatArray,
    their_upper: FloatArray,
    pairs: IndexArray,
) -> int:
    """Search each box's bins from `first` to `last`. Returns the count of pairs, also if `pairs` is too short."""
    count = 0
    for box in range(len(lower)):
        for i in range(first[box, 0], last[box, 0] + 1):
            for j in range(first[box, 1], last[box, 1] + 1):
                row = (i * shape[1] + j) * shape[2]
                for other in range(np.searchsorted(keys, row + first[box, 2]), len(keys)):
                    if keys[other] > row + last[box, 2]:
                        break
                    meet = True
                    for axis in range(3):
                        meet &= their_lower[other, axis] <= upper[box, axis]
                        meet &= their_upper[other, axis] >= lower[box, axis]
                    if meet:
                        if count < len(pairs):
                            pairs[count, 0], pairs[count, 1] = box, other
                        count += 1
    return count


def split(
    corners: FloatArray, pairs: tuple[IndexArray, IndexArray], planes: FloatArray, extents: FloatArray, tolerance: float
) -> tuple[FloatArray, IndexArray]:
    """Cut simplices (m, d, d) into smaller ones that lie on one side of every cutter. Returns them and their parents.

    `pairs` are the numbers of a simplex and of a cutter, sorted by the first. A cutter is the plane n·x = c, a row
    (n, c) of `planes`, and acts only on fragments that meet its box, a row (lower, upper) of `extents`.
    """
    if corners.shape[2] == 1 or len(pairs[0]) == 0:
        return corners, np.arange(len(corners))
    indptr = np.searchsorted(pairs[0], np.arange(len(corners) + 1))
    arrays = [np.ascontiguousarray(array) for array in (corners, indptr, pairs[1], planes, extents)]
    count = len(corners) + 2 * len(pairs[0])
    while True:
        fragments = np.empty((count, *corners.shape[1:]))
        parents = np.empty(count, dtype=np.int64)
        count = _split(*arrays, tolerance, fragments, parents)
        if count <= len(parents):
            return fragments[:count], parents[:count]


def split_by_planes(corners: FloatArray, levels: list[FloatArray], tolerance: float) -> tuple[FloatArray, IndexArray]:
    """Cut simplices by the planes x[axis] = level, for each axis's rising `levels`."""
    dim = corners.shape[2]
    simplices = []
    cutters = []
    planes = []
    before = 0
    for axis, heights in enumerate(levels):
        first = np.searchsorted(heights, corners[:, :, axis].min(axis=1) + tolerance)
        counts = np.maximum(np.searchsorted(heights, corners[:, :, axis].max(axis=1) - tolerance) - first, 0)
        simplices.append(np.repeat(np.arange(len(corners)), counts))
        cutters.append(ranges(first, counts) + before)
        before += len(heights)
        planes.append(np.column_stack([np.tile(np.eye(dim)[axis], (len(heights), 1)), heights]))
    simplex, cutter, plane = map(np.concatenate, (simplices, cutters, planes))
    order = np.argsort(simplex, kind="stable")
    everywhere = np.broadcast_to([[-np.inf], [np.inf]], (len(plane), 2, dim))
    return split(corners, (simplex[order], cutter[order]), plane, everywhere, tolerance)


def split_by_cells(corners: FloatArray, grid: Grid) -> tuple[FloatArray, IndexArray]:
    """Cut simplices into fragments that lie in one cell each, and drop those outside the grid."""
    lower, upper = grid.bounds
    corners, parents = split_by_planes(corners, list(np.column_stack([lower, upper])), grid.tolerance)
    centres = corners.mean(axis=1)
    within = ((centres > lower) & (centres < upper)).all(axis=1)
    faces = [(np.arange(n + 1) + offset - 0.5) * step for n, offset, step in zip(grid.shape, grid.offset, grid.steps)]
    corners, children = split_by_planes(corners[within], faces, grid.tolerance)
    return corners, parents[within][children]


def subdivide(corners: FloatArray) -> FloatArray:
    """Halve the edges of segments or triangles (m, d, d), which gives (m, 2 or 4, d, d)."""
    middles = (corners + np.roll(corners, -1, axis=1)) / 2
    children = [[0, 2], [2, 1]] if corners.shape[1] == 2 else [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]
    return np.concatenate([corners, middles], axis=1)[:, children]


@compiled("i8(f8[:, :, ::1], i8[::1], i8[::1], f8[:, ::1], f8[:, :, ::1], f8, f8[:, :, ::1], i8[::1])")
def _split(
    corners: FloatArray,
    indptr: IndexArray,
    cutters: IndexArray,
    planes: FloatArray,
    extents: FloatArray,
    tolerance: float,
    fragments: FloatArray,
    parents: IndexArray,
) -> int:
    """Returns the count of fragments, also if `fragments` is too short. Convex polygons wait on a stack."""
    dim = corners.shape[2]
    count = 0
    depth = np.max(indptr[1:] - indptr[:-1]) + 2
    stack = np.empty((depth, _MOST_CORNERS, dim))
    sizes, resume = np.empty(depth, np.int64), np.empty(depth, np.int64)
    polygon, heights = np.empty((_MOST_CORNERS, dim)), np.empty(_MOST_CORNERS)
    for simplex in range(len(corners)):
        for corner in range(dim):
            for axis in range(dim):
                stack[0, corner, axis] = corners[simplex, corner, axis]
        sizes[0] = dim
        resume[0] = indptr[simplex]
        top = 0
        while top >= 0:
            size = sizes[top]
            found = -1
            for entry in range(resume[top], indptr[simplex + 1] if size < _MOST_CORNERS - 4 else 0):
                cutter = cutters[entry]
                lowest = 0.0
                highest = 0.0
                for corner in range(size):
                    height = -planes[cutter, dim]
                    for axis in range(dim):
                        height += planes[cutter, axis] * stack[top, corner, axis]
                    heights[corner] = height if abs(height) > tolerance else 0.0
                    lowest = min(lowest, heights[corner])
                    highest = max(highest, heights[corner])
                if lowest == 0 or highest == 0:
                    continue
                meets = True
                for axis in range(dim):
                    below, above = False, False
                    for corner in range(size):
                        below |= stack[top, corner, axis] <= extents[cutter, 1, axis]
                        above |= stack[top, corner, axis] >= extents[cutter, 0, axis]
                    meets &= below and above
                if meets:
                    found = entry
                    break
            if found < 0:  # Nothing cuts it any more: give it out as a fan.
                for blade in range(size - dim + 1):
                    if count < len(parents):
                        parents[count] = simplex
                        for corner in range(dim):
                            for axis in range(dim):
                                fragments[count, corner, axis] = stack[top, corner + blade if corner else 0, axis]
                    count += 1
                top -= 1
                continue
            for corner in range(size):
                for axis in range(dim):
                    polygon[corner, axis] = stack[top, corner, axis]
            for half in range(2):
                slot = top + half
                sign = 1.0 - 2.0 * half
                kept = 0
                for corner in range(size):
                    following = (corner + 1) % size
                    if sign * heights[corner] >= 0:
                        for axis in range(dim):
                            stack[slot, kept, axis] = polygon[corner, axis]
                        kept += 1
                    if heights[corner] * heights[following] < 0 and (dim == 3 or corner == 0):
                        along = heights[corner] / (heights[corner] - heights[following])
                        for axis in range(dim):
                            edge = polygon[following, axis] - polygon[corner, axis]
                            stack[slot, kept, axis] = polygon[corner, axis] + along * edge
                        kept += 1
                sizes[slot] = kept
                resume[slot] = found + 1
            top += 1
    return count
