"""Small operations on arrays that every layer needs."""

import enum
import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # Of any kind, where several are meant.
FloatArray = NDArray[np.floating[Any]]
IndexArray = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Same = TypeVar("Same", bound=Array)

EPS = float(np.finfo(float).eps)
TINIEST = 1e-300  # Keeps a divisor from being zero, and changes no other.
# Numbers in a chunk: as a rule, for a loop that gains from the cache, and for one with a high cost per chunk.
_USUAL_BUDGET, SMALL_BUDGET, LARGE_BUDGET = 1 << 19, 1 << 16, 1 << 22
POINT_WIDTH = 8  # Numbers that the work on one point takes at a time, such as its distance to the surface.


def chunks(count: int, width: float = 1, budget: int = _USUAL_BUDGET) -> Iterator[slice]:
    """Cut `count` rows of `width` numbers into slices of about `budget` numbers, to bound temporaries."""
    step = max(1, int(budget // max(width, 1)))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def tensor_points(axes: Sequence[Array]) -> Array:
    """All combinations of the axes' values, (n, d), the last axis running fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def lengths(vectors: FloatArray) -> FloatArray:
    """Euclidean length along the last axis."""
    return np.sqrt(np.einsum("...k,...k->...", vectors, vectors))


def ball_volume(dim: int) -> float:
    """The volume of the unit ball."""
    return math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)


def harmonic_mean(first: FloatArray, second: FloatArray) -> FloatArray:
    """It is 0 where either is."""
    with np.errstate(divide="ignore"):
        return 2 / (1 / first + 1 / second)


def unit_vectors(vectors: FloatArray) -> FloatArray:
    """The rows scaled to length 1. A row of zeros stays so."""
    return vectors / np.maximum(lengths(vectors), TINIEST)[:, None]


def dot(first: FloatArray, second: FloatArray) -> FloatArray:
    """The scalar product along the last axis."""
    return np.einsum("...k,...k->...", first, second)


def sum_by(labels: IndexArray, values: FloatArray, count: int) -> FloatArray:
    """The sums (count, ...) of the rows of `values` that have each label."""
    columns = values.reshape(len(values), math.prod(values.shape[1:])).T
    sums = np.column_stack([np.bincount(labels, column, count) for column in columns])
    return sums.reshape(count, *values.shape[1:]).astype(float, copy=False)


def least_by(labels: IndexArray, values: FloatArray) -> IndexArray:
    """For each label that occurs, in rising order, the number of its entry with the least value."""
    order = np.lexsort((values, labels))
    return order[np.flatnonzero(np.diff(labels[order], prepend=-1))]


def ranges(starts: IndexArray, counts: IndexArray) -> IndexArray:
    """All of arange(start, start + count), one after the other."""
    return np.arange(counts.sum(dtype=np.int64)) + np.repeat(starts - (np.cumsum(counts) - counts), counts)


def read_only(array: Same) -> Same:
    """A view that a user's function cannot change by accident."""
    view = array.view()
    view.flags.writeable = False
    return view


def spread(count: int, dim: int) -> FloatArray:
    """`count` evenly spread points of the unit cube, always the same ones."""
    steps = np.sqrt([2.0, 3.0, 5.0])[:dim]
    return (0.5 + np.arange(1, count + 1)[:, None] * steps) % 1.0


class Stream(enum.IntEnum):
    """Independent sequences of `noise`, by their use. Stored checksums and sampled points rest on these numbers."""

    SYMMETRY_LEFT = 1
    SYMMETRY_RIGHT = 2
    CHECKSUM = 3
    PROBE_DIRECTION = 4
    PROBE_BLEND = 5
    MADE_UP_FIELD = 6
    TIME_WEIGHTS = 7
    MATRIX_PROBE = 8
    LOAD_TIMES = 9
    TYPICAL_NODE = 10  # And the next two.
    MIXED_LEVELS = 12
    LOAD_WEIGHTS = 12  # And the next three.
    SAMPLED_POINTS = 16
    DISTURBANCE = 17


def noise(keys: IndexArray, stream: int = 0) -> FloatArray:
    """A fixed pseudo-random number in [-1, 1) for each integer key, whichever rank holds the key."""
    state = keys.astype(np.uint64) + np.uint64(1 + 7919 * stream)
    for multiplier in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        state *= np.uint64(multiplier)
        state ^= state >> np.uint64(29)
    return (state >> np.uint64(11)) / 2.0**52 - 1.0


def unsigned(indices: IndexArray) -> IndexArray:
    """Indices as compiled loops take them. Having no sign spares every access a test for a negative one."""
    return np.ascontiguousarray(indices, dtype=np.int32).view(np.uint32)
