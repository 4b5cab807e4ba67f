"""Dividing space among ranks by recursive coordinate bisection."""

from collections.abc import Iterator

import numpy as np

from nlframe.arrays import Array, FloatArray, IndexArray

_PREFERENCE = 0.95  # For each earlier axis, which keeps the choice steady on a square.


def _bisect(sample: Array, block: FloatArray, parts: int) -> Iterator[FloatArray]:
    if parts == 1:
        yield block
        return
    axis = 0
    cut = np.clip(0.0, *block[:, 0])
    if len(sample):
        axis = int(np.argmax(np.ptp(sample, axis=0) * _PREFERENCE ** np.arange(sample.shape[1])))
        cut = np.quantile(sample[:, axis], parts // 2 / parts)
    low = block.copy()
    high = block.copy()
    below = sample[:, axis] < cut
    low[1, axis] = high[0, axis] = cut
    yield from _bisect(sample[below], low, parts // 2)
    yield from _bisect(sample[~below], high, parts - parts // 2)


def bisect(sample: Array, parts: int) -> FloatArray:
    """Blocks (parts, 2, d), as lower and open upper corners, that tile all space and share the sample points evenly."""
    return np.array(list(_bisect(sample, np.outer([-np.inf, np.inf], np.ones(sample.shape[1])), parts)))


def owners_of(x: Array, blocks: Array) -> IndexArray:
    """The number of the block that holds each point."""
    owners = np.zeros(len(x), dtype=np.int32)
    if len(x) and len(blocks) > 1:
        near = ((blocks[:, 0] <= x.max(axis=0)) & (blocks[:, 1] > x.min(axis=0))).all(axis=1)
        for number in np.flatnonzero(near):
            owners[((x >= blocks[number, 0]) & (x < blocks[number, 1])).all(axis=1)] = number
    return owners
