"""Solving related linear systems: which preconditioner, when to rebuild it, and when to believe the answer."""

import math
from dataclasses import dataclass

import numpy as np

from nlframe.arrays import EPS, Array, noise
from nlframe.errors import SolveError
from nlframe.problem.problem import Problem
from nlframe.solvers.engine import Apply, Breakdown, Engine
from nlframe.solvers.operator import Operator
from nlframe.solvers.sine import sine_inverse

_SETUP_COST = 40  # A multigrid set-up costs about this many iterations.
_SINE_LIMIT = 120  # Past this many of its cheap iterations, multigrid is the better bet.
_FRESH_LIMIT = 600
_MOST_TO_FACTORISE = 5e6  # Bonds.
_POLISHES = 6
_DEEPEST_POLISH = 1e-6  # Of the residual, in one round.


@dataclass
class Statistics:
    """Counts over all solves, and the largest true relative residual."""

    solves: int = 0
    iterations: int = 0
    most_iterations: int = 0
    setups: int = 0
    retries: int = 0
    residual: float = 0.0
    steps: int = 0
    unmet_steps: int = 0
    unseen_loads: int = 0


@dataclass
class _Frozen:
    """A preconditioner, the row totals of the matrix that it was built for, and the iterations that it first needed."""

    apply: Apply
    totals: Array
    version: int
    iterations: int = 0


