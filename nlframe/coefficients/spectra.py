"""Eigenvalues and eigenfunctions of a covariance over a domain, by Nyström's method."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigh

from nlframe.arrays import Array, chunks, noise
from nlframe.coefficients.covariances import CovarianceMatrix, GaussianCovariance, as_matrix
from nlframe.domains import sampling
from nlframe.domains.base import Domain
from nlframe.domains.box import Box
from nlframe.errors import InputError, warn

_ROUND_OFF = 1e-13  # Eigenvalues below this share of the first are noise.
_POINTS_PER_MODE = 10
_MOST_POINTS = 6000


@dataclass(frozen=True)
class Spectrum:
    """Eigenvalues in falling order, the sum of all (the total variance), and the eigenfunctions (n, modes) at x."""

    values: Array
    total: float
    functions: Callable[[Array], Array]


def spectrum_of(domain: Domain, covariance: Any, modes: int | None, energy: float, resolution: int | None) -> Spectrum:
    """The first `modes` modes or, without that, as many as hold the share `energy` of the variance."""
    matrix = as_matrix(covariance, domain.dim)
    if type(domain) is Box and type(covariance) is GaussianCovariance and resolution is None:
        return _separable(domain, covariance, modes, energy)
    wanted = resolution or min(max(1000 if domain.dim == 1 else 2000, 20 * (modes or 0)), _MOST_POINTS)
    points, weights = sampling.quadrature(domain, wanted)
    limit = len(points) // _POINTS_PER_MODE
    if modes is not None and modes > limit:
        raise InputError(
            f"{modes} modes are more than {len(points)} quadrature points resolve (at most {limit}). "
            f"Ask for fewer, or pass resolution={12 * modes}."
        )
    spectrum = _nystrom(matrix, points, weights)
    count = _count(spectrum.values, spectrum.total, modes, energy)
    if count > limit:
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
    return Spectrum(spectrum.values[:count], spectrum.total, spectrum.first(count))


def _count(values: Array, total: float, modes: int | None, energy: float) -> int:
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
    points: Array
    roots: Array
    values: Array
    vectors: Array
    total: float

    def first(self, count: int) -> Callable[[Array], Array]:
        """Nyström's formula φ(x) = Σ_j w_j c(x, x_j) φ(x_j) / λ, which also extends the modes to the collar."""
        factors = self.roots[:, None] * _canonical(self.values, self.vectors, self.roots, count) / self.values[:count]
        matrix, points = self.matrix, self.points

        def functions(x: Array) -> Array:
            found = np.empty((len(x), count))
            for part in chunks(len(x), len(points), 1 << 17):
                found[part] = matrix(x[part], points) @ factors
            return found

        return functions


def _nystrom(matrix: CovarianceMatrix, points: Array, weights: Array) -> _Nystrom:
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


def _canonical(values: Array, vectors: Array, roots: Array, count: int) -> Array:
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


def _separable(box: Box, covariance: GaussianCovariance, modes: int | None, energy: float) -> Spectrum:
    """Products of one-dimensional modes, sorted by eigenvalue."""
    axes = []
    for lower, upper, length in zip(*box.bounds, covariance.lengths(box.dim)):
        count = 40 + math.ceil(8 * (upper - lower) / length)
        if count > _MOST_POINTS:
            raise InputError(f"A correlation length of {length:g} is too short for modes on this box. Check its units.")
        points, weights = sampling.gauss_interval(lower, upper, count)
        axes.append(_nystrom(GaussianCovariance(1.0, length).matrix, points[:, None], weights))
    factors = [axis.values[axis.values > _ROUND_OFF * axis.values[0]][:modes] for axis in axes]
    if math.prod(map(len, factors)) > 5e7:
        raise InputError("This covariance has too many modes of equal weight. Give modes=, or a longer length.")
    products = covariance.variance * functools.reduce(np.multiply.outer, factors)
    order = np.argsort(-np.round(np.log(products.ravel() / products.max()), 9), kind="stable")
    values, total = products.ravel()[order], covariance.variance * box.volume
    count = _count(values, total, modes, energy)
    numbers = np.unravel_index(order[:count], products.shape)
    lines = [axis.first(int(chosen.max()) + 1) for axis, chosen in zip(axes, numbers)]

    def functions(x: Array) -> Array:
        found = np.ones((len(x), count))
        for column, line, chosen in zip(x.T, lines, numbers):
            distinct, inverse = np.unique(column, return_inverse=True)
            table = line(distinct[:, None])[:, chosen]
            for part in chunks(len(x), count):
                found[part] *= table[inverse[part]]
        return found

    return Spectrum(values[:count], total, functions)
