"""The steady problem, -L u = f."""

from contextlib import suppress

import numpy as np

from nlframe.arrays import FloatArray, read_only
from nlframe.domains.base import diameter
from nlframe.errors import InputError
from nlframe.problem.model import Model
from nlframe.solvers.engine import Breakdown
from nlframe.solvers.guess import Guesser
from nlframe.solvers.linear import Solution
from nlframe.solvers.matrix import Matrix
from nlframe.solvers.node_solver import NodeSolver

_FAIR_MASS = 0.1  # Of the largest: a row with less is too loosely tied to its neighbours to hold the spring.
# The imbalance of flux data that quadrature can explain: so many spacings over the diameter, and no more than this.
_IMBALANCE_SPACINGS, _MOST_IMBALANCE = 4, 0.1
_SMALL_CHANGE = 1e-2  # Of the load: up to this, a system counts as a neighbour of the last one.


class SteadySolver(NodeSolver):
    """See `NodeSolver`. In a floating body one unknown is tied to zero by a spring, which makes the matrix regular."""

    times = np.zeros(1)

    def __init__(self, model: Model, matrix: Matrix, rtol: float) -> None:
        super().__init__(model, matrix, rtol)
        self._spring = self._first_fair_row() if self.floating else np.zeros(0)
        self._guesser: Guesser | None = None
        self._last: Solution | None = None
        self._response: FloatArray | None = None  # To a uniform load, if the body floats.
        self._level = 0.0
        self._has_started = False

    def _first_fair_row(self) -> FloatArray:
        """1 at the row with the lowest key among those that hold a fair part of a cell, and 0 at the others."""
        patch = self.patch
        masses = patch.measures.masses
        is_fair = masses >= _FAIR_MASS * patch.comm.max(masses.max(initial=0))
        keys = np.where(is_fair, patch.keys[: patch.rows], np.inf)
        lowest, _ = patch.comm.extremes(keys)
        return (keys == lowest).astype(float)

    def _refilled(self) -> None:
        if self.floating:
            self.operator.set_extra_diagonal(self._spring * self.operator.row_sums)
            self._response = None

    def _rate(self, u: FloatArray, xi: FloatArray, t: float) -> None:
        return None

    def _start(self, xi: FloatArray) -> None:
        """Build the preconditioner for the typical material, where that is known; the first node may be an odd one."""
        self._has_started = True
        material = self.model.material
        if material.centred:
            typical = xi.copy()
            typical[len(xi) - len(material.variables) :] = 0
            with suppress(InputError, Breakdown), self.patch.comm.guard():
                self.fill(read_only(typical))
                self.linear.preconditioner.build()

    def solve(self, xi: FloatArray) -> tuple[FloatArray, FloatArray]:
        self._last = None
        return self.solve_nearby(xi)

    def solve_nearby(self, xi: FloatArray) -> tuple[FloatArray, FloatArray]:
        if not self._has_started:
            self._start(xi)
        self.fill(xi)
        if self.floating:
            u = self._of_zero_mean(xi)
        else:
            if self._last is None and self.loads.has_dirichlet_load:  # A nearby solve must keep the last one's level.
                self._level = self._offset([self.loads.dirichlet(xi, 0.0)])
            u = self._level + self._solve_for(self.loads.total(xi, offset=self._level))
        return self.loads.shown(u, xi)[None], self._reading(u, xi, 0.0)[:, None]

    def _solve_for(self, b: FloatArray) -> FloatArray:
        if self.linear.preconditioner.is_exact:
            return self.linear.solve(b).u
        if self._last is not None:
            # Keep the last solution's own small residual, and solve for the change alone. The difference of the two
            # solutions is then right to rtol of itself, as a derivative by finite differences needs.
            change = b - self.matrix.multiply(self._last.u) - self._last.residual
            if self.patch.comm.norm(change) <= _SMALL_CHANGE * self.patch.comm.norm(b):
                return self._last.u + self.linear.solve(change).u
        if self._guesser is None:
            self._guesser = Guesser(self.operator)
        guess = self._guesser.guess(b)
        self._last = self.linear.solve(b, guess)
        self._guesser.learn(guess, self._last)
        return self._last.u

    def rhs(self, xi: FloatArray, t: float) -> FloatArray:
        if not self.floating:
            return super().rhs(xi, t)
        b, excess, gross = self._floating_load(xi)
        if self.matrix.symmetric:
            self._check_balance(excess * self._volume(), gross)
        else:  # What such a matrix can balance shows only in a solve.
            excess += self._slackening(self.linear.solve(b - excess * self.patch.measures.masses).u, excess, gross)
        return b - excess * self.patch.measures.masses

    def _volume(self) -> float:
        return self.patch.comm.sum(self.patch.measures.volumes.sum())

    def _floating_load(self, xi: FloatArray) -> tuple[FloatArray, float, float]:
        """The load, the uniform source whose removal would balance it, and the gross of its parts."""
        total = self.patch.comm.sum
        scales = self.patch.measures.scales
        parts = self.loads.parts(xi)
        b = np.sum(parts, axis=0)
        gross = total(sum(abs(part) @ scales for part in parts))
        return b, total(b @ scales) / self._volume(), gross

    def _slackening(self, u: FloatArray, excess: float, gross: float) -> float:
        """The further uniform source to remove, after `excess`, so that the spring is left slack."""
        if self._response is None:
            self._response = self.linear.solve(self.patch.measures.masses).u
        total = self.patch.comm.sum
        rest = total(u @ self._spring) / total(self._response @ self._spring)
        self._check_balance((excess + rest) * self._volume(), gross)
        return rest

    def _of_zero_mean(self, xi: FloatArray) -> FloatArray:
        """With a flux everywhere: the solution for the load less its excess, which is spread evenly."""
        measures = self.patch.measures
        b, excess, gross = self._floating_load(xi)
        u = self._solve_for(b - excess * measures.masses)
        rest = self._slackening(u, excess, gross)
        assert self._response is not None
        u = u - rest * self._response
        return u - self.patch.comm.sum(u @ measures.volumes) / self._volume()

    def _check_balance(self, net: float, gross: float) -> None:
        allowed = min(_MOST_IMBALANCE, _IMBALANCE_SPACINGS * self.patch.spacing / diameter(self.model.domain))
        if abs(net) > allowed * gross:
            raise InputError(
                f"With a flux on the whole boundary, a steady state needs ∫ f dx + ∮ q ds = 0, but the imbalance is "
                f"{net:.6g}: {abs(net) / gross:.1%} of the data, where this spacing explains up to {allowed:.1%}. "
                "Balance the data, give part of the boundary a Dirichlet condition, or solve in time."
            )
