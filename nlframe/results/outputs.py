"""Scalar quantities of interest."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from nlframe import checks
from nlframe.arrays import Array
from nlframe.errors import InputError, warn
from nlframe.results.chaos import Chaos
from nlframe.results.tails import Tails, sign_of

_SAMPLES = 1 << 17


def probabilities(q: Any) -> Array:
    """`q`, checked."""
    levels = checks.floats("q", q)
    if levels.ndim > 1 or not ((levels >= 0) & (levels <= 1)).all():
        raise InputError(f"q must be a probability from 0 to 1, or a list of them, not {q!r}. For 95 % write 0.95.")
    return levels


class ByName(dict[str, Any]):
    """A dict by boundary name. As in `boundary`, a block's number stands for its name."""

    def __missing__(self, key: object) -> Any:
        if str(key) not in self:
            raise KeyError(f"No condition is named {key!r}. The conditions are: {checks.listing(self)}.")
        return self[str(key)]


@dataclass(frozen=True, eq=False, repr=False)
class Output:
    """One quantity's statistics: numbers or, with `times`, arrays over the times.

    `values` holds it at every node. `mean_error` and `std_error` are the sampler's error estimates, or None.
    """

    mean: Any
    variance: Any
    mean_error: Any
    std_error: Any
    values: Array
    _weights: Array
    _chaos: Chaos | None

    @property
    def std(self) -> Any:
        """The standard deviation."""
        return np.sqrt(self.variance)

    def _positive_weights(self) -> Array:
        if (self._weights < 0).any():
            raise InputError(
                "This sampler has negative weights and no polynomial form, so it gives no distribution. "
                "Use a built-in grid, MonteCarlo or QuasiMonteCarlo."
            )
        return self._weights

    def quantile(self, q: Any) -> Any:
        """The value that is not exceeded with probability q: from a grid's polynomial, or else from the samples."""
        levels = probabilities(q)
        if np.isnan(self.values).any():
            return np.full(levels.shape + self.values.shape[1:], np.nan)[()]
        if self._chaos is not None:
            Tails(self._chaos, sign_of(self.values)).check_quantiles(levels)
            return self._chaos.quantile(levels, _SAMPLES)[()]
        weights = self._positive_weights()

        def of_samples(values: Array) -> Array:
            order = np.argsort(values)[weights[np.argsort(values)] > 0]
            return np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, values[order])

        return np.apply_along_axis(of_samples, 0, self.values)[()]

    def exceedance(self, threshold: float) -> Any:
        """The probability of a value above `threshold`."""
        limit = np.array(checks.number("threshold", threshold))
        if np.isnan(self.values).any():
            return self.mean
        if self._chaos is not None:
            Tails(self._chaos, sign_of(self.values)).check_exceedance(limit)
            return self._chaos.exceedance(limit, _SAMPLES)[()]
        return self._positive_weights() @ (self.values > limit)

    def _indices(self) -> tuple[Array, Array]:
        if self._chaos is None:
            raise InputError("Sobol indices need a grid. Use SparseGrid, AdaptiveSparseGrid or TensorGrid.")
        noisy = (self._chaos.std <= self._chaos.noise) & ~self._chaos.is_constant
        if noisy.any():
            warn(
                "This quantity varies by no more than the solver's noise, so its Sobol indices are NaN. If it does "
                "depend on the variables, lower rtol or time_tol."
            )
        first, total = self._chaos.sobol
        return np.where(noisy, np.nan, first), np.where(noisy, np.nan, total)

    @property
    def sobol(self) -> Array:
        """Each variable's own share of the variance, (N,) or (T, N)."""
        return self._indices()[0].T

    @property
    def total_sobol(self) -> Array:
        """Each variable's share of the variance, interactions included."""
        return self._indices()[1].T

    def __repr__(self) -> str:
        when = " at the last time" if self.values.ndim > 1 else ""
        return f"mean {np.ravel(self.mean)[-1]:.6g}, std {np.ravel(self.std)[-1]:.6g}{when}"
