"""The main job against a separate plain implementation, and against a dense solve written out here."""

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from tests.helpers import PROBES, UNIT, section_5

REFERENCE = {
    16: (3, 961, 137, [0.0791127727, 0.0497091007, 0.0372484693], [0.0145897712, 0.0096760654, 0.00698825456]),
    64: (4, 16129, 385, [0.077180196, 0.0478440479, 0.035313314], [0.0144483831, 0.00953604391, 0.00675781297]),
}


@pytest.mark.parametrize(("divisions", "backend"), [(16, "petsc"), (16, "scipy"), (64, "petsc")])
def test_section_5(divisions, backend, monkeypatch):
    monkeypatch.setenv("NLFRAME_BACKEND", backend)
    level, unknowns, nodes, mean, std = REFERENCE[divisions]
    result = nl.solve(*section_5(divisions), nl.SparseGrid(level), rtol=1e-10)
    assert (result.interior.sum(), len(result.nodes)) == (unknowns, nodes)
    rows = [np.flatnonzero((result.points == probe).all(axis=1))[0] for probe in PROBES]
    np.testing.assert_allclose(result.mean[rows], mean, rtol=1e-6)
    np.testing.assert_allclose(result.std[rows], std, rtol=1e-6)
    assert result.statistics["residual"] <= 1e-10
    assert not result.std[~result.interior].any()


class Lopsided(nl.Coefficient):
    variables = (stats.uniform(0, 1),)

    def bond(self, x, y, xi):
        return 1 + xi[0] * x[:, 0] ** 2 + 0.3 * np.sin(y[:, 1])


def test_an_unsymmetric_two_point_coefficient_against_a_dense_solve():
    h, horizon = 1 / 12, 0.24
    problem = nl.Problem(
        UNIT,
        nl.ConstantKernel(horizon),
        Lopsided(),
        source=lambda x, xi: xi[0] + x[:, 1],
        boundary=lambda x, xi: xi[1] * x[:, 0],
        variables=[stats.norm(1, 0.5)],
    )
    with pytest.warns(nl.NlframeWarning, match="imbalance of .* make the coefficient symmetric"):
        result = nl.solve(problem, nl.Midpoint(h), nl.MonteCarlo(5, seed=3), rtol=1e-12)
    x, inside = result.points, result.interior
    distance = np.linalg.norm(x[inside, None] - x, axis=2)
    weights = ((distance > 0) & (distance < horizon)) * 2 * 4 / (np.pi * horizon**4) * h**2
    solutions = []
    for load, own in result.nodes:
        bonds = weights * (1 + own * x[inside, :1] ** 2 + 0.3 * np.sin(x[:, 1]))
        u = own * x[:, 0]
        matrix = np.diag(bonds.sum(axis=1)) - bonds[:, inside]
        u[inside] = np.linalg.solve(matrix, load + x[inside, 1] + bonds[:, ~inside] @ u[~inside])
        solutions.append(u)
    np.testing.assert_allclose(result.mean, np.mean(solutions, axis=0), atol=1e-10)
    np.testing.assert_allclose(result.std, np.std(solutions, axis=0), atol=1e-10)


@pytest.mark.parametrize("scale", [1, 1e-6, 1e7, 0.1])
def test_points_at_the_horizon_or_on_the_surface_are_out_at_any_scale(scale):
    problem = nl.Problem(nl.Box([0, 0], [0.7 * scale] * 2), nl.ConstantKernel(0.3 * scale), source=1.0)
    result = nl.solve(problem, nl.Meshfree(0.1 * scale))
    assert (result.interior.sum(), result.statistics["neighbours"]) == (36, 24)
    assert len(result.points) == 100