class LinearSolver:
    """Solves with an operator's matrix as it changes. All methods are collective.

    A preconditioner M is built for one matrix and kept. For a later one it is applied as S M S, where S² is the ratio
    of the old row totals to the new, which accounts for most of a change of coefficient.
    """

    def __init__(self, problem: Problem, operator: Operator, engine: Engine, rtol: float) -> None:
        self.operator, self.engine, self._rtol = operator, engine, rtol
        self._tolerance = min(rtol, engine.user_rtol or 1)
        patch = operator.patch
        self._comm, self.statistics = patch.comm, Statistics()
        self._width = self._comm.sum(len(patch.bonds)) / patch.unknowns
        self._noise = EPS * max(2, math.sqrt(self._width) / 2)  # In a row's product, relative to its largest term.
        self._inertia: Array | None = None
        banded = patch.points.shape[1] == 1 and self._width <= 24
        small = self._comm.size == 1 and (banded or patch.unknowns <= 64)
        self.is_direct = engine.user_direct or small and not engine.has_options
        self._sine = None if self.is_direct or engine.user_preconditioner else sine_inverse(problem, patch)
        self._frozen: dict[int, _Frozen] = {}
        self._symmetric: bool | None = None
        self._version, self._shift, self._totals = 0, 0.0, operator.totals
        self._shifted: tuple[float, Apply] | None = None
        self.last_residual = np.zeros(patch.rows)

    def changed(self, shift: float = 0.0, recheck: bool = False) -> None:
        """Take note of a new matrix, with `shift` times the rows' masses on its diagonal."""
        self.engine.refresh()
        self._version += 1
        self._totals = abs(self.operator.totals)
        self._shift, self._inertia = 0.0, None
        if shift:
            self._inertia = added = shift * self.operator.patch.measures.masses
            self._totals += added
            if not self.is_direct:
                self._shift = self._comm.sum(np.sum(added / self._totals)) / self.operator.patch.unknowns
        if recheck and self._symmetric:
            self._symmetric = None

    @property
    def symmetric(self) -> bool:
        """Whether the matrix is symmetric, by a test with two random vectors."""
        if self._symmetric is None:
            patch = self.operator.patch
            x, y = (noise(patch.keys[: patch.rows], stream) / np.sqrt(self._totals) for stream in (1, 2))
            skew = self._comm.sum(x @ self.engine.multiply(y) - y @ self.engine.multiply(x))
            self._symmetric = bool(abs(skew) < 1e-11 * math.sqrt(patch.unknowns))
        return self._symmetric

    @property
    def description(self) -> str:
        """The method and the preconditioner in use."""
        preconditioner = "sine transform" if self._sine else self.engine.preconditioner or "jacobi"
        return f"{self.engine.method or 'none'} + {preconditioner}"

    def _key(self) -> int:
        """Time steps within a factor of 16 share a preconditioner."""
        return math.floor(math.log(self._shift, 16)) if self._shift else 1

    def _diagonal_suffices(self) -> bool:
        return self._shift > 1 / 16 and not self.engine.user_preconditioner

    def prepare(self) -> None:
        """Build the preconditioner for the matrix as it is now, if it is one that has to be built."""
        if not self.is_direct and self._sine is None:
            self._freeze(exact=False)

    def _freeze(self, exact: bool) -> None:
        self._frozen.pop(self._key(), None)
        self._frozen[self._key()] = _Frozen(
            self.engine.freeze(self._key(), self.symmetric, exact), self._totals, self._version
        )
        self.statistics.setups += 1

    def _preconditioner(self, size: float) -> Apply:
        if self._sine is not None:
            if self._shifted is None or self._shifted[0] != self._shift:
                self._shifted = self._shift, self._sine.shifted(self._shift)
            # Bring the numbers to order 1, whatever the units: single precision has a narrow range.
            typical = self._comm.max(self._totals.max(initial=0))
            inner, scale = self._shifted[1], np.sqrt(typical / self._totals)
            before, after = scale / size, scale * (size / typical)
            return lambda r: after * inner(before * r)
        if self._key() not in self._frozen:
            if self._diagonal_suffices():
                return lambda r: r / self._totals
            self._freeze(exact=False)
        frozen = self._frozen[self._key()]
        scale = np.sqrt(frozen.totals / self._totals)
        return lambda r: scale * frozen.apply(scale * r)

    def _limit(self) -> int:
        """How many iterations to allow before a fresh preconditioner is the cheaper way."""
        if self.engine.user_limit is not None:
            return self.engine.user_limit
        if self._sine is not None:
            return _SINE_LIMIT
        frozen = self._frozen.get(self._key())
        if frozen is None or frozen.version == self._version or not frozen.iterations:
            return 10_000 if self.engine.user_preconditioner else _FRESH_LIMIT
        return max(2 * frozen.iterations, frozen.iterations + _SETUP_COST)

    def _round_off(self, u: Array) -> float:
        """The round-off in computing a residual."""
        return self._noise * self._comm.norm(self._totals * u)

    def _target(self, u: Array, load: float) -> float:
        """The residual to reach: rtol, or the round-off in computing it, so long as that is still small."""
        return max(self._tolerance * load, min(self._round_off(u), 1e-3 * load))

    def _wish(self, b: Array, u: Array, load: float) -> float:
        """The residual at which the flows are as good as rtol.

        Dirichlet data load a row by their whole value, of which only the difference from u is a flow, and so does the
        last time step. With a large offset, beside a good conductor, or where a wall nearly meets a point, that is a
        tiny part.
        """
        if self.operator.has_dirichlet_load:
            b = b - self.operator.anchoring * u
        if self._inertia is not None:
            b = b - self._inertia * (self._comm.sum(u.sum()) / self.operator.patch.unknowns)
        elif not self.operator.has_dirichlet_load:
            return self._tolerance * load
        return self._tolerance * min(load, self._comm.norm(b))

    def _significant(self, r: Array, u: Array) -> Array:
        """The residual of the rows in which it stands out from their own round-off."""
        return np.where(abs(r) > 2 * self._noise * self._totals * abs(u), r, 0)

    def _polish(self, b: Array, u: Array, r: Array, size: float, load: float) -> tuple[Array, Array, float, int]:
        """Go on from an acceptable solution towards the wish, while that helps. Also returns the iterations.

        A good conductor's round-off can hide all of a poor one's residual, so it is left out row by row.
        """
        total, wish = 0, self._wish(b, u, load)
        if size <= wish:
            return u, r, size, total
        left = self._significant(r, u)
        length = self._comm.norm(left)
        for _ in range(_POLISHES):
            if length <= wish:
                break
            try:
                correction, iterations, _failure = self._correct(
                    left, length, max(0.5 * wish / length, _DEEPEST_POLISH)
                )
            except Breakdown:
                break
            total, trial = total + iterations, u + correction
            residual = b - self.engine.multiply(trial)
            left, before = self._significant(residual, trial), length
            length = self._comm.norm(left)
            if not length < before:
                break
            u, r, size, wish = trial, residual, self._comm.norm(residual), self._wish(b, trial, load)
        return u, r, size, total

    def solve(self, b: Array, guess: Array | None = None) -> tuple[Array, float, int]:
        """The solution, the relative residual of the guess, and the iterations taken."""
        load = self._comm.norm(b)
        if not math.isfinite(load):
            raise SolveError("The right-hand side overflows. Rescale the source and the boundary data.")
        u, r, size = np.zeros(len(b)), b, load
        if guess is not None and load > 0:
            r = b - self.engine.multiply(guess)
            u, r, size = (guess, r, length) if (length := self._comm.norm(r)) < 100 * load else (u, b, load)
        start, total, failure = size / load if load else 0.0, 0, ""
        remedies = ["fresh"] + ["exact"] * (self._width * self.operator.patch.unknowns < _MOST_TO_FACTORISE)
        if self.engine.has_options:
            remedies = ["fresh"]
        rounds, target = 0, self._tolerance * load
        while size > target and size > (target := self._target(u, load)):
            if failure or rounds == 4:
                if not remedies:
                    raise SolveError(
                        f"The linear solver ({self.description}) stopped at a relative residual of {size / load:.3g}, "
                        f"above rtol = {self._rtol:g} ({failure or 'stagnation'}), with a fresh preconditioner too. "
                        "Check the PETSc options and the contrast of the coefficient, or try a larger horizon."
                    )
                failure, rounds = self._retry(remedies.pop(0)), 0
                continue
            try:
                aim = (
                    0.9 * min(target, max(self._wish(b, u, load), _DEEPEST_POLISH * size))
                    if rounds == 0
                    else 0.1 * target
                )
                correction, iterations, failure = self._correct(r, size, aim / size)
            except Breakdown as error:
                failure = str(error)
                continue
            total, rounds = total + iterations, rounds + 1
            if math.isfinite(self._comm.norm(correction)):
                trial = u + correction
                residual = b - self.engine.multiply(trial)
                if (length := self._comm.norm(residual)) < size or not failure and math.isfinite(length):
                    u, r, size = trial, residual, length
            else:
                failure = failure or "the solution is not finite"
        u, r, size, more = self._polish(b, u, r, size, load)
        total += more
        self._record(total, size / load if load else 0.0, start)
        self.last_residual = r
        return u, start, total

    def _correct(self, r: Array, size: float, reduction: float) -> tuple[Array, int, str]:
        if self.is_direct:
            return self.engine.direct(r), 1, ""
        apply = self._preconditioner(size)
        return self.engine.iterate(r, apply, max(reduction, 1e-14), self._limit(), self.symmetric)

    def _retry(self, remedy: str) -> str:
        """Replace the preconditioner; returns what went wrong with that, if anything."""
        self.statistics.retries += 1
        if self.engine.user_direct:
            return ""
        frozen = self._frozen.get(self._key())
        # If the preconditioner was fresh already, or fails twice, suspect conjugate gradients.
        self._symmetric = False if remedy == "exact" or frozen and frozen.version == self._version else None
        self._sine, self.is_direct = None, False
        try:
            self._freeze(exact=remedy == "exact")
        except Breakdown as error:
            return str(error)
        return ""

    def _record(self, iterations: int, residual: float, start: float) -> None:
        tally = self.statistics
        tally.solves, tally.iterations = tally.solves + 1, tally.iterations + iterations
        tally.most_iterations, tally.residual = max(tally.most_iterations, iterations), max(tally.residual, residual)
        frozen = self._frozen.get(self._key())
        if frozen is not None and not frozen.iterations and start > 0.1:
            frozen.iterations = iterations
        elif frozen is not None and not frozen.iterations:
            frozen.iterations = 2 * iterations
