"""The error of a grid, judged from how its polynomial's coefficients decay. This takes no further solves.

A rule that resolves the degrees up to m misses the mean by the terms from about 2·m on, and the variance by the squares
of those past m. Where the coefficients fall fast, those terms are extrapolated. At a kink or beside a singularity they
fall slowly, the last ones are damped by aliasing, and the error is about as large as the later coefficients themselves.

The constants are set so that the true error stays within three times the estimate in benchmarks/estimates.py.
"""

import enum
from dataclasses import dataclass

import numpy as np

from nlframe.arrays import FloatArray, IndexArray, Mask, sum_by

_FAST = 0.35  # The ratio of one degree's size to the last's, below which even an irregular decay is taken to go on.
_RISE, _DROP, _LAST_DROP = 1.08, 0.55, 0.25  # How that ratio may change in a regular decay. Aliasing lowers the last.
_SAFETY = 3
_UNKNOWN = 0.5  # With just one degree, the mean's error is put at this much of the std.
_UNSEEN = 0.1  # With just two degrees, the second is taken to be at least this much of the first.
_HIDDEN = {2: 0.25, 3: 0.15}  # By the top degree: how much of the std a kink or a peak between so few nodes can hide.
_HIDDEN_OF_MEAN = 0.25  # Two nodes can miss a peak altogether, and then their std says nothing.
_STALLED = 0.5  # If the last coefficients are this large against the largest, nothing is known of the rest.
_LEAST_TO_JUDGE = 4  # Degrees.
_RESOLVED = 1e-6  # Of the std: coefficients below this have died out.
_TINY = 1e-150


class Smoothness(enum.Enum):
    """What is known beforehand of a quantity's dependence on xi."""

    ANALYTIC = enum.auto()
    UNKNOWN = enum.auto()
    KINKED = enum.auto()


@dataclass(frozen=True)
class Verdict:
    """For each quantity: the estimated errors of the `mean` and the `std`, whether its decay has `stalled`, and
    whether it is `steady` in every variable, as a smooth quantity's is.
    """

    mean: FloatArray
    std: FloatArray
    stalled: Mask
    steady: Mask


class _Tail:
    """What the coefficients' sizes by degree (0 to `top`) say of the missed ones: they are `factor` times the `later`
    ones. `left` is the last ones over the largest.
    """

    def __init__(self, sizes: FloatArray, std: FloatArray, smoothness: Smoothness) -> None:
        self.top = top = len(sizes) - 1
        largest = np.maximum(sizes[1:].max(axis=0), _TINY)
        self.steady = np.zeros(std.shape, dtype=bool)
        if top == 1:
            self.later = sizes[1]
            self.factor = np.full(std.shape, _UNKNOWN)
            self.left = np.ones(std.shape)
            return
        if top == 2:
            self.later = last = np.maximum(sizes[2], _UNSEEN * sizes[1])
            ratio = last / largest
        else:
            last = _last_two(sizes, top)
            self.later = _last_two(sizes, max(top - top // 3, 3))
            middle = np.maximum(_last_two(sizes, (top + 1) // 2), _TINY)
            ratio = np.maximum((last / largest) ** (1 / (top - 2)), (last / middle) ** (1 / (top // 2)))
        self.left = last / largest
        self.factor = np.minimum(ratio / _FAST, 1) ** top
        if smoothness is not Smoothness.KINKED and top > 2:
            missed = _if_regular(sizes)
            self.factor = np.minimum(self.factor, missed / np.maximum(self.later, _TINY))
            self.steady = np.isfinite(missed) | (last <= _RESOLVED * std)
        if smoothness is not Smoothness.ANALYTIC and top in _HIDDEN:
            hidden = np.where(sizes[2:].max(axis=0) > _RESOLVED * std, _HIDDEN[top] * largest, 0)
            self.factor = np.maximum(self.factor, hidden / np.maximum(self.later, _TINY))


def _last_two(sizes: FloatArray, degree: int) -> FloatArray:
    """Two degrees together, since an even or an odd function has only every other one."""
    return np.hypot(sizes[degree], sizes[degree - 1]) if degree > 1 else sizes[degree]


def _if_regular(sizes: FloatArray) -> FloatArray:
    """The size of the missed terms if the sizes fall steadily, as a smooth quantity's do; else infinity."""
    top = len(sizes) - 1
    ratios = np.minimum(sizes[2:] / np.maximum(sizes[1:-1], _TINY), 1)
    later = ratios[(len(ratios) - 1) // 3 :]
    changes = later[1:] / np.maximum(later[:-1], _TINY)
    # Sizes like ρ^k / k, as of a logarithm, have ratios that rise at first.
    degrees = np.arange(top - len(changes) + 1, top + 1)
    rise = _RISE * (1 + 1 / (degrees * (degrees - 2)))[:, None]
    regular = (later < 1).all(axis=0) & ((changes < rise) & (changes > _LAST_DROP)).all(axis=0)
    regular &= (changes[:-1] > _DROP).all(axis=0)
    ratio = np.minimum(later.max(axis=0), 0.99)
    return np.where(regular, _SAFETY * sizes[top - 1] * ratio ** (top + 1) / (1 - ratio) ** 2, np.inf)


def judge(
    degrees: IndexArray, squares: FloatArray, costs: FloatArray | None, level: int, smoothness: Smoothness
) -> Verdict:
    """`squares` (P, m) are the squared coefficients of the products with these `degrees` (P, N).

    A sparse grid has all products whose degrees, times the variables' `costs`, add up to at most its `level`.
    """
    std = np.sqrt(squares[1:].sum(axis=0))

    def tail_by(heights: IndexArray, top: int) -> _Tail:
        sums = sum_by(heights, squares, max(heights.max(), top) + 1)
        return _Tail(np.sqrt(sums[: top + 1]), std, smoothness)

    tails = [tail_by(column, int(column.max())) for column in degrees.T if column.max() > 0]
    steady = np.all([tail.steady for tail in tails], axis=0)
    if costs is not None and level > 1:
        heights = np.ceil(degrees @ costs - 1e-9).astype(int)
        mixed = (np.count_nonzero(degrees, axis=1) > 1) & (heights <= level)
        tails.append(tail_by(heights, level))
        tails[-1].later = np.minimum(tails[-1].later, np.sqrt(squares[mixed].sum(axis=0)))
    mean = np.sqrt(np.sum([(tail.later * tail.factor) ** 2 for tail in tails], axis=0))
    variance = 2 * std * mean + sum(_SAFETY * tail.top * tail.later**2 * tail.factor for tail in tails)
    stalled = sum(np.where(tail.left > _STALLED, tail.later**2, 0) for tail in tails if tail.top >= _LEAST_TO_JUDGE)
    has_centre = costs is not None and len(costs) > 1
    if smoothness is not Smoothness.ANALYTIC and degrees.max() == 1 and not has_centre:
        mean = np.maximum(mean, _HIDDEN_OF_MEAN * np.sqrt(squares[0]))
    return Verdict(mean, np.sqrt(std**2 + variance) - std, stalled > 0.01 * std**2, steady)
