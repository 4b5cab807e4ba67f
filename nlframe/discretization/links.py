"""Links: bonds that end on a Dirichlet surface.

A part of a cell's boundary with the vector area T passes the flux a T·grad u. A link from the cell's point along T, of
length L and conductance |T| / L, passes the same if u is linear, and its conductance is positive whatever the shape.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from nlframe.arrays import FloatArray, IndexArray, Mask, dot, lengths, sum_by
from nlframe.discretization.cells import Cells
from nlframe.discretization.walls import SLIVER, Walls, surface_tolerance
from nlframe.domains import implicit
from nlframe.domains.base import distance_to
from nlframe.domains.surface import SimplexTree
from nlframe.problem.model import Model

_CANDIDATES = 8  # Wall elements that are tried for a link that misses the wall.
_FARTHEST = 4  # Spacings. A link to a wall's plane is no longer than this.
_SAMPLES = 12  # Along a ray, to find where it leaves a curved body.
_SHORTEST = 100  # Tolerances of the outline: keeps the conductance finite for a point on the wall.
_OVERSHOOT = 1 + 1e-6  # Of a ray, so that it meets a wall that lies just at its end.
_JUST_PAST = 1e-5  # Of a ray.
_STRAIGHT = 0.05  # The sine of the angle by which a wall may turn and still have its data continued.


@dataclass(frozen=True)
class Openings:
    """Parts of the boundaries of `cells` that lead to Dirichlet data: their `vectors` T, and how far it can be."""

    cells: IndexArray
    vectors: FloatArray
    reaches: FloatArray

    def take(self, chosen: Mask) -> "Openings":
        """Some of them."""
        return Openings(self.cells[chosen], self.vectors[chosen], self.reaches[chosen])

    def joined(self, other: "Openings") -> "Openings":
        """These, then the other's."""
        return Openings(*(np.concatenate(pair) for pair in zip(vars(self).values(), vars(other).values())))

    @property
    def directions(self) -> FloatArray:
        """T / |T|."""
        return self.vectors / lengths(self.vectors)[:, None]


@dataclass(frozen=True)
class Links:
    """Links from the points of `cells` to `ends`, where u = Σ factors·g(sites) by the numbered `conditions`.

    `sites` (m, 2, d) are on the surface. The second is needed only by a link that ends just past its wall's edge.
    A link through a film has the `depths` of its cell's point below the wall, and the number of its wall's `elements`.
    """

    cells: IndexArray
    ends: FloatArray
    conductances: FloatArray
    conditions: IndexArray
    sites: FloatArray
    factors: FloatArray
    depths: FloatArray
    elements: IndexArray

    @classmethod
    def direct(cls, cells: IndexArray, ends: FloatArray, conductances: FloatArray, conditions: IndexArray) -> "Links":
        """Links whose data are read at their ends."""
        sites = np.stack([ends, ends], axis=1)
        factors = np.tile([1.0, 0.0], (len(ends), 1))
        return cls(cells, ends, conductances, conditions, sites, factors, np.zeros(len(ends)), np.full(len(ends), -1))

    def take(self, chosen: Mask) -> "Links":
        """Some of them."""
        return Links(*(values[chosen] for values in vars(self).values()))

    def joined(self, other: "Links") -> "Links":
        """These, then the other's."""
        return Links(*(np.concatenate(pair) for pair in zip(vars(self).values(), vars(other).values())))


def links_of(model: Model, cells: Cells, anchors: FloatArray, openings: Openings, linked: Mask) -> Links:
    """A link for each opening. `linked` says which conditions take links, and `anchors` is a place in each cell."""
    ends, conditions = _cast(model, cells, openings, linked)
    # Where a wall ends, the ray of one opening can miss it though that of all the cell's openings together does not.
    count = len(cells.points)
    totals = sum_by(openings.cells, openings.vectors, count)
    one_sided = lengths(totals) > 0.5 * sum_by(openings.cells, lengths(openings.vectors), count)
    merged = np.flatnonzero(one_sided & (np.bincount(openings.cells[conditions < 0], minlength=count) > 0))
    reaches = np.zeros(count)
    np.maximum.at(reaches, openings.cells, openings.reaches)
    together = Openings(merged, totals[merged], reaches[merged])
    single = ~np.isin(openings.cells, merged)
    more_ends, more_conditions = _cast(model, cells, together, linked)
    ends = np.concatenate([ends[single], more_ends])
    conditions = np.concatenate([conditions[single], more_conditions])
    openings = openings.take(single).joined(together)
    hit = conditions >= 0
    conductances = _conductances(cells, openings.take(hit), ends[hit])
    links = Links.direct(openings.cells[hit], ends[hit], conductances, conditions[hit])
    if hit.all() or not linked[cells.elements.conditions].any():
        return links
    return links.joined(_to_planes(cells, anchors, openings.take(~hit), linked))


def _conductances(cells: Cells, openings: Openings, ends: FloatArray) -> FloatArray:
    distances = lengths(ends - cells.points[openings.cells])
    return lengths(openings.vectors) / np.maximum(distances, _SHORTEST * cells.walls.outline.tolerance)


