"""The bonds of a lattice near a wall.

The diagonals of a rectangle of lattice points, of weight w each, send the same net flow to every point as its sides
of weight w each, if u is linear; a side of p unit edges, as those edges of weight p·w each. So a long bond keeps
only the fraction of its weight that the least open edge of its rectangle lets through, and hands the rest down to the
unit edges, which a wall can cut. Handing down all of the stencil gives the classical scheme.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nlframe.arrays import FloatArray, IndexArray, Mask

Part = tuple[int, int, FloatArray]


@dataclass(frozen=True)
class Column:
    """The `rows` that have a bond along one offset of the stencil, and its `weights`."""

    rows: IndexArray
    weights: FloatArray


def passable_edges(fractions: FloatArray, marked: Mask) -> FloatArray:
    """The open `fractions` of the unit edges, with 0 for those that have an end in a `marked` cell."""
    if not marked.any():
        return fractions
    return fractions * np.array([~(marked | np.roll(marked, -1, axis)) for axis in range(marked.ndim)])


def unit_weights(stencil: IndexArray, weights: FloatArray) -> FloatArray:
    """The weight of a unit edge along each axis when every bond is handed down."""
    return weights @ stencil**2 / 2


def near_walls(fractions: FloatArray, stencil: IndexArray) -> Mask:
    """Which sites are within the stencil's reach of an edge that is not wholly open."""
    return ndimage.maximum_filter((fractions < 1).any(axis=0), size=2 * abs(stencil).max(axis=0) + 1, mode="nearest")


def row_weights(
    fractions: FloatArray, passable: FloatArray, places: IndexArray, stencil: IndexArray, weights: FloatArray
) -> Iterable[Part]:
    """The weights of the bonds of the rows at these flat `places`, part by part.

    Each part is the column of the stencil whose bond gets it, the column that it comes from, and a weight for each row.
    `fractions[axis]` is the open fraction of the unit edge from each site to the next along that axis, and
    `passable[axis]` the fraction that long bonds may take.
    """
    shape = fractions.shape[1:]
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])
    units = np.eye(stencil.shape[1], dtype=int)
    columns = {offset: column for column, offset in enumerate(map(tuple, stencil.tolist()))}

    def at(block: FloatArray, shift: IndexArray) -> FloatArray:
        return block.take(places + shift @ strides, mode="clip")

    for sides in np.unique(abs(stencil), axis=0):
        least = _least_open(passable, sides)
        for column in np.flatnonzero((abs(stencil) == sides).all(axis=1)).tolist():
            offset = stencil[column]
            weight = weights[column]
            corner = np.minimum(offset, 0)
            kept = at(least, corner)
            yield column, column, weight * kept
            for axis in np.flatnonzero(offset):
                # The row's edge along this axis lies in the sides of the bonds that start up to so many steps back.
                step = np.sign(offset[axis]) * units[axis]
                opening = at(fractions[axis], np.minimum(step, 0))
                handed = opening - kept
                for back in range(1, abs(offset[axis])):
                    handed += opening - at(least, corner - back * step)
                yield columns[tuple(step.tolist())], column, weight * abs(offset[axis]) * handed


def by_column(parts: Iterable[Part], stencil: IndexArray) -> Iterator[tuple[int, Column]]:
    """The sum of the parts for each numbered column. Only a unit edge gets more than one, so those come last."""
    is_unit = abs(stencil).sum(axis=1) == 1
    sums: dict[int, FloatArray] = {}
    for taker, _, weights in parts:
        if is_unit[taker]:
            sums[taker] = sums.get(taker, 0) + weights
        else:
            yield taker, _nonzero(weights)
    for taker, weights in sums.items():
        yield taker, _nonzero(weights)


def _nonzero(weights: FloatArray) -> Column:
    rows = np.flatnonzero(weights).astype(np.int32)
    return Column(rows, weights[rows])


def _least_open(fractions: FloatArray, sides: IndexArray) -> FloatArray:
    """For the rectangle with these sides that has each site as its lowest corner: its least open unit edge."""
    least = None
    for axis in np.flatnonzero(sides):
        sizes = sides + (np.arange(len(sides)) != axis)
        along = ndimage.minimum_filter(fractions[axis], size=sizes, origin=-(sizes // 2), mode="constant")
        least = along if least is None else np.minimum(least, along)
    assert least is not None
    return least
