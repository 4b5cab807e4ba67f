"""Stationary random fields with all of their variance."""

import functools
import warnings
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import lapack

from nlframe import checks
from nlframe.arrays import FloatArray, chunks, spread
from nlframe.coefficients import rasters
from nlframe.coefficients.base import Realise, Traits
from nlframe.coefficients.between_sites import Reader
from nlframe.coefficients.covariances import Covariance, PairCovariance
from nlframe.coefficients.draws import NOT_DEFINITE, Draws, generator_of
from nlframe.coefficients.gaussian import GaussianField
from nlframe.coefficients.rasters import Drawing, Raster
from nlframe.domains.base import Domain, bounds_of
from nlframe.errors import InputError, warn
from nlframe.functions import Data
from nlframe.samplers.variables import DRAW_KEY

_STATIONARY = 1e-7  # Of the variance.
_NO_VARIANCE, _INDEFINITE = 1e-12, 1e-4  # Of the variance: what a factor may leave out, and what shows a wrong one.
_TRIAL_LAGS = np.geomspace(1e-4, 1, 40)  # Of the domain's sides.
_CLOSE = 0.98  # The correlation of neighbouring sites, where nothing else fixes the raster.
_OWN_STEPS, _OWN_SITES = 32, 1 << 20  # Of that raster: the fewest steps along a side, and the most sites.
_EMPTIEST = 32  # Sites of a study's raster for each point of a lattice that is taken for the study's.
_FEW_ON_LATTICE, _FEW_SCATTERED = 1500, 5000  # Points, up to which samples come from a factor of their covariance.
_LEAST_COLLAR = 4  # Spacings around its domain, at which a field of layers can be read.
_BLURRED = 0.9  # The correlation of neighbouring sites, below which interpolation between them is warned of.
_NEAR = 2  # Steps beyond a raster, up to which its outermost values will do.
_ANOTHER_DRAW = (
    "A study solved with this xi on another lattice, so this is not the draw of the RandomField that it saw. To get "
    "that, call local in an output."
)


