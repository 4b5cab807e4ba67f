"""Evaluating the user's quantities of interest."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from nlframe.arrays import Array, noise, read_only
from nlframe.discretization.patch import Patch
from nlframe.errors import InputError, warn
from nlframe.functions import TIME_NAMES, bound_names
from nlframe.results.outputs import ByName
from nlframe.study.job import Job

_OFFERED = {"x", "u", "xi", "t", "time", "volumes", "flows"}


def _parameters(name: str, function: Callable[..., Any], in_time: bool) -> tuple[list[str], set[str]]:
    """What an output is handed by position, and by name.

    The first two are x and u, whatever their names, unless all names are known ones and say otherwise, as (u, xi) does.
    What a partial has bound is left alone, and so is a `time`, `volumes` or `flows` that has a value of its own.
    """
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return ["x", "u"], set()
    parameters = [p for p in signature.parameters.values() if p.name not in bound_names(function)]
    leading, names = ["x", "u"], [p.name for p in parameters if p.default is p.empty and p.kind is not p.KEYWORD_ONLY]
    not_x = {"u", *TIME_NAMES} if in_time else {"u"}
    misplaced = {"xi", "volumes", "flows"} & {*names[:2]} or not_x & {*names[:1]}
    if misplaced and _OFFERED.issuperset(names):
        leading = names
    elif "xi" in names[:2]:
        warn(f"The output {name!r} takes {signature}, but the first two receive x and u. Write it as (x, u, xi).")
    later = parameters[len(leading) :]
    unbound = {p.name for p in later if p.default is p.empty or p.default is None}
    extras = {"xi", "t"} & {p.name for p in later} | {"time", "volumes", "flows"} & unbound
    try:
        signature.bind(*leading, **dict.fromkeys(extras))
    except TypeError:
        raise InputError(
            f"The output {name!r} takes {signature}. Write it as (x, u), with xi, t, volumes or flows after those if "
            "needed."
        ) from None
    return leading, extras


class OutputReader:
    """Evaluates the quantities of interest on the group's first rank, at the interior points in the result's order."""

    def __init__(self, job: Job, patch: Patch) -> None:
        self._functions, self._patch, self._conditions = job.outputs, patch, job.model.conditions
        self._nothing = np.zeros((len(job.outputs), job.times))
        self._times = [0.0] if job.schedule is None else job.schedule.times.tolist()
        in_time = job.schedule is not None
        self._parameters = {name: _parameters(name, function, in_time) for name, function in job.outputs.items()}
        self.by_name = any(
            leading != ["x", "u"] or bound_names(job.outputs[name]) for name, (leading, _) in self._parameters.items()
        )
        """Whether names, and not the order, decide what some output is handed."""
        self._rows = np.flatnonzero(patch.measures.interior) if job.outputs else np.zeros(0, dtype=int)
        if job.outputs:
            self._order = np.argsort(patch.comm.concatenate(patch.keys[self._rows], everywhere=False))
            self._x = read_only(self._gathered(patch.points.T).T)
            self._volumes = self._gathered(patch.measures.volumes)

    def reads(self, name: str, what: str) -> bool:
        """Whether this output is handed "xi", "flows" or another of those offered."""
        leading, extras = self._parameters[name]
        return what in {*leading, *extras}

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
        offered = {"x": self._x, "u": u, "xi": xi, "t": t, "time": t, "volumes": self._volumes, "flows": named}
        leading, extras = self._parameters[name]
        value = np.asarray(self._functions[name](*map(offered.get, leading), **{key: offered[key] for key in extras}))
        if value.size != 1 or value.dtype.kind not in "biuf" or not np.isfinite(value):
            got = f"shape {value.shape}" if value.size != 1 else repr(value.item())
            raise InputError(f"The output {name!r} returned {got}. It must return one finite number, such as u.max().")
        return float(value.item())

    def sensitivity(self, name: str, solution: Array, flows: Array, xi: Array, of_u: float, of_flows: float) -> float:
        """How far an output moves if u and the flows are off by these amounts, at the last time. Collective."""
        u, found = self._gathered(solution), 0.0
        if self._patch.comm.rank == 0:
            # Errors of one sign, and errors that differ from point to point and from flow to flow.
            patterns: list[tuple[Any, Any]] = [(0, 0), (1, 1)]
            patterns += [(noise(np.arange(len(u)), 17), noise(np.arange(len(flows)), 17))]
            with suppress(Exception), np.errstate(all="ignore"):
                values = [
                    self._number(name, u + of_u * in_u, flows + of_flows * in_flows, xi, self._times[-1])
                    for in_u, in_flows in patterns
                ]
                found = max(abs(value - values[0]) for value in values)
        return float(self._patch.comm.broadcast(found))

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
