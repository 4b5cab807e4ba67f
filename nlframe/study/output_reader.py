"""Evaluating the user's quantities of interest."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from nlframe.arrays import Array, read_only
from nlframe.discretization.patch import Patch
from nlframe.errors import InputError
from nlframe.results.outputs import ByName
from nlframe.study.job import Job


def _extra_parameters(name: str, function: Callable[..., Any]) -> set[str]:
    """Which of `xi`, `t`, `volumes` and `flows` an output asks for by name.

    A `volumes` or `flows` that the function binds to a value of its own is left alone.
    """
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return set()
    later = list(signature.parameters.values())[2:]
    unbound = {
        parameter.name for parameter in later if parameter.default is parameter.empty or parameter.default is None
    }
    extras = {"xi", "t"} & {parameter.name for parameter in later} | {"volumes", "flows"} & unbound
    try:
        signature.bind(None, None, **dict.fromkeys(extras))
    except TypeError:
        raise InputError(
            f"The output {name!r} takes {signature}. Write it as (x, u), with xi, t, volumes or flows after those if "
            "needed."
        ) from None
    return extras


class OutputReader:
    """Evaluates the quantities of interest on the group's first rank, at the interior points in the result's order."""

    def __init__(self, job: Job, patch: Patch) -> None:
        self._functions, self._patch, self._conditions = job.outputs, patch, job.problem._conditions
        self._nothing = np.zeros((len(job.outputs), job.times))
        self._times = [0.0] if job.schedule is None else job.schedule.times.tolist()
        self._extras = {name: _extra_parameters(name, function) for name, function in job.outputs.items()}
        self._rows = np.flatnonzero(patch.measures.interior) if job.outputs else np.zeros(0, dtype=int)
        if job.outputs:
            self._order = np.argsort(patch.comm.concatenate(patch.keys[self._rows], everywhere=False))
            self._x = read_only(self._gathered(patch.points.T).T)
            self._volumes = self._gathered(patch.measures.volumes)

    def _gathered(self, values: Array) -> Array:
        """Values by row, along the last axis, as the first rank's whole."""
        return read_only(self._patch.comm.concatenate(values[..., self._rows], everywhere=False)[..., self._order])

    def __call__(self, solution: Array, readings: Array, xi: Array) -> Array:
        """The quantities (outputs, times) of one node's solution; zeros on the other ranks. Collective."""
        if not self._functions:
            return self._nothing
        fields = self._gathered(solution)
        if self._patch.comm.rank > 0:
            return self._nothing
        moments = list(zip(fields, readings.T, self._times))
        return np.array([[self._number(name, u, flows, xi, t) for u, flows, t in moments] for name in self._functions])

    def _number(self, name: str, u: Array, flows: Array, xi: Array, t: float) -> float:
        named = ByName(zip(self._conditions.names, flows.tolist()))
        offered = {"xi": xi, "t": t, "volumes": self._volumes, "flows": named}
        value = np.asarray(self._functions[name](self._x, u, **{key: offered[key] for key in self._extras[name]}))
        if value.size != 1 or value.dtype.kind not in "biuf" or not np.isfinite(value):
            got = f"shape {value.shape}" if value.size != 1 else repr(value.item())
            raise InputError(f"The output {name!r} returned {got}. It must return one finite number, such as u.max().")
        return float(value.item())

    def trial(self, solution: Array, xi: Array) -> list[list[float] | None]:
        """Each quantity for a made-up solution, or None where that is more than it can take. Collective."""
        u, flows = self._gathered(solution), np.sqrt(2 + np.arange(len(self._conditions.names)))
        found: list[list[float] | None] = []
        for name in self._functions if self._patch.comm.rank == 0 else ():
            try:
                with np.errstate(all="ignore"):
                    values = [
                        self._number(name, u * 10.0**k, flows * 10.0**k, xi, self._times[-1]) for k in range(-6, 7, 2)
                    ]
                found.append(
                    np.arcsinh(np.array(values) / (np.median(np.abs(values)) or 1)).tolist()
                    + [np.log1p(abs(values[3]))]
                )
            except Exception:
                found.append(None)
        return self._patch.comm.broadcast(found)
