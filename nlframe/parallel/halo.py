"""Copying values from the ranks that own points to the ranks that hold ghosts of them."""

import numpy as np

from nlframe.arrays import Array, IndexArray
from nlframe.parallel.communicator import Communicator


class Halo:
    """The exchange for one set of ghosts. Points are known by integer keys; ghosts come sorted by owner. Collective."""

    def __init__(
        self, comm: Communicator, own_keys: IndexArray, ghost_keys: IndexArray, ghost_owners: IndexArray
    ) -> None:
        self._comm = comm
        self.count = len(ghost_keys)
        ends = np.searchsorted(ghost_owners, np.arange(comm.size + 1))
        parts = [slice(ends[rank], ends[rank + 1]) for rank in range(comm.size)]
        self.sources = {rank: part for rank, part in enumerate(parts) if part.stop > part.start}
        asked = {rank: keys for rank, keys in enumerate(comm.alltoall([ghost_keys[p] for p in parts])) if len(keys)}
        self.targets: dict[int, IndexArray] = {}
        order = np.argsort(own_keys, kind="stable") if asked else own_keys
        for rank, keys in asked.items():
            self.targets[rank] = order[np.searchsorted(own_keys, keys, sorter=order)]

    def extend(self, values: Array) -> Array:
        """The values of this rank's own points followed by those of its ghosts. Collective."""
        if self._comm.size == 1:
            return values
        whole = np.concatenate([values, np.empty(self.count, values.dtype)])
        ghosts = whole[len(values) :]
        outgoing = {rank: values[rows] for rank, rows in self.targets.items()}
        self._comm.check()
        self._comm.swap(outgoing, {rank: ghosts[part] for rank, part in self.sources.items()})
        return whole
