"""Quantities of interest and the polynomial form of the solution."""

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from nlframe.io import archives
from tests.helpers import DATA, SQUARE, centre, ishigami, read_with_vtk, section_5, through_load

PEAK = {"peak": lambda x, u: u[np.argmin(abs(x[:, 0]))]}


@pytest.mark.parametrize(
    "sampler", [nl.SparseGrid(12), nl.SparseGrid(13, "nested"), nl.TensorGrid(13), nl.AdaptiveSparseGrid(1e-6)]
)
def test_sobol_indices_of_the_ishigami_function(sampler):
    first, second, joint = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    expected = np.array([[first, second, 0], [first + joint, second, joint]]) / (first + second + joint)
    result = nl.solve(*ishigami(), sampler, surrogate=True, outputs=PEAK)
    np.testing.assert_allclose(centre(result, [result.sobol, result.total_sobol]), expected, atol=1e-4)
    np.testing.assert_allclose([result.outputs["peak"].sobol, result.outputs["peak"].total_sobol], expected, atol=1e-4)


@pytest.mark.parametrize("rule", ["gauss", "nested", "clenshaw-curtis"])
def test_the_projection_is_free_of_aliasing(rule):
    def cubic(xi):
        return xi[0] ** 3 + xi[0] * xi[1] * xi[2] - 2 * xi[1] ** 2 * xi[2] + 1

    laws = [stats.uniform(1, 2), stats.uniform(-1, 2), stats.beta(2, 3) if rule != "nested" else stats.norm(2, 3)]
    result = nl.solve(*through_load(cubic, laws), nl.SparseGrid(4, rule), surrogate=True, rtol=1e-13)
    xi = np.random.default_rng(0).random((5, 3)) + [1, 0, 0]
    np.testing.assert_allclose(centre(result, result(xi)), cubic(xi.T), atol=1e-10)


def test_the_surrogate_matches_a_fresh_solve():
    field = nl.KarhunenLoeve(SQUARE, nl.GaussianCovariance(0.2), modes=4, log=True)
    problem, scheme = section_5(8, coefficient=field)
    xi = np.array([0.7, -1.1, 0.4, 0.9])
    result = nl.solve(problem, scheme, nl.SparseGrid(5), surrogate=True)
    fresh = nl.solve(*section_5(8, coefficient=lambda x: problem.coefficient.local(x, xi)))
    np.testing.assert_allclose(result(xi), fresh.mean, atol=1e-4 * fresh.mean.max())
    result.write("s.vtu", {"p95": result.quantile(0.95, samples=256)})
    assert np.array_equal(read_with_vtk("s.vtu")[1]["total_sobol_3"], result.total_sobol[3])


@pytest.mark.parametrize("rule", ["gauss", "nested"])
def test_quantiles_exceedance_and_covariance(rule):
    law = stats.lognorm(0.5)
    result = nl.solve(
        *through_load(np.prod, [stats.lognorm(0.3), stats.lognorm(0.4)]),
        nl.SparseGrid(8, rule),
        surrogate=True,
        outputs=PEAK,
    )
    shape = 1 - result.points[:, 0] ** 2
    inside, peak = result.interior, result.outputs["peak"]
    np.testing.assert_allclose(
        result.quantile([0.1, 0.95])[:, inside], np.outer(law.ppf([0.1, 0.95]), shape[inside]), rtol=5e-3
    )
    np.testing.assert_allclose(result.exceedance(1.2)[inside], law.sf(1.2 / shape[inside]), atol=2e-3)
    np.testing.assert_allclose(result.covariance([0, 0.5]), law.var() * np.outer([1, 0.75], [1, 0.75]), rtol=1e-4)
    assert (peak.mean, peak.std) == pytest.approx((law.mean(), law.std()), rel=1e-6)
    assert (peak.quantile(0.99), peak.exceedance(2)) == pytest.approx((law.ppf(0.99), law.sf(2)), rel=2e-3)
    assert centre(result, result([1.3, 0.8])) == pytest.approx(1.04, rel=1e-4)
    with pytest.raises(nl.InputError, match="0.95"):
        peak.quantile(95)


def test_outputs_of_a_sampling_rule():
    peak = nl.solve(
        *through_load(lambda xi: xi[0], [stats.norm(3, 2)]), nl.QuasiMonteCarlo(1024), outputs=PEAK
    ).outputs["peak"]
    assert [peak.mean, peak.std, *peak.quantile([0.5, 0.9]), peak.exceedance(5)] == pytest.approx(
        [3, 2, 3, 5.563, 0.1587], abs=1e-2
    )


def stored_study():
    laws = [stats.lognorm(0.3), stats.uniform(1, 2)]
    return nl.solve(*through_load(np.prod, laws), nl.SparseGrid(3, "nested"), surrogate=True, outputs=PEAK, rtol=1e-12)


def figures(result):
    peak = result.outputs["peak"]
    fields = [
        result.mean,
        result.std,
        result.std_error,
        result([1.1, 2]),
        result.sobol,
        result.quantile(0.9),
        result.nodes,
    ]
    return np.concatenate([*map(np.ravel, fields), [peak.mean, peak.std, peak.quantile(0.9), result.error.std]])


def test_save_and_load():
    result = stored_study()
    result.save("a/b.npz")
    loaded = nl.load_result("a/b.npz")
    assert np.array_equal(figures(loaded), figures(result))
    assert str(loaded) == str(result)
    assert all(array.dtype != object for array in np.load("a/b.npz", allow_pickle=False).values())
    archives.write_archive("later.npz", "result", 4, {})
    with pytest.raises(nl.InputError, match="format version 4.*Upgrade"):
        nl.load_result("later.npz")
    result.write("fields.npz")
    with pytest.raises(nl.InputError, match="not an nlframe result"):
        nl.load_result("fields.npz")


def test_stored_files_of_version_1_open():
    result = stored_study()
    loaded = nl.load_result(DATA / "result-v1.npz")
    np.testing.assert_allclose(figures(loaded), figures(result), atol=1e-9)
    assert "SparseGrid(level=3" in str(loaded)
    np.testing.assert_allclose(nl.read_points(DATA / "fields-v1.npz").data["std"], result.std, atol=1e-9)
