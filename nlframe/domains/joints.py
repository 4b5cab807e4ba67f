"""Where a mesh's nodes or parts meet: doubled nodes, seams, and parts that touch without sharing nodes."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from nlframe.arrays import FloatArray, IndexArray, Mask, chunks, lengths
from nlframe.domains.skin import Block, Skin, face_keys, simplices_of
from nlframe.domains.surface import SimplexTree, row_labels

_SAME_PLACE = 1e-11  # Of the mesh's size.
_SAME_PLACE_IN_TWO_PARTS = 1e-6  # Parts are placed by shifts and angles of some seven digits.
_JUST_BEYOND = 1e-4  # Of a face's size.
_BINS = {2: 1024, 3: 160}  # Along each axis, of the grid that finds the cells near the surface.


def close_pairs(points: FloatArray, reach: float) -> IndexArray:
    """The pairs (m, 2) of points within `reach` of each other."""
    pairs: Any = KDTree(points, balanced_tree=False).query_pairs(reach, output_type="ndarray")
    return pairs


def first_of_cluster(count: int, pairs: IndexArray) -> IndexArray:
    """For each of `count` points, the first one that the `pairs` connect it to."""
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    labels = connected_components(graph, directed=False)[1]
    return np.unique(labels, return_index=True)[1][labels]


def first_in_place(points: FloatArray, parts: IndexArray | None) -> IndexArray:
    """For each point, the first one at the same place."""
    size = np.ptp(points, axis=0).max()
    pairs = close_pairs(points, size * (_SAME_PLACE if parts is None else _SAME_PLACE_IN_TWO_PARTS))
    if parts is not None:
        gaps = lengths(points[pairs[:, 0]] - points[pairs[:, 1]])
        pairs = pairs[(parts[pairs[:, 0]] != parts[pairs[:, 1]]) | (gaps <= size * _SAME_PLACE)]
    return first_of_cluster(len(points), pairs)


def seam_nodes(stored: list[Block], firsts: IndexArray, parts: IndexArray | None) -> IndexArray:
    """The doubled nodes of faces that two cells of one part share only once each node becomes its `firsts`."""
    doubled = np.bincount(firsts)[firsts] > 1
    faces = []
    for block in stored if doubled.any() else ():
        nodes = block.nodes[doubled[block.nodes[:, : block.shape.corners]].any(axis=1)]
        faces += [face_keys(nodes[:, face]) for face in block.shape.faces]
    if not sum(map(len, faces)):
        return np.zeros(0, dtype=np.int64)
    before = np.concatenate(faces)
    after = face_keys(np.where(before >= 0, firsts[before], -1))
    owners = np.zeros(len(before), dtype=np.int64) if parts is None else parts[before.max(axis=1)]
    places = row_labels(np.column_stack([after, owners]))
    versions = row_labels(before)
    is_first = np.zeros(len(before), dtype=bool)
    is_first[np.unique(versions, return_index=True)[1]] = True
    split = np.bincount(places, is_first)[places] > 1
    nodes = before[split & (np.count_nonzero(after >= 0, axis=1) >= stored[0].shape.dim)]
    nodes = nodes[nodes >= 0]
    return np.unique(firsts[nodes[doubled[nodes]]])


def find_overlap(points: FloatArray, body: list[Block], skin: Skin, normals: FloatArray) -> FloatArray | None:
    """A place where a face of the surface lies against or within another cell, if there is one."""
    dim = points.shape[1]
    if dim == 1:
        return None
    centres = points[skin.facets].mean(axis=1)
    beyond = centres + _JUST_BEYOND * lengths(np.ptp(points[skin.corners], axis=1))[:, None] * normals
    near = [_may_hold(points, block, beyond) for block in body]
    if not any(flags.any() for flags in near):
        return None
    simplices, cell_of = simplices_of([block.taking(flags) for block, flags in zip(body, near)])
    found = SimplexTree(points, simplices).containing(beyond)
    inside = (found >= 0) & (np.flatnonzero(np.concatenate(near))[cell_of[found]] != skin.owners)
    # The flat simplices of a curved or warped cell can reach past its neighbour's surface. The surface itself decides.
    adjacent = (simplices[found][:, :, None] == skin.corners[:, None]).any(axis=2).sum(axis=1) >= dim - 1
    doubtful = np.flatnonzero(inside & adjacent)
    if len(doubtful):
        inside[doubtful] = _winding_numbers(points, skin.facets, beyond[doubtful]) > 0.5
    return centres[np.argmax(inside)] if inside.any() else None


def _winding_numbers(points: FloatArray, facets: IndexArray, x: FloatArray) -> FloatArray:
    """How often the closed surface of these facets encloses each place."""
    if points.shape[1] == 3:
        import igl

        return np.asarray(igl.winding_number(np.ascontiguousarray(points), np.ascontiguousarray(facets), x))
    ends = points[facets] @ [1, 1j]
    turns = np.empty(len(x))
    for part in chunks(len(x), len(facets)):
        arms = ends - (x[part] @ [1, 1j])[:, None, None]
        turns[part] = np.angle(arms[..., 1] * arms[..., 0].conj()).sum(axis=1) / (2 * np.pi)
    return turns


def twins_among(points: FloatArray, x: FloatArray) -> IndexArray:
    """For each place, the point of another part that lies there, or -1."""
    reach = _SAME_PLACE_IN_TWO_PARTS * np.ptp(points, axis=0).max()
    distances, found = KDTree(points, balanced_tree=False).query(x, distance_upper_bound=reach)
    return np.where(np.isfinite(distances), found, -1)


def _may_hold(points: FloatArray, block: Block, x: FloatArray) -> Mask:
    """Which cells' bounding boxes meet a bin with one of the places x in it. Few do, which keeps the tree small."""
    dim = points.shape[1]
    lower = points.min(axis=0)
    count = min(_BINS[dim], 2 + int(2 * len(block.nodes) ** (1 / dim)))

    def bins(places: FloatArray) -> IndexArray:
        return np.clip((places - lower) / np.ptp(points, axis=0) * count, 0, count - 1).astype(np.int16)

    # The count of occupied bins below each corner of the grid. A box's count follows from those at its corners.
    below = np.zeros((count + 1,) * dim, dtype=np.int32)
    below[tuple(bins(x).T + 1)] = 1
    for axis in range(dim):
        np.cumsum(below, axis=axis, out=below)
    of_points = bins(points)
    occupied = np.zeros(len(block.nodes), dtype=np.int64)
    for part in chunks(len(block.nodes), block.shape.corners):
        corners = of_points[block.nodes[part, : block.shape.corners]]
        ends = corners.min(axis=1), corners.max(axis=1) + 1
        for sides in np.ndindex((2,) * dim):
            occupied[part] += (-1) ** (dim - sum(sides)) * below[tuple(ends[s][:, k] for k, s in enumerate(sides))]
    return occupied > 0
