"""Eigenvalues and eigenfunctions of a covariance over a domain, by Nyström's method."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh
from scipy.spatial.distance import cdist

from nlframe.arrays import TINIEST, FloatArray, chunks, noise
from nlframe.coefficients.covariances import Covariance, CovarianceMatrix, Stationary, as_matrix
from nlframe.domains import sampling
from nlframe.domains.base import Domain, bounds_of
from nlframe.errors import InputError, warn

_ROUND_OFF = 1e-13  # Eigenvalues below this share of the first are noise.
_POINTS_PER_MODE = 10
_MOST_POINTS = 6000
_CHECK_POINTS = 1024
_ALIKE = 1.1  # Correlation lengths within this factor are resolved alike.
_AGREEMENT = 0.02  # Between the share of the variance that the eigenvalues promise, and the one that the modes have.


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues in falling order, the sum of all (the total variance), and the eigenfunctions (n, modes) at x.

    `kept` is the share of the variance that these modes have. They are `corrected` if those of evenly spread points
    did not have what their eigenvalues promised. If each mode is a product, `tables` gives their factors (n, modes)
    along an axis, at some coordinates.
    """

    values: FloatArray
    total: float
    functions: Callable[[FloatArray], FloatArray]
    kept: float
    corrected: bool = False
    tables: Callable[[int, FloatArray], FloatArray] | None = None


