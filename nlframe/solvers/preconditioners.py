"""The preconditioners, and the order in which they are tried. Everything here is collective."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from nlframe.arrays import FloatArray
from nlframe.problem.model import Model
from nlframe.solvers.engine import TOO_SLOW, Apply, Correction, Inverse
from nlframe.solvers.geometric import Cycle
from nlframe.solvers.matrix import Matrix
from nlframe.solvers.operator import Operator
from nlframe.solvers.sine import SineInverse, sine_inverse
from nlframe.solvers.stencil import Classical

_DEEPEST_REDUCTION = 1e-14  # A Krylov method's own residual means nothing below this.
_FRESH_LIMIT = 600  # Iterations, with multigrid that was built for this very matrix.
_WEAK_LIMIT = 10_000  # With a preconditioner that may be as weak as Jacobi.
_TRANSFORM_LIMIT = 120  # Past this many of its cheap iterations, multigrid is the better bet; geometric sooner.
_SINGLE_CONTRAST = 1e12  # Up to this, the scaling fits the range of single precision.
_SETUP_COST = 40  # A multigrid set-up costs about this many iterations.
_STEP_RATIO = 16  # Time steps within this factor share a multigrid hierarchy.
_POOR_GUESS = 0.1  # From a larger relative residual, a solve takes about as long as from zero.
NARROW_BAND = 24  # Bonds a row. Up to this, a factorisation is the fastest in 1-D.
_FEW_UNKNOWNS = 64  # So it is in any dimension, up to this many.
_MOST_TO_STORE = 3e7  # Bonds a rank, about 2 GB, that an operator with no matrix may list as a fallback.
_CLASSICAL_LIMIT = 200  # Iterations. It needs more only where bonds leap over strong layers.
_MOST_REDUNDANT = 4  # Ranks that may each do all of a geometric cycle.
_LOOSE_TIE = 1e-7  # Of a row's size.
_DIAGONAL_WEIGHT = 0.85  # Measured: from 0.7 to 1 it makes little difference.
_MOST_TO_FACTORISE = 5e6  # Bonds, as a last resort.


class Preconditioner(ABC):
    """A way to reduce a residual of the `matrix`."""

    name: str
    is_exact = False
    """Whether it solves in one application, so that a first guess is of no use."""
    is_built = False
    """Whether it is built for one matrix, and kept for others."""
    is_spent = False
    """Whether it has failed in a way that makes it not worth falling back on."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix

    @abstractmethod
    def correct(self, r: FloatArray, size: float, reduction: float) -> Correction:
        """The change of u that lowers the residual `r`, of norm `size`, by the factor `reduction`."""

    def _iterate(self, r: FloatArray, apply: Apply, reduction: float, limit: int) -> Correction:
        """Run the engine's Krylov method with `apply`, for up to `limit` iterations unless the user has set that."""
        engine = self.matrix.engine
        if engine.requests.most_iterations is not None:
            limit = engine.requests.most_iterations
        return engine.iterate(
            r, apply, max(reduction, _DEEPEST_REDUCTION), limit, self.matrix.symmetric, self.matrix.is_rough
        )

    def build(self) -> None:  # noqa: B027
        """Build it for the matrix as it is now, if it is of a kind that is built."""

    def replace(self, failed: "Preconditioner") -> None:
        """Take over from a preconditioner that has failed on this matrix, which may be this one."""
        if failed is not self:
            failed.release()
        self.build()

    def release(self) -> None:  # noqa: B027
        """Free what was built."""

    def learn(self, iterations: int, guess_residual: float) -> None:  # noqa: B027
        """Take note of a solve's iterations, from a guess with this relative residual."""


class Direct(Preconditioner):
    """A factorisation of every matrix."""

    name = "lu"
    is_exact = True

    def correct(self, r: FloatArray, size: float, reduction: float) -> Correction:
        change, self.name = self.matrix.engine.solve_directly(r)
        return Correction(change, 1)


class Jacobi(Preconditioner):
    """Division by the rows' sizes, which any operator allows."""

    name = "jacobi"

    def correct(self, r: FloatArray, size: float, reduction: float) -> Correction:
        return self._iterate(r, lambda v: v / self.matrix.scales, reduction, _WEAK_LIMIT)


