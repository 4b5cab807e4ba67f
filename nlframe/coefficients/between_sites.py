"""A field that was drawn on a raster, at places that need not be its sites."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from nlframe.arrays import FloatArray, IndexArray, chunks, tensor_points
from nlframe.coefficients.embedding import LagCovariance
from nlframe.coefficients.rasters import Raster

KRIGING_MARGIN = 3  # Sites on each side of a measurement that are used. They screen it from the others.
_ROUND_OFF = 1e-13  # Of the largest eigenvalue.


def _among(covariance: LagCovariance, first: FloatArray, second: FloatArray) -> FloatArray:
    return covariance((first[:, None] - second).reshape(-1, first.shape[1])).reshape(len(first), len(second))


def _rows(raster: Raster, corners: IndexArray, offsets: IndexArray, weights: FloatArray) -> sparse.csr_array:
    """The matrix whose rows have these `weights` at the sites that lie at `offsets` from their `corners`."""
    columns = [np.ravel_multi_index((corners + offset).T, raster.shape, mode="clip") for offset in offsets]
    indptr = np.arange(len(corners) + 1) * len(offsets)
    return sparse.csr_array((weights.ravel(), np.column_stack(columns).ravel(), indptr), (len(corners), raster.size))


def reader(covariance: LagCovariance, raster: Raster, x: FloatArray) -> Callable[[FloatArray], FloatArray]:
    """From a draw at the sites, flattened, to the field at `x`.

    Between sites it is interpolated, and scaled back up to its whole variance. Beyond them it has the nearest value.
    """
    places = np.clip(raster.places(x), 0, np.subtract(raster.shape, 1))
    corners = places.astype(np.int64)
    sites = np.ravel_multi_index(tuple(corners.T), raster.shape)
    between = np.flatnonzero((places != corners).any(axis=1))
    fractions = (places - corners)[between]
    offsets = tensor_points([np.arange(2)] * x.shape[1])
    weights = np.column_stack([np.where(offset, fractions, 1 - fractions).prod(axis=1) for offset in offsets])
    in_cell = _among(covariance, offsets * raster.steps, offsets * raster.steps)
    weights *= np.sqrt(in_cell[0, 0] / np.sum(weights @ in_cell * weights, axis=1))[:, None]
    matrix = _rows(raster, corners[between], offsets, weights)

    def read(draw: FloatArray) -> FloatArray:
        values = draw.take(sites)
        if len(between):
            values[between] = matrix @ draw
        return values

    return read


class MeasuredPlaces:
    """The field at a few places, jointly with the draw at the sites: what the nearest sites predict, and a random rest.

    Interpolation would not do, since conditioning magnifies any error in the covariances of the measured places.
    """

    def __init__(self, covariance: LagCovariance, raster: Raster, x: FloatArray) -> None:
        places = raster.places(x)
        corners = places.astype(np.int64)
        offsets = tensor_points([np.arange(1 - KRIGING_MARGIN, KRIGING_MARGIN + 1)] * x.shape[1])
        arms = offsets * raster.steps
        x = places * raster.steps
        origins = corners * raster.steps
        weights = _among(covariance, x - origins, arms) @ linalg.pinvh(_among(covariance, arms, arms), rtol=_ROUND_OFF)
        is_site = (places == corners).all(axis=1)
        weights[is_site] = ~offsets.any(axis=1)
        self._prediction = _rows(raster, corners, offsets, weights)

        rest = _among(covariance, x, x)
        for part in chunks(len(x), len(x) * arms.size):
            neighbours = (origins[part, None] + arms).reshape(-1, x.shape[1])
            with_all = _among(covariance, neighbours, x).reshape(-1, len(arms), len(x))
            rest[part] -= np.einsum("ik,ikj->ij", weights[part], with_all)
        rest[is_site] = rest[:, is_site] = 0
        values, vectors = linalg.eigh((rest + rest.T) / 2)
        self._root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T

    def __call__(self, draw: FloatArray, generator: np.random.Generator) -> FloatArray:
        return self._prediction @ draw + self._root @ generator.standard_normal(len(self._root))
