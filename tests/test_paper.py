"""The paper's studies at reduced sizes."""

import numpy as np
import pytest
from scipy.spatial import KDTree

import nlframe as nl
from examples.paper import beyond, studies
from examples.paper.cases import CASES, section_5_problem
from tests.helpers import PROBES, lattice, order

LOCAL_LIMITS = {
    "section-5": (
        nl.SparseGrid(4),
        [[0.0765677169, 0.0472512105, 0.0346840939], [0.0143748117, 0.00945073704, 0.00666043977]],
    ),
    "ac-3": (
        nl.TensorGrid(16),
        [[0.0990244941, 0.0635915666, 0.0438355535], [0.000787503691, 0.00345947326, 0.00059741791]],
    ),
}


def laws_of(*names):
    return [(name, law) for name in names for law in CASES[name].laws]


def errors_of(name, law, divisions, sampler):
    case = CASES[name]
    return np.array(
        [studies.spatial_error(case, case.laws[law], nl.Meshfree(1 / n), 1 / n, sampler) for n in divisions]
    )


@pytest.mark.parametrize(("name", "law"), laws_of("ac-1", "ac-2", "ac-3", "section-5", "ball"))
def test_second_order_to_the_local_limit(name, law):
    divisions = {"ac-1": (40, 80), "ac-2": (16, 32), "ball": (8, 16)}.get(name, (32, 64))
    errors = errors_of(name, law, divisions, nl.TensorGrid(3) if name == "ac-3" else nl.SparseGrid(2))
    assert (np.log2(errors[0] / errors[1]) > 1.9).all()
    assert errors[1].max() < 2e-3


@pytest.mark.parametrize(("name", "law"), laws_of("consistency-1", "consistency-2"))
def test_consistency_errors_fall_with_first_order(name, law):
    """They do not fall monotonically, so the order is fitted over all spacings."""
    divisions = {"consistency-1": (10, 20, 40, 80, 160), "consistency-2": (4, 8, 16, 32)}[name]
    for errors in errors_of(name, law, divisions, nl.SparseGrid(1)).T:
        assert order(errors) > 0.9


def dense_solution(problem, h, x, xi):
    """The paper's scheme for a constant kernel at the unknowns `x`, with dense matrices and none of nlframe's code."""
    horizon, dim = problem.kernel.horizon, x.shape[1]
    z = lattice([-1] * dim, [1] * dim, h)
    z = z[(np.linalg.norm(z, axis=1) > 0) & (np.linalg.norm(z, axis=1) < horizon)]
    volume, second = 2 * horizon if dim == 1 else np.pi * horizon**2, horizon**2 / (dim + 2)
    # By symmetry the odd moments vanish. These are the least weights with the right zeroth and second ones.
    weights = np.linalg.pinv(np.vstack([np.ones(len(z)), z.T**2])) @ (volume * np.array([1] + [second] * dim))
    matrix, load, tree = np.zeros((len(x), len(x))), problem.source(x), KDTree(x)
    for offset, weight in zip(z, weights):
        bonds = 2 * weight / (volume * second) * problem.coefficient.bond(x, x + offset, xi)
        distances, ends = tree.query(x + offset)
        rows = np.flatnonzero(distances < h / 2)
        matrix += np.diag(bonds)
        matrix[rows, ends[rows]] -= bonds[rows]
        load = load + np.where(distances < h / 2, 0, bonds * problem.boundary(x + offset, xi))
    return np.linalg.solve(matrix, load)


@pytest.mark.parametrize(
    ("name", "h"), [("consistency-1", 1 / 40), ("consistency-1", 1 / 80), ("consistency-2", 1 / 8)]
)
def test_consistency_errors_are_those_of_a_plain_dense_implementation(name, h):
    case = CASES[name]
    problem, xi = case.problem(h, case.laws["uniform"].distribution), np.full(case.dimensions, 0.05)
    with nl.assemble(problem, nl.Meshfree(h), rtol=1e-13) as system:
        found = system.solve(xi).mean[system.point_numbers]
    exact = case.solutions(system.unknowns, xi[None])[0]
    np.testing.assert_allclose(found - exact, dense_solution(problem, h, system.unknowns, xi) - exact, rtol=1e-3)


@pytest.mark.parametrize(("name", "law"), laws_of("consistency-1", "consistency-2"))
def test_convergence_in_the_variables(name, law):
    case, law = CASES[name], CASES[name].laws[law]
    h, scheme = (1 / 16, nl.Meshfree(1 / 16, degree=7))
    results = [
        nl.solve(case.problem(h, law.distribution), scheme, nl.SparseGrid(level), rtol=1e-12) for level in (1, 4)
    ]
    truth = studies.true_moments(case, results[0].points[results[0].interior], case.converged_rule(law))
    coarse, fine = (studies.distance(result, truth) for result in results)
    assert (fine < coarse / 20).all()


@pytest.mark.parametrize("name", LOCAL_LIMITS)
def test_local_limit_values(name):
    case, (sampler, expected) = CASES[name], LOCAL_LIMITS[name]
    law = next(iter(case.laws.values()))
    errors = []
    for h in (1 / 16, 1 / 32):
        result = nl.solve(case.problem(h, law.distribution), nl.Meshfree(h), sampler)
        errors.append(abs(result.interpolate([result.mean, result.std], PROBES) - expected).max(axis=1))
    assert (errors[1] < np.minimum(errors[0] / 3.3, 3e-4)).all()
    spectral = studies.true_moments(case, np.array(PROBES), (result.nodes, result.weights))
    np.testing.assert_allclose(spectral, expected, atol=2e-8)


def test_zero_on_the_whole_collar_is_first_order_only():
    centres = []
    for h in (1 / 16, 1 / 32):
        for boundary in (0.0, nl.Dirichlet(0.0, on="surface")):
            problem = nl.Problem(section_5_problem(h).domain, nl.ConstantKernel(2.8 * h), source=1.0, boundary=boundary)
            centres.append(nl.solve(problem, nl.Meshfree(h)).mean.max() - 0.2946854131)
    assert np.divide(centres[:2], centres[2:]) == pytest.approx([2, 4], rel=0.1)


def test_degree_7_gains_a_thousandfold():
    for name, divisions in (("consistency-1", 40), ("consistency-2", 16)):
        third, seventh = beyond.degree_errors(name, divisions, (3, 7))
        assert seventh < third / 1000


def test_midpoint_misses_the_local_limit():
    errors = beyond.midpoint_errors((16, 64))
    assert errors["Midpoint"][1] > max(errors["Midpoint"][0] / 2, 50 * errors["Meshfree"][1])
