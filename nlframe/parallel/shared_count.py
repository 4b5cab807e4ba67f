"""Keeping groups of ranks informed of each other without making them wait."""

import time

import numpy as np

from nlframe.parallel.communicator import Communicator, Request


class SharedCount:
    """A running total of finished work over `comm`, and a way for any rank to call the rest to a halt.

    Ranks call `update` as often as they like and `finish` once. Only `finish` waits.
    """

    def __init__(self, comm: Communicator) -> None:
        self._comm = comm
        self._request: Request | None = None
        self._buffer = np.zeros(3)
        self._working = comm.size
        self.total = 0
        self.halted = False

    def update(self, done: int, halt: bool = False, working: bool = True) -> None:
        """Report `done` pieces of work so far, and take in the newest totals."""
        if self._comm.size == 1:
            self.total = done
            self.halted = halt
            self._working = int(working)
            return
        if self._request is not None and self._arrived():
            self.total = int(self._buffer[0])
            self.halted = bool(self._buffer[1])
            self._working = int(self._buffer[2])
            self._request = None
        if self._request is None and self._working:
            self._buffer[:] = done, halt, working
            self._request = self._comm.start_sum(self._buffer)

    def finish(self, done: int, halt: bool) -> bool:
        """Report that this rank has stopped; returns whether all have. Call until they have."""
        self.update(done, halt, working=False)
        if self._working:
            time.sleep(5e-4)
        return not self._working

    def _arrived(self) -> bool:
        # A non-blocking collective advances about one stage per test.
        assert self._request is not None
        return any(self._request.Test() for _ in range(8))
