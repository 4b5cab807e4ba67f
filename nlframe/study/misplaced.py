"""What data with a jump lose by being read at points. Nested lattices can all lose the same, and so agree."""

from collections.abc import Callable

import numpy as np

from nlframe.arrays import TINIEST, FloatArray, chunks, spread
from nlframe.domains.base import Domain
from nlframe.problem.material import Material
from nlframe.problem.model import Model

Density = Callable[[FloatArray], FloatArray]

_PAIRS = {1: 128, 2: 16, 3: 16}  # Of opposite places in each cell, by dimension. In 1-D a jump lies in one cell alone.
_JUMP = 0.3  # Of the largest value: a second difference across half a cell that no resolved function has.


def densities_of(model: Model, xi: FloatArray, t: float) -> dict[str, Density]:
    """By name, what a lattice reads at its points and adds up. A jump of the coefficient shows between lattices."""

    def of(material: Material) -> Density:
        return lambda x: material.at_points(x)(xi)

    found: dict[str, Density] = {"source": lambda x: model.sources.density_at(x)(xi, t)}
    for name, material in (("capacity", model.capacity), ("reaction", model.reaction)):
        if material is not None and material.local:
            found[name] = of(material)
    return found


def misplaced_share(density: Density, domain: Domain, x: FloatArray, spacing: float) -> float:
    """By how much the density's total at these points is off, for its jumps alone, as a share of that total."""
    at_points = density(x)
    sizes = abs(at_points)
    offsets = spacing * (spread(_PAIRS[x.shape[1]], x.shape[1]) - 0.5)
    missed = 0.0
    for part in chunks(len(x), offsets.size):
        sides = np.array([x[part, None] + offsets, x[part, None] - offsets])
        beside = density(sides.reshape(-1, x.shape[1])).reshape(sides.shape[:-1])
        bends = beside.sum(axis=0) - 2 * at_points[part, None]
        jumps = abs(bends) > _JUMP * max(sizes.max(), abs(beside).max())
        if jumps.any():
            is_inside = domain.contains(sides[0][jumps]) & domain.contains(sides[1][jumps])
            missed += bends[jumps] @ is_inside / (2 * len(offsets))
    return float(abs(missed) / max(sizes.sum(), abs(missed), TINIEST))
