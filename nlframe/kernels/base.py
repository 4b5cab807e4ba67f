"""The abstract `Kernel`, and its normalised form in a given dimension."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from scipy.integrate import quad

from nlframe import checks
from nlframe.arrays import FloatArray
from nlframe.errors import InputError
from nlframe.functions import per_point

_DEPTH = 64.0  # Radial integrals run down to r = exp(-_DEPTH); below that the profile is taken to be a pure power.


class Kernel(ABC):
    """A radial kernel γ that vanishes beyond the distance `horizon`.

    A subclass writes `profile`. If that grows like r**-s towards 0, it may say so in the attribute `singularity`.
    nlframe scales γ so that `∫ γ(|z|) |z|² dz = d`, which makes -div(a grad u) the limit for a vanishing horizon.

    Parameters
    ----------
    horizon : float
        The distance up to which points interact.

    Examples
    --------
    >>> class Bump(nl.Kernel):
    ...     def profile(self, r):
    ...         return 1 - r**2
    >>> round(Bump(0.1).in_dimension(2).moment([2, 0]), 9)
    1.0
    """

    singularity: float = 0.0

    def __init__(self, horizon: float) -> None:
        if callable(horizon) or hasattr(horizon, "cdf") or np.ndim(horizon) > 0:
            raise InputError(
                "The horizon must be one number: it cannot be random, or vary with place or direction. For a random "
                "horizon, solve once for each of several values."
            )
        if horizon == math.inf:
            raise InputError("The horizon must be positive and finite. Only a FractionalKernel's may be infinite.")
        self.horizon = checks.positive("The horizon", horizon)

    @abstractmethod
    def profile(self, r: FloatArray) -> FloatArray:
        """The kernel's shape: at any scale, and with its singular factor.

        Parameters
        ----------
        r : (n,) array
            The distance over the horizon, 0 < r <= 1.

        Returns
        -------
        (n,) array

        Examples
        --------
        >>> nl.ConicalKernel(0.1).profile(np.array([0.25, 1.0]))
        array([0.75, 0.  ])
        """

    def in_dimension(self, dim: int) -> "NormalisedKernel":
        """The kernel γ as it is scaled for a number of dimensions.

        Parameters
        ----------
        dim : int

        Returns
        -------
        callable
            γ at distances up to the horizon. Its `moment(powers)` is the integral of γ times z to these powers.

        Examples
        --------
        >>> nl.ConstantKernel(1.0).in_dimension(1)([0.5]).round(9)
        array([1.5])
        """
        return NormalisedKernel(self, dim)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(horizon={self.horizon:g})"


def sphere_moment(powers: Sequence[int]) -> float:
    """∫ z**powers over the unit sphere."""
    if any(power % 2 for power in powers):
        return 0.0
    halves = [(power + 1) / 2 for power in powers]
    return 2 * math.prod(map(math.gamma, halves)) / math.gamma(sum(halves))


class NormalisedKernel:
    """γ in `dim` dimensions. Methods named `unit_...` work in units where the horizon is 1."""

    def __init__(self, kernel: Kernel, dim: int) -> None:
        self._kernel = kernel
        self.dim = dim
        self._name = f"{type(kernel).__name__}.profile"
        if not hasattr(kernel, "horizon"):
            raise InputError(f"{type(kernel).__name__} has no horizon. Call super().__init__(horizon) in its __init__.")
        self.horizon = checks.positive("The horizon", kernel.horizon)
        self._profile(np.linspace(0, 1, 257)[1:])
        self.singularity = self._find_singularity()
        if self.singularity >= dim + 2:
            raise InputError(
                f"{type(kernel).__name__} grows like r**-{self.singularity:g}, so it has no second moment in {dim}-D. "
                f"Use an exponent below {dim + 2}."
            )
        self._radial: dict[int, float] = {}
        if not self.radial_integral(2) > 0:
            raise InputError(f"{self._name} is zero everywhere. It must be positive somewhere in 0 < r <= 1.")
        self._scale = dim / (sphere_moment([0] * dim) * self.radial_integral(2))

    def _profile(self, r: FloatArray) -> FloatArray:
        values = per_point(self._name, self._kernel.profile(r), r[:, None])
        if (values < 0).any():
            raise InputError(f"{self._name} is negative at r = {r[np.argmin(values)]:.6g}. Make it zero or positive.")
        return values

    def _find_singularity(self) -> float:
        """The exponent that the profile really has. The declared one wins where they agree, a logarithm apart."""
        declared = checks.number("The kernel's singularity", self._kernel.singularity)
        near, nearer = self._profile(np.exp([4 - _DEPTH, -_DEPTH]))
        measured = max(round(math.log(nearer / near) / 4, 11), 0.0) if near > 0 and nearer > 0 else 0.0
        return declared if -1e-10 < measured - declared < 0.02 else measured

    def radial_integral(self, power: int) -> float:
        """∫ profile(r) r**(power + dim - 1) dr over (0, 1). In v = -log r a singularity is a smooth, slow decay."""
        if power not in self._radial:

            def integrand(v: float) -> float:
                return float(self._profile(np.exp([-v]))[0]) * math.exp(-(power + self.dim) * v)

            breaks = (0.125, 0.25, 0.5, 1, 2, 4, 8, 16, 32)
            value, error, *_ = quad(
                integrand, 0, _DEPTH, points=breaks, epsabs=0, epsrel=1e-13, limit=2000, full_output=1
            )
            if error > 1e-9 * value:
                raise InputError(f"{self._name} cannot be integrated accurately. Make it piecewise smooth for r > 0.")
            self._radial[power] = value + integrand(_DEPTH) / (power + self.dim - self.singularity)
        return self._radial[power]

    def unit_values(self, r: FloatArray) -> FloatArray:
        """γ at distances 0 < r <= 1, of any shape."""
        return self._scale * self._profile(r.ravel()).reshape(r.shape)

    def unit_moment(self, powers: Sequence[int]) -> float:
        """∫ γ z**powers dz over the unit ball. Odd moments are principal values; a divergent one is infinite."""
        angular = sphere_moment(powers)
        if angular == 0:
            return 0.0
        if sum(powers) + self.dim <= self.singularity:
            return math.inf
        return self._scale * angular * self.radial_integral(sum(powers))

    def __call__(self, distance: FloatArray) -> FloatArray:
        """γ at distances in (0, horizon]."""
        return self.unit_values(np.asarray(distance, dtype=float) / self.horizon) / self.horizon ** (self.dim + 2)

    def moment(self, powers: Sequence[int]) -> float:
        """∫ γ(|z|) z**powers dz, with one power per axis."""
        return self.unit_moment(powers) * self.horizon ** (sum(powers) - 2)

    def __repr__(self) -> str:
        return f"<normalised kernel in {self.dim}-D, horizon {self.horizon:g}, singularity {self.singularity:g}>"
