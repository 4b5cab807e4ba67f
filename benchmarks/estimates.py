"""How honest the grids' error estimates are, on seeded problems whose moments adaptive quadrature gives.

Each problem's solution is f(ξ)·(1 - x²), which the scheme has exactly, so all of the error is the sampler's.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import integrate, stats

import nlframe as nl
from scripts.doctables import markdown

SEED = 0
HONEST = 3  # The true error may be this many times the estimate.
SOLVER_NOISE = 1e-7  # A smaller relative error is not the sampler's.

SAMPLERS: dict[str, Callable[[], list[nl.StochasticSampler]]] = {
    "`SparseGrid`, levels 1, 2, 4 and 8": lambda: [nl.SparseGrid(level) for level in (1, 2, 4, 8)],
    "`SparseGrid`, nested, levels 3 and 8": lambda: [nl.SparseGrid(level, "nested") for level in (3, 8)],
    "`TensorGrid`, 4 and 12 points": lambda: [nl.TensorGrid(points) for points in (4, 12)],
    "`AdaptiveSparseGrid`, tol 0.03, 0.01 and 0.001": lambda: [
        nl.AdaptiveSparseGrid(tol, 400) for tol in (3e-2, 1e-2, 1e-3)
    ],
}


@dataclass(frozen=True)
class Factor:
    """A function of one variable, which has a kink or a peak at `feature`."""

    name: str
    variable: Any
    function: Callable[[Any], Any]
    feature: float

    def moment(self, power: int) -> float:
        """E[f^power], by QUADPACK on either side of the feature."""
        lower, upper = self.variable.support()

        def integrand(x: float) -> float:
            return self.function(x) ** power * self.variable.pdf(x)

        sides = [(lower, self.feature), (self.feature, upper)]
        with np.errstate(over="ignore"):  # Gumbel's density, far to the left.
            return sum(integrate.quad(integrand, *side, epsabs=1e-12, epsrel=1e-11, limit=400)[0] for side in sides)


@dataclass(frozen=True)
class Outcome:
    """The true and the estimated relative errors (mean, std) of one study, and whether it warned of its estimate."""

    true: np.ndarray
    estimated: np.ndarray
    warned: bool

    @property
    def excess(self) -> float:
        """The larger ratio of true to estimated error."""
        return float((self.true / np.maximum(self.estimated, SOLVER_NOISE)).max())


def _families(rng: np.random.Generator) -> list[Any]:
    """Twelve laws. The last two reach below zero."""
    between = rng.uniform
    return [
        stats.uniform(between(0.1, 0.5), 2),
        stats.gamma(between(3, 6)),
        stats.weibull_min(between(2.5, 4)),
        stats.lognorm(between(0.3, 1)),
        stats.beta(between(1, 3), between(2, 5), loc=0.1),
        stats.triang(between(0.2, 0.8), loc=0.2),
        stats.truncnorm(-between(1.5, 2.5), 3, loc=3),
        stats.loguniform(1, between(10, 100)),
        stats.invgauss(between(0.1, 0.4)),
        stats.chi(between(3, 6)),
        stats.norm(1, between(0.2, 1)),
        stats.gumbel_r(1, between(0.2, 1)),
    ]


def _factors(variable: Any, rng: np.random.Generator) -> Iterator[Factor]:
    place = float(variable.ppf(rng.uniform(0.15, 0.85)))
    width = float(variable.std() * rng.uniform(0.3, 1))
    functions = {
        "ξ": lambda x: x,
        "kink": lambda x: abs(x - place) + width,
        "peak": lambda x: 1 / (1 + ((x - place) / width) ** 2),
    }
    if variable.support()[0] >= 0:
        functions |= {"1/ξ": lambda x: 1 / x, "log ξ": lambda x: 3 + np.log(x)}
    for name, function in functions.items():
        yield Factor(f"{name} of {variable.dist.name}", variable, function, place)


def problems(seed: int = SEED) -> list[list[Factor]]:
    """Products of factors: all 56 single ones, and 8 pairs."""
    rng = np.random.default_rng(seed)
    factors = [factor for variable in _families(rng) for factor in _factors(variable, rng)]
    pairs = rng.permutation(len(factors))[:16].reshape(8, 2)
    return [[factor] for factor in factors] + [[factors[first], factors[second]] for first, second in pairs]


def exact_moments(factors: list[Factor]) -> np.ndarray:
    """The mean and the std of the product."""
    mean, square = (np.prod([factor.moment(power) for factor in factors]) for power in (1, 2))
    return np.array([mean, np.sqrt(square - mean**2)])


def outcome(factors: list[Factor], exact: np.ndarray, sampler: nl.StochasticSampler) -> Outcome:
    """Solve one problem by one sampler."""

    def product(xi: np.ndarray) -> float:
        return float(np.prod([factor.function(value) for factor, value in zip(factors, xi)]))

    problem = nl.Problem(
        nl.Box(-1, 1),
        nl.ConstantKernel(0.7),
        source=lambda x, xi: 2 * product(xi),
        boundary=lambda x, xi: product(xi) * (1 - x[:, 0] ** 2),
        variables=[factor.variable for factor in factors],
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = nl.solve(problem, nl.Meshfree(0.25), sampler, progress=False)
    centre = np.argmin(abs(result.points[:, 0]))
    found = np.array([result.mean[centre], result.std[centre]])
    warned = any("trusted" in str(entry.message) or "may be too low" in str(entry.message) for entry in caught)
    return Outcome(abs(found / exact - 1), np.array([result.error.mean, result.error.std]), warned)


def estimates() -> dict[str, str]:
    """The summary for docs/samplers.md."""
    cases = [(factors, exact_moments(factors)) for factors in problems()]
    rows = []
    for name, samplers in SAMPLERS.items():
        outcomes = [outcome(*case, sampler) for case in cases for sampler in samplers()]
        judged = [entry for entry in outcomes if not entry.warned]
        excesses = [entry.excess for entry in judged if entry.true.max() > SOLVER_NOISE]
        rows.append(
            [name, len(outcomes), len(outcomes) - len(judged), f"{np.median(excesses):.2f}", f"{max(excesses):.2f}"]
        )
    header = ["Sampler", "Studies", "Warned", "True error / estimate: median", "Largest"]
    return {"estimates": markdown(header, rows)}
