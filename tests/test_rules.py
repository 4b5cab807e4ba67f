"""Samplers against closed forms and peers."""

import itertools
import math

import numpy as np
import pytest
from scipy import special, stats

import nlframe as nl
from tests.helpers import centre, through_load

NORMAL, UNIFORM = stats.norm(), stats.uniform(-1, 2)


@pytest.mark.parametrize(
    ("rule", "law", "dim", "counts"),
    [
        ("gauss", NORMAL, 5, [1, 11, 61, 241, 781]),
        ("gauss", stats.uniform(-0.1, 0.2), 4, [1, 9, 41, 137, 385, 953]),
        ("gauss", stats.beta(2, 2, loc=7), 4, [1, 9, 41, 137, 385]),
        ("nested", NORMAL, 4, [1, 9, 33, 81, 201, 441]),
        ("clenshaw-curtis", UNIFORM, 2, [1, 5, 13, 29, 65]),
        ("gauss", NORMAL, 100, [1, 201, 20201]),
    ],
)
def test_node_counts(rule, law, dim, counts):
    assert [len(nl.SparseGrid(level, rule).rule([law] * dim)[1]) for level in range(len(counts))] == counts


MOMENTS = [
    (stats.lognorm(0.1), lambda k: np.exp(0.005 * k**2)),
    (stats.lognorm(0.25), lambda k: np.exp(k**2 / 32)),
    (stats.weibull_min(5), lambda k: special.gamma(1 + k / 5)),
    (stats.weibull_min(0.8), lambda k: special.gamma(1 + k / 0.8)),
    (stats.gamma(0.3), lambda k: special.poch(0.3, k)),
    (stats.beta(0.5, 0.5), lambda k: special.beta(0.5 + k, 0.5) / np.pi),
    (stats.triang(0.3), lambda k: 2 * (1 - 0.3 ** (k + 1)) / 0.7 / (k + 1) / (k + 2)),
    (stats.pareto(60), lambda k: 60 / (60 - k)),
    (stats.rv_histogram(([1, 3], [0, 1, 2]))(), lambda k: (3 * 2.0 ** (k + 1) - 2) / 4 / (k + 1)),
]


@pytest.mark.parametrize(("law", "moment"), MOMENTS)
@pytest.mark.parametrize("count", [1, 4, 20])
def test_gauss_rules_integrate_their_degree(law, moment, count):
    nodes, weights = nl.TensorGrid(count).rule([law])
    powers = np.arange(2.0 * count)
    assert (weights > 0).all()
    np.testing.assert_allclose(weights @ nodes**powers, moment(powers), rtol=2e-9)


@pytest.mark.parametrize(
    ("law", "roots"),
    [
        (stats.norm, special.roots_hermitenorm),
        (lambda **k: stats.gamma(2.5, **k), lambda n: special.roots_genlaguerre(n, 1.5)),
        (lambda **k: stats.beta(2, 5, **k), lambda n: special.roots_sh_jacobi(n, 6, 2)),
    ],
)
@pytest.mark.parametrize(("location", "scale"), [(0, 1), (1e9, 1e3), (0, 1e-12)])
def test_gauss_rules_match_scipys_at_any_location_and_scale(law, roots, location, scale):
    nodes, weights = nl.TensorGrid(30).rule([law(loc=location, scale=scale)])
    expected, masses = roots(30)
    np.testing.assert_allclose((nodes[:, 0] - location) / scale, expected, atol=1e-9)
    np.testing.assert_allclose(weights, masses / masses.sum(), rtol=1e-9)


def test_scipys_newer_random_variables():
    nodes, weights = nl.TensorGrid(3).rule([stats.Normal(mu=2, sigma=3)])
    np.testing.assert_allclose(
        [nodes[:, 0], weights], [2 + 3 * np.sqrt(3) * np.array([-1, 0, 1]), [1 / 6, 2 / 3, 1 / 6]]
    )


@pytest.mark.filterwarnings("ignore")
def test_against_chaospy(monkeypatch):
    monkeypatch.setattr(np, "bool", np.bool_, raising=False)  # chaospy needs the name, which NumPy 1.26 lacks.
    import chaospy

    def same(ours, theirs):
        for nodes, weights in (ours, (theirs[0].T, theirs[1])):
            distinct, inverse = np.unique(np.round(nodes, 10) + 0.0, axis=0, return_inverse=True)
            yield np.column_stack([distinct, np.bincount(inverse.ravel(), weights)])

    pairs = [
        (nl.SparseGrid(level, "nested").rule([NORMAL]), chaospy.quadrature.genz_keister_16(k))
        for k, level in enumerate((0, 1, 3, 4, 8, 9))
    ]
    interval = chaospy.Uniform(-1, 1)
    pairs += [
        (nl.SparseGrid(level, "nested").rule([UNIFORM]), chaospy.quadrature.patterson(k, interval))
        for k, level in enumerate((0, 1, 3, 6, 12))
    ]
    pairs += [
        (nl.SparseGrid(k, "clenshaw-curtis").rule([UNIFORM]), chaospy.quadrature.clenshaw_curtis(2**k, interval))
        for k in (1, 2, 4)
    ]
    pairs += [
        (
            nl.TensorGrid(5).rule([stats.lognorm(0.25)]),
            chaospy.generate_quadrature(4, chaospy.LogNormal(0, 0.25), rule="gaussian"),
        )
    ]
    joint = chaospy.J(chaospy.Normal(0, 1), interval)
    pairs += [
        (nl.SparseGrid(3).rule([NORMAL, UNIFORM]), chaospy.generate_quadrature(3, joint, rule="gaussian", sparse=True))
    ]
    for ours, theirs in pairs:
        np.testing.assert_allclose(*same(ours, theirs), atol=1e-9)


