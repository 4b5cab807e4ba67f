"""Grids converge to the right limit, and say how far they are from it."""

import numpy as np
import pytest
from scipy import special, stats

import nlframe as nl
from benchmarks import estimates
from tests.helpers import UNIT, centre, l2, surface, through_load

NORMAL = stats.norm()
VALUE = {"value": lambda x, u: u.max()}


@pytest.mark.slow
@pytest.mark.parametrize("factors", estimates.problems(), ids=lambda factors: " x ".join(f.name for f in factors))
def test_the_true_error_is_within_three_times_the_estimate_or_warned_of(factors):
    exact = estimates.exact_moments(factors)
    for samplers in estimates.SAMPLERS.values():
        for sampler in samplers():
            outcome = estimates.outcome(factors, exact, sampler)
            assert outcome.warned or outcome.excess <= estimates.HONEST, (sampler, outcome)


@pytest.mark.parametrize(
    "law", [stats.lognorm(0.5), stats.lognorm(1, loc=2), stats.weibull_min(0.4), stats.johnsonsu(0, 1.5)]
)
def test_gauss_rules_reach_the_right_limit_where_the_moments_do_not_fix_the_law(law):
    nodes, weights = nl.TensorGrid(40).rule([law])
    chances = law.cdf(nodes[:, 0])
    np.testing.assert_allclose([weights @ chances, weights @ chances**2], [1 / 2, 1 / 3], rtol=1e-5)


@pytest.mark.parametrize("sampler", [nl.SparseGrid(8), nl.TensorGrid(20), nl.AdaptiveSparseGrid(1e-3)])
def test_a_lognormal_conductivity(sampler):
    law = stats.lognorm(1)  # 1 / ξ has the same law.
    result = nl.solve(*through_load(lambda xi: 1 / xi[0], [law]), sampler, outputs=VALUE)
    assert centre(result, [result.mean, result.std]) == pytest.approx([law.mean(), law.std()], rel=1e-3)
    assert result.outputs["value"].quantile(0.99) == pytest.approx(law.ppf(0.99), rel=5e-3)


@pytest.mark.parametrize("count", [1, 3])
def test_every_grid_above_the_lowest_has_an_estimate_that_shrinks(count):
    arguments = through_load(lambda xi: np.exp(0.2 * xi.sum()), [NORMAL] * count)
    for grid in (nl.SparseGrid, lambda level: nl.TensorGrid(level + 1)):
        lowest, *others = (nl.solve(*arguments, grid(level), outputs=VALUE) for level in range(7))
        assert lowest.error is None
        assert all(r.std_error.shape == r.std.shape and r.outputs["value"].std_error > 0 for r in others)
        assert others[-1].error.std < 1e-5 < others[0].error.std


@pytest.mark.filterwarnings("ignore:AdaptiveSparseGrid reached its budget")
@pytest.mark.parametrize("sampler", [nl.AdaptiveSparseGrid(3e-2, 500), nl.TensorGrid(3)])
def test_the_estimate_sees_a_fields_floor(sampler):
    line = nl.Box(0, 1)
    field = nl.KarhunenLoeve(line, nl.GaussianCovariance(0.09, 1), mean=1, modes=2, floor=0.1)
    arguments = nl.Problem(line, nl.ConstantKernel(0.35), field, source=1, boundary=surface(0)), nl.Meshfree(1 / 8)
    reference, result = nl.solve(*arguments, nl.QuasiMonteCarlo(2**13)), nl.solve(*arguments, sampler)
    assert l2(result, result.std - reference.std) < 3 * result.error.std * l2(result, reference.std)


def lognormal_value(level):
    arguments = through_load(lambda xi: np.exp(xi.sum() / 2**0.5), [NORMAL] * 2)
    return nl.solve(*arguments, nl.SparseGrid(level), outputs=VALUE, surrogate=True)


def test_a_polynomials_unreliable_tail_is_warned_of():
    result = lognormal_value(4)
    for quantity in (result, result.outputs["value"]):
        with pytest.warns(nl.NlframeWarning, match="unreliable as far out as the quantile 0.01"):
            quantity.quantile(0.01)
        with pytest.warns(nl.NlframeWarning, match="unreliable as far out as this threshold"):
            quantity.exceedance(0.0)


