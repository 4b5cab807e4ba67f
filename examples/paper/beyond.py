"""Studies that the paper does not have."""

import math
from collections.abc import Sequence

import numpy as np

import nlframe as nl
from examples.paper import galerkin, studies
from examples.paper.cases import CASES, UNIFORM, Array, section_5_problem

# u(0) by PyNucleus's finite elements for A = 1, f = 1 on (-1, 1)^d, u = 0 on the collar, constant kernel, horizon 0.25.
PYNUCLEUS = {1: 0.578823923, 2: 0.33625}
LIMITS = {1: PYNUCLEUS[1], 2: 0.3362752}  # The second by extrapolation; it lies within PyNucleus's own error.
WAVES = {1: np.array([3.0]), 2: np.array([3.0, 2.0])}


def degree_errors(name: str, divisions: int, degrees: Sequence[int]) -> list[float]:
    """The error of the mean in a consistency test, by degree."""
    h, law = 1 / divisions, UNIFORM["uniform"]
    return [studies.spatial_error(CASES[name], law, nl.Meshfree(h, degree=p), h, nl.SparseGrid(1))[0] for p in degrees]


def midpoint_errors(divisions: Sequence[int]) -> dict[str, list[float]]:
    """The error of the mean in AC test 2, as horizon and spacing shrink together."""
    case, law = CASES["ac-2"], UNIFORM["uniform"]
    return {
        scheme.__name__: [
            studies.spatial_error(case, law, scheme(1 / n), 1 / n, nl.TensorGrid(3))[0] for n in divisions
        ]
        for scheme in (nl.Meshfree, nl.Midpoint)
    }


def centre_value(kernel: nl.Kernel, dim: int, divisions: int, **settings: bool) -> float:
    """u(0) for f = 1 on (-1, 1)^dim with u = 0 on the collar."""
    problem = nl.Problem(nl.Box([-1] * dim, [1] * dim), kernel, source=1.0)
    result = nl.solve(problem, nl.Meshfree(1 / divisions, **settings), rtol=1e-10)
    return float(result.interpolate(result.mean, np.zeros((1, dim)))[0])


def on_the_ball(dim: int, order: float, divisions: int) -> tuple[nl.Result, Array]:
    """The fractional Laplacian's solution for f = 1 on the unit ball, and its closed form."""
    problem = nl.Problem(nl.Ball([0] * dim, 1), nl.FractionalKernel(np.inf, order), source=1.0)
    result = nl.solve(problem, nl.Meshfree(1 / divisions))
    factor = math.gamma(dim / 2) / (4**order * math.gamma(1 + order) * math.gamma(dim / 2 + order))
    return result, factor * np.maximum(1 - np.sum(result.points**2, axis=1), 0) ** order


def wave_error(kernel: nl.Kernel, exponent: float, dim: int, divisions: int) -> float:
    """The error for the solution cos(k·x), whose load is known from the kernel's symbol."""
    value = galerkin.wave_eigenvalue(dim, exponent, kernel.horizon, float(np.linalg.norm(WAVES[dim])))

    def wave(x: Array) -> Array:
        return np.cos(x @ WAVES[dim])

    problem = nl.Problem(nl.Box([0] * dim, [1] * dim), kernel, source=lambda x: value * wave(x), boundary=wave)
    result = nl.solve(problem, nl.Meshfree(1 / divisions), rtol=1e-12)
    return float(np.sqrt((result.mean - wave(result.points)) ** 2 @ result.volumes))


def singular_kernels(dim: int) -> dict[str, tuple[nl.Kernel, float]]:
    """Kernels of horizon 0.25, each with its exponent."""
    powers = {f"power {s:g}": (nl.PowerKernel(0.25, s), s) for s in (dim - 0.5, dim)}
    return powers | {f"fractional {s:g}": (nl.FractionalKernel(0.25, s), dim + 2 * s) for s in (0.25, 0.5, 0.75)}


def solves_for_equal_error(divisions: int = 16) -> list[tuple[int, ...]]:
    """Section 5: by level, the sparse grid's solves, its two relative errors, and the draws that match each.

    Monte Carlo's error is C / sqrt(draws), with C measured. The reference is level 7 on the same lattice.
    """
    h = 1 / divisions
    results = [
        nl.solve(section_5_problem(h), nl.Meshfree(h), nl.SparseGrid(n), rtol=1e-11, progress=False)
        for n in (1, 2, 3, 4, 5, 7)
    ]
    best = results.pop()
    truth = np.array([best.mean, best.std])[:, best.interior]
    runs = studies.monte_carlo(section_5_problem(h), h, truth, (64, 256, 1024), 12)
    constants = np.sqrt(np.mean(runs[:, :1] * runs[:, 1:] ** 2, axis=0))
    errors = [studies.distance(result, truth) for result in results]
    norms = studies.distance(best, 0 * truth)
    return [(len(r.weights), *(e / norms), *((constants / e) ** 2)) for r, e in zip(results, errors)]
