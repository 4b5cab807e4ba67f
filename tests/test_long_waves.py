"""The sine transform with the longest waves solved for together."""

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import nlframe as nl
from nlframe.solvers import preconditioners
from tests.helpers import UNIT, flow_cell, surface

# The upper corner, the spacing, whether the lattice is centred, and the boundary.
BOXES = {
    "collar": ([1, 1], 1 / 64, False, 0.0),
    "surface": ([1.5, 1], 1 / 48, False, surface(0.0)),
    "flux through points": ([1, 1.25], 1 / 48, False, flow_cell(2)),
    "flux between points": ([1, 1], 1 / 64, True, flow_cell(2)),
    "floating": ([1, 1], 1 / 64, True, nl.Flux(0.0)),
    "cube": ([1, 1, 1], 1 / 16, False, surface(0.0)),
}


def in_box(name, material, unit=1.0):
    upper, h, centered, boundary = BOXES[name]
    problem = nl.Problem(
        nl.Box(np.zeros(len(upper)), upper),
        nl.ConstantKernel(2.8 * h),
        lambda x: unit * material(x),
        source=lambda x: unit * (x[:, 0] - upper[0] / 2),
        boundary=boundary,
    )
    return problem, nl.Meshfree(h, centered=centered)


def smooth(x):
    return np.exp(1.5 * np.sin(5 * x[:, 0] + 1) * np.cos(4 * x[:, -1]) + x[:, 1])


def iterations(study, **arguments):
    statistics = nl.solve(*study, **arguments).statistics
    assert "sine transform" in statistics["solver"]
    return statistics["iterations"]


def check_saving(name, monkeypatch, **arguments):
    coupled = iterations(in_box(name, smooth), **arguments)
    monkeypatch.setattr(preconditioners, "_DEEP_REDUCTION", 0)
    assert coupled < 0.8 * iterations(in_box(name, smooth), **arguments)


@pytest.mark.parametrize("name", BOXES)
def test_a_smooth_material_takes_fewer_iterations(name, monkeypatch):
    check_saving(name, monkeypatch)


@pytest.mark.parametrize("name", ["surface", "flux through points"])
@pytest.mark.parametrize("unit", [1e-100, 1.0, 1e100])
def test_the_answer_is_that_of_a_direct_solve_in_any_units(name, unit):
    with nl.assemble(*in_box(name, smooth, unit), rtol=1e-10) as system:
        expected = spsolve(system.matrix(), system.rhs())
        found = system.solve().mean[system.point_numbers]
    np.testing.assert_allclose(found, expected, atol=1e-8 * abs(expected).max())


def test_a_rough_material_takes_fewer_iterations(monkeypatch):
    field = nl.RandomField(UNIT, nl.ExponentialCovariance(0.3, 0.2), log=True)
    problem = nl.Problem(UNIT, nl.ConstantKernel(2.8 / 96), field, source=1.0, boundary=surface(0.0))
    study = problem, nl.Meshfree(1 / 96), nl.MonteCarlo(4)
    coupled = iterations(study)
    monkeypatch.setattr(preconditioners, "_DEEP_REDUCTION", 0)
    assert coupled < 0.9 * iterations(study)


def test_a_floating_body_that_is_all_but_uniform_is_solved():
    found = nl.solve(*in_box("floating", lambda x: 1 + 1e-13 * x[:, 0]))
    x = found.points[found.interior, 0] - 0.5
    np.testing.assert_allclose(found.mean[found.interior], x / 8 - x**3 / 6, atol=1e-4)
    assert found.statistics["retries"] == 0
