"""Saving a study as it goes, and taking it up again on any number of ranks."""

import json
import os
import time
import uuid
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np

from nlframe import checks
from nlframe.arrays import Array, read_only
from nlframe.errors import warn
from nlframe.results.moments import Moments
from nlframe.solvers.node_solver import NodeSolver
from nlframe.study import corrections, identity, pieces
from nlframe.study.job import Job
from nlframe.study.ledger import Ledger
from nlframe.study.output_reader import OutputReader
from nlframe.study.pieces import Part
from nlframe.study.team import Team

_INTERVAL = 1.0  # Seconds between saves, unless saving would then take over a tenth of the time.


class Checkpoint:
    """A group's use of the folder. Streamed moments replace the group's earlier piece; solutions are added as new ones.

    What earlier runs did is in `earlier`, each node in just one group's. Building this is collective over all ranks.
    """

    def __init__(self, job: Job, folder: Path, team: Team, solver: NodeSolver, reader: OutputReader) -> None:
        self._job, self._folder, self._team = job, folder, team
        self._solver = solver
        self._keys = solver.patch.keys[solver.patch.own]
        self._series = f"{team.world.broadcast(uuid.uuid4().hex[:12])}g{team.across.rank}"
        self._step, self._saved = 0, 0
        self._last: Path | None = None
        self._next = time.monotonic() + _INTERVAL
        self.earlier = Ledger(job, solver.patch)
        self._known: dict[int, list[tuple[Array, Array, Array, Array]]] = defaultdict(list)
        world = team.world
        files = world.broadcast(sorted(folder.glob(pieces.PATTERN)) if world.rank == 0 else None)
        found = [
            entry
            for some in world.allgather(list(map(pieces.inspect, files[world.rank :: world.size])))
            for entry in some
        ]
        parts = [entry for entry in found if isinstance(entry, Part)]
        studies = [json.loads(text) for text in sorted({part.study for part in parts})]
        with team.guard():
            self._study = identity.identify(
                job, solver, reader, studies[0]["probes"] if studies else identity.probe_nodes(job)
            )
        for text, version in sorted({(part.study, part.version) for part in parts}):
            correction = None
            if version == 1:
                correction = corrections.of_nodes(job) or corrections.of_system(job, solver.patch)
                correction = correction or corrections.of_inputs(job, reader)
            identity.check_same_study(json.loads(text), self._study, folder, correction)
        complete = pieces.complete_pieces(parts)
        with team.guard():
            self._check_version_1(next((piece for piece in complete if piece[0].version == 1), None))
        with world.guard():
            self._load(complete)
        self._tidy(parts, complete, [entry for entry in found if isinstance(entry, Path)])

    def _check_version_1(self, piece: list[Part] | None) -> None:
        """Refuse a piece for a correction that the study's description does not show, by solving some of it again."""
        if piece is None:
            return
        correction = corrections.of_nodes(self._job) or corrections.of_piece(self._job, self._solver, piece, self._keys)
        if correction is not None:
            raise corrections.refusal(self._folder, correction)

    def _load(self, complete: list[list[Part]]) -> None:
        across, plan = self._team.across, self._job.plan
        if self.earlier.moments is None or plan is None:
            for piece in complete[across.rank :: across.size]:
                stored = self._read(piece, ("solutions",), ("nodes",))
                columns = (stored[name] for name in ("nodes", "solutions", "outputs", "readings"))
                for number, *entry in zip(piece[0].numbers.tolist(), *columns):
                    self._known[number].append(tuple(entry))
            return
        covered, usable = np.zeros(len(plan.weights), dtype=bool), []
        for piece in complete:
            numbers = piece[0].numbers
            if numbers.max() < len(covered) and not covered[numbers].any():
                covered[numbers] = True
                usable.append(piece)
        for piece in usable[across.rank :: across.size]:
            stored = self._read(piece, ("shift", "sums"), ("totals",))
            self.earlier.moments.merge(Moments(stored["shift"], stored["sums"], stored["totals"]))
            self.earlier.numbers += piece[0].numbers.tolist()
            self.earlier.outputs += list(stored["outputs"])
            self.earlier.readings += list(stored["readings"])

    def _read(self, piece: list[Part], fields: tuple[str, ...], shared: tuple[str, ...]) -> dict[str, Array]:
        if piece[0].version > 1:
            return pieces.read_piece(piece, self._keys, fields, (*shared, "outputs", "readings"))
        shape = (len(piece[0].numbers), self._solver.reading_length, self._job.times)
        return pieces.read_piece(piece, self._keys, fields, (*shared, "outputs")) | {"readings": np.full(shape, np.nan)}

    def _tidy(self, parts: list[Part], complete: list[list[Part]], damaged: list[Path]) -> None:
        """Clear away what a killed run left unfinished or had replaced, and set damaged files aside."""
        if damaged:
            warn(
                f"The checkpoint in {self._folder} has damaged files "
                f"({checks.listing(path.name for path in damaged[:5])}). They are set aside as *.damaged, and their "
                "nodes are solved again."
            )
        if self._team.world.rank > 0:
            return
        if self.earlier.moments is not None:
            complete = list({piece[0].series: piece for piece in reversed(complete)}.values())
        kept = {part.path for piece in complete for part in piece}
        with suppress(OSError):
            for path in damaged:
                path.replace(path.with_suffix(".damaged"))
            for path in [*(part.path for part in parts if part.path not in kept), *self._folder.glob(".piece-*.part")]:
                path.unlink()

    def done(self, first: int, nodes: Array) -> Array:
        """Which of these nodes, numbered from `first`, earlier runs have solved. Collective over all ranks."""
        across = self._team.across
        if self.earlier.moments is not None:
            return across.max(np.bincount(self.earlier.numbers, minlength=len(nodes))) > 0
        slack = 1e-10 * np.ptp(nodes, axis=0) + 1e-14 * abs(nodes).max(axis=0)
        matches = {
            row: entry
            for row, node in enumerate(nodes)
            for entry in self._known.pop(first + row, [])
            if (abs(entry[0] - node) <= slack).all()
        }
        claims = np.zeros(len(nodes))
        claims[list(matches)] = across.rank + 1
        claims = across.max(claims)
        with self._team.guard():
            for row in np.flatnonzero(claims == across.rank + 1).tolist():
                _, solution, outputs, readings = matches[row]
                if np.isnan(readings).any():  # Version 1 has no flows, but they follow from its solutions.
                    readings = self._solver.readings(solution, read_only(nodes[row]))
                self.earlier.add(first + row, solution, outputs, readings)
        return claims > 0

    def due(self) -> bool:
        """Whether it is time to save."""
        return time.monotonic() >= self._next

    def save(self, ledger: Ledger, nodes: Array) -> None:
        """Store what this run's ledger holds. `nodes` are all nodes by number. Collective over the group."""
        if len(ledger.numbers) == self._saved:
            return
        started, group = time.monotonic(), self._team.group
        new = slice(self._saved if ledger.moments is None else 0, None)
        numbers = ledger.numbers[new]
        arrays = {"numbers": np.array(numbers), "keys": self._keys, "outputs": np.array(ledger.outputs[new])}
        arrays["readings"] = np.array(ledger.readings[new])
        if ledger.moments is None:
            arrays |= {"nodes": nodes[numbers], "solutions": np.array([ledger.solutions[number] for number in numbers])}
        else:
            arrays |= vars(ledger.moments)
        self._step += 1
        header = {"series": self._series, "step": self._step, "part": group.rank, "parts": group.size}
        with group.guard():
            path = pieces.write_part(self._folder, header, self._study, arrays)
            _flush(self._folder)
        if ledger.moments is not None and self._last is not None:
            with suppress(OSError):
                self._last.unlink()
        self._last, self._saved = path, len(ledger.numbers)
        self._next = time.monotonic() + max(_INTERVAL, 10 * (time.monotonic() - started))


def _flush(folder: Path) -> None:
    """Put the folder's new entry on the disk before the old one is removed."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
