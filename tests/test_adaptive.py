"""The adaptive sparse grid."""

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from tests.helpers import centre, ishigami, l2, through_load

NORMAL, UNIFORM = stats.norm(), stats.uniform(-1, 2)
DECAY = 0.4 * 0.6 ** np.arange(12)
SPREAD = DECAY @ DECAY
CASES = {
    "lognormal, 12 variables": (
        lambda xi: np.exp(DECAY @ xi),
        [NORMAL] * 12,
        np.exp(SPREAD / 2),
        np.exp(2 * SPREAD) - np.exp(SPREAD),
    ),
    "near a pole": (
        lambda xi: 1 / (1.2 + xi[0]) + xi[1],
        [UNIFORM] * 2,
        np.log(11) / 2,
        1 / 0.44 - np.log(11) ** 2 / 4 + 1 / 3,
    ),
    "blind first refinement": (
        lambda xi: 5 + xi[0] + xi[1] ** 2 * (xi[1] ** 2 - 1),
        [NORMAL] * 2,
        7,
        1 + 105 - 30 + 3 - 4,
    ),
    "blind first two": (
        lambda xi: 5 + xi[0] + xi[1] * (xi[1] ** 2 - 1) * (xi[1] ** 2 - 3),
        [NORMAL] * 2,
        5,
        1 + 945 - 840 + 330 - 72 + 9,
    ),
    "pure interaction": (lambda xi: 1 + xi[0] + xi[1] * xi[2], [NORMAL] * 3, 1, 2),
    "triple interaction": (lambda xi: 1 + xi[1] * xi[2] * xi[3], [NORMAL] * 4, 1, 1),
    "zero mean": (lambda xi: np.sin(xi[0]), [NORMAL] * 2, 0, (1 - np.exp(-2)) / 2),
    "skewed": (lambda xi: np.exp(-xi[0]) * xi[1], [stats.gamma(2), stats.beta(2, 3)], 0.1, 0.2 / 9 - 0.01),
    "constant": (lambda xi: 3.0, [NORMAL] * 3, 3, 0),
}


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
@pytest.mark.parametrize("name", CASES)
def test_the_true_error_is_within_ten_times_tol(name, tol):
    function, variables, mean, variance = CASES[name]
    seen = []
    problem, scheme = through_load(lambda xi: seen.append(xi.tobytes()) or function(xi), variables)
    result = nl.solve(problem, scheme, nl.AdaptiveSparseGrid(tol))
    assert centre(result, [result.mean, result.std]) == pytest.approx([mean, variance**0.5], rel=10 * tol, abs=1e-7)
    assert max(result.error.mean, result.error.std) <= tol
    assert len(seen) == 2 * len(set(seen)) == 2 * len(result.nodes)  # The source and the boundary data, once each.


@pytest.mark.parametrize("rule", ["gauss", "nested", "clenshaw-curtis"])
def test_ishigami(rule):
    result = nl.solve(*ishigami(), nl.AdaptiveSparseGrid(1e-3, rule=rule))
    assert centre(result, [result.mean, result.variance]) == pytest.approx([3.5, 13.84458794], rel=1e-2)


def test_a_random_field_against_a_fine_sparse_grid():
    line = nl.Box(0, 1)
    field = nl.KarhunenLoeve(line, nl.GaussianCovariance(0.5, 0.5), modes=5, log=True)
    arguments = nl.Problem(line, nl.ConstantKernel(0.14), field, source=1.0), nl.Meshfree(0.05)
    fine, adaptive = (nl.solve(*arguments, sampler) for sampler in (nl.SparseGrid(6), nl.AdaptiveSparseGrid(1e-3)))
    assert l2(fine, adaptive.std - fine.std) < 1e-3 * l2(fine, fine.std)
    assert len(adaptive.nodes) < len(fine.nodes) / 5


@pytest.mark.parametrize("budget", [1, 10, 200])
def test_a_budget_that_ends_first_gives_a_warning(budget):
    with pytest.warns(nl.NlframeWarning, match="max_solves"):
        result = nl.solve(
            *through_load(*CASES["lognormal, 12 variables"][:2]), nl.AdaptiveSparseGrid(1e-8, max_solves=budget)
        )
    assert budget - 20 < len(result.nodes) <= budget
    assert result.weights.sum() == pytest.approx(1)
