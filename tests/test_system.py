"""`assemble`: the matrix and the load in the user's hands, and one realisation after another."""

import copy
import gc
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from scipy.sparse.linalg import eigsh, spsolve

import nlframe as nl
from nlframe.solvers.petsc_options import petsc
from tests.helpers import DISK, UNIT, jittered, needs_petsc, surface

XI = np.array([0.7, -0.4])
WALLS = {"xmin": surface(lambda x, xi: 300 + xi[1] * x[:, 1]), "xmax": 301.0, "rest": nl.Flux(lambda x, xi: xi[0])}
HOLED = UNIT - nl.Ball([0.43, 0.5], 0.21)


def conductivity(x, xi):
    return np.exp(xi[0] * x[:, 0] + xi[1] * np.sin(3 * x[:, -1]))


class Fading(nl.Coefficient):
    def bond(self, x, y, xi):
        return np.exp(xi[0] * np.linalg.norm(x - y, axis=1))


class At(nl.StochasticSampler):
    def __init__(self, xi):
        self.xi = xi

    def rule(self, variables):
        return [self.xi], [1.0]


def case(domain=UNIT, h=0.05, scheme=None, **changes):
    arguments = {"coefficient": conductivity, "source": 1.0, "variables": [stats.norm()] * 2} | changes
    return nl.Problem(domain, nl.ConstantKernel(3.2 * h), **arguments), scheme or nl.Meshfree(h)


CASES = {
    "1-D": lambda: case(nl.Box(0, 1)),
    "mirrored walls": lambda: case(boundary=WALLS),
    "cut cells": lambda: case(HOLED, boundary=WALLS),
    "two-point": lambda: case(HOLED, coefficient=Fading(), boundary=WALLS),
    "cloud": lambda: case(DISK, 0.1, nl.Meshfree(points=jittered(DISK, 0.1, 0)), boundary=surface(2.0)),
    "3-D": lambda: case(nl.Ball([0, 0, 0], 1), 0.2, boundary=surface(0.0)),
}


@pytest.mark.parametrize("backend", ["petsc", "scipy"])
@pytest.mark.parametrize("name", CASES)
def test_scipy_solves_the_matrix_to_the_answer_of_solve(name, backend, monkeypatch):
    monkeypatch.setenv("NLFRAME_BACKEND", backend)
    arguments, outputs = CASES[name](), {"peak": lambda x, u: u.max()}
    expected = nl.solve(*arguments, At(XI), rtol=1e-12, outputs=outputs)
    with nl.assemble(*arguments, rtol=1e-12, outputs=outputs) as system:
        system.solve(-XI)
        matrix, other, b = system.matrix(XI), system.matrix(-XI), system.rhs(XI)
        result = system.solve(XI)
    assert np.array_equal(matrix.indices, other.indices)
    assert np.array_equal(system.unknowns, expected.points[system.point_numbers])
    np.testing.assert_allclose(spsolve(matrix, b), expected.mean[system.point_numbers], rtol=1e-9)
    np.testing.assert_allclose(result.mean, expected.mean, rtol=1e-9)
    assert not result.std.any()
    assert result.outputs["peak"].mean == pytest.approx(expected.outputs["peak"].mean)
    assert [f.mean for f in result.flows.values()] == pytest.approx([f.mean for f in expected.flows.values()])


def test_the_lowest_eigenvalue_is_the_drums():
    problem = nl.Problem(DISK, nl.ConstantKernel(2.8 / 32), boundary=surface(0.0))
    with nl.assemble(problem, nl.Meshfree(1 / 32)) as system:
        scale = system.masses**-0.5
        matrix = system.matrix() * scale * scale[:, None]
    assert eigsh(matrix.tocsc(), 1, sigma=0)[0][0] == pytest.approx(2.404825558**2, rel=2e-3)


@pytest.mark.parametrize("scheme", [nl.Meshfree(0.1), nl.Meshfree(points=jittered(DISK, 0.1, 0))])
def test_with_a_flux_everywhere_the_matrix_is_singular_and_the_load_in_its_range(scheme):
    with nl.assemble(*case(DISK, 0.1, scheme, boundary=nl.Flux(-0.5)), rtol=1e-12) as system:
        u = system.solve(XI).mean[system.point_numbers]
        matrix, b = system.matrix(XI), system.rhs(XI)
    np.testing.assert_allclose(matrix @ np.ones(system.size), 0, atol=1e-9)
    np.testing.assert_allclose(matrix @ u, b, atol=1e-8)


