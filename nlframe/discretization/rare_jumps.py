"""Jumps of a random material that only some values of xi have, and that a `Tracer`'s few nodes may therefore miss."""

import math

import numpy as np

from nlframe import checks
from nlframe.arrays import POINT_WIDTH, FloatArray, Mask, chunks, spread
from nlframe.discretization.interfaces import SAMPLES, Tracer, differ
from nlframe.domains.base import bounds_of
from nlframe.problem.model import Model
from nlframe.samplers.monte_carlo import draws

_LINES = {1: 1, 2: 8, 3: 25}  # Along each axis.
_MOST_PLACES = 50_000  # On the lines along one axis.
_PLAIN_JUMP = math.log(1.5)  # Between two samples. No smooth material that the points resolve changes so.
_TRIED_NODES = 256


class JumpWatch:
    """Samples the material on a few lines through the body, the same on every rank."""

    def __init__(self, model: Model, spacing: float) -> None:
        self._model = model
        lower, upper = bounds_of(model.domain)
        dim = len(lower)
        through = lower + (upper - lower) * spread(_LINES[dim], dim)
        lines = []
        for axis in range(dim):
            count = min(math.ceil(SAMPLES[dim] * (upper[axis] - lower[axis]) / spacing), _MOST_PLACES // _LINES[dim])
            x = np.repeat(through[:, None], count + 1, axis=1)
            x[..., axis] = np.linspace(lower[axis], upper[axis], count + 1)
            lines += list(x)
        tracer = Tracer(model, spacing)
        x = np.concatenate(lines)
        inside = np.flatnonzero(np.concatenate([tracer.inside(x[part]) for part in chunks(len(x), POINT_WIDTH)]))
        line_numbers = np.repeat(np.arange(len(lines)), [len(line) for line in lines])[inside]
        self._x = x[inside]
        self._values = model.material.jumps_at(self._x, 0.0)
        phases = tracer.phases(self._x)
        is_known = differ(phases[:-1], phases[1:])
        self._is_watched: Mask = (np.diff(inside) == 1) & (np.diff(line_numbers) == 0) & ~is_known

    @classmethod
    def of(cls, model: Model, spacing: float) -> "JumpWatch | None":
        """A watch, if the interfaces are sharp and some random part of the material is not known to be smooth."""
        may_hide = any(part.traits.random and not part.is_smooth for part in model.material.parts)
        return cls(model, spacing) if model.sharp and may_hide else None

    def _new_jumps(self, xi: FloatArray) -> FloatArray:
        try:
            with np.errstate(all="ignore"):
                steps = abs(np.diff(np.log(self._values(xi))))
        except Exception:  # If a solve meets this xi, it will say so.
            return self._x[:0]
        return self._x[:-1][self._is_watched & (steps > _PLAIN_JUMP)]

    def finds_any(self) -> bool:
        """Whether some draws have a jump that the tracer's nodes lack."""
        return any(len(self._new_jumps(xi)) for xi in draws(self._model.variables, _TRIED_NODES, 0))

    def complaint(self, xi: FloatArray) -> str | None:
        """A warning, if this xi has such a jump."""
        places = self._new_jumps(xi)
        if len(places) == 0:
            return None
        return (
            f"At xi = {checks.place(xi)} the coefficient jumps near {checks.place(places[0])}, as it does too seldom "
            "for the sharp interfaces to have found. That jump is not sharp, and a thin layer there may be lost. Let "
            "the coefficient differ there by 5 % for every xi, or make that place a region."
        )
