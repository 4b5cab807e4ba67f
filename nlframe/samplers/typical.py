"""A few values of xi whose solutions, averaged, stand for a study's mean."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nlframe.arrays import FloatArray, Stream, noise, read_only
from nlframe.errors import InputError
from nlframe.samplers.copula import Copula
from nlframe.samplers.monte_carlo import draws
from nlframe.samplers.variables import Distribution, Variable, at_levels, standardise

_QUARTILE = 0.25
_DRAWS, _FEWEST_DRAWS = 12, 4
_FEW_VALUES = 4  # Of a discrete variable, up to which all are taken.
_MOST_CASES = 16


@dataclass(frozen=True)
class TypicalNodes:
    """`nodes` (rounds, cases, N). The cases are values of the discrete variables, and have `weights`.

    The other variables take two opposite values, in whose mean all that is linear in xi cancels. With a rough field,
    or too many cases, the rounds `are_draws` instead.
    """

    nodes: FloatArray
    weights: FloatArray
    are_draws: bool

    @classmethod
    def of(cls, distributions: Sequence[Distribution]) -> "TypicalNodes":
        """Those for these variables."""
        variables = standardise(distributions)
        if not variables:
            return cls(np.zeros((1, 1, 0)), np.ones(1), False)
        tables = {place: table for place, each in enumerate(variables) if (table := _few_values(each)) is not None}
        cases = math.prod(len(values) for values, _ in tables.values())
        are_draws = cases > _MOST_CASES or any(variable.is_key for variable in variables)
        if cases > _MOST_CASES:
            tables, cases = {}, 1
        copula = Copula(distributions)
        if are_draws:
            rounds = draws(copula.independent, max(_DRAWS // cases, _FEWEST_DRAWS), 0)
        else:
            levels = np.where(noise(np.arange(len(variables)), Stream.MIXED_LEVELS) < 0, _QUARTILE, 1 - _QUARTILE)
            rounds = at_levels(copula.independent, np.array([levels, 1 - levels]))
            rounds = rounds[:1] if len(tables) == len(variables) else rounds
        nodes = np.repeat(copula.physical(rounds)[:, None], cases, axis=1)
        nodes[..., list(tables)] = list(itertools.product(*(values for values, _ in tables.values())))
        weights = [math.prod(each) for each in itertools.product(*(chances for _, chances in tables.values()))]
        return cls(read_only(nodes), np.array(weights, dtype=float), are_draws)


def _few_values(variable: Variable) -> tuple[FloatArray, FloatArray] | None:
    """A discrete variable's values and their probabilities or, of many, one for each side of the mean."""
    if not variable.is_discrete:
        return None
    try:
        values, chances = variable.atoms()
    except InputError:  # With so many values it is as good as continuous.
        return None
    if len(values) > _FEW_VALUES:
        is_high = values > values @ chances
        sides = np.array([~is_high, is_high]) * chances
        chances = sides.sum(axis=1)
        values = values[abs(values[:, None] - sides @ values / chances).argmin(axis=0)]
    return variable.physical(values), chances
