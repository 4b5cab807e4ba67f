"""The continuous nonlocal operator, applied by accurate quadrature."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import roots_legendre

from nlframe import checks
from nlframe.arrays import Array, chunks
from nlframe.coefficients.base import as_coefficient
from nlframe.functions import PointFunction, per_point
from nlframe.kernels.base import Kernel, NormalisedKernel


def _directions(dim: int, count: int) -> tuple[Array, Array]:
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


def _pair_rule(gamma: NormalisedKernel, points: int) -> tuple[Array, Array]:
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
    kernel: Kernel, solution: Callable[..., Any], coefficient: Any = 1.0, *, points: int = 12
) -> Callable[..., Array]:
    """The source f = -L u that makes `solution` exact, from the continuous operator L and never the discrete one.

    `solution` is a smooth function of x, or of x and xi; `coefficient` is a smooth one as for `Problem`, where a
    `Coefficient` with variables of its own takes the last entries of xi. The result is a function of x, and of xi if
    either is random. With `points` (up to 16) per direction it is exact for integrands of degree 2·points - 1.
    """
    checks.instance("The kernel", kernel, Kernel, "ConstantKernel(horizon=0.05)")
    points, u = checks.whole("points", points, 2, 16), PointFunction("The solution", solution)
    material = as_coefficient("The coefficient", coefficient)
    function = material.material_traits().function
    rules: dict[int, tuple[Array, Array]] = {}

    def source(x: Array, xi: Array) -> Array:
        x, xi = checks.positions("x", x), np.asarray(xi, dtype=float)
        if x.shape[1] not in rules:
            rules[x.shape[1]] = _pair_rule(kernel.in_dimension(x.shape[1]), points)
        z, weights = rules[x.shape[1]]
        own, f = xi[-len(material.variables) :], np.zeros(len(x))
        for part in chunks(len(x), len(z), 1 << 16):
            here, centre = np.repeat(x[part], len(z), axis=0), np.repeat(u(x[part], xi), len(z))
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
