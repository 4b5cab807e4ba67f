"""Multilevel Monte Carlo: which levels to use, and how many draws to spend on each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlframe import checks
from nlframe.arrays import TINIEST, FloatArray
from nlframe.errors import InputError, warn
from nlframe.samplers.base import MAX_NODES, StochasticSampler, warn_of_own_rule
from nlframe.samplers.campaign import Campaign, FixedCampaign, Plan
from nlframe.samplers.ladder import PILOT, Ladder
from nlframe.samplers.monte_carlo import draws
from nlframe.samplers.variables import SIGHTINGS, Distribution, standardise

_GAIN = 0.9  # A further level must cut the work to this.
_MOST_GROWTH = 8  # Of a term's draws in one round, since its variance may have been overrated.
_MARGIN = 1.02  # On the draws, which spares many small rounds at the end.
_FEWEST = 200  # Draws of the deepest term. Fewer can all miss an event of a few per cent, and so claim no error.
_MOST_FOR_RARE = 20_000


class MultilevelMonteCarlo(StochasticSampler):
    """Monte Carlo that spends most draws on coarser lattices, and a few on the differences from lattice to lattice.

    It makes the coarser lattices itself. The finest is the user's own, so the answer is unbiased for that problem.
    Where coarse lattices do not pay it is plain Monte Carlo, and the summary says so.

    Parameters
    ----------
    tol : float
        The standard error of the mean field to reach, relative and in the L2 norm.
    seed : int
    max_nodes : int
        It stops at so many draws, with a warning.

    Examples
    --------
    >>> field = nl.RandomField(nl.Box(0, 1), nl.ExponentialCovariance(0.5, 0.1), log=True)
    >>> rod = nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.028), field, source=1.0)
    >>> nl.solve(rod, nl.Meshfree(0.01), nl.MultilevelMonteCarlo(tol=0.05)).error.mean < 0.05
    True
    """

    def __init__(self, tol: float, seed: int = 0, *, max_nodes: int = MAX_NODES) -> None:
        name = type(self).__name__
        self.tol = checks.positive(f"{name}: tol", tol)
        if self.tol >= 1:
            raise InputError(f"{name}: tol is a relative error and must be below 1, not {tol!r}. For 1 % write 0.01.")
        self.seed = checks.whole(f"{name}: seed", seed, 0)
        self.max_nodes = checks.whole(f"{name}: max_nodes", max_nodes, PILOT)

    def rule(self, variables: Sequence[Distribution]) -> tuple[FloatArray, FloatArray]:
        raise InputError(
            "MultilevelMonteCarlo chooses its draws from the solutions. Pass it to solve, and read result.nodes."
        )

    def open_campaign(self, variables: Sequence[Distribution]) -> Campaign:
        warn_of_own_rule(self, MultilevelMonteCarlo.rule)
        return _Pilot(_LeastWork(self.tol, self.seed, self.max_nodes, variables))

    def __repr__(self) -> str:
        return f"{type(self).__name__}(tol={self.tol:g}, seed={self.seed})"


@dataclass(frozen=True)
class _LeastWork:
    """The `Strategy` of Giles: counts that meet the error with the least work, from the variances seen so far."""

    tol: float
    seed: int
    max_nodes: int
    variables: Sequence[Distribution]

    def nodes(self, depth: int, count: int) -> FloatArray:
        """The first draws of the term at this depth. At depth 0 they are `MonteCarlo`'s."""
        return draws(self.variables, count, [self.seed, depth] if depth else self.seed)

    def run(self, ladder: Ladder) -> None:
        """Choose the levels, and then add draws in rounds until the error is met."""
        progress = ladder.progress
        fewest = self._fewest_draws(ladder.variables)
        while not progress.targets:
            goes_deeper = self._pays_to_deepen(ladder, fewest)
            ladder.settle(progress.depth, goes_deeper)
            if goes_deeper:
                progress.depth += 1
            else:
                progress.targets = self._least_counts(progress.depth, fewest)
        works = _term_works(ladder, progress.depth)
        while True:
            ladder.advance(progress.targets)
            spreads = ladder.spreads()
            counts = np.array([spread.count for spread in spreads])
            variances = np.array([spread.difference for spread in spreads])
            allowed = self.tol**2 * ladder.squared_size()
            reached = float(np.sum(variances / counts))
            if reached <= allowed:
                return
            room = self.max_nodes - counts.sum()
            if room <= len(counts):
                warn(
                    f"MultilevelMonteCarlo reached max_nodes={self.max_nodes} with a relative error of "
                    f"{self.tol * math.sqrt(reached / max(allowed, TINIEST)):.2g}, above tol = {self.tol:g}. Raise "
                    "one of them. If the mean is 0 it has no relative error: use MonteCarlo."
                )
                return
            further = np.clip(_MARGIN * best_counts(variances, works, allowed), counts, _MOST_GROWTH * counts) - counts
            further *= min(1, (room - len(counts)) / further.sum())
            progress.targets = (counts + np.ceil(further).astype(int)).tolist()

    def _fewest_draws(self, variables: Sequence[Distribution]) -> int:
        """So many must be seen before their variance is believed."""
        fewest = _FEWEST if variables else PILOT
        for variable in standardise(variables):
            chance = variable.rare_chance()
            if chance * min(self.max_nodes, _MOST_FOR_RARE) >= SIGHTINGS:
                fewest = max(fewest, math.ceil(SIGHTINGS / chance))
            else:
                warn(
                    f"{variable.label} has a value of probability {chance:.2g}. The draws may all miss it, and their "
                    "standard error would not show that. A grid solves for every value; or solve for that one apart."
                )
        return fewest

    def _least_counts(self, deepest: int, fewest: int) -> list[int]:
        return [PILOT] * deepest + [max(min(fewest, self.max_nodes - PILOT * deepest), PILOT)]

    def _pays_to_deepen(self, ladder: Ladder, fewest: int) -> bool:
        depth = ladder.progress.depth
        here, deeper = ladder.work(depth), ladder.work(depth + 1)
        assert here is not None
        if deeper is None or deeper > _GAIN**2 * here:
            return False
        trial = ladder.try_level(depth)
        if trial is None:
            return False
        allowed = self.tol**2 * ladder.squared_size()
        above = [spread.difference for spread in ladder.spreads()]

        def total_work(variances: list[float]) -> float:
            deepest = len(variances) - 1
            works = _term_works(ladder, deepest)
            counts = best_counts(np.array(variances), works, allowed)
            return float(np.maximum(counts, self._least_counts(deepest, fewest)) @ works)

        return total_work([*above, trial.difference, trial.coarse]) < _GAIN * total_work([*above, trial.fine])


def _term_works(ladder: Ladder, deepest: int) -> FloatArray:
    works = np.array([ladder.work(depth) for depth in range(deepest + 1)], dtype=float)
    return works + np.append(works[1:], 0)


def best_counts(variances: FloatArray, works: FloatArray, allowed: float) -> FloatArray:
    """The counts n with Σ variance / n = `allowed` that take the least work: n ∝ sqrt(variance / work)."""
    total = np.sqrt(variances * works).sum()
    with np.errstate(over="ignore"):
        return np.sqrt(variances / works) * total / max(allowed, TINIEST)


class _Pilot(FixedCampaign):
    """The first draws on the user's own lattice, which are all that is known beforehand."""

    def __init__(self, strategy: _LeastWork) -> None:
        ones = np.ones((PILOT, 1))
        plan = Plan(strategy.nodes(0, PILOT), ones[:, 0] / PILOT, ones, "draws", seed=strategy.seed)
        super().__init__(plan, strategy.variables)
        self.total = None
        self.multilevel = strategy
