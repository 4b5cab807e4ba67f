"""First guesses from earlier solutions."""

import numpy as np
from scipy import linalg

from nlframe.arrays import Array, noise
from nlframe.solvers import loops
from nlframe.solvers.operator import Operator

_MOST_VECTORS = 64
_MOST_BYTES = 128e6
_ROWS_PER_VECTOR = 4


class Guesser:
    """The combination of earlier solutions that best meets a small sample of the new equations. Collective.

    That is nearly as good as a Galerkin projection, and needs no product with the whole matrix. The basis holds what
    each solve added to its guess, which keeps it well conditioned, and lets it be stored in single precision: later
    vectors make up for the rounding of earlier ones. It stops growing when it is full, and is dropped
    if it saves less than it costs.
    """

    def __init__(self, operator: Operator) -> None:
        patch = operator.patch
        self._operator, self._comm = operator, patch.comm
        capacity = int(min(_MOST_VECTORS, max(4, _MOST_BYTES / 4 / self._comm.max(patch.rows))))
        self._basis = np.empty((capacity, patch.rows), dtype=np.float32)
        self._count = 0
        self._gains: list[float] = []
        offsets, columns, self._values = operator.block(0)
        # Rows with no ghost columns need no message.
        whole = np.flatnonzero(np.diff(operator.starts[1]) == 0)
        wanted = -(-_ROWS_PER_VECTOR * capacity * patch.rows // patch.unknowns)
        lots: Array = noise(patch.keys[whole]) + 1
        lots[np.diff(operator._collar_bonds[0])[whole] > 0] *= 0.3  # Errors gather at the boundary.
        self._rows = np.sort(whole[np.argpartition(lots, wanted)[:wanted]] if wanted < len(whole) else whole)
        counts = np.diff(offsets)[self._rows]
        starts = np.concatenate([[0], np.cumsum(counts)])
        self._entries = np.repeat(offsets[self._rows] - starts[:-1], counts) + np.arange(starts[-1])
        self._columns, local = np.unique(columns[self._entries], return_inverse=True)
        self._pattern = starts.astype(np.int64), local.astype(np.int64)
        self._sampled_basis = np.zeros((len(self._columns), capacity), dtype=np.float32)
        self._active = self._comm.sum(len(self._rows)) >= 2 * capacity

    def guess(self, b: Array) -> Array | None:
        """A guess for the matrix as it is now and this right-hand side, or None."""
        count = self._count
        if not self._active or count == 0:
            return None
        system = np.empty((len(self._rows), count + 1))
        loops.sampled_product(*self._pattern, self._values.take(self._entries), self._sampled_basis, system)
        system[:, count] = b[self._rows]
        system = self._comm.concatenate(system.T / self._operator.totals[self._rows]).T
        triangle = linalg.lapack.dgeqrt(min(16, count + 1), system, overwrite_a=True)[0]
        factors, failed = linalg.lapack.dtrtrs(triangle[:count, :count], triangle[:count, count])
        if self._comm.size > 1:
            factors, failed = self._comm.broadcast((factors, failed))
        if failed or not np.isfinite(factors).all():
            return None
        guess = np.zeros(len(b))
        loops.combine(factors, self._basis, guess)
        return guess

    def learn(self, correction: Array, start: float, iterations: int) -> None:
        """Take in what a solve added to a guess whose relative residual was `start`."""
        if not self._active:
            return
        if self._count == len(self._basis):
            if len(self._gains) < 8:
                self._gains.append(start)
                self._active = len(self._gains) < 8 or np.median(self._gains) < 0.05
        elif iterations > 0 and (length := self._comm.norm(correction)) > 0:
            self._basis[self._count] = correction / length
            self._sampled_basis[:, self._count] = self._basis[self._count, self._columns]
            self._count += 1
