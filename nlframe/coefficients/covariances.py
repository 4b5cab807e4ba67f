"""Covariance functions. Each is `variance · ρ(r)`, with r² = Σ (Δx_k / length_k)²."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist

from nlframe import checks
from nlframe.arrays import FloatArray, chunks
from nlframe.errors import InputError
from nlframe.functions import per_point
from nlframe.inheritance import keeps_method

CovarianceMatrix = Callable[[FloatArray, FloatArray], FloatArray]  # Between every x and every y.
PairCovariance = Callable[[FloatArray, FloatArray], FloatArray]  # Between each x and its y.


class Stationary(ABC):
    """`variance`, and a correlation `length` for all axes or a list of one each."""

    def __init__(self, variance: float = 1.0, length: ArrayLike = 1.0) -> None:
        name = type(self).__name__
        self.variance = checks.positive(f"{name}: variance", variance)
        values = np.atleast_1d(checks.floats(f"{name}: length", length))
        self.length = np.array([checks.positive(f"{name}: length", value) for value in values])

    @abstractmethod
    def correlation(self, r: FloatArray) -> FloatArray:
        """ρ at scaled distances r."""

    def lengths(self, dim: int) -> FloatArray:
        """The length of each axis."""
        if len(self.length) not in (1, dim):
            raise InputError(
                f"{type(self).__name__} has {len(self.length)} lengths for {dim}-D. Give one, or one per axis."
            )
        return np.broadcast_to(self.length, dim)

    def __call__(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """The covariance between each of the (n, d) points `x` and the matching point of `y`."""
        offset = np.asarray(x, dtype=float) - y
        return self.variance * self.correlation(np.linalg.norm(offset / self.lengths(offset.shape[-1]), axis=-1))

    def matrix(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """The covariance between every x and every y."""
        scale = self.lengths(x.shape[1])
        return self.variance * self.correlation(cdist(x / scale, y / scale))

    def is_separable(self) -> bool:
        """Whether ρ(r) is the product of the axes' own ρ(Δx_k / length_k)."""
        return False

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._arguments()})"

    def _arguments(self) -> str:
        length = self.length.tolist() if len(self.length) > 1 else self.length[0]
        return f"variance={self.variance}, length={length}"


class GaussianCovariance(Stationary):
    """`variance · exp(-r²)`, with r² = Σ (Δx_k / length_k)². Its fields are analytic.

    Parameters
    ----------
    variance : float
    length : float or (d,) array_like
        The correlation length, for all axes or for each.

    Examples
    --------
    >>> nl.GaussianCovariance(variance=2.0, length=0.5)([[0.0]], [[1.0]]).round(3)
    array([0.037])
    """

    def correlation(self, r: FloatArray) -> FloatArray:
        return np.exp(-np.minimum(r * r, 300))

    def is_separable(self) -> bool:
        methods = (GaussianCovariance.correlation, Stationary.matrix, Stationary.__call__)
        return all(keeps_method(self, method) for method in methods)


class ExponentialCovariance(Stationary):
    """`variance · exp(-r)`, with r² = Σ (Δx_k / length_k)². Its fields are continuous but nowhere smooth.

    Parameters
    ----------
    variance : float
    length : float or (d,) array_like
        The correlation length, for all axes or for each.

    Examples
    --------
    >>> nl.ExponentialCovariance(variance=2.0, length=0.5)([[0.0]], [[1.0]]).round(3)
    array([0.271])
    """

    def correlation(self, r: FloatArray) -> FloatArray:
        return np.exp(-r)


