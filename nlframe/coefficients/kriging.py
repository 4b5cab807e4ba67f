"""Measurements, and the simple kriging of a Gaussian field with mean 0."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from nlframe import checks
from nlframe.arrays import TINIEST, FloatArray, chunks
from nlframe.coefficients.covariances import CovarianceMatrix
from nlframe.domains.base import Domain, bounds_of
from nlframe.domains.point_cloud import PointCloud, coordinates_of
from nlframe.errors import InputError, warn

_MOST_MEASUREMENTS = 5000
_ROUND_OFF = 1e-11  # Of the largest eigenvalue of the measurements' covariance.
_HONOURED = 1e-4  # Of the field's std.
_UNLIKELY, _IMPOSSIBLE = 8, 100  # Standard deviations of a measurement from what the model and the others predict.
_USE_NOISE = "If they have errors, give the std of those as noise=."


@dataclass(frozen=True)
class Measurements:
    """The `values` of a at the (m, d) `points`, and the std of each one's `noise`."""

    points: FloatArray
    values: FloatArray
    noise: FloatArray

    @classmethod
    def checked(
        cls, domain: Domain, points: PointCloud | ArrayLike, values: ArrayLike | str, noise: ArrayLike
    ) -> "Measurements":
        """From the arguments of `conditioned`."""
        if isinstance(values, str):
            columns = points.data if isinstance(points, PointCloud) else {}
            if values not in columns:
                raise InputError(
                    f"conditioned: the points have no data named {values!r}, but: {checks.listing(columns) or 'none'}. "
                    "Give one of those names, or the values themselves."
                )
            values = columns[values]
        x = coordinates_of("conditioned: points", points, domain.dim).copy()
        measured = np.atleast_1d(np.where(np.ma.getmask(values), np.nan, checks.floats("conditioned: values", values)))
        errors = checks.floats("conditioned: noise", noise)
        if measured.shape != (len(x),) or errors.shape not in ((), (len(x),)) or len(x) == 0:
            raise InputError(
                f"conditioned has {checks.counted(len(x), 'point')}, values of shape {measured.shape} and noise of "
                f"shape {errors.shape}. Give one value for each point, and one noise for all or for each."
            )
        if not np.isfinite(measured).all():
            where = checks.place(x[np.argmin(np.isfinite(measured))])
            raise InputError(f"conditioned: the value at {where} is masked or not finite. Leave that point out.")
        if not (np.isfinite(errors) & (errors >= 0)).all():
            raise InputError("conditioned: noise is a standard deviation. Give a finite one that is not negative.")
        lower, upper = bounds_of(domain)
        is_far = (abs(x - np.clip(x, lower, upper)) > (upper - lower).max()).any(axis=1)
        if is_far.any():
            raise InputError(
                f"conditioned: the point {checks.place(x[np.argmax(is_far)])} lies far outside the field's domain, "
                f"which spans {checks.place(lower)} to {checks.place(upper)}. Check its units, or leave it out."
            )
        return cls(x, measured, np.broadcast_to(errors, len(x)).copy())

    def joined(self, later: "Measurements") -> "Measurements":
        """These and the later ones."""
        return Measurements(*map(np.concatenate, zip(vars(self).values(), vars(later).values())))


