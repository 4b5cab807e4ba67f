"""The preconditioners that are built for one matrix and kept for others. Everything here is collective."""

import math
from dataclasses import dataclass

import numpy as np

from nlframe.arrays import FloatArray
from nlframe.solvers.classical import Classical
from nlframe.solvers.engine import TOO_SLOW, Correction, Inverse
from nlframe.solvers.geometric import Cycle
from nlframe.solvers.matrix import Matrix
from nlframe.solvers.operator import Operator
from nlframe.solvers.preconditioners import WEAK_LIMIT, Preconditioner

_FRESH_LIMIT = 600  # Iterations, with multigrid that was built for this very matrix.
_SETUP_COST = 40  # A multigrid set-up costs about this many iterations.
_STEP_RATIO = 16  # Time steps within this factor share a multigrid hierarchy.
_POOR_GUESS = 0.1  # From a larger relative residual, a solve takes about as long as from zero.
_LOOSE_TIE = 1e-7  # Of a row's size.
_DIAGONAL_WEIGHT = 0.85  # Measured: from 0.7 to 1 it makes little difference.


@dataclass
class _Built:
    """An `inverse`, the `scales`, `version` and `refills` of its matrix, and the `iterations` that it first needed."""

    inverse: Inverse
    scales: FloatArray
    version: int
    refills: int
    iterations: int = 0


class Multigrid(Preconditioner):
    """Algebraic multigrid or, if the options name one, the user's preconditioner.

    It is built for one matrix and kept. For a later one it is applied as S M S, where S² is the ratio of the rows' old
    sizes to the new, which accounts for most of a change of coefficient.
    """

    name = "jacobi"  # Until one is built.
    is_built = True
    _factorises = False
    _fresh_limit = _FRESH_LIMIT

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix)
        self._built: dict[int | None, _Built] = {}

    def _step_class(self) -> int | None:
        fraction = self.matrix.inertia_fraction
        return math.floor(math.log(fraction, _STEP_RATIO)) if fraction else None

    def _inverse_of(self, operator: Operator) -> Inverse:
        entries = operator.entries()
        assert entries is not None
        return self.matrix.engine.build_inverse(entries, self.matrix.symmetric, self._factorises)

    def _new_inverse(self) -> Inverse:
        return self._inverse_of(self.matrix.operator.stored())

    def _is_fresh(self) -> bool:
        built = self._built.get(self._step_class())
        return built is not None and built.version == self.matrix.version

    def build(self) -> None:
        matrix = self.matrix
        old = self._built.pop(self._step_class(), None)
        if old is not None:
            old.inverse.release()
        inverse = self._new_inverse()
        self._built[self._step_class()] = _Built(inverse, matrix.scales, matrix.version, matrix.refills)
        self.name = inverse.name
        matrix.statistics.setups += 1

    def replace(self, failed: Preconditioner) -> None:
        # If it was fresh already, or is the last resort, suspect conjugate gradients.
        self.matrix.doubt_symmetry(give_up=self._is_fresh() or self._factorises)
        super().replace(failed)

    def release(self) -> None:
        while self._built:
            self._built.popitem()[1].inverse.release()

    def correct(self, r: FloatArray, size: float, reduction: float) -> Correction:
        matrix = self.matrix
        is_users = matrix.engine.requests.preconditioner
        kept = self._built.get(self._step_class())
        if kept is None or matrix.is_unrelated and kept.refills != matrix.refills:
            if matrix.inertia_fraction > 1 / _STEP_RATIO and not is_users:  # So short a step needs only the diagonal.
                return self._iterate(r, lambda v: v / matrix.scales, reduction, _FRESH_LIMIT)
            self.build()
        built = self._built[self._step_class()]
        limit = WEAK_LIMIT if is_users else self._fresh_limit
        if built.version != matrix.version and built.iterations:  # Beyond this, a new set-up is the cheaper way.
            limit = max(2 * built.iterations, built.iterations + _SETUP_COST)
        scale = np.sqrt(built.scales / matrix.scales)
        return self._iterate(r, lambda v: scale * built.inverse.apply(scale * v), reduction, limit)

    def learn(self, iterations: int, guess_residual: float) -> None:
        built = self._built.get(self._step_class())
        if built is not None and not built.iterations:
            built.iterations = iterations if guess_residual > _POOR_GUESS else 2 * iterations


class KeptFactorisation(Multigrid):
    """A factorisation, kept and scaled as multigrid is."""

    _factorises = True


class ClassicalMultigrid(Multigrid):
    """Multigrid on the nearest-neighbour matrix N of the same material, for the waves longer than the horizon, plus
    the inverse diagonal for the shorter ones. For a uniform material the condition number is then about 2.

    It is `geometric` or algebraic. Once it passes its `limit` of iterations though fresh, it leaves all further
    solves to its successor.
    """

    def __init__(self, matrix: Matrix, classical: Classical, geometric: bool, limit: int | None) -> None:
        super().__init__(matrix)
        self._classical = classical
        self._is_geometric = geometric
        self._has_successor = limit is not None
        self._fresh_limit = limit or WEAK_LIMIT

    def _new_inverse(self) -> Inverse:
        classical = self._classical()
        # Long bonds may be all that joins a point or a part to the rest.
        is_broken = self.matrix.comm.any(len(classical.breaks))
        ties = np.where(classical.diagonal > 0, _LOOSE_TIE * is_broken, 1) * self.matrix.scales
        if self._is_geometric:
            inverse = Inverse("geometric multigrid", Cycle(classical, ties))
        else:
            classical.set_extra_diagonal(classical.extra + ties)
            inverse = self._inverse_of(classical.stored())
        diagonal = _DIAGONAL_WEIGHT / self.matrix.scales
        return Inverse(inverse.name, lambda r: inverse.apply(r) + diagonal * r, inverse.release)

    def correct(self, r: FloatArray, size: float, reduction: float) -> Correction:
        correction = super().correct(r, size, reduction)
        if correction.failure and self._is_fresh() and (correction.failure == TOO_SLOW or not self.matrix.is_rough):
            self.is_spent = self._has_successor
        return correction
