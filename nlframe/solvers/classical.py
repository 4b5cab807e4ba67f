"""`Classical`: the nearest-neighbour operator on which a lattice's multigrid works."""

from dataclasses import replace

from nlframe.discretization.barriers import Barriers
from nlframe.discretization.lattice_bonds import LatticeBonds
from nlframe.problem.model import Model
from nlframe.solvers.matrix_free import MatrixFree
from nlframe.solvers.operator import Operator
from nlframe.solvers.stencil import StencilOperator

_MOST_KEPT = 200_000  # Rows. A larger one is made anew each time, which saves its memory.


class Classical:
    """Gives, for an operator on a lattice, the one that joins nearest neighbours alone and is like it for smooth u."""

    def __init__(self, model: Model, operator: MatrixFree, bonds: LatticeBonds) -> None:
        self._model = model
        self._operator = operator
        self._bonds = bonds
        self._kept: StencilOperator | None = None

    @classmethod
    def of(cls, model: Model, operator: Operator) -> "Classical | None":
        """None if the operator has no such counterpart."""
        bonds = operator.patch.bonds
        if isinstance(operator, MatrixFree) and isinstance(bonds, LatticeBonds):
            return cls(model, operator, bonds)
        return None

    def __call__(self) -> Operator:
        """It, for the operator as it is now. Collective."""
        operator = self._operator
        classical = self._kept
        if classical is None:
            patch = replace(operator.patch, bonds=self._bonds.handed_down())
            barriers = Barriers(self._model, patch, lists_absent=False)
            classical = StencilOperator(self._model, patch, barriers, operator.present_diffusivities)
        if operator.size <= _MOST_KEPT * operator.patch.comm.size:
            self._kept = classical
        return operator.follow(classical)
