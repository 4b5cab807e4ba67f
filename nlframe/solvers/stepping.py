"""Time stepping by TR-BDF2: second order, L-stable, and with one matrix for both of its stages."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from nlframe.arrays import TINIEST, FloatArray
from nlframe.errors import SolveError
from nlframe.solvers.linear import LinearSolver
from nlframe.solvers.switching import INSTANT, PIECES, instant_at

_MIDDLE = 2 - math.sqrt(2)  # The first stage ends at this fraction of the step.
_IMPLICIT = _MIDDLE / 2
_EXPLICIT = math.sqrt(2) / 4
_MOST_STEPS = 1_000_000
_SAME_SHIFT = 1e-12  # Steps that differ by less, relatively, share their matrix.
_FIRST_STEP = 1e-3  # Of the time to the first output.
# The next step is the last one times _SAFETY / ∛(error over what is allowed), within these bounds.
_SAFETY, _LEAST_GROWTH, _MOST_GROWTH = 0.85, 0.1, 4.0
_SLACK = 1e-9  # Keeps round-off from adding a step, and an error of 0 from being divided by.
_ROUND_OFF = 1e-12  # Of u: the error estimate cannot fall below this.
_SOLVER_NOISE = 10  # Nor below this many rtol.
_FADED = 1e-3  # Of its peak: a solution that has decayed further is resolved no better.
# Of the time to the next output: the shortest step, and shorter ones to try if steps at that length spoil the output.
_SHORTEST = (1e-5, 1e-10, 1e-16)
_NEARLY_SHORTEST = 1.01

Load = Callable[[float], FloatArray]
OnStep = Callable[[FloatArray, float, float], None]


@dataclass(frozen=True)
class Schedule:
    """The output times, and either a fixed `step` or the relative error to aim for.

    The load may jump at `switches`, and is `searched` for further jumps and pulses.
    """

    times: FloatArray
    step: float | None
    tolerance: float
    switches: FloatArray
    searched: bool


@dataclass(frozen=True)
class _State:
    """u at the time t, its `rate` masses·du/dt, its last `trend`, the step `proposed` next, and u's `peak` scale."""

    u: FloatArray
    t: float
    rate: FloatArray
    trend: FloatArray
    proposed: float
    peak: float


