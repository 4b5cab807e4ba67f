"""The estimate of the spacing's error, against known solutions, and the budget."""

import numpy as np
import pytest
from scipy import interpolate, special, stats

import nlframe as nl
from benchmarks.spacing import CASES, waves
from tests.helpers import DISK, UNIT, l2, solved, surface

ROD = nl.Box(0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES[:12], ids=lambda case: case.name)
def test_the_estimate_is_within_a_factor_of_three(case):
    for refinement in (0.5, 1):
        result, true = case.solve(refinement)
        assert 1 / 3 < result.spatial_error / true < 3


def test_in_time_with_the_observed_order_and_with_the_study_unchanged():
    data = {"initial": waves, "boundary": surface(0.0)}
    options = {"times": [0.02, 0.05], "time_tol": 1e-6}
    result = solved(UNIT, 1 / 16, options=options | {"spatial_error": "local"}, **data)
    exact = np.outer(np.exp(-2 * np.pi**2 * result.times), waves(result.points))
    true = np.linalg.norm(l2(result, result.mean - exact)) / np.linalg.norm(l2(result, exact))
    assert result.spatial_error == pytest.approx(true, rel=0.2)
    assert result.statistics["spatial"]["order"] == pytest.approx(2, abs=0.2)
    plain = solved(UNIT, 1 / 16, options=options, **data)
    assert np.array_equal(result.mean, plain.mean)
    assert plain.spatial_error is None
    result.save("r.npz")
    assert nl.load_result("r.npz").spatial_error == result.spatial_error


def test_the_two_limits_differ_for_a_long_horizon():
    factor = 6 / 0.25**2 * (1 - np.sinc(0.25))  # By which the constant kernel scales a wave.
    problem = nl.Problem(ROD, nl.ConstantKernel(0.25), source=lambda x: factor * waves(x), boundary=waves)
    nonlocal_, local = (nl.solve(problem, nl.Meshfree(1 / 50), spatial_error=limit) for limit in ("nonlocal", "local"))
    size = l2(local, waves(local.points))
    assert 1 / 3 < nonlocal_.spatial_error / (l2(local, local.mean - waves(local.points)) / size) < 3
    assert local.spatial_error == pytest.approx(np.pi**2 / factor - 1, rel=0.1)


def test_a_high_degree_is_judged_by_lattices_as_good():
    kernel = nl.ConstantKernel(0.2)
    problem = nl.Problem(UNIT, kernel, source=nl.manufactured_source(kernel, waves), boundary=waves)
    result = nl.solve(problem, nl.Meshfree(1 / 32, degree=5), spatial_error="nonlocal")
    exact = waves(result.points)
    assert 1 / 3 < result.spatial_error / (l2(result, result.mean - exact) / l2(result, exact)) < 3


def test_the_fractional_laplacian():
    problem = nl.Problem(nl.Box(-1, 1), nl.FractionalKernel(np.inf, 0.5), source=1.0)
    result = nl.solve(problem, nl.Meshfree(1 / 64), spatial_error="nonlocal")
    exact = np.sqrt(np.maximum(1 - result.points[:, 0] ** 2, 0)) / special.gamma(2)
    assert 1 / 3 < result.spatial_error / (l2(result, result.mean - exact) / l2(result, exact)) < 3
    with pytest.raises(nl.InputError, match="no classical limit"):
        nl.solve(problem, nl.Meshfree(1 / 64), spatial_error="local")


def test_a_rough_field():
    """With u = 0 at one end and a flux of 1 at the other, u is the integral of 1 / a, whose mean is known."""
    field = nl.RandomField(ROD, nl.ExponentialCovariance(1.0, 0.02), log=True)
    ends = {"xmin": surface(0.0), "xmax": nl.Flux(1.0)}
    options = {"spatial_error": "local"}
    result = solved(ROD, 1 / 100, field, boundary=ends, sampler=nl.MonteCarlo(1500), options=options)
    exact = np.exp(0.5) * result.points[:, 0]
    assert 1 / 3 < result.spatial_error / (l2(result, result.mean - exact) / l2(result, exact)) < 3


@pytest.mark.parametrize(
    ("h", "modes", "sampler", "first"),
    [(0.1, 6, nl.SparseGrid(2), "the spacing"), (0.005, 1, nl.SparseGrid(3), "the field's modes")]
    + [(0.005, 6, nl.MonteCarlo(10), "the sampling")],
)
def test_the_budget_says_what_to_refine_first(h, modes, sampler, first):
    field = nl.KarhunenLoeve(ROD, nl.GaussianCovariance(0.2, 0.4), modes=modes, log=True)
    result = solved(ROD, h, field, source=1.0, sampler=sampler, options={"spatial_error": "local"})
    assert f"refine first: {first}" in repr(result)
    assert f"they drop {1 - field.energy:.1%} of the variance" in repr(result)


def test_the_modes_part_of_the_budget_is_their_true_effect_on_a_rod():
    ends = {"xmin": surface(0.0), "xmax": nl.Flux(1.0)}
    field = nl.KarhunenLoeve(ROD, nl.GaussianCovariance(0.2, 0.4), modes=2, log=True)
    result = solved(ROD, 0.002, field, boundary=ends, sampler=nl.SparseGrid(4), options={"spatial_error": "local"})
    true = 1 - result.interpolate(result.mean, [1.0])[0] / np.exp(0.1)
    assert result.statistics["dropped"]["effect"] == pytest.approx(true, rel=0.1)


