"""A fault on one rank is raised on all, and the next solve works."""

import gc
import os
import time
from contextlib import suppress

import numpy as np
import pytest
from scipy import stats

import nlframe as nl
from nlframe.parallel.resources import return_free_memory
from nlframe.solvers.petsc_options import petsc
from tests.helpers import DISK, UNIT, jittered, needs_petsc, surface
from tests.test_checkpoint import Study, assert_same

pytestmark = needs_petsc
KERNEL, SCHEME = nl.ConstantKernel(0.28), nl.Meshfree(0.1)


def solve(count, domain=UNIT, kernel=KERNEL, scheme=SCHEME, sampler=None, arguments=None, **data):
    problem = nl.Problem(domain, kernel, **{"source": 1.0, "variables": [stats.norm()]} | data)
    return nl.solve(problem, scheme, sampler or nl.MonteCarlo(9), ranks_per_solve=count, **(arguments or {}))


def assert_recovered(count):
    assert solve(count, source=0.0, boundary=2.0).mean == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize("stage", ["coefficient", "source", "boundary", "initial", "late source", "output"])
@pytest.mark.parametrize("sampler", [nl.MonteCarlo(9), nl.AdaptiveSparseGrid(1e-3)])
def test_an_exception_at_one_node_and_place(stage, sampler, layouts):
    def fails(x, xi):
        if xi[0] > 1 and (x.sum(axis=1) > 1.75).any():
            raise KeyError("mine")
        return 1.0

    data = {
        "initial": {"initial": fails, "arguments": {"times": [1], "time_step": 1}},
        "late source": {
            "initial": 0,
            "source": lambda x, xi, t: t > 0.5 and fails(x, xi),
            "arguments": {"times": [1], "time_step": 0.3},
        },
        "output": {"boundary": lambda x, xi: xi[0], "source": 0.0, "arguments": {"outputs": {"o": fails}}},
    }.get(stage, {stage: fails})
    for count in layouts:
        with pytest.raises(nl.SolveError, match=r"At node \d+, xi = \(1\.\d+\): KeyError: 'mine'"):
            solve(count, sampler=sampler, **data)
        assert_recovered(count)


class Unpicklable(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} {second}")


@pytest.mark.parametrize("stage", ["domain", "kernel", "sampler", "discretization"])
@pytest.mark.parametrize("calls", [0, 2])
def test_an_exception_on_one_rank_during_the_set_up(stage, calls, world, layouts):
    def trip(name):
        if name == stage and world.rank == world.size - 1 and armed:
            armed.append(1)
            if len(armed) > (calls if stage == "domain" else 0) + 1:
                raise Unpicklable("it", "broke")

    class Domain(nl.Box):
        def signed_distance(self, x):
            return trip("domain") or super().signed_distance(x)

    class Kernel(nl.ConstantKernel):
        def profile(self, r):
            return trip("kernel") or super().profile(r)

    class Sampler(nl.MonteCarlo):
        def rule(self, variables):
            return trip("sampler") or super().rule(variables)

    class Scheme(nl.Meshfree):
        def discretize(self, problem, comm):
            return trip("discretization") or super().discretize(problem, comm)

    for count in layouts:
        armed = []
        problem = nl.Problem(Domain([0, 0], [1, 1]), Kernel(0.28), boundary=surface(0.0), variables=[stats.norm()])
        armed.append(1)
        with pytest.raises((Unpicklable, nl.SolveError), match="it broke"):
            nl.solve(problem, Scheme(0.1), Sampler(4), ranks_per_solve=count)
        assert_recovered(count)


STRAY = np.vstack([jittered(DISK, 0.1)[np.linalg.norm(jittered(DISK, 0.1) - 0.4, axis=1) > 0.35], [0.4, 0.4]])
PIECES = nl.Ball([0, 0], 0.5, name="held") | nl.Box([2, 0], [5, 0.5])


@pytest.mark.parametrize(
    ("message", "data"),
    [
        ("must be positive", {"coefficient": lambda x: 2.05 - x.sum(axis=1)}),
        ("must be finite", {"source": lambda x, xi: np.where(x[:, 0] * xi[0] > 1, np.nan, 1)}),
        ("returned shape", {"boundary": lambda x: x}),
        ("too few for degree", {"scheme": nl.Meshfree(0.1, degree=7)}),
        ("No lattice point", {"domain": nl.Ball([0.05, 0.05], 0.01)}),
        ("no neighbours", {"domain": DISK, "scheme": nl.Meshfree(points=STRAY)}),
        ("no path to any Dirichlet", {"domain": PIECES, "boundary": {"held": 0, "rest": nl.Flux(0)}}),
        ("imbalance", {"boundary": nl.Flux(0)}),
        ("hyper", {"arguments": {"petsc_options": {"pc_type": "hyper"}}}),
    ],
)
def test_bad_input_is_raised_on_every_rank(message, data, layouts):
    for count in layouts:
        with pytest.raises(nl.InputError, match=message):
            solve(count, **data)
        assert_recovered(count)


