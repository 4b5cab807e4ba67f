"""First guesses from earlier solutions."""

import functools
import math

import numpy as np
from scipy import linalg

from nlframe.arrays import FloatArray
from nlframe.solvers import loops
from nlframe.solvers.linear import Solution
from nlframe.solvers.operator import Operator, RowSample

_LEAST_VECTORS, _MOST_VECTORS = 4, 64
_MOST_BYTES = 48e6
_ROWS_PER_VECTOR = 4  # In the sample. With under half as many, the fit is not to be trusted.
_QR_BLOCK = 16
_LEAST_PIVOT = 1e-8  # Of its column's square. Below it, the normal equations lose too much.
_SMALL_FACTOR = 3e-3  # Of the largest.
_TRIALS = 8  # Solves on which a full basis is judged.
_WORTHWHILE = 0.05  # The relative residual of a guess that saves as much as it costs.


def _least_squares(equations: FloatArray) -> FloatArray | None:
    """The factors of all but the last column that come nearest to that one. The normal equations are tried first."""
    gram = equations.T @ equations
    triangle, factors, failed = linalg.lapack.dposv(gram[:-1, :-1], gram[:-1, -1])
    if not failed and (np.diag(triangle) ** 2 > _LEAST_PIVOT * np.diag(gram)[:-1]).all():
        return factors
    count = equations.shape[1] - 1
    triangle = linalg.lapack.dgeqrt(min(_QR_BLOCK, count + 1), equations)[0]
    factors, failed = linalg.lapack.dtrtrs(triangle[:count, :count], triangle[:count, count])
    return None if failed else factors


class Guesser:
    """The combination of earlier solutions that best meets a small sample of the new equations. Collective.

    That is nearly as good as a Galerkin projection, and needs no product with the whole matrix. The basis holds what
    each solve added to its guess, which keeps it well conditioned, and lets it be stored in single precision: later
    vectors make up for the rounding of earlier ones. It stops growing when it is full, and is dropped
    if it saves less than it costs.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self._comm = operator.patch.comm
        vector_bytes = np.dtype(np.float32).itemsize * self._comm.max(operator.rows)
        capacity = int(np.clip(_MOST_BYTES / vector_bytes, _LEAST_VECTORS, _MOST_VECTORS))
        self._basis = np.empty((capacity, operator.rows), dtype=np.float32)
        self._count = self._sampled_count = 0
        self._trials: list[float] = []
        self._is_dropped = False

    @functools.cached_property
    def _sample(self) -> RowSample | None:
        """It is drawn when first needed, which a single solve never does."""
        operator = self._operator
        capacity = len(self._basis)
        sample = operator.sample_rows(math.ceil(_ROWS_PER_VECTOR * capacity * operator.rows / operator.size))
        if sample is None or self._comm.sum(len(sample.rows)) < _ROWS_PER_VECTOR / 2 * capacity:
            self._is_dropped = True
            return None
        self._sampled_basis = np.zeros((len(sample.columns), capacity), dtype=np.float32)
        return sample

    def guess(self, b: FloatArray) -> FloatArray | None:
        """A guess for the matrix as it is now and this right-hand side, or None."""
        count = self._count
        sample = None if count == 0 or self._is_dropped else self._sample
        if sample is None:
            return None
        for number in range(self._sampled_count, count):
            self._sampled_basis[:, number] = self._basis[number, sample.columns]
        self._sampled_count = count
        equations = np.empty((len(sample.rows), count + 1))
        sample.multiply(self._sampled_basis, equations)
        equations[:, count] = b[sample.rows]
        sizes = self._operator.row_sums[sample.rows]
        equations *= 1 / np.where(sizes == 0, np.inf, sizes)[:, None]  # A pore says nothing.
        equations = self._comm.concatenate(equations.T).T
        unit = abs(equations[:, count]).max() or 1.0  # Its square must fit a float.
        equations[:, count] /= unit
        factors = _least_squares(equations)
        if self._comm.size > 1:
            factors = self._comm.broadcast(factors)
        if factors is None or not np.isfinite(factors).all():
            return None
        factors *= unit
        # The later vectors have small factors, and single precision will do for those.
        large = np.flatnonzero(abs(factors) >= _SMALL_FACTOR * abs(factors).max())[-1] + 1
        guess = np.zeros(len(b))
        if large < count:
            unit = abs(factors[large:]).max() or 1.0
            np.multiply(
                (factors[large:] / unit).astype(np.float32) @ self._basis[large:count], unit, out=guess, dtype=float
            )
        loops.combine(factors[:large], self._basis, guess)
        return guess

    def learn(self, guess: FloatArray | None, solution: Solution) -> None:
        """Take in a solution, and the guess that it came from."""
        if self._is_dropped:
            return
        if self._count == len(self._basis):
            self._judge(solution.guess_residual)
        elif solution.iterations > 0:
            added = solution.u if guess is None else solution.u - guess
            length = self._comm.norm(added)
            if length > 0:
                self._basis[self._count] = added / length
                self._count += 1

    def _judge(self, guess_residual: float) -> None:
        if len(self._trials) < _TRIALS:
            self._trials.append(guess_residual)
            if len(self._trials) == _TRIALS and not np.median(self._trials) < _WORTHWHILE:
                self._is_dropped = True
