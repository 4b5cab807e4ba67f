"""Bonds that stand for others.

Near a wall a short bond carries the weight of long ones. A two-point coefficient can depend on a bond's length, so
such a bond takes the weighted mean of the coefficients of those that it stands for, each centred on it.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from nlframe.arrays import FloatArray, IndexArray, lengths
from nlframe.discretization.long_bonds import Column, Part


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


def handed_down(columns: list[Column], parts: Iterable[Part], offsets: FloatArray) -> Blends:
    """Blends for the bonds in the `columns`, numbered one column after the other, which are the sum of the `parts`."""
    firsts = np.cumsum([0, *(len(column.rows) for column in columns)])
    receiving = {taker for taker, giver, _ in parts if taker != giver}
    found = [(np.zeros(0, dtype=int), offsets[:0], np.zeros(0))]
    for taker, giver, weights in parts:
        column = columns[taker]
        chosen = np.flatnonzero((weights[column.rows] != 0) & (taker in receiving))
        fractions = weights[column.rows[chosen]] / column.weights[chosen]
        found.append((firsts[taker] + chosen, np.tile(offsets[giver], (len(chosen), 1)), fractions))
    return Blends(*map(np.concatenate, zip(*found)))
