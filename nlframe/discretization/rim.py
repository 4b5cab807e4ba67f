"""The rim of a lattice: the cells at the surface, what each of them is, and their network."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from nlframe.arrays import FloatArray, IndexArray, Mask, dot, lengths, sum_by
from nlframe.discretization.cells import Cells
from nlframe.discretization.links import Links
from nlframe.discretization.network import Network, anchors_of, handed_over, network_of, open_areas
from nlframe.discretization.walls import SLIVER, nearest_of, surface_tolerance
from nlframe.domains.base import distance_to
from nlframe.domains.grid import Grid
from nlframe.problem.model import Model

_CANDIDATES = 8  # Dirichlet elements that a point outside is held against.
# Of the slab between a point and a Dirichlet wall. With none left out the error is up to 1.7 times larger. With the
# half beyond the link's middle it is smaller still, but reaches second order only on fine lattices.
_LEFT_OUT = 0.25
_STRAIGHT = 0.97  # Walls whose normals have a larger product, within 14°, make no corner.
_NEAR = 1.8  # Spacings: a cell's own walls and those of the cells around it.
_LEAST_LACK = 100 * SLIVER  # Of a face. What a cell's boundary lacks is a sum of many slivers' round-off.


@dataclass(frozen=True)
class Rim:
    """For each of the `cells`: whether it is `unknown`, `interior` or `known` (collar), and where its material is.

    An unknown whose point lies outside is not interior: it conducts, but hands its volume to its neighbours. `volumes`
    add up to the body's, and `masses` are what the equations weigh loads and storage by.
    """

    cells: Cells
    unknown: Mask
    interior: Mask
    known: Mask
    places: FloatArray
    volumes: FloatArray
    masses: FloatArray
    network: Network


def rim_of(model: Model, cells: Cells, grid: Grid, held: Mask) -> Rim:
    """The rim. `held` cells carry Dirichlet data whatever their place."""
    conditions = model.conditions
    elements = cells.elements
    count = len(cells.points)
    distances = distance_to(model.domain, cells.points)
    tolerance = surface_tolerance(model.domain, grid.spacing)
    inside = distances < -tolerance
    anchors = anchors_of(cells, distances)
    areas = open_areas(cells, anchors)

    def holds(kinds: Mask) -> Mask:
        return np.bincount(elements.cells[kinds[elements.conditions]], minlength=count) > 0

    conducts = np.bincount(cells.pairs[areas > 0].ravel(), minlength=count) > 0
    outside = ~inside & ~held
    walled = holds(conditions.is_wall)
    passed = _condition_passed(model, cells, anchors, outside & holds(~conditions.fixes_value))
    # A cell whose point is outside is an unknown if it holds a flux wall, unless it lies past a Dirichlet wall too.
    straddling = outside & conducts & holds(~conditions.fixes_value) & (passed < 0)
    unknown = inside & ~held | straddling
    nearest = elements.condition_near(cells.points)
    known = held | outside & ~straddling & ~conditions.is_wall[np.where(passed < 0, nearest, passed)]
    beyond = outside & ~straddling & ((passed >= 0) | holds(conditions.fixes_value))
    linked = conditions.is_wall & conditions.fixes_value
    network = network_of(model, cells, anchors, areas, unknown, beyond & ~known, linked)
    network = replace(network, homes=np.where((held | known)[elements.cells], -1, network.homes))

    steps = grid.dim + 2  # The tip of a right angle can be this many cells from the first point inside.
    interior = unknown & (distances <= tolerance)
    interior |= straddling & handed_over(cells, areas, interior | held, steps)[1]
    volumes, stranded = handed_over(cells, areas, interior | held, steps)
    masses = np.where(interior, volumes, 0)
    masses = _up_to_the_links(cells, network.links, masses)
    if not conditions.is_wall.all():
        # The collar is no wall: there the cells stay whole, as do the faces between them.
        whole = ~walled & (unknown | known)
        at_collar = np.bincount(cells.pairs[known[cells.pairs[:, ::-1]] & ~held[cells.pairs[:, ::-1]]], minlength=count)
        masses[whole & unknown & (cells.cut | (at_collar > 0))] = grid.cell_volume
        network = _with_collar(model, cells, grid, network, whole, unknown, known)
    volumes = np.where(interior, volumes, 0) + _adopted(cells, np.where(stranded, volumes, 0), interior)
    volumes = np.where(interior & ~conditions.conducts[nearest], masses, volumes)
    places = np.where((inside | known)[:, None], cells.points, anchors)
    moved = np.flatnonzero(straddling)
    places[moved] = np.where(
        distances[moved, None] <= tolerance, cells.points[moved], _in_the_body(cells, anchors[moved])
    )
    return Rim(cells, unknown, interior, known, places, volumes, masses, network)


def _condition_passed(model: Model, cells: Cells, anchors: FloatArray, asked: Mask) -> IndexArray:
    """For the `asked` cells: the condition of a Dirichlet wall nearby that their point is on or past, or else -1."""
    elements = cells.elements
    outline = cells.walls.outline
    fixed = np.flatnonzero(model.conditions.fixes_value[elements.conditions])
    passed = np.full(len(asked), -1)
    if len(fixed) == 0 or not asked.any():
        return passed
    x = cells.points[asked]
    ranks = np.arange(1, min(_CANDIDATES, len(fixed)) + 1)
    distances, nearest = KDTree(elements.points[fixed]).query(x, k=ranks)
    points = elements.points[fixed[nearest]]
    normals = elements.normals[fixed[nearest]]
    tolerance = surface_tolerance(model.domain, outline.spacing)
    past = (distances < _NEAR * outline.spacing) & (dot(points - x[:, None], normals) <= tolerance)
    # A wall that goes straight on as a flux wall, or turns away from the body, bounds only its own cells.
    supplying = ~model.conditions.fixes_value[elements.conditions]
    facing = sum_by(elements.cells[supplying], elements.vectors[supplying], len(asked))[asked, None]
    in_a_corner = (dot(normals, facing) < _STRAIGHT * lengths(facing)) & (
        dot(points - anchors[asked, None], normals) > 0
    )
    past &= in_a_corner | (elements.cells[fixed[nearest]] == np.flatnonzero(asked)[:, None])
    behind = points - outline.nudge * normals
    past[past] = ~outline.separates(anchors[asked][np.nonzero(past)[0]], behind[past])
    first = fixed[nearest[np.arange(len(x)), past.argmax(axis=1)]]
    passed[asked] = np.where(past.any(axis=1), elements.conditions[first], -1)
    return passed


def _up_to_the_links(cells: Cells, links: Links, volumes: FloatArray) -> FloatArray:
    """The volumes less a part of what lies along each link, whose heat leaves without passing through the link."""
    slabs = links.conductances * lengths(links.ends - cells.points[links.cells]) ** 2
    return np.maximum(volumes - _LEFT_OUT * sum_by(links.cells, slabs, len(volumes)), volumes / 4)


def _with_collar(
    model: Model, cells: Cells, grid: Grid, network: Network, whole: Mask, unknown: Mask, known: Mask
) -> Network:
    """Open the faces between `whole` cells. Where such a cell meets one with a wall, a link to the collar makes up
    for what the boundary of each then lacks.
    """
    elements = cells.elements
    count = len(unknown)
    across = np.diff(cells.points[cells.pairs], axis=1)[:, 0]
    distances = lengths(across)
    areas = np.where(whole[cells.pairs].all(axis=1), grid.cell_volume / distances, network.areas)
    collar = np.flatnonzero(~model.conditions.is_wall[elements.conditions])
    if len(collar) == 0:
        return network
    # A cell's true boundary is closed, so what it lacks is what the bonds and links leave out of that.
    left_out = across * ((network.areas - areas * (unknown | known)[cells.pairs].all(axis=1)) / distances)[:, None]
    fixed = model.conditions.fixes_value[elements.conditions]
    links = network.links
    lacks = sum_by(cells.pairs[:, 0], left_out, count) - sum_by(cells.pairs[:, 1], left_out, count)
    lacks += sum_by(elements.cells[fixed], elements.vectors[fixed], count)
    lacks -= sum_by(links.cells, links.conductances[:, None] * (links.ends - cells.points[links.cells]), count)
    lacks[KDTree(elements.points[collar]).query(cells.points)[0] > (_NEAR + 1) * grid.spacing] = 0
    lacking = np.flatnonzero(unknown & (lengths(lacks) > _LEAST_LACK * grid.cell_volume / grid.spacing))
    sizes = lengths(lacks[lacking])
    ends = cells.points[lacking] + grid.spacing * lacks[lacking] / sizes[:, None]
    conditions = elements.condition_near(ends, ~model.conditions.is_wall)
    links = Links.direct(lacking, ends, sizes / grid.spacing, conditions)
    return replace(network, areas=areas, links=network.links.joined(links))


def _adopted(cells: Cells, volumes: FloatArray, interior: Mask) -> FloatArray:
    """These volumes, each given to the nearest interior cell."""
    orphans, hosts = np.flatnonzero(volumes), np.flatnonzero(interior)
    if len(orphans) == 0 or len(hosts) == 0:
        return np.zeros(len(volumes))
    return sum_by(
        hosts[nearest_of(cells.points[hosts], cells.points[orphans], cells.elements.spacing)],
        volumes[orphans],
        len(volumes),
    )


def _in_the_body(cells: Cells, anchors: FloatArray) -> FloatArray:
    """An outline can bulge past a curved body, where the user's functions need not be defined."""
    stray = distance_to(cells.walls.domain, anchors) > 0
    places = anchors.copy()
    places[stray] = cells.walls.onto_surface(anchors[stray])
    return places