def test_in_time_the_matrix_is_the_operator_alone():
    arguments = case(HOLED, source=lambda x, t: t, boundary=nl.Flux(0.0), initial=1.0)
    with nl.assemble(*arguments) as system:
        before = system.matrix(XI)
        np.testing.assert_allclose(system.rhs(XI, t=3), 3 * system.masses)
        with pytest.raises(nl.InputError, match="times"):
            system.solve(XI)
    with nl.assemble(*arguments, times=[1, 2]) as system:
        result = system.solve(XI)
        assert (system.matrix(XI) != before).nnz == 0
    np.testing.assert_allclose(result.mean[:, result.interior].T, [[1.5, 3]] * result.interior.sum(), rtol=1e-6)


@pytest.mark.parametrize(
    "arguments",
    [case(), case(DISK, boundary=surface(300.0)), case(DISK, boundary=nl.Flux(-0.5))]
    # Here the data cross the spread at which their level is taken off.
    + [case(boundary={"xmin": surface(lambda x, xi: xi[0]), "xmax": surface(2 * XI[0]), "rest": nl.Flux(0)})],
    ids=["box", "offset", "floating", "threshold"],
)
def test_finite_differences_of_scipys_default_step_give_the_derivative(arguments):
    with nl.assemble(*arguments, rtol=1e-13) as system:
        exact = (system.solve(XI + [1e-3, 0]).mean - system.solve(XI - [1e-3, 0]).mean) / 2e-3
    with nl.assemble(*arguments) as system:
        for xi in np.random.default_rng(0).normal(size=(20, 2)):
            system.solve(xi)
        base, step = system.solve(XI).mean, 1.5e-8
        system.solve(XI + [0, step])
        found = (system.solve(XI + [step, 0]).mean - base) / step
    np.testing.assert_allclose(found, exact, atol=1e-3 * abs(exact).max())


def exact_derivative(system, xi):
    above, below = (spsolve(system.matrix(near), system.rhs(near)) for near in (xi + [1e-4, 0], xi - [1e-4, 0]))
    return (above - below) / 2e-4


def test_finite_differences_of_several_experiments_solved_in_turn():
    experiments = XI + np.outer(np.arange(5), [0, 0.3])
    with nl.assemble(*case(DISK), rtol=1e-6) as system:
        bases, steps = ([system.solve(xi + [step, 0]).mean for xi in experiments] for step in (0, 1.5e-8))
        for xi, base, step in zip(experiments, bases, steps):
            exact = exact_derivative(system, xi)
            found = (step - base)[system.point_numbers] / 1.5e-8
            np.testing.assert_allclose(found, exact, atol=1e-3 * abs(exact).max())


def test_a_walk_in_small_steps_has_no_jump_and_does_not_drift():
    path = XI + np.outer(np.arange(200), [5e-6, 0])
    with nl.assemble(*case(DISK), rtol=1e-5) as system:
        found = np.array([system.solve(xi).mean[system.point_numbers] for xi in path])
        exact = exact_derivative(system, path[100])
        load = system.rhs(path[-1])
        assert np.linalg.norm(load - system.matrix(path[-1]) @ found[-1]) < 1e-5 * np.linalg.norm(load)
    assert abs(np.diff(found, axis=0) / 5e-6 - exact).max() < 3e-3 * abs(exact).max()


def test_threads_take_turns():
    nodes = np.random.default_rng(0).normal(size=(100, 2))
    with nl.assemble(*case(DISK)) as system, ThreadPoolExecutor(4) as pool:
        expected = [spsolve(system.matrix(xi), system.rhs(xi)) for xi in nodes]
        found = [result.mean[system.point_numbers] for result in pool.map(system.solve, nodes)]
    np.testing.assert_allclose(found, expected, atol=1e-6)


def test_an_output_may_not_call_its_own_system():
    systems = []
    with nl.assemble(*case(), outputs={"load": lambda x, u: sum(s.rhs(-XI).sum() for s in systems)}) as system:
        systems.append(system)
        with pytest.raises(nl.InputError, match="second system"):
            system.solve(XI)
        systems.clear()
        assert system.solve(XI).outputs["load"].mean == 0


