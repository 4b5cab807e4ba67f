"""Choosing the operator and the back end for a patch."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from nlframe.coefficients.base import Realise
from nlframe.discretization.barriers import Barriers
from nlframe.discretization.lattice_bonds import LatticeBonds
from nlframe.discretization.patch import Patch
from nlframe.discretization.whole_space import AllBonds
from nlframe.problem.model import Model
from nlframe.samplers.variables import typical_node
from nlframe.solvers import petsc_options
from nlframe.solvers.assembled import AssembledOperator
from nlframe.solvers.convolution import ConvolutionOperator
from nlframe.solvers.fallbacks import NARROW_BAND
from nlframe.solvers.matrix import Matrix
from nlframe.solvers.matrix_free import ROUGH_CONTRAST
from nlframe.solvers.node_solver import NodeSolver
from nlframe.solvers.operator import Operator
from nlframe.solvers.petsc_engine import PetscEngine, requests_of
from nlframe.solvers.petsc_options import Options
from nlframe.solvers.scipy_engine import ScipyEngine
from nlframe.solvers.steady import SteadySolver
from nlframe.solvers.stencil import StencilOperator
from nlframe.solvers.stepping import Schedule
from nlframe.solvers.transient import TransientSolver

FEW_BONDS = 50_000  # With fewer, a stored matrix is as fast, and can always be factorised.
LONG = 300  # Bonds a row, from which a dozen pairs of FFTs are cheaper than the stencil.
_VERY_LONG = 2000  # From which even five dozen are.
_FEW_PHASES = 12


def needs_entries(model: Model, options: Options) -> bool:
    """Whether the problem or the user's options rule out an operator with no matrix."""
    requests = requests_of(options)
    return not model.material.local or requests.preconditioner or requests.no_iteration


def operator_for(model: Model, patch: Patch, rtol: float, options: Options) -> Operator:
    """The operator that suits this problem. Collective."""
    bonds = patch.bonds
    count = patch.comm.sum(len(bonds))
    width = count / patch.unknowns
    is_banded = model.domain.dim == 1 and width <= NARROW_BAND
    is_on_lattice = isinstance(bonds, LatticeBonds | AllBonds)
    if not is_on_lattice or needs_entries(model, options) or is_banded or count < FEW_BONDS:
        return AssembledOperator(model, patch)
    if isinstance(bonds, AllBonds):
        return ConvolutionOperator(model, patch, rtol)
    barriers = Barriers(model, patch, lists_absent=False)
    material = model.material.at_points(patch.places)
    is_regular = not patch.comm.any(bonds.is_irregular.any() or len(barriers.bonds))
    if is_regular and width >= LONG and (width >= _VERY_LONG or not _has_high_contrast(model, patch, material)):
        return ConvolutionOperator(model, patch, rtol, material)
    return StencilOperator(model, patch, barriers, material)


def _has_high_contrast(model: Model, patch: Patch, material: Realise) -> bool:
    """Whether a convolution is known to need very many terms. Collective."""
    if model.material.random:
        return False
    values = np.zeros(0)
    with suppress(Exception):  # The solve will meet it.
        values = material(typical_node(model.variables))
    low, high = patch.comm.extremes(values[values > 0])
    return high > ROUGH_CONTRAST * low and patch.comm.any(len(np.unique(values)) > _FEW_PHASES)


@contextmanager
def node_solver(
    model: Model, patch: Patch, rtol: float, options: Options, schedule: Schedule | None
) -> Iterator[NodeSolver]:
    """A `NodeSolver` on PETSc if it is there, destroyed on exit by all ranks together. Collective."""
    with patch.comm.guard():
        operator = operator_for(model, patch, rtol, options)
    engine = ScipyEngine(operator) if petsc_options.petsc() is None else PetscEngine(operator, options)
    try:
        with patch.comm.guard():
            matrix = Matrix(operator, engine, is_unrelated=model.is_rough)
            solver: NodeSolver
            if schedule is None:
                solver = SteadySolver(model, matrix, rtol)
            else:
                solver = TransientSolver(model, matrix, rtol, schedule)
            solver.prepare()
        yield solver
    finally:
        engine.close()
