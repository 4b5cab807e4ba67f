"""Quadrature weights. Everything here is in units of the horizon, and a bond's `strength` is γ·w."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import roots_jacobi, roots_legendre

from nlframe import fitting
from nlframe.arrays import TINIEST, Array, FloatArray, IndexArray, Mask, chunks, lengths, tensor_points
from nlframe.compiled import compiled
from nlframe.functions import per_point
from nlframe.kernels.base import NormalisedKernel

TOLERANCE = 1e-9  # A point this much short of the horizon, relatively, is outside it at any scale.
_MET = 1e-9  # The relative misfit up to which a constraint counts as met.
_CELL_POINTS, _CENTRE_POINTS = 6, 8  # Gauss points along each axis, of a neighbour's cell and of the singular one.
_CHORDS = 24  # Along each axis of a cell that the horizon cuts.
_KEPT_LENGTH = 1e-3  # Squared. A vector that loses more to Gram-Schmidt is orthogonalised again.
_REDUNDANT = 1e-18  # Squared. A constraint of which less is left depends on the earlier ones.


class Rule(ABC):
    """Strengths for the bonds of a batch of points."""

    degree = 0
    partial_volumes = False
    """Whether a lattice's stencil takes in every cell that reaches into the horizon."""

    @abstractmethod
    def strengths(
        self, gamma: NormalisedKernel, indptr: IndexArray, z: FloatArray, volumes: FloatArray
    ) -> tuple[FloatArray, Mask]:
        """For point i's bonds z[indptr[i]:indptr[i + 1]]: the strengths, and whether each point's rule holds."""

    def on_stencil(self, gamma: NormalisedKernel, z: FloatArray, step: float) -> FloatArray | None:
        """The strengths of a lattice's one stencil, or None if the rule cannot be met."""
        strengths, met = self.strengths(gamma, np.array([0, len(z)]), z, np.full(len(z), step**gamma.dim))
        return strengths if met[0] else None


class PlainRule(Rule):
    """Weights from a function `weights(z, volumes)`, in the problem's units."""

    def __init__(self, weights: Callable[[FloatArray, FloatArray], ArrayLike]) -> None:
        self._weights = weights

    def strengths(
        self, gamma: NormalisedKernel, indptr: IndexArray, z: FloatArray, volumes: FloatArray
    ) -> tuple[FloatArray, Mask]:
        scale = gamma.horizon**gamma.dim
        weights = per_point(
            "The weights function", self._weights(z * gamma.horizon, volumes * scale), z * gamma.horizon
        )
        return gamma.unit_values(lengths(z)) * weights / scale, np.diff(indptr) > 0


