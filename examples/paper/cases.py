"""The paper's six problems, with its sizes, and one in three dimensions."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import cos, exp, sin
from scipy import special, stats

import nlframe as nl
from examples.paper.spectral import Chebyshev

Array = np.ndarray
Rule = tuple[Array, Array]


@dataclass(frozen=True)
class Law:
    """A distribution, and a rule for it of any size that owes nothing to nlframe."""

    distribution: Any
    rule: Callable[[int], Rule]


def _normal(count: int, transform: Callable[[Array], Array] = np.asarray) -> Rule:
    points, weights = special.roots_hermitenorm(count)
    return transform(0.1 * points), weights / weights.sum()


def _by_density(distribution: Any, lower: float, upper: float) -> Law:
    def rule(count: int) -> Rule:
        points, weights = special.roots_legendre(count)
        points = lower + (points + 1) * (upper - lower) / 2
        return points, weights * distribution.pdf(points) * (upper - lower) / 2

    return Law(distribution, rule)


UNIFORM = {"uniform": _by_density(stats.uniform(-0.1, 0.2), -0.1, 0.1)}
THREE = UNIFORM | {
    "normal": Law(stats.norm(0, 0.1), _normal),
    "lognormal": Law(stats.lognorm(0.1), functools.partial(_normal, transform=exp)),
}


def _weibull(scale: float) -> dict[str, Law]:
    return {"Weibull": _by_density(stats.weibull_min(5, scale=scale), 0, 2.2 * scale)}


@dataclass(frozen=True)
class Case:
    """`problem(h, distribution)` builds it; `solutions(x, nodes)` gives the true solution (K, n) at nodes (K, N)."""

    name: str
    title: str
    problem: Callable[[float, Any], nl.Problem]
    solutions: Callable[[Array, Array], Array]
    dimensions: int
    laws: dict[str, Law]
    divisions: Sequence[int]  # 1 / h in the spatial study,
    sampler: nl.StochasticSampler  # which uses this sampler.
    fixed: int  # 1 / h in the stochastic study,
    levels: Sequence[int] = field(default=range(5))  # which goes through these.
    order: int = 2
    monte_carlo: bool = False

    def converged_rule(self, law: Law) -> Rule:
        """A rule that is far more accurate than any of the study's."""
        if self.name == "section-5":
            return nl.SparseGrid(7).rule([law.distribution] * 4)
        points, weights = law.rule({1: 80, 2: 16, 5: 11}[self.dimensions])
        grid = np.array(list(itertools.product(range(len(points)), repeat=self.dimensions)))
        return points[grid], weights[grid].prod(axis=1)


def _mix_1(xi: Array) -> Array:
    return 5 + cos(xi[..., 0]) + sin(2 * xi[..., 1]) + cos(3 * xi[..., 2]) + sin(4 * xi[..., 3]) + cos(5 * xi[..., 4])


class _Bond1(nl.Coefficient):
    def bond(self, x: Array, y: Array, xi: Array) -> Array:
        return (2 + cos(0.5 * (x[:, 0] + y[:, 0]))) * _mix_1(xi)


def _load_1(points: Array, horizon: float = 0.38) -> Array:
    x = points[:, 0]

    def primitive(d: float) -> Array:
        return sin(1.5 * x + d) - 2 * sin(0.5 * (3 * x + d)) - 3 * d * cos(0.5 * x) + 6 * sin(0.5 * (x + d))

    return -1.5 / horizon**3 * (primitive(horizon) - primitive(-horizon))


def _consistency_1(x: Array, nodes: Array) -> Array:
    return cos(0.5 * x[:, 0]) / _mix_1(nodes)[:, None]


class _Bond2(nl.Coefficient):
    def bond(self, x: Array, y: Array, xi: Array) -> Array:
        return (2 + xi[0]) * (2 + cos(0.3 * (x[:, 0] + y[:, 0])) * cos(0.3 * (x[:, 1] + y[:, 1]))) / 0.525**4


def _consistency_2(x: Array, nodes: Array) -> Array:
    return cos(0.3 * x[:, 0]) * sin(0.3 * x[:, 1]) / (2 + nodes)


