"""Random variables: SciPy distributions, checked and brought to a standard form."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from nlframe.arrays import TINIEST, FloatArray, Stream, noise, read_only
from nlframe.errors import InputError

WITH_A_ROUGH_FIELD = "Use MonteCarlo or MultilevelMonteCarlo or, if the field is smooth, replace it by KarhunenLoeve."
SIGHTINGS = 5  # Draws are enough if a rare value is to be expected so often among them.

_KEY_NAME = "RandomField"
_NEGLIGIBLE_TAIL = 1e-13  # The probability of those values of a discrete variable that a grid leaves out, at each end.
_MOST_VALUES = 1000  # Of a discrete variable on a grid.
_SHORT_TABLE = 10  # Values. Each of so few was listed because it matters.
_TAIL_LEVELS = np.array([1e-4, 1e-3, 5e-3, 0.03, 0.06, 0.2, 0.4])
_TYPICAL_SCATTER = 0.15  # In probability, about the median.
_EXAMPLE = "such as scipy.stats.norm(0, 1) or scipy.stats.uniform(-0.1, 0.2)"
_PROBE_LEVELS = np.array([0.5, 0.01, 0.99, 0.12, 0.88, 0.3, 0.7])  # The quantiles at which random data are looked at.


class FrozenDistribution(Protocol):
    """A SciPy distribution with its parameters, such as `scipy.stats.norm(0, 1)`."""

    def ppf(self, q: ArrayLike, /) -> ArrayLike: ...


class RandomVariable(Protocol):
    """One of SciPy's newer objects, such as `scipy.stats.Normal()`."""

    def icdf(self, p: ArrayLike, /) -> ArrayLike: ...


@dataclass(frozen=True, eq=False)
class Member:
    """The variable at this `place` in a `Correlated`, whose correlation matrix has the Cholesky `factor`."""

    marginal: Any
    place: int
    factor: FloatArray = field(repr=False)

    def ppf(self, q: ArrayLike, /) -> FloatArray:
        """The quantiles of its marginal."""
        return at_levels([self.marginal], np.asarray(q, dtype=float)[..., None])[..., 0]


class Group(Protocol):
    """An entry of `variables` that stands for several."""

    members: tuple[Member, ...]


Distribution = FrozenDistribution | RandomVariable | Group

DRAW_KEY = type(stats.uniform)(a=0.0, b=1.0, name=_KEY_NAME)()
"""The one variable of a `RandomField`. Its value only names a draw, so values that are close have nothing in common."""


class Variable:
    """xi = location + scale·s, where s has the distribution `standard`.

    Rules are computed for s, so that they are as accurate at a location of 1e9 or a scale of 1e-9 as anywhere.
    """

    def __init__(self, distribution: Any, index: int) -> None:
        if isinstance(distribution, Member):
            distribution = distribution.marginal
        if isinstance(distribution, stats.rv_discrete) and hasattr(distribution, "xk"):  # A table needs no parameters.
            distribution = distribution()
        family = getattr(distribution, "dist", distribution)
        self.name: str = getattr(family, "name", type(family).__name__)
        self.label = f"Variable {index} ({self.name})"
        self.is_key = self.name == _KEY_NAME
        self.is_discrete = isinstance(family, stats.rv_discrete)
        self.table = getattr(family, "xk", None)
        self.is_short_table = self.table is not None and len(self.table) <= _SHORT_TABLE
        if isinstance(distribution, stats.rv_continuous | stats.rv_discrete):
            raise InputError(f"{self.label} is not frozen. Call it with its parameters, {_EXAMPLE}.")
        if isinstance(family, stats.rv_continuous | stats.rv_discrete):
            names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
            given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, distribution.args)), **distribution.kwds}
            if any(np.ndim(value) for value in given.values()):
                raise InputError(f"{self.label} has array parameters. Give one distribution per variable.")
            self.location = float(given["loc"])
            self.scale = float(given["scale"])
            shapes = tuple(float(given[name]) for name in names[:-2])
            self.standard: Any = _Shaped(family, shapes)
            builtin = type(family) is type(getattr(stats, self.name, None))
            self.key: tuple[str | int, tuple[float, ...]] = (self.name if builtin else id(family), shapes)
        elif hasattr(distribution, "icdf") and not isinstance(distribution, type):
            self.is_discrete = any("Discrete" in base.__name__ for base in type(distribution).__mro__)
            self.location = 0.0
            self.scale = 1.0
            self.standard = _Modern(distribution)
            self.key = (id(distribution), ())
        else:
            raise InputError(f"Variable {index} must be a SciPy distribution, {_EXAMPLE}, not {distribution!r:.60}.")
        support = np.array(self.standard.support(), dtype=float)
        if (
            support.shape != (2,)
            or np.isnan(support).any()
            or not 0 < self.scale < np.inf
            or not np.isfinite(self.location)
        ):
            raise InputError(f"{self.label} has invalid parameters. The scale must be positive and all must be finite.")
        self.support = (float(support[0]), float(support[1]))
        self.bounded = bool(np.isfinite(support).all())

    def physical(self, standard: FloatArray) -> FloatArray:
        """xi for values of s."""
        return self.location + self.scale * standard

    def standard_at_score(self, z: FloatArray) -> FloatArray:
        """The s that is as far out in its distribution as z in the standard normal, accurate in both tails."""
        tail = special.ndtr(-abs(z))
        s = np.empty(len(z))
        s[z <= 0] = self.standard.ppf(tail[z <= 0])
        s[z > 0] = self.standard.isf(tail[z > 0])
        return s

    def rare_chance(self) -> float:
        """The probability of a short table's rarest value, or that another discrete s is not its median; else 1."""
        if not self.is_discrete:
            return 1.0
        if self.is_short_table:
            return float(self.atoms()[1].min())
        return float(1 - self.standard.pmf(self.standard.ppf(0.5))) or 1.0

    def atoms(self) -> tuple[FloatArray, FloatArray]:
        """The values of a discrete s, in rising order, and their probabilities."""
        values = self.table
        if values is None:
            values = self.standard.ppf(_NEGLIGIBLE_TAIL) + np.arange(_MOST_VALUES + 1)
            values = values[values <= self.support[1]]
            values = values[self.standard.sf(values - 1) > _NEGLIGIBLE_TAIL]
        if len(values) > _MOST_VALUES:
            raise InputError(
                f"{self.label} has over {_MOST_VALUES} values, and a grid solves for each. Use QuasiMonteCarlo, or a "
                "continuous distribution."
            )
        chances = self.standard.pmf(values)
        return values[chances > 0].astype(float), chances[chances > 0] / chances.sum()


