"""Files that stand for several: a time series (.pvd), and a piece per rank (.pvtu)."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from nlframe.errors import InputError
from nlframe.io import fields, paths, xdmf
from nlframe.io.dataset import Dataset, storable
from nlframe.io.text import write_xml

SUFFIXES = (*fields.WRITERS, ".xdmf", ".pvd", ".pvtu")


def _series_index(times: list[float], files: list[Path]) -> ElementTree.Element:
    root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
    collection = ElementTree.SubElement(root, "Collection")
    for time, file in zip(times, files):
        ElementTree.SubElement(collection, "DataSet", timestep=repr(time), part="0", file=file.name)
    return root


def _piece_index(dataset: Dataset, files: list[Path]) -> ElementTree.Element:
    root = ElementTree.Element("VTKFile", type="PUnstructuredGrid", version="1.0")
    grid = ElementTree.SubElement(root, "PUnstructuredGrid", GhostLevel="0")
    data = ElementTree.SubElement(grid, "PPointData")
    for name, values in dataset.flattened(with_vectors=True).items():
        kind = "Float64" if storable(values).dtype == float else "UInt8"
        array = ElementTree.SubElement(data, "PDataArray", type=kind, Name=name)
        if values.ndim > 1:
            array.set("NumberOfComponents", "3")
    ElementTree.SubElement(
        ElementTree.SubElement(grid, "PPoints"), "PDataArray", type="Float64", NumberOfComponents="3"
    )
    for file in files:
        ElementTree.SubElement(grid, "Piece", Source=file.name)
    return root


def _member(path: Path, number: int, suffix: str) -> Path:
    return path.with_name(f"{path.stem}_{number:04d}{suffix}")


def _stage(stack: ExitStack, path: Path, dataset: Dataset, rank: int, holders: list[int] | None) -> ElementTree.Element:
    """Draft this rank's share of the files under an index; returns the index. Drafts land when `stack` closes."""

    def draft(file: Path) -> Path:
        return stack.enter_context(paths.staged(file))

    if path.suffix.lower() == ".pvtu":
        holders = holders or [0]
        if rank in holders:
            fields.WRITERS[".vtu"](draft(_member(path, rank, ".vtu")), dataset)
        return _piece_index(dataset, [_member(path, holder, ".vtu") for holder in holders])
    times = [0.0] if dataset.times is None else dataset.times.tolist()
    frames = [_member(path, step, ".vtu" if holders is None else ".pvtu") for step in range(len(times))]
    for step, frame in enumerate(frames):
        if holders is None:
            fields.WRITERS[".vtu"](draft(frame), dataset.at_step(step))
        else:
            index = _stage(stack, frame, dataset.at_step(step), rank, holders)
            if rank == 0:
                write_xml(draft(frame), index)
    return _series_index(times, frames)


def write_whole(path: Path, dataset: Dataset, token: str) -> None:
    """Write a dataset that is complete on this rank. Any number of ranks may call this; see `paths.write_shared`."""
    suffix = fields.suffix_of(path, SUFFIXES)

    def write(draft: Path) -> None:
        if suffix in fields.WRITERS:
            fields.WRITERS[suffix](draft, dataset)
        elif suffix == ".xdmf":
            xdmf.write(draft, dataset, path)
        else:
            with ExitStack() as stack:
                write_xml(draft, _stage(stack, path, dataset, 0, None))

    paths.write_shared(path, token, write)


def write_piece(path: Path, dataset: Dataset, rank: int, holders: list[int], agree: Callable[[], None]) -> None:
    """Write this rank's piece of a .pvtu or .pvd. `agree` waits for all ranks, and raises if one has failed."""
    with ExitStack() as last:
        with ExitStack() as stack:
            index = _stage(stack, path, dataset, rank, holders)
            if rank == 0:
                write_xml(last.enter_context(paths.staged(path)), index)
            agree()
        agree()


def members(path: Path) -> list[tuple[float, Path]]:
    """The files that a .pvd or .pvtu lists, each with its time."""
    try:
        nodes = [node for node in ElementTree.parse(path).iter() if node.tag in ("Piece", "DataSet")]
        found = [(float(n.get("timestep", np.nan)), path.parent / (n.get("file") or n.attrib["Source"])) for n in nodes]
    except (ElementTree.ParseError, KeyError, ValueError, LookupError) as error:
        raise InputError(f"{path} is cut off or damaged ({error}). Write it again.") from None
    if not found or any(file.suffix.lower() in (".pvd", path.suffix.lower()) for _, file in found):
        raise InputError(f"{path} lists no data files. Write it again.")
    return found


def steps(path: Path) -> list[list[Path]]:
    """The files of a .pvd, time by time. One with no time is a step of its own."""
    by_time: dict[float, list[Path]] = {}
    for time, file in members(path):
        by_time.setdefault(time, []).append(file)
    return list(by_time.values())
