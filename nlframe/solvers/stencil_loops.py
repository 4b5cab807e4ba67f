"""The stencil operator's compiled loops, in double and in single precision.

They work on flat *blocks*, in which a regular row's neighbours lie at fixed jumps from it.
"""

import numpy as np

from nlframe.arrays import FloatArray, IndexArray
from nlframe.compiled import compiled

LONGEST_SPAN = 1024  # Places. A span's sums and its neighbours then stay in the nearest caches.
_READ = "Array(f8, 1, 'C', readonly=True)"


def _spread(
    values: FloatArray,
    places: IndexArray,
    indptr: IndexArray,
    sources: IndexArray,
    factors: FloatArray,
    images: IndexArray,
    scale: float,
    block: FloatArray,
) -> None:
    """Put scale·`values` at their places, and the combinations of them that a CSR matrix gives at the `images`."""
    for i in range(len(values)):
        block[places[i]] = scale * values[i]
    for i in range(len(images)):
        total = 0.0
        for entry in range(indptr[i], indptr[i + 1]):
            total += factors[entry] * values[sources[entry]]
        block[images[i]] = scale * total


def _sum_regular(
    spans: IndexArray,
    jumps: IndexArray,
    weights: FloatArray,
    tiny: float,
    a: FloatArray,
    centres: FloatArray,
    ends: FloatArray,
    places: IndexArray,
    factors: FloatArray,
    scale: float,
    sums: FloatArray,
) -> None:
    """sums_i = scale·factors_i·Σ w·a_j / (a_i + a_j)·(centres_i - ends_j).

    A span is a first place, a length, a first row and an end row. Its places are the innermost loop, which so
    vectorises. Opposite bonds share a division, and working A out anew is as fast as loading it.
    """
    work = np.empty(LONGEST_SPAN, a.dtype)
    for span in range(len(spans)):
        start = spans[span, 0]
        length = spans[span, 1]
        for i in range(length):
            work[i] = 0
        for k in range(len(jumps)):
            ahead = start + jumps[k]
            behind = start - jumps[k]
            forward = weights[k, 0]
            backward = weights[k, 1]
            for i in range(length):
                here = a[start + i] + tiny
                centre = centres[start + i]
                first = a[ahead + i]
                second = a[behind + i]
                flows = forward * first * (centre - ends[ahead + i]) * (here + second)
                flows += backward * second * (centre - ends[behind + i]) * (here + first)
                work[i] += flows / ((here + first) * (here + second))
        for row in range(spans[span, 2], spans[span, 3]):
            sums[row] = scale * factors[row] * work[places[row] - start]


@compiled(f"void(u4[::1], u4[::1], u4[::1], f8[::1], f8, {_READ}, f8[::1])")
def sum_listed(
    rows: IndexArray,
    indptr: IndexArray,
    ends: IndexArray,
    conductances: FloatArray,
    own: float,
    values: FloatArray,
    sums: FloatArray,
) -> None:
    """sums_i = Σ conductance·(own·values_i - values_j) for the irregular `rows`, from values by point."""
    for row in rows:
        centre = own * values[row]
        total = 0.0
        for bond in range(indptr[row], indptr[row + 1]):
            total += conductances[bond] * (centre - values[ends[bond]])
        sums[row] = total


@compiled("void(u4[::1], u4[::1], u4[::1], f8[::1], f8[::1], f8[::1])")
def conduct(
    rows: IndexArray,
    indptr: IndexArray,
    ends: IndexArray,
    weights: FloatArray,
    resistivities: FloatArray,
    conductances: FloatArray,
) -> None:
    """w·A for the bonds of the irregular `rows`, from 1/a by point."""
    for row in rows:
        here = resistivities[row]
        for bond in range(indptr[row], indptr[row + 1]):
            conductances[bond] = 2 * weights[bond] / (here + resistivities[ends[bond]])


class Loops:
    """The loops for blocks of one `real` type."""

    def __init__(self, real: str) -> None:
        block = f"{real}[::1]"
        self.spread = compiled(f"void({_READ}, u4[::1], u4[::1], u4[::1], f8[::1], u4[::1], f8, {block})")(_spread)
        stencil = f"u8[:, ::1], u8[::1], {real}[:, ::1], {real}, {block}"
        self.sum_regular = compiled(f"void({stencil}, {block}, {block}, u4[::1], f8[::1], f8, f8[::1])")(_sum_regular)


DOUBLE, SINGLE = Loops("f8"), Loops("f4")
