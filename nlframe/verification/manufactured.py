"""The continuous nonlocal operator, applied by accurate quadrature."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import roots_legendre

from nlframe import checks
from nlframe.arrays import FloatArray, chunks
from nlframe.coefficients.base import Coefficient, as_coefficient
from nlframe.errors import InputError
from nlframe.functions import Data, PointFunction, per_point
from nlframe.kernels.base import Kernel, NormalisedKernel
from nlframe.samplers.variables import as_tuple


def _directions(dim: int, count: int) -> tuple[FloatArray, FloatArray]:
    """Half of the unit sphere, with weights that sum to 1."""
    if dim == 1:
        return np.ones((1, 1)), np.ones(1)
    angles = np.pi * (np.arange(count) + 0.5) / count
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    if dim == 2:
        return circle, np.full(count, 1 / count)
    heights, weights = roots_legendre(count)
    rings = np.sqrt(1 - heights**2)[:, None, None] * circle
    return np.column_stack([rings.reshape(-1, 2), np.repeat(heights, count)]), np.repeat(weights / (2 * count), count)


def _pair_rule(gamma: NormalisedKernel, points: int) -> tuple[FloatArray, FloatArray]:
    """Offsets z and weights with ∫ γ g dz ≈ Σ w·(g(z) + g(-z)) for smooth g with g(0) = 0.

    The even part of g, over r², is a smooth function of r². So the rule interpolates in r² and takes the kernel,
    however singular, from its moments.
    """
    dim = gamma.dim
    squares = np.sin(np.pi * (np.arange(points) + 0.5) / (2 * points)) ** 2
    moments = [dim * gamma.radial_integral(2 + 2 * k) / gamma.radial_integral(2) for k in range(points)]
    radial = np.linalg.solve(np.vander(squares, increasing=True).T, moments) / squares
    directions, angular = _directions(dim, points)
    z = gamma.horizon * np.sqrt(squares)[:, None, None] * directions
    return z.reshape(-1, dim), np.outer(radial, angular).ravel() / (2 * gamma.horizon**2)


def manufactured_source(
    kernel: Kernel, solution: Callable[..., ArrayLike], coefficient: Coefficient | Data = 1.0, *, points: int = 12
) -> Callable[..., FloatArray]:
    """The source f = -L u that makes `solution` exact, from the continuous operator L and never the discrete one.

    Parameters
    ----------
    kernel : Kernel
    solution : callable
        A smooth function of x, or of x and xi.
    coefficient : float, callable or Coefficient
        A smooth one. If it has variables of its own, it takes the last entries of xi.
    points : int
        Per direction, up to 16. The rule is exact for integrands of degree 2·points - 1.

    Returns
    -------
    callable
        A function of x, and of xi if either is random.

    Examples
    --------
    >>> nl.manufactured_source(nl.ConstantKernel(0.1), lambda x: x[:, 0] ** 2)([0.3]).round(6)
    array([-2.])
    """
    checks.instance("The kernel", kernel, Kernel, "ConstantKernel(horizon=0.05)")
    if kernel.horizon == np.inf:
        raise InputError("manufactured_source integrates over the horizon, so it needs a finite one.")
    points = checks.whole("points", points, 2, 16)
    u = PointFunction("The solution", solution)
    material = as_coefficient("The coefficient", coefficient)
    function = material.material_traits().function
    count = len(as_tuple(material.variables))
    rules: dict[int, tuple[FloatArray, FloatArray]] = {}

    def source(x: FloatArray, xi: FloatArray) -> FloatArray:
        x = checks.positions("x", x)
        xi = np.asarray(xi, dtype=float)
        if x.shape[1] not in rules:
            rules[x.shape[1]] = _pair_rule(kernel.in_dimension(x.shape[1]), points)
        z, weights = rules[x.shape[1]]
        own = xi[-count:]
        f = np.zeros(len(x))
        for part in chunks(len(x), len(z), 1 << 16):
            here = np.repeat(x[part], len(z), axis=0)
            centre = np.repeat(u(x[part], xi), len(z))
            for sign in (1, -1):
                there = (x[part, None] + sign * z).reshape(here.shape)
                bonds = per_point("The coefficient", material.bond(here, there, own), here) * (u(there, xi) - centre)
                f[part] -= 2 * bonds.reshape(-1, len(z)) @ weights
        return f

    if u.random or (material.variables if function is None else function.random):
        return source
    if function is not None:
        return lambda x: source(x, np.zeros(0))
    return lambda x, xi=(): source(x, xi)
