"""The built-in kernels."""

import math
from collections.abc import Sequence

import numpy as np

from nlframe import checks
from nlframe.arrays import FloatArray
from nlframe.errors import InputError
from nlframe.inheritance import keeps_method
from nlframe.kernels.base import Kernel, NormalisedKernel


class ConstantKernel(Kernel):
    """The same strength at every distance within the horizon.

    Parameters
    ----------
    horizon : float
        The distance up to which points interact.

    Examples
    --------
    >>> nl.ConstantKernel(0.1).profile(np.array([0.5, 1.0])).round(3)
    array([1., 1.])
    """

    def profile(self, r: FloatArray) -> FloatArray:
        return np.ones_like(r)


class ConicalKernel(Kernel):
    """1 - r: falls linearly to zero at the horizon.

    Parameters
    ----------
    horizon : float
        The distance up to which points interact.

    Examples
    --------
    >>> nl.ConicalKernel(0.1).profile(np.array([0.5, 1.0])).round(3)
    array([0.5, 0. ])
    """

    def profile(self, r: FloatArray) -> FloatArray:
        return 1 - r


class GaussianKernel(Kernel):
    """exp(-(3 r)²), cut off at the horizon, where it has fallen to 1.2e-4.

    Parameters
    ----------
    horizon : float
        The distance up to which points interact.

    Examples
    --------
    >>> nl.GaussianKernel(0.1).profile(np.array([0.5, 1.0])).round(3)
    array([0.105, 0.   ])
    """

    def profile(self, r: FloatArray) -> FloatArray:
        return np.exp(-9 * r**2)


class PowerKernel(Kernel):
    """r**-exponent, for any exponent below d + 2.

    Parameters
    ----------
    horizon : float
        The distance up to which points interact.
    exponent : float

    Examples
    --------
    >>> nl.PowerKernel(0.1, exponent=1).profile(np.array([0.5, 1.0])).round(3)
    array([2., 1.])
    """

    def __init__(self, horizon: float, exponent: float) -> None:
        super().__init__(horizon)
        self.exponent = checks.number("PowerKernel: exponent", exponent)
        if self.exponent >= 5:
            raise InputError(f"PowerKernel: the exponent must be below d + 2 in d dimensions, not {exponent!r}.")
        self.singularity = max(self.exponent, 0.0)

    def profile(self, r: FloatArray) -> FloatArray:
        return r**-self.exponent

    def __repr__(self) -> str:
        return f"{type(self).__name__}(horizon={self.horizon:g}, exponent={self.exponent:g})"


class FractionalKernel(Kernel):
    """r**-(d + 2·order), 0 < order < 1: the kernel of the fractional Laplacian, cut off at the horizon.

    With a finite horizon it is normalised like every other kernel. With `np.inf`, -L is the fractional Laplacian of
    this order where a = 1, and the boundary data are one number for all that lies outside. The exponent depends on
    the dimension, so `profile` and `singularity` describe the 1-D case and `in_dimension` gives the others.

    Parameters
    ----------
    horizon : float
        The distance up to which points interact, or `np.inf`.
    order : float
        Strictly between 0 and 1.

    Examples
    --------
    >>> nl.FractionalKernel(0.1, order=0.5).profile(np.array([0.5, 1.0])).round(3)
    array([4., 1.])
    """

    def __init__(self, horizon: float, order: float) -> None:
        if isinstance(horizon, float | np.floating) and horizon == math.inf:
            self.horizon = math.inf
        else:
            super().__init__(horizon)
        self.order = checks.number("FractionalKernel: order", order)
        if not 0 < self.order < 1:
            raise InputError(f"FractionalKernel: order must lie strictly between 0 and 1, not {order!r}.")
        self.singularity = 1 + 2 * self.order

    def profile(self, r: FloatArray) -> FloatArray:
        return r ** -(1 + 2 * self.order)

    def in_dimension(self, dim: int) -> NormalisedKernel:
        if self.horizon < math.inf:
            return NormalisedKernel(_Steeper(self, dim - 1), dim)
        if not keeps_method(self, FractionalKernel.profile):
            raise InputError(f"{type(self).__name__} changes the profile, so it needs a finite horizon.")
        return _Laplacian(self.order, dim)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(horizon={self.horizon:g}, order={self.order:g})"


class _Steeper(Kernel):
    """Another kernel times r**-extra."""

    def __init__(self, kernel: Kernel, extra: int) -> None:
        super().__init__(kernel.horizon)
        self._kernel = kernel
        self._extra = extra
        self.singularity = kernel.singularity + extra

    def profile(self, r: FloatArray) -> FloatArray:
        return self._kernel.profile(r) / r**self._extra


class _Laplacian(NormalisedKernel):
    """Half of the fractional Laplacian's kernel, since L has a factor of 2. Its unit of length is 1."""

    def __init__(self, order: float, dim: int) -> None:
        self.dim = dim
        self.horizon = math.inf
        self.singularity = dim + 2 * order
        self._scale = 4**order * math.gamma(dim / 2 + order) / (2 * math.pi ** (dim / 2) * abs(math.gamma(-order)))

    def unit_values(self, r: FloatArray) -> FloatArray:
        return self._scale * r**-self.singularity

    def __call__(self, distance: FloatArray) -> FloatArray:
        return self.unit_values(np.asarray(distance, dtype=float))

    def moment(self, powers: Sequence[int]) -> float:
        return 0.0 if any(power % 2 for power in powers) else math.inf
