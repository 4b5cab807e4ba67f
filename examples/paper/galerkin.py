"""References for power kernels that share no code with nlframe: a wave's exact eigenvalue, and finite elements."""

import numpy as np
from scipy import special
from scipy.integrate import quad
from scipy.interpolate import BSpline
from scipy.signal import fftconvolve
from scipy.sparse.linalg import LinearOperator, cg

_OVERLAP = BSpline.basis_element(np.arange(-2, 3), extrapolate=False)  # Of two hat functions, by their distance.


def wave_eigenvalue(dim: int, exponent: float, horizon: float, wavenumber: float) -> float:
    """λ with -L cos(k·x) = λ cos(k·x), for γ ∝ r**-exponent."""

    def smooth(r: float) -> float:
        # (1 - the mean of cos(k·z) over the sphere of radius r) / r², as a series that does not cancel.
        terms = np.arange(1, 25)
        factors = special.gamma(dim / 2) / (special.factorial(terms) * special.gamma(terms + dim / 2))
        return float(-np.sum(factors * (-(wavenumber**2) / 4) ** terms * r ** (2.0 * terms - 2)))

    power = dim + 1 - exponent
    return 2 * dim * (power + 1) / horizon ** (power + 1) * quad(smooth, 0, horizon, weight="alg", wvar=(power, 0))[0]


def centre_value(dim: int, exponent: float, horizon: float, divisions: int) -> float:
    """u(0) for f = 1 on (-1, 1)^dim and u = 0 outside, by multilinear elements of side 1 / divisions."""
    h, power = 1 / divisions, dim + 1 - exponent
    reach = round(horizon / h)
    # The measure γ r² dz in cells of the radius: Gauss-Jacobi in the first, which holds the singularity.
    first, first_weights = special.roots_jacobi(12, 0, power)
    rest, rest_weights = special.roots_legendre(6)
    outer = (np.arange(1, reach)[:, None] + (rest + 1) / 2).ravel()
    r = np.concatenate([(first + 1) / 2, outer])
    mass = np.concatenate([first_weights / 2 ** (power + 1), np.tile(rest_weights / 2, reach - 1) * outer**power])
    angles = (np.arange(12 * reach) + 0.5) * np.pi / (6 * reach)
    directions = np.array([[1.0], [-1.0]]) if dim == 1 else np.column_stack([np.cos(angles), np.sin(angles)])
    z = (r[:, None, None] * directions).reshape(-1, dim)
    weights = np.repeat(dim * mass / mass.sum() / (r * h) ** 2 / len(directions), len(directions))
    offsets = np.arange(-reach - 2, reach + 3)
    shifted = [np.nan_to_num(_OVERLAP(offsets[:, None] + column)) for column in z.T]
    plain = np.nan_to_num(_OVERLAP(offsets))
    if dim == 1:
        stencil = 2 * (plain * weights.sum() - shifted[0] @ weights)
    else:
        stencil = 2 * (np.outer(plain, plain) * weights.sum() - (shifted[0] * weights) @ shifted[1].T)
    shape = (2 * divisions - 1,) * dim
    size = int(np.prod(shape))
    matrix = LinearOperator((size, size), lambda u: fftconvolve(u.reshape(shape), stencil, "same").ravel(), dtype=float)
    return float(cg(matrix, np.ones(size), rtol=1e-10, maxiter=10**5)[0][size // 2])


def extrapolated_centre_value(dim: int, exponent: float, horizon: float, divisions: int) -> float:
    """The solution is not smooth at the surface, so the elements converge with first order. Extrapolate."""
    return 2 * centre_value(dim, exponent, horizon, 2 * divisions) - centre_value(dim, exponent, horizon, divisions)
