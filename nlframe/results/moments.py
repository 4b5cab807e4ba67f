"""Streamed moments, and the mean, variance and error estimates that follow from them."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas

from nlframe.arrays import TINIEST, FloatArray
from nlframe.parallel.communicator import Communicator
from nlframe.samplers.campaign import Plan


class Moments:
    """Σ w·(u - shift)^p for p = 1, 2... and for each of a plan's sets of weights.

    The shift is the first u. About zero, E[u²] - E[u]² would lose a small variance to round-off, the more so as
    sparse grids have weights of both signs.
    """

    def __init__(self, shift: FloatArray | None, sums: FloatArray, totals: FloatArray) -> None:
        self.shift = shift
        self.sums = sums
        self.totals = totals

    @classmethod
    def empty(cls, plan: Plan, shape: tuple[int, ...]) -> "Moments":
        """No nodes yet. Standard errors of the std take four powers."""
        columns = plan.weight_sets.shape[1]
        return cls(None, np.zeros((columns, 4 if plan.estimate == "draws" else 2, *shape)), np.zeros(columns))

    @classmethod
    def of_table(cls, plan: Plan, values: FloatArray) -> "Moments":
        """The moments of a few numbers that are known at all nodes, (K, m)."""
        moments = cls.empty(plan, values.shape[1:])
        powers = (values - values[0])[:, None] ** np.arange(1, moments.sums.shape[1] + 1)[:, None]
        return cls(values[0], np.tensordot(plan.weight_sets, powers, (0, 0)), plan.weight_sets.sum(axis=0))

    def add(self, values: FloatArray, weights: FloatArray) -> None:
        """Take in one node's values, with its weight in each column."""
        if self.shift is None:
            self.shift = values.copy()
        powers = np.empty(self.sums.shape[1:])
        np.subtract(values, self.shift, out=powers[0])
        for power in range(1, len(powers)):
            np.multiply(powers[power - 1], powers[0], out=powers[power])
        if not self.sums.flags.c_contiguous:
            self.sums = self.sums.copy()
        for sums, weight in zip(self.sums, weights.tolist()):
            if weight and sums.size:
                blas.daxpy(powers.ravel(), sums.reshape(-1), a=weight)  # In place, and with no temporary.
        self.totals += weights

    def about(self, shift: FloatArray) -> FloatArray:
        """The sums about another shift."""
        if self.shift is None:
            return self.sums
        offset = self.shift - shift
        old = [self.totals.reshape(-1, *[1] * offset.ndim), *self.sums.swapaxes(0, 1)]
        new = [sum(math.comb(p, k) * old[k] * offset ** (p - k) for k in range(p + 1)) for p in range(1, len(old))]
        return np.stack(new, axis=1)  # type: ignore[arg-type]

    def merge(self, other: "Moments") -> None:
        """Take in another set of nodes."""
        if other.shift is not None:
            self.shift = other.shift if self.shift is None else self.shift
            self.sums = self.sums + other.about(self.shift)
            self.totals = self.totals + other.totals

    def reduce(self, comm: Communicator) -> "Moments":
        """The moments over the nodes of all ranks, which hold the same points. Collective."""
        if comm.size == 1:
            return self
        shift = comm.max(np.full(self.sums.shape[2:], -np.inf) if self.shift is None else self.shift)
        return Moments(shift, comm.sum(self.about(shift)), comm.sum(self.totals))


@dataclass(frozen=True)
class Estimates:
    """The mean and the variance, which may be negative, and the estimated errors of the mean and the std."""

    mean: FloatArray
    variance: FloatArray
    errors: FloatArray | None

    def take(self, part: slice) -> "Estimates":
        """Those of a part of the first axis."""
        return Estimates(self.mean[part], self.variance[part], None if self.errors is None else self.errors[:, part])


def estimates_of(moments: Moments, plan: Plan) -> Estimates:
    """Evaluate the moments of all of a plan's nodes."""
    assert moments.shift is not None
    raw = moments.sums / moments.totals.reshape(-1, *[1] * (moments.sums.ndim - 1))
    means = raw[:, 0]
    variances = raw[:, 1] - raw[:, 0] ** 2
    stds = np.sqrt(np.maximum(variances, 0))
    errors: FloatArray | None = None
    if plan.estimate == "level":
        errors = np.fabs([means[0] - means[1], stds[0] - stds[1]])
    elif plan.estimate == "blocks":
        errors = np.std([means[1:], stds[1:]], axis=1, ddof=1) / math.sqrt(len(means) - 1)
    elif plan.estimate == "draws":
        first, second, third, fourth = raw[0]
        kurtic = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4
        of_std = np.sqrt(np.maximum(kurtic - variances[0] ** 2, 0)) / np.maximum(2 * stds[0], TINIEST)
        errors = np.array([stds[0], np.minimum(of_std, stds[0] * len(plan.weights))]) / math.sqrt(len(plan.weights) - 1)
    return Estimates(moments.shift + means[0], variances[0], errors)