def test_a_failure_on_the_other_lattices_loses_nothing():
    def on_the_lattice(x):
        assert np.allclose(10 * x, np.round(10 * x)) and len(x) > 200
        return 1.0

    with pytest.warns(nl.NlframeWarning, match="no estimate of the spatial error"):
        result = solved(DISK, 0.1, source=on_the_lattice, options={"spatial_error": "local"})
    assert result.spatial_error is None
    assert result.mean.max() > 0.25


def test_a_wrong_word_is_refused():
    with pytest.raises(nl.InputError, match="'local', 'nonlocal'"):
        solved(ROD, 0.1, options={"spatial_error": True})


@pytest.mark.parametrize(
    ("laws", "mean"),
    [([stats.bernoulli(0.02)], 0.02), ([stats.bernoulli(0.5)] * 2, 0.25), ([stats.poisson(0.1), stats.expon()], 0.1)],
)
def test_a_load_that_is_switched_on_by_discrete_variables(laws, mean):
    data = {"source": lambda x, xi: np.prod(xi), "variables": laws, "sampler": nl.TensorGrid(2)}
    result = solved(ROD, 0.02, options={"spatial_error": "local"}, **data)
    exact = mean * result.points[:, 0] * (1 - result.points[:, 0]) / 2
    assert 1 / 2 < result.spatial_error / (l2(result, result.mean - exact) / l2(result, exact)) < 2


def test_a_mean_of_zero_has_no_relative_error():
    data = {"source": lambda x, xi: xi[0], "variables": [stats.norm()], "sampler": nl.SparseGrid(2)}
    with pytest.warns(nl.NlframeWarning, match="typical values of xi is 0"):
        assert solved(ROD, 0.02, options={"spatial_error": "local"}, **data).spatial_error is None


def test_one_fixed_draw_is_the_same_material_on_all_lattices():
    field = nl.RandomField(ROD, nl.GaussianCovariance(1.0, 0.3), log=True)
    ends = {"xmin": surface(0.0), "xmax": nl.Flux(1.0)}
    result = solved(ROD, 1 / 32, lambda x: field.local(x, [0.3]), boundary=ends, options={"spatial_error": "local"})
    inner = np.linspace(0, 1, 33)
    resistance = interpolate.CubicSpline(inner, 1 / field.local(inner, [0.3])).antiderivative()
    exact = resistance(result.points[:, 0])
    assert 1 / 3 < result.spatial_error / (l2(result, result.mean - exact) / l2(result, exact)) < 3


def test_a_heater_that_all_lattices_misplace_alike_is_warned_of():
    def heater(end):
        return lambda x: 1.0 * ((x[:, 0] > 0.3001) & (x[:, 0] < end))

    data = {"boundary": surface(0.0), "options": {"spatial_error": "local"}}
    with pytest.warns(nl.NlframeWarning, match=r"source jumps.* 2\d%"):  # Its two points stand for 0.04 of 0.0498.
        solved(ROD, 0.02, source=heater(0.3499), **data)
    solved(ROD, 0.02, source=heater(0.3399), points="centred", **data)


def strip(x):
    return 1 + 20.0 * ((x[:, 0] > 0.38) & (x[:, 0] < 0.45))


@pytest.mark.parametrize("name", ["capacity", "reaction"])
def test_a_strip_that_all_lattices_misplace_alike_is_warned_of(name):
    data = {name: strip, "source": 1.0, "boundary": nl.Flux(0.0), "initial": 0.0}
    with pytest.warns(nl.NlframeWarning, match=f"The {name} jumps between the points.* [67]%"):
        solved(ROD, 1 / 32, options={"spatial_error": "local", "times": [100.0]}, **data)


def test_a_strip_of_a_poor_conductor():
    ends = {"xmin": nl.Flux(1.0), "xmax": surface(0.0)}
    result = solved(ROD, 1 / 32, lambda x: 1 / strip(x), boundary=ends, options={"spatial_error": "local"})
    x = result.points[:, 0]
    exact = 1 - x + 20 * (0.45 - np.clip(x, 0.38, 0.45))
    assert 1 / 2 < result.spatial_error / (l2(result, result.mean - exact) / l2(result, exact)) < 2


@pytest.mark.parametrize(("log", "line"), [(True, "refine first: the field's modes"), (False, "modes    unknown")])
def test_the_budget_finds_a_field_within_a_function(log, line):
    field = nl.KarhunenLoeve(ROD, nl.ExponentialCovariance(1.0, 0.1), log=log, modes=3)
    data = {"variables": field.variables, "sampler": nl.SparseGrid(4), "options": {"spatial_error": "local"}}
    result = solved(ROD, 0.01, lambda x, xi: (np.array if log else np.exp)(field.local(x, xi)), source=1.0, **data)
    assert line in repr(result)
    assert f"they drop {1 - field.energy:.1%}" in repr(result)