def _cast(model: Model, cells: Cells, openings: Openings, linked: Mask) -> tuple[FloatArray, IndexArray]:
    """Where each opening's ray first leaves the body, and the condition there; -1 unless that takes links."""
    walls = cells.walls
    starts = cells.points[openings.cells]
    rays = openings.directions * (openings.reaches * _OVERSHOOT)[:, None]
    crossings = walls.outline.crossings(starts, starts + rays)
    pieces, along = crossings.first(crossings.leaving, len(starts))
    along = np.minimum(along, 1)
    ends = starts + along[:, None] * rays
    conditions = np.where(pieces >= 0, walls.conditions[pieces], -1)
    if walls.tracing.curved:
        found, exits = _true_exits(walls, starts, rays / _OVERSHOOT, along)
        conditions[:] = -1
        ends[found] = exits
        conditions[found] = model.conditions.at(exits)
    return ends, np.where((conditions >= 0) & linked[conditions], conditions, -1)


def _true_exits(walls: Walls, starts: FloatArray, rays: FloatArray, hints: FloatArray) -> tuple[IndexArray, FloatArray]:
    """Which rays from inside leave a curved body, and where. `hints` is where they leave its outline."""
    tolerance = surface_tolerance(walls.domain, walls.outline.spacing)

    def distance(x: FloatArray) -> FloatArray:
        return distance_to(walls.domain, x)

    evenly = np.tile(np.linspace(0, 1, _SAMPLES + 1), (len(starts), 1))
    samples = (
        starts[:, None] + np.sort(np.column_stack([evenly, hints + _JUST_PAST]), axis=1)[:, :, None] * rays[:, None]
    )
    outside = (distance(samples.reshape(-1, starts.shape[1])) >= -tolerance).reshape(samples.shape[:2])
    first = outside.argmax(axis=1)
    found = np.flatnonzero(first > 0)
    return found, implicit.crossing(distance, samples[found, first[found]], samples[found, first[found] - 1])


def _to_planes(cells: Cells, anchors: FloatArray, openings: Openings, linked: Mask) -> Links:
    """Links for rays that pass a wall's edge. They end on its plane or, if they run away from that, on the wall."""
    elements = cells.elements
    outline = cells.walls.outline
    starts = cells.points[openings.cells]
    directions = openings.directions
    usable = np.flatnonzero(linked[elements.conditions])
    ranks = np.arange(1, min(_CANDIDATES, len(usable)) + 1)
    distances, nearest = KDTree(elements.points[usable]).query(starts + 0.5 * outline.spacing * directions, k=ranks)
    nearest = usable[nearest]
    points = elements.points[nearest]
    normals = elements.normals[nearest]
    behind = np.concatenate(points - outline.nudge * normals)
    hidden = outline.separates(np.repeat(anchors[openings.cells], len(ranks), axis=0), behind).reshape(nearest.shape)
    visible = ~hidden & (distances < openings.reaches[:, None] + outline.spacing)
    depths = dot(points - starts[:, None], normals)
    slopes = dot(normals, directions[:, None])
    ahead = visible & (depths > 0) & (depths < slopes * (openings.reaches[:, None] + _FARTHEST * outline.spacing))
    best = np.arange(len(starts)), np.where(ahead.any(axis=1), ahead.argmax(axis=1), visible.argmax(axis=1))
    on_plane = starts + (depths[best] / np.where(ahead[best], slopes[best], 1))[:, None] * directions
    ends = np.where(ahead[best][:, None], on_plane, points[best])
    conductances = _conductances(cells, openings, ends)
    links = Links.direct(openings.cells, ends, conductances, elements.conditions[nearest[best]]).take(visible[best])
    return _read_on_the_wall(cells.walls, links, linked) if len(links.cells) and starts.shape[1] > 1 else links


def _read_on_the_wall(walls: Walls, links: Links, linked: Mask) -> Links:
    """Data are known only on their wall, so past its edge they are continued linearly from two places on it."""
    outline = walls.outline
    dim = links.ends.shape[1]
    reach = 2 * _FARTHEST * outline.spacing * np.array([[-1], [1]])
    near = np.unique(outline.near(links.ends[:, None] + reach)[1])
    near = near[linked[walls.conditions[near]] & (outline.areas[near] > SLIVER * outline.spacing ** (dim - 1))]
    if len(near) == 0:
        return links
    tree = SimplexTree(np.concatenate(outline.corners[near]), np.arange(len(near) * dim).reshape(-1, dim))
    pieces, edges = tree.closest(links.ends)
    further_pieces, further = tree.closest(2 * edges - links.ends)
    conditions = walls.conditions[near[pieces]]
    straight = lengths(further - (2 * edges - links.ends)) < _STRAIGHT * lengths(links.ends - edges)
    straight &= walls.conditions[near[further_pieces]] == conditions
    sites = np.stack([walls.onto_surface(edges), walls.onto_surface(further)], axis=1)
    factors = np.where(straight[:, None], [2.0, -1.0], [1.0, 0.0])
    return replace(links, conditions=conditions, sites=sites, factors=factors)
