"""The solution at one collocation node after another."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from nlframe.arrays import Array, read_only
from nlframe.discretization.connectivity import is_floating
from nlframe.discretization.patch import Patch
from nlframe.domains.base import diameter
from nlframe.errors import InputError
from nlframe.problem.problem import Problem
from nlframe.solvers import petsc_options
from nlframe.solvers.engine import Breakdown, Engine
from nlframe.solvers.guess import Guesser
from nlframe.solvers.linear import LinearSolver
from nlframe.solvers.operator import Operator
from nlframe.solvers.petsc_engine import PetscEngine
from nlframe.solvers.scipy_engine import ScipyEngine
from nlframe.solvers.stepping import Schedule, Stepper


class NodeSolver:
    """Solves a problem on one group of ranks, carrying what it learns from node to node. Collective throughout."""

    def __init__(
        self, problem: Problem, operator: Operator, engine: Engine, rtol: float, schedule: Schedule | None
    ) -> None:
        self.problem, self.operator, self.patch = problem, operator, operator.patch
        self._floating = is_floating(problem, self.patch)
        # A floating body's solution is the difference of two, and their residuals add.
        self.linear = LinearSolver(problem, operator, engine, rtol / 4 if self._floating and not schedule else rtol)
        self.times = np.zeros(1) if schedule is None else schedule.times
        self._stepper = None if schedule is None else Stepper(self.linear, schedule, rtol, self._floating)
        self._initial = None if problem._initial is None else problem._initial.at(self.patch.points[: self.patch.rows])
        self._guesser: Guesser | None = None
        self._pinned = (self.patch.numbers[: self.patch.rows] == 0) * float(self._floating and schedule is None)
        self._response: Array | None = None
        self._solved = 0

    def fill(self, xi: Array) -> None:
        """Make the matrix that of this node."""
        if self.operator.refill(xi):
            if self._floating:
                self.operator.set_extra_diagonal(self._pinned * self.operator.totals)
            self.linear.changed(recheck=not self.problem._material.local)
            self._response = None
        else:
            self.patch.comm.check()

    def initial(self, xi: Array) -> Array:
        """The initial value at the unknowns."""
        return np.zeros(self.patch.rows) if self._initial is None else self._initial(xi).copy()

    def _start(self, xi: Array) -> None:
        """Build the preconditioner for the typical material, where that is known; the first node may be an odd one."""
        if self.problem._material.centred and self._stepper is None:
            with suppress(InputError, Breakdown), self.patch.comm.guard():
                self.fill(
                    read_only(np.where(np.arange(len(xi)) < len(xi) - len(self.problem._material.variables), xi, 0))
                )
                self.linear.prepare()

    def solve(self, xi: Array) -> Array:
        """The solution at the points that this rank reports, (times, n); a steady problem has one time."""
        if self._solved == 0:
            self._start(xi)
        self._solved += 1
        self.fill(xi)
        if self._stepper is not None:
            states = self._stepper.run(self.initial(xi), lambda t: self.operator.load(xi, t))
            return np.array([self.operator.shown(u, xi, t) for u, t in zip(states, self.times.tolist())])
        u = self._balanced(xi) if self._floating else self._steady(self.operator.load(xi))
        return self.operator.shown(u, xi)[None]

    def _steady(self, b: Array) -> Array:
        if self.linear.is_direct:
            return self.linear.solve(b)[0]
        if self._guesser is None:
            self._guesser = Guesser(self.operator)
        guess = self._guesser.guess(b)
        u, start, iterations = self.linear.solve(b, guess)
        self._guesser.learn(u if guess is None else u - guess, start, iterations)
        return u

    def _balanced(self, xi: Array) -> Array:
        """With a flux everywhere: solve A u = b - excess·shares for u of zero mean and the uniform load `excess`.

        One unknown is tied to zero by a spring, which makes the matrix regular. The excess is the one that leaves
        the spring slack.
        """
        patch, total = self.patch, self.patch.comm.sum
        parts, sizes = self.operator.load_parts(xi), patch.volumes / patch.shares
        b, volume = np.sum(parts, axis=0), total(patch.volumes.sum())
        gross = total(sum(abs(part) @ sizes for part in parts))
        excess = total(b @ sizes) / volume
        u = self._steady(b - excess * patch.shares)
        if self._response is None:
            self._response = self.linear.solve(patch.shares)[0]
        rest = total(u @ self._pinned) / total(self._response @ self._pinned)
        u, net = u - rest * self._response, (excess + rest) * volume
        allowed = min(0.1, 4 * patch.spacing / diameter(self.problem.domain))
        if abs(net) > allowed * gross:
            raise InputError(
                f"With a flux on the whole boundary, a steady state needs ∫ f dx + ∮ q ds = 0, but the imbalance is "
                f"{net:.6g}: {abs(net) / gross:.1%} of the data, where this spacing explains up to {allowed:.1%}. "
                "Balance the data, give part of the boundary a Dirichlet condition, or solve in time."
            )
        self.linear.statistics.imbalance = max(self.linear.statistics.imbalance, abs(net) / gross if gross else 0.0)
        return u - total(u @ patch.volumes) / volume


@contextmanager
def node_solver(
    problem: Problem, patch: Patch, rtol: float, options: dict[str, Any], schedule: Schedule | None
) -> Iterator[NodeSolver]:
    """A `NodeSolver` on PETSc if it is there, destroyed on exit by all ranks together. Collective."""
    with patch.comm.guard():
        operator = Operator(problem, patch)
    engine = ScipyEngine(operator) if petsc_options.petsc() is None else PetscEngine(operator, options)
    try:
        with patch.comm.guard():
            solver = NodeSolver(problem, operator, engine, rtol, schedule)
        yield solver
    finally:
        engine.close()