class Kriging:
    """What is known of a field z, whose covariance gives the `matrix`, once z + `noise`·ε is `observed` at `points`.

    `shown` are the measured values as messages give them.
    """

    def __init__(self, matrix: CovarianceMatrix, shown: Measurements, observed: FloatArray, noise: FloatArray) -> None:
        if len(observed) > _MOST_MEASUREMENTS:
            raise InputError(
                f"conditioned takes up to {_MOST_MEASUREMENTS:,} measurements, not {len(observed):,}. Average those "
                "that lie close together."
            )
        self.points = shown.points
        self.observed = observed
        self.noise = noise
        self._matrix = matrix
        prior = matrix(self.points, self.points)
        self._scales = np.sqrt(np.maximum(prior.diagonal() + noise**2, TINIEST))
        self._correlation = (prior + np.diag(noise**2)) / np.outer(self._scales, self._scales)
        values, vectors = linalg.eigh(self._correlation)
        kept = values > _ROUND_OFF * values[-1]
        self._whitening = vectors[:, kept] / np.sqrt(values[kept]) / self._scales[:, None]
        self._latest: tuple[FloatArray, FloatArray] | None = None
        self._check(shown)

    def _check(self, shown: Measurements) -> None:
        """Refuse values that the field cannot take together, and doubt those that it is unlikely to."""
        weights = self.weights(self.observed)
        misfits = abs(self._correlation @ (weights * self._scales) - self.observed / self._scales)
        surprises = abs(weights) / np.maximum(np.linalg.norm(self._whitening, axis=1), TINIEST)
        is_honoured = misfits.max() < _HONOURED
        if is_honoured and surprises.max() < _UNLIKELY:
            return

        def named(number: int) -> str:
            return f"{shown.values[number]:.6g} at {checks.place(self.points[number])}"

        worst = int(np.argmax(surprises if is_honoured else misfits))
        by_itself = abs(self.observed / self._scales)
        if is_honoured and by_itself.max() > _UNLIKELY:
            worst = int(np.argmax(by_itself))
            complaint = (
                f"The measurement {named(worst)} lies {by_itself[worst]:.3g} standard deviations from the field's "
                "mean. Check the units, and give values of a itself, not their logarithms; with log=True, mean is "
                "that of log a."
            )
            is_impossible = by_itself[worst] > _IMPOSSIBLE
        else:
            closeness = np.where(np.arange(len(weights)) == worst, -np.inf, self._correlation[worst])
            remedy = "Check that noise= is as large as their errors." if self.noise[worst] else _USE_NOISE
            complaint = (
                f"The measurements {named(worst)} and {named(int(np.argmax(closeness)))}, with any others nearby, "
                f"differ by more than this covariance allows, so the field would swing wildly to honour them. "
                f"{remedy} Otherwise use a shorter or a rougher covariance."
            )
            is_impossible = not is_honoured or surprises[worst] > _IMPOSSIBLE
        if is_impossible:
            raise InputError(complaint)
        warn(complaint)

    def weights(self, residuals: FloatArray) -> FloatArray:
        """The factors of the covariances with the points, in the field that these residuals there predict."""
        return self._whitening @ (self._whitening.T @ residuals)

    def with_points(self, x: FloatArray) -> FloatArray:
        """The covariances of every x with the points."""
        return self._matrix(x, self.points)

    def spread(self, x: FloatArray, weights: FloatArray) -> FloatArray:
        """The field at `x` that has these weights."""
        values = np.empty(len(x))
        for part in chunks(len(x), len(self.points)):
            values[part] = self.with_points(x[part]) @ weights
        return values

    def mean(self, x: FloatArray) -> FloatArray:
        """The conditioned mean."""
        return self.spread(x, self.weights(self.observed))

    def _explained(self, x: FloatArray) -> FloatArray:
        return self.with_points(x) @ self._whitening

    def explained_variance(self, x: FloatArray) -> FloatArray:
        """What the measurements take off the variance."""
        values = np.empty(len(x))
        for part in chunks(len(x), len(self.points)):
            values[part] = np.sum(self._explained(x[part]) ** 2, axis=1)
        return values

    def explained_of_sums(self, x: FloatArray, weights: FloatArray) -> FloatArray:
        """The same for sums of the field at groups of points (n, k, d), with these `weights` (n, k)."""
        each = self.with_points(x.reshape(-1, x.shape[2])).reshape(*weights.shape, -1)
        return np.sum((np.einsum("nk,nkm->nm", weights, each) @ self._whitening) ** 2, axis=1)

    def covariance(self, x: FloatArray, y: FloatArray) -> FloatArray:
        """The conditioned covariance between every x and every y. Modes ask for the same `y` again and again."""
        if self._latest is None or self._latest[0] is not y:
            self._latest = y, self._explained(y)
        return self._matrix(x, y) - self._explained(x) @ self._latest[1].T
