"""Random fields by their Karhunen-Loève expansion."""

import functools
import math
import weakref
import zlib
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from nlframe import checks
from nlframe.arrays import TINIEST, FloatArray, IndexArray, chunks, read_only, tensor_points
from nlframe.coefficients.base import Diffusivity, Realise, Traits
from nlframe.coefficients.covariances import Covariance
from nlframe.coefficients.separable import mode_sums
from nlframe.coefficients.spectra import spectrum_of
from nlframe.domains.base import Domain, bounds_of
from nlframe.errors import InputError, warn
from nlframe.functions import Data, PointFunction
from nlframe.inheritance import keeps_method
from nlframe.io import collections, figures, paths
from nlframe.io.dataset import Dataset
from nlframe.io.lattice_cells import lattice_cells
from nlframe.parallel.resources import one_thread
from nlframe.samplers.monte_carlo import sobol_points

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FLOOR_POINTS, _FLOOR_SAMPLES = 64, 1 << 16
_LEAST_TO_RESCALE = 0.8  # Of the variance. With less, the std of an average is over a tenth too large.
_RESOLVED_AXES = "a random field's modes now resolve each axis by its correlation length, and keep the share asked for"


class KarhunenLoeve(Diffusivity):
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
        checks.instance("KarhunenLoeve: domain", domain, Domain, "Box([0, 0], [1, 1])")
        if modes is not None and energy is not None:
            raise InputError("KarhunenLoeve: give modes or energy, not both.")
        if modes is not None:
            modes = checks.whole("KarhunenLoeve: modes", modes, 1)
        energy = 0.9 if energy is None else checks.number("KarhunenLoeve: energy", energy)
        if not 0 < energy <= 1:
            raise InputError(f"KarhunenLoeve: energy is the share of the variance to keep, in (0, 1], not {energy!r}.")
        if resolution is not None:
            resolution = checks.whole("KarhunenLoeve: resolution", resolution, 30, 20_000)
        self.domain = domain
        self.log = bool(log)
        self.floor = None if floor is None else checks.positive("KarhunenLoeve: floor", floor)
        self._mean = _fixed_function("KarhunenLoeve: mean", mean)
        self._std: PointFunction | None = None
        self._covariance = covariance
        self._prepared: dict[int, Realise] = {}
        normal = checks.one_of("KarhunenLoeve: distribution", distribution, ["normal", "uniform"]) == "normal"
        with one_thread("modes"):
            self._spectrum = spectrum_of(domain, covariance, modes, energy, resolution)
        self.eigenvalues = self._spectrum.values
        self.modes = len(self.eigenvalues)
        self.energy = self._spectrum.kept
        self._law = stats.norm() if normal else stats.uniform(-math.sqrt(3), 2 * math.sqrt(3))
        self.variables = (self._law,) * self.modes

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
        field._std = _fixed_function("KarhunenLoeve.lognormal: std", std)
        field._expansion(field._picture_sites(400)[0])
        if field.energy < _LEAST_TO_RESCALE:
            warn(
                f"These {field.modes} modes keep {field.energy:.0%} of the variance, and lognormal scales them up to "
                "all of it. The field is then smoother than asked, and the variance of its spatial averages, and so "
                f"of the solution, is up to {1 / field.energy:.1f} times too large. Use more modes."
            )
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
        mean = self._mean(x)
        factors = self.eigenfunctions(x)
        factors *= np.sqrt(self.eigenvalues)
        if self._std is None:
            return mean, factors
        std = self._std(x)
        if (mean <= 0).any() or (std < 0).any():
            raise InputError("KarhunenLoeve.lognormal needs a positive mean and a std that is not negative.")
        variance = np.log1p((std / mean) ** 2)
        factors *= np.sqrt(variance / np.maximum(np.einsum("nk,nk->n", factors, factors), TINIEST))[:, None]
        return np.log(mean) - variance / 2, factors

    def _combination(self, x: FloatArray) -> Realise:
        """The Gaussian field at `x`, as a function of xi."""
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

    def _realise(self, x: FloatArray) -> Callable[[FloatArray], FloatArray]:
        combine = self._combination(x)

        def realisation(xi: FloatArray) -> FloatArray:
            values = combine(xi)
            if self.log:
                with np.errstate(over="ignore"):
                    np.exp(values, out=values)
            return values if self.floor is None else np.maximum(values, self.floor)

        return realisation

    def prepare_local(self, x: FloatArray) -> Realise:
        realise = self._realise(x)
        if keeps_method(self, KarhunenLoeve.local):
            return realise
        # A subclass's `local` will call ours with these very points, and find their modes ready.
        fixed = read_only(x)
        self._prepared[id(fixed)] = realise
        weakref.finalize(fixed, self._prepared.pop, id(fixed))
        return self._through_local(fixed)

    def material_traits(self) -> Traits:
        inherited = super().material_traits()
        is_plain = keeps_method(self, KarhunenLoeve.local) and keeps_method(self, KarhunenLoeve.prepare_local)
        remedy = "A Gaussian field can fall below zero: give it log=True, or floor=, or a larger mean"
        if self.log:
            remedy = "With log=True, mean and covariance are those of log a; see KarhunenLoeve.lognormal"
        return replace(
            inherited,
            centred=is_plain and inherited.diffusivity is not None and keeps_method(self, KarhunenLoeve.eigenfunctions),
            may_vanish=not is_plain,
            remedy=remedy,
            domain=self.domain,
            covariance=self._covariance,
            summary=repr(self),
            correction=_RESOLVED_AXES if self._spectrum.corrected else None,
            floor_errors=self._floor_errors,
            prepare_jumps=self._prepare_mean if is_plain else None,
        )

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

    def _prepare_mean(self, x: FloatArray) -> Realise:
        """The modes are smooth, so a jumps only where its mean does."""
        mean = self._mean(x)
        typical = (
            np.exp(np.clip(mean, -300, 300))
            if self.log and self._std is None
            else np.maximum(mean, self.floor or 1e-100)
        )
        return lambda xi: typical

    def local(self, x: FloatArray, xi: FloatArray) -> FloatArray:
        xi = checks.floats("xi", xi)
        if xi.shape != (self.modes,):
            raise InputError(
                f"This field has {self.modes} modes, so xi must have shape ({self.modes},), not {xi.shape}."
            )
        realise = self._prepared.get(id(x)) or self._realise(checks.positions("x", x, self.domain.dim))
        return realise(xi)

    def _picture_sites(self, count: int, spacing: float | None = None) -> tuple[FloatArray, IndexArray]:
        """Cell centres inside the domain, about `count` in its bounds, and their integer indices."""
        lower, upper = bounds_of(self.domain)
        spacing = spacing or float(np.prod(upper - lower) / count) ** (1 / len(lower))
        counts = np.maximum(np.round((upper - lower) / spacing), 2)
        if np.prod(counts) > 1e8:
            raise InputError(f"A spacing of {spacing:g} gives {np.prod(counts):.3g} points. Use a larger one.")
        sites = tensor_points([np.arange(int(n)) for n in counts])
        x = lower + (sites + 0.5) * (upper - lower) / counts
        inside = self.domain.contains(x)
        return x[inside], sites[inside]

    def _token(self) -> str:
        return f"{zlib.crc32(self.eigenvalues.tobytes()):08x}"

    def write(
        self, path: paths.PathLike, realisations: int = 4, *, seed: int = 0, spacing: float | None = None
    ) -> None:
        """Write random realisations of a, as "realisation_0" and so on, for ParaView.

        Parameters
        ----------
        path : str or Path
        realisations, seed : int
        spacing : float, optional
            That of the lattice on which they are written.

        Examples
        --------
        >>> field = nl.KarhunenLoeve(nl.Box(0, 1), nl.GaussianCovariance(), mean=4.0, modes=2)
        >>> field.write("draws.vtu", realisations=2)
        >>> list(nl.read_points("draws.vtu").data)
        ['realisation_0', 'realisation_1']
        """
        count = checks.whole("realisations", realisations, 1)
        x, sites = self._picture_sites(
            {1: 500, 2: 16_000, 3: 64_000}[self.domain.dim], spacing and checks.positive("spacing", spacing)
        )
        draws = self._law.rvs((count, self.modes), random_state=np.random.default_rng(checks.whole("seed", seed, 0)))
        field = self.prepare_local(x)
        fields = {f"realisation_{number}": field(xi) for number, xi in enumerate(draws)}
        collections.write_whole(paths.as_path(path), Dataset(x, lattice_cells(sites), fields), self._token())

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
        return f"{type(self).__name__}({self.modes} modes, keeping {self.energy:.1%} of {variance})"


def _fixed_function(name: str, data: Data) -> PointFunction:
    function = PointFunction(name, data)
    if function.random or function.timed:
        raise InputError(f"{name} must be a number or a function of x alone.")
    return function
