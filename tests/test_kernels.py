"""Kernels, their moments, and the weights built from them."""

import numpy as np
import pytest
from scipy import special

import nlframe as nl
from examples.paper import beyond, galerkin
from nlframe.discretization.lattice import stencil_weights
from nlframe.discretization.weights import OptimisedRule
from tests.helpers import UNIT, l2, order


def kernel_of(profile, singularity=None):
    attributes = {"profile": lambda self, r: profile(r)} | ({} if singularity is None else {"singularity": singularity})
    return type("Mine", (nl.Kernel,), attributes)(0.3)


def tempered(s):
    return lambda a: special.gamma(a - s) * special.gammainc(a - s, 2) / 2 ** (a - s)


@pytest.mark.parametrize(
    ("kernel", "radial"),  # radial(a) = ∫ profile r**(a - 1) dr
    [
        (nl.ConstantKernel(0.3), lambda a: 1 / a),
        (nl.ConicalKernel(0.3), lambda a: 1 / a - 1 / (a + 1)),
        (nl.GaussianKernel(0.3), lambda a: special.gamma(a / 2) * special.gammainc(a / 2, 9) / 3**a),
        (nl.PowerKernel(0.3, 3.999), lambda a: 1 / (a - 3.999)),
        (nl.PowerKernel(0.3, -1), lambda a: 1 / (a + 1)),
        (nl.FractionalKernel(0.3, 0.4), lambda a: 1 / (a - 2.8)),
        (kernel_of(lambda r: np.exp(-2 * r) * r**-3.9, 3.9), tempered(3.9)),
        (kernel_of(lambda r: 1e-30 * np.exp(-2 * r) * r**-2.5), tempered(2.5)),
        (kernel_of(lambda r: -np.log(r) / r, 1), lambda a: 1 / (a - 1) ** 2),
        (kernel_of(lambda r: np.where(r < 0.37, 2.0, 1.0)), lambda a: (1 + 0.37**a) / a),
        (kernel_of(lambda r: np.sqrt(1 - r**2)), lambda a: special.beta(a / 2, 1.5)),
    ],
)
def test_moments_to_1e_10(kernel, radial):
    gamma = kernel.in_dimension(2)
    assert gamma.moment([2, 0]) == pytest.approx(1, rel=1e-13)
    assert gamma.moment([2, 2]) == pytest.approx(0.3**2 * radial(6) / radial(4) / 4, rel=1e-10)
    assert gamma.moment([0, 6]) == pytest.approx(0.3**4 * radial(8) / radial(4) * 5 / 8, rel=1e-10)
    assert gamma.moment([1, 2]) == 0


@pytest.mark.parametrize(
    ("profile", "message"),
    [(lambda r: 0.5 - r, "negative"), (lambda r: 0 * r, "zero"), (lambda r: r**-4.5, "no second moment")],
)
def test_unusable_profiles(profile, message):
    with pytest.raises(nl.InputError, match=message):
        nl.Problem(UNIT, kernel_of(profile))


@pytest.mark.parametrize("exponent", [0, 0.5, 1])
def test_lattice_weights_solve_the_papers_saddle_point_problem(exponent):
    h, horizon = 0.1, 0.38
    stencil, weights = stencil_weights(nl.PowerKernel(horizon, exponent).in_dimension(2), OptimisedRule(3), h)
    z = stencil * h
    gamma = (4 - exponent) / (np.pi * horizon ** (4 - exponent)) * np.linalg.norm(z, axis=1) ** -exponent
    powers = [(a, b) for a in range(4) for b in range(4 - a)]
    constraints = np.array([gamma * z[:, 0] ** a * z[:, 1] ** b for a, b in powers])
    exact = {(0, 0): 2 * (4 - exponent) / (2 - exponent) / horizon**2, (2, 0): 1, (0, 2): 1}
    system = np.block([[np.diag(gamma), constraints.T], [constraints, np.zeros((10, 10))]])
    expected = np.linalg.solve(system, np.concatenate([0 * gamma, [exact.get(p, 0) for p in powers]]))[: len(z)]
    np.testing.assert_allclose(weights, 2 * gamma * expected, rtol=1e-9)


@pytest.mark.parametrize("degree", range(2, 8))
@pytest.mark.parametrize("kernel", [nl.ConstantKernel(0.45), nl.GaussianKernel(0.45), nl.FractionalKernel(0.45, 0.5)])
def test_polynomials_of_the_degree_are_solved_exactly(degree, kernel):
    def u(x):
        return (x @ [1, 0.6] - 0.5) ** degree

    problem = nl.Problem(UNIT, kernel, source=nl.manufactured_source(kernel, u), boundary=u)
    result = nl.solve(problem, nl.Meshfree(0.08, degree=degree), rtol=1e-13)
    assert l2(result, result.mean - u(result.points)) < 1e-11


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("excess", [-1, 0.5, 1.9])
def test_the_manufactured_source_of_a_wave_is_its_symbol(dim, excess):
    k, x = np.array([3.0, -2.0, 4.0])[:dim], np.random.default_rng(0).random((5, dim))
    source = nl.manufactured_source(nl.PowerKernel(0.4, dim + excess), lambda x: np.cos(x @ k), 2.0)
    value = galerkin.wave_eigenvalue(dim, dim + excess, 0.4, np.linalg.norm(k))
    np.testing.assert_allclose(source(x), 2 * value * np.cos(x @ k), atol=1e-10 * value)


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("number", range(5))
@pytest.mark.slow
def test_singular_kernels_converge_to_independent_values(dim, number):
    kernel, exponent = list(beyond.singular_kernels(dim).values())[number]
    coarse, fine = {1: (32, 512), 2: (16, 64)}[dim]
    waves = [beyond.wave_error(kernel, exponent, dim, n) for n in (coarse, fine)]
    weak = exponent < dim  # The paper's rule then has the order d - s = 1/2.
    assert waves[1] < (min(waves[0] * (coarse / fine) ** 0.45, 2e-3) if weak else min(waves[0] / 1.8, 1e-3))
    value = galerkin.extrapolated_centre_value(dim, exponent, 0.25, {1: 512, 2: 32}[dim])
    errors = [abs(beyond.centre_value(kernel, dim, n) / value - 1) for n in (coarse, fine)]
    assert errors[1] < min(errors[0] / 2.5, {1: 3e-3, 2: 2e-2}[dim] * (2 if weak else 1))


@pytest.mark.parametrize("dim", [1, 2])
def test_convergence_to_pynucleus(dim):
    kernel = nl.ConstantKernel(0.25)
    errors = [abs(beyond.centre_value(kernel, dim, n) - beyond.PYNUCLEUS[dim]) for n in (16, 32, 64)]
    assert order(errors) > 0.9
    assert abs(beyond.centre_value(kernel, dim, 64, centered=True) - beyond.PYNUCLEUS[dim]) < {1: 2e-3, 2: 2e-4}[dim]


def test_convergence_table():
    table = nl.convergence_table([0.3, 0.1, 0.05], {"a": [0.09, 0.01, 0.0025], "b": [3, 1, 1]})
    np.testing.assert_allclose([table.orders["a"], table.orders["b"]], [[2, 2], [1, 0]], atol=1e-12)
    assert table.fitted["a"] == pytest.approx(2)
    assert "| 0.1  | 1.00e-02 | 2.00 " in str(table)
