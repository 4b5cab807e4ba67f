"""A block of equal rectangular cells."""

import functools
from dataclasses import dataclass

import numpy as np

from nlframe.arrays import EPS, Array, FloatArray, IndexArray


@dataclass(frozen=True)
class Grid:
    """The cell with the integer `site` is centred at (site + `offset`)·`steps`; its key is its place in `shape`."""

    steps: FloatArray
    offset: FloatArray
    shape: tuple[int, ...]

    @classmethod
    def around(cls, lower: FloatArray, upper: FloatArray, step: float) -> "Grid":
        """Cubic cells that cover a box, with at least one to spare on every side."""
        counts = np.ceil((upper - lower) / step).astype(int) + 4
        return cls(np.full(len(lower), step), lower / step - 1.37, tuple(counts.tolist()))

    @property
    def dim(self) -> int:
        """The number of dimensions."""
        return len(self.shape)

    @property
    def spacing(self) -> float:
        """A cell's longest side."""
        return float(self.steps.max())

    @property
    def cell_volume(self) -> float:
        """A cell's length, area or volume."""
        return float(self.steps.prod())

    @functools.cached_property
    def bounds(self) -> tuple[FloatArray, FloatArray]:
        """The corners of the block."""
        return (self.offset - 0.5) * self.steps, (self.offset + self.shape - 0.5) * self.steps

    @functools.cached_property
    def tolerance(self) -> float:
        """The round-off in a coordinate: places closer than this are the same."""
        return 1e-11 * self.spacing + 4 * EPS * float(np.abs(self.bounds).max())

    def positions(self, sites: Array) -> FloatArray:
        """The centres of the cells at the (n, d) `sites`."""
        return (sites + self.offset) * self.steps

    def sites_at(self, x: FloatArray) -> IndexArray:
        """The sites of the cells that hold the (n, d) points."""
        return np.floor(x / self.steps - self.offset + 0.5).astype(np.int64)

    def keys(self, sites: IndexArray) -> IndexArray:
        """A number for each site. One beyond the block gets that of the nearest within."""
        return np.ravel_multi_index(tuple(sites.T), self.shape, mode="clip")

    def sites(self, keys: IndexArray) -> IndexArray:
        """The (n, d) sites that have these keys."""
        return np.column_stack(np.unravel_index(keys, self.shape))
