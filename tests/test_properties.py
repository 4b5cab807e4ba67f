"""Seeded property tests."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nlframe as nl
from tests.helpers import DISK, UNIT, jittered, surface

seeds = st.integers(0, 10**6)


@given(seeds, st.integers(1, 3), st.floats(0, 0.45), st.sampled_from([0, 0.5, 1.0, 2.5]))
def test_weights_on_random_clouds_are_exact_for_cubics(seed, dim, jitter, exponent):
    rng = np.random.default_rng(seed)
    domain, direction = nl.Ball([0] * dim, 0.3), rng.normal(size=dim)

    def u(x):
        return (x @ direction + 0.4) ** 3

    source = lambda x: -6 * (x @ direction + 0.4) * (direction @ direction)  # noqa: E731
    problem = nl.Problem(domain, nl.PowerKernel(0.4, exponent), source=source, boundary=u)
    result = nl.solve(problem, nl.Meshfree(points=jittered(domain, 0.1, 4.5, jitter, seed)), rtol=1e-13)
    np.testing.assert_allclose(result.mean, u(result.points), atol=1e-9)


@given(seeds, st.floats(2.3, 5), st.sampled_from([nl.ConstantKernel, nl.ConicalKernel]), st.sampled_from([UNIT, DISK]))
def test_the_maximum_principle(seed, ratio, kernel, domain):
    rng = np.random.default_rng(seed)
    problem = nl.Problem(
        domain, kernel(0.1 * ratio), lambda x: np.exp(rng.normal(size=len(x))), boundary=lambda x: rng.random(len(x))
    )
    result = nl.solve(problem, nl.Meshfree(0.1))
    assert result.statistics["negative_weights"] == 0
    inner, outer = result.mean[result.interior], result.mean[~result.interior]
    assert outer.min() < inner.min() <= inner.max() < outer.max()


@given(seeds, st.sampled_from([0.0, surface(0.0)]), st.sampled_from([0.0, 4.0]))
def test_the_order_of_the_points_does_not_matter(seed, boundary, margin):
    points = jittered(DISK, 0.15, margin, seed=seed)
    shuffle = np.random.default_rng(seed).permutation(len(points))
    problem = nl.Problem(DISK, nl.ConstantKernel(0.53), lambda x: 3 + x[:, 0], source=1.0, boundary=boundary)
    first, second = (nl.solve(problem, nl.Meshfree(points=p), rtol=1e-12) for p in (points, points[shuffle]))
    assert np.array_equal(second.points[: len(points)], points[shuffle])
    np.testing.assert_allclose(second.mean[: len(points)], first.mean[shuffle], atol=1e-11)


def in_units(length, kind):
    shape = nl.Box([0, 0], [length, length])
    if kind != "box":
        shape -= nl.Ball(np.array([0.5, 0.45]) * length, 0.21 * length)
    field = nl.KarhunenLoeve(
        shape,
        nl.GaussianCovariance(0.2, [0.7 * length, length]),
        modes=3,
        log=True,
        resolution=None if kind == "box" else 200,
    )
    kernel = nl.FractionalKernel(0.15 * length, 0.3) if kind == "fractional" else nl.ConstantKernel(0.15 * length)
    boundary = {"xmin": 1.0, "ymax": nl.Flux(1 / length), "rest": surface(0.0)}
    scheme = nl.Meshfree(points=jittered(UNIT, 0.04) * length) if kind == "cloud" else nl.Meshfree(0.05 * length)
    result = nl.solve(
        nl.Problem(shape, kernel, field, source=1 / length**2, boundary=boundary), scheme, nl.SparseGrid(1), rtol=1e-13
    )
    return np.array([result.mean, result.std])


@pytest.mark.parametrize("kind", ["box", "hole", "fractional", "cloud"])
@pytest.mark.parametrize("length", [1e-6, 1e6, 0.37e-9])
def test_units_change_the_answer_by_round_off_only(kind, length):
    np.testing.assert_allclose(in_units(length, kind), in_units(1.0, kind), atol=1e-11)
