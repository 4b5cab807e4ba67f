"""From a file's loose triangles to closed shells: mending them, and telling one from another."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from nlframe import checks
from nlframe.arrays import FloatArray, IndexArray, Mask, unit_vectors
from nlframe.domains.joints import close_pairs, first_of_cluster
from nlframe.domains.surface import facet_normals, row_labels, triangle_edges
from nlframe.errors import InputError

_SINGLE = float(np.finfo(np.float32).eps)
_GAP = 2e-6  # Of the size: a gap that single precision leaves.
_WIDEST_GAP = 1e-4  # Of the size, however far from the origin the body lies.
_SIX_DIGITS = 8  # Times as wide are the gaps of a text file with six digits.
_FEWEST = 4  # Triangles that can close.


@dataclass(frozen=True)
class Shell:
    """A closed surface: its `triangles`, turned outwards, and the `numbers` that they have in the file.

    Its `sense` in the file was 1 for outwards, -1 for inwards, or 0 if its triangles disagreed.
    """

    triangles: IndexArray
    numbers: IndexArray
    sense: int
    volume: float


def round_off(points: FloatArray) -> float:
    """The width of a gap that is only the file's round-off."""
    size = float(np.ptp(points, axis=0).max())
    return min(_GAP * size + 2 * _SINGLE * float(abs(points).max()), _WIDEST_GAP * size)


def closed_shells(points: FloatArray, triangles: IndexArray, solids: IndexArray, source: str) -> list[Shell]:
    """The distinct shells. `solids` says which of the file's solids each triangle is in. An open surface is refused."""
    welded, numbers = _mended(points, triangles, solids, source)
    centred = points - points.mean(axis=0)
    runs = np.split(numbers, _ends_of_closed_runs(welded[numbers]))
    shells = [shell for run in runs if len(run) for shell in _shells_of(centred, welded[run], run, source)]
    shapes = [(np.unique(shell.triangles).tobytes(), f"{shell.volume:.9e}", shell.sense) for shell in shells]
    # A shell repeats another only if their solids are alike: one may be hollow, and the other full.
    by_solid = defaultdict(set)
    for shell, shape in zip(shells, shapes):
        by_solid[solids[shell.numbers[0]]].add(shape)
    wholes = {solid: frozenset(own) for solid, own in by_solid.items()}
    distinct: dict[object, Shell] = {}
    for shell, shape in zip(shells, shapes):
        distinct.setdefault((shape, wholes[solids[shell.numbers[0]]]), shell)
    return list(distinct.values())


def twins_of(points: FloatArray, triangles: IndexArray) -> IndexArray:
    """A label for each triangle, the same for those with the same corners."""
    return row_labels(np.sort(first_of_cluster(len(points), close_pairs(points, 0.0))[triangles], axis=1))


def _loose(triangles: IndexArray) -> Mask:
    """Which triangles have an edge with no partner."""
    edges = triangle_edges(triangles)
    return (np.bincount(edges.ravel())[edges] % 2 == 1).any(axis=1)


def _mended(
    points: FloatArray, triangles: IndexArray, solids: IndexArray, source: str
) -> tuple[IndexArray, IndexArray]:
    """The triangles with gaps welded, and the numbers of those to keep: by the first remedy that closes the surface."""
    gap = round_off(points)
    for reach in (gap, 0.0, _SIX_DIGITS * gap):
        welded = first_of_cluster(len(points), close_pairs(points, reach))[triangles]
        proper = np.flatnonzero((welded != np.roll(welded, 1, axis=1)).all(axis=1))
        if len(proper) == 0:
            raise InputError(f"{source}: its triangles have no area. Export it again.")
        lowest_first = np.take_along_axis(welded, (welded.argmin(axis=1)[:, None] + np.arange(3)) % 3, axis=1)
        # Two solids may each have the same facet, and two that touch have it in opposite senses.
        for keys in (np.column_stack([lowest_first, solids]), np.arange(len(welded))[:, None], np.sort(welded, axis=1)):
            kept = proper[np.sort(np.unique(row_labels(keys[proper]), return_index=True)[1])]
            if not _loose(welded[kept]).any():
                return welded, kept
    raise _not_closed(points, welded[kept], source)


