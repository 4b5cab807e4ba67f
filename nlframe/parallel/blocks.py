"""Moving a distributed d-dimensional array from one division into blocks to another."""

import numpy as np

from nlframe.arrays import FloatArray, IndexArray
from nlframe.parallel.communicator import Communicator


class Reblocking:
    """A move from the blocks `before` to the blocks `after`: (ranks, 2, d) arrays of lower and upper (open) indices."""

    def __init__(self, comm: Communicator, before: IndexArray, after: IndexArray) -> None:
        self._comm = comm
        self._identity = np.array_equal(before, after)
        self._shape = tuple(np.maximum(after[comm.rank, 1] - after[comm.rank, 0], 0))
        self._sends = _overlaps(before[comm.rank], after)
        self._receives = _overlaps(after[comm.rank], before)

    def __call__(self, block: FloatArray) -> FloatArray:
        """This rank's new block. Collective."""
        if self._identity:
            return block
        me = self._comm.rank
        new = np.empty(self._shape, block.dtype)
        outgoing = {rank: np.ascontiguousarray(block[part]) for rank, part in self._sends.items() if rank != me}
        incoming = {rank: np.empty(new[part].shape, new.dtype) for rank, part in self._receives.items() if rank != me}
        self._comm.swap(outgoing, incoming)
        for rank, part in self._receives.items():
            new[part] = block[self._sends[me]] if rank == me else incoming[rank]
        return new


def slabs(shape: IndexArray, axis: int, ranks: int) -> IndexArray:
    """An array of this shape cut evenly across one axis."""
    blocks = np.tile([np.zeros_like(shape), shape], (ranks, 1, 1))
    cuts = np.arange(ranks + 1) * shape[axis] // ranks
    blocks[:, 0, axis], blocks[:, 1, axis] = cuts[:-1], cuts[1:]
    return blocks


def _overlaps(mine: IndexArray, others: IndexArray) -> dict[int, tuple[slice, ...]]:
    lower = np.maximum(others[:, 0], mine[0]) - mine[0]
    upper = np.minimum(others[:, 1], mine[1]) - mine[0]
    return {int(r): tuple(map(slice, lower[r], upper[r])) for r in np.flatnonzero((upper > lower).all(axis=1))}
