"""The stencil and the convolution operator, held to the assembled matrix."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.sparse.linalg import spsolve

import nlframe as nl
from nlframe.discretization import gauges, lattice_bonds
from nlframe.solvers import expansion, fallbacks, geometric, setup, stencil
from tests import everything
from tests.helpers import ANNULUS, DISK, UNIT, cube, flow_cell, lattice, needs_petsc, surface


def use(name, monkeypatch):
    """Make the named operator the choice wherever it applies, however small the problem."""
    monkeypatch.setattr(setup, "FEW_BONDS", math.inf if name == "assembled" else 0)
    monkeypatch.setattr(setup, "NARROW_BAND", 0)
    monkeypatch.setattr(setup, "LONG", 0 if name == "convolution" else math.inf)
    monkeypatch.setattr(stencil, "_LEAST_ROUGH", 0)


def smooth(x, xi):
    return np.exp(xi[0] * np.sin(3 * x[:, 0]) + x[:, -1])


def phases(x, xi):
    return np.where(x[:, 0] < 0.45, 1e4 * (2 + xi[0]), 1.0)


POROUS = nl.Voxels(np.pad([[1]], [(2, 1), (1, 2)]), 0.25)

HEATED = {"xmin": surface(lambda x: 300 + x[:, -1]), "xmax": 301.0, "rest": nl.Flux(lambda x: 1 + x[:, 0])}
BAR = lattice([0, 0], [2, 0.9], 0.1) * [1, 0.8]
# A name: the body, the spacing, the problem's data, and whether a convolution can do it.
CASES = {
    "1-D": (cube(1), 0.02, {"boundary": {"xmin": 1.0, "xmax": nl.Flux(2.0)}}, True),
    "collar": (DISK, 0.08, {"boundary": lambda x, xi: x[:, 0] + xi[0]}, True),
    "mirrored": (UNIT, 0.05, {"boundary": HEATED}, True),
    "3-D": (nl.Box([0] * 3, [1, 0.8, 0.6]), 0.1, {"boundary": HEATED}, True),
    "conditions that meet": (UNIT, 0.05, {"boundary": {"xmin": 1.0, "rest": 0.0}}, True),
    "free surface": (ANNULUS, 0.08, {"boundary": {"inner": 1.0, "outer": nl.FreeSurface()}}, True),
    "floating": (UNIT, 0.05, {"boundary": nl.Flux(-0.25)}, True),
    "phases and a pore": (
        POROUS,
        1 / 24,
        {"coefficient": {0: phases, 1: 0}, "boundary": flow_cell(2), "source": 0.0},
        True,
    ),
    "in time": (DISK, 0.1, {"boundary": nl.FreeSurface(), "initial": 1.0, "capacity": smooth, "reaction": 0.5}, True),
    "rectangular cells": (nl.CloudDomain(BAR, BAR[:, 0] < 0.35), 0.1, {}, False),
    "cut cells": (ANNULUS, 0.06, {"boundary": {"inner": surface(1.0), "outer": nl.Robin(2.0)}}, False),
    "cut cells in 3-D": (nl.Ball([0] * 3, 1), 0.15, {"boundary": surface(0.0)}, False),
    "a slit": (UNIT - nl.Box([0.42, 0.2], [0.53, 2]), 0.05, {"boundary": {"xmin": 0, "rest": nl.FreeSurface()}}, False),
}


def study(name, **arguments):
    domain, h, data, _ = CASES[name]
    data = {"coefficient": smooth, "source": 1.0, "variables": [stats.uniform(-1, 2)]} | data
    problem = nl.Problem(domain, nl.ConicalKernel(3.3 * h), **data)
    scheme = nl.Meshfree() if isinstance(domain, nl.CloudDomain) else nl.Meshfree(h)
    arguments |= {"times": [0.1], "time_step": 0.05} if "initial" in data else {}
    return nl.solve(problem, scheme, nl.TensorGrid(3), rtol=1e-11, flux=True, **arguments)


def assert_same(result, expected):
    for name in ("mean", "std", "flux_mean"):
        values = getattr(expected, name)
        np.testing.assert_allclose(getattr(result, name), values, atol=1e-7 * max(np.ptp(values), 1))
    for name, flow in expected.flows.items():
        np.testing.assert_allclose(result.flows[name].values, flow.values, rtol=1e-6, atol=1e-7)
    assert result.imbalance == pytest.approx(expected.imbalance, abs=1e-7)


def check_operators(name, monkeypatch, reference=(), **arguments):
    use("assembled", monkeypatch)
    expected = study(name, **dict(reference))
    assert expected.statistics["operator"] == "assembled"
    for operator in ("stencil", "convolution")[: 1 + CASES[name][-1]]:
        use(operator, monkeypatch)
        result = study(name, **arguments)
        assert f"operator    {operator}" in str(result)
        assert_same(result, expected)


@pytest.mark.parametrize("backend", ["petsc", "scipy"])
@pytest.mark.parametrize("name", CASES)
def test_all_operators_give_the_same_answer(name, backend, monkeypatch):
    monkeypatch.setenv("NLFRAME_BACKEND", backend)
    check_operators(name, monkeypatch)


def test_the_stencil_carries_cracks_films_and_sharp_layers(monkeypatch):
    expected = everything.everything()
    use("stencil", monkeypatch)
    everything.assert_same(everything.everything(), expected)


@pytest.mark.parametrize("name", ["mirrored", "3-D", "free surface", "cut cells"])
def test_flows_and_fluxes_summed_by_the_operator_are_those_of_listed_bonds(name, monkeypatch):
    monkeypatch.setattr(gauges, "_WORTH_TWO_PRODUCTS", math.inf)
    expected = study(name)
    monkeypatch.setattr(gauges, "_WORTH_TWO_PRODUCTS", 0)
    monkeypatch.setattr(lattice_bonds, "_MOST_IN_A_MATRIX", 0)
    assert_same(study(name), expected)


@given(st.floats(-30, 30), st.floats(0, 12), st.sampled_from([1e-4, 1e-10, 1e-13]))
def test_the_harmonic_mean_is_expanded_to_the_error_asked_for(exponent, decades, error):
    a = np.logspace(exponent, exponent + decades, 97)
    found = sum(np.outer(term, term) for term in expansion.factors(a, expansion.poles_for(a[0], a[-1], error)))
    np.testing.assert_allclose(found, 2 / (1 / a[:, None] + 1 / a), rtol=1.1 * error + 2e-14)


def long_problem(ratio=12):
    return nl.Problem(DISK, nl.ConstantKernel(ratio / 24), smooth, source=1.0, variables=[stats.norm()]), nl.Meshfree(
        1 / 24
    )


@pytest.mark.parametrize(("ratio", "operator"), [(1.8, "assembled"), (4.5, "stencil"), (12, "convolution")])
def test_solve_picks_the_operator_and_the_system_still_has_a_matrix(ratio, operator):
    with nl.assemble(*long_problem(ratio)) as system:
        result = system.solve([0.7])
        expected = spsolve(system.matrix([0.7]).tocsc(), system.rhs([0.7]))
    assert result.statistics["operator"] == operator
    np.testing.assert_allclose(result.mean[system.point_numbers], expected, atol=1e-8)


@needs_petsc
def test_a_users_preconditioner_gets_the_assembled_matrix_and_a_method_does_not_need_it():
    for options, operator in (({"pc_type": "icc"}, "assembled"), ({"ksp_type": "gmres"}, "convolution")):
        assert nl.solve(*long_problem(), nl.TensorGrid(1), petsc_options=options).statistics["operator"] == operator


def test_a_checkpoint_of_the_assembled_matrix_resumes_by_convolution(monkeypatch):
    with monkeypatch.context() as patched:
        use("assembled", patched)
        nl.solve(*long_problem(), nl.MonteCarlo(2), checkpoint="saved", rtol=1e-4)
    assert nl.solve(*long_problem(), nl.MonteCarlo(3), checkpoint="saved", rtol=1e-4).statistics["resumed"] == 2


def test_the_memory_estimate_knows_the_operator():
    problem, scheme = long_problem(24)
    with nl.assemble(problem, scheme, memory_limit=3e7) as system:
        assert system.solve([0.0]).statistics["operator"] == "convolution"
        with pytest.raises(nl.InputError, match="GB.*system.matrix needs the whole matrix"):
            system.matrix([0.0])
    walled = nl.Problem(DISK, problem.kernel, boundary=surface(0.0))
    with pytest.raises(nl.InputError, match="GB.*walls are stored"):
        nl.solve(walled, scheme, memory_limit=3e7)


def test_a_lattice_falls_back_from_geometric_to_algebraic_multigrid_with_or_without_room_for_its_matrix(monkeypatch):
    use("stencil", monkeypatch)
    expected = study("cut cells")
    assert expected.statistics["solver"] == "cg + geometric multigrid"
    monkeypatch.setattr(geometric.Cycle, "__call__", lambda cycle, r: -1e9 * r * np.sin(np.arange(len(r))))
    for _ in range(2):
        result = study("cut cells")
        assert result.statistics["solver"].endswith(("gamg", "PyAMG"))
        assert_same(result, expected)
        monkeypatch.setattr(fallbacks, "_MOST_TO_STORE", 0)


@pytest.mark.parametrize("dim", [2, 3])
def test_geometric_multigrid_hardly_slows_with_the_size(dim):
    def iterations(n):
        problem = nl.Problem(nl.Ball([0] * dim, 1), nl.ConstantKernel(2.8 / n), source=1.0)
        return nl.solve(problem, nl.Meshfree(1 / n)).statistics["iterations"]

    coarse = {2: 32, 3: 6}[dim]
    assert iterations(4 * coarse) < 2 * iterations(coarse)  # Without it, four times as many.


@pytest.mark.parametrize("operator", ["stencil", "convolution"])
def test_an_island_is_found_without_a_matrix(operator, monkeypatch):
    use(operator, monkeypatch)
    body = nl.Voxels(np.pad(np.pad([[0]], 1, constant_values=1), 1), 0.2)
    problem = nl.Problem(body, nl.ConstantKernel(0.14), {0: 1, 1: 0}, boundary=300.0)
    with pytest.warns(nl.NlframeWarning, match="cut off 16 points"):
        result = nl.solve(problem, nl.Meshfree(0.05, centered=True))
    assert result.mean @ result.volumes == pytest.approx(300 * 16 / 25)
