"""Which unknowns have a path of conducting bonds to something that ties their level."""

import numpy as np

from nlframe.arrays import Mask, noise
from nlframe.discretization.connectivity import joined_pieces, labels_of
from nlframe.errors import InputError
from nlframe.solvers.operator import Operator

_TIE_BREAK = 1e-6  # Of an unknown's count, so that the same one of two equal pieces is the larger on any ranks.


class Ties:
    """Follows an operator from refill to refill. Of a `floating` body, the largest piece counts as tied."""

    def __init__(self, operator: Operator, floating: bool) -> None:
        self._operator = operator
        self._floating = floating
        self._breaks = np.zeros(0, dtype=int)
        self._anchored: Mask | None = None
        self._loose: Mask | None = None

    def loose(self, anchored: Mask) -> Mask | None:
        """The rows with no path to an `anchored` one, or None if no rank has any. Collective."""
        breaks = self._operator.breaks
        is_same = self._anchored is not None and np.array_equal(anchored, self._anchored)
        if self._operator.patch.comm.any(not (is_same and np.array_equal(breaks, self._breaks))):
            self._loose = self._find(anchored)
            self._breaks = breaks
            self._anchored = anchored
        return self._loose

    def _find(self, anchored: Mask) -> Mask | None:
        patch = self._operator.patch
        comm = patch.comm
        labels = 1 + labels_of(self._operator.pieces())
        if not self._floating:
            if not comm.any(anchored.any()):
                raise InputError(
                    "Nothing ties the level of u: every film coefficient and reaction is 0, and there are no Dirichlet "
                    "data but where pores or cracks cover them. Give some of the conducting surface a Dirichlet "
                    "condition, or solve in time."
                )
            labels[np.isin(labels, labels[: patch.rows][anchored])] = 0
        pieces = joined_pieces(patch, labels)
        body = 0
        if self._floating:
            counts = 1 + _TIE_BREAK * noise(patch.keys[: patch.rows])
            body = int(np.argmax(comm.sum(np.bincount(pieces, counts, int(comm.max(pieces.max(initial=0))) + 1))))
        is_loose = pieces != body
        return is_loose if comm.any(is_loose.any()) else None