@pytest.mark.parametrize(
    ("rule", "laws"),
    [
        ("gauss", [NORMAL, stats.lognorm(0.2), stats.weibull_min(5, scale=0.5)]),
        ("nested", [NORMAL, stats.uniform(0, 2), stats.norm(1, 0.5)]),
        (["clenshaw-curtis", "gauss", "nested"], [stats.uniform(0, 2), stats.gamma(3), NORMAL]),
    ],
)
@pytest.mark.parametrize("level", [1, 3, 5])
def test_mixed_sparse_grids_have_total_degree_2l_plus_1(rule, laws, level):
    nodes, weights = nl.SparseGrid(level, rule).rule(laws)
    closed = {"lognorm": lambda k: np.exp(0.02 * k**2), "weibull_min": lambda k: 0.5**k * special.gamma(1 + k / 5)}
    closed |= {"gamma": lambda k: special.poch(3, k), "uniform": lambda k: 2**k / (k + 1)}
    moments = [[closed.get(law.dist.name, law.moment)(k) for k in range(2 * level + 2)] for law in laws]
    for powers in itertools.product(range(2 * level + 2), repeat=3):
        if sum(powers) <= 2 * level + 1:
            exact = math.prod(row[k] for row, k in zip(moments, powers))
            assert weights @ (nodes**powers).prod(axis=1) == pytest.approx(exact, rel=1e-7, abs=1e-6)


def test_other_distributions_on_nested_rules():
    nodes, weights = nl.SparseGrid(4, "nested").rule([stats.lognorm(0.3)])
    assert weights @ nodes[:, 0] == pytest.approx(np.exp(0.045), rel=1e-12)
    nodes, weights = nl.SparseGrid(6, "nested").rule([stats.beta(2, 3)])
    assert weights @ nodes[:, 0] == pytest.approx(0.4, rel=1e-3)
    nodes, weights = nl.SparseGrid(3, "clenshaw-curtis").rule([stats.beta(2, 3)])
    assert weights @ nodes[:, 0] ** 8 == pytest.approx(special.beta(10, 3) / special.beta(2, 3), rel=1e-10)


def test_weights_refine_a_variable_less():
    nodes, weights = nl.SparseGrid(4, weights=[2, 4]).rule([NORMAL] * 2)
    assert nodes.max(axis=0) == pytest.approx([special.roots_hermitenorm(n)[0].max() for n in (5, 3)])
    assert weights @ (nodes[:, 0] ** 4 * nodes[:, 1] ** 2) == pytest.approx(3)


def test_draws_are_seeded_and_extend_each_other():
    laws = [NORMAL, stats.expon(2)]
    first, longer, other = (nl.MonteCarlo(*a).rule(laws)[0] for a in ((100, 1), (5000, 1), (100, 2)))
    assert np.array_equal(first, longer[:100])
    assert not np.array_equal(first, other)
    assert all(stats.kstest(column, law.cdf).pvalue > 0.01 for column, law in zip(longer.T, laws))


EXACT = np.array([np.exp(0.125), np.sqrt(np.exp(0.5) - np.exp(0.25))])


def lognormal(sampler):
    result = nl.solve(*through_load(lambda xi: np.exp(0.25 * xi.sum()), [NORMAL] * 4), sampler)
    return abs(centre(result, [result.mean, result.std]) / EXACT - 1), np.array([result.error.mean, result.error.std])


def test_standard_errors_match_the_scatter():
    errors, estimates = np.moveaxis([lognormal(nl.MonteCarlo(200, seed)) for seed in range(30)], 1, 0)
    np.testing.assert_allclose(np.sqrt((estimates**2).mean(axis=0)), np.sqrt((errors**2).mean(axis=0)), rtol=0.35)


def test_quasi_monte_carlo_beats_monte_carlo_and_bounds_its_error():
    error, estimate = lognormal(nl.QuasiMonteCarlo(2048, seed=1))
    assert (error < 2 * estimate).all()
    assert error[0] < lognormal(nl.MonteCarlo(2048))[1][0] / 10


@pytest.mark.parametrize("rule", ["gauss", "nested"])
def test_a_sparse_grids_estimate_is_the_error_of_the_level_below(rule):
    np.testing.assert_allclose(lognormal(nl.SparseGrid(4, rule))[1], lognormal(nl.SparseGrid(3, rule))[0], rtol=0.3)