class Transform(Preconditioner):
    """The exact inverse for a uniform material in a box, scaled on both sides by the rows' sizes."""

    name = "sine transform"

    def __init__(self, matrix: Matrix, sine: SineInverse, limit: int) -> None:
        super().__init__(matrix)
        self._limit = limit
        self._sine = sine
        self._inverses: dict[float, Apply] = {}  # The latest alone, by the fraction that is not bonds.

    def release(self) -> None:
        self._inverses = {}

    def correct(self, r: FloatArray, size: float, reduction: float) -> Correction:
        matrix = self.matrix
        fraction = matrix.diagonal_fraction
        if fraction not in self._inverses:
            self._inverses = {fraction: self._sine.shifted(fraction)}
        inverse = self._inverses[fraction]
        # Bring the numbers to order 1, whatever the units: single precision has a narrow range.
        typical = matrix.comm.max(matrix.scales.max(initial=0))
        scale = np.sqrt(
            (typical / matrix.scales).astype(
                self._sine.dtype if matrix.operator.contrast < _SINGLE_CONTRAST else np.float64
            )
        )

        def apply(v: FloatArray) -> FloatArray:
            scaled = np.multiply(v, 1 / size, out=np.empty(len(v), scale.dtype))
            scaled *= scale
            answer = inverse(scaled) * scale
            return np.multiply(answer, size / typical, dtype=np.float64)

        return self._iterate(r, apply, reduction, self._limit)


@dataclass
class _Built:
    """An `inverse`, the `scales` and the `version` of its matrix, and the `iterations` that it first needed."""

    inverse: Inverse
    scales: FloatArray
    version: int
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
        self._built[self._step_class()] = _Built(inverse, matrix.scales, matrix.version)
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
        if self._step_class() not in self._built:
            if matrix.inertia_fraction > 1 / _STEP_RATIO and not is_users:  # So short a step needs only the diagonal.
                return self._iterate(r, lambda v: v / matrix.scales, reduction, _FRESH_LIMIT)
            self.build()
        built = self._built[self._step_class()]
        limit = _WEAK_LIMIT if is_users else self._fresh_limit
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

    It is `geometric` or algebraic. Once it fails though fresh, it leaves all further solves to its successor.
    """

    def __init__(self, matrix: Matrix, classical: Classical, geometric: bool, has_successor: bool) -> None:
        super().__init__(matrix)
        self._classical = classical
        self._is_geometric = geometric
        self._has_successor = has_successor
        self._fresh_limit = _CLASSICAL_LIMIT if has_successor else _WEAK_LIMIT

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


def _general_ones(model: Model, matrix: Matrix) -> list[Preconditioner]:
    """Those that need no box, from the cheapest to the surest."""
    operator = matrix.operator
    bonds = matrix.width * operator.size
    found: list[Preconditioner] = []
    if operator.entries() is not None or operator.can_store and bonds < _MOST_TO_STORE * matrix.comm.size:
        found.append(Multigrid(matrix))
        if bonds < _MOST_TO_FACTORISE and not matrix.engine.requests.any:
            found.append(KeptFactorisation(matrix))
    classical = Classical.of(model, operator)
    if classical is not None:
        found.insert(0, ClassicalMultigrid(matrix, classical, geometric=False, has_successor=bool(found)))
        if matrix.comm.size <= _MOST_REDUNDANT:
            found.insert(0, ClassicalMultigrid(matrix, classical, geometric=True, has_successor=True))
    return found or [Jacobi(matrix)]


def preconditioners_for(model: Model, matrix: Matrix) -> tuple[Preconditioner, list[Preconditioner]]:
    """The preconditioner to start with, and those that a solve falls back on, in order, when it fails."""
    operator = matrix.operator
    requests = matrix.engine.requests
    if requests.no_iteration:
        direct = Direct(matrix)
        return direct, [direct]
    fallbacks = _general_ones(model, matrix)
    is_cheap = model.domain.dim == 1 and matrix.width <= NARROW_BAND or operator.size <= _FEW_UNKNOWNS
    if is_cheap and operator.entries() is not None and matrix.comm.size == 1 and not requests.any:
        return Direct(matrix), fallbacks
    sine = None if requests.preconditioner else sine_inverse(model, operator.patch)
    if sine is None:
        return fallbacks[0], fallbacks
    limit = _TRANSFORM_LIMIT if operator.entries() is not None else _TRANSFORM_LIMIT // 3
    return Transform(matrix, sine, limit if model.horizon < math.inf else _WEAK_LIMIT), fallbacks
