"""The bonds of a lattice near a wall.

The diagonals of a rectangle of lattice points, of weight w each, send the same net flow to every point as its sides
of weight w each, if u is linear; a side of p unit edges, as those edges of weight p·w each. So a long bond whose
rectangle meets a wall is handed down to the unit edges, which the wall can cut. Handing down all of the stencil
gives the classical scheme.
"""

import itertools

import numpy as np
from scipy import ndimage

from nlframe.arrays import Array


def unit_weights(stencil: Array, weights: Array) -> Array:
    """The weight of a unit edge along each axis when every bond is handed down."""
    return weights @ stencil**2 / 2


def near_walls(fractions: Array, stencil: Array) -> Array:
    """Which sites are within reach of both an edge that is wholly open and one that is not, or have a cut edge."""
    size, whole = 2 * abs(stencil).max(axis=0) + 1, fractions == 1
    beside_shut = ndimage.maximum_filter(~whole.all(axis=0), size=size, mode="nearest")
    return beside_shut & ndimage.maximum_filter(fractions.any(axis=0), size=size, mode="nearest")


def row_weights(fractions: Array, near: Array, rows: Array, stencil: Array, weights: Array) -> Array:
    """The weights (rows, stencil) of the bonds of the sites `rows` (n, d), which are among the sites marked `near`.

    `fractions[axis]` is the open fraction of the unit edge from each site to the next along that axis.
    """
    dim, shape = stencil.shape[1], near.shape
    tables = [_summed(fractions[axis] < 1) for axis in range(dim)]
    sites = np.argwhere(near)
    numbers = np.cumsum(near.ravel(), dtype=np.int32).reshape(shape) - 1
    own = numbers[tuple(rows.T)]
    found, handed = np.zeros((len(rows), len(stencil))), np.zeros((dim, len(sites)))
    for column, (offset, weight) in enumerate(zip(stencil, weights)):
        kept = _is_open(tables, np.minimum(sites, sites + offset), np.maximum(sites, sites + offset))
        found[:, column] = weight * kept[own]
        starts = sites[~kept]
        for axis in np.flatnonzero(offset > 0):
            for step in range(offset[axis]):
                edges = starts + step * np.eye(dim, dtype=int)[axis]
                edges = edges[edges[:, axis] < shape[axis]]
                handed[axis, numbers[tuple(edges.T)][near[tuple(edges.T)]]] += weight * offset[axis]
    for axis, unit in enumerate(np.eye(dim, dtype=int)):
        for sign, lower in ((1, rows), (-1, rows - unit)):
            edges = tuple(lower.T)
            column = np.flatnonzero((stencil == sign * unit).all(axis=1))[0]
            found[:, column] += fractions[axis][edges] * np.where(near[edges], handed[axis, numbers[edges]], 0)
    return found


def _summed(flags: Array) -> Array:
    """A summed-area table: entry k counts the flags at the sites below k on every axis."""
    table = np.pad(flags, [(1, 0)] * flags.ndim).astype(np.int32)
    for axis in range(flags.ndim):
        np.cumsum(table, axis=axis, out=table)
    return table


def _is_open(tables: list[Array], lower: Array, upper: Array) -> Array:
    """Whether all unit edges of each rectangle of sites, from `lower` to `upper` inclusive, are wholly open."""
    shape, dim = np.array(tables[0].shape), lower.shape[1]
    strides = np.array(tables[0].strides) // tables[0].itemsize
    shut = np.zeros(len(lower), dtype=np.int32)
    for axis, table in enumerate(tables):
        if len(lower) and upper[0, axis] > lower[0, axis]:
            ends = [np.clip(end, 0, shape - 1) * strides for end in (lower, upper + (np.arange(dim) != axis))]
            for corner in itertools.product((0, 1), repeat=dim):
                places = sum(ends[end][:, k] for k, end in enumerate(corner))
                shut += (-1) ** (dim - sum(corner)) * table.ravel()[places]
    return shut == 0
