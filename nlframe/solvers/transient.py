"""The problem in time, c du/dt = L u - r u + f."""

import numpy as np

from nlframe.arrays import FloatArray
from nlframe.domains.base import diameter
from nlframe.problem.model import Model
from nlframe.solvers import switching
from nlframe.solvers.balance import GROSS, NET
from nlframe.solvers.matrix import Matrix
from nlframe.solvers.node_solver import NodeSolver
from nlframe.solvers.stepping import Schedule, Stepper


class TransientSolver(NodeSolver):
    """See `NodeSolver`."""

    def __init__(self, model: Model, matrix: Matrix, rtol: float, schedule: Schedule) -> None:
        super().__init__(model, matrix, rtol)
        assert model.initial is not None
        self.times = schedule.times
        self._schedule = schedule
        self._rtol = rtol
        self._initial = model.initial.at(self.patch.places[: self.patch.rows])
        self._conserves = model.material.local and not self.one_sided
        self._events: switching.Events | None = None

    def initial(self, xi: FloatArray) -> FloatArray:
        return self._initial(xi).copy()

    def _rate(self, u: FloatArray, xi: FloatArray, t: float) -> FloatArray:
        return self.loads.total(xi, t) - self.matrix.without_extra(u)

    def solve(self, xi: FloatArray) -> tuple[FloatArray, FloatArray]:
        self.fill(xi)
        initial = self.initial(xi)
        times = self.times.tolist()
        offset = self._offset([initial, *(self.loads.dirichlet(xi, t) for t in (0.0, *times))])
        # An operator that need not conserve can lose heat between the output times, so its balance is summed over
        # all steps.
        balance = np.zeros(2)

        def on_step(change: FloatArray, t: float, dt: float) -> None:
            if not self._conserves:
                balance[:] += dt * self._reading(offset + change, xi, t)[[NET, GROSS]]

        def load(t: float) -> FloatArray:
            return self.loads.total(xi, t, offset)

        stepper = Stepper(self.linear, self._schedule, self._rtol, self.floating, initial - offset, load, on_step)
        fields, readings = [], []
        for change, t in zip(stepper.run(self._stops(xi)), times):
            u = offset + change
            fields.append(self.loads.shown(u, xi, t))
            readings.append(self._reading(u, xi, t))
            if not self._conserves:
                readings[-1][[NET, GROSS]] = balance / (t or 1)
        return np.array(fields), np.column_stack(readings)

    def load_stops(self, xi: FloatArray) -> FloatArray:
        schedule, patch = self._schedule, self.patch
        timed = [data for data in (*self.model.sources.functions, *self.model.conditions.data) if data.timed]
        if not timed or not schedule.searched or schedule.times[-1] == 0:
            return np.zeros(0)
        if self._events is None or any(data.random for data in timed):  # A load that is not random is searched once.
            places = patch.points[: patch.rows] / diameter(self.model.domain)
            weights = switching.weights_at(places, patch.keys[: patch.rows]) * patch.measures.scales

            def sums(times: FloatArray) -> FloatArray:
                return patch.comm.sum(np.array([self._load_sums(weights, xi, t) for t in times.tolist()]))

            self._events = switching.find_events(sums, schedule.times, schedule.switches)
        if self._events.unseen:
            self.matrix.statistics.unseen_loads += 1
        if self._events.singular:
            self.matrix.statistics.unmet_steps += 1
        return self._events.stops

    def _load_sums(self, weights: FloatArray, xi: FloatArray, t: float) -> FloatArray:
        """The source's sums, and the boundary data's."""
        source, *others = self.loads.parts(xi, t)
        return np.array([weights @ source, weights @ sum(others) if others else np.zeros(len(weights))])

    def _stops(self, xi: FloatArray) -> FloatArray:
        """Times at which steps must end. A fixed step is left alone unless the load varies within it."""
        schedule = self._schedule
        stops = self.load_stops(xi)
        if schedule.step is not None:
            short = np.flatnonzero(np.diff(stops) < schedule.step)
            stops = stops[np.union1d(short, short + 1)]
        return np.union1d(stops, switching.around(schedule.switches, float(schedule.times[-1])))
