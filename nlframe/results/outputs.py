"""Quantities of interest."""

from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from nlframe import checks
from nlframe.arrays import FloatArray
from nlframe.errors import InputError, warn
from nlframe.results.chaos import Chaos
from nlframe.results.tails import Tails, sign_of

_SAMPLES = 1 << 17

Statistic = float | FloatArray  # One number or, in time, one for each output time.
T = TypeVar("T")


def probabilities(q: ArrayLike) -> FloatArray:
    """`q`, checked."""
    levels = checks.floats("q", q)
    if levels.ndim > 1 or not ((levels >= 0) & (levels <= 1)).all():
        raise InputError(f"q must be a probability from 0 to 1, or a list of them, not {q!r}. For 95 % write 0.95.")
    return levels


class ByName(dict[str, T]):
    """A dict by boundary name. As in `boundary`, a block's number stands for its name."""

    def __missing__(self, key: object) -> T:
        if str(key) not in self:
            raise KeyError(f"No condition is named {key!r}. The conditions are: {checks.listing(self)}.")
        return self[str(key)]


@dataclass(frozen=True, eq=False, repr=False)
class Output:
    """One quantity's statistics, as in `result.outputs` and `result.flows`: numbers or, in time, arrays over the times.

    For an output that returns an array, each of these has a last axis of that length.

    Attributes
    ----------
    mean, variance : float or (T,) array
    mean_error, std_error : float, (T,) array or None
        The sampler's error estimates.
    values : (K,) or (K, T) array
        The quantity at every node. In a multilevel study most come from coarser lattices, and need the weights.

    Examples
    --------
    The examples of the methods go on from this one.

    >>> rod = nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.28), source=lambda x, xi: xi[0],
    ...                  boundary=nl.Dirichlet(0.0, on="surface"), variables=[stats.norm(5, 1)])
    >>> flow = nl.solve(rod, nl.Meshfree(0.1), nl.SparseGrid(2)).flows["rest"]
    >>> flow
    mean -5, std 1
    """

    mean: Statistic
    variance: Statistic
    mean_error: Statistic | None
    std_error: Statistic | None
    values: FloatArray
    weights: FloatArray
    chaos: Chaos | None
    is_array: bool = False
    is_multilevel: bool = False

    @property
    def std(self) -> Statistic:
        """The standard deviation."""
        return np.sqrt(self.variance)

    def _sample_weights(self) -> FloatArray:
        if (self.weights < 0).any() and not self.is_multilevel:
            raise InputError(
                "This sampler has negative weights and no polynomial form, so it gives no distribution. "
                "Use a built-in grid, MonteCarlo or QuasiMonteCarlo."
            )
        return self.weights

    def quantile(self, q: ArrayLike) -> Statistic:
        """The value that is not exceeded with a given probability: from a grid's polynomial, or else the samples.

        Parameters
        ----------
        q : float or (m,) array_like

        Returns
        -------
        float or array

        Examples
        --------
        >>> print(f"{flow.quantile(0.5):.2f}")
        -5.00
        """
        levels = probabilities(q)
        if np.isnan(self.values).any():
            return np.full(levels.shape + self.values.shape[1:], np.nan)[()]
        if self.chaos is not None:
            Tails(self.chaos, sign_of(self.values)).check_quantiles(levels)
            return self.chaos.quantile(levels, _SAMPLES)[()]
        weights = self._sample_weights()

        def of_samples(values: FloatArray) -> FloatArray:
            order = np.argsort(values)[weights[np.argsort(values)] != 0]
            # With weights of both signs the distribution function wavers, and sorting evens that out.
            return np.interp(levels, np.sort(np.cumsum(weights[order]) - weights[order] / 2), values[order])

        return np.apply_along_axis(of_samples, 0, self.values)[()]

    def exceedance(self, threshold: float) -> Statistic:
        """The probability of a value above a threshold.

        Parameters
        ----------
        threshold : float

        Returns
        -------
        float or (T,) array

        Examples
        --------
        >>> print(f"{flow.exceedance(-4):.2f}")
        0.16
        """
        limit = np.array(checks.number("threshold", threshold))
        if np.isnan(self.values).any():
            return self.mean
        if self.chaos is not None:
            Tails(self.chaos, sign_of(self.values)).check_exceedance(limit)
            return self.chaos.exceedance(limit, _SAMPLES)[()]
        return np.clip(np.tensordot(self._sample_weights(), self.values > limit, 1), 0, 1)[()]

    def _indices(self) -> tuple[FloatArray, FloatArray]:
        if self.chaos is None:
            raise InputError("Sobol indices need a grid. Use SparseGrid, AdaptiveSparseGrid or TensorGrid.")
        noisy = (self.chaos.std <= self.chaos.noise) & ~self.chaos.is_constant
        if noisy.any():
            warn(
                "This quantity varies by no more than the solver's noise, so its Sobol indices are NaN. If it does "
                "depend on the variables, lower rtol or time_tol."
            )
        self.chaos.warn_of_groups()
        first, total = self.chaos.sobol
        return np.where(noisy, np.nan, first), np.where(noisy, np.nan, total)

    @property
    def sobol(self) -> FloatArray:
        """Each variable's own share of the variance, (N,) or (T, N); for an array (N, m) or (T, N, m)."""
        return np.moveaxis(self._indices()[0], 0, -2 if self.is_array else -1)

    @property
    def total_sobol(self) -> FloatArray:
        """Each variable's share of the variance, interactions included."""
        return np.moveaxis(self._indices()[1], 0, -2 if self.is_array else -1)

    def __repr__(self) -> str:
        is_timed = self.values.ndim > 1 + self.is_array
        when = " at the last time" if is_timed else ""
        mean, std = (np.asarray(values)[-1 if is_timed else ()] for values in (self.mean, self.std))
        if self.is_array:
            return f"{len(mean)} numbers, mean {mean.min():.6g} to {mean.max():.6g}, std up to {std.max():.6g}{when}"
        return f"mean {mean:.6g}, std {std:.6g}{when}"
