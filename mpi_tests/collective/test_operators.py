"""Operators with no matrix, on shared nodes and on shared solves."""

import numpy as np
import pytest

import nlframe as nl
from tests import everything
from tests.helpers import UNIT, needs_petsc
from tests.test_long_horizons import random_medium
from tests.test_long_waves import BOXES, check_saving
from tests.test_matrix_free import CASES, check_operators, long_problem, use

pytestmark = needs_petsc


@pytest.mark.parametrize("name", CASES)
def test_a_shared_solve_agrees_with_one_ranks_matrix(name, world, alone, monkeypatch):
    check_operators(name, monkeypatch, {"comm": alone}, ranks_per_solve=world.size)


@pytest.mark.parametrize("name", BOXES)
def test_long_waves_save_iterations_in_a_shared_solve(name, world, monkeypatch):
    check_saving(name, monkeypatch, ranks_per_solve=world.size)


def test_the_stencil_carries_everything(world, alone, monkeypatch):
    expected = everything.everything(comm=alone)
    use("stencil", monkeypatch)
    everything.assert_same(everything.everything(ranks_per_solve=world.size), expected)


def long_horizon(**arguments):
    return nl.solve(*long_problem(), nl.TensorGrid(3), rtol=1e-11, **arguments)


def few_points(kernel):
    return lambda **arguments: nl.solve(nl.Problem(UNIT, kernel, source=1.0), nl.Meshfree(0.5), **arguments)


STUDIES = [
    long_horizon,
    random_medium,
    few_points(nl.ConstantKernel(1.4)),
    few_points(nl.FractionalKernel(np.inf, 0.5)),
]


@pytest.mark.parametrize("operator", ["assembled", "stencil", "convolution"])
@pytest.mark.parametrize("study", STUDIES)
def test_long_and_infinite_horizons(study, operator, layouts, alone, monkeypatch):
    expected = study(comm=alone)
    use(operator, monkeypatch)
    for count in layouts:
        result = study(ranks_per_solve=count)
        np.testing.assert_allclose([result.mean, result.std], [expected.mean, expected.std], atol=1e-8)
        np.testing.assert_allclose(result.flows["rest"].values, expected.flows["rest"].values, atol=1e-7)


def test_an_error_in_one_ranks_material_reaches_all(world):
    def material(x, xi):
        return np.where((x[:, 0] > 1.4) & (xi[0] > 0), -1.0, 1.0)

    problem, scheme = long_problem()
    problem = nl.Problem(problem.domain, problem.kernel, material, source=1.0, variables=problem.variables)
    with pytest.raises(nl.InputError, match="must be positive"):
        nl.solve(problem, scheme, nl.TensorGrid(2), ranks_per_solve=world.size)
