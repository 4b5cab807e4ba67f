"""Solving one linear system: when to believe the answer, and what to do when it falls short."""

import math
from dataclasses import dataclass

import numpy as np

from nlframe.arrays import EPS, FloatArray
from nlframe.errors import SolveError
from nlframe.problem.model import Model
from nlframe.solvers.engine import TOO_SLOW, Breakdown
from nlframe.solvers.fallbacks import preconditioners_for
from nlframe.solvers.matrix import Matrix
from nlframe.solvers.preconditioners import Preconditioner

_ROUNDS = 4  # Of refinement with one preconditioner, before it counts as stagnant.
# The Krylov method aims at these parts of the target, in the first round and later, since its own residual drifts.
_FIRST_AIM, _LATER_AIM = 0.9, 0.1
_WORST_GUESS = 100  # A guess with a larger relative residual is worse than none.
_MOST_ROUND_OFF = 1e-3  # Of the load. A larger residual is never put down to round-off.
_ROUGH_REACH = 3e-5  # The reduction that a rough round is first taken to be good for.
_LEAST_ROUGH_GAIN = 0.03  # A rough operator that gives less is given up.
_SHORTFALL = 3  # A round that ends so far above its aim has reached its limit.
_WORTH_A_RESTART = 0.5  # The relative cost below which several rough rounds beat an exact one.
HARMLESS_CONTRAST = 1e3  # It can cost u so many times rtol.
_POLISHES = 6
_DEEPEST_POLISH = 1e-6  # Of the residual, in one round.


@dataclass(frozen=True)
class Solution:
    """`u`, its true `residual` and that one's norm `size`, the `iterations` so far, and the relative residual of the
    guess that it came from.
    """

    u: FloatArray
    residual: FloatArray
    size: float
    iterations: int = 0
    guess_residual: float = 0.0

    def after(self, iterations: int) -> "Solution":
        """The same, with so many more iterations spent."""
        return Solution(self.u, self.residual, self.size, self.iterations + iterations, self.guess_residual)


