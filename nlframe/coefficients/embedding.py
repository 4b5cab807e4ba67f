"""Circulant embedding: a stationary field on a raster, as the corner of a periodic one that FFTs can draw."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from nlframe.arrays import FloatArray, IndexArray, chunks, tensor_points
from nlframe.coefficients.rasters import Raster
from nlframe.errors import InputError

LagCovariance = Callable[[FloatArray], FloatArray]  # From (n, d) offsets to (n,) covariances.
Images = list[tuple[FloatArray, FloatArray]]  # Along one axis: lags in steps, and their weights, for each image.

_EXACT = 1e-7  # Of the variance: an error in the covariance that no statistics can see.
_GROWTH = 1.4
_MOST_GROWTH, _LEAST_GROWTH = 256, 4  # Of the number of sites, for a small and for a large raster.
_MANY_SITES = 1 << 22  # A draw on so many takes a tenth of a second.
_MOST_SITES = 1 << 28  # So many take 7 GB.
_SLOW_AXIS = 0.1  # Of the largest covariance at half a period: an axis with as much is lengthened too.


@dataclass(frozen=True)
class Embedding:
    """The `amplitudes` of the waves with these `periods`. No covariance on the raster is off by more than `error` times
    the variance.
    """

    raster: Raster
    periods: tuple[int, ...]
    amplitudes: FloatArray
    error: float

    def draw(self, generator: np.random.Generator) -> FloatArray:
        """The field at the raster's sites."""
        shape = self.raster.shape
        waves = generator.standard_normal((*self.amplitudes.shape, 2)).view(complex)[..., 0]
        waves *= self.amplitudes
        for axis, count in enumerate(shape[:-1]):
            waves = fft.ifft(waves, axis=axis, norm="forward", overwrite_x=True)
            waves = waves[(slice(None),) * axis + (slice(count),)]
        return fft.irfft(waves, self.periods[-1], norm="forward")[..., : shape[-1]]

    def variance_of(self, weights: FloatArray) -> float:
        """That of a weighted sum of a draw's values at the sites."""
        waves = fft.rfftn(weights, self.periods, range(weights.ndim))
        return float((abs(waves * self.amplitudes) ** 2 @ _copies(self.periods[-1]) ** 2).sum())


def embed(covariance: LagCovariance, raster: Raster, tolerance: float = _EXACT) -> Embedding:
    """The smallest embedding that is valid to the `tolerance` or, if those within reach are not, the best of them."""
    longest = np.subtract(raster.shape, 1)
    periods = _fast(longest + np.minimum(_ranges(covariance, raster, tolerance), longest))
    sites = math.prod(periods.tolist())
    if sites > _MOST_SITES:
        raise InputError(
            f"A draw of this RandomField needs {sites:.3g} points, which is too many. Use a larger spacing, and check "
            "that any measurements lie near the body."
        )
    most_sites = min(_MOST_GROWTH * sites, max(_LEAST_GROWTH * sites, _MANY_SITES), _MOST_SITES)
    best = None
    while math.prod(periods.tolist()) <= most_sites:
        table = _table(covariance, raster, [_nearest_image(period) for period in periods])
        candidates = [_embedding(table, raster, _wrapped(table, longest))]
        if candidates[0].error > tolerance and (periods > 2 * longest).all():
            images = [_blended_images(period, lag) for period, lag in zip(periods, longest)]
            candidates.append(_embedding(_table(covariance, raster, images), raster, 0.0))
        found = min(candidates, key=lambda embedding: embedding.error)
        if best is None or found.error < max(best.error / 2, tolerance):
            best = found
        if best.error <= tolerance:
            break
        halfway = np.array([abs(table.take(period // 2, axis)).max() for axis, period in enumerate(periods)])
        halfway[longest == 0] = 0
        is_short = (halfway >= _SLOW_AXIS * halfway.max()) & (longest > 0)
        periods = np.where(is_short, _fast(np.ceil(_GROWTH * periods)), periods)
    assert best is not None
    return best


def _fast(counts: FloatArray | IndexArray) -> IndexArray:
    return np.array([fft.next_fast_len(max(int(count), 1), real=True) for count in counts])


def _ranges(covariance: LagCovariance, raster: Raster, tolerance: float) -> IndexArray:
    """The steps along each axis, up to the raster's length, from which on the covariance is nothing."""
    found = []
    for count, step in zip(raster.shape, np.diag(raster.steps)):
        values = abs(covariance(np.outer(np.arange(count), step)))
        found.append(np.flatnonzero(values > tolerance / 4 * values[0])[-1] + 1)
    return np.array(found)


def _nearest_image(period: int) -> Images:
    return [(fft.fftfreq(period, 1 / period), np.ones(period))]


def _blended_images(period: int, longest: int) -> Images:
    """Beyond the raster's `longest` lag the covariance may be anything. A smooth passage to the next period spares the
    kink that gives a long, rough covariance its negative eigenvalues.
    """
    lags = np.arange(period, dtype=float)
    passed = np.clip((lags - longest) / (period - 2 * longest), 0, 1)
    weights = np.cos(np.pi / 2 * passed) ** 2
    return [(lags, weights), (lags - period, 1 - weights)]


def _table(covariance: LagCovariance, raster: Raster, images: list[Images]) -> FloatArray:
    """The periodic covariance at every lag."""
    table = np.zeros([len(along[0][0]) for along in images])
    for combination in itertools.product(*images):
        lags, weights = zip(*combination)
        for part in chunks(len(table), table[0].size * table.ndim):
            offsets = tensor_points([lags[0][part], *lags[1:]]) * raster.steps
            factors = functools.reduce(np.multiply.outer, [weights[0][part], *weights[1:]])
            table[part] += factors * covariance(offsets).reshape(factors.shape)
    return table


def _wrapped(table: FloatArray, longest: IndexArray) -> float:
    """A period of under twice the raster's length takes some lags for shorter ones. The error that this can make."""
    error = 0.0
    for axis, (period, lag) in enumerate(zip(table.shape, longest)):
        mistaken = table.take(np.arange(period - lag, lag + 1), axis) if lag else np.zeros(0)
        error = max(error, 2 * abs(mistaken).max(initial=0) if period < 2 * lag else 0.0)
    if table.ndim > 1:  # A lag of exactly half a period stands for both signs, which differ if the axes are turned.
        mirrored = np.roll(np.flip(table), 1, range(table.ndim))
        for axis in np.flatnonzero(table.shape == 2 * longest):
            error = max(error, abs(table.take(longest[axis], axis) - mirrored.take(longest[axis], axis)).max())
    return float(error / table.flat[0])


def _copies(period: int) -> FloatArray:
    """The last axis holds half of the waves. All but its ends stand for their mirror images too."""
    copies = np.full(period // 2 + 1, 2.0)
    copies[0] = 1
    if period % 2 == 0:
        copies[-1] = 1
    return copies


def _embedding(table: FloatArray, raster: Raster, error: float) -> Embedding:
    """Negative eigenvalues are dropped, and the others scaled to keep the variance."""
    variances = fft.rfftn(table).real / table.size
    copies = _copies(table.shape[-1])
    np.maximum(variances, 0, out=variances)
    excess = (variances @ copies).sum() / table.flat[0]
    amplitudes = np.sqrt(variances / (excess * copies))
    return Embedding(raster, table.shape, amplitudes, error + 2 * abs(excess - 1) / excess)