def test_a_derivative_by_the_key_of_a_rough_field_is_warned_of():
    field = nl.RandomField(UNIT, nl.ExponentialCovariance(0.3, 0.2), log=True)
    with nl.assemble(nl.Problem(UNIT, nl.ConstantKernel(0.14), field, source=1.0), nl.Meshfree(0.05)) as system:
        with warnings.catch_warnings(action="error", category=nl.NlframeWarning):
            for key in (0.2, 0.5, 0.5):
                system.solve([key])
        with pytest.warns(nl.NlframeWarning, match="only names a draw"):
            system.solve([0.5 + 1e-8])


@pytest.mark.parametrize(("inside", "message"), [(0.0, "For some values of xi"), (1e-14, "contrast of over")])
def test_a_warning_belongs_to_its_own_solve(inside, message):
    def inclusion(x, xi):
        return np.where(np.linalg.norm(x - 0.5, axis=1) < 0.25, xi[0], 1.0)

    boundary = {"xmin": surface(1.0), "rest": surface(0.0)}
    problem = nl.Problem(UNIT, nl.ConstantKernel(0.14), inclusion, boundary=boundary, variables=[stats.uniform(0.5, 1)])
    with nl.assemble(problem, nl.Meshfree(0.05)) as system:
        with pytest.warns(nl.NlframeWarning, match=message):
            system.solve([inside])
        with warnings.catch_warnings(action="error", category=nl.NlframeWarning):
            system.solve([1.0])


def test_later_solves_reuse_the_set_up():
    calls = []
    with nl.assemble(*case(DISK, source=lambda x: calls.append(1) or 1.0)) as system:
        counts = [system.solve(xi).statistics for xi in np.random.default_rng(0).normal(0, 0.3, (40, 2))]
    assert (len(calls), sum(count["setups"] for count in counts)) == (1, 1)
    assert counts[-1]["iterations"] < counts[0]["iterations"] / 2


def test_a_result_stands_alone():
    with nl.assemble(*case(boundary=WALLS), outputs={"peak": lambda x, u: u.max()}) as system:
        first = system.solve(XI)
        first.points[:] = 0
        second = system.solve(XI)
    second.save("one.npz")
    second.write("one.vtu")
    loaded = nl.load_result("one.npz")
    assert np.array_equal(loaded.points[system.point_numbers], system.unknowns)
    assert loaded.flows["rest"].quantile(0.9) == pytest.approx(2 * XI[0])
    assert str(loaded) == str(second)
    assert [axis.get_title() for axis in second.plot("one.png").axes if axis.get_title()] == ["u"]


def test_a_failed_solve_leaves_the_system_usable():
    with nl.assemble(*case(coefficient=lambda x, xi: xi[0] / (1 // int(xi[1])))) as system:
        expected = system.solve([1, 1]).mean / 2
        with pytest.raises(nl.InputError, match=r"At xi = \(-1, 1\): The coefficient is -1"):
            system.solve([-1, 1])
        with pytest.raises(nl.SolveError, match="ZeroDivisionError"):
            system.matrix([1, 0])
        np.testing.assert_allclose(system.solve([2, 1]).mean, expected, atol=1e-8)


def test_bad_input():
    with nl.assemble(*case()) as system:
        for xi in (None, [1.0], [[1.0, 2.0]], [1.0, np.nan], "ab"):
            with pytest.raises(nl.InputError, match="xi"):
                system.solve(xi)
        with pytest.raises(nl.InputError, match="each process"):
            copy.deepcopy(system)
    with pytest.raises(nl.InputError, match="closed"):
        system.rhs(XI)
    with pytest.raises(nl.InputError, match="memory"):
        nl.assemble(*case(h=1e-6))


@needs_petsc
def test_open_systems_keep_their_own_options_and_a_dropped_one_is_freed():
    before = petsc().Options().getAll()
    first = nl.assemble(*case(), petsc_options={"pc_type": "icc"})
    second = nl.assemble(*case(DISK))
    assert nl.solve(*case(), At(XI), petsc_options={"pc_type": "sor"}).statistics["solver"] == "cg + sor"
    assert [system.solve(XI).statistics["solver"] for system in (first, second)] == ["cg + icc", "cg + gamg"]
    del first, second
    gc.collect()
    assert petsc().Options().getAll() == before
