"""Partial volumes at a fixed horizon, and the fractional Laplacian."""

import math

import numpy as np
import pytest
from scipy import special, stats

import nlframe as nl
from examples.paper.beyond import LIMITS, on_the_ball
from nlframe.discretization.whole_space import epstein_zeta
from tests.helpers import DISK, SQUARE, centre, l2, order, surface
from tests.test_matrix_free import smooth, use


@pytest.mark.parametrize(("dim", "exact"), LIMITS.items())
def test_partial_volumes_give_second_order_at_a_fixed_horizon(dim, exact):
    problem = nl.Problem(nl.Box([-1] * dim, [1] * dim), nl.ConstantKernel(0.25), source=1.0)
    errors = []
    for n in (16, 32, 64, 128):
        result = nl.solve(problem, nl.Meshfree(1 / n, centered=True, partial_volumes=True), rtol=1e-10)
        errors.append(abs(result.interpolate(result.mean, np.zeros((1, dim)))[0] - exact))
    assert order(errors) > 1.9


@pytest.mark.parametrize("kernel", [nl.ConstantKernel(0.28), nl.ConicalKernel(0.28), nl.FractionalKernel(0.28, 0.6)])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_partial_volumes_are_exact_for_a_quadratic_and_conserve_at_walls(dim, kernel):
    ball, scheme = nl.Ball([0] * dim, 0.6), nl.Meshfree(0.1, partial_volumes=True)
    result = nl.solve(nl.Problem(ball, kernel, source=-2.0, boundary=lambda x: x[:, 0] ** 2), scheme)
    np.testing.assert_allclose(result.mean, result.points[:, 0] ** 2, atol=1e-7)
    result = nl.solve(nl.Problem(ball, kernel, boundary=surface(lambda x: x[:, 0])), scheme)
    np.testing.assert_allclose(result.mean[result.interior], result.points[result.interior, 0], atol=1e-7)


@pytest.mark.parametrize("power", [-0.5, 0.0, 0.5, 1.5, 3.0])
def test_epsteins_zeta_function_is_riemanns_in_1d(power):
    assert epstein_zeta(power, 1) == pytest.approx(2 * (special.zetac(power) + 1))


def test_epsteins_zeta_function_in_2d():
    assert epstein_zeta(4, 2) == pytest.approx(4 * np.pi**2 / 6 * 0.915965594177219)  # 4 ζ(2) times Catalan's constant.


@pytest.mark.parametrize("s", [0.25, 0.5, 0.75])
@pytest.mark.parametrize(("dim", "divisions"), [(1, (64, 128, 256, 512)), (2, (32, 64, 128)), (3, (6, 12, 24))])
def test_the_fractional_laplacian_on_the_unit_ball(dim, divisions, s):
    runs = [on_the_ball(dim, s, n) for n in divisions]
    assert order([l2(result, result.mean - exact) for result, exact in runs]) > 0.8 * min(1, s + 0.5)
    result, exact = runs[-1]
    assert centre(result, result.mean) == pytest.approx(exact.max(), rel=0.003 if dim < 3 else 0.02)
    assert result.flows["rest"].mean == pytest.approx(-(special.gamma(0.5) ** dim) / math.gamma(dim / 2 + 1), rel=0.01)


def test_a_cauchy_density_widens_in_time():
    """For the order 1/2, the Cauchy density of width 1 + t solves the equation on the whole line."""

    def cauchy(x, t=0.0):
        return (1 + t) / (x[:, 0] ** 2 + (1 + t) ** 2)

    problem = nl.Problem(nl.Box(-200, 200), nl.FractionalKernel(np.inf, 0.5), initial=lambda x: cauchy(x))
    result = nl.solve(problem, nl.Meshfree(0.1), times=[1])
    assert abs(result.mean[0] - cauchy(result.points, 1)).max() < 2e-4


def random_medium(**arguments):
    data = {"source": 1.0, "boundary": lambda x, xi: 5 + xi[0], "variables": [stats.uniform(-1, 2)]}
    problem = nl.Problem(DISK, nl.FractionalKernel(np.inf, 0.4), smooth, **data)
    return nl.solve(problem, nl.Meshfree(0.11), nl.TensorGrid(2), rtol=1e-11, **arguments)


def test_a_random_medium_and_outside_value_by_both_operators(monkeypatch):
    result = random_medium()
    use("assembled", monkeypatch)
    expected = random_medium()
    assert (result.statistics["operator"], expected.statistics["operator"]) == ("convolution", "assembled")
    np.testing.assert_allclose([result.mean, result.std], [expected.mean, expected.std], atol=1e-9)
    assert result.mean[~result.interior] == pytest.approx(5)
    assert result.imbalance < 1e-9
    result.save("a.npz")
    result.write("a.vtu")
    assert nl.load_result("a.npz").interpolate(result.mean, [[0, 0]]) == centre(result, result.mean)


def test_a_bond_to_the_outside_has_the_diffusivity_of_its_inner_end():
    def a(x):
        return 4 + 0 * np.sqrt(1 - np.sum(x**2, axis=1))  # Not defined outside.

    result = nl.solve(nl.Problem(DISK, nl.FractionalKernel(np.inf, 0.5), a, source=1.0), nl.Meshfree(1 / 16))
    np.testing.assert_allclose(4 * result.mean, on_the_ball(2, 0.5, 16)[0].mean, atol=1e-7)


@pytest.mark.parametrize(
    ("data", "scheme", "message"),
    [
        ({"boundary": lambda x: x[:, 0]}, nl.Meshfree(0.1), "one number.*depend on x"),
        ({"boundary": lambda x: 1.0 * (np.sum(x**2, axis=1) < 1.1)}, nl.Meshfree(0.1), "one number.*depend on x"),
        ({"boundary": surface(0.0)}, nl.Meshfree(0.1), "one number"),
        ({"boundary": nl.FreeSurface()}, nl.Meshfree(0.1), "one number"),
        ({"cracks": nl.Crack([[0, 0], [1, 1]])}, nl.Meshfree(0.1), "no cracks"),
        ({}, nl.Midpoint(0.1), "needs the lattice of Meshfree"),
        ({}, nl.Meshfree(points=np.random.default_rng(0).random((50, 2))), "needs the lattice of Meshfree"),
    ],
)
def test_what_an_infinite_horizon_cannot_do_is_refused(data, scheme, message):
    with pytest.raises(nl.InputError, match=message):
        nl.solve(nl.Problem(DISK, nl.FractionalKernel(np.inf, 0.5), **data), scheme)


def test_only_the_fractional_kernel_may_be_infinite():
    with pytest.raises(nl.InputError, match="Only a FractionalKernel"):
        nl.ConstantKernel(np.inf)


def test_flows_that_are_split_by_the_nearest_collar_say_so():
    problem = nl.Problem(SQUARE, nl.ConstantKernel(0.25), boundary=dict.fromkeys(["xmin", "rest"], lambda x: x[:, 0]))
    assert nl.solve(problem, nl.Meshfree(1 / 40)).flows["xmin"].mean == pytest.approx(-2, rel=1e-4)
    fine = nl.solve(problem, nl.Meshfree(1 / 80))
    with pytest.warns(nl.NlframeWarning, match="nearest part of the collar"):
        flows = fine.flows
    assert flows["xmin"].mean == pytest.approx(-2, rel=0.04)
    assert abs(flows["xmin"].mean + flows["rest"].mean) < 1e-6
