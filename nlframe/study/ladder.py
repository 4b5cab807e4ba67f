"""The solves of a multilevel study. Everything here is collective over all ranks."""

import math
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace

import numpy as np
from scipy import sparse
from tqdm import tqdm

from nlframe.arrays import FloatArray, read_only
from nlframe.coefficients.rasters import WRONG_LAW, Raster
from nlframe.discretization.schemes import Meshfree
from nlframe.errors import InputError, NlframeError
from nlframe.results.differences import PairMoments, PairStatistics, telescoped
from nlframe.results.moments import Estimates
from nlframe.samplers.copula import Copula
from nlframe.samplers.ladder import PILOT, Progress, Spread, Strategy
from nlframe.samplers.variables import Distribution
from nlframe.solvers.setup import LONG
from nlframe.study.assembly import Assembly, Realisation, naming_node
from nlframe.study.folder import stop_if_terminated
from nlframe.study.levels import USUAL_HORIZON, Level, Variant, prolongation, quietly
from nlframe.study.terms import Term, Terms, TermStore

# Work is counted in unknowns of a solve with a short horizon. A time would differ from run to run, and so would then
# the draws. These figures are fitted to the times of steady solves with a rough field.
_OVERHEAD = 1000
_PER_BOND = 0.02  # Of an unknown.
_PER_OUTPUT_POINT = 0.01  # For carrying a solution to the points at which outputs read it.
_BATCH = 1e6  # For each group, between two meetings of all: about a second.
_QUICK = 0.5  # Seconds, for a batch that may be doubled.
_FEWEST_UNKNOWNS = 8


