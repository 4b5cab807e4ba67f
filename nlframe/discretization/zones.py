"""The zone of a scattered cloud in which one-sided weights would lose the balance: near walls and material jumps.

Its rows are the finite volumes of the points' Voronoi cells. Their weights are symmetric and positive, and reach across
no gap. Both kinds of row are exact for a linear solution, so that they meet without a seam.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from nlframe.arrays import FloatArray, IndexArray, Mask, lengths
from nlframe.discretization import accounting
from nlframe.discretization.blends import classical
from nlframe.discretization.bonds import Group
from nlframe.discretization.cells import Cells
from nlframe.discretization.closure import Closure, close_by_network
from nlframe.discretization.films import film_links
from nlframe.discretization.lattice import stencil_of
from nlframe.discretization.network import anchors_of, network_of, open_areas
from nlframe.discretization.patch import Surroundings
from nlframe.discretization.seam import seam_of
from nlframe.domains.base import distance_to
from nlframe.problem.model import Model

_MARGIN = 3.5  # Spacings by which the zone is deeper than the horizon: room for the seam's fits.
_BLEND_STEPS = 3.5  # To a horizon, in the stencil over which a two-point coefficient is averaged.
_CORRECTION = "near walls and material jumps, scattered points now have symmetric weights, which conserve"


def in_zone(model: Model, hazards: KDTree, x: FloatArray, spacing: float) -> Mask:
    """Which of the points lie in the zone."""
    depth = model.horizon + _MARGIN * spacing
    return hazards.query(x, distance_upper_bound=depth)[0] < depth


def faces_to(cells: Cells, held: Mask) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The faces from the other cells to the `held` ones: their places, their vector areas and the held points."""
    mixed = (held[cells.pairs].sum(axis=1) == 1) & (cells.areas > 0)
    pairs = np.where(held[cells.pairs[mixed, :1]], cells.pairs[mixed, ::-1], cells.pairs[mixed])
    near, far = cells.points[pairs.T]
    return (near + far) / 2, (far - near) * (cells.areas[mixed] / lengths(far - near))[:, None], far


def with_zone(
    model: Model, near: Surroundings, members: IndexArray, zone: Mask, rows: IndexArray, hazards: KDTree
) -> tuple[Surroundings, Callable[[IndexArray], Closure]]:
    """The surroundings with the rows of the `zone` added, and their closure.

    `members` numbers the points that have cells, and `rows` this rank's unknowns. `near` has the other rows' bonds.
    """
    conditions = model.conditions
    cells = near.surface.cells
    unit = near.spacing ** near.points.shape[1]
    unknown = near.unknown[members]
    count = len(near.points)
    anchors = anchors_of(cells, distance_to(model.domain, cells.points))
    # In the zone a collar is met at the surface, as surface data are.
    network = network_of(
        model,
        cells,
        anchors,
        open_areas(cells, anchors),
        unknown,
        np.zeros(len(members), dtype=bool),
        conditions.is_dirichlet,
    )
    hosts = np.where(unknown[cells.elements.cells], network.homes, -1)
    row_of = np.full(count, -1)
    row_of[rows] = np.arange(len(rows))
    cell_rows = row_of[members]
    own = (zone & (row_of >= 0))[members]
    links = network.links.joined(film_links(model, cells, cells.points, hosts))
    links = links.take(own[links.cells])
    pairs = np.concatenate([cells.pairs, cells.pairs[:, ::-1]])
    areas = np.tile(network.areas, 2)
    chosen = own[pairs[:, 0]] & (areas > 0)
    starts, ends = pairs[chosen].T
    conductances = areas[chosen] / lengths(cells.points[ends] - cells.points[starts])

    assert cells.centres is not None
    centres = np.tile(cells.centres, (2, 1))[chosen]
    reach = model.horizon + near.spacing
    beside = KDTree(near.points[near.unknown & ~zone]).query(centres, distance_upper_bound=reach)[0] < reach
    first = count + len(links.cells)
    seam = seam_of(near.points, near.unknown, members[pairs[chosen]], centres, beside, hazards, first)
    direct = conductances.copy()
    direct[seam.faces] = 0

    blends = None
    if not model.material.local:
        arms = cells.points[ends] - cells.points[starts]
        arms = np.concatenate([arms, links.ends - cells.points[links.cells], arms[seam.faces]])
        offsets = stencil_of(_BLEND_STEPS, np.ones(near.points.shape[1])) * model.horizon / _BLEND_STEPS
        blends = classical(np.arange(len(arms)), arms, offsets, model.gamma(lengths(offsets)))

    # Every row is weighed by its cell, which makes the zone's part of the matrix symmetric.
    volumes = near.measures.volumes
    one_sided = near.bonds.listed()
    weights = one_sided.weights * np.repeat(near.measures.scales[~zone[rows]] / unit, np.diff(one_sided.indptr))
    group = Group(
        cell_rows[np.concatenate([starts, links.cells, starts[seam.faces]])],
        np.concatenate([members[ends], np.arange(count, first + len(seam.faces))]),
        np.concatenate([direct, links.conductances, conductances[seam.faces]]) / unit,
    )
    bonds = replace(one_sided, weights=weights).among(zone[rows], lambda: [group], blends)
    measures = replace(near.measures, masses=volumes / unit, scales=np.full(len(rows), unit), classical=int(own.sum()))
    homes = np.where(hosts >= 0, cell_rows[hosts], -1)
    supply = accounting.supply_of(model, cells, homes, measures.scales)
    given = _given(model, near, members[~unknown])
    linked = replace(near, bonds=bonds, measures=measures, correction=_CORRECTION)
    linked = accounting.with_link_ends(accounting.with_unlinked_films(model, linked, hosts), links.ends)

    def close(outer: IndexArray) -> Closure:
        others = outer[outer < first]
        return seam.added_to(
            close_by_network(model, cells, linked.points, near.places, near.unknown, given, others, links, supply)
        )

    return accounting.with_link_ends(linked, seam.places), close


def _given(model: Model, near: Surroundings, held: IndexArray) -> IndexArray:
    """For each point of the collar its condition, and -1 for the other points."""
    conditions = model.conditions
    elements = near.surface.cells.elements
    given = np.full(len(near.points), -1)
    if not conditions.is_wall[elements.conditions].all():
        outside = np.flatnonzero(~near.unknown)
        # A one-sided row is too far from every wall to reach past it, so whatever it reaches is collar.
        reached = np.isin(outside, near.bonds.listed().neighbours)
        known = outside[reached | ~conditions.is_wall[elements.condition_near(near.points[outside])]]
        given[known] = elements.condition_near(near.points[known], ~conditions.is_wall)
    given[held] = conditions.at(near.points[held])
    return given