class Stepper:
    """One run of masses·du/dt = load(t) - A u from `initial` at t = 0, for the matrix A last filled. Collective.

    `on_step` gets each step's u, end and length. A `floating` body has no Dirichlet data.
    """

    def __init__(
        self,
        solver: LinearSolver,
        schedule: Schedule,
        rtol: float,
        floating: bool,
        initial: FloatArray,
        load: Load,
        on_step: OnStep,
    ) -> None:
        self._solver = solver
        self._schedule = schedule
        self._rtol = rtol
        self._floating = floating
        self._initial = initial
        self._load = load
        self._on_step = on_step
        self._matrix = solver.matrix
        self._comm = solver.matrix.comm
        self._masses = solver.matrix.storage
        self._total_mass = self._comm.sum(self._masses.sum())
        # A row with no mass follows its neighbours, and has no error of its own.
        self._per_mass = np.divide(1, self._masses, out=np.zeros(len(self._masses)), where=self._masses > 0)
        self._shift = math.nan
        self._steps = 0

    def run(self, stops: FloatArray) -> Iterator[FloatArray]:
        """The solution at each output time. Steps also end at the `stops`."""
        self._set_shift(0.0)
        times = self._schedule.times.tolist()
        rate = self._load(0.0) - self._matrix.multiply(self._initial)
        first_output = next((time for time in times if time > 0), 1.0)
        proposed = self._schedule.step or _FIRST_STEP * first_output
        state = _State(self._initial, 0.0, rate, np.zeros(len(rate)), proposed, 0.0)
        for end in times:
            state = self._to_output(state, [*stops[(stops > state.t) & (stops < end)].tolist(), end])
            yield state.u

    def _to_output(self, start: _State, stops: list[float]) -> _State:
        """A jump in the data can fail the error test however short the step. Such a step stands only if its error is
        small against the solution at the output, which is the last of the `stops`.
        """
        for fraction in _SHORTEST:
            state = start
            unmet = 0.0
            for stop in stops:
                state, error = self._advance(state, stop, fraction * (stops[-1] - start.t))
                unmet += error
            if not unmet or unmet * math.sqrt(self._schedule.tolerance) <= self._allowed(state.u, state.peak)[0]:
                return state
        self._matrix.statistics.unmet_steps += 1
        return state

    def _advance(self, state: _State, end: float, shortest: float) -> tuple[_State, float]:
        """The state at `end`, and the summed errors of the steps that failed their test at the `shortest` length."""
        is_adaptive = self._schedule.step is None
        unmet = 0.0
        if state.t < end < state.t + instant_at(end, float(self._schedule.times[-1])):  # The load jumps here.
            return replace(state, t=end, rate=self._load(end) - self._matrix.without_extra(state.u)), unmet
        while state.t < end:
            shortest = max(shortest, INSTANT * state.t)
            longest = max(state.proposed, shortest) if is_adaptive else state.proposed
            count = math.ceil((end - state.t) / longest * (1 - _SLACK))
            dt = (end - state.t) / count
            new, error = self._step(state, dt)
            if is_adaptive:
                self._count_step(state.t)
                allowed, scale = self._allowed(new.u, state.peak)
                excess = self._comm.norm(error) / allowed
                proposed = self._next_step(dt, excess, state.proposed)
                if excess > 1 and dt > _NEARLY_SHORTEST * shortest:
                    state = replace(state, proposed=proposed)
                    continue
                if excess > 1:
                    unmet += excess * allowed
                new = replace(new, proposed=proposed, peak=max(state.peak, scale))
            state = replace(new, t=end) if count == 1 else new
            self._on_step(state.u, state.t, dt)
        return state, unmet

    def _count_step(self, t: float) -> None:
        self._steps += 1
        if self._steps > _MOST_STEPS:
            raise SolveError(f"{self._steps:,} time steps reached only t = {t:g}. Raise time_tol, or give time_step.")

    def _next_step(self, dt: float, excess: float, proposed: float) -> float:
        """The step to try after one of length `dt`, whose error was `excess` times what is allowed."""
        growth = max(_SAFETY * (excess + _SLACK) ** (-1 / 3), _LEAST_GROWTH)
        # A step that was cut short to land on a stop says nothing against the longer one that had been proposed.
        wanted = dt * growth if growth < _MOST_GROWTH else max(proposed, _MOST_GROWTH * dt)
        return min(wanted, float(self._schedule.times[-1]) / PIECES)

    def _allowed(self, u: FloatArray, peak: float) -> tuple[float, float]:
        """The error allowed in a step, and the solution's scale. A large constant offset does not count as scale."""
        norm = self._comm.norm
        size = norm(u)
        variation = norm(u - self._comm.sum(u.sum()) / self._matrix.operator.size)
        scale = max(variation, min(size, norm(u - self._initial)))
        # A second-order scheme whose steps each err by tol^1.5 errs by about tol in all.
        wanted = self._schedule.tolerance**1.5 * max(scale, _FADED * peak)
        return max(wanted, _SOLVER_NOISE * self._rtol * scale, _ROUND_OFF * size, TINIEST), scale

    def _step(self, state: _State, dt: float) -> tuple[_State, FloatArray]:
        """The state one step on, and that step's error. The stage equations give the rates for free."""
        u = state.u
        t = state.t
        rate = state.rate
        self._set_shift(1 / (_IMPLICIT * dt))
        inertia = self._shift * self._masses
        middle = self._stage(inertia * u + rate + self._load(t + _MIDDLE * dt), u + _MIDDLE * dt * state.trend)
        middle_rate = inertia * (middle - u) - rate
        history = _EXPLICIT / _IMPLICIT * (rate + middle_rate)
        new = self._stage(inertia * u + history + self._load(t + dt), u + (middle - u) / _MIDDLE)
        new_rate = inertia * (new - u) - history
        error = dt / 3 * ((4 * _EXPLICIT - 1) * rate - middle_rate + 2 * _IMPLICIT * new_rate) * self._per_mass
        self._matrix.statistics.steps += 1
        return _State(new, t + dt, new_rate, (new - u) / dt, state.proposed, state.peak), error

    def _set_shift(self, shift: float) -> None:
        if not abs(shift - self._shift) <= _SAME_SHIFT * shift:
            self._shift = shift
            self._matrix.set_shift(shift)

    def _stage(self, b: FloatArray, guess: FloatArray) -> FloatArray:
        solution = self._solver.solve(b, guess)
        if self._floating and self._matrix.symmetric:
            # The solver's tolerance would let the total drift. Bonds only move heat, so the total is known exactly.
            missing = self._comm.sum(np.sum(b / self._shift - self._masses * solution.u))
            return solution.u + missing / self._total_mass
        return solution.u
