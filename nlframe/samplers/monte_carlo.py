"""Random and quasi-random sampling."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.stats import qmc

from nlframe import checks
from nlframe.arrays import FloatArray
from nlframe.samplers.base import MAX_NODES, PlannedSampler, check_count
from nlframe.samplers.campaign import Plan
from nlframe.samplers.variables import Distribution, at_levels

_BLOCKS = 8


def sobol_points(count: int, dim: int, seed: int) -> FloatArray:
    """Scrambled Sobol points strictly inside the unit cube."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        return qmc.Sobol(dim, seed=seed).random(count) + 2.0**-31


def draws(variables: Sequence[Distribution], count: int, seed: int | list[int]) -> FloatArray:
    """The first `count` draws (count, N) of independent variables that a seed gives."""
    cube = np.random.default_rng(seed).random((count, len(variables)))
    return at_levels(variables, np.maximum(cube, 2.0**-54, out=cube))


class _Sampling(PlannedSampler):
    def __init__(self, samples: int, seed: int = 0, *, max_nodes: int = 10 * MAX_NODES) -> None:
        self.samples = checks.whole(f"{type(self).__name__}: samples", samples, 1)
        self.seed = checks.whole(f"{type(self).__name__}: seed", seed, 0)
        check_count(repr(self), self.samples, checks.whole("max_nodes", max_nodes, 1), "Use fewer samples.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(samples={self.samples}, seed={self.seed})"


class MonteCarlo(_Sampling):
    """Independent draws. The same seed gives the same draws, and more samples only add to them.

    Parameters
    ----------
    samples, seed : int
    max_nodes : int
        A rule with more nodes is refused.

    Examples
    --------
    >>> few, many = (nl.MonteCarlo(count).rule([stats.norm()])[0] for count in (10, 100))
    >>> np.array_equal(few, many[:10])
    True
    """

    def _plan(self, variables: Sequence[Distribution]) -> Plan:
        nodes = draws(variables, self.samples, self.seed)
        ones = np.ones((self.samples, 1))
        return Plan(nodes, ones[:, 0] / self.samples, ones, "draws" if self.samples > 1 else None, seed=self.seed)


class QuasiMonteCarlo(_Sampling):
    """Points of a scrambled Sobol sequence; their number is best a power of two.

    The error estimate is the scatter between eight consecutive blocks, which usually overstates the error.

    Parameters
    ----------
    samples, seed : int
    max_nodes : int
        A rule with more nodes is refused.

    Examples
    --------
    >>> nodes, weights = nl.QuasiMonteCarlo(1024).rule([stats.uniform()])
    >>> print(f"{weights @ nodes[:, 0]:.4f}")
    0.5000
    """

    def _plan(self, variables: Sequence[Distribution]) -> Plan:
        nodes = at_levels(variables, sobol_points(self.samples, len(variables), self.seed))
        weights = np.full(self.samples, 1 / self.samples)
        if self.samples < 2 * _BLOCKS:
            return Plan.plain(nodes, weights)
        blocks = np.eye(_BLOCKS)[np.arange(self.samples) * _BLOCKS // self.samples]
        return Plan(nodes, weights, np.column_stack([weights, blocks]), "blocks")
