"""Polynomial chaos: quantities as sums of orthonormal polynomials of the random variables."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline, PchipInterpolator

from nlframe.arrays import FloatArray, IndexArray, Mask, chunks
from nlframe.samplers import polynomials
from nlframe.samplers.monte_carlo import sobol_points
from nlframe.samplers.smolyak import Grid

SCORES = np.linspace(-9.5, 9.5, 1521)


@dataclass(frozen=True)
class Basis:
    """Products of polynomials in each variable's germ, described by plain arrays so that it can be stored.

    `degrees` (P, N) lists the products, the constant first. `recurrences` (N, 2, D) defines the polynomials.
    `germs` and `values` (N, len(SCORES)) tabulate the germ and xi against the normal score. `frames` (N, 2) holds
    centre and width where xi = centre + width·germ, and NaN where the germ comes through the quantile map.
    """

    degrees: IndexArray
    recurrences: FloatArray
    germs: FloatArray
    values: FloatArray
    frames: FloatArray

    @classmethod
    def of(cls, grid: Grid, degrees: IndexArray) -> "Basis":
        """The basis of a grid's projection."""
        recurrences = np.ones((degrees.shape[1], 2, int(degrees.max()) + 1))
        tables = {id(f): (f.variable.standard_at_score(SCORES), f.germ_at_score(SCORES)) for f in set(grid.families)}
        values, frames = [], []
        for recurrence, highest, variable, family in zip(
            recurrences, degrees.max(axis=0), grid.variables, grid.families
        ):
            recurrence[:, : highest + 1] = family.recurrence(int(highest) + 1)
            values.append(variable.physical(tables[id(family)][0]))
            centre, width = (np.nan, np.nan) if family.mapped else family.frame()
            frames.append([variable.location + variable.scale * centre, variable.scale * width])
        germs = np.array([tables[id(family)][1] for family in grid.families])
        return cls(degrees, recurrences, germs, np.array(values), np.array(frames))

    def germs_of(self, xi: FloatArray) -> FloatArray:
        """The germs (M, N) of values of xi (M, N)."""
        germs = (xi - self.frames[:, 0]) / self.frames[:, 1]
        for k in np.flatnonzero(np.isnan(self.frames[:, 0])):
            finite = np.isfinite(self.values[k])
            values, first = np.unique(self.values[k, finite], return_index=True)
            germs[:, k] = PchipInterpolator(values, self.germs[k, finite][first])(
                np.clip(xi[:, k], values[0], values[-1])
            )
        return germs

    def sample(self, count: int) -> FloatArray:
        """Germs (count, N) that follow their distribution, always the same ones."""
        scores = special.ndtri(sobol_points(count, len(self.germs), 0))
        usable = np.isfinite(self.germs) & (abs(SCORES) < 6.5)
        return np.column_stack(
            [CubicSpline(SCORES[ok], row[ok])(z) for row, ok, z in zip(self.germs, usable, scores.T)]
        )

    def __call__(self, germs: FloatArray) -> FloatArray:
        """Every product at every germ, (P, M)."""
        products = np.ones((len(self.degrees), len(germs)))
        for degrees, recurrence, germ in zip(self.degrees.T, self.recurrences, germs.T):
            rows = np.flatnonzero(degrees)
            products[rows] *= polynomials.evaluate(recurrence[:, : degrees.max() + 1], germ)[degrees[rows]]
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
        """First-order and total Sobol indices, each (N, ...). They are 0 where nothing varies beyond the noise."""
        active = self.basis.degrees[1:] > 0
        squares = self.coefficients[1:] ** 2
        variance = np.where(self.is_constant | (self.std <= self.noise), np.inf, self.std**2)
        alone = active & (active.sum(axis=1, keepdims=True) == 1)
        first, total = (np.tensordot(terms.astype(float), squares, (0, 0)) / variance for terms in (alone, active))
        return first, total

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
