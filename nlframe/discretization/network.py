"""Finite volumes on cut cells: a network with positive conductances, which conserves and is exact for linear u."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from nlframe.arrays import TINIEST, FloatArray, IndexArray, Mask, dot, least_by, lengths, sum_by
from nlframe.discretization.cells import Cells
from nlframe.discretization.links import Links, Openings, links_of
from nlframe.discretization.walls import SLIVER
from nlframe.problem.model import Model

_CANDIDATES = 12  # Cells that are tried as the home of a wall across a gap.
_WELL_INSIDE = 0.01  # Spacings. A point that is nearer the surface may lie outside its traced outline.
_WITHIN_PIECE = 0.9  # Of the way from a piece's middle to its edge.


@dataclass(frozen=True)
class Network:
    """The `areas` of the cells' faces that conduct, the `links` to Dirichlet data, and the `homes` of the elements.

    An element's home is the unknown cell that takes its flux. It is -1 if the flux goes straight to Dirichlet data.
    """

    areas: FloatArray
    links: Links
    homes: IndexArray


def anchors_of(cells: Cells, distances: FloatArray) -> FloatArray:
    """A place in the body for each cell: its point if its signed distance allows, or else just within its wall."""
    inside = distances < -_WELL_INSIDE * cells.walls.outline.spacing
    outline = cells.walls.outline
    anchors = cells.points.copy()
    homes = cells.elements.cells[cells.elements.of_piece]
    pieces = np.flatnonzero(~inside[homes] & (outline.areas > 0))
    corners = outline.corners[pieces]
    normals = outline.normals[pieces]
    middles = outline.centroids[pieces]
    points = cells.points[homes[pieces]]
    # Go from each piece's middle towards the closest point of the cell's point, but stay within the piece.
    way = points - middles - dot(points - middles, normals)[:, None] * normals
    steps = np.minimum(1, _WITHIN_PIECE / points.shape[1] / np.maximum(_steepest_fall(corners, way), TINIEST))
    places = middles + steps[:, None] * way
    nearest = least_by(homes[pieces], lengths(places - points))
    anchors[homes[pieces[nearest]]] = (places - outline.nudge * normals)[nearest]
    return anchors


def _steepest_fall(corners: FloatArray, way: FloatArray) -> FloatArray:
    """By how much the barycentric coordinate that falls fastest does so along each simplex's `way`."""
    edges = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
    if way.shape[1] < 3:
        return lengths(way) / np.maximum(lengths(edges[:, 0]), TINIEST**0.5)
    doubled = np.cross(edges[:, 0], edges[:, 1])
    return -dot(np.cross(doubled[:, None], edges), way[:, None]).min(axis=1) / np.maximum(
        dot(doubled, doubled), TINIEST
    )


def open_areas(cells: Cells, anchors: FloatArray) -> FloatArray:
    """The faces' areas, with 0 where the way between the two cells leads across a gap."""
    outline = cells.walls.outline
    areas = np.where(cells.areas > SLIVER * outline.spacing ** (anchors.shape[1] - 1), cells.areas, 0)
    doubtful = np.flatnonzero((areas > 0) & cells.cut[cells.pairs].any(axis=1))
    areas[doubtful[outline.separates(*anchors[cells.pairs[doubtful].T])]] = 0
    return areas


def network_of(
    model: Model, cells: Cells, anchors: FloatArray, areas: FloatArray, unknown: Mask, beyond: Mask, linked: Mask
) -> Network:
    """The network of the `unknown` cells. `beyond` cells hold some of the body, but have their point past a wall
    whose condition is `linked`.
    """
    elements = cells.elements
    spacing = cells.walls.outline.spacing
    homes = _homes(cells, anchors, areas, unknown, beyond)
    dim = anchors.shape[1]
    real = lengths(elements.vectors) > SLIVER * spacing ** (dim - 1)
    chosen = np.flatnonzero(linked[elements.conditions] & (homes >= 0) & real)
    distances = lengths(elements.points[chosen] - cells.points[homes[chosen]])
    openings = Openings(homes[chosen], elements.vectors[chosen], distances + spacing)
    for near, far in (cells.pairs.T, cells.pairs.T[::-1]):
        # A face across a gap still leads to the wall on this side of it, but that wall's elements stand for it.
        faces = np.flatnonzero(unknown[near] & beyond[far] & (areas > 0))
        across = cells.points[far[faces]] - cells.points[near[faces]]
        vectors = across * (areas[faces] / lengths(across))[:, None]
        openings = openings.joined(Openings(near[faces], vectors, lengths(across)))
    return Network(areas, links_of(model, cells, anchors, openings, linked), homes)


def _homes(cells: Cells, anchors: FloatArray, areas: FloatArray, unknown: Mask, beyond: Mask) -> IndexArray:
    """Each element's own cell, unless a gap lies between: then the nearest unknown on the element's side."""
    elements = cells.elements
    outline = cells.walls.outline
    behind = elements.points - outline.nudge * elements.normals
    hidden = np.isfinite(elements.gaps) | np.isin(elements.cells, cells.pairs[areas < cells.areas / 2])
    hidden[hidden] = outline.separates(anchors[elements.cells[hidden]], behind[hidden])
    homes = np.where(unknown[elements.cells], elements.cells, -1)
    supplying = ~beyond[elements.cells] & ~unknown[elements.cells]
    strays = np.flatnonzero(hidden | supplying)
    candidates = np.flatnonzero(unknown)
    if len(strays) == 0 or len(candidates) == 0:
        return homes
    ranks = np.arange(1, min(_CANDIDATES, len(candidates)) + 1)
    distances, nearest = KDTree(anchors[candidates]).query(behind[strays], k=ranks)
    nearest = candidates[nearest]
    blocked = outline.separates(np.concatenate(anchors[nearest]), np.repeat(behind[strays], len(ranks), axis=0))
    own_distances = lengths(anchors[elements.cells[strays]] - behind[strays])
    suitable = ~blocked.reshape(nearest.shape) & (distances < own_distances[:, None] + 2 * outline.spacing)
    found = suitable.any(axis=1)
    homes[strays[found]] = nearest[found, suitable[found].argmax(axis=1)]
    return homes


def handed_over(cells: Cells, areas: FloatArray, hosts: Mask, steps: int) -> tuple[FloatArray, Mask]:
    """The volumes after every cell has passed its own, face by face, towards the nearest `hosts`.

    Also returns which cells are more than `steps` faces from any host. They keep theirs.
    """
    pairs = np.concatenate([cells.pairs, cells.pairs[:, ::-1]])[np.tile(areas > 0, 2)]
    sizes = np.tile(areas[areas > 0], 2)
    count = len(hosts)
    levels = np.where(hosts, 0, steps + 2)
    for level in range(1, steps + 1):
        reached = pairs[levels[pairs[:, 1]] == level - 1, 0]
        levels[reached] = np.minimum(levels[reached], level)
    volumes = cells.volumes.copy()
    for level in range(steps, 0, -1):
        down = (levels[pairs[:, 0]] == level) & (levels[pairs[:, 1]] == level - 1)
        givers, takers = pairs[down].T
        parts = sizes[down] / sum_by(givers, sizes[down], count)[givers]
        volumes += sum_by(takers, volumes[givers] * parts, count)
        volumes[givers] = 0
    return volumes, levels > steps
