"""Random fields by their Karhunen-Loève expansion."""

import functools
import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from nlframe import checks
from nlframe.arrays import TINIEST, FloatArray, chunks
from nlframe.coefficients import rasters
from nlframe.coefficients.base import Realise, Traits
from nlframe.coefficients.covariances import Covariance
from nlframe.coefficients.gaussian import GaussianField
from nlframe.coefficients.separable import mode_sums
from nlframe.coefficients.spectra import spectrum_of
from nlframe.domains.base import Domain
from nlframe.errors import InputError, warn
from nlframe.functions import Data
from nlframe.inheritance import keeps_method
from nlframe.io import figures, paths
from nlframe.parallel.resources import one_thread
from nlframe.samplers.monte_carlo import sobol_points

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FLOOR_POINTS, _FLOOR_SAMPLES = 64, 1 << 16
_LEAST_TO_RESCALE = 0.8  # Of the variance. With less, the std of an average is over a tenth too large.
_TRIAL_POINTS, _LEAST_LEFT = 400, 1e-7  # Of the variance, after conditioning. Less is lost in round-off.
_RESOLVED_AXES = "a random field's modes now resolve each axis by its correlation length, and keep the share asked for"


class KarhunenLoeve(GaussianField):
    """The random diffusivity a(x) = mean(x) + Σ sqrt(λ_k) φ_k(x) xi_k.

    Parameters
    ----------
    domain : Domain
    covariance : built-in covariance, GSTools model or callable
        A function c(x, y) takes two (n, d) arrays of paired points, and returns (n,).
    mean : float or callable
    modes : int, optional
        The number of terms.
    energy : float, optional
        Instead of `modes`: the fraction of the variance to keep, by default 0.9.
    log : bool
        Whether the sum is log a, so that `mean` and `covariance` are those of log a. See also `lognormal`.
    floor : float, optional
        Replaces every smaller value of a.
    distribution : {"normal", "uniform"}
        That of the xi_k, which have mean 0 and variance 1.
    resolution : int, optional
        The number of quadrature points from which the modes are computed.

    Attributes
    ----------
    eigenvalues : (modes,) array
    modes : int
    energy : float
        The fraction of the variance that the modes keep.
    variables : tuple of SciPy distributions

    Examples
    --------
    >>> nl.KarhunenLoeve(nl.Box([-1, -1], [1, 1]), nl.GaussianCovariance(), mean=4.0, modes=4)
    KarhunenLoeve(4 modes, keeping 84.7% of the variance)
    """

    def __init__(
        self,
        domain: Domain,
        covariance: Covariance,
        mean: Data = 0.0,
        modes: int | None = None,
        energy: float | None = None,
        log: bool = False,
        floor: float | None = None,
        *,
        distribution: str = "normal",
        resolution: int | None = None,
    ) -> None:
        super().__init__(domain, covariance, mean, log, floor)
        if modes is not None and energy is not None:
            raise InputError("KarhunenLoeve: give modes or energy, not both.")
        if modes is not None:
            modes = checks.whole("KarhunenLoeve: modes", modes, 1)
        energy = 0.9 if energy is None else checks.number("KarhunenLoeve: energy", energy)
        if not 0 < energy <= 1:
            raise InputError(f"KarhunenLoeve: energy is the share of the variance to keep, in (0, 1], not {energy!r}.")
        if resolution is not None:
            resolution = checks.whole("KarhunenLoeve: resolution", resolution, 30, 20_000)
        normal = checks.one_of("KarhunenLoeve: distribution", distribution, ["normal", "uniform"]) == "normal"
        self._law = stats.norm() if normal else stats.uniform(-math.sqrt(3), 2 * math.sqrt(3))
        self._truncation = modes, energy, resolution
        with one_thread("modes"):
            self._rebuild()

    def _rebuild(self) -> None:
        conditioned = None
        if self._kriging is not None:
            conditioned = self._kriging.covariance
            x = self._picture_sites(_TRIAL_POINTS)[0]
            if self._kriging.explained_variance(x).sum() > (1 - _LEAST_LEFT) * self._pairs(x, x).sum():
                raise InputError(
                    "With so smooth a covariance these measurements fix the whole field, and leave no modes. Give them "
                    "a noise=, or use a shorter or a rougher covariance."
                )
        self._spectrum = spectrum_of(self.domain, self._covariance, *self._truncation, conditioned)
        self.eigenvalues = self._spectrum.values
        self.modes = len(self.eigenvalues)
        self.energy = self._spectrum.kept
        self.variables = (self._law,) * self.modes
        vars(self).pop("_floored_moments", None)
        self._check_rescaling()

    def _check_rescaling(self) -> None:
        if self._std is not None and self.energy < _LEAST_TO_RESCALE:
            warn(
                f"These {self.modes} modes keep {self.energy:.0%} of the variance, and lognormal scales them up to "
                "all of it. The field is then smoother than asked, and the variance of its spatial averages, and so "
                f"of the solution, is up to {1 / self.energy:.1f} times too large. Use more modes."
            )

    @classmethod
    def lognormal(
        cls,
        domain: Domain,
        covariance: Covariance,
        mean: Data,
        std: Data,
        modes: int | None = None,
        energy: float | None = None,
        *,
        resolution: int | None = None,
    ) -> "KarhunenLoeve":
        """A lognormal field whose own mean and std, those of a and not of log a, are as given at every point.

        The modes are rescaled point by point, which makes up for the variance that the truncation drops. That inflates
        the variance of spatial averages by up to 1 / `energy`.

        Parameters
        ----------
        domain, covariance, modes, energy, resolution
            As for the class, but `covariance` only shapes the correlation of log a.
        mean, std : float or callable

        Returns
        -------
        KarhunenLoeve

        Examples
        --------
        >>> field = nl.KarhunenLoeve.lognormal(nl.Box(0, 1), nl.GaussianCovariance(), mean=5.0, std=3.75, modes=2)
        >>> field.local([0.5], [0, 0])  # The median.
        array([4.])
        """
        field = cls(domain, covariance, mean, modes, energy, log=True, resolution=resolution)
        field._set_std(std)
        field._check_rescaling()
        return field

    def eigenfunctions(self, x: ArrayLike) -> FloatArray:
        """The φ_k, which are orthonormal over the domain.

        Parameters
        ----------
        x : (n, d) array

        Returns
        -------
        (n, modes) array

        Examples
        --------
        >>> field = nl.KarhunenLoeve(nl.Box(0, 1), nl.GaussianCovariance(), mean=4.0, modes=2)
        >>> field.eigenfunctions([0.1, 0.5, 0.9]).shape
        (3, 2)
        """
        return self._spectrum.functions(checks.positions("x", x, self.domain.dim))

    def _expansion(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The sum's constant (n,) and its factors (n, modes)."""
        kriging = self._kriging
        factors = self.eigenfunctions(x)
        factors *= np.sqrt(self.eigenvalues)
        level, scale = self._level_and_scale(x)
        if kriging is not None:
            level = level + scale * kriging.mean(x)
        if self._std is not None:
            variance = self._log_moments(x)[1]
            if kriging is not None:
                variance = np.maximum(variance - scale**2 * kriging.explained_variance(x), 0)
            factors *= np.sqrt(variance / np.maximum(np.einsum("nk,nk->n", factors, factors), TINIEST))[:, None]
        return level, factors

    def _gaussian(self, x: FloatArray) -> Realise:
        if (drawing := rasters.ACTIVE.get()) is not None:
            drawing.truncations[id(self)] = self._dropped_in_any_use
        tables = self._spectrum.tables
        if tables is not None and self._std is None and keeps_method(self, KarhunenLoeve.eigenfunctions):
            sums = mode_sums(x, tables, self._spectrum.functions)
            if sums is not None:
                level = self._mean.at(x)(np.zeros(0))
                roots = np.sqrt(self.eigenvalues)
                return lambda xi: level + sums(roots * xi)
        mean, factors = self._expansion(x)
        if self.modes < 16:
            factors = np.asfortranarray(factors)  # BLAS is slow along short rows.
        return lambda xi: mean + factors @ xi

    def material_traits(self) -> Traits:
        inherited = super().material_traits()
        has_own_modes = keeps_method(self, KarhunenLoeve.eigenfunctions)
        return replace(
            inherited,
            centred=self._is_plain and inherited.diffusivity is not None and has_own_modes,
            continuous=inherited.continuous and has_own_modes,
            covariance=self._covariance,
            correction=_RESOLVED_AXES if self._spectrum.corrected else None,
            floor_errors=self._floor_errors,
            dropped=self._dropped,
        )

    def _dropped(self) -> tuple[float, float]:
        """Small scales of variance σ² in log a put the effective diffusivity within exp(±σ²/2) of the geometric mean.

        In a itself they put it between the arithmetic and the harmonic mean.
        """
        x = self._picture_sites(_FLOOR_POINTS)[0]
        level, factors = self._expansion(x)
        variance = np.sum(factors**2, axis=1) * (1 - self.energy)
        if self._std is None:
            variance /= self.energy
        relative = variance / 2 if self.log else variance / np.maximum(level, self.floor or 1e-100) ** 2
        return 1 - self.energy, float(relative.sum() / max(len(x), 1))

    def _dropped_in_any_use(self) -> tuple[float, float | None]:
        """A user's function may make anything of a Gaussian field, but mostly scales a lognormal one."""
        return self._dropped() if self.log else (1 - self.energy, None)

    def _floored_resistance(self, xi: FloatArray) -> FloatArray:
        """The mean of 1/a over a few points of the domain, for each of xi (K, modes), if there is a floor."""
        assert self.floor is not None
        mean, factors = self._expansion(self._picture_sites(_FLOOR_POINTS)[0])
        values = mean + xi @ factors.T
        return np.mean(1 / np.maximum(np.exp(np.minimum(values, 300)) if self.log else values, self.floor), axis=1)

    @functools.cached_property
    def _floored_moments(self) -> FloatArray | None:
        if self.floor is None:
            return None
        xi = self._law.ppf(sobol_points(_FLOOR_SAMPLES, self.modes, 0))
        mean, factors = self._expansion(self._picture_sites(_FLOOR_POINTS)[0])
        if (mean + xi @ factors.T).min(initial=np.inf) > (math.log(self.floor) if self.log else self.floor):
            return None
        values = self._floored_resistance(xi)
        return np.array([values.mean(), values.std()])

    def _floor_errors(self, nodes: FloatArray, weights: FloatArray) -> FloatArray | None:
        if self._floored_moments is None:
            return None
        values = np.concatenate([self._floored_resistance(nodes[part]) for part in chunks(len(nodes), _FLOOR_POINTS)])
        mean = weights @ values
        moments = np.array([mean, math.sqrt(max(weights @ (values - mean) ** 2, 0))])
        return abs(moments - self._floored_moments) / np.maximum(self._floored_moments, 1e-9 * mean)

    def _written_nodes(self, count: int, seed: int) -> FloatArray:
        return self._law.rvs((count, self.modes), random_state=np.random.default_rng(seed))

    def plot(self, path: paths.PathLike | None = None) -> "Figure":
        """Draw the spectrum and the first five modes.

        Parameters
        ----------
        path : str or Path, optional
            The picture file to write. Without it the figure is shown.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> field = nl.KarhunenLoeve(nl.Box(0, 1), nl.GaussianCovariance(), mean=4.0, modes=2)
        >>> figure = field.plot("modes.png")
        """
        x, _ = self._picture_sites({1: 300, 2: 8000, 3: 30_000}[self.domain.dim])
        shown = self.eigenfunctions(x)[:, :5].T
        panels = 2 if self.domain.dim == 1 else 1 + len(shown)
        figure, axes = figures.new_figure(math.ceil(panels / 3), min(panels, 3), path is None, (3.9, 3.2))
        axes[0].semilogy(np.arange(1, self.modes + 1), self.eigenvalues, "o", markersize=4)
        axes[0].set(xlabel="mode", ylabel="eigenvalue", title=f"{self.modes} modes keep {self.energy:.1%}")
        axes[0].xaxis.get_major_locator().set_params(integer=True)
        for number, mode in enumerate(shown, 1):
            if self.domain.dim == 1:
                axes[1].plot(x[:, 0], mode, label=f"mode {number}")
                axes[1].set(xlabel="x")
                axes[1].legend()
            else:
                figures.draw_map(axes[number], x, mode, f"mode {number}", "coolwarm")
        for axis in axes[panels:]:
            axis.set_visible(False)
        return figures.finish(figure, None if path is None else paths.as_path(path), self._token())

    def __repr__(self) -> str:
        variance = "the variance of log a" if self.log else "the variance"
        kept = f"{self.modes} modes, keeping {self.energy:.1%} of {variance}"
        return f"{type(self).__name__}({kept}{self._measured_note()})"
