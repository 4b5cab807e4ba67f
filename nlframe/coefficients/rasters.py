"""The blocks of lattice points on which rough fields are drawn, and how a study tells the fields which to use."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from nlframe.arrays import FloatArray, IndexArray

ON_SITE = 1e-6  # Steps: a point so near a site lies on it.
WRONG_LAW = "conditioning"  # The topic of a doubt that rules out a level, whose draws would bias a multilevel study.
SITES_PER_SPACING = 2  # Off a study's lattice. Interpolation then blurs little that its points could resolve.
_LEAST_MARGIN = 4  # Steps. Margins double from here, so that a result's points lead back to the raster of its study.
_DIGITS = 7  # Of a shift.
_SPARSEST = 16  # Sites for each point, up to which points count as lying on a lattice.
_FINEST_DIVISION = 8  # Of a step, to reach the sites of another raster.


@dataclass(frozen=True)
class Raster:
    """The sites (`first` + k + `shift`)·`steps`, for 0 <= k < `shape`."""

    steps: tuple[float, ...]
    shift: tuple[float, ...]
    first: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def between(cls, steps: ArrayLike, shift: ArrayLike, first: IndexArray, last: IndexArray) -> "Raster":
        """The one with these sites at its corners."""
        steps, shift = (tuple(np.broadcast_to(values, len(first)).astype(float).tolist()) for values in (steps, shift))
        return cls(steps, shift, tuple(first.tolist()), tuple((last - first + 1).tolist()))

    @classmethod
    def around(cls, bounds: Sequence[FloatArray], steps: ArrayLike, shift: ArrayLike, reach: float) -> "Raster":
        """The sites in a box, and at least as far as the `reach` around it."""
        steps = np.asarray(steps, dtype=float)
        shift = np.round(np.asarray(shift, dtype=float) % 1, _DIGITS) % 1
        needed = np.maximum(reach / steps - ON_SITE, _LEAST_MARGIN)
        margin = 2 ** np.ceil(np.log2(np.floor(needed))).astype(np.int64)
        first = np.floor(bounds[0] / steps - shift + ON_SITE).astype(np.int64)
        last = np.ceil(bounds[1] / steps - shift - ON_SITE).astype(np.int64)
        return cls.between(steps, shift, first - margin, last + margin)

    @classmethod
    def under(cls, x: FloatArray) -> "Raster | None":
        """The smallest one that has all of the (n, d) points as sites, if they lie on a lattice."""
        lower = x.min(axis=0)
        sides = x.max(axis=0) - lower
        counts = np.zeros(len(sides))
        for axis, column in enumerate(x.T):
            gaps = np.diff(np.unique(column))
            gaps = gaps[gaps > ON_SITE * sides.max() / len(x)]
            if len(gaps):
                counts[axis] = np.round(gaps / gaps.min()).sum()
        if not counts.any() or np.prod(counts + 1) > _SPARSEST * len(x):
            return None
        steps = sides / np.maximum(counts, 1)
        steps[counts == 0] = steps.max()
        places = (x - lower) / steps
        if abs(places - places.round()).max() > ON_SITE:
            return None
        first = np.floor(lower / steps + ON_SITE).astype(np.int64)
        return cls.between(steps, lower / steps - first, first, first + counts.astype(np.int64))

    @property
    def size(self) -> int:
        """The number of sites."""
        return math.prod(self.shape)

    @property
    def corners(self) -> FloatArray:
        """The first and the last site, (2, d)."""
        return self.positions(np.array([np.zeros(len(self.shape)), np.subtract(self.shape, 1)]))

    def positions(self, places: FloatArray | IndexArray) -> FloatArray:
        """The points that lie so many steps from the first site."""
        return (places + self.first + self.shift) * self.steps

    def places(self, x: FloatArray) -> FloatArray:
        """How many steps the points lie from the first site. For a site, whole numbers."""
        places = x / self.steps - self.shift - self.first
        return np.where(abs(places - places.round()) < ON_SITE, places.round(), places)

    def is_like(self, other: "Raster") -> bool:
        """Whether the two have the same sites, but for round-off."""
        return self.shape == other.shape and np.allclose(self.places(other.corners), self.places(self.corners), 0, 1e-3)

    def steps_beyond(self, x: FloatArray) -> FloatArray:
        """How many steps each point lies outside it."""
        places = self.places(x)
        return abs(places - np.clip(places, 0, np.subtract(self.shape, 1))).max(axis=1)

    def including(self, x: FloatArray, margin: int) -> "Raster":
        """The same, enlarged to hold these points with so many sites on each side."""
        places = self.places(x)
        first = np.minimum(np.floor(places.min(axis=0)) - margin, 0).astype(np.int64)
        last = np.maximum(np.ceil(places.max(axis=0)) + margin, np.subtract(self.shape, 1)).astype(np.int64)
        return Raster.between(self.steps, self.shift, first + self.first, last + self.first)

    def slices_in(self, finer: "Raster") -> tuple[slice, ...]:
        """Where its sites lie in a raster that has them all."""
        first, last = finer.places(self.corners).astype(int).tolist()
        strides = np.round(np.divide(self.steps, finer.steps)).astype(int).tolist()
        return tuple(slice(start, end + 1, stride) for start, end, stride in zip(first, last, strides))


def common_raster(rasters: Sequence[Raster]) -> Raster:
    """The smallest raster with all sites of these, whose steps differ by powers of two."""
    finest = min(rasters, key=lambda raster: raster.steps)
    corners = np.concatenate([raster.corners for raster in rasters])
    places = finest.places(corners)
    division = 1
    while abs(division * places - np.round(division * places)).max() > _FINEST_DIVISION * ON_SITE:
        division *= 2
        assert division <= _FINEST_DIVISION
    sites = np.round(division * (places + finest.first)).astype(np.int64)
    shift = np.multiply(finest.shift, division)
    return Raster.between(np.divide(finest.steps, division), shift, sites.min(axis=0), sites.max(axis=0))


@dataclass(frozen=True)
class Drawing:
    """How a solve reads rough fields, and what it learns of all fields that it reads.

    Attributes
    ----------
    raster, partners
        Where it reads them, and where other solves must see the same draws.
    keys, home
        The entries of its xi. A draw with any other key is a fixed material, which every lattice reads from the
        `home` raster, that of the user's own points.
    is_users
        Whether it is on those points. A trial, or another lattice, refuses nothing.
    spacing, reach
        The spacing of the user's points, and how far they lie outside the body's bounds.
    truncations
        For each field of a few modes: what gives the share of its variance that is dropped, and the effect if known.
    doubts
        By topic, for the study to warn of.
    """

    raster: Raster
    partners: tuple[Raster, ...] = ()
    keys: frozenset[float] = frozenset()
    home: Raster | None = None
    is_users: bool = False
    spacing: float = 0.0
    reach: float = 0.0
    truncations: dict[int, Callable[[], tuple[float, float | None]]] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)

    def at_node(self, xi: FloatArray, partners: tuple[Raster, ...]) -> "Drawing":
        """The same for one solve."""
        return replace(self, partners=partners, keys=frozenset(xi.tolist()))

    def rasters_for(self, key: float) -> tuple[Raster, ...]:
        """Where the draw with this key is read, and then its partners."""
        return (self.raster, *self.partners) if key in self.keys else (self.home or self.raster,)

    @contextmanager
    def active(self) -> Iterator[None]:
        """Hold for every field that the block evaluates, also from within a user's function."""
        token = ACTIVE.set(self)
        try:
            yield
        finally:
            ACTIVE.reset(token)


ACTIVE: ContextVar[Drawing | None] = ContextVar("drawing", default=None)
