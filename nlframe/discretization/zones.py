"""The zone of a scattered cloud in which one-sided weights would lose the balance: near walls and material jumps.

Its rows are the finite volumes of the points' Voronoi cells. Their weights are symmetric and positive, and reach across
no gap. Both kinds of row are exact for a linear solution, so that they meet without a seam.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from nlframe.arrays import Array, lengths, noise, read_only
from nlframe.discretization import accounting
from nlframe.discretization.cells import Cells
from nlframe.discretization.closure import Closure, close_by_network
from nlframe.discretization.network import anchors_of, network_of, open_areas
from nlframe.discretization.patch import Surroundings
from nlframe.domains.base import distance_to
from nlframe.problem.problem import Problem
from nlframe.samplers.variables import at_levels

_MARGIN = 2  # Spacings by which the zone is deeper than the horizon, so that the field of a corner has smoothed out.
_JUMP = 1.5  # The least ratio of diffusivities that counts as a jump.
_HALVINGS = 4  # A ratio that outlives so many halvings of the distance is a jump, and not a steep slope.
_LEVELS = np.array([0.5, 0.01, 0.99, 0.12, 0.88, 0.3, 0.7])  # The quantiles at which a random material is looked at.
_CORRECTION = "near walls and material jumps, scattered points now have symmetric weights, which conserve"


def zone_of(problem: Problem, cells: Cells) -> Array:
    """Which of the cells' points lie in the zone."""
    outline = cells.walls.outline
    places = np.concatenate(
        [outline.centroids[problem._conditions.is_wall[cells.walls.conditions]], _jumps(problem, cells)]
    )
    depth = problem.kernel.horizon + _MARGIN * outline.spacing
    return KDTree(places, balanced_tree=False).query(cells.points, distance_upper_bound=depth)[0] < depth


def _jumps(problem: Problem, cells: Cells) -> Array:
    """Places between neighbouring points at which the material jumps, for any of a few values of xi."""
    material, step = problem._material, 1e-4 * cells.walls.outline.spacing
    pairs = cells.pairs[cells.areas > 0]
    found = [cells.points[pairs[material.random_joints(cells.points, pairs)]].mean(axis=1)]
    at_points = material.outline_at(cells.points, step)
    for xi in _probes(problem):
        try:
            with np.errstate(all="ignore"):
                values = np.log(at_points(xi))[pairs]
                ends = cells.points[pairs]
                for _ in range(_HALVINGS):
                    steep = abs(values[:, 0] - values[:, 1]) > np.log(_JUMP)
                    values, ends = values[steep], ends[steep]
                    middles = ends.mean(axis=1)
                    between = np.log(material.outline_at(middles, step)(xi))
                    nearer = np.arange(len(ends)), abs(values - between[:, None]).argmin(axis=1)
                    values[nearer], ends[nearer] = between, middles
        except Exception:  # The solve will meet this error itself if it matters, and can say at which node.
            continue
        found.append(ends[abs(values[:, 0] - values[:, 1]) > np.log(_JUMP)].mean(axis=1))
    return np.concatenate(found)


def _probes(problem: Problem) -> Array:
    """Values of xi: all variables at each level, then the outermost levels mixed."""
    count = len(problem.variables)
    levels = np.repeat(_LEVELS[:, None], count, axis=1)
    mixed = np.where(noise(np.arange(count), 12) < 0, _LEVELS[1], _LEVELS[2])
    levels = np.vstack([levels, mixed, 1 - mixed])
    return read_only(at_levels(problem.variables, levels if problem._material.random else levels[:1]))


def faces_to(cells: Cells, held: Array) -> tuple[Array, Array, Array]:
    """The faces from the other cells to the `held` ones: their places, their vector areas and the held points."""
    mixed = (held[cells.pairs].sum(axis=1) == 1) & (cells.areas > 0)
    pairs = np.where(held[cells.pairs[mixed, :1]], cells.pairs[mixed, ::-1], cells.pairs[mixed])
    near, far = cells.points[pairs.T]
    return (near + far) / 2, (far - near) * (cells.areas[mixed] / lengths(far - near))[:, None], far


def with_zone(
    problem: Problem, near: Surroundings, members: Array, zone: Array, rows: Array
) -> tuple[Surroundings, Callable[[Array], Closure]]:
    """The surroundings with the rows of the `zone` added, and their closure.

    `members` numbers the points that have cells, and `rows` this rank's unknowns. `near` has the other rows' bonds.
    """
    conditions, cells, unit = problem._conditions, near.surface.cells, near.spacing ** near.points.shape[1]
    unknown, count = near.unknown[members], len(near.points)
    anchors = anchors_of(cells, distance_to(problem.domain, cells.points) < -0.01 * near.spacing)
    # In the zone a collar is met at the surface, as surface data are.
    network = network_of(
        problem,
        cells,
        anchors,
        open_areas(cells, anchors),
        unknown,
        np.zeros(len(members), dtype=bool),
        conditions.fixes_value,
    )
    row_of = np.full(count, -1)
    row_of[rows] = np.arange(len(rows))
    cell_rows, own = row_of[members], (zone & (row_of >= 0))[members]
    links = network.links.take(own[network.links.cells])
    pairs, areas = np.concatenate([cells.pairs, cells.pairs[:, ::-1]]), np.tile(network.areas, 2)
    chosen = own[pairs[:, 0]] & (areas > 0)
    starts, ends = pairs[chosen].T
    conductances = areas[chosen] / lengths(cells.points[ends] - cells.points[starts])

    # Every row is weighed by its cell, which makes the zone's part of the matrix symmetric.
    volumes = near.measures.scales
    weights = near.bonds.weights * np.repeat(volumes[~zone[rows]] / unit, np.diff(near.bonds.offsets))
    bonds = replace(near.bonds, weights=weights).among(
        zone[rows],
        cell_rows[np.concatenate([starts, links.cells])],
        np.concatenate([members[ends], count + np.arange(len(links.cells))]),
        np.concatenate([conductances, links.conductances]) / unit,
    )
    measures = replace(near.measures, volumes=volumes, masses=volumes / unit, scales=np.full(len(rows), unit))
    homes = np.where((network.homes >= 0) & unknown[cells.elements.cells], cell_rows[network.homes], -1)
    supply = accounting.supply_of(problem, cells, homes, measures.scales)
    given = _given(problem, near, members[~unknown])
    extended = accounting.with_link_ends(
        replace(near, bonds=bonds, measures=measures, correction=_CORRECTION), links.ends
    )
    close = functools.partial(close_by_network, problem, cells, extended.points, near.unknown, given)
    return extended, lambda outer: close(outer, links, supply)


def _given(problem: Problem, near: Surroundings, held: Array) -> Array:
    """For each point of the collar its condition, and -1 for the other points."""
    conditions, elements = problem._conditions, near.surface.cells.elements
    given = np.full(len(near.points), -1)
    collar = np.flatnonzero(~conditions.is_wall[elements.conditions])
    if len(collar):
        outside = np.flatnonzero(~near.unknown)
        # A one-sided row is too far from every wall to reach past it, so whatever it reaches is collar.
        reached = np.isin(outside, near.bonds.neighbours)
        nearest = KDTree(elements.points).query(near.points[outside])[1]
        known = outside[reached | ~conditions.is_wall[elements.conditions[nearest]]]
        given[known] = elements.conditions[collar[KDTree(elements.points[collar]).query(near.points[known])[1]]]
    given[held] = conditions.at(near.points[held])
    return given
