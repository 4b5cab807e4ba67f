"""Meeting the other ranks at each collective call, when the user's own code runs in between."""

import sys
import time
from collections.abc import Sequence

import numpy as np

from nlframe.parallel.communicator import Communicator, Request

LEAVE = "leave"
_PATIENCE = 2.0  # Seconds that a rank with an error waits for the others. They may be stuck in the user's own MPI call.
_SUSPICIOUS = 30.0  # Seconds. Ranks that wait in a call on another system, or in `solve`, cannot be seen from here.


def _arrives(request: Request, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
    return True


class Rendezvous:
    """Tells whether all ranks have come for the same one of the `purposes`. Once they have not, it is used up.

    `together` then says whether they are all still here, so that they can clear up.
    """

    def __init__(self, comm: Communicator, purposes: Sequence[str]) -> None:
        self._comm = comm
        self._purposes = [*purposes, LEAVE]
        self._counts = np.zeros(len(self._purposes))  # MPI may write to these two after this rank has left.
        self._absent = np.zeros(1)
        self.together = True

    def meet(self, purpose: str) -> list[str]:
        """What the other ranks have come for, if that is not this `purpose`."""
        if self._comm.size == 1:
            return []
        request = self._announce(purpose)
        if not _arrives(request, _SUSPICIOUS):
            print(
                f"nlframe: rank {self._comm.rank} has waited {_SUSPICIOUS:g} s for the other ranks to call {purpose} "
                "too. Every rank must make the same calls on a system, in the same order. It waits on.",
                file=sys.stderr,
                flush=True,
            )
            request.Wait()
        others = [name for name, count in zip(self._purposes, self._counts) if count and name != purpose]
        if others:
            self._call_the_roll()
        return others

    def leave(self) -> None:
        """Say that this rank has an error and will not come again. It does not wait for long."""
        if self._comm.size == 1:
            return
        if _arrives(self._announce(LEAVE), _PATIENCE):
            self._call_the_roll()
        else:
            self._absent[0] = 1
            self._comm.start_sum(self._absent)
            self.together = False

    def _announce(self, purpose: str) -> Request:
        self._counts[:] = [name == purpose for name in self._purposes]
        return self._comm.start_sum(self._counts)

    def _call_the_roll(self) -> None:
        self._comm.start_sum(self._absent).Wait()
        self.together = not self._absent[0]
