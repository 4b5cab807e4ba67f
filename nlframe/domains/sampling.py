"""Points that fill a domain, for integrating over it."""

import numpy as np
from scipy.special import roots_legendre

from nlframe.arrays import FloatArray, IndexArray, chunks, spread, tensor_points
from nlframe.domains.base import Domain, bounds_of, distance_to
from nlframe.errors import InputError


def inner_sample(domain: Domain, count: int) -> FloatArray:
    """Those of `count` evenly spread points of the bounds that lie inside."""
    lower, upper = bounds_of(domain)
    x = lower + spread(count, len(lower)) * (upper - lower)
    return x[distance_to(domain, x) < 0]


def _counts(sides: FloatArray, total: float) -> IndexArray:
    """Cells per axis for about `total` near-cubic cells, with at least three across a thin body."""
    counts = np.full(len(sides), 3)
    for done, axis in enumerate(np.argsort(sides)):
        rest = np.sort(sides)[done:]
        counts[axis] = max(3, round(sides[axis] * (total / np.prod(rest)) ** (1 / len(rest))))
        total /= counts[axis]
    return counts


def gauss_interval(lower: float, upper: float, count: int) -> tuple[FloatArray, FloatArray]:
    """Gauss-Legendre points and weights."""
    points, weights = roots_legendre(count)
    return lower + (points + 1) * (upper - lower) / 2, weights * (upper - lower) / 2


def quadrature(domain: Domain, count: int, scales: FloatArray | float = 1.0) -> tuple[FloatArray, FloatArray]:
    """About `count` points (n, d) and positive weights: Gauss on a box, else centroids and volumes of cut cells.

    They are as dense along each axis when that is measured in its `scales`.
    """
    lower, upper = bounds_of(domain)
    dim = len(lower)
    if domain.fills_bounds():
        rules = [gauss_interval(*axis) for axis in zip(lower, upper, _counts((upper - lower) / scales, count))]
        return tensor_points([r[0] for r in rules]), tensor_points([r[1] for r in rules]).prod(axis=1)
    filled = len(inner_sample(domain, 20_000)) / 20_000
    if filled < 1e-3:
        raise InputError("The domain is empty, or fills under 0.1 % of its bounds. Check its sign and its bounds.")
    counts = _counts((upper - lower) / scales, count / filled)
    cell = (upper - lower) / counts
    corners = lower + tensor_points([np.arange(n) for n in counts]) * cell
    fine = int(np.clip((1e6 / len(corners)) ** (1 / dim), 2, 16))
    offsets = tensor_points([(np.arange(fine) + 0.5) / fine] * dim) * cell
    hits = np.empty(len(corners))
    sums = np.empty_like(corners)
    for part in chunks(len(corners), len(offsets)):
        x = (corners[part, None] + offsets).reshape(-1, dim)
        inside = (distance_to(domain, x) < 0).reshape(-1, len(offsets))
        hits[part] = inside.sum(axis=1)
        sums[part] = inside @ offsets
    kept = hits > 0
    return corners[kept] + sums[kept] / hits[kept, None], hits[kept] / len(offsets) * float(np.prod(cell))
