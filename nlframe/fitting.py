"""Local polynomial fits to values at scattered points."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from nlframe.arrays import TINIEST, FloatArray, IndexArray, Mask, chunks, lengths

_NEIGHBOURS = {1: (2, 10, 28), 2: (4, 14, 36)}  # Of an interpolation: by its degree, and then the dimension.


def exponents(dim: int, degree: int) -> IndexArray:
    """The powers (m, dim) of all monomials up to `degree`, by rising degree."""
    powers = (p for p in itertools.product(range(degree + 1), repeat=dim) if sum(p) <= degree)
    return np.array(sorted(powers, key=sum))


def monomials(z: FloatArray, powers: IndexArray) -> FloatArray:
    """z**powers for points (..., d) and powers (m, d), as (m, ...)."""
    known: dict[tuple[int, ...], FloatArray] = {}
    values = np.empty((len(powers), *z.shape[:-1]))
    axes = np.ascontiguousarray(np.moveaxis(z, -1, 0))

    def power_of(power: tuple[int, ...]) -> FloatArray | float:
        if not any(power):
            return 1.0
        if power not in known:
            axis = next(k for k, p in enumerate(power) if p)
            known[power] = power_of((*power[:axis], power[axis] - 1, *power[axis + 1 :])) * axes[axis]
        return known[power]

    for row, power in zip(values, powers.tolist()):
        row[...] = power_of(tuple(power))
    return values


def neighbourhoods(
    tree: KDTree, x: FloatArray, count: int, reach: float = np.inf
) -> tuple[IndexArray, FloatArray, FloatArray]:
    """The `count` tree points nearest to each x: their numbers and weights (n, count), and a radius (n,).

    Weights peak at x and vanish at the radius, the distance of the first point left out. So it does not matter
    which of several equally distant points the tree returns, and every rank finds the same fit.
    """
    distances, numbers = tree.query(x, k=count + 1, distance_upper_bound=reach)
    radius = np.minimum(distances[:, -1], reach)
    if np.isinf(radius).any():
        radius[:] = 2 * np.where(np.isinf(distances), 0, distances).max(axis=1) + TINIEST
    ratio = np.minimum(distances[:, :-1] / radius[:, None], 1)
    return np.minimum(numbers[:, :-1], tree.n - 1), (1 - ratio**2) ** 2 / (ratio**2 + 0.02), radius


def fit_weights(z: FloatArray, weights: FloatArray, target: FloatArray, powers: IndexArray) -> FloatArray:
    """The factors (n, k) from values at `z` (n, k, d) to a weighted least-squares fit's value at `target` (n, d).

    Coordinates must be of order 1. Terms that the points do not determine drop out.
    """
    basis = np.moveaxis(monomials(z, powers), 0, 1)
    weighted = basis * (weights / np.maximum(weights.sum(axis=1, keepdims=True), TINIEST))[:, None, :]
    gram = weighted @ basis.transpose(0, 2, 1)
    ridge = np.diag(np.array([1e-16, 1e-10, 1e-8])[powers.sum(axis=1)])
    wanted = monomials(target, powers).T[:, :, None]
    multipliers = np.linalg.solve(gram + ridge, wanted)
    multipliers += np.linalg.solve(gram + ridge, wanted - gram @ multipliers)
    return (multipliers.transpose(0, 2, 1) @ weighted)[:, 0]


def interpolation(
    tree: KDTree, x: FloatArray, separated: Callable[[FloatArray, FloatArray], Mask] | None = None, degree: int = 1
) -> tuple[IndexArray, FloatArray]:
    """Numbers of tree points and factors, both (n, k), that interpolate to `x`: exact at them, and for a
    polynomial of this `degree`, 1 or 2.

    A tree point takes no part where `separated(points, places)` says so.
    """
    dim = x.shape[1]
    count = _NEIGHBOURS[degree][dim - 1]
    numbers = np.empty((len(x), count), dtype=np.int64)
    factors = np.empty((len(x), count))
    for part in chunks(len(x), count * (dim + 1)):
        numbers[part], weights, radius = neighbourhoods(tree, x[part], count)
        if separated is not None:
            hidden = separated(np.concatenate(tree.data[numbers[part]]), np.repeat(x[part], count, axis=0))
            hidden = hidden.reshape(weights.shape)
            order = np.argsort(hidden, axis=1, kind="stable")
            numbers[part] = np.take_along_axis(numbers[part], order, axis=1)
            weights = np.take_along_axis(np.where(hidden, 0, weights), order, axis=1)
        z = (tree.data[numbers[part]] - x[part, None]) / radius[:, None, None]
        weights[:, 0] += 1e-9
        factors[part] = fit_weights(z, weights, np.zeros((len(z), dim)), exponents(dim, degree))
        nearest = (lengths(z[:, 0]) < 1e-7) | (abs(factors[part]).sum(axis=1) > 8)
        factors[part][nearest] = np.arange(count) == 0
    return numbers, factors / factors.sum(axis=1, keepdims=True)
