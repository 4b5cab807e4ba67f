"""Polynomial chaos: quantities as sums of orthonormal polynomials of the random variables."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import connected_components

from nlframe import checks
from nlframe.arrays import FloatArray, IndexArray, Mask, chunks
from nlframe.errors import InputError, warn
from nlframe.samplers import polynomials
from nlframe.samplers.copula import Copula
from nlframe.samplers.monte_carlo import sobol_points
from nlframe.samplers.smolyak import Grid

SCORES = np.linspace(-9.5, 9.5, 1521)

_SAME_VALUE = 1e-9  # Of a discrete variable's largest.


@dataclass(frozen=True)
class Basis:
    """Products of polynomials in each variable's germ, described by plain arrays so that it can be stored.

    `degrees` (P, N) lists the products, the constant first. `recurrences` (N, 2, D) defines the polynomials.
    `germs` and `values` (N, len(SCORES)) tabulate the germ and xi against the normal score. `frames` (N, 2) holds
    centre and width where xi = centre + width·germ, and NaN where the germ comes through the quantile map.

    If some variables are discrete, `atoms` and `chances` (N, A) list their values and probabilities, and then NaN.
    Such a germ is a value's number. If some are correlated, `mixing` (N, N) turns the germs into their normal scores.
    """

    degrees: IndexArray
    recurrences: FloatArray
    germs: FloatArray
    values: FloatArray
    frames: FloatArray
    atoms: FloatArray | None = None
    chances: FloatArray | None = None
    mixing: FloatArray | None = None

    @classmethod
    def of(cls, grid: Grid, degrees: IndexArray, copula: Copula) -> "Basis":
        """The basis of a grid's projection."""
        count = degrees.shape[1]
        recurrences = np.ones((count, 2, int(degrees.max()) + 1))
        germs, values = np.zeros((2, count, len(SCORES)))
        frames = np.tile([0.0, 1.0], (count, 1))
        atoms, chances = np.full((2, count, max(family.size(0) for family in grid.families)), np.nan)
        tables = functools.cache(lambda f: (f.variable.standard_at_score(SCORES), f.germ_at_score(SCORES)))
        for k, (variable, family) in enumerate(zip(grid.variables, grid.families)):
            if family.is_enumerated:
                numbers, weights = family.rule(0)
                atoms[k, : len(numbers)] = variable.physical(family.standard(numbers))
                chances[k, : len(numbers)] = weights
                continue
            terms = int(degrees[:, k].max()) + 1
            recurrences[k, :, :terms] = family.recurrence(terms)
            standard, germs[k] = tables(family)
            values[k] = variable.physical(standard)
            centre, width = (np.nan, np.nan) if family.mapped else family.frame()
            frames[k] = variable.location + variable.scale * centre, variable.scale * width
        for k, marginal in copula.marginals.items():
            values[k] = marginal.physical(marginal.standard_at_score(SCORES))
            frames[k] = np.nan
        basis = cls(degrees, recurrences, germs, values, frames, mixing=copula.mixing if copula.marginals else None)
        return basis if len(grid.refinable) == count else replace(basis, atoms=atoms, chances=chances)

    @functools.cached_property
    def _discrete(self) -> dict[int, FloatArray]:
        """The discrete variables' probabilities."""
        rows = () if self.chances is None else self.chances
        return {k: row[np.isfinite(row)] for k, row in enumerate(rows) if np.isfinite(row[0])}

    @property
    def is_continuous(self) -> Mask:
        """For each variable."""
        return ~np.isin(np.arange(len(self.frames)), list(self._discrete))

    @functools.cached_property
    def groups(self) -> IndexArray:
        """For each variable, a number that it shares with those that it depends on."""
        if self.mixing is None:
            return np.arange(len(self.frames))
        return connected_components(self.mixing != 0, directed=False)[1]

    def germs_of(self, xi: FloatArray) -> FloatArray:
        """The germs (M, N) of values of xi (M, N)."""
        germs = (xi - self.frames[:, 0]) / self.frames[:, 1]
        for k in np.flatnonzero(np.isnan(self.frames[:, 0])):
            finite = np.isfinite(self.values[k])
            values, first = np.unique(self.values[k, finite], return_index=True)
            germs[:, k] = PchipInterpolator(values, self.germs[k, finite][first])(
                np.clip(xi[:, k], values[0], values[-1])
            )
        if self.atoms is not None:
            for k in self._discrete:
                gaps = abs(xi[:, k, None] - self.atoms[k])
                stray = np.nanmin(gaps, axis=1) > _SAME_VALUE * np.nanmax(abs(self.atoms[k]))
                if stray.any():
                    raise InputError(
                        f"Variable {k} is discrete, and {xi[stray, k][0]:g} is none of its values. Give one such as "
                        f"{self.atoms[k, 0]:g}."
                    )
                germs[:, k] = np.nanargmin(gaps, axis=1)
        return germs if self.mixing is None else solve_triangular(self.mixing, germs.T, lower=True).T

    def sample(self, count: int) -> FloatArray:
        """Germs (count, N) that follow their distribution, always the same ones."""
        scores = special.ndtri(sobol_points(count, len(self.germs), 0))
        usable = np.isfinite(self.germs) & (abs(SCORES) < 6.5)
        germs = np.column_stack(
            [CubicSpline(SCORES[ok], row[ok])(z) for row, ok, z in zip(self.germs, usable, scores.T)]
        )
        for k, chances in self._discrete.items():
            germs[:, k] = polynomials.numbers_at(chances, special.ndtr(scores[:, k]))
        return germs

    def __call__(self, germs: FloatArray) -> FloatArray:
        """Every product at every germ, (P, M)."""
        products = np.ones((len(self.degrees), len(germs)))
        for k, (degrees, germ) in enumerate(zip(self.degrees.T, germs.T)):
            if k in self._discrete:
                factors = polynomials.contrasts(self._discrete[k], germ)
            else:
                factors = polynomials.evaluate(self.recurrences[k, :, : degrees.max() + 1], germ)
            rows = np.flatnonzero(degrees)
            products[rows] *= factors[degrees[rows]]
        return products


