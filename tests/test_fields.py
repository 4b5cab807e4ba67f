"""Karhunen-Loève fields."""

import numpy as np
import pytest
from scipy import optimize, special

import nlframe as nl
from tests.helpers import DISK, SQUARE, lattice, read_with_vtk

LINE = nl.Box(-1, 1)
GAUSSIAN = [1.304193295, 0.535957318, 0.133950425, 0.022710779, 0.002872614]


def test_gaussian_eigenvalues_and_energy():
    np.testing.assert_allclose(
        nl.KarhunenLoeve(LINE, nl.GaussianCovariance(1, 1), modes=5).eigenvalues, GAUSSIAN, atol=1e-9
    )
    field = nl.KarhunenLoeve(SQUARE, nl.GaussianCovariance(3, 1), modes=4)
    np.testing.assert_allclose(field.eigenvalues, 3 * np.outer(GAUSSIAN[:2], GAUSSIAN[:2]).ravel(), rtol=1e-8)
    assert field.energy == pytest.approx(0.847, abs=1e-3)
    assert nl.KarhunenLoeve(SQUARE, nl.GaussianCovariance(), energy=0.9).modes == 6
    assert nl.KarhunenLoeve(SQUARE, nl.GaussianCovariance()).modes == 6


def test_exponential_eigenvalues_match_the_closed_form():
    length = 0.7

    def equation(w, k):
        return np.cos(w) - length * w * np.sin(w) if k % 2 == 0 else length * w * np.cos(w) + np.sin(w)

    roots = np.array([optimize.brentq(equation, k * np.pi / 2 + 1e-9, (k + 1) * np.pi / 2, (k,)) for k in range(10)])
    field = nl.KarhunenLoeve(LINE, nl.ExponentialCovariance(2, length), modes=10)
    np.testing.assert_allclose(field.eigenvalues, 4 * length / (1 + (length * roots) ** 2), rtol=2e-4)


@pytest.mark.slow
def test_eigenvalues_on_a_disk_match_openturns():
    import openturns as ot
    from scipy.spatial import Delaunay

    rings = [r / 16 * np.exp(2j * np.pi * np.arange(max(6 * r, 1)) / max(6 * r, 1)) for r in range(17)]
    points = np.concatenate(rings).view(float).reshape(-1, 2)
    algorithm = ot.KarhunenLoeveP1Algorithm(
        ot.Mesh(points, Delaunay(points).simplices.tolist()), ot.MaternModel([0.8, 1.1], [1.0], 1.5), 1e-3
    )
    algorithm.run()
    field = nl.KarhunenLoeve(DISK, nl.MaternCovariance(1, [0.8, 1.1], nu=1.5), modes=8)
    np.testing.assert_allclose(field.eigenvalues, list(algorithm.getResult().getEigenvalues())[:8], rtol=0.015)


@pytest.mark.parametrize("nu", [0.3, 0.5, 1.0, 1.5, 2.5, 7.3])
def test_the_matern_formula(nu):
    x = np.geomspace(1e-6, 8, 200)[:, None]
    s = np.sqrt(2 * nu) * x[:, 0] / 0.6
    np.testing.assert_allclose(
        nl.MaternCovariance(3, 0.6, nu)(x, 0 * x),
        3 * 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s),
        atol=1e-10,
    )


def test_functions_and_gstools_models_give_the_built_in_modes():
    import gstools

    def function(x, y):
        return 2 * np.exp(-np.linalg.norm((x - y) / [0.5, 1], axis=1))

    covariances = (
        nl.ExponentialCovariance(2, [0.5, 1]),
        function,
        gstools.Exponential(dim=2, var=2, len_scale=[0.5, 1]),
    )
    x, xi = lattice([-1, -1], [1, 1], 0.5), np.array([1.0, -2.0, 0.5])
    values = [nl.KarhunenLoeve(DISK, c, modes=3, resolution=300).local(x, xi) for c in covariances]
    np.testing.assert_allclose(values[1:], [values[0]] * 2, atol=1e-10)


@pytest.mark.parametrize("domain", [SQUARE, DISK, nl.CloudDomain(lattice([-1, -1], [1, 1], 0.1))])
def test_the_modes_rebuild_the_covariance_on_the_collar_too(domain):
    covariance, x = nl.GaussianCovariance(2, [1, 1.5]), np.array([[0, 0], [0.3, -0.6], [1.05, 0]])
    field = nl.KarhunenLoeve(domain, covariance, modes=50, resolution=None if domain is SQUARE else 600)
    modes = field.eigenfunctions(x)
    np.testing.assert_allclose(modes * field.eigenvalues @ modes.T, covariance.matrix(x, x), atol=1e-5)


def test_repeated_eigenvalues_get_the_same_modes_whatever_the_round_off():
    x, xi = lattice([-1, -1], [1, 1], 0.5), np.arange(1.0, 7)
    first, second = (
        nl.KarhunenLoeve(DISK, nl.GaussianCovariance(1, 1 + e), modes=6, resolution=300).local(x, xi)
        for e in (0, 1e-13)
    )
    np.testing.assert_allclose(first, second, atol=1e-9)


def test_mean_log_floor_and_uniform_variables():
    x, xi, covariance = np.linspace(-1, 1, 9)[:, None], np.array([-3.0, 1.0]), nl.GaussianCovariance()
    plain = nl.KarhunenLoeve(LINE, covariance, modes=2).local(x, xi)
    shifted = nl.KarhunenLoeve(
        LINE, covariance, mean=lambda x: x[:, 0], modes=2, log=True, floor=0.1, distribution="uniform"
    )
    np.testing.assert_allclose(shifted.local(x, xi), np.maximum(np.exp(x[:, 0] + plain), 0.1))
    assert (shifted.variables[0].dist.name, shifted.variables[0].var()) == ("uniform", pytest.approx(1))


