"""The loop over nodes."""

import sys
import threading

import numpy as np
from tqdm import tqdm

from nlframe.arrays import FloatArray, IndexArray, noise, read_only
from nlframe.errors import InputError, NlframeError
from nlframe.parallel.shared_count import SharedCount
from nlframe.study.assembly import Assembly
from nlframe.study.checkpoint import Checkpoint
from nlframe.study.folder import stop_if_terminated
from nlframe.study.ledger import Ledger

_EXTREMES = 8  # Nodes.
_DIGITS = 9  # Of a distance, so that round-off decides no tie.


def _order(nodes: FloatArray, groups: int) -> IndexArray:
    """Central nodes first, one per group, to build preconditioners on. Then the extremes, where a coefficient that
    is going to fail will. Then the rest, shuffled, so that early solutions are a fair basis for guessing later ones.
    """
    distance = np.zeros(len(nodes))
    for column in nodes.T:
        distance += ((column - np.median(column)) / (np.ptp(column) or 1)) ** 2
    ranked = np.argsort(np.round(distance, _DIGITS), kind="stable")
    central = ranked[:groups]
    rest = ranked[groups:][::-1]
    extreme, rest = rest[:_EXTREMES], rest[_EXTREMES:]
    return np.concatenate([central, extreme, rest[np.argsort(noise(rest))]])


class Sweep:
    """Shares nodes out among the groups and solves them. It is the `Solutions` that a campaign asks."""

    def __init__(
        self, assembly: Assembly, checkpoint: Checkpoint | None, bar: tqdm, terminated: threading.Event
    ) -> None:
        job = assembly.job
        self._assembly = assembly
        self._job = job
        self._team = assembly.team
        self._checkpoint = checkpoint
        self._bar = bar
        self._terminated = terminated
        self.ledger = Ledger(job, assembly.solver.patch)
        self.resumed = 0
        self._nodes = np.zeros((0, len(job.model.variables)))

    def solve(self, nodes: FloatArray) -> None:
        """Solve at these further nodes, which are numbered on from the earlier ones. Collective over all ranks."""
        team = self._team
        first = len(self._nodes)
        self._nodes = read_only(np.concatenate([self._nodes, nodes]) if first else nodes)
        order = _order(nodes, team.across.size)
        if self._checkpoint is not None:
            order = order[~self._checkpoint.done(first, nodes)[order]]
        self.resumed += len(nodes) - len(order)
        before = len(self._nodes) - len(order)
        done_before = len(self.ledger.numbers)
        counter = SharedCount(team.across)
        with team.world.guard():
            halt = True
            try:
                halt = self._run(first + order[team.across.rank :: team.across.size], counter, before)
            finally:
                # Every group's first rank goes on answering until all have stopped, so that a halt reaches all.
                while team.group.rank == 0 and not counter.finish(len(self.ledger.numbers) - done_before, halt):
                    self._bar.update(before + counter.total - self._bar.n)
        if self._checkpoint is not None:  # All is saved by now.
            stop_if_terminated(self._terminated, team.world, self._checkpoint.folder)
        self._bar.update(len(self._nodes) - self._bar.n)

    def _run(self, numbers: IndexArray, counter: SharedCount, before: int) -> bool:
        """Solve this group's nodes, and save them whatever happens; returns whether it stopped early."""
        group = self._team.group
        checkpoint = self._checkpoint
        halt = False
        try:
            for count, number in enumerate(numbers.tolist(), 1):
                node = self._assembly.realise(self._nodes[number], number)
                with group.guard():
                    self.ledger.add(number, node)
                    self._assembly.check_options()
                    if group.rank == 0:
                        counter.update(count)
                        self._bar.update(before + counter.total - self._bar.n)
                    due = checkpoint is not None and checkpoint.due()
                    halt, due = group.max((counter.halted or self._terminated.is_set(), due))
                    if checkpoint is not None and due:
                        checkpoint.save(self.ledger, self._nodes)
                if halt:
                    break
        except NlframeError:
            # The nodes before the failed one are sound. A failure to save them must not hide the first error.
            if checkpoint is not None:
                try:
                    checkpoint.save(self.ledger, self._nodes)
                except InputError as error:
                    print(f"nlframe: {error}", file=sys.stderr)
            raise
        if checkpoint is not None:
            checkpoint.save(self.ledger, self._nodes)
        return bool(halt)

    def everything(self) -> Ledger:
        """This group's nodes, with those of earlier runs. Call it once, at the end."""
        if self._checkpoint is not None:
            self.ledger.merge(self._checkpoint.earlier)
        return self.ledger

    def sums(self, numbers: IndexArray, weights: FloatArray, about: FloatArray | float) -> FloatArray:
        """Σ w·(u - about) and Σ w·(u - about)² over the numbered nodes. Collective over all ranks."""
        earlier = {} if self._checkpoint is None else self._checkpoint.earlier.solutions
        sums = np.zeros((2, *self.ledger.shape))
        for number, weight in zip(numbers.tolist(), weights.tolist()):
            solution = self.ledger.solutions.get(number, earlier.get(number))
            if solution is not None:
                change = solution - about
                sums[0] += weight * change
                sums[1] += weight * change * change
        self._team.world.check()
        return self._team.across.sum(sums)

    def norm(self, field: FloatArray) -> float:
        """u's L2 norm over the domain and the times, the same to the last bit on all ranks. Collective over them."""
        patch = self._assembly.solver.patch
        u = field[..., : self._job.times, : patch.rows]
        square = np.sum(u**2 @ patch.measures.volumes) if self._team.across.rank == 0 else 0.0
        return float(self._team.world.broadcast(self._team.world.sum(square))) ** 0.5
