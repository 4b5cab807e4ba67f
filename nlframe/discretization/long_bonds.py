"""The bonds of a lattice near a wall.

The diagonals of a rectangle of lattice points, of weight w each, send the same net flow to every point as its sides
of weight w each, if u is linear; a side of p unit edges, as those edges of weight p·w each. So a long bond keeps
only the share of its weight that the least open edge of its rectangle lets through, and hands the rest down to the
unit edges, which a wall can cut. Handing down all of the stencil gives the classical scheme.
"""

import numpy as np
from scipy import ndimage

from nlframe.arrays import Array


def unit_weights(stencil: Array, weights: Array) -> Array:
    """The weight of a unit edge along each axis when every bond is handed down."""
    return weights @ stencil**2 / 2


def near_walls(fractions: Array, stencil: Array) -> Array:
    """Which sites are within reach of both an edge that conducts and one that is not wholly open."""
    size, whole = 2 * abs(stencil).max(axis=0) + 1, fractions == 1
    beside_shut = ndimage.maximum_filter(~whole.all(axis=0), size=size, mode="nearest")
    return beside_shut & ndimage.maximum_filter(fractions.any(axis=0), size=size, mode="nearest")


def row_weights(fractions: Array, near: Array, rows: Array, stencil: Array, weights: Array) -> Array:
    """The weights (rows, stencil) of the bonds of the sites `rows` (n, d), which are among the sites marked `near`.

    `fractions[axis]` is the open fraction of the unit edge from each site to the next along that axis.
    """
    dim, sites = stencil.shape[1], np.argwhere(near)
    numbers = np.cumsum(near.ravel(), dtype=np.int32).reshape(near.shape) - 1
    own, units = numbers[tuple(rows.T)], np.eye(dim, dtype=int)
    found, handed = np.zeros((len(rows), len(stencil))), np.zeros((dim, len(sites)))
    own_fractions = fractions[(slice(None), *sites.T)]
    for sides in np.unique(abs(stencil), axis=0):
        least = _least_open(fractions, sides)
        for column in np.flatnonzero((abs(stencil) == sides).all(axis=1)):
            offset, weight = stencil[column], weights[column]
            corners = sites + np.minimum(offset, 0)
            found[:, column] = weight * least[tuple(corners[own].T)]
            for axis in np.flatnonzero(offset > 0):
                for step in range(offset[axis]):
                    # The bond that starts this many steps before each site has the site's edge in its side.
                    kept = least[tuple(np.maximum(corners - step * units[axis], 0).T)]
                    handed[axis] += weight * offset[axis] * (own_fractions[axis] - kept)
    for axis, unit in enumerate(units):
        for sign, lower in ((1, rows), (-1, rows - unit)):
            column = np.flatnonzero((stencil == sign * unit).all(axis=1))[0]
            found[:, column] += np.where(near[tuple(lower.T)], handed[axis, numbers[tuple(lower.T)]], 0)
    return found


def _least_open(fractions: Array, sides: Array) -> Array:
    """For the rectangle with these sides that has each site as its lowest corner: its least open unit edge."""
    least = None
    for axis in np.flatnonzero(sides):
        sizes = sides + (np.arange(len(sides)) != axis)
        along = ndimage.minimum_filter(fractions[axis], size=sizes, origin=-(sizes // 2), mode="constant")
        least = along if least is None else np.minimum(least, along)
    assert least is not None
    return least
