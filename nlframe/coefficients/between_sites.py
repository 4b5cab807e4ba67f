"""A field that was drawn on a raster, at places that need not be its sites."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from nlframe.arrays import FloatArray, IndexArray, tensor_points
from nlframe.coefficients.embedding import LagCovariance
from nlframe.coefficients.rasters import Raster


def among(covariance: LagCovariance, first: FloatArray, second: FloatArray) -> FloatArray:
    """The covariance of every point of the first with every point of the second."""
    return covariance((first[:, None] - second).reshape(-1, first.shape[1])).reshape(len(first), len(second))


def rows_at(raster: Raster, corners: IndexArray, offsets: IndexArray, weights: FloatArray) -> sparse.csr_array:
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
    in_cell = among(covariance, offsets * raster.steps, offsets * raster.steps)
    weights *= np.sqrt(in_cell[0, 0] / np.sum(weights @ in_cell * weights, axis=1))[:, None]
    matrix = rows_at(raster, corners[between], offsets, weights)

    def read(draw: FloatArray) -> FloatArray:
        values = draw.take(sites)
        if len(between):
            values[between] = matrix @ draw
        return values

    return read
