"""What a group of ranks has gathered from its nodes so far."""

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


class OutputReader:
    """Evaluates the quantities of interest on the group's first rank, with all unknowns in the order of the result."""

    def __init__(self, job: Job, patch: Patch) -> None:
        self._functions, self._patch = job.outputs, patch
        self._nothing = np.zeros((len(job.outputs), job.times))
        if job.outputs:
            self._order = np.argsort(patch.comm.concatenate(patch.keys[: patch.rows], everywhere=False))
            self._x = read_only(patch.comm.concatenate(patch.points[: patch.rows].T, everywhere=False).T[self._order])

    def __call__(self, solution: Array) -> Array:
        """The quantities (outputs, times) of one node's solution; zeros on the other ranks. Collective."""
        if not self._functions:
            return self._nothing
        whole = self._patch.comm.concatenate(solution[:, : self._patch.rows], everywhere=False)
        if self._patch.comm.rank > 0:
            return self._nothing
        fields = read_only(whole[:, self._order])
        return np.array([[self._number(name, f, u) for u in fields] for name, f in self._functions.items()])

    def _number(self, name: str, function: Callable[..., Any], u: Array) -> float:
        value = np.asarray(function(self._x, u))
        if value.size != 1 or value.dtype.kind not in "biuf" or not np.isfinite(value):
            got = f"shape {value.shape}" if value.size != 1 else repr(value.item())
            raise InputError(f"The output {name!r} returned {got}. It must return one finite number, such as u.max().")
        return float(value.item())

    def trial(self, solution: Array) -> list[list[float] | None]:
        """Each quantity for a made-up solution, or None where that is more than it can take. Collective."""
        whole = self._patch.comm.concatenate(solution[: self._patch.rows], everywhere=False)
        found: list[list[float] | None] = []
        for name, function in self._functions.items() if self._patch.comm.rank == 0 else ():
            try:
                with np.errstate(all="ignore"):
                    values = [self._number(name, function, whole[self._order] * 10.0**k) for k in range(-6, 7, 2)]
                found.append(
                    np.arcsinh(np.array(values) / (np.median(np.abs(values)) or 1)).tolist()
                    + [np.log1p(abs(values[3]))]
                )
            except Exception:
                found.append(None)
        return self._patch.comm.broadcast(found)
