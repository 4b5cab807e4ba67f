"""The body that several closed shells bound: the union of the solids, each less its cavities."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nlframe.arrays import FloatArray, IndexArray, lengths, unit_vectors
from nlframe.domains.shells import Shell, round_off
from nlframe.domains.surface import facet_normals
from nlframe.errors import InputError

_SAMPLES = 64  # Of a shell's corners, that must lie in another for it to count as enclosed.
_GROWTHS = (0, 1 / 64, 1 / 8, 1, 8)  # In round-offs: how far the solids are grown, in turn, until no slit is left.
# Where a facet is tried for a slit, which may cover only part of it: the centre, and near each corner and each edge.
_PLACES = np.vstack([np.full(3, 1 / 3), 0.05 + 0.85 * np.eye(3), 0.475 - 0.425 * np.eye(3)])
_UNCHANGED = 1e-9  # Of the area.


@dataclass(frozen=True)
class Body:
    """A closed surface that faces outwards, and the number of the file's triangle that each of its own lies in."""

    points: FloatArray
    triangles: IndexArray
    origins: IndexArray


def body_of(points: FloatArray, shells: list[Shell], solids: IndexArray, source: str) -> Body:
    """`solids` says which of the file's solids each of its triangles is in. If no shells meet, `points` are kept."""
    if not shells:
        raise InputError(f"{source}: its triangles enclose no volume. Export it again.")
    cavity_of = _cavities(points, shells, solids)
    turned = [shell.triangles[:, ::-1] if k in cavity_of else shell.triangles for k, shell in enumerate(shells)]
    numbers = np.concatenate([shell.numbers for shell in shells])
    as_stored = Body(points, np.concatenate(turned)[np.argsort(numbers)], np.sort(numbers))
    if len(shells) == 1:
        return as_stored
    gap = round_off(points)
    for growth in _GROWTHS:
        united = _union(points, shells, cavity_of, growth * gap, source)
        if not _has_slit(united, gap):
            same = growth == 0 and abs(_area(united) / _area(as_stored) - 1) < _UNCHANGED
            return as_stored if same else united
    return _union(points, shells, cavity_of, 0, source)  # What is left is a slit of the body's own.


def _area(body: Body) -> float:
    return float(lengths(facet_normals(body.points[body.triangles])).sum())


def _cavities(points: FloatArray, shells: list[Shell], solids: IndexArray) -> dict[int, int]:
    """For each shell that is a cavity, the shell that it is a cavity in.

    One that a solid encloses is a cavity, unless both plainly have the same sense.
    """
    import igl

    corners = [points[np.unique(shell.triangles)] for shell in shells]
    lower = np.array([x.min(axis=0) for x in corners])
    upper = np.array([x.max(axis=0) for x in corners])
    samples = [x[[*x.argmin(axis=0), *x.argmax(axis=0), *range(0, len(x), len(x) // _SAMPLES + 1)]] for x in corners]
    around: list[list[int]] = [[] for _ in shells]
    for outer, shell in enumerate(shells):
        boxed = np.flatnonzero(((lower > lower[outer]) & (upper < upper[outer])).all(axis=1)).tolist()
        if boxed:
            windings = igl.winding_number(points, shell.triangles, np.concatenate([samples[k] for k in boxed]))
            for inner, own in zip(boxed, np.split(windings, np.cumsum([len(samples[k]) for k in boxed]))):
                around[inner] += [outer] if (own > 0.75).all() else []
    cavity_of: dict[int, int] = {}
    solid_of = [solids[shell.numbers[0]] for shell in shells]
    for inner in sorted(range(len(shells)), key=lambda k: -shells[k].volume):
        if around[inner]:
            outer = min(around[inner], key=lambda k: (solid_of[k] != solid_of[inner], shells[k].volume))
            if outer not in cavity_of and shells[inner].sense * shells[outer].sense != 1:
                cavity_of[inner] = outer
    return cavity_of


def _union(points: FloatArray, shells: list[Shell], cavity_of: dict[int, int], growth: float, source: str) -> Body:
    import manifold3d

    parts: dict[int, list[Any]] = {k: [] for k in range(len(shells)) if k not in cavity_of}
    for number in [*parts, *cavity_of]:
        shell = shells[number]
        used, triangles = np.unique(shell.triangles, return_inverse=True)
        triangles = triangles.reshape(-1, 3)
        corners = _grown(points[used], triangles, growth) if growth else points[used]
        mesh = manifold3d.Mesh64(corners, triangles.astype(np.uint64), face_id=shell.numbers.astype(np.uint64))
        try:
            solid = manifold3d.Manifold(mesh)
        except Exception:  # Earlier versions give an empty solid instead.
            solid = manifold3d.Manifold()
        if solid.is_empty():
            raise InputError(
                f"{source}: one of its solids has no proper inside. Repair its surface, and export it again."
            )
        parts[cavity_of.get(number, number)].append(solid)
    hollowed = [manifold3d.Manifold.batch_boolean(part, manifold3d.OpType.Subtract) for part in parts.values()]
    united = manifold3d.Manifold.batch_boolean(hollowed, manifold3d.OpType.Add).to_mesh64()
    return Body(
        np.array(united.vert_properties)[:, :3],
        np.array(united.tri_verts, dtype=np.int64),
        np.array(united.face_id, dtype=np.int64),
    )


def _grown(points: FloatArray, triangles: IndexArray, distance: float) -> FloatArray:
    """The points moved so that each facet goes outwards by about the distance."""
    normals = unit_vectors(facet_normals(points[triangles]))
    matrices, sums = np.zeros((len(points), 3, 3)), np.zeros((len(points), 3, 1))
    np.add.at(matrices, triangles, (normals[:, :, None] * normals[:, None])[:, None])
    np.add.at(sums, triangles, normals[:, None, :, None])
    return points + distance * (np.linalg.pinv(matrices, 1e-3, hermitian=True) @ sums)[..., 0]


def _has_slit(body: Body, gap: float) -> bool:
    """Whether a wall has the body on both sides or on neither, to within the gap. Narrow facets do not count."""
    import igl

    corners = body.points[body.triangles]
    wide = lengths(facet_normals(corners)) > 16 * gap * lengths(np.ptp(corners, axis=1))
    if not wide.any():
        return False
    places = _PLACES @ corners[wide]
    step = gap * unit_vectors(facet_normals(corners[wide]))[:, None]
    beyond, behind = (
        igl.winding_number(body.points, body.triangles, (places + side * step).reshape(-1, 3)) for side in (1, -1)
    )
    return bool((beyond > 0.5).any() or (behind < 0.5).any())
