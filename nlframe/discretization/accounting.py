"""Which row and which condition each part of the surface is booked to."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from nlframe.arrays import Array, FloatArray, IndexArray, lengths, tensor_points
from nlframe.discretization.cells import Cells
from nlframe.discretization.closure import Supply, selection
from nlframe.discretization.patch import NO_KEY, NOBODY, Surface, Surroundings
from nlframe.discretization.walls import SLIVER, shared_by_nearest
from nlframe.domains.grid import Grid
from nlframe.problem.model import Model

_FARTHEST_HOST = 3  # Sites along each axis.


def surface_of(model: Model, cells: Cells, places: FloatArray, vectors: FloatArray, held: FloatArray) -> Surface:
    """The Dirichlet walls, and the faces at `places` with these `vectors` that lead to the points `held`."""
    conditions = model.conditions
    elements = cells.elements
    fixed = conditions.is_dirichlet[elements.conditions]
    if len(held):  # A collar of held points covers its part of the surface.
        fixed &= conditions.is_wall[elements.conditions]
    return Surface(
        cells,
        np.concatenate([elements.centroids[fixed], places]),
        np.concatenate([elements.vectors[fixed], vectors]),
        np.concatenate([elements.conditions[fixed], conditions.at(held)]),
    )


def supply_of(model: Model, cells: Cells, homes: IndexArray, scales: FloatArray) -> Supply:
    """Each flux element's heat goes to its row in `homes`, unless that is -1."""
    elements = cells.elements
    chosen = np.flatnonzero(model.conditions.is_flux[elements.conditions] & (homes >= 0))
    factors = elements.areas[chosen] / scales[homes[chosen]]
    return Supply(selection(homes[chosen], np.arange(len(chosen)), (len(scales), len(chosen)), factors), chosen)


def with_unlinked_films(model: Model, near: Surroundings, homes: IndexArray) -> Surroundings:
    """The surroundings, told which elements with a film have no cell in `homes`."""
    elements = near.surface.cells.elements
    unlinked = np.flatnonzero(model.conditions.has_film[elements.conditions] & (homes < 0))
    return replace(near, surface=replace(near.surface, unlinked_films=unlinked))


def with_link_ends(near: Surroundings, ends: FloatArray) -> Surroundings:
    """The surroundings with these further outer points."""
    return replace(
        near,
        points=np.concatenate([near.points, ends]),
        keys=np.concatenate([near.keys, np.full(len(ends), NO_KEY)]),
        owners=np.concatenate([near.owners, np.full(len(ends), NOBODY, dtype=near.owners.dtype)]),
        unknown=np.concatenate([near.unknown, np.zeros(len(ends), dtype=bool)]),
    )


def excess_of(
    model: Model, cells: Cells, places: FloatArray, volumes: FloatArray, rows: IndexArray, count: int
) -> sparse.csr_array:
    """Volumes at `places`, booked to the nearest Dirichlet wall and to their `rows` of `count`, unless -1."""
    elements = cells.elements
    shape = (len(model.conditions.names), count)
    fixes_value = model.conditions.fixes_value
    cell_volume = elements.spacing ** places.shape[1]
    real = (rows >= 0) & (abs(volumes) > SLIVER * cell_volume)
    if not fixes_value[elements.conditions].any() or not real.any():
        return sparse.csr_array(shape)
    fixed = np.flatnonzero(fixes_value[elements.conditions])
    place, nearest, fractions = shared_by_nearest(elements.centroids[fixed], places[real], elements.spacing)
    numbers = elements.conditions[fixed[nearest]]
    kept = model.conditions.conducts[numbers]  # At a free surface the body is its points' cells.
    return selection(numbers[kept], rows[real][place][kept], shape, (volumes[real][place] * fractions)[kept])


def whole_cell_excess(
    model: Model,
    cells: Cells,
    grid: Grid,
    fractions_at: Callable[[IndexArray], Array],
    rows_at: Callable[[IndexArray], IndexArray],
    count: int,
) -> sparse.csr_array:
    """The excess if the equations count a fraction of each unknown's cell, whatever part of it is in the body.

    `fractions_at` and `rows_at` give the fraction and this rank's row (or -1) at any sites.
    """
    sites = grid.sites_at(cells.points[cells.cut])
    volumes = cells.volumes[cells.cut] - grid.cell_volume * fractions_at(sites)
    if model.domain.own_cloud() is not None:  # Its body is its points' cells.
        volumes[:] = 0
    offsets = tensor_points([np.arange(-_FARTHEST_HOST, _FARTHEST_HOST + 1)] * grid.dim)
    rows = np.full(len(sites), -1)
    waiting = np.flatnonzero(volumes)
    for offset in offsets[np.argsort(lengths(offsets * grid.steps), kind="stable")]:
        if len(waiting) == 0:
            break
        hosted = fractions_at(sites[waiting] + offset) > 0
        rows[waiting[hosted]] = rows_at(sites[waiting[hosted]] + offset)
        waiting = waiting[~hosted]
    return excess_of(model, cells, grid.positions(sites), volumes, rows, count)
