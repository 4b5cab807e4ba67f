"""A system that the ranks share."""

import time

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import nlframe as nl
from nlframe.parallel import rendezvous
from tests import test_operators
from tests.helpers import DISK, UNIT, needs_petsc
from tests.test_system import CASES, XI, case

pytestmark = needs_petsc
SHARED = CASES | {
    "flux everywhere": lambda: case(DISK, 0.1, boundary=nl.Flux(-0.5)),
    "ranks with no point": lambda: case(UNIT, 0.5),
}


@pytest.mark.parametrize("name", SHARED)
def test_the_matrices_and_the_solution_agree_with_one_rank(name, world, alone):
    arguments, outputs = SHARED[name](), {"peak": lambda x, u: u.max()}
    with nl.assemble(*arguments, comm=alone, rtol=1e-12, outputs=outputs) as whole:
        matrix, b, expected = whole.matrix(XI), whole.rhs(XI), whole.solve(XI)
    with nl.assemble(*arguments, rtol=1e-12, outputs=outputs) as system:
        rows, distributed, part = system.matrix(XI), system.matrix(XI, petsc=True), system.rhs(XI)
        result = system.solve(XI)
    row_of = dict(zip(whole.point_numbers, range(whole.size)))
    order = [row_of[number] for number in np.concatenate(world.allgather(system.point_numbers))]
    from_petsc = sparse.csr_array(distributed.getValuesCSR()[::-1], shape=rows.shape)
    for found in (rows, from_petsc):
        assert abs(sparse.vstack(world.allgather(found)) - matrix[order][:, order]).max() < 1e-11 * abs(matrix).max()
    np.testing.assert_allclose(np.concatenate(world.allgather(part)), b[order], atol=1e-10 * abs(b).max())
    np.testing.assert_allclose(result.mean, expected.mean, atol=1e-8)
    assert result.outputs["peak"].mean == pytest.approx(expected.outputs["peak"].mean)

    u, product = distributed.createVecs()  # The matrix outlives its system.
    u.array[:] = result.mean[system.point_numbers]
    distributed.mult(u, product)
    np.testing.assert_allclose(product.array, part, atol=1e-8 * abs(b).max())
    for thing in (u, product, distributed):
        thing.destroy()


def test_discretize_takes_an_mpi4py_communicator(world, alone):
    problem, scheme = case()
    assert world.allreduce(scheme.discretize(problem, world).rows) == scheme.discretize(problem, alone).rows == 19**2


def test_each_half_of_the_world_has_a_system_of_its_own(world, alone):
    half, xi = world.Split(world.rank % 2), XI * (1 + world.rank % 2)
    with nl.assemble(*case(), comm=half, gather=False) as system, nl.assemble(*case(), comm=alone) as own:
        found = system.solve(xi).mean[system.point_numbers]
        largest = spsolve(own.matrix(xi), own.rhs(xi)).max()
    assert max(half.allgather(found.max())) == pytest.approx(largest)
    half.Free()


def test_ranks_that_disagree_get_an_error_and_none_hangs(world):
    if world.size == 1:
        pytest.skip("needs two ranks")
    with pytest.raises(nl.InputError, match="differ in the source"):
        nl.assemble(*case(source=float(world.rank)))
    with nl.assemble(*case()) as system:
        with pytest.raises(nl.InputError, match="different values of xi"):
            system.solve(XI * world.rank)
        with pytest.raises(nl.InputError, match="finite"):
            system.solve([np.nan, 0] if world.rank == 1 else XI)
        assert system.solve(XI).mean.max() > 0.05
    with pytest.raises(nl.InputError, match="Every rank must make the same calls"), nl.assemble(*case()) as system:
        if world.rank == 0:
            system.matrix(XI)


@pytest.mark.parametrize("late", [False, True])
def test_an_error_in_the_users_block_reaches_the_other_ranks(late, world, monkeypatch):
    monkeypatch.setattr(rendezvous, "_PATIENCE", 0.01 if late else 60)
    with pytest.raises(KeyError if world.rank == 0 else nl.SolveError), nl.assemble(*case()) as system:
        if world.rank == 0:
            raise KeyError
        time.sleep(0.3 * late)
        system.solve(XI)
    world.barrier()
    assert "closed" in repr(system)


@pytest.mark.parametrize("name", test_operators.STUDIES)
def test_ranks_share_an_operator_with_no_entries(name, world, monkeypatch):
    test_operators.check_without_entries(name, monkeypatch, ranks_per_solve=world.size)
