"""Robin conditions and free surfaces."""

import numpy as np
import pytest
from scipy import optimize, stats

import nlframe as nl
from tests.helpers import ANNULUS, DISK, POINTS, UNIT, cube, l2, order, solved, surface


@pytest.mark.parametrize("points", POINTS)
def test_nafems_t4(points):
    walls = {"ymin": surface(100.0), "xmin": nl.Flux(0.0), "rest": nl.Robin(750.0, 0.0)}
    result = solved(nl.Box([0, 0], [0.6, 1]), 1 / 100, 52.0, boundary=walls, points=points)
    assert result.interpolate(result.mean, [[0.6, 0.2]]) == pytest.approx(18.25, rel=5e-3)
    assert result.flows["rest"].mean == pytest.approx(-result.flows["ymin"].mean, rel=1e-3)


@pytest.mark.parametrize("film", [0.1, 3.0, 100.0])
def test_a_disk_converges_with_second_order(film):
    def exact(x):
        return np.exp(x[:, 0]) * np.cos(x[:, 1])

    def ambient(x):
        return exact(x) + np.exp(x[:, 0]) * (x[:, 0] * np.cos(x[:, 1]) - x[:, 1] * np.sin(x[:, 1])) / film

    results = [solved(DISK, 1 / n, boundary=nl.Robin(film, ambient)) for n in (16, 32, 64, 128)]
    assert order([l2(result, result.mean - exact(result.points)) for result in results]) > 1.9


def test_a_heated_ball():
    result = solved(nl.Ball([0, 0, 0], 1), 1 / 10, 2.0, source=6.0, boundary=nl.Robin(4.0, 10.0))
    exact = 10.5 + (1 - np.sum(result.points**2, axis=1)) / 2
    assert abs(result.mean - exact)[result.interior].max() < 0.01
    assert result.flows["rest"].mean == pytest.approx(-8 * np.pi, rel=5e-3)


@pytest.mark.parametrize("points", POINTS)
def test_a_pipe_with_a_random_film_and_ambient(points):
    walls = {"inner": surface(1.0), "outer": nl.Robin(lambda x, xi: xi[0], lambda x, xi: xi[1])}
    variables = [stats.uniform(1, 4), stats.norm(0, 0.2)]
    result = solved(ANNULUS, 1 / 32, boundary=walls, variables=variables, sampler=nl.TensorGrid(2), points=points)
    film, ambient = result.nodes.T
    exact = 2 * np.pi * (1 - ambient) / (np.log(2.5) + 1 / film)
    np.testing.assert_allclose(result.flows["inner"].values, exact, rtol=5e-3)
    np.testing.assert_allclose(result.flows["outer"].values, -exact, rtol=5e-3)


def test_a_slab_cools_as_its_first_mode_while_the_ambient_rises():
    wave = optimize.brentq(lambda k: k * np.tan(k) - 1.5, 0, 1.5)

    def exact(x, t):
        return np.cos(wave * x[:, 0]) * np.exp(-2 * wave**2 * t / 5) + t

    walls = {"xmin": nl.Flux(0.0), "xmax": nl.Robin(3.0, lambda x, t: t)}
    data = {"capacity": 5.0, "source": 5.0, "initial": lambda x: exact(x, 0)}
    result = solved(cube(1), 1 / 64, 2.0, boundary=walls, options={"times": [1, 3]}, **data)
    for t, u in zip(result.times, result.mean):
        assert abs(u - exact(result.points, t))[result.interior].max() < 5e-4
    assert result.imbalance < 1e-8


def test_a_film_of_0_insulates():
    walls = {"xmin": surface(0.0), "xmax": nl.Flux(2.0), "rest": nl.Robin(0.0, 50.0)}
    result = solved(UNIT, 0.07, boundary=walls)
    np.testing.assert_allclose(result.mean[result.interior], 2 * result.points[result.interior, 0], atol=1e-7)


def test_a_free_surface_is_the_plain_sum_over_the_bonds_that_remain():
    h = 0.1
    problem = nl.Problem(
        cube(1), nl.ConstantKernel(3.5 * h), source=1.0, boundary={"xmin": 0, "xmax": nl.FreeSurface()}
    )
    result = nl.solve(problem, nl.Midpoint(h))
    x = np.arange(-2, 10) * h
    weights = 2 * h * 3 / (2 * 0.35**3) * (abs(x[:, None] - x) < 0.35)  # γ = 3 / 2δ³ makes L u = u''.
    matrix = (np.diag(weights.sum(axis=1)) - weights)[3:, 3:]
    np.testing.assert_allclose(result.mean[result.interior], np.linalg.solve(matrix, np.ones(9)), rtol=1e-7)
    assert result.flows["xmax"].mean == 0
    assert result.flows["xmin"].mean == pytest.approx(-1, abs=h)


def test_a_body_with_a_free_surface_keeps_its_heat():
    result = solved(DISK, 0.1, boundary=nl.FreeSurface(), initial=lambda x: 1 + x[:, 0], options={"times": [0, 20]})
    assert np.ptp(result.mean @ result.volumes) < 1e-10
    np.testing.assert_allclose(result.mean[1], 1, atol=1e-4)


@pytest.mark.parametrize(
    ("film", "message"),
    [
        (-1.0, "cannot be negative"),
        (lambda x: x[:, 0], r"is -1 at .*cannot be negative"),
        (lambda x, t: 1, "takes t"),
    ],
)
def test_a_bad_film_is_refused(film, message):
    with pytest.raises(nl.InputError, match=message):
        solved(DISK, 0.1, boundary=nl.Robin(film))


@pytest.mark.parametrize("h", [0.05, 0.047])
@pytest.mark.parametrize("width", [0.01, 0.06])
def test_a_patch_of_film_or_of_ambient_delivers_its_heat(width, h):
    def patch(x):
        return 1.0 * (abs(x[:, 1] - 0.513) < width / 2)

    for robin in (
        nl.Robin(lambda x: 1e-3 * patch(x), 1.0),
        nl.Robin(1e-3, patch),
        nl.Robin(lambda x: 1e-3 * patch(x), patch),
    ):
        result = solved(UNIT, h, boundary={"xmin": surface(0.0), "xmax": robin, "rest": nl.Flux(0.0)}, points="centred")
        assert result.flows["xmax"].mean == pytest.approx(1e-3 * width, rel=5e-3)
