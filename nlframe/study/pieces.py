"""The files of a checkpoint. docs/formats.md describes them.

A piece is the work of one group of ranks on some nodes, with one file, a part, for each rank. Every part says which
study it belongs to, so no single file is needed to read the others.
"""

import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nlframe.arrays import Array, FloatArray, IndexArray
from nlframe.errors import InputError
from nlframe.io import archives, paths
from nlframe.parallel.communicator import Communicator

VERSION = 3
PATTERN = "piece-*.npz"
MULTILEVEL = "multilevel.npz"  # The one file of a multilevel study, which has no pieces.


@dataclass(frozen=True)
class Part:
    """What a file says of itself. `series` names the run and group, and `step` counts that group's saves."""

    path: Path
    series: str
    step: int
    part: int
    parts: int
    numbers: IndexArray
    study: str
    version: int
    reading_length: int | None
    output_sizes: list[int]
    findings: dict[str, str]


@dataclass(frozen=True)
class Contents:
    """The sound `parts` in a `folder`, and its `damaged` files."""

    folder: Path
    parts: list[Part]
    damaged: list[Path]


def contents_of(folder: Path, world: Communicator) -> Contents:
    """Collective: each rank inspects some of the files."""
    files = world.broadcast(sorted(folder.glob(PATTERN)) if world.rank == 0 else [])
    mine = [(path, inspect(path)) for path in files[world.rank :: world.size]]
    found = [entry for entries in world.allgather(mine) for entry in entries]
    return Contents(folder, [part for _, part in found if part], [path for path, part in found if part is None])


def write_part(
    folder: Path, header: Mapping[str, object], study: Mapping[str, object], arrays: dict[str, Array]
) -> Path:
    """Write one rank's part, whole or not at all."""
    path = folder / f"piece-{header['series']}-{header['step']:06d}-{header['part']}.npz"
    with paths.staged(path) as draft:
        archives.write_archive(draft, "checkpoint", VERSION, {**header, "study": json.dumps(study), **arrays})
    return path


def inspect(path: Path) -> Part | None:
    """A file's description, after testing all of it against its checksums; None if it is damaged."""
    try:
        arrays = archives.read_arrays(path)
        version = arrays["version"].tolist()
    except (InputError, KeyError):
        return None
    archives.check_version(path, version, VERSION)
    needed = {"series", "step", "part", "parts", "numbers", "study", "keys", "outputs"}
    if version > 1:
        needed.add("readings")
    if not (needed | {"nodes", "solutions"} <= arrays.keys() or needed | {"shift", "sums", "totals"} <= arrays.keys()):
        return None
    return Part(
        path=path,
        series=str(arrays["series"]),
        step=int(arrays["step"]),
        part=int(arrays["part"]),
        parts=int(arrays["parts"]),
        numbers=arrays["numbers"],
        study=str(arrays["study"]),
        version=version,
        reading_length=arrays["readings"].shape[1] if version > 1 else None,
        output_sizes=arrays["output_sizes"].tolist() if "output_sizes" in arrays else [],
        findings=json.loads(str(arrays.get("findings", "{}"))),
    )


def complete_pieces(parts: list[Part]) -> list[list[Part]]:
    """The pieces that have all of their parts, the largest first."""
    pieces: dict[tuple[str, int], dict[int, Part]] = defaultdict(dict)
    for part in parts:
        pieces[part.series, part.step][part.part] = part
    ordered = ([piece[number] for number in sorted(piece)] for piece in pieces.values())
    return sorted((p for p in ordered if len(p) == p[0].parts), key=lambda p: (-len(p[0].numbers), p[0].path))


def read_piece(
    piece: list[Part], keys: IndexArray, fields: tuple[str, ...], shared: tuple[str, ...]
) -> dict[str, FloatArray]:
    """The piece's `fields` at the points with these keys, however they were divided, and its `shared` arrays."""
    found = archives.read_arrays(piece[0].path, shared)
    order = np.argsort(keys)
    filled = 0
    for part in piece:
        stored = archives.read_arrays(part.path, ["keys"])["keys"]
        _, mine, theirs = np.intersect1d(keys[order], stored, assume_unique=True, return_indices=True)
        if len(mine) or part is piece[0]:
            for name, values in archives.read_arrays(part.path, fields).items():
                if name not in found:
                    found[name] = np.empty((*values.shape[:-1], len(keys)))
                found[name][..., order[mine]] = values[..., theirs]
            filled += len(mine)
    if filled != len(keys):
        raise InputError(f"{piece[0].path} lacks some of this study's points. Give another checkpoint folder.")
    return found
