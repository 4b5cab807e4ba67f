"""Geometry of a surface that is known only as the zeros of a function."""

from collections.abc import Callable

import numpy as np

from nlframe.arrays import TINIEST, FloatArray, lengths, tensor_points, unit_vectors

LevelSet = Callable[[FloatArray], FloatArray]


def diagonals(dim: int) -> FloatArray:
    """One unit vector into each orthant, skewed so that none runs along a face or a bisector of a common shape."""
    steps = tensor_points([np.array([-1.0, 1.07]) * scale for scale in (1.0, 0.83, 1.21)[:dim]])
    return steps / lengths(steps)[:, None]


def gradient(function: LevelSet, x: FloatArray, step: float) -> FloatArray:
    """Central differences, (n, d)."""
    shifts = step * np.eye(x.shape[1])
    return np.stack([function(x + shift) - function(x - shift) for shift in shifts], axis=1) / (2 * step)


def unit_normals(function: LevelSet, x: FloatArray, step: float) -> FloatArray:
    """The direction in which the function rises, (n, d)."""
    slope = gradient(function, x, step)
    return unit_vectors(slope)


def descend(function: LevelSet, x: FloatArray, size: float) -> FloatArray:
    """Newton's method from each point to the surface."""
    x = x.copy()
    moving = np.arange(len(x))
    for _ in range(30):
        slope = gradient(function, x[moving], 1e-7 * size)
        flat = lengths(slope) == 0
        slope[flat] = diagonals(x.shape[1])[0]
        step = (function(x[moving]) / lengths(slope) ** 2)[:, None] * slope
        step *= np.minimum(1, 0.25 * size / np.maximum(lengths(step), TINIEST))[:, None]
        x[moving] -= step
        moving = moving[lengths(step) > 1e-13 * size]
        if len(moving) == 0:
            break
    return x


def closest_points(function: LevelSet, x: FloatArray, size: float) -> FloatArray:
    """The zeros of `function` nearest to the points `x`, for a body of diameter `size`."""
    feet = descend(function, x, size)
    # Unless the function is a true distance, Newton lands beside the nearest point. Slide along the surface.
    moving = np.arange(len(x))
    for _ in range(10):
        offset = x[moving] - feet[moving]
        normal = unit_normals(function, feet[moving], 1e-7 * size)
        along = offset - normal * np.einsum("nk,nk->n", offset, normal)[:, None]
        trial = descend(function, feet[moving] + along, size)
        better = lengths(x[moving] - trial) < lengths(offset) - 1e-14 * size
        moving = moving[better]
        feet[moving] = trial[better]
        if len(moving) == 0:
            break
    return feet


def crossing(function: LevelSet, outside: FloatArray, inside: FloatArray) -> FloatArray:
    """A zero on each segment from an outside to an inside point, by the Illinois form of regula falsi."""
    older = np.zeros(len(inside))
    newer = np.ones(len(inside))
    old_values = function(inside).copy()
    new_values = function(outside).copy()
    moving = np.flatnonzero(new_values > 0)
    for _ in range(60):
        if len(moving) == 0:
            break
        last = newer[moving]
        last_values = new_values[moving]
        trial = last - last_values * (last - older[moving]) / (last_values - old_values[moving])
        values = function(inside[moving] + trial[:, None] * (outside - inside)[moving])
        crossed = (values < 0) != (last_values < 0)
        older[moving] = np.where(crossed, last, older[moving])
        old_values[moving] = np.where(crossed, last_values, old_values[moving] / 2)
        newer[moving], new_values[moving] = trial, values
        moving = moving[(abs(trial - last) > 1e-13) & (values != 0)]
    return inside + newer[:, None] * (outside - inside)
