"""`Preconditioner`, and those that need no set-up. Everything here is collective."""

from abc import ABC, abstractmethod

import numpy as np

from nlframe.arrays import FloatArray
from nlframe.solvers.engine import Apply, Correction
from nlframe.solvers.long_waves import potential_of
from nlframe.solvers.matrix import Matrix
from nlframe.solvers.sine import ScaledInverse, SineInverse

_DEEPEST_REDUCTION = 1e-14  # A Krylov method's own residual means nothing below this.
WEAK_LIMIT = 10_000  # With a preconditioner that may be as weak as Jacobi.
_SINGLE_CONTRAST = 1e12  # Up to this, the scaling fits the range of single precision.
_DEEP_REDUCTION = 1e-6  # A shallower one takes so few iterations that coupling the long waves does not pay.
_COUPLED_SHARE = 0.65  # Of the iterations are left by coupling, so a rough material is given up as much sooner.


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
        return self._iterate(r, lambda v: v / self.matrix.scales, reduction, WEAK_LIMIT)


class Transform(Preconditioner):
    """The exact inverse for a uniform material in a box, scaled on both sides by the rows' sizes.

    In a steady state, the longest waves are solved for together.
    """

    name = "sine transform"

    def __init__(self, matrix: Matrix, sine: SineInverse, limit: int) -> None:
        super().__init__(matrix)
        self._limit = limit
        self._sine = sine
        self._inverses: dict[float, ScaledInverse] = {}  # The latest alone, by the fraction that is not bonds.

    def release(self) -> None:
        self._inverses = {}

    def _on_long_waves(self, reduction: float) -> FloatArray | None:
        waves = self._sine.long_waves
        if waves is None or reduction > _DEEP_REDUCTION:
            return None
        if not 1 < self.matrix.operator.contrast < _SINGLE_CONTRAST or self.matrix.diagonal_fraction > 0:
            return None
        return waves.inverse(potential_of(self.matrix))

    def correct(self, r: FloatArray, size: float, reduction: float) -> Correction:
        matrix = self.matrix
        fraction = matrix.diagonal_fraction
        if fraction not in self._inverses:
            self._inverses = {fraction: self._sine.shifted(fraction)}
        inverse = self._inverses[fraction]
        on_long_waves = self._on_long_waves(reduction)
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
            answer = inverse(scaled, on_long_waves) * scale
            return np.multiply(answer, size / typical, dtype=np.float64)

        limit = self._limit if on_long_waves is None else round(_COUPLED_SHARE * self._limit)
        return self._iterate(r, apply, reduction, limit)