def test_a_lognormal_field_has_the_mean_and_std_asked_for():
    x = np.linspace(-1, 1, 5)[:, None]
    field = nl.KarhunenLoeve.lognormal(LINE, nl.GaussianCovariance(), mean=lambda x: 5 + x[:, 0], std=2.0, modes=2)
    nodes, weights = nl.TensorGrid(12).rule(field.variables)
    values = np.array([field.local(x, xi) for xi in nodes])
    np.testing.assert_allclose([weights @ values, weights @ values**2], [5 + x[:, 0], 4 + (5 + x[:, 0]) ** 2])


@pytest.mark.parametrize(
    ("covariance", "arguments", "message"),
    [
        (nl.GaussianCovariance(), {"modes": 40}, "only 1[0-9] above round-off"),
        (lambda x, y: 1 + x[:, 0] * y[:, 0], {"modes": 3}, "only 2 above round-off"),
        (nl.ExponentialCovariance(), {"energy": 0.9999}, "Lower energy"),
        (nl.ExponentialCovariance(), {"modes": 50, "resolution": 100}, "resolution=600"),
        (lambda x, y: 1.0 * (abs(x - y)[:, 0] < 0.5), {}, "not positive semi-definite"),
        (lambda x, y: np.exp(x - y)[:, 0], {}, "not symmetric"),
        (nl.GaussianCovariance(1, [1, 2]), {}, "2 lengths for 1-D"),
        (nl.GaussianCovariance(), {"modes": 2, "energy": 0.5}, "not both"),
    ],
)
def test_refusals(covariance, arguments, message):
    with pytest.raises(nl.InputError, match=message):
        nl.KarhunenLoeve(LINE, covariance, **arguments)


def test_an_unresolved_covariance_gets_a_warning():
    with pytest.warns(nl.NlframeWarning, match="hardly resolve"):
        nl.KarhunenLoeve(SQUARE, nl.ExponentialCovariance(1, 0.02), modes=10, resolution=400)


def test_a_field_of_a_smaller_domain_gets_a_warning():
    field = nl.KarhunenLoeve(nl.Box(0, 1), nl.GaussianCovariance(), mean=4.0)
    with pytest.warns(nl.NlframeWarning, match="smaller domain"):
        nl.Problem(LINE, nl.ConstantKernel(0.1), field)


def test_plot_and_realisations():
    field = nl.KarhunenLoeve(SQUARE, nl.GaussianCovariance(), mean=4.0, modes=12)
    assert np.array_equal(field.plot("modes.png").axes[0].lines[0].get_ydata(), field.eigenvalues)
    field.write("draws.vtu", 400, spacing=0.5)
    draws = np.array(list(read_with_vtk("draws.vtu")[1].values()))
    assert draws.shape == (400, 16)
    assert (draws.mean(), draws.std()) == pytest.approx((4, 1), abs=0.1)


@pytest.mark.parametrize(
    ("domain", "covariance", "size"),
    [
        (nl.Box([0, 0, 0], [100, 100, 10]), nl.MaternCovariance(1, [200, 200, 2]), {"energy": 0.95}),
        (nl.Box([0, 0], [1000, 1]), nl.ExponentialCovariance(1, [2000, 0.1]), {"modes": 20}),
        (nl.Ball([0, 0], 1), nl.GaussianCovariance(1, [5, 0.03]), {"energy": 0.9}),
        (nl.Box([0, 0, 0], [1, 1, 1]), nl.ExponentialCovariance(1, 0.3), {"modes": 100}),
    ],
)
@pytest.mark.slow
def test_the_reported_share_is_the_modes_real_variance(domain, covariance, size):
    field = nl.KarhunenLoeve(domain, covariance, log=True, **size)
    x = np.random.default_rng(0).uniform(*domain.bounds, (3000, domain.dim))
    real = np.mean(field.eigenfunctions(x[domain.contains(x)]) ** 2 @ field.eigenvalues)
    assert field.energy == pytest.approx(real, abs=0.03)
    assert field.energy >= size.get("energy", 0)


@pytest.mark.slow
def test_an_anisotropic_field_is_the_isotropic_one_of_the_stretched_body():
    layered = nl.KarhunenLoeve(nl.Box([0, 0, 0], [100, 100, 10]), nl.MaternCovariance(1, [200, 200, 2]), modes=10)
    stretched = nl.KarhunenLoeve(nl.Box([0, 0, 0], [0.5, 0.5, 5]), nl.MaternCovariance(1, 1), modes=10)
    np.testing.assert_allclose(layered.eigenvalues / (200 * 200 * 2), stretched.eigenvalues, rtol=0.01)


def test_a_lognormal_field_of_few_modes_warns_of_its_averages():
    with pytest.warns(nl.NlframeWarning, match="spatial averages.* 6.1 times too large"):
        nl.KarhunenLoeve.lognormal(nl.Box([0, 0], [1, 1]), nl.GaussianCovariance(1, 0.1), 1, 0.3, modes=6)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_separable_field_on_a_lattice_is_the_sum_of_its_modes(dim):
    field = nl.KarhunenLoeve(
        nl.Box([0] * dim, [1] * dim), nl.GaussianCovariance(1, 0.5), mean=lambda x: x[:, 0], modes=9, log=True
    )
    rng = np.random.default_rng(0)
    x = np.concatenate([lattice([0] * dim, [1] * dim, {2: 0.01, 3: 0.05}[dim]), rng.random((50, dim))])
    xi = rng.normal(size=9)
    expected = x[:, 0] + field.eigenfunctions(x) @ (np.sqrt(field.eigenvalues) * xi)
    np.testing.assert_allclose(np.log(field.prepare_local(x)(xi)), expected, atol=1e-12)