class RandomField(GaussianField):
    """A stationary random diffusivity with all of its variance, however rough: a Gaussian field, or its exponential.

    A solve draws it on its own lattice, by circulant embedding. Its one entry of xi only names the draw, so it needs
    `MonteCarlo` or `MultilevelMonteCarlo`, and no grid.

    Parameters
    ----------
    domain : Domain
    covariance : built-in covariance, GSTools model or callable
        A function c(x, y) takes two (n, d) arrays of paired points, and must depend on x - y alone.
    mean : float or callable
    log : bool
        Whether the field is log a, so that `mean` and `covariance` are those of log a. See also `lognormal`.
    floor : float, optional
        Replaces every smaller value of a.

    Examples
    --------
    >>> field = nl.RandomField(nl.Box(0, 1), nl.ExponentialCovariance(1.0, 0.05), log=True)
    >>> print(f"{np.log(field.sample(np.linspace(0, 1, 101), 1000)).var():.1f}")
    1.0
    """

    def __init__(
        self, domain: Domain, covariance: Covariance, mean: Data = 0.0, log: bool = False, floor: float | None = None
    ) -> None:
        super().__init__(domain, covariance, mean, log, floor)
        self.variables = (DRAW_KEY,)
        self._at_lags = functools.partial(_from_origin, self._pairs)
        self._check_stationary()
        self._rebuild()

    @classmethod
    def lognormal(cls, domain: Domain, covariance: Covariance, mean: Data, std: Data) -> Self:
        """A lognormal field whose own mean and std, those of a and not of log a, are as given at every point.

        Parameters
        ----------
        domain, covariance
            As for the class, but `covariance` only shapes the correlation of log a.
        mean, std : float or callable

        Returns
        -------
        RandomField

        Examples
        --------
        >>> field = nl.RandomField.lognormal(nl.Box(0, 1), nl.ExponentialCovariance(length=0.1), mean=5.0, std=2.0)
        >>> draws = field.sample(np.linspace(0, 1, 11), 5000)
        >>> print(f"{draws.mean():.1f} ± {draws.std():.1f}")
        5.0 ± 2.0
        """
        field = cls(domain, covariance, mean, log=True)
        field._set_std(std)
        return field

    def _check_stationary(self) -> None:
        lower, upper = bounds_of(self.domain)
        x = lower + (upper - lower) * spread(len(_TRIAL_LAGS), len(lower))
        y = x + np.append(0, _TRIAL_LAGS[1:])[:, None] * (x[::-1] - x)
        values = np.array([self._pairs(x, y), self._pairs(y, x), self._at_lags(x - y)])
        if not values[0, 0] > 0:
            raise InputError("The covariance is not positive. For a material that is not random, pass its mean alone.")
        if np.ptp(values, axis=0).max() > _STATIONARY * values[0, 0]:
            raise InputError(
                "RandomField needs a stationary covariance, which depends on x - y alone and is symmetric. For a std "
                "that varies with place use RandomField.lognormal, and for any other covariance KarhunenLoeve."
            )

    def material_traits(self) -> Traits:
        return replace(super().material_traits(), fades_outside=False)

    def _rebuild(self) -> None:
        self._draws = Draws(self._at_lags, self._kriging)

    @functools.cached_property
    def _own_raster(self) -> Raster:
        return self._resolving(*bounds_of(self.domain))

    def _resolving(self, lower: FloatArray, upper: FloatArray) -> Raster:
        """A raster for this box that resolves the covariance, as far as that is cheap."""
        steps = (upper - lower) / _OWN_STEPS
        while True:
            is_coarse = self._correlations(steps) < _CLOSE
            finer = np.where(is_coarse, steps / 2, steps)
            if not is_coarse.any() or np.prod((upper - lower) / finer) > _OWN_SITES:
                return Raster.around((lower, upper), steps, 0.0, 0.0)
            steps = finer

    def _correlations(self, steps: ArrayLike) -> FloatArray:
        """Those over one step along each axis."""
        return self._at_lags(np.diag(steps)) / self._at_lags(np.zeros((1, self.domain.dim)))

    def _drawing_for(self, x: FloatArray) -> Drawing:
        """Outside a solve: on the raster that a study on the points' lattice has, if they lie on one."""
        lower, upper = bounds_of(self.domain)
        tight = Raster.under(x) if len(x) else None
        if tight is not None:
            reach = float(abs(x - np.clip(x, lower, upper)).max())
            whole = Raster.around((lower, upper), tight.steps, tight.shift, reach)
            return Drawing(whole if whole.size <= _EMPTIEST * len(x) else tight)
        raster = self._own_raster
        if raster.steps_beyond(x).any():
            raster = self._resolving(np.minimum(lower, x.min(axis=0)), np.maximum(upper, x.max(axis=0)))
        drawing = Drawing(raster)
        if len(x) > 1 and self._correlations(raster.steps).min() < _BLURRED:
            drawing.doubts["blur"] = (
                "At scattered points this RandomField is interpolated from a lattice, so its values are too alike over "
                f"distances below {max(raster.steps):.2g}. Use sample with up to {_FEW_SCATTERED:,} points, or points "
                "on a regular grid."
            )
        return drawing

    def _in_study(self, drawing: Drawing) -> Drawing:
        """A field of fewer dimensions than the body, as of layers, has one raster for all of a study's lattices."""
        if len(drawing.raster.shape) == self.domain.dim:
            return drawing
        raster = self._own_raster
        if drawing.spacing:
            reach = max(drawing.reach, _LEAST_COLLAR * drawing.spacing)
            raster = Raster.around(bounds_of(self.domain), drawing.spacing / rasters.SITES_PER_SPACING, 0.0, reach)
        return replace(drawing, raster=raster, partners=(), home=None)

    def _gaussian(self, x: FloatArray) -> Realise:
        level, scale = self._level_and_scale(x)
        draws = self._draws
        outside = functools.cache(lambda: self._drawing_for(x))
        kriging = self._kriging
        if kriging is not None:
            level = level + scale * kriging.mean(x)
        check_reach = functools.lru_cache(1)(functools.partial(_check_reach, x))
        reader_for = functools.lru_cache(1)(lambda raster: Reader(self._at_lags, kriging, raster, x))

        def values(xi: FloatArray) -> FloatArray:
            active = rasters.ACTIVE.get()
            drawing = outside() if active is None else self._in_study(active)
            draw = draws.of(float(xi[0]), drawing)
            if active is not None and active.is_users:
                check_reach(draw.raster, drawing is active)
            if active is None:
                for doubt in drawing.doubts.values():
                    warn(doubt)
                if draws.was_solved_otherwise(float(xi[0]), draw):
                    warn(_ANOTHER_DRAW)
            z = reader_for(draw.raster)(draw.at_sites, draw.weights)
            z *= scale
            z += level
            return z

        return values

    def _sample(self, x: FloatArray, nodes: FloatArray) -> FloatArray:
        """At few points a factor of their covariance is exact, whatever the points and the correlation length."""
        is_few = len(x) <= _FEW_ON_LATTICE or len(x) <= _FEW_SCATTERED and Raster.under(x) is None
        # Within a solve each rank passes its own points, which only a raster's draw makes one field.
        if not is_few or not self._is_plain or rasters.ACTIVE.get() is not None:
            with warnings.catch_warnings():  # Samples do not stand for the draws of a study, though they share keys.
                warnings.filterwarnings("ignore", _ANOTHER_DRAW)
                return super()._sample(x, nodes)
        kriging = self._kriging
        covariance = self._matrix(x, x) if kriging is None else kriging.covariance(x, x)
        factor = _factor(covariance, float(self._pairs(x[:1], x[:1])[0]))
        level, scale = self._level_and_scale(x)
        if kriging is not None:
            level = level + scale * kriging.mean(x)
        values = np.empty((len(nodes), len(x)))
        for part in chunks(len(nodes), len(x)):
            scores = np.array([generator_of(key).standard_normal(factor.shape[1]) for key in nodes[part, 0].tolist()])
            values[part] = self._transformed(level + scale * (scores @ factor.T))
        return values

    def __repr__(self) -> str:
        of_what = " of log a" if self.log else ""
        return f"{type(self).__name__}(all of the variance{of_what}{self._measured_note()})"


