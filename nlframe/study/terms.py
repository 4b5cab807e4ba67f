"""The sums of a multilevel study, and their checkpoint file."""

import json
import time
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from nlframe.arrays import Array, FloatArray
from nlframe.errors import InputError, warn
from nlframe.io import archives, paths
from nlframe.parallel.communicator import Communicator
from nlframe.results.differences import PairMoments
from nlframe.samplers.ladder import Progress
from nlframe.study import identity, pieces
from nlframe.study.assembly import Assembly

KIND, VERSION = "multilevel checkpoint", 1

_INTERVAL = 1.0  # Seconds between saves, at least.
_WORK_PER_SAVE = 10  # And at least this many times as long as a save takes.


@dataclass(frozen=True)
class Term:
    """The draws at one depth: the moments of the `pair` of solutions at the fine one's points, and those of the
    `coarse` one at its own. The deepest term has no coarse solution, and takes it for 0.

    `rows` has for each draw the outputs and then the readings, of the fine and the coarse solve: (2, entries, times).
    """

    pair: PairMoments
    coarse: PairMoments | None = None
    rows: list[FloatArray] = field(default_factory=list)

    @property
    def count(self) -> int:
        """The number of draws."""
        return self.pair.count

    def blank(self) -> "Term":
        """One of the same shape, with no draws."""
        pair, coarse = (part and PairMoments.empty(part.shift.shape[1:]) for part in (self.pair, self.coarse))
        assert pair is not None
        return Term(pair, coarse)

    def merged(self, own: "Term", rows: list[FloatArray], across: Communicator) -> "Term":
        """This with each group's `own` further draws, which have these `rows` together. Collective."""
        coarse = self.coarse and own.coarse and self.coarse.merged(own.coarse, across)
        return replace(self, pair=self.pair.merged(own.pair, across), coarse=coarse, rows=self.rows + rows)


Terms = dict[tuple[int, bool], Term]  # By the depth, and by whether it has a coarse solution.


class TermStore:
    """The one file in which a multilevel study saves all that it has. Building it is collective over all ranks."""

    def __init__(self, assembly: Assembly, stored: pieces.Contents) -> None:
        job = assembly.job
        self._world = world = assembly.team.world
        self._reader = assembly.reader
        self.folder = stored.folder
        self._path = stored.folder / pieces.MULTILEVEL
        self._next = time.monotonic() + _INTERVAL
        self.progress = Progress()
        self.terms: Terms = {}
        if stored.parts:
            raise identity.another_study(stored.folder, "sampler")
        arrays = world.broadcast(_read(self._path) if world.rank == 0 else None)
        study = None if arrays is None else json.loads(str(arrays["study"]))
        with assembly.team.guard():
            self._study = identity.identify(assembly, job.campaign.probes() if study is None else study["probes"])
        if arrays is not None and study is not None:
            identity.check_same_study(study, self._study, stored.folder, None)
            self._restore(arrays)

    def _restore(self, arrays: dict[str, Array]) -> None:
        self.progress = Progress(int(arrays["depth"]), arrays["targets"].tolist())
        self._reader.note_sizes(json.loads(str(arrays["output_sizes"])))
        for number, (depth, has_coarse) in enumerate(arrays["terms"].tolist()):
            rows = list(arrays[f"rows_{number}"])
            names = ("pair", "coarse") if has_coarse else ("pair",)
            pair, *coarse = (
                PairMoments(arrays[f"{name}_shift_{number}"], arrays[f"{name}_sums_{number}"], len(rows))
                for name in names
            )
            self.terms[depth, bool(has_coarse)] = Term(pair, coarse[0] if coarse else None, rows)

    def save_if_due(self) -> None:
        """As `save`, unless the last was too recent."""
        if time.monotonic() >= self._next:
            self.save()

    def save(self) -> None:
        """Replace the file, whole or not at all. Rank 0 alone does anything."""
        if self._world.rank > 0 or not self.terms:
            return
        started = time.monotonic()
        arrays: dict[str, object] = {
            "study": json.dumps(self._study),
            "output_sizes": json.dumps(self._reader.sizes),
            "depth": self.progress.depth,
            "targets": np.array(self.progress.targets, dtype=int),
            "terms": np.array(list(self.terms), dtype=int),
        }
        for number, term in enumerate(self.terms.values()):
            arrays[f"rows_{number}"] = np.array(term.rows)
            for name, moments in (("pair", term.pair), ("coarse", term.coarse)):
                if moments is not None:
                    arrays |= {f"{name}_shift_{number}": moments.shift, f"{name}_sums_{number}": moments.sums}
        with paths.staged(self._path) as draft:
            archives.write_archive(draft, KIND, VERSION, arrays)
        self._next = time.monotonic() + max(_INTERVAL, _WORK_PER_SAVE * (time.monotonic() - started))


def _read(path: Path) -> dict[str, Array] | None:
    """What an earlier run has left, if it is sound. Its unfinished drafts are cleared away."""
    for draft in path.parent.glob(f".{path.name}.*.part"):
        draft.unlink(missing_ok=True)
    if not path.exists():
        return None
    try:
        archives.read_arrays(path)
    except InputError:
        path.replace(path.with_suffix(".damaged"))
        warn(f"The checkpoint {path} is damaged. It is set aside as *.damaged, and the study starts again.")
        return None
    return archives.read_archive(path, KIND, VERSION)
