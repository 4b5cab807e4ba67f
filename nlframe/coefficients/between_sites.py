"""A field that was drawn on a raster, at places that need not be its sites."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse

from nlframe.arrays import TINIEST, FloatArray, IndexArray, chunks, tensor_points
from nlframe.coefficients.embedding import LagCovariance
from nlframe.coefficients.kriging import Kriging
from nlframe.coefficients.rasters import Raster

_NO_VARIANCE = 1e-13  # Of the variance before conditioning.
_MOST_GAIN = 100  # In variance. More is asked for only between measured sites, where there is nothing to scale up.
_MOST_KEPT = 2e7  # Covariances between sites and measurements that are stored, and not computed for each draw.


def among(covariance: LagCovariance, first: FloatArray, second: FloatArray) -> FloatArray:
    """The covariance of every point of the first with every point of the second."""
    return covariance((first[:, None] - second).reshape(-1, first.shape[1])).reshape(len(first), len(second))


def rows_at(raster: Raster, corners: IndexArray, offsets: IndexArray, weights: FloatArray) -> sparse.csr_array:
    """The matrix whose rows have these `weights` at the sites that lie at `offsets` from their `corners`."""
    columns = [np.ravel_multi_index((corners + offset).T, raster.shape, mode="clip") for offset in offsets]
    indptr = np.arange(len(corners) + 1) * len(offsets)
    return sparse.csr_array((weights.ravel(), np.column_stack(columns).ravel(), indptr), (len(corners), raster.size))


class Reader:
    """From a draw at the sites to the field at `x`, less its mean. Beyond the sites it has the nearest value.

    It is conditioned at the sites, interpolated between them, and there scaled to the variance that it should have.
    """

    def __init__(self, covariance: LagCovariance, kriging: Kriging | None, raster: Raster, x: FloatArray) -> None:
        places = np.clip(raster.places(x), 0, np.subtract(raster.shape, 1))
        corners = places.astype(np.int64)
        self._sites = np.ravel_multi_index(tuple(corners.T), raster.shape)
        self._between = between = np.flatnonzero((places != corners).any(axis=1))
        fractions = (places - corners)[between]
        offsets = tensor_points([np.arange(2)] * x.shape[1])
        weights = np.column_stack([np.where(offset, fractions, 1 - fractions).prod(axis=1) for offset in offsets])
        in_cell = among(covariance, offsets * raster.steps, offsets * raster.steps)
        found = np.sum(weights @ in_cell * weights, axis=1)
        wanted = np.full(len(between), in_cell[0, 0])
        if kriging is not None:
            for part in chunks(len(between), offsets.size * len(kriging.points)):
                cells = raster.positions(corners[between[part], None] + offsets)
                found[part] -= kriging.explained_of_sums(cells, weights[part])
            wanted -= kriging.explained_variance(x[between])
            wanted[wanted < _NO_VARIANCE * in_cell[0, 0]] = 0
        weights *= np.sqrt(wanted / np.maximum(found, np.maximum(wanted / _MOST_GAIN, TINIEST)))[:, None]
        self._matrix = rows_at(raster, corners[between], offsets, weights)
        self._correction: Callable[[FloatArray], FloatArray] | None = None
        if kriging is not None:
            self._used = np.union1d(self._sites, self._matrix.indices)
            used = raster.positions(np.column_stack(np.unravel_index(self._used, raster.shape)))
            self._correction = functools.partial(kriging.spread, used)
            if len(used) * len(kriging.points) <= _MOST_KEPT:
                self._correction = kriging.with_points(used).__matmul__

    def __call__(self, at_sites: FloatArray, weights: FloatArray) -> FloatArray:
        """For a flattened draw, and the kriging `weights` that condition it."""
        if self._correction is not None:
            at_sites = at_sites.copy()
            at_sites[self._used] += self._correction(weights)
        values = at_sites.take(self._sites)
        if len(self._between):
            values[self._between] = self._matrix @ at_sites
        return values
