"""Streamed moments of a fine and a coarse solution of the same draws, and what a sum of such terms estimates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nlframe.arrays import TINIEST, FloatArray
from nlframe.parallel.communicator import Communicator
from nlframe.results.moments import Estimates


def _moved(sums: FloatArray, offset: FloatArray) -> FloatArray:
    """Σ (x + offset)^p from Σ x^p, for p = 0, 1, 2 along the first axis."""
    return np.array([sums[0], sums[1] + offset * sums[0], sums[2] + offset * (2 * sums[1] + offset * sums[0])])


class PairMoments:
    """`sums[i, j]` = Σ sⁱ·dʲ for i, j <= 2, where s = fine + coarse and d = fine - coarse, each less its `shift`.

    The two solutions are so alike that moments of their own would lose the difference to round-off.
    """

    def __init__(self, shift: FloatArray, sums: FloatArray, count: int) -> None:
        self.shift = shift
        self.sums = sums
        self.count = count

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "PairMoments":
        """No draws yet."""
        return cls(np.zeros((2, *shape)), np.zeros((3, 3, *shape)), 0)

    @classmethod
    def of_table(cls, fine: FloatArray, coarse: FloatArray) -> "PairMoments":
        """The moments of a few numbers that are known for all draws, (K, ...)."""
        both = np.array([fine + coarse, fine - coarse])
        s, d = (both - both[:, :1])[:, None] ** np.arange(3).reshape(3, *[1] * fine.ndim)
        return cls(both[:, 0], np.einsum("ik...,jk...->ij...", s, d), len(fine))

    def add(self, fine: FloatArray, coarse: FloatArray | float = 0.0) -> None:
        """Take in one draw."""
        both = np.array([fine + coarse, fine - coarse])
        if self.count == 0:
            self.shift = both.copy()
        both -= self.shift
        s, d = both
        powers = np.array([np.ones(s.shape), d, d * d])
        for row in self.sums:
            row += powers
            powers *= s
        self.count += 1

    def _about(self, shift: FloatArray) -> FloatArray:
        in_s, in_d = self.shift - shift
        return _moved(_moved(self.sums, in_s).swapaxes(0, 1), in_d).swapaxes(0, 1)

    def merged(self, own: "PairMoments", comm: Communicator) -> "PairMoments":
        """These, which all ranks have, with each rank's `own` further draws. Collective."""
        shift = self.shift if self.count else comm.max(own.shift if own.count else np.full(own.shift.shape, -np.inf))
        sums = comm.sum(np.ascontiguousarray(own._about(shift)))
        return PairMoments(shift, self.sums + sums, self.count + int(comm.sum(own.count)))

    def statistics(self) -> "PairStatistics":
        """The unbiased estimates from two draws or more."""
        count = self.count
        means = self.shift + np.array([self.sums[1, 0], self.sums[0, 1]]) / count
        central = self._about(means) / (count - 1)
        of_sum, of_difference, product = central[2, 0], central[0, 2], central[1, 1]
        return PairStatistics(
            count=count,
            mean=means[1],
            fine=(of_sum + of_difference + 2 * product) / 4,
            coarse=(of_sum + of_difference - 2 * product) / 4,
            difference=np.maximum(of_difference, 0),
            of_squares=np.maximum(central[2, 2] - product**2 * (count - 1) / count, 0),
        )


@dataclass(frozen=True)
class PairStatistics:
    """The `mean` of fine - coarse, and variances: of each, of their `difference`, and that `of_squares`, the difference
    of their squared deviations.
    """

    count: int
    mean: FloatArray
    fine: FloatArray
    coarse: FloatArray
    difference: FloatArray
    of_squares: FloatArray


def telescoped(terms: Sequence[PairStatistics], carry: Callable[[int, FloatArray], FloatArray]) -> Estimates:
    """The estimates for the finest level, from terms by depth. `carry` takes values to a depth from the next one.

    Each term's `coarse` variance must have been carried in the same way, for the sum to be unbiased.
    """
    totals = np.zeros(())
    for depth, term in reversed(list(enumerate(terms))):
        own = np.array([term.mean, term.fine - term.coarse, term.difference / term.count, term.of_squares / term.count])
        totals = own + carry(depth, totals) if totals.ndim else own
    mean, variance, of_mean, of_variance = totals
    variance = np.maximum(variance, 0)
    # Where the variance is no larger than its own error, the std is known only to the root of that.
    of_std = np.sqrt(of_variance / np.maximum(4 * variance + np.sqrt(of_variance), TINIEST))
    # There the sum may come to 0 by accident, which the variance of the finest level's own draws never does.
    is_lost = (variance**2 < of_variance) & (len(terms) > 1)
    variance = np.where(is_lost, np.maximum(terms[0].fine, variance), variance)
    return Estimates(mean, variance, np.array([np.sqrt(of_mean), of_std]))
