"""Time stepping by TR-BDF2: second order, L-stable, and with one matrix for both of its stages."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from nlframe.arrays import Array
from nlframe.errors import SolveError
from nlframe.solvers.linear import LinearSolver
from nlframe.solvers.switching import INSTANT, PIECES

_MIDDLE = 2 - math.sqrt(2)  # The first stage ends at this share of the step.
_IMPLICIT = _MIDDLE / 2
_EXPLICIT = math.sqrt(2) / 4
_MOST_STEPS = 1_000_000
_ROUND_OFF = 1e-12  # Of u: the error estimate cannot fall below this.
# Of the time to the next output: the shortest step, and shorter ones to try if steps at that length spoil the output.
_SHORTEST = (1e-5, 1e-10, 1e-16)


Load = Callable[[float], Array]
OnStep = Callable[[Array, float, float], None]


@dataclass(frozen=True)
class Schedule:
    """The output times, and either a fixed `step` or the relative error to aim for.

    The load may jump at `switches`, and is `searched` for further jumps and pulses.
    """

    times: Array
    step: float | None
    tolerance: float
    switches: Array
    searched: bool


@dataclass(frozen=True)
class _State:
    """u at the time t, its `rate` masses·du/dt, its last `trend`, the step `proposed` next, and u's `peak` scale."""

    u: Array
    t: float
    rate: Array
    trend: Array
    proposed: float
    peak: float


class Stepper:
    """Solves masses·du/dt = load(t) - A u from t = 0, for the matrix A last filled. Collective."""

    def __init__(self, solver: LinearSolver, schedule: Schedule, rtol: float, floating: bool) -> None:
        self._solver, self._schedule, self._rtol, self._floating = solver, schedule, rtol, floating
        patch = solver.operator.patch
        self._comm, self._mass, self._count = patch.comm, patch.measures.masses, patch.unknowns
        self._total_mass = self._comm.sum(self._mass.sum())
        # A row with no mass follows its neighbours, and has no error of its own.
        self._per_mass = np.divide(1, self._mass, out=np.zeros(patch.rows), where=self._mass > 0)
        self._shift, self._steps = math.nan, 0

    def _set_shift(self, shift: float) -> None:
        if not abs(shift - self._shift) <= 1e-12 * shift:
            self._shift = shift
            self._solver.operator.set_extra_diagonal(shift * self._mass)
            self._solver.changed(shift)

    def _stage(self, b: Array, guess: Array) -> Array:
        u = self._solver.solve(b, guess)[0]
        if self._floating and self._solver.symmetric:
            # The solver's tolerance would let the total drift. The constant part of its error is known exactly.
            u = u + self._comm.sum(self._solver.last_residual.sum()) / (self._shift * self._total_mass)
        return u

    def _step(
        self, u: Array, rate: Array, trend: Array, t: float, dt: float, load: Callable[[float], Array]
    ) -> tuple[Array, ...]:
        """The new u, its rate masses·du/dt, and the step's error. The stage equations give the rates for free."""
        self._set_shift(1 / (_IMPLICIT * dt))
        inertia = self._shift * self._mass
        middle = self._stage(inertia * u + rate + load(t + _MIDDLE * dt), u + _MIDDLE * dt * trend)
        middle_rate = inertia * (middle - u) - rate
        history = _EXPLICIT / _IMPLICIT * (rate + middle_rate)
        new = self._stage(inertia * u + history + load(t + dt), u + (middle - u) / _MIDDLE)
        new_rate = inertia * (new - u) - history
        return (
            new,
            new_rate,
            dt / 3 * ((4 * _EXPLICIT - 1) * rate - middle_rate + 2 * _IMPLICIT * new_rate) * self._per_mass,
        )

    def _allowed(self, u: Array, initial: Array, peak: float) -> tuple[float, float]:
        """The error allowed in a step, and the solution's scale. A large constant offset does not count as scale."""
        norm = self._comm.norm
        size = norm(u)
        scale = max(norm(u - self._comm.sum(u.sum()) / self._count), min(size, norm(u - initial)))
        return max(
            self._schedule.tolerance**1.5 * max(scale, 1e-3 * peak), 10 * self._rtol * scale, _ROUND_OFF * size, 1e-300
        ), scale

    def _rate(self, u: Array, load: Array) -> Array:
        return load - self._solver.operator.without_extra(self._solver.engine.multiply(u), u)

    def run(self, initial: Array, load: Load, stops: Array, on_step: OnStep) -> Iterator[Array]:
        """The solution at each output time. Steps end at the `stops`; `on_step` gets each one's u, end and length."""
        self._shift, self._steps = math.nan, 0
        self._set_shift(0.0)
        times, rate = self._schedule.times.tolist(), load(0.0) - self._solver.engine.multiply(initial)
        proposed = self._schedule.step or 1e-3 * next((time for time in times if time > 0), 1.0)
        state = _State(initial, 0.0, rate, np.zeros(len(initial)), proposed, 0.0)
        for end in times:
            start, ends = state, [*stops[(stops > state.t) & (stops < end)].tolist(), end]
            # A jump in the data can fail the error test however short the step. Such a step stands only if its error
            # is small against the solution at the output.
            for shortest in _SHORTEST:
                state, unmet = start, 0.0
                for stop in ends:
                    state, error = self._advance(state, stop, shortest * (end - start.t), initial, load, on_step)
                    unmet += error
                if (
                    not unmet
                    or unmet * math.sqrt(self._schedule.tolerance) <= self._allowed(state.u, initial, state.peak)[0]
                ):
                    break
            else:
                self._solver.statistics.unmet_steps += 1
            yield state.u

    def _advance(
        self, state: _State, end: float, shortest: float, initial: Array, load: Load, on_step: OnStep
    ) -> tuple[_State, float]:
        """The state at `end`, and the summed errors of the steps that failed their test at the `shortest` length."""
        u, t, rate, trend, proposed, peak = vars(state).values()
        fixed, last, unmet = self._schedule.step, float(self._schedule.times[-1]), 0.0
        if t < end < t + INSTANT * max(end, 1e-6 * last):  # The load jumps here.
            return replace(state, t=end, rate=self._rate(u, load(end))), unmet
        while t < end:
            shortest = max(shortest, INSTANT * t)
            count = math.ceil((end - t) / max(proposed, 0 if fixed else shortest) * (1 - 1e-9))
            dt = (end - t) / count
            new, new_rate, error = self._step(u, rate, trend, t, dt, load)
            self._solver.statistics.steps += 1
            if fixed is None:
                self._steps += 1
                if self._steps > _MOST_STEPS:
                    raise SolveError(
                        f"{self._steps:,} time steps reached only t = {t:g}. Raise time_tol, or give time_step."
                    )
                allowed, scale = self._allowed(new, initial, peak)
                excess = self._comm.norm(error) / allowed
                growth = min(max(0.85 * (excess + 1e-9) ** (-1 / 3), 0.1), 4.0)
                proposed = min(dt * growth if growth < 4 else max(proposed, 4 * dt), last / PIECES)
                if excess > 1 and dt > 1.01 * shortest:
                    continue
                if excess > 1:
                    unmet += excess * allowed
                peak = max(peak, scale)
            u, rate, trend, t = new, new_rate, (new - u) / dt, end if count == 1 else t + dt
            on_step(u, t, dt)
        return _State(u, t, rate, trend, proposed, peak), unmet
