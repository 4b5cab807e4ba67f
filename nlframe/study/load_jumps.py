"""What a source with a jump loses by being read at points. Nested lattices can all lose the same, and so agree."""

import numpy as np

from nlframe.arrays import TINIEST, FloatArray, chunks, spread
from nlframe.problem.model import Model

_PAIRS = 16  # Of opposite places in each cell.
_JUMP = 0.3  # Of the largest value: a second difference across half a cell that no resolved function has.


def misplaced_share(model: Model, x: FloatArray, spacing: float, xi: FloatArray, t: float) -> float:
    """By how much the source's total at these points is off, for its jumps alone, as a share of that total."""

    def density(points: FloatArray) -> FloatArray:
        return model.sources.density_at(points)(xi, t)

    at_points = density(x)
    offsets = spacing * (spread(_PAIRS, x.shape[1]) - 0.5)
    missed = 0.0
    for part in chunks(len(x), offsets.size):
        sides = np.array([x[part, None] + offsets, x[part, None] - offsets])
        beside = density(sides.reshape(-1, x.shape[1])).reshape(sides.shape[:-1])
        bends = beside.sum(axis=0) - 2 * at_points[part, None]
        jumps = abs(bends) > _JUMP * max(abs(at_points).max(), abs(beside).max())
        if jumps.any():
            is_inside = model.domain.contains(sides[0][jumps]) & model.domain.contains(sides[1][jumps])
            missed += bends[jumps] @ is_inside / (2 * _PAIRS)
    return float(abs(missed) / max(abs(at_points).sum(), abs(missed), TINIEST))
