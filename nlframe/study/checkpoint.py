"""Saving a study as it goes, and taking it up again on any number of ranks."""

import json
import os
import time
import uuid
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from nlframe import checks
from nlframe.arrays import FloatArray, Mask, read_only
from nlframe.errors import warn
from nlframe.results.moments import Moments
from nlframe.study import corrections, identity, pieces
from nlframe.study.assembly import Assembly, Realisation
from nlframe.study.ledger import Ledger
from nlframe.study.pieces import Part

_INTERVAL = 1.0  # Seconds between saves, at least.
_WORK_PER_SAVE = 10  # And at least this many times as long as a save takes.
_SAME_NODE, _ROUND_OFF = 1e-10, 1e-14  # Nodes agree to these parts of their range and of their size.


class Checkpoint:
    """A group's use of the folder. Streamed moments replace the group's earlier piece; solutions are added as new ones.

    What earlier runs did is in `earlier`, each node in just one group's. Building this is collective over all ranks.
    """

    def __init__(self, assembly: Assembly, stored: pieces.Contents) -> None:
        job = assembly.job
        team = assembly.team
        patch = assembly.solver.patch
        self._job = job
        self._team = team
        self._solver = assembly.solver
        self._reader = assembly.reader
        self.folder = stored.folder
        self._keys = patch.keys[patch.own]
        self._series = f"{team.world.broadcast(uuid.uuid4().hex[:12])}g{team.across.rank}"
        self._step = 0
        self._saved = 0
        self._last: Path | None = None
        self._next = time.monotonic() + _INTERVAL
        self.earlier = Ledger(job, patch)
        self._known: dict[int, list[tuple[FloatArray, Realisation]]] = defaultdict(list)
        if team.world.any((stored.folder / pieces.MULTILEVEL).exists()):
            raise identity.another_study(stored.folder, "sampler")
        studies = sorted({(part.study, part.version) for part in stored.parts})
        probes = json.loads(studies[0][0])["probes"] if studies else job.campaign.probes()
        with team.guard():
            self._study = identity.identify(assembly, probes)
        for text, version in studies:
            correction = corrections.since(version, assembly)
            identity.check_same_study(json.loads(text), self._study, self.folder, correction)
        complete = pieces.complete_pieces(stored.parts)
        with team.guard():
            for version in (1, 2):
                self._check_old(next((piece for piece in complete if piece[0].version == version), None))
        for piece in complete:
            self._reader.note_sizes(dict(zip(job.outputs, piece[0].output_sizes or [1] * len(job.outputs))))
            self._solver.findings = piece[0].findings | self._solver.findings
        with team.world.guard():
            self._load(complete)
        self._tidy(stored.parts, complete, stored.damaged)

    def _check_old(self, piece: list[Part] | None) -> None:
        """Refuse a piece for a correction that the study's description does not show, by solving some of it again."""
        if piece is None:
            return
        correction = corrections.of_nodes(self._job) if piece[0].version == 1 else None
        correction = correction or corrections.of_piece(self._job, self._solver, piece, self._keys)
        if correction is not None:
            raise corrections.refusal(self.folder, correction)

    def _load(self, complete: list[list[Part]]) -> None:
        across = self._team.across
        plan = self._job.campaign.opening
        if self.earlier.moments is None:
            for piece in complete[across.rank :: across.size]:
                stored = self._read(piece, ("solutions",), ("nodes",))
                columns = (stored[name] for name in ("nodes", "solutions", "outputs", "readings"))
                for number, xi, *entries in zip(piece[0].numbers.tolist(), *columns):
                    self._known[number].append((xi, Realisation(*entries)))
            return
        covered = np.zeros(len(plan.weights), dtype=bool)
        usable = []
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

    def _read(self, piece: list[Part], fields: tuple[str, ...], shared: tuple[str, ...]) -> dict[str, FloatArray]:
        if piece[0].version > 1:
            return pieces.read_piece(piece, self._keys, fields, (*shared, "outputs", "readings"))
        shape = (len(piece[0].numbers), self._solver.reading_length, self._job.times)
        return pieces.read_piece(piece, self._keys, fields, (*shared, "outputs")) | {"readings": np.full(shape, np.nan)}

    def _tidy(self, parts: list[Part], complete: list[list[Part]], damaged: list[Path]) -> None:
        """Clear away what a killed run left unfinished or had replaced, and set damaged files aside."""
        if damaged:
            warn(
                f"The checkpoint in {self.folder} has damaged files "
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
            for path in [*(part.path for part in parts if part.path not in kept), *self.folder.glob(".piece-*.part")]:
                path.unlink()

    def done(self, first: int, nodes: FloatArray) -> Mask:
        """Which of these nodes, numbered from `first`, earlier runs have solved. Collective over all ranks."""
        across = self._team.across
        if self.earlier.moments is not None:
            return across.max(np.bincount(self.earlier.numbers, minlength=len(nodes))) > 0
        slack = _SAME_NODE * np.ptp(nodes, axis=0) + _ROUND_OFF * abs(nodes).max(axis=0)
        matches = {
            row: realisation
            for row, node in enumerate(nodes)
            for xi, realisation in self._known.pop(first + row, [])
            if (abs(xi - node) <= slack).all()
        }
        # Of the groups that hold a node, the last one takes it.
        claims = np.zeros(len(nodes))
        claims[list(matches)] = across.rank + 1
        claims = across.max(claims)
        with self._team.guard():
            for row in np.flatnonzero(claims == across.rank + 1).tolist():
                found = matches[row]
                if np.isnan(found.readings).any():  # Version 1 has no flows, but they follow from its solutions.
                    found = replace(found, readings=self._solver.readings(found.solution, read_only(nodes[row])))
                self.earlier.add(first + row, found)
        return claims > 0

    def due(self) -> bool:
        """Whether it is time to save."""
        return time.monotonic() >= self._next

    def save(self, ledger: Ledger, nodes: FloatArray) -> None:
        """Store what this run's ledger holds. `nodes` are all nodes by number. Collective over the group."""
        if len(ledger.numbers) == self._saved:
            return
        started = time.monotonic()
        group = self._team.group
        new = slice(self._saved if ledger.moments is None else 0, None)
        numbers = ledger.numbers[new]
        arrays = {"numbers": np.array(numbers), "keys": self._keys, "outputs": np.array(ledger.outputs[new])}
        arrays["readings"] = np.array(ledger.readings[new])
        arrays["output_sizes"] = np.array(list(self._reader.sizes.values()), dtype=int)
        if ledger.moments is None:
            arrays |= {"nodes": nodes[numbers], "solutions": np.array([ledger.solutions[number] for number in numbers])}
        else:
            arrays |= vars(ledger.moments)
        self._step += 1
        header = {"series": self._series, "step": self._step, "part": group.rank, "parts": group.size}
        header["findings"] = json.dumps(self._solver.findings)
        with group.guard():
            path = pieces.write_part(self.folder, header, self._study, arrays)
            _flush(self.folder)
        if ledger.moments is not None and self._last is not None:
            with suppress(OSError):
                self._last.unlink()
        self._last = path
        self._saved = len(ledger.numbers)
        self._next = time.monotonic() + max(_INTERVAL, _WORK_PER_SAVE * (time.monotonic() - started))


def _flush(folder: Path) -> None:
    """Put the folder's new entry on the disk before the old one is removed."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
