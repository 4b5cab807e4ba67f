"""The dimension-adaptive sparse grid."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from nlframe import checks
from nlframe.arrays import FloatArray
from nlframe.errors import InputError, warn
from nlframe.samplers.base import StochasticSampler, warn_of_own_rule
from nlframe.samplers.campaign import Campaign, Plan, Solutions
from nlframe.samplers.decay import Smoothness
from nlframe.samplers.grids import rule_names
from nlframe.samplers.monte_carlo import sobol_points
from nlframe.samplers.smolyak import Grid, Index, combine, step
from nlframe.samplers.variables import Distribution, typical_node

_PROBES = 16
# Indices are refined if their error is this part of the worst, by classes of a factor of two. Both numbers are odd
# ones, so that round-off, which differs with the ranks, decides no tie.
_WORTH_REFINING, _OFF_TIES = 0.2371, 0.123
_CHAIN = 3  # Changes along an axis that its rate is judged from.
_SLOW, _IRREGULAR = 0.2, 0.6  # Ratios of successive changes: the least that is slow, and the most that is geometric.
_NEGLIGIBLE = 0.03  # Of tol: so small a change says nothing of the rate.


class AdaptiveSparseGrid(StochasticSampler):
    """A sparse grid that is refined where the solution needs it.

    Every solution is kept until the end, so memory grows with the number of nodes.

    Parameters
    ----------
    tol : float
        It stops when the estimated relative errors of the mean and of the std, in the L2 norm, are below this.
    max_solves : int
        Or it stops here, with a warning.
    rule : str or list of str
        As for `SparseGrid`.

    Examples
    --------
    >>> field = nl.KarhunenLoeve(nl.Box(0, 1), nl.GaussianCovariance(0.1), log=True, modes=3)
    >>> rod = nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.28), field, source=1.0)
    >>> nl.solve(rod, nl.Meshfree(0.1), nl.AdaptiveSparseGrid(tol=1e-3)).error.std < 1e-3
    True
    """

    def __init__(self, tol: float, max_solves: int = 10_000, *, rule: str | Sequence[str] = "gauss") -> None:
        self.tol = checks.positive("AdaptiveSparseGrid: tol", tol)
        self.max_solves = checks.whole("AdaptiveSparseGrid: max_solves", max_solves, 1)
        self._rule = rule_names(rule)

    def rule(self, variables: Sequence[Distribution]) -> tuple[FloatArray, FloatArray]:
        raise InputError(
            "AdaptiveSparseGrid chooses its nodes from the solutions. Pass it to solve, and read result.nodes."
        )

    def open_campaign(self, variables: Sequence[Distribution]) -> Campaign:
        warn_of_own_rule(self, AdaptiveSparseGrid.rule)
        return Refinement(self, variables)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(tol={self.tol:g}, max_solves={self.max_solves})"


class Refinement(Campaign):
    """One run of the Gerstner-Griebel algorithm, in batches, with a check at random nodes before it stops.

    Each index adds a difference rule. Indices whose successors have not been tried are `_open`; what they changed
    is the error estimate. Changes of under `rtol` are only the linear solver's. If the solution is known to be kinked,
    a fast decay of the changes is not trusted.
    """

    total = None
    reads_solutions = True

    def __init__(self, sampler: AdaptiveSparseGrid, variables: Sequence[Distribution]) -> None:
        self._sampler = sampler
        self._variables = variables
        self.grid = Grid(variables, sampler._rule)
        if math.prod(family.size(0) for family in self.grid.families) > sampler.max_solves:
            raise InputError(
                f"The discrete variables have more combinations than max_solves={sampler.max_solves}, and a grid "
                "solves for each. Raise it, or use QuasiMonteCarlo."
            )
        self.opening = self._plan_of([()])
        self._changes: dict[Index, FloatArray] = {}
        self._open: set[Index] = set()
        self._probes: dict[int, FloatArray] = {}
        self._solved = 0
        self._sums: FloatArray | float = 0.0
        self._scales = np.ones(2)
        self._starved = False
        self.errors = np.full(2, math.inf)

    @property
    def error(self) -> float:
        """The larger of `errors`, the estimated relative errors of the mean and the std."""
        return float(self.errors.max())

    def probes(self) -> list[list[float]]:
        return [typical_node(self._variables, stream).tolist() for stream in range(3)]

    def signature(self) -> tuple[str, dict[str, FloatArray]]:
        return "adaptive", {}

    def _plan_of(self, indices: Iterable[Index]) -> Plan:
        terms = combine(indices)
        weights = self.grid.weights(terms)
        return Plan(self.grid.nodes(), weights, weights[:, None], None, self.grid, terms)

    def run(self, solutions: Solutions, rtol: float, smoothness: Smoothness) -> Plan:
        self._solutions = solutions
        self._noise = rtol
        self._kinked = smoothness is Smoothness.KINKED
        tol = self._sampler.tol
        self._solve([()])
        self._centre = solutions.sums(np.zeros(1, dtype=int), np.ones(1), 0.0)[0]
        # Two refinements of every variable, since the first alone sees nothing of an even function's variance.
        axes = [((variable, rule),) for rule in (1, 2) for variable in self.grid.refinable]
        self._add([(), *axes])
        self._open.discard(())
        unexplored = self._starved
        while True:
            errors = {index: self._error(index) for index in sorted(self._open)}
            self.errors = sum(errors.values(), np.zeros(2))
            if self._starved:
                break
            if self.error > tol:
                worst = max(max(error) for error in errors.values())
                chosen = [index for index, error in errors.items() if max(error) >= _WORTH_REFINING * worst]
                chosen.sort(key=lambda index: -round(math.log2(max(errors[index]) / worst) + _OFF_TIES))
            else:
                missed = self._missed()
                unexplored = self._starved
                self.errors = np.maximum(self.errors, missed)
                if self.error <= tol or self._starved:
                    break
                # Something that no tried index shows, such as a pure interaction. Widen the grid evenly.
                lowest = min(map(_order, self._open), default=0)
                chosen = [index for index in errors if _order(index) == lowest]
            if not self._refine(chosen):
                break
        if unexplored:
            warn(
                f"AdaptiveSparseGrid ran out of its {self._sampler.max_solves} solves before it could try every "
                f"variable and check the result, so its error estimate ({self.error:.2g}) may be too low. Raise "
                "max_solves."
            )
        elif self.error > tol:
            cause = f"its budget of {self._sampler.max_solves} solves" if self._starved else "its finest rule"
            warn(
                f"AdaptiveSparseGrid reached {cause} with an estimated relative error of {self.error:.2g}, above "
                f"tol = {tol:g}. Raise max_solves or tol; for a rough field use QuasiMonteCarlo."
            )
        return replace(self._plan_of(self._changes), errors=self.errors)

    def _error(self, index: Index) -> FloatArray:
        """What the index changed or, if the changes along one of its axes shrink slowly, all that is still to come."""
        relative = self._changes[index] / self._scales
        for variable, rule in index:
            # The later half of the changes, but no fewer than it takes to see their rate.
            count = min(rule, max(_CHAIN, rule // 2 + 1))
            chain = np.array([self._changes[step(index, variable, -back)] for back in range(count)]) / self._scales
            if count > 1:
                relative = np.maximum(relative, self._still_to_come(chain, rule))
        return np.where(relative > self._noise, relative, 0.0)

    def _still_to_come(self, chain: FloatArray, rule: int) -> FloatArray:
        """From the changes (k, 2) along an axis, the latest first."""
        ratios = chain[:-1] / np.maximum(chain[1:], max(self._noise, _NEGLIGIBLE * self._sampler.tol))
        if rule > _CHAIN and (self._kinked or ratios.max() > _IRREGULAR):
            # At a kink or a singularity, doubling the points gains only a factor of about two.
            return chain.sum(axis=0)
        ratio = np.minimum(ratios.max(axis=0), _IRREGULAR)
        recent = (chain * ratio ** np.arange(len(chain))[:, None]).max(axis=0)
        return np.where(ratio > _SLOW, recent * np.maximum(2 * ratio / (1 - ratio), 1), 0)

    def _refine(self, chosen: list[Index]) -> bool:
        """Try the successors of these indices; returns whether there is anything left to do."""
        families = self.grid.families
        if not chosen or any(rule == families[variable].last for index in chosen for variable, rule in index):
            return False
        new: dict[Index, None] = {}
        closed = (self._changes.keys() - self._open) | set(chosen)
        for index in chosen:
            for variable in self.grid.refinable:
                successor = step(index, variable, 1)
                if all(step(successor, other, -1) in closed for other, _ in successor):
                    new[successor] = None
        self._add([index for index in new if index not in self._changes])
        if not self._starved:
            self._open -= set(chosen)
        return True

    def _solve(self, indices: list[Index]) -> list[Index]:
        """Solve for as many of these indices as the budget allows; returns those."""
        taken = []
        for index in indices:
            if len(self.grid) + self.grid.missing(index) > self._sampler.max_solves:
                self._starved = True
                break
            self.grid.add(index)
            taken.append(index)
        if len(self.grid) > self._solved:
            self._solutions.solve(self.grid.nodes(self._solved))
            self._solved = len(self.grid)
        return taken

    def _add(self, indices: list[Index]) -> None:
        rules = {index: self.grid.sparse_weights(combine([index])) for index in self._solve(indices)}
        norm = self._solutions.norm
        if rules:
            numbers, weights = (np.concatenate(parts) for parts in zip(*rules.values()))
            self._sums = self._sums + self._solutions.sums(numbers, weights, self._centre)
        first, second = np.asarray(self._sums)
        mean = self._centre + first
        variance = abs(second - first**2)
        self._spread = norm(np.sqrt(variance))
        # A mean or a std that is nothing beside the other cannot be resolved relative to itself.
        floor = max(10 * self._noise / self._sampler.tol * self._spread, 1e-2 * self._spread, 1e-150)
        quiet = self._spread <= 10 * self._noise * norm(mean)
        self._scales = np.array([max(norm(mean), floor), math.inf if quiet else 2 * norm(variance)])
        for index, rule in rules.items():
            first, second = self._solutions.sums(*rule, mean)
            self._changes[index] = np.array([norm(first), norm(second)])
            self._open.add(index)

    def _missed(self) -> FloatArray:
        """The relative errors that the grid's polynomial shows at random nodes.

        A misfit e that is unrelated to the grid's polynomial adds e² to the variance. Its average counts against
        the mean only so far as it stands out from its own scatter.
        """
        families = self.grid.families
        if not self._probes:
            if len(self.grid) + _PROBES > self._sampler.max_solves:
                self._starved = True
                return np.zeros(2)
            scores = special.ndtri(sobol_points(_PROBES, len(families), 0))
            germs = np.column_stack([family.germ_at_score(z) for family, z in zip(families, scores.T)])
            self._probes = {self.grid.add_germ(germ): germ for germ in germs}
            self._solve([])
        terms = combine(self._changes)
        misfits = []
        for number, germ in self._probes.items():
            numbers, weights = self.grid.prediction_weights(terms, germ)
            misfits.append(self._solutions.sums(np.append(numbers, number), np.append(weights, -1), self._centre)[0])
        misfit = self._solutions.norm(np.array(misfits)) / math.sqrt(_PROBES)
        if misfit <= 10 * self._noise * self._scales[0]:
            return np.zeros(2)
        bias = self._solutions.norm(np.mean(misfits, axis=0)) - 2 * misfit / math.sqrt(_PROBES)
        return np.array([bias / max(self._scales[0], misfit), 1 - self._spread / math.hypot(self._spread, misfit)])


def _order(index: Index) -> int:
    return sum(rule for _, rule in index)