class LevelLadder:
    """The `levels` by depth, and the `terms` that have been summed on them. It is the `Ladder` that a strategy asks."""

    def __init__(
        self,
        assembly: Assembly,
        strategy: Strategy,
        stack: ExitStack,
        store: TermStore | None,
        bar: tqdm,
        terminated: threading.Event,
    ) -> None:
        self._own = assembly
        self._job = assembly.job
        self._team = assembly.team
        self._strategy = strategy
        self._stack = stack
        self._store = store
        self._bar = bar
        self._terminated = terminated
        self.variables: Sequence[Distribution] = assembly.job.model.variables
        self._copula = Copula(self.variables)
        self.progress = Progress() if store is None else store.progress
        self.terms: Terms = {} if store is None else store.terms
        self.resumed = sum(term.count * (1 + has_coarse) for (_, has_coarse), term in self.terms.items())
        self.levels = [Level(assembly)]
        self._prolongations: list[sparse.csr_array] = []
        self._to_outputs = [sparse.csr_array(sparse.identity(len(self.levels[0].points)))[self.levels[0].interior]]
        self._volumes = [self.levels[0].volumes]  # What each point counts for in the norm on the finest level.
        self.obstacle: str | None = None
        """Why there is no deeper level, if one was tried and failed."""

    def nodes(self, depth: int, count: int) -> FloatArray:
        """The values of xi for the first draws of the term at this depth."""
        return read_only(self._copula.physical(self._strategy.nodes(depth, count)))

    def work(self, depth: int) -> float | None:
        while len(self.levels) <= depth and self.obstacle is None:
            self._deepen()
        if depth >= len(self.levels):
            return None
        solver = self.levels[depth].assembly.solver
        per_unknown = 1 + _PER_BOND * min(solver.matrix.width, LONG)
        for_outputs = _PER_OUTPUT_POINT * len(self.levels[0].points) if self._job.outputs else 0
        return round(_OVERHEAD + solver.patch.unknowns * per_unknown + for_outputs)

    def _deepen(self) -> None:
        above = self.levels[-1]
        if above.assembly.solver.patch.unknowns < _FEWEST_UNKNOWNS * 2 ** above.points.shape[1]:
            self.obstacle = "a coarser lattice would have too few points"
            return
        spacing = 2 * above.spacing
        centered = set(self._own.drawing.raster.shift) == {0.5}
        horizon = max(self._job.model.horizon, USUAL_HORIZON * spacing)
        try:
            with self._team.world.guard():
                level = Level.of(
                    Variant(Meshfree(spacing, centered=centered), spacing, centered, horizon), self._own, self._stack
                )
        except NlframeError as error:
            self.obstacle = f"a spacing of {spacing:g} fails: {error}"
            return
        matrix = prolongation(level, above)
        self.levels.append(level)
        self._prolongations.append(matrix)
        self._volumes.append(self._volumes[-1] @ matrix)
        self._to_outputs.append(self._to_outputs[-1] @ matrix if self._job.outputs else matrix)

    def _term(self, depth: int, has_coarse: bool) -> Term:
        """The term as far as it has been summed."""
        if (depth, has_coarse) in self.terms:
            return self.terms[depth, has_coarse]
        levels = self.levels[depth : depth + 1 + has_coarse]
        pair, *coarse = (PairMoments.empty((self._job.fields, len(level.points))) for level in levels)
        return Term(pair, coarse[0] if coarse else None)

    def try_level(self, depth: int) -> Spread | None:
        try:
            with self._team.world.guard():
                self._check_draws(depth + 1)
                self._sum_up_to(PILOT, depth, (True, False))
        except NlframeError as error:  # If the fault is not the coarse level's, it will come again without that.
            self.obstacle = f"a spacing of {self.levels[depth + 1].spacing:g} fails: {error}"
            self.terms.pop((depth, False), None)
            return None
        return self._spread(depth, True)

    def _check_draws(self, depth: int) -> None:
        """A pair draws on its finer lattice, so it does not show whether the coarser one can draw for itself."""
        level = self.levels[depth]
        with self._team.guard(), quietly():
            level.solve(self.nodes(depth, 1)[0], ())
            if WRONG_LAW in level.assembly.drawing.doubts:
                raise InputError(level.assembly.drawing.doubts[WRONG_LAW])

    def settle(self, depth: int, goes_deeper: bool) -> None:
        self.terms.pop((depth, not goes_deeper), None)

    def advance(self, targets: list[int]) -> None:
        deepest = len(targets) - 1
        self._bar.total = sum(targets)
        for depth, target in enumerate(targets):
            self._sum_up_to(target, depth, (depth < deepest,))

    def _sum_up_to(self, target: int, depth: int, kinds: tuple[bool, ...]) -> None:
        """Bring the terms of this depth, with and without a coarse solution as `kinds` say, up to so many draws."""
        team = self._team
        nodes = self.nodes(depth, target)
        for batch in self._batches(self._term(depth, kinds[0]).count, target, depth):
            numbers = batch[team.across.rank :: team.across.size]
            own = {kind: self._term(depth, kind).blank() for kind in kinds}
            with team.guard():
                rows = {number: self._draw(nodes[number], depth, own) for number in numbers}
            parts = team.world.allgather((rows if team.group.rank == 0 else {}, self._own.reader.sizes))
            for _, sizes in parts:
                self._own.reader.note_sizes(sizes)
            ordered = [row for _, row in sorted(item for part, _ in parts for item in part.items())]
            for kind in kinds:
                kept = ordered if kind else [row * [[[1]], [[0]]] for row in ordered]
                self.terms[depth, kind] = self._term(depth, kind).merged(own[kind], kept, team.across)
            self._after_batch()

    def _batches(self, start: int, target: int, depth: int) -> Iterator[range]:
        """The draws between meetings of all. A checkpoint is saved only at those, so with one they go by the clock."""
        most = math.ceil(_BATCH / (self.work(depth) or 1) / self._job.times)
        size = most if self._store is None else 1
        while start < target:
            started = time.monotonic()
            batch = range(start, min(start + size * self._team.across.size, target))
            yield batch
            start = batch.stop
            if self._store is not None:
                is_quick = self._team.world.max(time.monotonic() - started) < _QUICK
                size = min(2 * size, most) if is_quick else size

    def _after_batch(self) -> None:
        self._bar.update(sum({depth: term.count for (depth, _), term in self.terms.items()}.values()) - self._bar.n)
        with self._team.guard():
            self._own.check_options()
        if self._store is not None:
            stop_if_terminated(self._terminated, self._team.world, self._store.folder)
            self._store.save_if_due()

    def _draw(self, xi: FloatArray, depth: int, terms: dict[bool, Term]) -> FloatArray:
        """Solve for one draw, and add it to the terms. Returns its row. Collective over the group."""
        levels = self.levels[depth : depth + 1 + (True in terms)]
        partners = tuple(level.raster for level in levels)
        found = []
        for number, level in enumerate(levels, depth):
            with quietly() if number else nullcontext():
                found.append(self._with_outputs(level.solve(xi, partners), xi, number, partners))
        if False in terms:
            terms[False].pair.add(found[0].solution)
        if True in terms:
            coarse = terms[True].coarse
            assert coarse is not None
            terms[True].pair.add(found[0].solution, self._carry(depth, found[1].solution))
            coarse.add(found[1].solution)
        rows = [np.concatenate([each.outputs, each.readings]) for each in found]
        return np.array([rows[0], rows[1] if True in terms else np.zeros(rows[0].shape)])

    def _with_outputs(
        self, found: Realisation, xi: FloatArray, depth: int, partners: tuple[Raster, ...]
    ) -> Realisation:
        """Outputs read every level's solution at the user's own points, for which their functions were written."""
        if not self._job.outputs:
            return found
        drawing = self.levels[depth].assembly.drawing.at_node(xi, partners)
        with naming_node(xi), self._team.group.guard(), drawing.active():
            fields = read_only((self._to_outputs[depth] @ found.solution[: self._job.times].T).T)
            return replace(found, outputs=self._own.reader.evaluate(fields, found.readings, xi))

    def _carry(self, depth: int, values: FloatArray) -> FloatArray:
        """Values at the next depth's points, along the last axis, at those of this depth."""
        flat = values.reshape(-1, values.shape[-1])
        return (self._prolongations[depth] @ flat.T).T.reshape(*values.shape[:-1], -1)

    def _statistics(self, depth: int, has_coarse: bool) -> PairStatistics:
        term = self.terms[depth, has_coarse]
        found = term.pair.statistics()
        if term.coarse is None:
            return found
        return replace(found, coarse=self._carry(depth, term.coarse.statistics().fine))

    def _integral(self, depth: int, values: FloatArray) -> float:
        """Over the body and the times, and the same to the last bit on all ranks."""
        return float(self._team.world.broadcast(np.sum(values[: self._job.times] @ self._volumes[depth])))

    def _spread(self, depth: int, has_coarse: bool) -> Spread:
        found = self._statistics(depth, has_coarse)
        variances = (found.fine, found.coarse, found.difference)
        return Spread(found.count, *(max(self._integral(depth, values), 0.0) for values in variances))

    def settled(self) -> list[tuple[int, bool]]:
        """The keys of the terms that make up the estimate, by depth."""
        deepest = self.progress.depth
        keys = [(depth, True) for depth in range(deepest)]
        return [*keys, (deepest, False)] if self.progress.targets else keys

    def spreads(self) -> list[Spread]:
        return [self._spread(*key) for key in self.settled()]

    def estimates(self) -> Estimates:
        """The fields at the user's own points. While a level is being tried, its fine solution is the deepest."""
        deepest = self.progress.depth
        return telescoped([self._statistics(depth, depth < deepest) for depth in range(deepest + 1)], self._carry)

    def squared_size(self) -> float:
        return self._integral(0, self.estimates().mean ** 2)
