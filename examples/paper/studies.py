"""A case's spatial and stochastic studies. Errors are in the L2 norm over the domain."""

import functools

import numpy as np
from scipy.interpolate import BarycentricInterpolator

import nlframe as nl
from examples.paper.cases import Array, Case, Law, Rule

RTOL = 1e-12


def true_moments(case: Case, x: Array, rule: Rule) -> Array:
    """The mean and the std (2, n) of the true solution under a rule."""
    nodes, weights = rule
    if x.shape[1] == 1 and len(x) > 40:
        few = np.cos(np.pi * np.arange(40) / 39)
        mean, std = true_moments(case, few[:, None], rule)
        mean, variance = BarycentricInterpolator(few, [mean, std**2], axis=1)(x[:, 0])
        return np.array([mean, np.sqrt(variance)])
    centre, sums = case.solutions(x, nodes[[np.argmax(weights)]])[0], np.zeros((2, len(x)))
    for start in range(0, len(nodes), 512):
        change = case.solutions(x, nodes[start : start + 512]) - centre
        sums += weights[start : start + 512] @ np.array([change, change**2])
    return np.array([centre + sums[0], np.sqrt(np.maximum(sums[1] - sums[0] ** 2, 0))])


def distance(result: nl.Result, moments: Array) -> Array:
    """The errors of the mean and the std."""
    inside = result.interior
    return np.sqrt((np.array([result.mean, result.std])[:, inside] - moments) ** 2 @ result.volumes[inside])


def spatial_error(
    case: Case, law: Law, discretization: nl.Discretization, h: float, sampler: nl.StochasticSampler
) -> Array:
    """The true solution is averaged with the same rule, which sets the stochastic error aside."""
    result = nl.solve(case.problem(h, law.distribution), discretization, sampler, rtol=RTOL, progress=False)
    return distance(result, true_moments(case, result.points[result.interior], (result.nodes, result.weights)))


def spatial(case: Case, law: Law) -> Array:
    """The errors (spacings, 2)."""
    return np.array([spatial_error(case, law, nl.Meshfree(1 / n), 1 / n, case.sampler) for n in case.divisions])


def stochastic(case: Case, law: Law) -> dict[str, Array]:
    """By sampler, rows of: solves, error of the mean, error of the std. Monte Carlo's are the RMS of three seeds."""
    h = 1 / case.fixed
    solve = functools.partial(nl.solve, discretization=nl.Meshfree(h), progress=False)
    results = [
        solve(case.problem(h, law.distribution), sampler=nl.SparseGrid(level), rtol=RTOL) for level in case.levels
    ]
    truth = true_moments(case, results[0].points[results[0].interior], case.converged_rule(law))
    rows = {"sparse grid": np.array([[len(result.weights), *distance(result, truth)] for result in results])}
    if case.name == "section-5":
        nested = [solve(case.problem(h, None), sampler=nl.SparseGrid(level, "nested")) for level in (2, 5)]
        rows["nested grid"] = np.array([[len(result.weights), *distance(result, truth)] for result in nested])
    if case.monte_carlo:
        rows["Monte Carlo"] = monte_carlo(case.problem(h, law.distribution), h, truth, (10, 100, 1000), 3)
    return rows


def monte_carlo(problem: nl.Problem, h: float, truth: Array, sizes: tuple[int, ...], seeds: int) -> Array:
    """Rows of: draws, and the RMS errors of the mean and the std."""

    def errors(size: int, seed: int) -> Array:
        return distance(nl.solve(problem, nl.Meshfree(h), nl.MonteCarlo(size, seed), progress=False), truth)

    return np.array(
        [[size, *np.sqrt(np.mean([errors(size, seed) ** 2 for seed in range(seeds)], axis=0))] for size in sizes]
    )
