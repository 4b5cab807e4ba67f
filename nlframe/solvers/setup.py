"""Choosing the operator and the back end for a patch."""

from collections.abc import Iterator
from contextlib import contextmanager

from nlframe.discretization.patch import Patch
from nlframe.problem.model import Model
from nlframe.solvers import petsc_options
from nlframe.solvers.assembled import AssembledOperator
from nlframe.solvers.matrix import Matrix
from nlframe.solvers.node_solver import NodeSolver
from nlframe.solvers.operator import Operator
from nlframe.solvers.petsc_engine import PetscEngine
from nlframe.solvers.petsc_options import Options
from nlframe.solvers.scipy_engine import ScipyEngine
from nlframe.solvers.steady import SteadySolver
from nlframe.solvers.stepping import Schedule
from nlframe.solvers.transient import TransientSolver


def operator_for(model: Model, patch: Patch) -> Operator:
    """The operator that suits this problem."""
    return AssembledOperator(model, patch)


@contextmanager
def node_solver(
    model: Model, patch: Patch, rtol: float, options: Options, schedule: Schedule | None
) -> Iterator[NodeSolver]:
    """A `NodeSolver` on PETSc if it is there, destroyed on exit by all ranks together. Collective."""
    with patch.comm.guard():
        operator = operator_for(model, patch)
    engine = ScipyEngine(operator) if petsc_options.petsc() is None else PetscEngine(operator, options)
    try:
        with patch.comm.guard():
            matrix = Matrix(operator, engine)
            solver: NodeSolver
            if schedule is None:
                solver = SteadySolver(model, matrix, rtol)
            else:
                solver = TransientSolver(model, matrix, rtol, schedule)
            solver.prepare()
        yield solver
    finally:
        engine.close()
