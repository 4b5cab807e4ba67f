"""Orthonormal polynomials and Gauss rules from a three-term recurrence.

A recurrence is a (2, n) array (a, b) with b[k + 1]·p[k + 1](x) = (x - a[k])·p[k](x) - b[k]·p[k - 1](x) and p[0] = 1.
"""

import numpy as np
from scipy.linalg import eigh_tridiagonal

from nlframe.arrays import FloatArray


def hermite(count: int) -> FloatArray:
    """The recurrence of the standard normal distribution."""
    return np.array([np.zeros(count), np.sqrt(np.arange(count))])


def legendre(count: int) -> FloatArray:
    """The recurrence of the uniform distribution on (-1, 1)."""
    k = np.arange(count)
    return np.array([np.zeros(count), k / np.sqrt(abs(4.0 * k**2 - 1))])


def stieltjes(points: FloatArray, log_weights: FloatArray, count: int) -> FloatArray:
    """The recurrence of a discrete measure. It works on roots of the weights, so far tails do not underflow."""
    recurrence = np.zeros((2, count))
    current = np.exp(log_weights / 2)
    current /= np.linalg.norm(current)
    previous = np.zeros_like(current)
    for k in range(count):
        recurrence[0, k] = (points * current) @ current
        if k + 1 < count:
            following = (points - recurrence[0, k]) * current - recurrence[1, k] * previous
            recurrence[1, k + 1] = np.linalg.norm(following)
            previous = current
            current = following / recurrence[1, k + 1]
    return recurrence


def evaluate(recurrence: FloatArray, x: FloatArray) -> FloatArray:
    """The polynomials of degrees 0 to n - 1 at `x`, (n, len(x))."""
    a, b = recurrence
    values = np.ones((len(a), len(x)))
    for k in range(len(a) - 1):
        values[k + 1] = ((x - a[k]) * values[k] - (b[k] * values[k - 1] if k else 0)) / b[k + 1]
    return values


def gauss_rule(recurrence: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The n-point Gauss rule. Bisection and Christoffel's formula keep small nodes and weights relatively accurate."""
    a, b = recurrence
    if len(a) == 1:
        return a.copy(), np.ones(1)
    nodes = eigh_tridiagonal(a, b[1:], eigvals_only=True, lapack_driver="stebz", tol=1e-300)
    if not a.any():
        nodes = (nodes - nodes[::-1]) / 2
    with np.errstate(over="ignore"):
        weights = 1 / (evaluate(recurrence, nodes) ** 2).sum(axis=0)
    return nodes, weights / weights.sum()


def contrasts(chances: FloatArray, numbers: FloatArray) -> FloatArray:
    """Orthonormal functions of a discrete variable with these probabilities, at the numbered values, (n, len(numbers)).

    The first is 1, and function k sets value k against those before it. Unlike polynomials, they are stable for any n.
    """
    upto = np.cumsum(chances)
    before = upto[:-1, None]
    own = chances[1:, None]
    k = np.arange(1, len(chances))[:, None]
    steps = np.select([numbers < k, numbers == k], [-own, before]) / np.sqrt(own * before * upto[1:, None])
    return np.vstack([np.ones(len(numbers)), steps])


def numbers_at(chances: FloatArray, levels: FloatArray) -> FloatArray:
    """The numbers of a discrete variable's values at which its distribution function reaches these levels."""
    return np.searchsorted(np.cumsum(chances)[:-1], levels).astype(float)
