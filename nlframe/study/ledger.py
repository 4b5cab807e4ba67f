"""What a group of ranks has gathered from its nodes so far."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from nlframe.arrays import Array, read_only
from nlframe.discretization.patch import Patch
from nlframe.errors import InputError
from nlframe.results.moments import Moments
from nlframe.study.job import Job


class Ledger:
    """For this rank's points: the streamed `moments` or, if the job needs them, the `solutions` by node number.

    `numbers` lists the nodes in the order they were done, and `outputs` their quantities of interest, (outputs, times).
    """

    def __init__(self, job: Job, patch: Patch) -> None:
        self._plan = job.plan
        self.shape = (job.times, patch.rows + patch.own_collar)
        self.moments = None if job.keeps_solutions or job.plan is None else Moments.empty(job.plan, self.shape)
        self.solutions: dict[int, Array] = {}
        self.numbers: list[int] = []
        self.outputs: list[Array] = []

    def add(self, number: int, solution: Array, outputs: Array) -> None:
        """Take in one node."""
        if self.moments is None or self._plan is None:
            self.solutions[number] = solution
        else:
            self.moments.add(solution, self._plan.tallies[number])
        self.numbers.append(number)
        self.outputs.append(outputs)

    def merge(self, other: "Ledger") -> None:
        """Take in the nodes of another ledger."""
        if self.moments is not None and other.moments is not None:
            self.moments.merge(other.moments)
        self.solutions |= other.solutions
        self.numbers += other.numbers
        self.outputs += other.outputs


def _extra_parameters(name: str, function: Callable[..., Any]) -> set[str]:
    """Which of `xi` and `t` an output asks for by name."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return set()
    extras = {"xi", "t"} & set(list(signature.parameters)[2:])
    try:
        signature.bind(None, None, **dict.fromkeys(extras))
    except TypeError:
        raise InputError(
            f"The output {name!r} takes {signature}. Write it as (x, u), with xi or t after those if needed."
        ) from None
    return extras


class OutputReader:
    """Evaluates the quantities of interest on the group's first rank, with all unknowns in the order of the result."""

    def __init__(self, job: Job, patch: Patch) -> None:
        self._functions, self._patch = job.outputs, patch
        self._nothing = np.zeros((len(job.outputs), job.times))
        self._times = [0.0] if job.schedule is None else job.schedule.times.tolist()
        self._extras = {name: _extra_parameters(name, function) for name, function in job.outputs.items()}
        if job.outputs:
            self._order = np.argsort(patch.comm.concatenate(patch.keys[: patch.rows], everywhere=False))
            self._x = read_only(patch.comm.concatenate(patch.points[: patch.rows].T, everywhere=False).T[self._order])

    def __call__(self, solution: Array, xi: Array) -> Array:
        """The quantities (outputs, times) of one node's solution; zeros on the other ranks. Collective."""
        if not self._functions:
            return self._nothing
        whole = self._patch.comm.concatenate(solution[:, : self._patch.rows], everywhere=False)
        if self._patch.comm.rank > 0:
            return self._nothing
        fields = read_only(whole[:, self._order])
        return np.array(
            [[self._number(name, u, xi, t) for u, t in zip(fields, self._times)] for name in self._functions]
        )

    def _number(self, name: str, u: Array, xi: Array, t: float) -> float:
        extras = {key: value for key, value in (("xi", xi), ("t", t)) if key in self._extras[name]}
        value = np.asarray(self._functions[name](self._x, u, **extras))
        if value.size != 1 or value.dtype.kind not in "biuf" or not np.isfinite(value):
            got = f"shape {value.shape}" if value.size != 1 else repr(value.item())
            raise InputError(f"The output {name!r} returned {got}. It must return one finite number, such as u.max().")
        return float(value.item())

    def trial(self, solution: Array, xi: Array) -> list[list[float] | None]:
        """Each quantity for a made-up solution, or None where that is more than it can take. Collective."""
        whole = self._patch.comm.concatenate(solution[: self._patch.rows], everywhere=False)
        found: list[list[float] | None] = []
        for name in self._functions if self._patch.comm.rank == 0 else ():
            try:
                with np.errstate(all="ignore"):
                    values = [
                        self._number(name, whole[self._order] * 10.0**k, xi, self._times[-1]) for k in range(-6, 7, 2)
                    ]
                found.append(
                    np.arcsinh(np.array(values) / (np.median(np.abs(values)) or 1)).tolist()
                    + [np.log1p(abs(values[3]))]
                )
            except Exception:
                found.append(None)
        return self._patch.comm.broadcast(found)
