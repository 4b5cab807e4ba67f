"""Finding thin layers of high contrast, which the bonds of a lattice leap over."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from nlframe import checks
from nlframe.arrays import TINIEST, FloatArray, IndexArray, spread
from nlframe.discretization.interfaces import Tracer
from nlframe.discretization.patch import NO_KEY, Patch
from nlframe.discretization.weights import TOLERANCE
from nlframe.domains.base import bounds_of
from nlframe.domains.grid import Grid
from nlframe.problem.model import Model

HIGH_CONTRAST = 9.9  # From which a thin feature is warned of: 10, with room for round-off.
_LINES, _SAMPLES = {1: 1, 2: 4, 3: 5}, 8  # Along each axis, and the places looked at in each spacing of them.
_LONGEST = 12.5  # Spacings. With a longer horizon, leaping is what the user is after.
# Leapt points are a layer, and not the cap of a round grain or a fluke of a rough field, if so many touch each other.
_LEAST_POINTS = {1: 1, 2: 6, 3: 25}


def may_leap(model: Model, patch: Patch) -> bool:
    """Whether it is worth looking for such layers."""
    is_smooth = len(model.material.parts) == 1 and model.material.jumps_only_between_regions
    return not (model.sharp or is_smooth) and model.horizon <= _LONGEST * patch.spacing


def leapt_layer(patch: Patch, horizon: float, diffusivities: FloatArray) -> str | None:
    """A warning if the material, which has these values at the patch's points, has such a layer. Collective."""
    grid = patch.grid
    low, high = patch.comm.extremes(diffusivities)
    if grid is None or high <= HIGH_CONTRAST * low:
        return None
    logarithms = np.log(diffusivities + TINIEST)
    for sense in (1, -1):  # Barriers, then conductors.
        points = np.concatenate(patch.comm.allgather(_leapt_points(patch, horizon, sense * logarithms)))
        points = points[np.lexsort(points.T[::-1])]
        layer = _largest_cluster(grid.sites_at(points))
        if len(layer) >= _LEAST_POINTS[grid.dim]:
            return _message(points[layer[len(layer) // 2]])
    return None


def _message(place: FloatArray) -> str:
    return (
        f"Near {checks.place(place)} a layer of high contrast is thinner than the horizon, so bonds leap over it and "
        'it has far less effect than in the classical equation. For the classical effect, pass interfaces="sharp" to '
        "the Problem, or use a horizon below the thickness."
    )


def unseen_layer(model: Model, patch: Patch, xi: FloatArray) -> str | None:
    """The same warning for a layer that may hold no point. It is looked for on a few lines, at this xi."""
    if not model.material.local or not any(part.may_jump for part in model.material.parts):
        return None
    if patch.grid is not None:
        place = _between_points(model, patch.grid, xi, _SAMPLES)
        return None if place is None else _message(place)
    # A layer that is thinner than the spacing lies between the points of one of these two.
    coarse = Grid.around(*bounds_of(model.domain), 2 * patch.spacing)
    for grid in (coarse, replace(coarse, offset=coarse.offset + 0.5)):
        place = _between_points(model, grid, xi, 2 * _SAMPLES)
        if place is not None:
            return (
                f"Near {checks.place(place)} a layer of high contrast is hardly thicker than the distance between the "
                'points, or thinner, so it has holes. Pass interfaces="sharp" to the Problem, or use a finer cloud.'
            )
    return None


def _between_points(model: Model, grid: Grid, xi: FloatArray, samples: int) -> FloatArray | None:
    """The place of a layer that lies between two neighbours on the `grid`, if there is one."""
    through = (np.array(grid.shape) * (0.1 + 0.8 * spread(_LINES[grid.dim], grid.dim))).astype(int)
    starts, ends = [], []
    for axis, unit in enumerate(np.eye(grid.dim, dtype=int)):
        sites = np.concatenate(through[:, None] * (1 - unit) + np.arange(grid.shape[axis])[:, None] * unit)
        starts.append(grid.positions(sites))
        ends.append(grid.positions(sites + unit))
    lines = np.concatenate(starts), np.concatenate(ends)
    try:
        with np.errstate(all="ignore"):
            jumps = Tracer(model, grid.spacing, xi[None], samples=samples).jumps(*lines).inner()
    except Exception:  # A function need not be defined between the points.
        return None
    layers = jumps.layers()
    layers = layers[abs(jumps.after[layers, 1] - jumps.before[layers, 1]) > np.log(HIGH_CONTRAST)]
    return jumps.places(*lines)[layers[0]] if len(layers) >= min(grid.dim, 2) else None


def _largest_cluster(sites: IndexArray) -> IndexArray:
    """The numbers of the most sites that are joined by sides or corners."""
    if len(sites) == 0:
        return np.zeros(0, dtype=int)
    pairs = KDTree(sites).query_pairs(1, p=np.inf, output_type="ndarray")
    touching = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(sites), len(sites)))
    labels = connected_components(touching, directed=False)[1]
    return np.flatnonzero(labels == np.bincount(labels).argmax())


def _leapt_points(patch: Patch, horizon: float, logarithms: FloatArray) -> FloatArray:
    """This rank's unknowns whose `logarithms` lie far below those of both ends of a bond that passes over them."""
    grid = patch.grid
    assert grid is not None
    if patch.rows == 0:
        return patch.points[:0]
    listed = np.flatnonzero(patch.keys != NO_KEY)
    reaches = (horizon * (1 - TOLERANCE) / grid.steps).astype(int)
    sites = grid.sites_at(patch.points[listed])
    sites = sites - sites.min(axis=0) + reaches
    block = np.full(sites.max(axis=0) + reaches + 1, np.nan, dtype=np.float32)
    places = np.ravel_multi_index(tuple(sites.T), block.shape)
    strides = np.array(block.strides) // block.itemsize
    flat = block.ravel()
    flat[places] = logarithms[listed]
    places = places[: patch.rows]
    is_leapt = np.zeros(patch.rows, dtype=bool)
    for stride, reach in zip(strides, reaches):
        nearest = np.full((2, patch.rows), reach)  # Steps to the first point, either way, that differs so.
        for step in range(reach - 1, 0, -1):
            ends = flat[places + step * stride * np.array([[1], [-1]])]
            nearest[ends - flat[places] > np.log(HIGH_CONTRAST)] = step
        is_leapt |= nearest.sum(axis=0) <= reach
    return patch.points[: patch.rows][is_leapt]