def test_the_tail_of_the_lowest_polynomial_is_warned_of_but_not_that_of_an_exact_one():
    with pytest.warns(nl.NlframeWarning, match="unreliable"):
        lognormal_value(1).outputs["value"].quantile(0.99)
    outputs = {"value": lambda x, u, xi: xi[0]}
    line = nl.solve(*through_load(lambda xi: xi[0], [stats.norm(2, 1)]), nl.SparseGrid(2), outputs=outputs)
    assert line.outputs["value"].quantile(0.01) == pytest.approx(2 + special.ndtri(0.01), abs=1e-3)


def test_a_polynomials_reliable_tail_is_not():
    value, levels = lognormal_value(10).outputs["value"], np.array([0.01, 0.5, 0.99])
    np.testing.assert_allclose(value.quantile(levels), np.exp(special.ndtri(levels)), rtol=0.01)


def test_solver_noise_has_no_sobol_indices(tmp_path):
    """A linear u solves the problem whatever the material, since that varies only across the gradient."""
    problem = nl.Problem(
        UNIT,
        nl.ConstantKernel(0.14),
        lambda x, xi: xi[0] + xi[1] * x[:, 1],
        boundary={"xmin": surface(0.0), "xmax": surface(1.0), "rest": nl.Flux(0)},
        variables=[stats.uniform(1, 5)] * 2,
    )
    outputs = {"u": lambda x, u: u[17], "own": lambda x, u, xi: u[17] + 1e-6 * xi[0]}
    outputs |= {"net": lambda flows: flows["xmin"] + flows["xmax"], "ratio": lambda flows: 1 / flows["xmin"]}
    nl.solve(problem, nl.Meshfree(0.05), nl.SparseGrid(2), outputs=outputs, surrogate=True, rtol=1e-6).save("a.npz")
    result = nl.load_result("a.npz")
    for name in ("u", "net"):
        with pytest.warns(nl.NlframeWarning, match="solver's noise"):
            assert np.isnan(result.outputs[name].sobol).all()
    assert result.outputs["own"].sobol[0] > result.outputs["ratio"].sobol[1] > 0.1
    assert not result.sobol.any()
    assert result.flows["xmin"].sobol == pytest.approx([0.8, 0.2], abs=1e-3)


def test_an_output_that_cancels_has_no_sobol_indices_and_a_merely_small_one_has():
    problem = nl.Problem(
        UNIT,
        nl.ConstantKernel(0.14),
        lambda x, xi: xi[0] + x[:, 1] * xi[1],
        source=lambda x: x[:, 0] - 0.5,
        boundary=nl.Flux(0),
        variables=[stats.uniform(1, 1)] * 2,
    )
    outputs = {"total": lambda x, u, volumes: u @ volumes, "small": lambda x, u: 1e-20 * u.max()}
    outputs["plain"] = lambda x, u: u.max()
    found = nl.solve(problem, nl.Meshfree(0.05), nl.SparseGrid(3), outputs=outputs).outputs
    with pytest.warns(nl.NlframeWarning, match="solver's noise"):
        assert np.isnan(found["total"].sobol).all()
    assert found["small"].sobol == pytest.approx(found["plain"].sobol)


@pytest.mark.parametrize("sampler", [nl.SparseGrid(2), nl.SparseGrid(8), nl.TensorGrid(12)])
@pytest.mark.parametrize("shape", [0.55, 0.7])
def test_nodes_that_leave_out_much_of_a_skewed_law_are_warned_of(shape, sampler):
    law = stats.weibull_min(shape, loc=0.1)
    with pytest.warns(nl.NlframeWarning, match="beyond its outermost node"):
        nl.solve(*through_load(lambda xi: 1 / xi[0], [law]), sampler)
    result = nl.solve(*through_load(lambda xi: xi[0], [law]), sampler)
    assert centre(result, result.mean) == pytest.approx(law.mean())


def test_two_nodes_do_not_vouch_for_a_std_of_zero():
    assert nl.solve(*through_load(lambda xi: xi[0] ** 2, [NORMAL]), nl.SparseGrid(1)).error.std == 1
