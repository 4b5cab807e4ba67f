"""Sums of separable modes at points that mostly lie on a lattice, without a table of all modes at all points."""

import math
from collections.abc import Callable

import numpy as np

from nlframe.arrays import FloatArray

_LEAST_POINTS = 5000  # With fewer, the whole table is as fast.
_SHARED = 8  # Points that share a coordinate on a line of the lattice, at least.
_EMPTIEST = 4  # Sites for each point.


def mode_sums(
    x: FloatArray, tables: Callable[[int, FloatArray], FloatArray], functions: Callable[[FloatArray], FloatArray]
) -> Callable[[FloatArray], FloatArray] | None:
    """Σ c_k φ_k at `x` as a function of c, or None if the points do not suit.

    `tables` gives the modes' factors along an axis at some coordinates, and `functions` the modes at any points.
    """
    if len(x) < _LEAST_POINTS:
        return None
    lines = []
    places = np.zeros(len(x), dtype=np.intp)
    is_on_lines = np.ones(len(x), dtype=bool)
    for column in x.T:
        distinct, counts = np.unique(column, return_counts=True)
        lines.append(distinct[counts >= _SHARED])
        if len(lines[-1]) == 0 or math.prod(map(len, lines)) > _EMPTIEST * len(x):
            return None
        numbers = np.minimum(np.searchsorted(lines[-1], column), len(lines[-1]) - 1)
        is_on_lines &= lines[-1][numbers] == column
        places = places * len(lines[-1]) + numbers
    strays = np.flatnonzero(~is_on_lines)
    at_strays = functions(x[strays]) if len(strays) else None
    *leading, last = (tables(axis, line) for axis, line in enumerate(lines))
    across = leading[0] if len(leading) == 1 else np.concatenate(leading[0][:, None] * leading[1])

    def sums(factors: FloatArray) -> FloatArray:
        values = (across @ (factors * last).T).take(places)
        if at_strays is not None:
            values[strays] = at_strays @ factors
        return values

    return sums
