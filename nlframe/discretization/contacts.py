"""Where points meet the surface, and which boundary conditions they meet there."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from nlframe.arrays import FloatArray, IndexArray, Mask, lengths
from nlframe.domains import implicit
from nlframe.domains.base import Domain, distance_to
from nlframe.problem.model import Model

_MISSED = 1e-4  # Spacings. A projection that ends farther from the surface has missed it.
_PROBE_STEP = 1e-3  # Spacings: how far from a surface point its faces are looked for.
_TILT = 0.05  # Of a probe's direction, so that it runs along no face or bisector.
_SAME_FACE = 0.97  # Normals with a larger product, within 14°, belong to one face.
_ON_FACE, _NO_OFFSET = 1e-6, 1e-9  # Probe steps: a probe so near a face finds no new one, and gives no normal.
_COPLANAR = 1e-2  # Normals that span a direction less than this do not split an offset along it.
_DEPTH_DIGITS, _PROBE_DIGITS = 5, 4  # Depths are rounded, so that round-off decides no tie.


@dataclass(frozen=True)
class Contacts:
    """For n points on or outside the surface: the nearest surface points `closest`, and the faces that meet there.

    `conditions` (n, faces) numbers each face's condition, -1 where there is no further face. `places` (n, faces, d) is
    where to read each face's data: the closest point or, at a corner, a point just beside it on that face. `reaches`
    splits the offset from the closest point along the faces' normals. `leading` is the condition that holds.
    """

    closest: FloatArray
    conditions: IndexArray
    places: FloatArray
    reaches: FloatArray
    leading: IndexArray


def contacts_of(model: Model, y: FloatArray, spacing: float, body: FloatArray | None = None) -> Contacts:
    """The contacts of the points `y`. `body` are points inside, a way back to the surface if `project` misses it."""
    domain, conditions = model.domain, model.conditions
    closest = domain.project(y) if len(y) else y
    lost = abs(distance_to(domain, closest)) > _MISSED * spacing
    if lost.any() and body is not None and len(body):
        closest[lost] = implicit.crossing(
            lambda x: distance_to(domain, x), y[lost], body[KDTree(body).query(y[lost])[1]]
        )
    reaches = lengths(y - closest)[:, None]
    if len(y) == 0 or len(conditions.names) == 1 and conditions.fixes_value[0]:
        leading = conditions.at(closest)
        return Contacts(closest, leading[:, None], closest[:, None], reaches, leading)
    normals, places, distinct = _faces(domain, closest, y - closest, _PROBE_STEP * spacing)
    numbers = np.full(distinct.shape, -1)
    numbers[distinct] = conditions.at(places[distinct])
    reaches = np.pad(reaches, ((0, 0), (0, y.shape[1] - 1)))
    corner = distinct.sum(axis=1) > 1
    spanning = (normals * distinct[:, :, None])[corner].transpose(0, 2, 1)
    reaches[corner] = (np.linalg.pinv(spanning, rcond=_COPLANAR) @ (y - closest)[corner, :, None])[:, :, 0]
    # The stronger condition holds; between equals, the face that the point lies farthest beyond, then the first listed.
    depths = np.round(reaches / spacing, _DEPTH_DIGITS)
    leading = np.lexsort((-numbers, depths, conditions.precedence[numbers], distinct), axis=1)[:, -1]
    places[~corner] = closest[~corner, None]
    return Contacts(closest, numbers, places, reaches, numbers[np.arange(len(y)), leading])


def _faces(
    domain: Domain, closest: FloatArray, outward: FloatArray, step: float
) -> tuple[FloatArray, FloatArray, Mask]:
    """Up to d faces at each closest point: their normals and a point on each, both (n, d, d), and which are different.

    A probe just inside finds the nearest face. The next probe backs away from the faces found, and so finds another
    if the closest point is on an edge or a corner. This needs nothing of the domain but its distance.
    """
    count, dim = closest.shape
    skews = implicit.diagonals(dim)
    back = _TILT * skews[0] - outward / np.maximum(lengths(outward), step)[:, None]
    directions = np.array([*(np.broadcast_to(skew, closest.shape) for skew in skews), back])
    depths = np.array([distance_to(domain, closest + step * direction) for direction in directions])
    inward = directions[np.round(depths / step, _PROBE_DIGITS).argmin(axis=0), np.arange(count)]
    normals, places = np.zeros((count, dim, dim)), np.zeros((count, dim, dim))
    distinct = np.ones((count, dim), dtype=bool)
    for face in range(dim):
        found = (normals * distinct[:, :, None]).sum(axis=1)
        probes = closest + step * (_TILT * inward - found if face else inward)
        places[:, face] = domain.project(probes)
        offset = (probes - places[:, face]) * np.sign(distance_to(domain, probes))[:, None]
        normals[:, face] = offset / np.maximum(lengths(offset), _NO_OFFSET * step)[:, None]
        if face:
            overlap = np.einsum("nfk,nk->nf", normals[:, :face], normals[:, face])
            distinct[:, face] = (overlap < _SAME_FACE).all(axis=1) & (lengths(offset) > _ON_FACE * step)
    return normals, places, distinct
