"""Correlated and discrete variables, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from tests.helpers import centre, through_load

LOGNORMALS = nl.Correlated([stats.lognorm(0.3), stats.lognorm(0.4, scale=2)], 0.6)
TABLE = stats.rv_discrete(values=([0.5, 2.25, 7], [0.2, 0.5, 0.3]))


class Hermite(nl.StochasticSampler):
    def rule(self, variables):
        return nl.TensorGrid(8).rule(variables)


SAMPLERS = [
    (nl.SparseGrid(6), 1e-5),
    (nl.SparseGrid(6, "nested"), 1e-5),
    (nl.TensorGrid(8), 1e-5),
    (nl.AdaptiveSparseGrid(1e-5), 1e-4),
    (Hermite(), 1e-5),
    (nl.QuasiMonteCarlo(512), 0.03),
    (nl.MonteCarlo(1000), 0.12),
    (nl.MultilevelMonteCarlo(0.02), 0.12),
]


def moments(function, variables, sampler, **options):
    result = nl.solve(*through_load(function, variables), sampler, **options)
    return result, centre(result, result.mean), centre(result, result.std)


@pytest.mark.parametrize(("sampler", "rtol"), SAMPLERS, ids=repr)
def test_a_product_of_correlated_lognormals_is_lognormal(sampler, rtol):
    exact = stats.lognorm(np.sqrt(0.3**2 + 0.4**2 + 2 * 0.6 * 0.3 * 0.4), scale=2)
    result, mean, std = moments(lambda xi: xi[0] * xi[1], [LOGNORMALS], sampler)
    assert [mean, std] == pytest.approx([exact.mean(), exact.std()], rel=rtol)
    assert result.weights @ result.nodes.prod(axis=1) == pytest.approx(mean)


@pytest.mark.parametrize(("sampler", "rtol"), SAMPLERS, ids=repr)
def test_discrete_variables_take_only_their_own_values(sampler, rtol):
    def load(xi):
        return {0: 1.0, 1: 3.0}[xi[0]] * np.exp(xi[1]) + {0.5: 1, 2.25: 0, 7: 2}[xi[2]]

    _, mean, std = moments(load, [stats.bernoulli(0.3), stats.norm(0, 0.3), TABLE], sampler)
    first, second = 1.6 * np.exp(0.045), 3.4 * np.exp(0.18)
    assert [mean, std] == pytest.approx([first + 0.8, np.sqrt(second - first**2 + 1.4 - 0.64)], rel=rtol)


@pytest.mark.parametrize("sampler", [nl.SparseGrid(0), nl.SparseGrid(2), nl.TensorGrid(2), nl.AdaptiveSparseGrid(1e-3)])
@pytest.mark.parametrize("law", [stats.poisson(30, loc=2), stats.geom(0.3), stats.randint(-2, 5), stats.binom(1, 1)])
def test_a_grid_is_exact_in_a_discrete_variable(law, sampler):
    result, mean, std = moments(lambda xi: 10 + xi[0], [law], sampler, surrogate=True)
    assert [mean, std] == pytest.approx([10 + law.mean(), law.std()], rel=1e-8, abs=1e-9)
    assert result.error.mean < 1e-9
    assert centre(result, result([law.median()])) == pytest.approx(10 + law.median())
    assert centre(result, result.exceedance(10.5 + law.median())) == pytest.approx(law.sf(law.median()), abs=1e-3)


def test_sobol_indices_of_a_discrete_variable_and_their_file():
    variables = [stats.bernoulli(0.3), stats.norm(1, 2)]
    moments(lambda xi: xi[0] * xi[1], variables, nl.SparseGrid(3), surrogate=True)[0].save("r.npz")
    result = nl.load_result("r.npz")
    assert centre(result, result.sobol) == pytest.approx(np.array([0.21, 0.09 * 4]) / (0.3 * 5 - 0.09))
    assert centre(result, result([[1, 2.5], [0, 2.5]])) == pytest.approx([2.5, 0], abs=1e-9)
    with pytest.raises(nl.InputError, match="0.5 is none of its values"):
        result([0.5, 1])


def test_correlated_variables_share_their_groups_sobol_index_and_say_so():
    variables = [stats.norm(0, 2), nl.Correlated([stats.norm(5, 1), stats.norm(0, 3)], [[1, -0.5], [-0.5, 1]])]
    moments(np.sum, variables, nl.SparseGrid(2), surrogate=True)[0].save("r.npz")
    result = nl.load_result("r.npz")
    with pytest.warns(nl.NlframeWarning, match="1, 2 are correlated"):
        assert centre(result, result.total_sobol) == pytest.approx(np.array([4, 7, 7]) / 11)
    assert centre(result, result([1, 4, 2])) == pytest.approx(7)
    assert centre(result, result.quantile(0.9)) == pytest.approx(stats.norm(5, 11**0.5).ppf(0.9), rel=2e-3)
    result.write("r.csv")
    assert {"sobol_0", "sobol_1_2"} < set(nl.read_points("r.csv").data)


def test_a_copula_keeps_the_marginals_and_gives_the_rank_correlation():
    marginals = [stats.uniform(2, 3), stats.gamma(2), stats.poisson(3)]
    nodes = nl.QuasiMonteCarlo(4096).rule([nl.Correlated(marginals, 0.7)])[0]
    assert nodes.mean(axis=0) == pytest.approx([law.mean() for law in marginals], rel=3e-3)
    assert stats.spearmanr(nodes[:, 0], nodes[:, 1])[0] == pytest.approx(6 / np.pi * np.arcsin(0.35), abs=5e-3)


def test_one_group_given_twice_is_two_independent_ones_and_a_problems_variables_serve_again():
    problem, _ = through_load(np.sum, [LOGNORMALS, LOGNORMALS])
    nodes, weights = nl.SparseGrid(2).rule(problem.variables)
    logs = np.log(nodes / [1, 2, 1, 2]) / [0.3, 0.4, 0.3, 0.4]
    np.testing.assert_allclose(logs.T * weights @ logs, np.kron(np.eye(2), [[1, 0.6], [0.6, 1]]), atol=1e-9)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ((LOGNORMALS, 0), (nl.Correlated(LOGNORMALS.marginals, 0.5), 0)),
        ((stats.bernoulli(0.01), 0), (stats.bernoulli(0.011), 0)),
        ((stats.bernoulli(0.01), 0), (stats.bernoulli(0.01), 1)),
        tuple((stats.rv_discrete(values=([0, 1, top], [0.5, 0.49999, 1e-5])), 0) for top in (50, 500)),
        tuple((stats.rv_histogram(([50, 49, 1], [0, 1, 2, top]), density=False)(), 0) for top in (3, 300)),
    ],
)
@pytest.mark.filterwarnings("ignore:The draws have missed")
def test_a_checkpoint_knows_the_correlation_the_chances_and_the_seed(first, second):
    def run(variable, seed):
        return moments(np.sum, [variable], nl.MonteCarlo(4, seed), checkpoint="saved")[0]

    run(*first)
    assert run(*first).statistics["resumed"] == 4
    with pytest.raises(nl.InputError, match="different study"):
        run(*second)


NORMALS = [stats.norm()] * 3
BAD = {
    r"shape \(3, 3\)": lambda: nl.Correlated(NORMALS, np.eye(2)),
    "If it is a covariance": lambda: nl.Correlated(NORMALS, 2 * np.eye(3)),
    "from -1 to 1": lambda: nl.Correlated(NORMALS, np.nan),
    "not symmetric": lambda: nl.Correlated(NORMALS[:2], [[1, 0.5], [0.2, 1]]),
    "not positive definite": lambda: nl.Correlated(NORMALS, -0.9),
    "no other Correlated": lambda: nl.Correlated([LOGNORMALS], 0.1),
    "Only a part": lambda: nl.MonteCarlo(2).rule(LOGNORMALS.members[1:]),
    "discrete and correlated": lambda: nl.SparseGrid(2).rule([nl.Correlated([stats.norm(), TABLE], 0.5)]),
    "over 1000 values": lambda: nl.SparseGrid(2).rule([stats.zipf(2.5)]),
    "combinations": lambda: nl.SparseGrid(2).rule([stats.bernoulli(0.5)] * 30),
    "than max_solves": lambda: moments(np.sum, [stats.poisson(9)], nl.AdaptiveSparseGrid(0.1, 10)),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input(message):
    with pytest.raises(nl.InputError, match=message):
        BAD[message]()


def test_the_tail_of_an_endless_law_shows_in_the_estimate_and_is_warned_of_where_it_counts():
    result = nl.solve(*through_load(lambda xi: 2 ** xi[0], [stats.poisson(3)]), nl.SparseGrid(1))
    true = 1 - centre(result, result.std) / np.sqrt(np.exp(9) - np.exp(6))
    assert 1 / 3 < result.error.std / true < 3
    with pytest.warns(nl.NlframeWarning, match="rarer values count"):
        nl.solve(*through_load(lambda xi: 3 ** xi[0], [stats.poisson(3)]), nl.SparseGrid(1))


@pytest.mark.parametrize("sampler", [nl.MonteCarlo(50), nl.QuasiMonteCarlo(32)])
@pytest.mark.parametrize("rare", [stats.bernoulli(1e-4), stats.rv_discrete(values=([0, 1, 9], [0.5, 0.4999, 1e-4]))])
def test_draws_that_miss_a_declared_value_are_warned_of(sampler, rare):
    with pytest.warns(nl.NlframeWarning, match=r"missed a value of variable 1.*over 50,00\d draws"):
        nl.solve(*through_load(np.sum, [nl.Correlated([stats.norm(), rare], 0.5)]), sampler)
