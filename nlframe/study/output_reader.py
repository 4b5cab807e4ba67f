"""Evaluating the user's quantities of interest."""

import inspect
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from nlframe.arrays import FloatArray, Stream, noise, read_only
from nlframe.discretization.patch import Patch
from nlframe.errors import InputError, warn
from nlframe.functions import TIME_NAMES, bound_names
from nlframe.parallel.communicator import Communicator
from nlframe.results.outputs import ByName
from nlframe.study.job import Job

_OFFERED = {"x", "u", "xi", "t", "time", "volumes", "flows"}
_TRIAL_SCALES = [10.0**power for power in range(-6, 7, 2)]


def _parameters(name: str, function: Callable[..., object], in_time: bool) -> tuple[list[str], set[str]]:
    """What an output is handed by position, and by name.

    The first two are x and u, whatever their names, unless all names are known ones and say otherwise, as (u, xi) does.
    What a partial has bound is left alone, and so is a `time`, `volumes` or `flows` that has a value of its own.
    """
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return ["x", "u"], set()
    parameters = [p for p in signature.parameters.values() if p.name not in bound_names(function)]
    leading = ["x", "u"]
    names = [p.name for p in parameters if p.default is p.empty and p.kind is not p.KEYWORD_ONLY]
    never_first = {"u", *TIME_NAMES} if in_time else {"u"}
    is_out_of_order = {"xi", "volumes", "flows"}.intersection(names[:2]) or never_first.intersection(names[:1])
    if is_out_of_order and _OFFERED.issuperset(names):
        leading = names
    elif "xi" in names[:2]:
        warn(f"The output {name!r} takes {signature}, but the first two receive x and u. Write it as (x, u, xi).")
    later = parameters[len(leading) :]
    unbound = {p.name for p in later if p.default is p.empty or p.default is None}
    extras = ({"xi", "t"} & {p.name for p in later}) | ({"time", "volumes", "flows"} & unbound)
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
        self._functions = job.outputs
        self._patch = patch
        self._conditions = job.model.conditions
        self._nothing = np.zeros((len(job.outputs), job.times))
        self.sizes: dict[str, int] = {}
        """How many numbers each output returns, as far as this rank has seen."""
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

    def _gathered(self, values: FloatArray) -> FloatArray:
        """Values by row, along the last axis, as the first rank's whole."""
        return read_only(self._patch.comm.concatenate(values[..., self._rows], everywhere=False)[..., self._order])

    def __call__(self, solution: FloatArray, readings: FloatArray, xi: FloatArray) -> FloatArray:
        """The quantities (entries, times) of one node's solution; zeros on the other ranks. Collective."""
        if not self._functions:
            return self._nothing
        return self.evaluate(self._gathered(solution), readings, xi)

    def evaluate(self, fields: FloatArray, readings: FloatArray, xi: FloatArray) -> FloatArray:
        """The same, from the solution (times, n) at all interior points."""
        if self._patch.comm.rank > 0:
            return self._nothing
        moments = list(zip(fields, readings.T, self._times))
        found = []
        for name in self._functions:
            by_time = [self._numbers(name, u, flows, xi, t) for u, flows, t in moments]
            for values in by_time:
                self.note_sizes({name: len(values)})
            found.append(np.column_stack(by_time))
        return np.concatenate(found)

    def note_sizes(self, sizes: dict[str, int]) -> None:
        """Refuse an output whose length changes."""
        for name, size in sizes.items():
            if self.sizes.setdefault(name, size) != size:
                raise InputError(
                    f"The output {name!r} returned {self.sizes[name]} numbers once and {size} another time. It must "
                    "return as many at every node and time."
                )

    def columns(self, world: Communicator) -> list[slice]:
        """Which entries are each output's, once a node has been solved. Collective over all ranks."""
        for sizes in world.allgather(self.sizes) if self._functions else []:
            self.note_sizes(sizes)
        bounds = np.cumsum([0, *(self.sizes[name] for name in self._functions)]).tolist()
        return list(map(slice, bounds[:-1], bounds[1:]))

    def _numbers(self, name: str, u: FloatArray, flows: FloatArray, xi: FloatArray, t: float) -> FloatArray:
        named = ByName(zip(self._conditions.names, flows.tolist()))
        offered = {"x": self._x, "u": u, "xi": xi, "t": t, "time": t, "volumes": self._volumes, "flows": named}
        leading, extras = self._parameters[name]
        value = np.asarray(self._functions[name](*map(offered.get, leading), **{key: offered[key] for key in extras}))
        is_shaped = value.size == 1 or value.ndim == 1 and value.size > 0
        if not is_shaped or value.dtype.kind not in "biuf" or not np.isfinite(value).all():
            got = f"shape {value.shape}" if not is_shaped else f"{value.tolist()!r:.60}"
            raise InputError(
                f"The output {name!r} returned {got}. It must return one finite number, such as u.max(), or a 1-D "
                "array of them."
            )
        return value.astype(float).ravel()

    def sensitivity(
        self, name: str, solution: FloatArray, flows: FloatArray, xi: FloatArray, of_u: float, of_flows: float
    ) -> float:
        """How far an output moves if u and the flows are off by these amounts, at the last time. Collective."""
        u = self._gathered(solution)
        found = 0.0
        if self._patch.comm.rank == 0:
            # Errors of one sign, and errors that differ from point to point and from flow to flow.
            patterns: list[tuple[FloatArray | float, FloatArray | float]] = [(0, 0), (1, 1)]
            patterns += [
                (noise(np.arange(len(u)), Stream.DISTURBANCE), noise(np.arange(len(flows)), Stream.DISTURBANCE))
            ]
            with suppress(Exception), np.errstate(all="ignore"):
                values = [
                    self._numbers(name, u + of_u * in_u, flows + of_flows * in_flows, xi, self._times[-1])
                    for in_u, in_flows in patterns
                ]
                found = abs(np.array(values) - values[0]).max()
        return float(self._patch.comm.broadcast(found))

    def trial(self, solution: FloatArray, xi: FloatArray) -> list[list[float] | None]:
        """A fingerprint of each quantity on a made-up solution, or None if it cannot take that. Collective."""
        u = self._gathered(solution)
        is_first = self._patch.comm.rank == 0
        return self._patch.comm.broadcast([self._fingerprint(name, u, xi) for name in self._functions if is_first])

    def _fingerprint(self, name: str, u: FloatArray, xi: FloatArray) -> list[float] | None:
        """The values for u at many scales, so that a threshold shows, each compressed so that none drowns the rest."""
        flows = np.sqrt(2 + np.arange(len(self._conditions.names)))
        try:
            with np.errstate(all="ignore"):
                values = [self._numbers(name, u * scale, flows * scale, xi, self._times[-1]) for scale in _TRIAL_SCALES]
            typical = np.median(np.abs(values)) or 1
            unscaled = values[len(values) // 2]
            return [*np.arcsinh(np.ravel(values) / typical).tolist(), *np.log1p(abs(unscaled)).tolist()]
        except Exception:
            return None
