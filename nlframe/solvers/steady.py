"""The steady problem, -L u + r u = f."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from nlframe.arrays import FloatArray, Mask, read_only
from nlframe.domains.base import diameter
from nlframe.errors import InputError
from nlframe.problem.model import Model
from nlframe.samplers.variables import probe_nodes, typical_node
from nlframe.solvers import cut_off
from nlframe.solvers.anchors import Anchor, Anchors
from nlframe.solvers.balance import GROSS
from nlframe.solvers.engine import Breakdown
from nlframe.solvers.guess import Guesser
from nlframe.solvers.linear import Solution
from nlframe.solvers.matrix import Matrix
from nlframe.solvers.node_solver import NodeSolver

_MOST_CONTRAST = 2e12
_HIGH_CONTRAST, _MOST_EXCUSED = 1e9, 2e-3  # Above the first, more of an imbalance than the second is warned of.
_FAIR_MASS = 0.1  # Of the largest: a row with less is too loosely tied to its neighbours to hold the spring.
# The imbalance of flux data that quadrature can explain: so many spacings over the diameter, and no more than this.
_IMBALANCE_SPACINGS, _MOST_IMBALANCE = 4, 0.1
_SMALL_CHANGE = 1e-2  # Of the load: up to this, a system counts as a neighbour of its anchor.
_LEAST_LOAD = 0.5  # Of an anchor's. Beside a smaller one, the anchor's residual is too large to keep.


class SteadySolver(NodeSolver):
    """See `NodeSolver`. In a floating body one unknown is tied to zero by a spring, which makes the matrix regular."""

    times = np.zeros(1)

    def __init__(self, model: Model, matrix: Matrix, rtol: float) -> None:
        super().__init__(model, matrix, rtol)
        self._spring = np.zeros(0)
        self._guesser: Guesser | None = None
        self._anchors: Anchors | None = None
        self._anchor: Anchor | None = None  # What the solve under way starts from, and then what it leaves.
        self._response: FloatArray | None = None  # To a uniform load, if the body floats.
        self._level = 0.0
        self._has_started = False

    def prepare(self) -> None:
        """Take the parts that are cut off, whatever xi is, out of the interior."""
        is_cut_off = self._always_loose()
        self.loads.place_wells(is_cut_off)
        measures = self.patch.measures
        if self.patch.comm.any(is_cut_off.any()):
            left_out = is_cut_off & measures.interior
            self.cut_off = cut_off.count(self.operator, left_out, self.floating, self.findings)
            volumes = np.where(left_out, 0, measures.volumes)
            measures = replace(measures, interior=measures.interior & ~left_out, volumes=volumes, left_out=left_out)
            self.patch = replace(self.patch, measures=measures)

    def release(self) -> None:
        super().release()
        self._guesser = self._anchor = self._anchors = None

    def _always_loose(self) -> Mask:
        """The rows that are loose at a typical node and, if that may matter, at two extreme ones."""
        model = self.model
        nodes = [typical_node(model.variables)]
        if model.has_random_matrix:
            nodes = [*probe_nodes(model.variables)[-2:], *nodes] if model.has_fixed_breaks else []
        found = []
        for xi in nodes:
            with suppress(Exception), self.patch.comm.guard():  # The solve will meet it, and can say at which node.
                self.fill(xi)
                found.append(np.zeros(self.patch.rows, dtype=bool) if self.loads.unfed is None else self.loads.unfed)
        return np.all(found, axis=0) if found else np.zeros(self.patch.rows, dtype=bool)

    @property
    def _masses(self) -> FloatArray:
        return self.loads.without_unfed(self.patch.measures.masses)

    @property
    def _volumes(self) -> FloatArray:
        return self.loads.without_unfed(self.patch.measures.volumes)

    def _first_fair_row(self) -> FloatArray:
        """1 at the row with the lowest key among those that hold a fair part of a cell, and 0 at the others."""
        patch = self.patch
        masses = self._masses
        is_fair = masses >= _FAIR_MASS * patch.comm.max(masses.max(initial=0))
        keys = np.where(is_fair, patch.keys[: patch.rows], np.inf)
        lowest, _ = patch.comm.extremes(keys)
        return (keys == lowest).astype(float)

    def _refilled(self) -> None:
        if self.operator.contrast > _MOST_CONTRAST:
            self.findings["contrast"] = (
                f"The coefficient, with any cracks, has a contrast of over {_MOST_CONTRAST:g}. Round-off then decides "
                "the level of a part that the poor conductor encloses, and the flow through it. For no conduction, use "
                "exactly 0, or a crack with no resistance given."
            )
        if self.floating:
            self._spring = self._first_fair_row()
            self.operator.set_extra_diagonal(self._spring * self.operator.row_sums)
            self._response = None

    def _rate(self, u: FloatArray, xi: FloatArray, t: float) -> None:
        return None

    def _start(self, xi: FloatArray) -> None:
        """Build the preconditioner for the typical material, where that is known; the first node may be an odd one."""
        self._has_started = True
        material = self.model.material
        if material.centred and self.linear.preconditioner.is_built:
            typical = xi.copy()
            for part in material.parts:
                if part.traits.random:
                    typical[part.entries] = 0
            with suppress(InputError, Breakdown), self.patch.comm.guard():
                self.fill(read_only(typical))
                self.linear.preconditioner.build()

    def solve(self, xi: FloatArray) -> tuple[FloatArray, FloatArray]:
        self._anchor = None
        return self._solve(xi)

    def solve_single(self, xi: FloatArray) -> tuple[FloatArray, FloatArray]:
        for topic in ("lost", "loose", "rare jump", "round-off"):
            self.findings.pop(topic, None)
        if self.model.has_random_matrix:
            self.findings.pop("contrast", None)
        if self._anchors is None:
            self._anchors = Anchors(self.patch.comm, self.model.variables)
        self._anchor = self._anchors.take(xi)
        found = self._solve(xi)
        if self._anchor is not None:
            self._anchors.keep(self._anchor)
        return found

    def _solve(self, xi: FloatArray) -> tuple[FloatArray, FloatArray]:
        if not self._has_started:
            self._start(xi)
        self.fill(xi)
        if self.floating:
            u = self._of_zero_mean(xi)
        else:
            if self._anchor is not None:
                self._level = self._anchor.level
            elif self.loads.has_dirichlet_load:
                self._level = self._offset([self.loads.dirichlet(xi, 0.0)])
            u = self._level + self._solve_for(self.loads.total(xi, offset=self._level), xi)
        u = self.loads.without_loose(u)
        reading = self._reading(u, xi, 0.0)
        if self.operator.contrast > _HIGH_CONTRAST and self._balance.excused > _MOST_EXCUSED:
            self.findings["round-off"] = (
                f"At a contrast of {self.operator.contrast:.2g}, round-off in the good conductor leaves the flows "
                f"unbalanced by {self._balance.excused:.1%}. Read the flow at a wall that only the poor conductor "
                "touches, or lower the contrast: beyond 1e8 it hardly changes u."
            )
        if self.loads.unfed is not None:
            cut_off.check_loads(self.operator, self.loads, xi, reading[GROSS], self.findings)
            cut_off.note_shown(self.patch, self.loads.unfed, self.findings)
        return self.loads.shown(u, xi)[None], reading[:, None].copy()

    def _solve_for(self, b: FloatArray, xi: FloatArray) -> FloatArray:
        if self.linear.preconditioner.is_exact:
            return self.linear.solve(b).u
        norm = self.patch.comm.norm
        load = norm(b)
        anchor = self._anchor
        if anchor is not None and load >= _LEAST_LOAD * anchor.load:
            change = b - self.matrix.multiply(anchor.u) - anchor.residual
            if norm(change) <= _SMALL_CHANGE * load:
                self._anchor = replace(anchor, xi=xi, u=anchor.u + self.linear.solve(change).u)
                return self._anchor.u
        solution = self._solve_in_full(b)
        self._anchor = Anchor(xi, self._level, solution.u, solution.residual, load)
        return solution.u

    def _solve_in_full(self, b: FloatArray) -> Solution:
        if self.matrix.is_unrelated:
            return self.linear.solve(b)
        if self._guesser is None:
            self._guesser = Guesser(self.operator)
        guess = self._guesser.guess(b)
        solution = self.linear.solve(b, guess)
        self._guesser.learn(guess, solution)
        return solution

    def rhs(self, xi: FloatArray, t: float) -> FloatArray:
        if not self.floating:
            return super().rhs(xi, t)
        b, excess, gross = self._floating_load(xi)
        if self.matrix.symmetric:
            self._check_balance(excess * self._volume(), gross)
        else:  # What such a matrix can balance shows only in a solve.
            excess += self._slackening(self.linear.solve(b - excess * self._masses).u, excess, gross)
        return b - excess * self._masses

    def _volume(self) -> float:
        return self.patch.comm.sum(self._volumes.sum())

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
            self._response = self.linear.solve(self._masses).u
        total = self.patch.comm.sum
        rest = total(u @ self._spring) / total(self._response @ self._spring)
        self._check_balance((excess + rest) * self._volume(), gross)
        return rest

    def _of_zero_mean(self, xi: FloatArray) -> FloatArray:
        """With a flux everywhere: the solution for the load less its excess, which is spread evenly."""
        b, excess, gross = self._floating_load(xi)
        u = self._solve_for(b - excess * self._masses, xi)
        rest = self._slackening(u, excess, gross)
        assert self._response is not None
        u = u - rest * self._response
        return u - self.patch.comm.sum(u @ self._volumes) / self._volume()

    def _check_balance(self, net: float, gross: float) -> None:
        allowed = min(_MOST_IMBALANCE, _IMBALANCE_SPACINGS * self.patch.spacing / diameter(self.model.domain))
        if abs(net) > allowed * gross:
            raise InputError(
                f"With a flux on the whole boundary, a steady state needs ∫ f dx + ∮ q ds = 0, but the imbalance is "
                f"{net:.6g}: {abs(net) / gross:.1%} of the data, where this spacing explains up to {allowed:.1%}. "
                "Balance the data, give part of the boundary a Dirichlet condition, or solve in time."
            )
