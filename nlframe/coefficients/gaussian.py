"""What the two kinds of random field share."""

import copy
import weakref
import zlib
from abc import abstractmethod
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from nlframe import checks
from nlframe.arrays import TINIEST, FloatArray, IndexArray, read_only, tensor_points
from nlframe.coefficients.base import Diffusivity, Realise, Traits, checked_preparation
from nlframe.coefficients.covariances import Covariance, as_matrix, as_pairs
from nlframe.coefficients.kriging import Kriging, Measurements
from nlframe.domains.base import Domain, bounds_of
from nlframe.domains.point_cloud import PointCloud, coordinates_of
from nlframe.errors import InputError
from nlframe.functions import Data, PointFunction
from nlframe.inheritance import keeps_method
from nlframe.io import collections, paths
from nlframe.io.dataset import Dataset
from nlframe.io.lattice_cells import lattice_cells
from nlframe.parallel.resources import one_thread
from nlframe.samplers.monte_carlo import draws

_TRIAL_POINTS = 400
_WRITTEN_POINTS = {1: 500, 2: 16_000, 3: 64_000}
_MOST_POINTS = 1e8
_MOST_SAMPLED = 2e9  # Numbers, or 16 GB.


class GaussianField(Diffusivity):
    """A diffusivity that is g or exp g, above any floor, where g(x) = level(x) + scale(x)·z(x).

    z is Gaussian, with mean 0 and the given covariance until it is conditioned. The scale is 1 but for `lognormal`.
    """

    def __init__(self, domain: Domain, covariance: Covariance, mean: Data, log: bool, floor: float | None) -> None:
        name = type(self).__name__
        checks.instance(f"{name}: domain", domain, Domain, "Box([0, 0], [1, 1])")
        self.domain = domain
        self.log = bool(log)
        self.floor = None if floor is None else checks.positive(f"{name}: floor", floor)
        self._mean = _fixed_function(f"{name}: mean", mean)
        self._std: PointFunction | None = None
        self._covariance = covariance
        self._pairs = as_pairs(covariance, domain.dim)
        self._matrix = as_matrix(covariance, domain.dim)
        self._measurements: Measurements | None = None
        self._kriging: Kriging | None = None
        self._prepared: dict[int, Realise] = {}

    @abstractmethod
    def _rebuild(self) -> None:
        """Make what depends on the kriging."""

    @abstractmethod
    def _gaussian(self, x: FloatArray) -> Realise:
        """g at `x`, as a function of xi that returns a new array."""

    def _set_std(self, std: Data) -> None:
        self._std = _fixed_function(f"{type(self).__name__}.lognormal: std", std)
        self._log_moments(self._picture_sites(_TRIAL_POINTS)[0])

    def _log_moments(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The mean and the variance of log a, for a field with a std of its own."""
        assert self._std is not None
        mean = self._mean(x)
        std = self._std(x)
        if (mean <= 0).any() or (std < 0).any():
            raise InputError(f"{type(self).__name__}.lognormal needs a positive mean and a std that is not negative.")
        variance = np.log1p((std / mean) ** 2)
        return np.log(mean) - variance / 2, variance

    def _level_and_scale(self, x: FloatArray) -> tuple[FloatArray, FloatArray | float]:
        if self._std is None:
            return self._mean(x), 1.0
        level, variance = self._log_moments(x)
        return level, np.sqrt(variance / np.maximum(self._pairs(x, x), TINIEST))

    def _transformed(self, values: FloatArray) -> FloatArray:
        """a from g, in its place."""
        if self.log:
            with np.errstate(over="ignore"):
                np.exp(values, out=values)
        return values if self.floor is None else np.maximum(values, self.floor)

    def _realise(self, x: FloatArray) -> Realise:
        gaussian = self._gaussian(x)
        return lambda xi: self._transformed(gaussian(xi))

    def local(self, x: FloatArray, xi: FloatArray) -> FloatArray:
        xi = checks.floats("xi", xi)
        count = len(self.variables)
        if xi.shape != (count,):
            raise InputError(
                f"This field has {checks.counted(count, 'variable')}, so xi must have shape ({count},), not {xi.shape}."
            )
        realise = self._prepared.get(id(x)) or self._realise(checks.positions("x", x, self.domain.dim))
        return realise(xi)

    def prepare_local(self, x: FloatArray) -> Realise:
        realise = self._realise(checks.positions("x", x, self.domain.dim))
        if keeps_method(self, GaussianField.local):
            return realise
        # A subclass's `local` will call ours with these very points, and find the work done.
        fixed = read_only(x)
        self._prepared[id(fixed)] = realise
        weakref.finalize(fixed, self._prepared.pop, id(fixed))
        return self._through_local(fixed)

    @property
    def _is_plain(self) -> bool:
        return keeps_method(self, GaussianField.local) and keeps_method(self, GaussianField.prepare_local)

    def material_traits(self) -> Traits:
        inherited = super().material_traits()
        remedy = "A Gaussian field can fall below zero: give it log=True, or floor=, or a larger mean"
        if self.log:
            remedy = f"With log=True, mean and covariance are those of log a; see {type(self).__name__}.lognormal"
        return replace(
            inherited,
            continuous=self._is_plain and inherited.diffusivity is not None,
            may_vanish=not self._is_plain,
            remedy=remedy,
            domain=self.domain,
            summary=repr(self),
            has_own_preparation=not keeps_method(self, GaussianField.prepare_local),
            prepare_jumps=self._prepare_mean if self._is_plain else None,
        )

    def _prepare_mean(self, x: FloatArray) -> Realise:
        """z is continuous, so a jumps only where its mean does."""
        mean = self._mean(x)
        typical = (
            np.exp(np.clip(mean, -300, 300))
            if self.log and self._std is None
            else np.maximum(mean, self.floor or 1e-100)
        )
        return lambda xi: typical

    def conditioned(self, points: PointCloud | ArrayLike, values: ArrayLike | str, noise: ArrayLike = 0.0) -> Self:
        """A new field that honours measurements, as well as any that this one does. Its moments are simple kriging's.

        Parameters
        ----------
        points : (m, d) array_like or PointCloud
        values : (m,) array_like, or the name of the cloud's data
            The values of a itself, also if the field is lognormal.
        noise : float or (m,) array_like
            The std of the measurements' errors: in log a if `log`, and else in a.

        Returns
        -------
        A field of the same kind.

        Examples
        --------
        >>> field = nl.RandomField(nl.Box(0, 1), nl.ExponentialCovariance(1.0, 0.2), log=True)
        >>> field.conditioned([0.25, 0.75], [3.0, 0.5]).sample([0.25, 0.75], 2).round(6)
        array([[3. , 0.5],
               [3. , 0.5]])
        """
        known = Measurements.checked(self.domain, points, values, noise)
        if self._measurements is not None:
            known = self._measurements.joined(known)
        level, scale = self._level_and_scale(known.points)
        lowest = int(np.argmin(known.values))
        if self.log and known.values[lowest] <= 0 or self.floor is not None and known.values[lowest] < self.floor:
            raise InputError(
                f"conditioned: this field is above {self.floor or 0:g}, but the value at "
                f"{checks.place(known.points[lowest])} is {known.values[lowest]:g}. Give values of a itself, not their "
                "logarithms."
            )
        if np.min(scale) == 0:
            where = checks.place(known.points[np.argmin(scale)])
            raise InputError(f"conditioned: the field's std is 0 at {where}. Leave that measurement out.")
        observed = ((np.log(known.values) if self.log else known.values) - level) / scale
        field = copy.copy(self)
        field._prepared = {}
        field._measurements = known
        with one_thread("modes"):
            field._kriging = Kriging(self._matrix, known, observed, known.noise / scale)
            field._rebuild()
        return field

    def _measured_note(self) -> str:
        known = self._measurements
        return "" if known is None else f", given {checks.counted(len(known.values), 'measurement')}"

    def sample(self, x: PointCloud | ArrayLike, count: int, seed: int = 0) -> FloatArray:
        """Random realisations of a. The same seed gives the same ones, and a larger count only adds to them.

        Those of a `RandomField` are exact in law on a regular grid, and at up to 5,000 points anywhere.

        Parameters
        ----------
        x : (n, d) array_like or PointCloud
        count, seed : int

        Returns
        -------
        (count, n) array

        Examples
        --------
        >>> field = nl.KarhunenLoeve(nl.Box(0, 1), nl.GaussianCovariance(), mean=4.0, modes=2)
        >>> field.sample([0.1, 0.5, 0.9], 10).shape
        (10, 3)
        """
        points = coordinates_of("x", x, self.domain.dim)
        count = checks.whole("count", count, 1)
        if count * len(points) > _MOST_SAMPLED:
            raise InputError(f"{count:,} samples at {len(points):,} points would not fit in memory. Ask for fewer.")
        nodes = draws(self.variables, count, checks.whole("seed", seed, 0))
        return self._sample(points, nodes) if len(points) else np.zeros((count, 0))

    def _sample(self, x: FloatArray, nodes: FloatArray) -> FloatArray:
        is_plain = keeps_method(self, GaussianField.prepare_local)
        realise = self.prepare_local(x) if is_plain else checked_preparation(self, x)
        values = np.empty((len(nodes), len(x)))
        for row, xi in zip(values, nodes):
            row[:] = realise(xi)
        return values

    def _picture_sites(self, count: int, spacing: float | None = None) -> tuple[FloatArray, IndexArray]:
        """Cell centres inside the domain, about `count` in its bounds, and their integer indices."""
        lower, upper = bounds_of(self.domain)
        spacing = spacing or float(np.prod(upper - lower) / count) ** (1 / len(lower))
        counts = np.maximum(np.round((upper - lower) / spacing), 2)
        if np.prod(counts) > _MOST_POINTS:
            raise InputError(f"A spacing of {spacing:g} gives {np.prod(counts):.3g} points. Use a larger one.")
        sites = tensor_points([np.arange(int(n)) for n in counts])
        x = lower + (sites + 0.5) * (upper - lower) / counts
        inside = self.domain.contains(x)
        return x[inside], sites[inside]

    def _token(self) -> str:
        """The same on all ranks, so that they write a file once."""
        return f"{zlib.crc32(repr(self).encode()):08x}"

    def _written_nodes(self, count: int, seed: int) -> FloatArray:
        return draws(self.variables, count, seed)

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
        spacing = spacing and checks.positive("spacing", spacing)
        x, sites = self._picture_sites(_WRITTEN_POINTS[self.domain.dim], spacing)
        values = self._sample(x, self._written_nodes(count, checks.whole("seed", seed, 0)))
        fields = {f"realisation_{number}": row for number, row in enumerate(values)}
        collections.write_whole(paths.as_path(path), Dataset(x, lattice_cells(sites), fields), self._token())


def _fixed_function(name: str, data: Data) -> PointFunction:
    function = PointFunction(name, data)
    if function.random or function.timed:
        raise InputError(f"{name} must be a number or a function of x alone.")
    return function