def _at_node(solutions: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    return lambda x, xi: solutions(x, xi[None])[0]


def _consistency_2_problem(h: float, law: Any) -> nl.Problem:
    kernel, exact = nl.ConstantKernel(0.525), _at_node(_consistency_2)
    load = nl.manufactured_source(kernel, exact, _Bond2())
    # The factor 2 + xi cancels between A and u, so the load is not random.
    source = functools.partial(lambda x, at: load(x, at), at=np.zeros(1))
    return nl.Problem(nl.Box([0, 0], [1, 1]), kernel, _Bond2(), source=source, boundary=exact, variables=[law])


def _mix_ac(xi: Array) -> Array:
    first, second, third, fourth, fifth = xi.T
    return 1 + exp(sin(first)) + cos(second) + exp(sin(third)) + cos(fourth) + exp(sin(2 * fifth))


def _ac_1(x: Array, nodes: Array) -> Array:
    mix = _mix_ac(nodes)[:, None]
    return np.log(12 + mix * sin(x[:, 0])) / mix


def _ac_2(x: Array, nodes: Array) -> Array:
    square = (x**2).sum(axis=1)
    return (2 * square - cos(nodes) * cos(square)) / 4


def _ac_3_diffusivity(x: Array, xi: Array) -> Array:
    return 3 + sum((cos(30 * xi[k - 1]) - 1) / k**2 * cos(2 * k * x[:, 0]) * sin(2 * k * x[:, 1]) for k in (1, 2))


def _spectral(diffusivity: Callable[[Array, Array], Array], degree: int) -> Callable[[Array, Array], Array]:
    grid = Chebyshev(degree)
    at_node = functools.cache(lambda *xi: grid.solve(diffusivity(grid.points, np.array(xi))))
    return lambda x, nodes: grid.interpolate(np.array([at_node(*xi) for xi in nodes]), x)


SQUARE = nl.Box([-1, -1], [1, 1])
ZERO = nl.Dirichlet(0.0, on="surface")


def section_5_field() -> nl.KarhunenLoeve:
    """The random diffusivity of section 5.2. It needs a floor: it is negative at some of the paper's 441 nodes."""
    return nl.KarhunenLoeve(SQUARE, nl.GaussianCovariance(1.0, 1.0), mean=4.0, modes=4, floor=0.1)


def section_5_problem(h: float) -> nl.Problem:
    """With u = 0 on the surface, which is what makes it second order."""
    return nl.Problem(SQUARE, nl.ConstantKernel(2.8 * h), section_5_field(), source=1.0, boundary=ZERO)


def _ball(x: Array, nodes: Array) -> Array:
    square = (x**2).sum(axis=1)
    return (exp(-nodes * square) - exp(-nodes)) / (6 * nodes)


CASES = {
    case.name: case
    for case in [
        Case(
            "consistency-1",
            "Consistency test 1",
            lambda h, law: nl.Problem(
                nl.Box(-1, 1),
                nl.ConstantKernel(0.38),
                _Bond1(),
                source=_load_1,
                boundary=_at_node(_consistency_1),
                variables=[law] * 5,
            ),
            _consistency_1,
            5,
            THREE,
            (10, 20, 40, 80, 160, 320),
            nl.SparseGrid(4),
            1280,
            order=1,
        ),
        Case(
            "consistency-2",
            "Consistency test 2",
            _consistency_2_problem,
            _consistency_2,
            1,
            THREE | _weibull(0.5),
            (4, 8, 16, 32, 64),
            nl.SparseGrid(4),
            32,
            order=1,
        ),
        Case(
            "ac-1",
            "AC test 1",
            lambda h, law: nl.Problem(
                nl.Box(-1, 1),
                nl.ConstantKernel(3.8 * h),
                lambda x, xi: 12 + _mix_ac(xi) * sin(x[:, 0]),
                source=lambda x: sin(x[:, 0]),
                boundary=_at_node(_ac_1),
                variables=[law] * 5,
            ),
            _ac_1,
            5,
            THREE,
            (10, 20, 40, 80, 160, 320),
            nl.SparseGrid(4),
            5000,
        ),
        Case(
            "ac-2",
            "AC test 2",
            lambda h, law: nl.Problem(
                nl.Ball([0, 0], 1),
                nl.ConstantKernel(3.8 * h),
                lambda x, xi: 1 / (2 + cos(xi[0]) * sin((x**2).sum(axis=1))),
                source=-1.0,
                boundary=_at_node(_ac_2),
                variables=[law],
            ),
            _ac_2,
            1,
            THREE | _weibull(1.0),
            (4, 8, 16, 32, 64),
            nl.TensorGrid(7),
            64,
        ),
        Case(
            "ac-3",
            "AC test 3",
            lambda h, law: nl.Problem(
                SQUARE, nl.ConstantKernel(2.8 * h), _ac_3_diffusivity, source=1.0, boundary=ZERO, variables=[law] * 2
            ),
            _spectral(_ac_3_diffusivity, 40),
            2,
            UNIFORM,
            (4, 8, 16, 32, 64),
            nl.TensorGrid(10),
            32,
            range(6),
            monte_carlo=True,
        ),
        Case(
            "section-5",
            "A Gaussian field on a square",
            lambda h, law: section_5_problem(h),
            _spectral(section_5_field().local, 32),
            4,
            {"normal": Law(stats.norm(), _normal)},
            (4, 8, 16, 32, 64),
            nl.SparseGrid(4),
            64,
            monte_carlo=True,
        ),
        Case(
            "ball",
            "A ball in 3-D",
            lambda h, law: nl.Problem(
                nl.Ball([0, 0, 0], 1),
                nl.ConstantKernel(2.8 * h),
                lambda x, xi: exp(xi[0] * (x**2).sum(axis=1)),
                source=1.0,
                boundary=ZERO,
                variables=[law],
            ),
            _ball,
            1,
            {"uniform": _by_density(stats.uniform(0.2, 0.8), 0.2, 1.0)},
            (4, 8, 16, 32),
            nl.TensorGrid(4),
            16,
            range(3),
        ),
    ]
}