@dataclass(frozen=True)
class Chaos:
    """A quantity of any shape, as `coefficients` (P, ...) in a `basis`. A std of up to `noise` is the solver's."""

    basis: Basis
    coefficients: FloatArray
    noise: float = 0.0

    def __call__(self, xi: FloatArray) -> FloatArray:
        """The values (M, ...) at xi (M, N)."""
        return np.tensordot(self.basis(self.basis.germs_of(xi)), self.coefficients, (0, 0))

    @functools.cached_property
    def std(self) -> FloatArray:
        """The polynomial's standard deviation."""
        return np.sqrt((self.coefficients[1:] ** 2).sum(axis=0))

    @property
    def is_constant(self) -> Mask:
        """Where nothing varies beyond round-off."""
        return self.std <= 1e-12 * abs(self.coefficients[0])

    @functools.cached_property
    def sobol(self) -> tuple[FloatArray, FloatArray]:
        """First-order and total Sobol indices, each (N, ...). They are 0 where nothing varies beyond the noise.

        Correlated variables have no shares of their own, so each has those of its whole group.
        """
        groups = self.basis.groups
        active = self.basis.degrees[1:] @ np.eye(groups.max() + 1)[groups] > 0
        squares = self.coefficients[1:] ** 2
        variance = np.where(self.is_constant | (self.std <= self.noise), np.inf, self.std**2)
        alone = active & (active.sum(axis=1, keepdims=True) == 1)
        first, total = (np.tensordot(terms.astype(float), squares, (0, 0)) / variance for terms in (alone, active))
        return first[groups], total[groups]

    def warn_of_groups(self) -> None:
        """Say what the Sobol indices of correlated variables are, if there are such."""
        groups = self.basis.groups
        shared = np.flatnonzero(np.bincount(groups)[groups] > 1)
        if len(shared):
            warn(
                f"The variables {checks.listing(shared.tolist())} are correlated, so they have no shares of their own. "
                "Each shows the Sobol index of its whole group: count a group once."
            )

    def over_samples(self, count: int, reduce: Callable[[FloatArray, slice], FloatArray]) -> FloatArray:
        """`reduce(samples, entries)` for the quantity's entries, a few at a time. It turns (m, count) into (..., m)."""
        flat = self.coefficients.reshape(len(self.coefficients), -1)
        germs = self.basis.sample(count)
        parts = []
        for entries in chunks(flat.shape[1], count, 1 << 24) if flat.size else [slice(0, 0)]:
            blocks = [flat[:, entries].T @ self.basis(germs[some]) for some in chunks(count, len(flat), 1 << 22)]
            parts.append(reduce(np.hstack(blocks), entries))
        whole = np.concatenate(parts, axis=-1)
        return whole.reshape(whole.shape[:-1] + self.coefficients.shape[1:])

    def quantile(self, q: FloatArray, count: int) -> FloatArray:
        """Quantiles, of shape q.shape + the quantity's."""
        return self.over_samples(count, lambda samples, _: np.quantile(samples, q, axis=1, method="hazen"))

    def exceedance(self, threshold: FloatArray, count: int) -> FloatArray:
        """The probability of lying above a threshold, which broadcasts to the quantity's shape."""
        limits = np.broadcast_to(threshold, self.coefficients.shape[1:]).reshape(-1, 1)
        # A quantity that equals the threshold throughout, such as boundary data, must not cross it by round-off.
        return self.over_samples(
            count, lambda samples, entries: (samples > (limits + 1e-12 * abs(limits))[entries]).mean(axis=1)
        )
