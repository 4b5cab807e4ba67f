"""Recent solutions, from which one for nearly the same xi is solved as a change.

The change keeps its anchor's own small residual. So the difference of the two solutions is right to rtol of itself, as
a derivative by finite differences needs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlframe.arrays import TINIEST, FloatArray
from nlframe.parallel.communicator import Communicator
from nlframe.samplers.variables import Distribution, at_levels

_NEARBY = 1e-4  # Of a variable's size and spread. Steps of finite differences are smaller.
_KEPT = 16  # A misfit may solve several experiments in turn.
_QUARTILES = [0.25, 0.75]


@dataclass(frozen=True)
class Anchor:
    """The solution `u` for `xi`, less the `level` of its data, with the `residual` left of a load of norm `load`."""

    xi: FloatArray
    level: float
    u: FloatArray
    residual: FloatArray
    load: float


class Anchors:
    """The latest few."""

    def __init__(self, comm: Communicator, variables: Sequence[Distribution]) -> None:
        self._comm = comm
        self._spreads = np.ptp(at_levels(variables, np.outer(_QUARTILES, np.ones(len(variables)))), axis=0)
        self._kept: list[Anchor] = []

    def keep(self, anchor: Anchor) -> None:
        """Add one, and forget the oldest if there are too many."""
        self._kept = [anchor, *self._kept][:_KEPT]

    def take(self, xi: FloatArray) -> Anchor | None:
        """Remove and return the one nearest to xi, if it is near enough. Collective."""
        if not self._kept:
            return None
        known = np.array([anchor.xi for anchor in self._kept])
        sizes = np.maximum(abs(known) + self._spreads, TINIEST)
        distances = (np.minimum(abs(known - xi), sizes) / sizes).max(axis=1, initial=0)
        nearest = self._comm.broadcast(int(distances.argmin()) if distances.min() <= _NEARBY else None)
        return None if nearest is None else self._kept.pop(nearest)
