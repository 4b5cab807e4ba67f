"""Smolyak's combination of tensor rules, for quadrature and for projection onto polynomials.

An index names one tensor rule. It lists (variable, rule number) for just the variables that use more than rule 0,
so that the work follows the size of the grid and not the number of variables. Every tensor rule has all values of the
discrete variables, which no index lists.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from nlframe.arrays import FloatArray, IndexArray, sum_by
from nlframe.errors import InputError
from nlframe.samplers.families import families_for
from nlframe.samplers.variables import Distribution

Index = tuple[tuple[int, int], ...]
Terms = dict[Index, int]

_MOST_COMBINATIONS = 1_000_000


def step(index: Index, variable: int, change: int) -> Index:
    """The index with one variable's rule number changed."""
    rules = dict(index)
    rules[variable] = rules.get(variable, 0) + change
    return tuple(sorted(pair for pair in rules.items() if pair[1]))


def combine(indices: Iterable[Index]) -> Terms:
    """The tensor rules, with their integer factors, that make up the sum of these indices' difference rules."""
    terms: Terms = defaultdict(int)
    for index in indices:
        for lowered in itertools.product((0, 1), repeat=len(index)):
            below = tuple((variable, rule - by) for (variable, rule), by in zip(index, lowered) if rule > by)
            terms[below] += (-1) ** sum(lowered)
    return {index: factor for index, factor in terms.items() if factor}


def _outer(factors: Iterable[FloatArray]) -> FloatArray:
    return functools.reduce(np.multiply.outer, factors, np.ones(())).ravel()


class Grid:
    """A growing set of nodes, each stored once, and the tensor rules that use them."""

    def __init__(self, distributions: Sequence[Distribution], rule: str | tuple[str, ...]) -> None:
        self.variables, self.families = families_for(distributions, rule)
        self._enumerated = tuple((variable, 0) for variable, family in enumerate(self.families) if family.is_enumerated)
        self.refinable = [variable for variable, family in enumerate(self.families) if not family.is_enumerated]
        if math.prod(family.size(0) for family in self.families) > _MOST_COMBINATIONS:
            raise InputError(
                f"The discrete variables have over {_MOST_COMBINATIONS:,} combinations, and a grid solves for each. "
                "Use QuasiMonteCarlo."
            )
        self._numbers: dict[tuple[tuple[int, float], ...], int] = {}
        self._tensors: dict[Index, IndexArray] = {}
        self._projectors: dict[tuple[int, int], FloatArray] = {}

    def __len__(self) -> int:
        return len(self._numbers)

    def _axes(self, index: Index) -> Index:
        """The (variable, rule number) of all that vary in a tensor rule."""
        return index + self._enumerated

    def _keys(self, index: Index) -> Iterator[tuple[tuple[int, float], ...]]:
        """Each node of a tensor rule as the coordinates in which it leaves the centre."""
        axes = []
        for variable, rule in self._axes(index):
            family = self.families[variable]
            centre = family.rule(0)[0][0]
            axes.append([None if germ == centre else (variable, germ) for germ in family.rule(rule)[0].tolist()])
        return (tuple(filter(None, node)) for node in itertools.product(*axes))

    def missing(self, index: Index) -> int:
        """How many nodes `add` would add."""
        return sum(key not in self._numbers for key in self._keys(index))

    def add(self, index: Index) -> IndexArray:
        """Take in a tensor rule's nodes; returns their numbers."""
        if index not in self._tensors:
            numbers = self._numbers
            self._tensors[index] = np.array([numbers.setdefault(key, len(numbers)) for key in self._keys(index)])
        return self._tensors[index]

    def add_germ(self, germ: FloatArray) -> int:
        """Take in a node that belongs to no rule; returns its number."""
        return self._numbers.setdefault(tuple(enumerate(germ.tolist())), len(self._numbers))

    def nodes(self, start: int = 0) -> FloatArray:
        """The nodes from number `start` on, (K, N), as values of xi."""
        germs = np.tile([family.rule(0)[0][0] for family in self.families], (len(self) - start, 1))
        for row, key in enumerate(itertools.islice(self._numbers, start, None)):
            for variable, germ in key:
                germs[row, variable] = germ
        for column, law, family in zip(germs.T, self.variables, self.families):
            distinct, inverse = np.unique(column, return_inverse=True)
            column[:] = law.physical(family.standard(distinct))[inverse]
        return germs

    def sparse_weights(
        self, terms: Terms, axis: Callable[[int, int], FloatArray] | None = None
    ) -> tuple[IndexArray, FloatArray]:
        """Node numbers and their weights in the combined rule. `axis(variable, rule)` replaces the 1-D weights."""
        along = axis or (lambda variable, rule: self.families[variable].rule(rule)[1])
        numbers = np.concatenate([self.add(index) for index in terms])
        weights = np.concatenate(
            [factor * _outer(along(*pair) for pair in self._axes(index)) for index, factor in terms.items()]
        )
        distinct, inverse = np.unique(numbers, return_inverse=True)
        return distinct, sum_by(inverse, weights, len(distinct))

    def weights(self, terms: Terms) -> FloatArray:
        """The combined rule's weight for every node."""
        numbers, weights = self.sparse_weights(terms)
        return sum_by(numbers, weights, len(self))

    def _projector(self, variable: int, rule: int) -> FloatArray:
        """The matrix from a rule's values to the coefficients of the polynomials that it resolves.

        Stopping at half the rule's degree of exactness is what keeps the projection free of aliasing.
        """
        if (variable, rule) not in self._projectors:
            family = self.families[variable]
            germs, weights = family.rule(rule)
            self._projectors[variable, rule] = family.basis(family.exactness(rule) // 2 + 1, germs) * weights
        return self._projectors[variable, rule]

    def prediction_weights(self, terms: Terms, germ: FloatArray) -> tuple[IndexArray, FloatArray]:
        """Node numbers and the weights that give the projection's value at one point."""

        @functools.cache
        def axis(variable: int, rule: int) -> FloatArray:
            matrix = self._projector(variable, rule)
            return self.families[variable].basis(len(matrix), germ[[variable]])[:, 0] @ matrix

        return self.sparse_weights(terms, axis)

    def project(
        self, terms: Terms, values: Callable[[IndexArray], FloatArray], width: int
    ) -> tuple[IndexArray, FloatArray]:
        """Sparse pseudo-spectral projection: degrees (P, N), the constant first, and coefficients (P, width).

        `values(numbers)` gives the (len(numbers), width) values at those nodes.
        """
        rows: dict[Index, int] = {(): 0}
        targets = {}
        for index in terms:
            axes = [
                [(v, d) if d else None for d in range(len(self._projector(v, rule)))] for v, rule in self._axes(index)
            ]
            targets[index] = [
                rows.setdefault(tuple(filter(None, term)), len(rows)) for term in itertools.product(*axes)
            ]
        coefficients = np.zeros((len(rows), width))
        for index, factor in terms.items():
            matrices = [self._projector(*pair) for pair in self._axes(index)]
            block = values(self.add(index)).reshape(*(matrix.shape[1] for matrix in matrices), width)
            for axis, matrix in enumerate(matrices):
                block = np.moveaxis(np.tensordot(matrix, block, (1, axis)), 0, axis)
            coefficients[targets[index]] += factor * block.reshape(len(targets[index]), width)
        degrees = np.zeros((len(rows), len(self.families)), dtype=np.int16)
        for row, term in enumerate(rows):
            for variable, degree in term:
                degrees[row, variable] = degree
        return degrees, coefficients
