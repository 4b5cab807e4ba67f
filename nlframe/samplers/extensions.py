"""Nested rules by repeated Kronrod extension: Gauss-Patterson (uniform) and Genz-Keister (normal).

Each step adds the points that raise the degree most. The equations are too ill-conditioned for floats, so they are
solved in 100 digits, in the variable y = x², once per process.
"""

import functools
import math
from typing import TYPE_CHECKING

import numpy as np

from nlframe.arrays import FloatArray

if TYPE_CHECKING:
    import mpmath

# For each rule: the extension that it comes from, the rank by size of a new pair that it leaves out, its degree.
# The normal rules of 7 and 17 points drop one pair from the next rule, as intermediate steps.
RULES: dict[str, tuple[tuple[int, int | None, int], ...]] = {
    "normal": ((0, None, 1), (1, None, 5), (2, 1, 7), (2, None, 15), (3, 2, 17), (3, None, 29), (4, None, 51)),
    "uniform": ((0, None, 1), (1, None, 5), (2, None, 11), (3, None, 23), (4, None, 47), (5, None, 95)),
}
_NEW_PAIRS = {"normal": (0, 1, 3, 5, 8), "uniform": (0, 1, 2, 4, 8, 16)}


def size(kind: str, index: int) -> int:
    """The number of points of a rule."""
    step, omitted, _ = RULES[kind][index]
    return 1 + 2 * (sum(_NEW_PAIRS[kind][: step + 1]) - (omitted is not None))


@functools.cache
def _context() -> "mpmath.MPContext":
    import mpmath

    context = mpmath.mp.clone()
    context.dps = 100
    return context


def _moment(kind: str, power: int) -> "mpmath.mpf":
    """E[y**power]."""
    one = _context().mpf(1)
    return one * math.prod(range(1, 2 * power, 2)) if kind == "normal" else one / (2 * power + 1)


def _integral(kind: str, roots: list["mpmath.mpf"], shift: int) -> "mpmath.mpf":
    """E[y**shift · Π (y - root)]."""
    terms = [1]
    for root in roots:
        terms = [lower - root * same for lower, same in zip([0, *terms], [*terms, 0])]
    return sum(term * _moment(kind, power + shift) for power, term in enumerate(terms))


@functools.cache
def _new_squares(kind: str, step: int) -> list["mpmath.mpf"]:
    """The squares of the points that an extension adds: roots of a polynomial orthogonal against the old points'."""
    if step == 0:
        return []
    mp = _context()
    count = _NEW_PAIRS[kind][step]
    old = [square for earlier in range(step) for square in _new_squares(kind, earlier)]
    moments = [_integral(kind, old, shift + 1) for shift in range(2 * count)]
    hankel = mp.matrix([moments[row : row + count] for row in range(count)])
    terms = [*mp.lu_solve(hankel, [-moment for moment in moments[count:]]), 1]
    companion = mp.matrix([[int(row == column + 1) for column in range(count)] for row in range(count)])
    for row in range(count):
        companion[row, count - 1] = -terms[row]
    roots = [companion[0, 0]] if count == 1 else mp.eig(companion, right=False)
    return sorted(mp.re(root) for root in roots)


@functools.cache
def rule(kind: str, index: int) -> tuple[FloatArray, FloatArray]:
    """Points and weights for the standard normal distribution, or the uniform one on (-1, 1)."""
    step, omitted, _ = RULES[kind][index]
    squares = [square for earlier in range(step) for square in _new_squares(kind, earlier)]
    squares += [square for rank, square in enumerate(_new_squares(kind, step)) if rank != omitted]
    squares = [_context().mpf(0), *sorted(squares)]
    masses = []
    for square in squares:
        others = [other for other in squares if other is not square]
        masses.append(float(_integral(kind, others, 0) / math.prod(square - other for other in others)))
    points = np.array([float(_context().sqrt(square)) for square in squares])
    halves = np.array(masses[1:]) / 2
    return np.concatenate([-points[:0:-1], points]), np.concatenate([halves[::-1], masses[:1], halves])