class _Shaped:
    """A SciPy family at fixed shape parameters. Freezing one takes a millisecond, which adds up over 100 variables."""

    def __init__(self, family: stats.rv_continuous | stats.rv_discrete, shapes: tuple[float, ...]) -> None:
        self._family = family
        self._shapes = shapes

    def __getattr__(self, method: str) -> Callable[..., FloatArray]:
        return lambda *arguments: getattr(self._family, method)(*arguments, *self._shapes)


class _Modern:
    """One of SciPy's newer random variable objects, under the classic method names."""

    def __init__(self, variable: Any) -> None:
        self.ppf = variable.icdf
        self.isf = variable.iccdf
        self.cdf = variable.cdf
        self.sf = variable.ccdf
        self.logpdf = variable.logpdf
        self.pmf = getattr(variable, "pmf", None)
        self.support = variable.support


def as_tuple(distributions: Distribution | Iterable[Distribution] | None) -> tuple[Distribution, ...]:
    """One distribution or several, as a checked tuple with one entry for each place in xi."""
    if distributions is None:
        return ()
    if isinstance(distributions, Iterable) and not isinstance(distributions, str):
        found = tuple(distributions)
    else:
        found = (cast(Distribution, distributions),)
    found = tuple(member for entry in found for member in getattr(entry, "members", [entry]))
    standardise(found)
    return found


def at_levels(distributions: Iterable[Distribution], levels: FloatArray) -> FloatArray:
    """The values of xi, (..., N), at which each variable's distribution function has these `levels`."""
    values = np.empty(levels.shape)
    for index, variable in enumerate(standardise(distributions)):
        values[..., index] = variable.physical(variable.standard.ppf(levels[..., index]))
    return values


def typical_node(distributions: Sequence[Distribution], stream: int = 0) -> FloatArray:
    """A value of xi near the middle of the distribution, with no two entries alike."""
    levels = 0.5 + _TYPICAL_SCATTER * noise(np.arange(len(distributions)), Stream.TYPICAL_NODE + stream)
    return read_only(at_levels(distributions, levels))


def probe_nodes(distributions: Sequence[Distribution], count: int | None = None) -> FloatArray:
    """The first `count` of a few values of xi: all variables at each level, then two that mix the outer levels."""
    size = len(distributions)
    mixed = np.where(noise(np.arange(size), Stream.MIXED_LEVELS) < 0, _PROBE_LEVELS[1], _PROBE_LEVELS[2])
    levels = np.vstack([np.repeat(_PROBE_LEVELS[:, None], size, axis=1), mixed, 1 - mixed])
    return read_only(at_levels(distributions, levels[:count]))


def shapes_of(distributions: Iterable[Distribution]) -> FloatArray:
    """Numbers that tell distributions apart whatever their units: some quantiles of s, and its probabilities there."""
    found = []
    for variable in standardise(distributions):
        quantiles = variable.standard.ppf(_PROBE_LEVELS)
        found.append([np.arcsinh(quantiles), variable.standard.cdf(quantiles)])
    return np.array(found)


def tails_of(distributions: Iterable[Distribution]) -> FloatArray:
    """More such numbers, for what is too rare to move those: quantiles far out, and all of a table."""
    found = [np.zeros(0)]
    for variable in standardise(distributions):
        found.append(variable.standard.ppf(np.append(_TAIL_LEVELS, 1 - _TAIL_LEVELS)))
        if variable.table is not None:
            found += [variable.table, np.log(np.maximum(variable.standard.pmf(variable.table), TINIEST))]
    return np.arcsinh(np.concatenate(found))


def standardise(distributions: Iterable[Distribution]) -> list[Variable]:
    """The distributions as `Variable`s."""
    return [Variable(distribution, index) for index, distribution in enumerate(distributions)]