def _not_closed(points: FloatArray, triangles: IndexArray, source: str) -> InputError:
    edges = triangle_edges(triangles)
    alone = (np.bincount(edges.ravel())[edges] == 1).any(axis=1)
    place = checks.place(points[triangles[np.argmax(alone if alone.any() else _loose(triangles))]].mean(axis=0))
    if not alone.any():
        return InputError(
            f"{source} has an inner wall that two volumes share: three triangles meet in an edge near {place}. Export "
            "only the outer surface, each volume as a closed solid, or the mesh of the volumes."
        )
    return InputError(
        f"{source} is an open surface: the triangle at {place} has an edge with no neighbour. Close the surface or, "
        "for a 2-D problem, put the mesh in the x-y plane."
    )


def _ends_of_closed_runs(triangles: IndexArray) -> IndexArray:
    """Programs write one body after another, so bodies that share edges part where all edges so far have partners."""
    edges = triangle_edges(triangles)
    marks = np.random.default_rng(0).integers(1, 2**63, edges.max() + 1)
    unpaired = np.bitwise_xor.accumulate(np.bitwise_xor.reduce(marks[edges], axis=1))
    return np.flatnonzero(unpaired == 0) + 1


def _shells_of(points: FloatArray, triangles: IndexArray, numbers: IndexArray, source: str) -> list[Shell]:
    """The shells in a closed run of triangles."""
    import igl

    if len(triangles) < _FEWEST:
        return []
    turned, patch = igl.bfs_orient(np.ascontiguousarray(triangles))
    order = np.argsort(patch.ravel(), kind="stable")
    patches = np.split(order, np.flatnonzero(np.diff(patch.ravel()[order])) + 1)
    closed = [not _loose(triangles[members]).any() for members in patches]
    shells = [_shell(points, triangles[m], turned[m], numbers[m]) for m, whole in zip(patches, closed) if whole]
    if not all(closed):
        walls = _outer_walls(points, triangles, [m for m, whole in zip(patches, closed) if not whole], source)
        shells.append(_shell(points, triangles[walls], triangles[walls], numbers[walls]))
    return [shell for shell in shells if shell.volume > 0]


def _outer_walls(points: FloatArray, triangles: IndexArray, patches: list[IndexArray], source: str) -> IndexArray:
    """Of patches that meet more than two to an edge, the triangles with the body on one side only."""
    import igl

    members = np.sort(np.concatenate(patches))
    corners = points[triangles[[part[0] for part in patches]]]
    step = round_off(points) * unit_vectors(facet_normals(corners))
    windings = [igl.winding_number(points, triangles[members], corners.mean(axis=1) + side * step) for side in (1, -1)]
    if not np.allclose(windings, np.round(windings), atol=0.05):
        raise InputError(
            f"{source}: more than two triangles meet in one edge, and their senses do not say what is inside. Unite "
            "the bodies in the program that made them, or export each as a solid of its own."
        )
    outer = (abs(windings[0]) < 0.5) != (abs(windings[1]) < 0.5)
    return np.sort(np.concatenate([members[:0], *(part for part, keep in zip(patches, outer) if keep)]))


def _shell(points: FloatArray, stored: IndexArray, turned: IndexArray, numbers: IndexArray) -> Shell:
    """`turned` are the `stored` triangles in one common sense."""
    corners = points[turned]
    normals = facet_normals(corners)
    volume = float(np.sum((corners[:, 0] - corners[:1, 0]) * normals) / 3)
    agreement = np.sign(volume) * np.sum(normals * facet_normals(points[stored]), axis=1)
    sense = int((agreement >= 0).all()) - int((agreement <= 0).all())
    return Shell(turned if volume > 0 else turned[:, ::-1], numbers, sense, abs(volume))
