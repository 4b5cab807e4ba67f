"""The solution at one collocation node after another."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from nlframe.arrays import Array, noise, read_only
from nlframe.discretization.connectivity import is_floating
from nlframe.discretization.patch import Patch
from nlframe.domains.base import diameter
from nlframe.errors import InputError
from nlframe.problem.problem import Problem
from nlframe.solvers import petsc_options, switching
from nlframe.solvers.balance import GROSS, NET, Balance
from nlframe.solvers.engine import Breakdown, Engine
from nlframe.solvers.guess import Guesser
from nlframe.solvers.linear import LinearSolver
from nlframe.solvers.operator import Operator
from nlframe.solvers.petsc_engine import PetscEngine
from nlframe.solvers.scipy_engine import ScipyEngine
from nlframe.solvers.stepping import Schedule, Stepper

_LITTLE = 0.5  # Of the data's size.


class NodeSolver:
    """Solves a problem on one group of ranks, carrying what it learns from node to node. Collective throughout."""

    def __init__(
        self, problem: Problem, operator: Operator, engine: Engine, rtol: float, schedule: Schedule | None
    ) -> None:
        self.problem, self.operator, self.patch = problem, operator, operator.patch
        self.floating = is_floating(problem, self.patch)
        # A floating body's solution is the difference of two, and their residuals add.
        self.linear = LinearSolver(problem, operator, engine, rtol / 4 if self.floating and not schedule else rtol)
        self.times = np.zeros(1) if schedule is None else schedule.times
        self._stepper = None if schedule is None else Stepper(self.linear, schedule, rtol, self.floating)
        self._initial = None if problem._initial is None else problem._initial.at(self.patch.places[: self.patch.rows])
        self._guesser: Guesser | None = None
        self._pinned = self._first_row() if self.floating and schedule is None else np.zeros(self.patch.rows)
        self._samples = 0, np.zeros(0, dtype=int), np.zeros(0, dtype=int)
        self.balance = Balance(problem, operator)
        self.one_sided = self.patch.comm.any(self.patch.measures.one_sided.any())
        self._conserves = problem._material.local and not self.one_sided
        self._response: Array | None = None
        self._solved, self._schedule = 0, schedule
        self._events: switching.Events | None = None

    def _first_row(self) -> Array:
        """1 at the row with the lowest key among those that hold a fair part of a cell, and 0 at the others."""
        patch, masses = self.patch, self.patch.measures.masses
        fair = masses >= 0.1 * patch.comm.max(masses.max(initial=0))
        keys = np.where(fair, patch.keys[: patch.rows], np.inf)
        return (keys == -patch.comm.max(-keys.min(initial=np.inf))).astype(float)

    def sample(self, count: int) -> None:
        """Put u at so many interior points into every reading, after the flows. They are the same on any ranks."""
        patch = self.patch
        lots = np.where(patch.measures.interior, noise(patch.keys[: patch.rows], 16), np.inf)
        drawn = np.sort(np.concatenate(patch.comm.allgather(np.sort(lots)[:count])))[:count]
        rows = np.flatnonzero(np.isin(lots, drawn[np.isfinite(drawn)]))
        self._samples = count, np.searchsorted(drawn, lots[rows]), rows

    @property
    def reading_length(self) -> int:
        """A reading has the flows, the samples, and the balance's net and gross."""
        return self.balance.length + self._samples[0]

    def _with_samples(self, reading: Array, u: Array) -> Array:
        count, slots, rows = self._samples
        if count == 0:
            return reading
        return np.concatenate([reading[:NET], self.patch.comm.sum(np.bincount(slots, u[rows], count)), reading[NET:]])

    def fill(self, xi: Array) -> None:
        """Make the matrix that of this node."""
        if self.operator.refill(xi):
            if self.floating:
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

    def solve(self, xi: Array) -> tuple[Array, Array]:
        """The solution at the points that this rank reports, (times, n), and the balance's readings, (k, times).

        A steady problem has one time.
        """
        if self._solved == 0:
            self._start(xi)
        self._solved += 1
        self.fill(xi)
        if self._stepper is not None:
            return self._in_time(self._stepper, xi)
        if self.floating:
            u = self._balanced(xi)
        else:
            offset = self._offset([self.operator.dirichlet(xi, 0.0)]) if self.operator.has_dirichlet_load else 0.0
            u = offset + self._steady(self.operator.load(xi, offset=offset))
        return self.operator.shown(u, xi)[None], self._reading(u, xi, 0.0)[:, None]

    def _offset(self, data: list[Array]) -> float:
        """The level of data that vary little beside it, as temperatures in kelvin do, or else 0.

        It is taken off before the solve. A good conductor would magnify its round-off by the contrast.
        """
        values = np.concatenate(data)
        high, negated_low = self.patch.comm.max([values.max(initial=-np.inf), -values.min(initial=np.inf)])
        spread = high + negated_low
        return float(high - spread / 2) if 0 <= spread < _LITTLE * abs(high) else 0.0

    def _in_time(self, stepper: Stepper, xi: Array) -> tuple[Array, Array]:
        """An operator that need not conserve can lose heat between the output times, so its balance is summed over
        all steps.
        """
        sums, fields, readings = np.zeros(2), [], []

        initial, times = self.initial(xi), self.times.tolist()
        offset = self._offset([initial, *(self.operator.dirichlet(xi, t) for t in (0.0, *times))])

        def on_step(change: Array, t: float, dt: float) -> None:
            if not self._conserves:
                sums[:] += dt * self._reading(offset + change, xi, t)[[NET, GROSS]]

        changes = stepper.run(initial - offset, lambda t: self.operator.load(xi, t, offset), self._stops(xi), on_step)
        for change, t in zip(changes, times):
            u = offset + change
            fields.append(self.operator.shown(u, xi, t))
            readings.append(self._reading(u, xi, t))
            if not self._conserves:
                readings[-1][[NET, GROSS]] = sums / (t or 1)
        return np.array(fields), np.column_stack(readings)

    def events(self, xi: Array) -> switching.Events:
        """Where the load switches or varies fast, for the matrix last filled. It is sought once unless it is random."""
        schedule, patch = self._schedule, self.patch
        assert schedule is not None
        timed = [data for data in (self.problem._source, *self.problem._conditions.data) if data.timed]
        if not timed or not schedule.searched or schedule.times[-1] == 0:
            return switching.Events(np.zeros(0))
        if self._events is None or any(data.random for data in timed):
            places = patch.points[: patch.rows] / diameter(self.problem.domain)
            weights = switching.weights_at(places, patch.keys[: patch.rows]) * patch.measures.scales

            def sums(times: Array) -> Array:
                return patch.comm.sum(np.array([self._load_sums(weights, xi, t) for t in times.tolist()]))

            self._events = switching.find_events(sums, schedule.times, schedule.switches)
            self.linear.statistics.unseen_loads += self._events.unseen
            self.linear.statistics.unmet_steps += self._events.singular
        return self._events

    def _load_sums(self, weights: Array, xi: Array, t: float) -> Array:
        """The source's sums, and the boundary data's."""
        source, *others = self.operator.load_parts(xi, t)
        return np.array([weights @ source, weights @ sum(others) if others else np.zeros(len(weights))])

    def _stops(self, xi: Array) -> Array:
        """Times at which steps must end. A fixed step is left alone unless the load varies within it."""
        schedule, events = self._schedule, self.events(xi)
        assert schedule is not None
        stops = events.stops
        if schedule.step is not None:
            short = np.flatnonzero(np.diff(stops) < schedule.step)
            stops = stops[np.union1d(short, short + 1)]
        return np.union1d(stops, switching.around(schedule.switches, float(schedule.times[-1])))

    def readings(self, solution: Array, xi: Array) -> Array:
        """The readings for a solution that `solve` gave earlier."""
        self.fill(xi)
        states = np.ascontiguousarray(solution[:, : self.patch.rows])
        return np.column_stack([self._reading(u, xi, t) for u, t in zip(states, self.times.tolist())])

    def _reading(self, u: Array, xi: Array, t: float) -> Array:
        if self._stepper is None:
            return self._with_samples(self.balance(u, xi), u)
        rate = self.operator.load(xi, t) - self.operator.without_extra(self.linear.engine.multiply(u), u)
        return self._with_samples(self.balance(u, xi, t, rate), u)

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
        """With a flux everywhere: solve A u = b - excess·masses for u of zero mean and the uniform load `excess`.

        One unknown is tied to zero by a spring, which makes the matrix regular. The excess is the one that leaves
        the spring slack.
        """
        patch, total = self.patch, self.patch.comm.sum
        masses, volumes, sizes = patch.measures.masses, patch.measures.volumes, patch.measures.scales
        parts = self.operator.load_parts(xi)
        b, volume = np.sum(parts, axis=0), total(volumes.sum())
        gross = total(sum(abs(part) @ sizes for part in parts))
        excess = total(b @ sizes) / volume
        u = self._steady(b - excess * masses)
        if self._response is None:
            self._response = self.linear.solve(masses)[0]
        rest = total(u @ self._pinned) / total(self._response @ self._pinned)
        u, net = u - rest * self._response, (excess + rest) * volume
        allowed = min(0.1, 4 * patch.spacing / diameter(self.problem.domain))
        if abs(net) > allowed * gross:
            raise InputError(
                f"With a flux on the whole boundary, a steady state needs ∫ f dx + ∮ q ds = 0, but the imbalance is "
                f"{net:.6g}: {abs(net) / gross:.1%} of the data, where this spacing explains up to {allowed:.1%}. "
                "Balance the data, give part of the boundary a Dirichlet condition, or solve in time."
            )
        return u - total(u @ volumes) / volume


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