class OptimisedRule(Rule):
    """The weights nearest to the volumes V, in Σ γ (w - V)² / V, that integrate γ·p exactly up to `degree`.

    On a lattice with an integrable kernel these are the weights of Fan et al. The constant's constraint has no effect
    on consistency, as u(y) - u(x) vanishes at y = x. A singular kernel goes without it where its integral is infinite,
    or so large that meeting it would turn weights negative.

    With `partial_volumes`, V is the part of a cell within the horizon. That rule goes without it too: the centre cell's
    volume would be spread over the others, which costs an order in 1-D.
    """

    def __init__(self, degree: int, partial_volumes: bool = False) -> None:
        self.degree = degree
        self.partial_volumes = partial_volumes

    def _meet(
        self, gamma: NormalisedKernel, indptr: IndexArray, z: FloatArray, prior: FloatArray, constant: bool
    ) -> tuple[FloatArray, Mask]:
        powers = fitting.exponents(gamma.dim, self.degree)[0 if constant else 1 :]
        moments = np.array([gamma.unit_moment(power) for power in powers.tolist()])
        strengths, misfit = np.empty(len(z)), np.empty(len(indptr) - 1)
        arrays = indptr.astype(np.int64), np.ascontiguousarray(z), prior, np.ascontiguousarray(powers, dtype=np.int64)
        _project(*arrays, moments, strengths, misfit)
        return strengths, misfit < _MET

    def _solve(
        self,
        gamma: NormalisedKernel,
        indptr: IndexArray,
        z: FloatArray,
        prior: FloatArray,
        bare: Callable[[], FloatArray],
    ) -> tuple[FloatArray, Mask]:
        """`bare()` gives the prior for the rule without the constant's constraint."""
        if gamma.singularity >= gamma.dim:
            return self._meet(gamma, indptr, z, bare(), constant=False)
        strengths, met = self._meet(gamma, indptr, z, prior, constant=True)
        if gamma.singularity > 0 and (strengths < 0).any():
            others, also_met = self._meet(gamma, indptr, z, bare(), constant=False)
            better = also_met & (row_sums(indptr, others < 0) < row_sums(indptr, strengths < 0))
            strengths = np.where(np.repeat(better, np.diff(indptr)), others, strengths)
            met = met | better
        return strengths, met

    def strengths(
        self, gamma: NormalisedKernel, indptr: IndexArray, z: FloatArray, volumes: FloatArray
    ) -> tuple[FloatArray, Mask]:
        prior = gamma.unit_values(lengths(z)) * volumes
        return self._solve(gamma, indptr, z, prior, lambda: prior)

    def on_stencil(self, gamma: NormalisedKernel, z: FloatArray, step: float) -> FloatArray | None:
        indptr = np.array([0, len(z)])
        prior = gamma.unit_values(np.minimum(lengths(z), 1)) * step**gamma.dim
        if self.partial_volumes:
            prior = _cell_prior(gamma, z, step) if gamma.singularity > 0 else prior * _within_horizon(z, step)
            strengths, met = self._meet(gamma, indptr, z, prior, constant=False)
        else:
            strengths, met = self._solve(gamma, indptr, z, prior, lambda: _cell_prior(gamma, z, step))
        return strengths if met[0] else None


def row_sums(indptr: IndexArray, values: Array) -> Array:
    """The sum over each point's bonds."""
    return np.diff(np.concatenate([[0], np.cumsum(values)])[indptr])


def _cube_rule(dim: int, count: int) -> tuple[FloatArray, FloatArray]:
    """Gauss points and weights on the cube of side 1 about the origin."""
    points, weights = roots_legendre(count)
    if dim == 0:
        return np.zeros((1, 0)), np.ones(1)
    return tensor_points([points / 2] * dim), tensor_points([weights / 2] * dim).prod(axis=1)


def _within_horizon(z: FloatArray, step: float) -> FloatArray:
    """The fraction of each cell that lies in the unit ball: exact along the axis on which it is farthest out."""
    dim = z.shape[1]
    fractions = np.ones(len(z))
    cut = np.flatnonzero(lengths(abs(z) + step / 2) > 1)
    points, weights = _cube_rule(dim - 1, _CHORDS)
    for part in chunks(len(cut), len(points) * dim):
        centres = np.sort(abs(z[cut[part]]), axis=1)
        across = np.sum((centres[:, None, :-1] + step * points) ** 2, axis=2)
        heights = np.sqrt(np.maximum(1 - across, 0))
        fractions[cut[part]] = np.clip((heights - centres[:, -1:]) / step + 0.5, 0, 1) @ weights
    return fractions