def _check_reach(x: FloatArray, raster: Raster, is_bodys: bool) -> None:
    beyond = raster.steps_beyond(x)
    if beyond.max(initial=0) <= _NEAR:
        return
    read = f"A RandomField is read at {checks.place(x[np.argmax(beyond)])}"
    if not is_bodys:
        raise InputError(f"{read}, outside its domain. Build it on one that holds all of the places where it is read.")
    raise InputError(
        f"{read}, outside the body, where a solve does not draw it. Build it in the problem's own coordinates and "
        "units, and pass x as it is. For turned axes, give it a covariance function or a GSTools model with angles."
    )


def _from_origin(pairs: PairCovariance, lags: FloatArray) -> FloatArray:
    return pairs(lags, np.zeros(lags.shape))


def _factor(covariance: FloatArray, variance: float) -> FloatArray:
    """F (n, rank) with F·Fᵀ = the covariance, by Cholesky's method with pivoting."""
    tolerance = _NO_VARIANCE * variance
    if covariance.diagonal().max() <= tolerance:
        return np.zeros((len(covariance), 0))
    lower, pivots, rank, _ = lapack.dpstrf(covariance, tol=tolerance, lower=True)
    factor = np.tril(lower[:, :rank])[np.argsort(pivots)]
    if abs(np.sum(factor**2, axis=1) - covariance.diagonal()).max() > _INDEFINITE * variance:
        raise InputError(NOT_DEFINITE)
    return factor
