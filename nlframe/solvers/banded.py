"""Cholesky's factorisation of a band. It beats iteration on a small system that is unlike the ones before it."""

import numpy as np
from scipy.linalg import lapack

from nlframe.arrays import FloatArray
from nlframe.solvers.engine import Breakdown, Correction
from nlframe.solvers.matrix import Matrix
from nlframe.solvers.preconditioners import Preconditioner

_MOST_WORK = 3e7  # The unknowns times the band's width squared. Beyond this, multigrid is faster.
_BLOCKED, _WORTH_WIDENING = 66, 50  # LAPACK works in blocks only from this width on, and is then half as fast again.


class Banded(Preconditioner):
    """For a symmetric matrix whose entries are stored on one rank."""

    name = "band cholesky"
    is_exact = True

    def __init__(self, matrix: Matrix) -> None:
        super().__init__(matrix)
        entries = matrix.operator.entries()
        assert entries is not None
        rows = np.repeat(np.arange(matrix.operator.rows), np.diff(entries.own.indptr))
        beyond = entries.own.indices - rows
        self._width = int(abs(beyond).max()) + 1
        if self._width >= _WORTH_WIDENING:
            self._width = max(self._width, _BLOCKED)
        self._upper = np.flatnonzero(beyond >= 0)
        self._slots = (rows * self._width + beyond)[self._upper]
        self._factor = np.zeros((0, 0))
        self._version = -1

    @property
    def is_cheap(self) -> bool:
        """Whether the band is narrow and short enough."""
        return self.matrix.operator.rows * self._width**2 <= _MOST_WORK

    def correct(self, r: FloatArray, size: float, reduction: float) -> Correction:
        matrix = self.matrix
        if self._version != matrix.version:
            entries = matrix.operator.entries()
            assert entries is not None
            band = np.bincount(self._slots, entries.own.data[self._upper], len(r) * self._width)
            self._factor, failed = lapack.dpbtrf(band.reshape(len(r), -1).T, lower=True, overwrite_ab=True)
            if failed or not matrix.symmetric:
                raise Breakdown("the matrix is not symmetric and positive definite")
            self._version = matrix.version
        matrix.engine.method = "direct"
        return Correction(lapack.dpbtrs(self._factor, r, lower=True)[0], 1)