def _cell_prior(gamma: NormalisedKernel, z: FloatArray, step: float) -> FloatArray:
    """∫ γ |z|² over each bond's cell, divided by its |z|². The centre cell's goes to the nearest neighbours."""
    dim = gamma.dim
    distance = lengths(z)
    points, weights = _cube_rule(dim, _CELL_POINTS)
    integrals = np.empty(len(z))
    for part in chunks(len(z), len(points)):
        r = lengths(z[part, None] + step * points)
        integrals[part] = (gamma.unit_values(np.minimum(r, 1)) * r**2 * (r < 1)) @ weights * step**dim
    # The centre cell is 2·d pyramids. Along each ray the singular power is the weight of a Gauss-Jacobi rule.
    power = dim + 1 - gamma.singularity
    t, along = roots_jacobi(_CENTRE_POINTS, 0, power)
    t = (t + 1) / 2
    along = along / 2 ** (power + 1)
    face, across = _cube_rule(dim - 1, _CENTRE_POINTS)
    r = np.outer(step * np.sqrt(0.5**2 + lengths(face) ** 2), t)
    centre = dim * step**dim * across @ (gamma.unit_values(r) * r**2 * t ** (dim - 1 - power)) @ along
    nearest = np.isclose(distance, step, atol=0)
    integrals[nearest] += centre / nearest.sum()
    return integrals / distance**2


@compiled("void(i8[::1], f8[:, ::1], f8[::1], i8[:, ::1], f8[::1], f8[::1], f8[::1])")
def _project(
    indptr: IndexArray,
    z: FloatArray,
    prior: FloatArray,
    powers: IndexArray,
    moments: FloatArray,
    strengths: FloatArray,
    misfit: FloatArray,
) -> None:
    """Correct each point's prior, constraint by constraint, with Gram-Schmidt; a redundant constraint is passed over.

    `misfit` is each point's largest relative error in a constraint, so an impossible one is not hidden.
    """
    terms, dim = powers.shape
    widest = 0
    for point in range(len(indptr) - 1):
        widest = max(widest, indptr[point + 1] - indptr[point])
    table = np.empty((dim, powers[-1, 0] + 1, widest))
    basis, frame = np.empty((terms, widest)), np.empty((terms, widest))
    roots = np.empty(widest)
    change = np.empty(widest)
    lacks = np.empty(terms)
    scales = np.empty(terms)
    for point in range(len(indptr) - 1):
        start = indptr[point]
        count = indptr[point + 1] - indptr[point]
        for j in range(count):
            roots[j] = np.sqrt(prior[start + j])
            change[j] = 0.0
            for axis in range(dim):
                table[axis, 0, j] = 1.0
                for power in range(1, table.shape[1]):
                    table[axis, power, j] = table[axis, power - 1, j] * z[start + j, axis]
        kept = 0
        for term in range(terms):
            row = basis[term]
            new = frame[kept]
            for j in range(count):
                row[j] = table[0, powers[term, 0], j]
            for axis in range(1, dim):
                for j in range(count):
                    row[j] *= table[axis, powers[term, axis], j]
            lack = moments[term]
            scale = abs(moments[term])
            length = 0.0
            for j in range(count):
                new[j] = roots[j] * row[j]
                lack -= roots[j] * new[j]
                scale += roots[j] * abs(new[j])
                length += new[j] * new[j]
            scales[term], left = scale, length
            for _ in range(3):
                before = left
                left = 0.0
                for earlier in range(kept):
                    old = frame[earlier]
                    overlap = 0.0
                    for j in range(count):
                        overlap += old[j] * new[j]
                    for j in range(count):
                        new[j] -= overlap * old[j]
                    lack -= overlap * lacks[earlier]
                for j in range(count):
                    left += new[j] * new[j]
                if left > _KEPT_LENGTH * before:
                    break
            if left > _REDUNDANT * length:
                inverse = 1 / np.sqrt(left)
                lacks[kept] = lack * inverse
                for j in range(count):
                    new[j] *= inverse
                    change[j] += lacks[kept] * new[j]
                kept += 1
        for j in range(count):
            change[j] = prior[start + j] + roots[j] * change[j]
            strengths[start + j] = change[j]
        misfit[point] = 0.0
        for term in range(terms):
            error = -moments[term]
            for j in range(count):
                error += basis[term, j] * change[j]
            misfit[point] = max(misfit[point], abs(error) / max(scales[term], TINIEST))
