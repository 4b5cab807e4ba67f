"""Finding thin layers of high contrast, which the bonds of a lattice leap over."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from nlframe import checks
from nlframe.arrays import TINIEST, FloatArray, IndexArray
from nlframe.discretization.patch import NO_KEY, Patch
from nlframe.discretization.weights import TOLERANCE
from nlframe.problem.model import Model

_CONTRAST = 9.9
_LONGEST = 12.5  # Spacings. With a longer horizon, leaping is what the user is after.
# Leapt points are a layer, and not the cap of a round grain or a fluke of a rough field, if so many touch each other.
_LEAST_POINTS = {1: 1, 2: 6, 3: 25}


def may_leap(model: Model, patch: Patch) -> bool:
    """Whether it is worth looking for such layers."""
    is_smooth = len(model.material.parts) == 1 and model.material.jumps_only_between_regions
    return patch.grid is not None and not (model.sharp or is_smooth) and model.horizon <= _LONGEST * patch.spacing


def leapt_layer(patch: Patch, horizon: float, diffusivities: FloatArray) -> str | None:
    """A warning if the material, which has these values at the patch's points, has such a layer. Collective."""
    grid = patch.grid
    low, high = patch.comm.extremes(diffusivities)
    if grid is None or high <= _CONTRAST * low:
        return None
    logarithms = np.log(diffusivities + TINIEST)
    for sense in (1, -1):  # Barriers, then conductors.
        points = np.concatenate(patch.comm.allgather(_leapt_points(patch, horizon, sense * logarithms)))
        points = points[np.lexsort(points.T[::-1])]
        layer = _largest_cluster(grid.sites_at(points))
        if len(layer) >= _LEAST_POINTS[grid.dim]:
            return (
                f"Near {checks.place(points[layer[len(layer) // 2]])} a layer of high contrast is thinner than the "
                "horizon, so bonds leap over it and it has far less effect than in the classical equation. For the "
                'classical effect, pass interfaces="sharp" to the Problem, or use a horizon below the thickness.'
            )
    return None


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
            nearest[ends - flat[places] > np.log(_CONTRAST)] = step
        is_leapt |= nearest.sum(axis=0) <= reach
    return patch.points[: patch.rows][is_leapt]