class LinearSolver:
    """Solves with a `matrix` as it changes, and checks each answer by its true residual. Collective throughout."""

    def __init__(self, model: Model, matrix: Matrix, rtol: float) -> None:
        self.matrix = matrix
        self.anchoring: FloatArray | None = None
        """The load that Dirichlet data of 1 would give, if there are such data."""
        self.preconditioner, self._fallbacks = preconditioners_for(model, matrix)
        self._norm = matrix.comm.norm
        self._rtol = rtol
        self._rough_reach = _ROUGH_REACH
        self._tolerance = min(rtol, matrix.engine.requests.rtol or 1)
        self._noise = EPS * max(2, math.sqrt(matrix.width) / 2)  # In a row's product, relative to its largest term.

    @property
    def description(self) -> str:
        """The method and the preconditioner in use."""
        return f"{self.matrix.engine.method} + {self.preconditioner.name}"

    def release(self) -> None:
        """Free the preconditioners' memory. They are built again if they are needed."""
        for preconditioner in (self.preconditioner, *self._fallbacks):
            preconditioner.release()
        self.matrix.engine.release()

    def solve(self, b: FloatArray, guess: FloatArray | None = None) -> Solution:
        """The solution of A u = b."""
        load = self._norm(b)
        if not math.isfinite(load):
            raise SolveError("The right-hand side overflows. Rescale the source and the boundary data.")
        start = Solution(np.zeros(len(b)), b, load)
        if guess is not None and load > 0:
            guessed = self._trial(b, start, guess)
            if guessed.size < _WORST_GUESS * load:
                start = guessed
        start = Solution(start.u, start.residual, start.size, 0, start.size / load if load else 0.0)
        solution = self._polish(b, self._with_retries(b, start, load), load)
        self._record(solution, load)
        return solution

    def _trial(self, b: FloatArray, earlier: Solution, u: FloatArray) -> Solution:
        residual = b - self.matrix.multiply(u)
        return Solution(u, residual, self._norm(residual), earlier.iterations, earlier.guess_residual)

    def _with_retries(self, b: FloatArray, solution: Solution, load: float) -> Solution:
        solution, failure = self._refine_roughly(b, solution, load)
        if not failure:
            solution, failure = self._refine(b, solution, load)
        for fallback in self._fallbacks:
            if not failure or fallback.is_spent:
                continue
            failure = self._switch_to(fallback)
            if not failure:
                solution, failure = self._refine(b, solution, load)
        if failure:
            raise SolveError(
                f"The linear solver ({self.description}) stopped at a relative residual of {solution.size / load:.3g}, "
                f"above rtol = {self._rtol:g} ({failure}), with a fresh preconditioner too. "
                "Check the PETSc options and the contrast of the coefficient, or try a larger horizon."
            )
        return solution

    def _switch_to(self, fallback: Preconditioner) -> str:
        """Returns what went wrong with that, if anything."""
        self.matrix.statistics.retries += 1
        failed = self.preconditioner
        self.preconditioner = fallback
        try:
            fallback.replace(failed)
        except Breakdown as error:
            return str(error)
        return ""

    def _refine(self, b: FloatArray, solution: Solution, load: float) -> tuple[Solution, str]:
        """Correct the solution until it meets its target. Also returns why it does not, or else nothing."""
        target = self._tolerance * load
        failure = ""
        if self.preconditioner.is_exact and solution.size > target:  # It has no use for an aim.
            solution, failure = self._correct(b, solution, target)
        for done in range(_ROUNDS + 1):
            if solution.size > target:
                target = self._target(solution.u, load)
            if solution.size <= target:
                return solution, ""
            if failure or done == _ROUNDS:
                break
            aim = _LATER_AIM * target
            if done == 0:
                wish = max(self._wish(b, solution.u, load), _DEEPEST_POLISH * solution.size)
                aim = _FIRST_AIM * min(target, wish)
            solution, failure = self._correct(b, solution, aim)
        return solution, failure or "stagnation"

    def _refine_roughly(self, b: FloatArray, solution: Solution, load: float) -> tuple[Solution, str]:
        """Go as far as pays with the operator applied roughly. Each round ends with a true residual.

        A round that falls short of its aim shows how far one can go. Also returns the preconditioner's failure.
        """
        cost = self.matrix.operator.rough_cost
        for _ in range(_ROUNDS if cost < 1 else 0):
            if self._rough_reach >= _LEAST_ROUGH_GAIN or solution.size <= self._tolerance * load:
                break
            target = self._target(solution.u, load)
            aim = _FIRST_AIM * min(target, max(self._wish(b, solution.u, load), _DEEPEST_POLISH * solution.size))
            nearest = self._rough_reach * solution.size
            if solution.size <= target or aim < nearest and cost > _WORTH_A_RESTART:
                break
            aim = max(aim, nearest)
            earlier = solution.size
            self.matrix.is_rough = True
            try:
                solution, failure = self._correct(b, solution, aim)
            finally:
                self.matrix.is_rough = False
            if failure:
                self._rough_reach = self._rough_reach if failure == TOO_SLOW else 1.0
                return solution, failure if failure == TOO_SLOW else ""
            if solution.size > _SHORTFALL * aim and solution.size > self._target(solution.u, load):
                self._rough_reach = solution.size / earlier
        return solution, ""

    def _correct(self, b: FloatArray, solution: Solution, aim: float) -> tuple[Solution, str]:
        """One run of the Krylov method, towards a residual of size `aim`. Also returns its failure, if any."""
        try:
            correction = self.preconditioner.correct(solution.residual, solution.size, aim / solution.size)
        except Breakdown as error:
            return solution, str(error)
        solution = solution.after(correction.iterations)
        if not math.isfinite(self._norm(correction.change)):
            return solution, correction.failure or "the solution is not finite"
        trial = self._trial(b, solution, solution.u + correction.change)
        is_sound = not correction.failure and math.isfinite(trial.size)
        return trial if is_sound or trial.size < solution.size else solution, correction.failure

    def _target(self, u: FloatArray, load: float) -> float:
        """The residual to reach: rtol, or the round-off in computing it, so long as that is still small."""
        round_off = self._noise * self._norm(self.matrix.scales * u)
        return max(self._tolerance * load, min(round_off, _MOST_ROUND_OFF * load))

    def _wish(self, b: FloatArray, u: FloatArray, load: float) -> float:
        """The residual at which the flows are as good as rtol.

        Dirichlet data load a row by their whole value, of which only the difference from u is a flow, and so does the
        last time step. With a large offset, beside a good conductor, or where a wall nearly meets a point, that is a
        tiny part. And the level of a part that a poor conductor encloses shows in the residual only over the contrast.
        """
        matrix = self.matrix
        tolerance = self._tolerance
        if matrix.inertia is None:
            tolerance *= min(1, HARMLESS_CONTRAST / matrix.operator.contrast)
        if self.anchoring is None and matrix.inertia is None:
            return tolerance * load
        if self.anchoring is not None:
            b = b - self.anchoring * u
        if matrix.inertia is not None:
            b = b - matrix.inertia * (matrix.comm.sum(u.sum()) / matrix.operator.size)
        return tolerance * min(load, self._norm(b))

    def _significant(self, solution: Solution) -> FloatArray:
        """The residual of the rows in which it stands out from their own round-off."""
        round_off = 2 * self._noise * self.matrix.scales * abs(solution.u)
        return np.where(abs(solution.residual) > round_off, solution.residual, 0)

    def _polish(self, b: FloatArray, solution: Solution, load: float) -> Solution:
        """Go on from an acceptable solution towards the wish, while that helps.

        A good conductor's round-off can hide all of a poor one's residual, so it is left out row by row.
        """
        wish = self._wish(b, solution.u, load)
        if solution.size <= wish:
            return solution
        left = self._significant(solution)
        size = self._norm(left)
        for _ in range(_POLISHES):
            if size <= wish:
                break
            try:
                correction = self.preconditioner.correct(left, size, max(0.5 * wish / size, _DEEPEST_POLISH))
            except Breakdown:
                break
            solution = solution.after(correction.iterations)
            trial = self._trial(b, solution, solution.u + correction.change)
            left = self._significant(trial)
            earlier_size = size
            size = self._norm(left)
            if correction.failure == TOO_SLOW and self.preconditioner not in self._fallbacks:
                self._switch_to(self._fallbacks[0])
                left = self._significant(solution)
                size = earlier_size
                continue
            if not size < earlier_size:
                break
            solution = trial
            wish = self._wish(b, solution.u, load)
        return solution

    def _record(self, solution: Solution, load: float) -> None:
        counts = self.matrix.statistics
        counts.solves += 1
        counts.iterations += solution.iterations
        counts.most_iterations = max(counts.most_iterations, solution.iterations)
        counts.residual = max(counts.residual, solution.size / load if load else 0.0)
        self.preconditioner.learn(solution.iterations, solution.guess_residual)