class MaternCovariance(Stationary):
    """`variance · 2^(1-nu) / Γ(nu) · s^nu · K_nu(s)`, with s = sqrt(2·nu)·r and r² = Σ (Δx_k / length_k)².

    This is scikit-learn's and OpenTURNS's convention: nu = 1/2 is `ExponentialCovariance` of the same length.

    Parameters
    ----------
    variance : float
    length : float or (d,) array_like
        The correlation length, for all axes or for each.
    nu : float
        The smoothness, up to 20.

    Examples
    --------
    >>> nl.MaternCovariance(variance=2.0, length=0.5)([[0.0]], [[1.0]]).round(3)
    array([0.279])
    """

    def __init__(self, variance: float = 1.0, length: ArrayLike = 1.0, nu: float = 1.5) -> None:
        super().__init__(variance, length)
        self.nu = checks.positive("MaternCovariance: nu", nu)
        if self.nu > 20:
            raise InputError(
                f"MaternCovariance: nu = {nu} is above 20. Use its limit, GaussianCovariance with length·√2."
            )

    @functools.cached_property
    def _table(self) -> CubicSpline:
        """ρ against log s. The Bessel function itself is too slow for a million points."""
        logs = np.arange(-30, 6.5, 1 / 512)
        scaled = np.log(special.kve(self.nu, np.exp(logs))) + self.nu * logs - np.exp(logs)
        return CubicSpline(logs, np.exp(scaled + (1 - self.nu) * math.log(2) - math.lgamma(self.nu)))

    def correlation(self, r: FloatArray) -> FloatArray:
        s = math.sqrt(2 * self.nu) * r
        if self.nu in (0.5, 1.5, 2.5):
            return np.exp(-s) * (1 if self.nu == 0.5 else 1 + s if self.nu == 1.5 else 1 + s + s * s / 3)
        return np.where(s == 0, 1.0, self._table(np.log(np.clip(s, math.exp(-30), 600))))

    def _arguments(self) -> str:
        return f"{super()._arguments()}, nu={self.nu}"


@runtime_checkable
class GSToolsModel(Protocol):
    """What is used of a `gstools.CovModel`."""

    dim: int
    nugget: float

    def cov_spatial(self, pos: FloatArray) -> FloatArray: ...


Covariance = Stationary | GSToolsModel | Callable[[FloatArray, FloatArray], ArrayLike]


def as_pairs(covariance: Covariance, dim: int) -> PairCovariance:
    """A built-in covariance, a GSTools model or a function c(x, y), as a checked function of paired points."""
    if isinstance(covariance, GSToolsModel):
        if covariance.dim != dim:
            raise InputError(f"The GSTools model is {covariance.dim}-D and the domain {dim}-D. Give it dim={dim}.")
        if covariance.nugget:
            raise InputError(
                "The GSTools model has a nugget, which is white noise and has no modes, nor any limit as the spacing "
                "shrinks. Set nugget=0; for errors of measurement, give conditioned a noise."
            )
        return functools.partial(_of_model, covariance)
    if not callable(covariance) or isinstance(covariance, type):
        raise InputError(
            "The covariance must be an object such as GaussianCovariance(variance=1.0, length=1.0), a GSTools model, "
            f"or a function c(x, y), not {covariance!r:.60}."
        )
    return functools.partial(_of_function, covariance)


def _of_model(model: GSToolsModel, x: FloatArray, y: FloatArray) -> FloatArray:
    return per_point("The covariance", model.cov_spatial((x - y).T), x)


def _of_function(function: Callable[[FloatArray, FloatArray], ArrayLike], x: FloatArray, y: FloatArray) -> FloatArray:
    return per_point("The covariance", function(x, y), x)


def as_matrix(covariance: Covariance, dim: int) -> CovarianceMatrix:
    """The same as a builder of matrices."""
    if isinstance(covariance, Stationary) and keeps_method(covariance, Stationary.__call__):
        covariance.lengths(dim)
        return covariance.matrix
    return functools.partial(_all_pairs, as_pairs(covariance, dim))


def _all_pairs(pairs: PairCovariance, x: FloatArray, y: FloatArray) -> FloatArray:
    values = np.empty((len(x), len(y)))
    for part in chunks(len(x), len(y)):
        first = np.repeat(x[part], len(y), axis=0)
        second = np.tile(y, (len(x[part]), 1))
        values[part] = pairs(first, second).reshape(-1, len(y))
    return values
