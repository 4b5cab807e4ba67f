"""Mirror images, and their values in terms of the points'.

In a box that fits its lattice every image is a point. Among scattered points its value is a local quadratic fit, which
is second order but does not conserve exactly, and so serves only the plain walls of a smooth material.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nlframe import fitting
from nlframe.arrays import FloatArray, IndexArray, Mask, chunks, lengths
from nlframe.discretization.closure import selection
from nlframe.discretization.walls import surface_tolerance
from nlframe.domains.base import distance_to
from nlframe.problem.model import Model

_FIT_POINTS = {1: 3, 2: 16, 3: 40}
_MOST_GAIN = 8  # Factors that add up to more than this come from badly placed points.
_ON_A_POINT = 1e-6  # Spacings.
_MONOMIALS = 10  # Of a quadratic, at most.
_SHRINKS = (1, 0.5, 0.25, 0.125)  # Of an image's depth: tried in turn until it lies in the body.
_SLACK = 10  # Surface tolerances: an image gathers the round-off of a projection and of a reflection.


@dataclass(frozen=True)
class Images:
    """Images at `places`, with `depths` in units of their originals'. `values` @ the points' values gives theirs."""

    places: FloatArray
    depths: FloatArray
    values: sparse.csr_array


def images_of(
    model: Model, x: FloatArray, spacing: float, y: FloatArray, closest: FloatArray, sources: IndexArray, pinned: Mask
) -> Images:
    """The images of the points `y`, from the `sources` among `x`. A `pinned` fit is exact on the surface."""
    if len(y) == 0:
        return Images(y, np.zeros(0), sparse.csr_array((0, len(x))))
    places, depths = _mirror(model, y, closest, spacing)
    tree = KDTree(x[sources], balanced_tree=False, compact_nodes=False)
    count = _FIT_POINTS[x.shape[1]]
    distance, nearest = tree.query(places)
    exact = distance < _ON_A_POINT * spacing
    entries = [(np.flatnonzero(exact), nearest[exact], np.ones(exact.sum()))]
    for pin in (False, True):
        chosen = np.flatnonzero(~exact & (pinned == pin))
        for part in chunks(len(chosen), _MONOMIALS * count):
            rows = chosen[part]
            numbers, weights, radius = fitting.neighbourhoods(tree, places[rows], count, 2 * model.horizon)
            origin = closest[rows] if pin else places[rows]
            z = (tree.data[numbers] - origin[:, None]) / radius[:, None, None]
            factors = _stable_fit(z, weights, (places[rows] - origin) / radius[:, None], pin)
            if not pin:
                alone = ~weights.any(axis=1)
                numbers[alone, 0] = nearest[rows][alone]
                factors[alone, 0] = 1
                factors /= factors.sum(axis=1, keepdims=True)
            entries.append((np.repeat(rows, count), numbers.ravel(), factors.ravel()))
    rows, columns, factors = (np.concatenate(parts) for parts in zip(*entries))
    return Images(places, depths, selection(rows, sources[columns], (len(y), len(x)), factors))


def _mirror(model: Model, y: FloatArray, closest: FloatArray, spacing: float) -> tuple[FloatArray, FloatArray]:
    """Mirror points, and their depth over y's. In a corner too sharp to hold the image, it moves to the surface."""
    ratio = model.horizon / np.maximum(lengths(y - closest), model.horizon)
    stray = np.arange(len(y))
    tolerance = _SLACK * surface_tolerance(model.domain, spacing)
    for shrink in _SHRINKS:
        fits = (
            distance_to(model.domain, closest[stray] - (shrink * ratio)[stray, None] * (y - closest)[stray])
            <= tolerance
        )
        ratio[stray[fits]] *= shrink
        stray = stray[~fits]
    return closest - ratio[:, None] * (y - closest), ratio


def _stable_fit(z: FloatArray, weights: FloatArray, target: FloatArray, pinned: bool) -> FloatArray:
    """A quadratic fit or, where the points are so placed that it would amplify their values, a lower one."""
    factors = np.zeros(weights.shape)
    unsettled = np.arange(len(z))
    for degree in (2, 1) if pinned else (2, 1, 0):
        powers = fitting.exponents(z.shape[2], degree)[int(pinned) :]
        factors[unsettled] = fitting.fit_weights(z[unsettled], weights[unsettled], target[unsettled], powers)
        unsettled = unsettled[abs(factors[unsettled]).sum(axis=1) > _MOST_GAIN]
    return factors
