"""Sequences of ever finer rules for one variable.

A family works in a "germ", a variable in which its polynomials are orthonormal: either xi shifted and scaled, or xi
sent through its quantile map to a normal or uniform variable.
"""

import functools
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from scipy import special
from scipy.fft import dct

from nlframe.arrays import TINIEST, FloatArray
from nlframe.errors import InputError
from nlframe.samplers import extensions, polynomials
from nlframe.samplers.measure import Measure
from nlframe.samplers.variables import WITH_A_ROUGH_FIELD, Distribution, Variable, standardise

_FINE = 40  # Points of a rule that is as good as the limit.
_RIGHT_LIMIT = 2e-8

T = TypeVar("T")


class Family(ABC):
    """Rules number 0, 1, ... `last` for the standard form of a variable."""

    last: int
    is_enumerated = False
    """Whether rule 0 has all of the variable's values. Otherwise it has one point."""
    follows_the_density = False
    """Whether these are Gauss rules, whose nodes go where the high moments lie."""

    def __init__(self, variable: Variable) -> None:
        self.variable = variable
        self._rules: dict[int, tuple[FloatArray, FloatArray]] = {}
        self._recurrences: dict[int, FloatArray] = {}
        self._exact = {"norm": "normal", "uniform": "uniform"}.get(str(variable.key[0]))
        self.mapped = False

    @functools.cached_property
    def _measure(self) -> Measure:
        return Measure(self.variable)

    @abstractmethod
    def _build(self, index: int) -> tuple[FloatArray, FloatArray]: ...

    @abstractmethod
    def size(self, index: int) -> int:
        """The number of points of a rule."""

    @abstractmethod
    def exactness(self, index: int) -> int:
        """The highest degree in the germ that a rule integrates exactly."""

    def level(self, index: int) -> int:
        """The lowest sparse-grid level that uses a rule. One past the last rule, the first level out of reach."""
        return index

    def new_points(self, index: int) -> int:
        """How many points of a rule are in no earlier rule."""
        return self.size(index) - (self.size(index - 1) if index else 0)

    def rule(self, index: int) -> tuple[FloatArray, FloatArray]:
        """Points in the germ, and weights."""
        if index not in self._rules:
            self._rules[index] = self._build(index)
        return self._rules[index]

    def recurrence(self, count: int) -> FloatArray:
        """The recurrence of the germ's first `count` orthonormal polynomials."""
        if self._exact is None:
            return self._measure.recurrence(count)
        return polynomials.hermite(count) if self._exact == "normal" else polynomials.legendre(count)

    def basis(self, count: int, germs: FloatArray) -> FloatArray:
        """The first `count` orthonormal functions of the germ at these values, (count, len(germs))."""
        if count not in self._recurrences:
            self._recurrences[count] = self.recurrence(count)
        return polynomials.evaluate(self._recurrences[count], germs)

    def frame(self) -> tuple[float, float]:
        """(centre, width) with s = centre + width·germ, for a germ that is not `mapped`."""
        if self._exact is None:
            return self._measure.centre, self._measure.width
        return (0.0, 1.0) if self._exact == "normal" else (0.5, 0.5)

    def standard(self, germ: FloatArray) -> FloatArray:
        """s at values of the germ."""
        if not self.mapped:
            centre, width = self.frame()
            return centre + width * germ
        score = germ if self._exact == "normal" else special.ndtri((germ + 1) / 2)
        return self.variable.standard_at_score(score)

    def germ_at_score(self, z: FloatArray) -> FloatArray:
        """The germ that is as far out in its distribution as z in the standard normal."""
        if self._exact is not None:
            return z if self._exact == "normal" else special.erf(z / np.sqrt(2))
        centre, width = self.frame()
        return (self.variable.standard_at_score(z) - centre) / width


class Gauss(Family):
    """Gauss rules of 1, 2, 3... points: the variable's own or, if those have a wrong limit, the normal's, mapped."""

    last = 199
    follows_the_density = True

    def __init__(self, variable: Variable) -> None:
        super().__init__(variable)
        if self._exact is None and not self._measure.is_determinate() and not self._is_nearly_normal():
            self._exact = "normal"
            self.mapped = True

    def _is_nearly_normal(self) -> bool:
        """Whether a fine rule gets the normal score's moments right. It does for a lognormal up to σ ≈ 0.27."""
        if not self._measure.has_moment(2 * _FINE - 1):
            return False
        germs, weights = polynomials.gauss_rule(self.recurrence(_FINE))
        s = self.standard(germs)
        law = self.variable.standard
        scores = np.where(law.cdf(s) < 0.5, special.ndtri(law.cdf(s)), -special.ndtri(np.maximum(law.sf(s), TINIEST)))
        return bool(max(abs(weights @ scores), abs(weights @ scores**2 - 1)) < _RIGHT_LIMIT)

    def _build(self, index: int) -> tuple[FloatArray, FloatArray]:
        return polynomials.gauss_rule(self.recurrence(index + 1))

    def size(self, index: int) -> int:
        return index + 1

    def exactness(self, index: int) -> int:
        return 2 * index + 1

    @functools.cached_property
    def _symmetric(self) -> bool:
        return self._exact is not None or self._measure.symmetric()

    def new_points(self, index: int) -> int:
        return index + 1 - (index > 0 and index % 2 == 0 and self._symmetric)


