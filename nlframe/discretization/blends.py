"""Bonds that stand for others.

Near a wall a short bond carries the weight of long ones. A two-point coefficient can depend on a bond's length, so
such a bond takes the weighted mean of the coefficients of those that it stands for, each centred on it.
"""

from dataclasses import dataclass

import numpy as np

from nlframe.arrays import FloatArray, IndexArray, lengths


@dataclass(frozen=True)
class Blends:
    """The bond `bonds[k]` stands, by the part `fractions[k]`, for one with the offset `offsets[k]`."""

    bonds: IndexArray
    offsets: FloatArray
    fractions: FloatArray

    def joined(self, other: "Blends") -> "Blends":
        """These, then the other's."""
        return Blends(*(np.concatenate(pair) for pair in zip(vars(self).values(), vars(other).values())))


def classical(bonds: IndexArray, arms: FloatArray, offsets: FloatArray, weights: FloatArray) -> Blends:
    """Blends for bonds along `arms` that stand for a whole stencil, of `offsets` (m, d) and `weights`."""
    along = (arms / lengths(arms)[:, None]) @ offsets.T
    parts = weights * np.maximum(along, 0) ** 2
    bond, column = np.nonzero(parts)
    return Blends(bonds[bond], offsets[column], parts[bond, column] / parts.sum(axis=1)[bond])


def handed_down(table: FloatArray, parts: list[tuple[int, int, FloatArray]], offsets: FloatArray) -> Blends:
    """Blends for the bonds in a `table` (stencil, rows) of weights, numbered row by row, that is the sum of `parts`.

    A part is the column that gets it, the column that it comes from, and a weight for each row.
    """
    numbers = np.cumsum(table.T != 0).reshape(table.T.shape) - 1
    receiving = {column for column, source, _ in parts if column != source}
    found = []
    for column, source, weights in parts:
        rows = np.flatnonzero((weights != 0) & (table[column] != 0) & (column in receiving))
        found.append(
            (numbers[rows, column], np.tile(offsets[source], (len(rows), 1)), weights[rows] / table[column, rows])
        )
    return Blends(*map(np.concatenate, zip(*found)))