def test_a_diverged_solve(layouts):
    for count in layouts:
        with pytest.raises(nl.SolveError, match="At node.*DIVERGED"):
            solve(count, arguments={"petsc_options": {"pc_type": "none", "ksp_max_it": 1}})
        assert_recovered(count)


def test_other_groups_do_not_finish_their_share_after_a_failure(world):
    calls = []

    def source(x, xi):
        calls.append(time.sleep(0.01))
        return 1 / (world.rank > 0 or len(calls) < 5)

    with pytest.raises(nl.SolveError):
        solve(1, sampler=nl.MonteCarlo(4000), source=source)
    assert len(calls) < 300


@pytest.mark.parametrize("what", ["points", "coefficient", "sampler", "kernel"])
def test_ranks_with_different_problems_are_told(what, world, layouts):
    if world.size == 1:
        pytest.skip("needs two ranks")
    shift = world.rank / 100
    data = {
        "points": {"scheme": nl.Meshfree(points=jittered(UNIT, 0.08, seed=world.rank))},
        "coefficient": {"coefficient": lambda x: 1 + shift},
        "sampler": {"sampler": nl.MonteCarlo(9, seed=world.rank)},
        "kernel": {"kernel": nl.ConstantKernel(0.28 + shift)},
    }
    for count in layouts:
        with pytest.raises(nl.InputError, match=f"different problems: they differ in the {what}"):
            solve(count, **data[what])


@pytest.mark.parametrize(
    ("sampler", "arguments"), [(nl.MonteCarlo(40), {}), (nl.AdaptiveSparseGrid(1e-7), {"surrogate": True})]
)
def test_a_checkpoint_moves_between_layouts(sampler, arguments, layouts, alone, folder):
    for count in layouts:
        with pytest.raises(nl.SolveError, match="stop"):
            Study(sampler, 3).run(folder, ranks_per_solve=count, **arguments)
    resumed = Study(sampler).run(folder, ranks_per_solve=layouts[-2:][0], **arguments)
    assert resumed.statistics["resumed"] >= 3 * len(layouts)
    assert_same(resumed, Study(sampler).run(comm=alone, **arguments))
    with pytest.raises(nl.InputError, match="different study"):
        Study(sampler, source=lambda x: -1.0 - (x.sum(axis=1) > 1.5)).run(
            folder, ranks_per_solve=layouts[-1], **arguments
        )


@pytest.mark.parametrize("source", [1.0, lambda x: 1 / 0])
def test_a_solve_leaves_no_arrays_to_the_garbage_collector(world, source):
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        with suppress(nl.SolveError):
            nl.solve(nl.Problem(DISK, KERNEL, source=source), SCHEME, ranks_per_solve=world.size)
        gc.collect()
        cyclic = {type(thing).__name__ for thing in gc.garbage if type(thing).__module__.startswith("nlframe.")}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not cyclic


def resident_megabytes():
    """Without the free heap that earlier tests have left, whose pages become resident as they are used again."""
    gc.collect()
    return_free_memory()
    with open("/proc/self/statm") as status:
        return int(status.read().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


@pytest.mark.skipif(not os.path.exists("/proc/self/statm"), reason="reads /proc")
@pytest.mark.slow
def test_500_solves_leak_nothing(world, monkeypatch):
    if world.size > 2:
        pytest.skip("one and two ranks cover both kinds of matrix")
    from nlframe.solvers.petsc_engine import PetscEngine

    made, own, new_pc = [], PetscEngine._own, PetscEngine._new_pc
    monkeypatch.setattr(PetscEngine, "_own", lambda self, thing: made.append(thing) or own(self, thing))
    monkeypatch.setattr(PetscEngine, "_new_pc", lambda self, kind: made.append(new_pc(self, kind)) or made[-1])
    problems = [nl.Problem(DISK, KERNEL, source=source) for source in (1.0, lambda x: 1 / 0)]

    def state(calls):
        for call in range(calls):
            try:
                nl.solve(problems[call % 10 == 9], SCHEME, ranks_per_solve=world.size)
            except nl.SolveError:
                assert call % 10 == 9
            assert made
            assert not any(thing.handle for thing in made)
            made.clear()
        copy = world.Dup()
        number = copy.py2f()  # MPI hands out the lowest free number.
        copy.Free()
        return resident_megabytes(), number, len(petsc().Options().getAll()), len(os.listdir("/proc/self/fd"))

    before, after = state(30), state(500)
    assert after[0] < before[0] + 3
    assert after[1:] == before[1:]