class Nested(Family):
    """Genz-Keister rules for unbounded variables and Gauss-Patterson rules for bounded ones.

    Level l uses the smallest rule of degree 2·l + 1 or more, as the Gauss family does.
    """

    def __init__(self, variable: Variable) -> None:
        super().__init__(variable)
        self.mapped = self._exact is None
        self._exact = self._kind = "uniform" if variable.bounded else "normal"
        self.last = len(extensions.RULES[self._kind]) - 1

    def _build(self, index: int) -> tuple[FloatArray, FloatArray]:
        return extensions.rule(self._kind, index)

    def size(self, index: int) -> int:
        return extensions.size(self._kind, index)

    def exactness(self, index: int) -> int:
        return extensions.RULES[self._kind][index][2]

    def level(self, index: int) -> int:
        return (self.exactness(index - 1) + 1) // 2 if index else 0


class ClenshawCurtis(Family):
    """1, 3, 5, 9, 17... Chebyshev extrema on a bounded variable's support, with weights for its density."""

    last = 10

    def __init__(self, variable: Variable) -> None:
        super().__init__(variable)
        if not variable.bounded:
            raise InputError(
                f"{variable.label} is unbounded, as the normal score of any correlated variable is, and "
                "Clenshaw-Curtis rules have nodes at both ends of the support. "
                "Use rule='gauss' or rule='nested', or list a rule for each variable."
            )

    def _build(self, index: int) -> tuple[FloatArray, FloatArray]:
        centre, width = self.frame()
        lower, upper = ((end - centre) / width for end in self.variable.support)
        middle = (lower + upper) / 2
        half = (upper - lower) / 2
        if index == 0:
            return np.array([middle]), np.ones(1)
        panels = 2**index
        if self._exact is None:
            points = self._measure.points
            masses = np.exp(self._measure.log_weights)
        else:
            points, masses = special.roots_legendre(panels)
        angles = np.arccos(np.clip((points - middle) / half, -1, 1))
        moments = np.array([masses @ np.cos(degree * angles) for degree in range(panels + 1)]) / masses.sum()
        weights = dct(moments, type=1) / panels
        weights[[0, -1]] /= 2
        return middle + half * np.sin(np.pi * (np.arange(panels + 1) / panels - 0.5)), weights[::-1]

    def size(self, index: int) -> int:
        return 2**index + 1 if index else 1

    def exactness(self, index: int) -> int:
        return 2**index if index else 0


class Enumeration(Family):
    """The one rule of a discrete variable: all of its values. The germ is a value's number.

    A Gauss rule would be smaller, but its nodes lie between the values, where a user's function means nothing.
    """

    last = 0
    is_enumerated = True

    def __init__(self, variable: Variable) -> None:
        super().__init__(variable)
        self.values, self.chances = variable.atoms()

    def _build(self, index: int) -> tuple[FloatArray, FloatArray]:
        return np.arange(len(self.values), dtype=float), self.chances

    def size(self, index: int) -> int:
        return len(self.values)

    def exactness(self, index: int) -> int:
        return 2 * len(self.values) - 1

    def level(self, index: int) -> int:
        return sys.maxsize if index else 0

    def basis(self, count: int, germs: FloatArray) -> FloatArray:
        return polynomials.contrasts(self.chances, germs)[:count]

    def standard(self, germ: FloatArray) -> FloatArray:
        return self.values[germ.astype(int)]

    def germ_at_score(self, z: FloatArray) -> FloatArray:
        return polynomials.numbers_at(self.chances, special.ndtr(z))


FAMILIES: dict[str, Callable[[Variable], Family]] = {
    "gauss": Gauss,
    "nested": Nested,
    "clenshaw-curtis": ClenshawCurtis,
}


def per_variable(name: str, value: T | tuple[T, ...], count: int) -> list[T]:
    """A setting that is one value for all variables or a tuple of one each, as a list of one each."""
    if not isinstance(value, tuple):
        return [value] * count
    if len(value) != count:
        raise InputError(f"{name} lists {len(value)} entries, but there are {count} random variables. Give one each.")
    return list(value)


def families_for(
    distributions: Sequence[Distribution], rule: str | tuple[str, ...]
) -> tuple[list[Variable], list[Family]]:
    """The variables and a family for each. Variables that differ only in location and scale share one."""
    variables = standardise(distributions)
    shared: dict[tuple[object, ...], Family] = {}
    keys = [(name, *variable.key) for variable, name in zip(variables, per_variable("rule", rule, len(variables)))]
    for key, variable in zip(keys, variables):
        if variable.is_key:
            raise InputError(f"A RandomField has a variable for every point, too many for a grid. {WITH_A_ROUGH_FIELD}")
        if key not in shared:
            shared[key] = Enumeration(variable) if variable.is_discrete else FAMILIES[key[0]](variable)
    return variables, [shared[key] for key in keys]