def spectrum_of(
    domain: Domain,
    covariance: Covariance,
    modes: int | None,
    energy: float,
    resolution: int | None,
    conditioned: CovarianceMatrix | None = None,
) -> Spectrum:
    """The first `modes` modes or, without that, as many as hold the share `energy` of the variance.

    A `conditioned` covariance takes the other's place.
    """
    matrix = conditioned or as_matrix(covariance, domain.dim)
    if (
        resolution is None
        and conditioned is None
        and domain.fills_bounds()
        and isinstance(covariance, Stationary)
        and covariance.is_separable()
    ):
        return _separable(domain, covariance, modes, energy)
    wanted = resolution or min(max(1000 if domain.dim == 1 else 2000, 20 * (modes or 0)), _MOST_POINTS)
    quadrature = sampling.quadrature(domain, wanted)
    limit = len(quadrature[0]) // _POINTS_PER_MODE
    if modes is not None and modes > limit:
        raise InputError(
            f"{modes} modes are more than {len(quadrature[0])} quadrature points resolve (at most {limit}). "
            f"Ask for fewer, or pass resolution={12 * modes}."
        )
    checked = _check_points(domain)
    variances = [matrix(checked[part], checked[part]).diagonal() for part in chunks(len(checked), budget=32)]
    variance = float(np.concatenate(variances).mean())
    pairs = _nystrom(matrix, *quadrature)
    count = _count(pairs.values, pairs.total, modes, energy)
    promised = pairs.values[:count].sum() / pairs.total
    if count <= limit and abs(pairs.shares(checked, variance, count)[-1] - promised) < _AGREEMENT:
        return _spectrum(pairs, count, modes, energy)

    scales = _correlation_lengths(matrix, domain, checked[0])
    anisotropic = bool(scales.max() > _ALIKE * scales.min())
    if anisotropic:
        pairs = _nystrom(matrix, *sampling.quadrature(domain, wanted, scales))
        count = _count(pairs.values, pairs.total, modes, energy)
    found = _spectrum(pairs, count, modes, energy)
    shares = pairs.shares(checked, variance, modes or len(pairs.points) // _POINTS_PER_MODE)
    if abs(shares[count - 1] - found.kept) < _AGREEMENT:
        return replace(found, corrected=True)

    # The eigenvalues promise too much, so the modes are counted by the variance that they really have.
    if modes is None:
        count = min(int(np.searchsorted(shares, energy)) + 1, len(shares))
        if shares[count - 1] < energy - _AGREEMENT:
            warn(
                f"The modes that {len(pairs.points)} quadrature points resolve keep {shares[count - 1]:.1%} of the "
                f"variance, short of energy={energy}. Raise resolution=."
            )
    kept = min(float(shares[count - 1]), 1.0)
    return Spectrum(pairs.values[:count], pairs.total, pairs.first(count), kept, modes is None or anisotropic)


def _check_points(domain: Domain) -> FloatArray:
    """Points of the body that the modes were not computed from."""
    filled = max(len(sampling.inner_sample(domain, 20_000)), 20) / 20_000
    return sampling.inner_sample(domain, round(_CHECK_POINTS / filled))


def _correlation_lengths(matrix: CovarianceMatrix, domain: Domain, x: FloatArray) -> FloatArray:
    """How far along each axis the correlation with the point x falls to a half, up to four times the body's extent."""
    lower, upper = bounds_of(domain)
    shares = np.geomspace(1e-4, 1, 200)
    lengths = []
    for axis, way in enumerate(np.where(x - lower > upper - x, lower - x, upper - x)):
        values = matrix(x[None], x + np.outer([0, *shares], way * np.eye(len(x))[axis]))[0]
        fallen = 1 - values[1:] / max(values[0], TINIEST)
        if fallen.max() >= 0.5:
            lengths.append(abs(way) * shares[np.argmax(fallen >= 0.5)])
        else:  # It stays high across the body. Go on as if it fell linearly.
            lengths.append(abs(way) * 0.5 / max(fallen.max(), 0.125 * abs(way) / (upper - lower)[axis]))
    return np.array(lengths)


def _spectrum(spectrum: "_Nystrom", count: int, modes: int | None, energy: float) -> Spectrum:
    """The first `count` modes, if the points resolve so many."""
    points = spectrum.points
    limit = len(points) // _POINTS_PER_MODE
    if modes is None and count > limit:
        raise InputError(
            f"energy={energy} needs about {count} modes or more, but {len(points)} quadrature points resolve only "
            f"{limit}, which keep {spectrum.values[:limit].sum() / spectrum.total:.1%}. Lower energy, or raise "
            "resolution=."
        )
    # Each point's own variance leaks into every eigenvalue. That matters once the last is no larger than the leak.
    if spectrum.values[count - 1] < 4 * spectrum.total / len(points) and spectrum.values[len(points) // 2] > (
        0.15 * spectrum.values[count - 1]
    ):
        warn(
            f"{len(points)} quadrature points hardly resolve this covariance, so the eigenvalues are too large. "
            "Raise resolution=, or use a longer correlation length."
        )
    kept = min(float(spectrum.values[:count].sum() / spectrum.total), 1.0)
    return Spectrum(spectrum.values[:count], spectrum.total, spectrum.first(count), kept)


def _count(values: FloatArray, total: float, modes: int | None, energy: float) -> int:
    if not values[0] > 0:
        raise InputError("The covariance is zero everywhere. For a material that is not random, pass its mean alone.")
    available = int(np.sum(values > _ROUND_OFF * values[0]))
    if modes is None:
        return min(int(np.searchsorted(np.cumsum(values[:available]), (energy - 1e-12) * total)) + 1, available)
    if modes > available:
        raise InputError(
            f"{modes} modes were asked for, but this covariance has only {available} above round-off, and they hold "
            f"all of its variance. Use modes={available} or fewer."
        )
    return modes


@dataclass(frozen=True)
class _Nystrom:
    matrix: CovarianceMatrix
    points: FloatArray
    roots: FloatArray
    values: FloatArray
    vectors: FloatArray
    total: float

    def first(self, count: int) -> Callable[[FloatArray], FloatArray]:
        """Nyström's formula φ(x) = Σ_j w_j c(x, x_j) φ(x_j) / λ, which also extends the modes to the collar."""
        factors = self.roots[:, None] * _canonical(self.values, self.vectors, self.roots, count) / self.values[:count]
        matrix, points = self.matrix, self.points

        def functions(x: FloatArray) -> FloatArray:
            found = np.empty((len(x), count))
            for part in chunks(len(x), len(points), 1 << 17):
                found[part] = matrix(x[part], points) @ factors
            return found

        return functions

    def shares(self, x: FloatArray, variance: float, count: int) -> FloatArray:
        """The share of the mean `variance` at the points x that the first 1, 2, ... `count` modes really have."""
        count = min(count, int(np.sum(self.values > _ROUND_OFF * self.values[0])))
        return np.cumsum(self.values[:count] * np.mean(self.first(count)(x) ** 2, axis=0)) / variance


def _nystrom(matrix: CovarianceMatrix, points: FloatArray, weights: FloatArray) -> _Nystrom:
    roots = np.sqrt(weights)
    operator = roots[:, None] * matrix(points, points) * roots
    total = float(np.trace(operator))
    if abs(operator - operator.T).max() > 1e-9 * abs(operator).max():
        raise InputError("The covariance is not symmetric: c(x, y) differs from c(y, x). Check the function.")
    values, vectors = eigh(operator, overwrite_a=True, driver="evd")
    if values[0] < -1e-8 * abs(values).max():
        raise InputError(
            f"The covariance is not positive semi-definite on this domain: its eigenvalues run from {values[0]:.3g} to "
            f"{values[-1]:.3g}. Check the function, or use a standard one such as MaternCovariance."
        )
    return _Nystrom(matrix, points, roots, values[::-1], vectors[:, ::-1], total)


def _canonical(values: FloatArray, vectors: FloatArray, roots: FloatArray, count: int) -> FloatArray:
    """The first eigenvectors, with the sign, and the basis of a repeated eigenvalue, fixed whatever LAPACK chose."""
    cuts = np.flatnonzero(values[1:] < values[:-1] * (1 - 1e-7)) + 1
    blocks = []
    for start, end in zip([0, *cuts], [*cuts, len(values)]):
        if start >= count:
            break
        streams = range(min(end, count) - start)
        probes = np.column_stack([roots * (1 + noise(np.arange(len(roots)), k)) for k in streams])
        turn, triangle = np.linalg.qr(vectors[:, start:end].T @ probes)
        blocks.append(vectors[:, start:end] @ (turn * np.where(np.diag(triangle) < 0, -1, 1)))
    return np.hstack(blocks)


def _along_an_axis(covariance: Stationary, length: float) -> CovarianceMatrix:
    return lambda x, y: covariance.correlation(cdist(x / length, y / length))


def _separable(box: Domain, covariance: Stationary, modes: int | None, energy: float) -> Spectrum:
    """Products of one-dimensional modes, sorted by eigenvalue."""
    axes = []
    corners = bounds_of(box)
    for lower, upper, length in zip(*corners, covariance.lengths(box.dim)):
        count = 40 + math.ceil(8 * (upper - lower) / length)
        if count > _MOST_POINTS:
            raise InputError(f"A correlation length of {length:g} is too short for modes on this box. Check its units.")
        points, weights = sampling.gauss_interval(lower, upper, count)
        axes.append(_nystrom(_along_an_axis(covariance, length), points[:, None], weights))
    factors = [axis.values[axis.values > _ROUND_OFF * axis.values[0]][:modes] for axis in axes]
    if math.prod(map(len, factors)) > 5e7:
        raise InputError("This covariance has too many modes of equal weight. Give modes=, or a longer length.")
    products = covariance.variance * functools.reduce(np.multiply.outer, factors)
    order = np.argsort(-np.round(np.log(products.ravel() / products.max()), 9), kind="stable")
    values = products.ravel()[order]
    total = covariance.variance * float(np.prod(corners[1] - corners[0]))
    count = _count(values, total, modes, energy)
    numbers = np.unravel_index(order[:count], products.shape)
    lines = [axis.first(int(chosen.max()) + 1) for axis, chosen in zip(axes, numbers)]

    def functions(x: FloatArray) -> FloatArray:
        found = np.ones((len(x), count))
        for column, line, chosen in zip(x.T, lines, numbers):
            distinct, inverse = np.unique(column, return_inverse=True)
            table = line(distinct[:, None])[:, chosen]
            for part in chunks(len(x), count):
                found[part] *= table[inverse[part]]
        return found

    def tables(axis: int, coordinates: FloatArray) -> FloatArray:
        return lines[axis](coordinates[:, None])[:, numbers[axis]]

    energy = min(float(values[:count].sum() / total), 1.0)
    return Spectrum(values[:count], total, functions, energy, tables=tables if len(lines) > 1 else None)
