"""`Matrix`: an operator on its back end, and what the preconditioners need to know of its present state."""

import math
from dataclasses import dataclass

import numpy as np

from nlframe.arrays import FloatArray, Stream, noise
from nlframe.solvers.engine import Engine
from nlframe.solvers.operator import Operator

_SKEW = 1e-11  # Per row, with the diagonal scaled to 1: a smaller departure from symmetry is round-off.


@dataclass
class Statistics:
    """Counts over all solves, and the largest true relative residual."""

    solves: int = 0
    iterations: int = 0
    most_iterations: int = 0
    setups: int = 0
    retries: int = 0
    residual: float = 0.0
    steps: int = 0
    unmet_steps: int = 0
    unseen_loads: int = 0


class Matrix:
    """The operator as last filled plus, in a time step, `inertia` on its diagonal. All methods are collective."""

    def __init__(self, operator: Operator, engine: Engine, is_unrelated: bool = False) -> None:
        self.operator = operator
        self.engine = engine
        self.is_unrelated = is_unrelated
        """Whether each refill is so unlike the others that their preconditioners and solutions are of no use."""
        self.comm = operator.patch.comm
        self.multiply = engine.multiply
        self.width = self.comm.sum(len(operator.patch.bonds)) / operator.size
        """The mean number of bonds in a row."""
        self._has_entries = operator.entries() is not None
        self.statistics = Statistics()
        self.version = self.refills = 0
        """These count all changes, and the changes of the material."""
        self.scales = operator.row_sums
        """Each row's size: its sum, its reaction and its inertia."""
        self.inertia: FloatArray | None = None
        self.storage = operator.patch.measures.masses
        """What multiplies du/dt in each row."""
        self.reaction: FloatArray | None = None
        """What multiplies u in each row, besides its bonds."""
        self.is_rough = False
        """Whether the Krylov method is to apply the operator roughly."""
        self._pins: FloatArray | None = None
        self._inertia_fraction: float | None = None
        self._symmetric: bool | None = None

    def refilled(self, may_lose_symmetry: bool, pins: FloatArray | None) -> None:
        """Take note that the operator has been refilled, and has the `reaction` and the `pins` as its sinks."""
        self.refills += 1
        self._pins = pins
        self._changed(None)
        if may_lose_symmetry and self._symmetric:
            self._symmetric = None

    def set_shift(self, shift: float) -> None:
        """Put `shift` times the rows' storage on the diagonal."""
        inertia = shift * self.storage
        self.operator.set_extra_diagonal(inertia)
        self._changed(inertia if shift else None)

    def _changed(self, inertia: FloatArray | None) -> None:
        self.engine.refresh()
        self.version += 1
        self.inertia = inertia
        self._inertia_fraction = None
        self.scales = self.operator.row_sums
        if self._has_entries:  # Its row sums change in place, and a cloud's can be negative.
            self.scales = abs(self.scales)
        for further in (self.reaction, self._pins, inertia):
            if further is not None:
                self.scales = self.scales + further

    @property
    def diagonal_fraction(self) -> float:
        """How much of a row's size is inertia or reaction, on average."""
        if self.reaction is None:
            return self.inertia_fraction
        return self.inertia_fraction + self.comm.sum(np.sum(self.reaction / self.scales)) / self.operator.size

    @property
    def inertia_fraction(self) -> float:
        """How much of a row's size is inertia, on average."""
        if self.inertia is None:
            return 0.0
        if self._inertia_fraction is None:
            self._inertia_fraction = self.comm.sum(np.sum(self.inertia / self.scales)) / self.operator.size
        return self._inertia_fraction

    @property
    def symmetric(self) -> bool:
        """Whether the matrix is symmetric, by a test with two random vectors."""
        if self._symmetric is None and self.operator.is_symmetric:
            self._symmetric = True
        if self._symmetric is None:
            keys = self.operator.patch.keys[: self.operator.rows]
            x, y = (
                noise(keys, stream) / np.sqrt(self.scales) for stream in (Stream.SYMMETRY_LEFT, Stream.SYMMETRY_RIGHT)
            )
            skew = self.comm.sum(x @ self.multiply(y) - y @ self.multiply(x))
            self._symmetric = bool(abs(skew) < _SKEW * math.sqrt(self.operator.size))
        return self._symmetric

    def doubt_symmetry(self, give_up: bool) -> None:
        """Test the symmetry again or, with `give_up`, do without conjugate gradients from now on."""
        self._symmetric = False if give_up else None

    def without_extra(self, u: FloatArray) -> FloatArray:
        """The product of the operator alone with u."""
        diagonal = self.operator.diagonal
        stored_extra = (diagonal + self.operator.extra) - diagonal  # As it was rounded.
        return self.multiply(u) - stored_extra * u
