"""Sparse and tensor grids."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from nlframe import checks
from nlframe.errors import InputError
from nlframe.samplers.base import MAX_NODES, PlannedSampler, check_count, setting
from nlframe.samplers.campaign import Plan
from nlframe.samplers.families import FAMILIES, Gauss, per_variable
from nlframe.samplers.smolyak import Grid, Index, combine
from nlframe.samplers.variables import Distribution

_SLACK = 1e-9
Costs = list[list[float]]  # For each variable, the share of the level that each of its rules uses up.


def rule_names(rule: str | Sequence[str]) -> str | tuple[str, ...]:
    """The `rule` argument, checked."""
    return setting(rule, lambda name: checks.one_of("rule", name, list(FAMILIES)))


class SparseGrid(PlannedSampler):
    """Smolyak's sparse grid.

    Parameters
    ----------
    level : int
        Level 0 is one node; level l integrates polynomials of total degree 2·l + 1 exactly.
    rule : {"gauss", "nested", "clenshaw-curtis"}, or a list of one per variable
    weights : sequence of float, optional
        Each variable's cost, relative to the smallest: one of weight 2 is refined half as far.
    max_nodes : int
        A rule with more nodes is refused.

    Examples
    --------
    >>> nodes, weights = nl.SparseGrid(level=4).rule([stats.norm()] * 4)
    >>> nodes.shape
    (385, 4)
    """

    def __init__(
        self,
        level: int,
        rule: str | Sequence[str] = "gauss",
        *,
        weights: ArrayLike | None = None,
        max_nodes: int = MAX_NODES,
    ) -> None:
        self.level = checks.whole("SparseGrid: level", level, 0)
        self.max_nodes = checks.whole("max_nodes", max_nodes, 1)
        self._rule = rule_names(rule)
        self._weights = setting(1 if weights is None else weights, lambda w: checks.positive("SparseGrid: weights", w))

    def _plan(self, variables: Sequence[Distribution]) -> Plan:
        grid = Grid(variables, self._rule)
        weights = per_variable("SparseGrid: weights", self._weights, len(variables))
        weights = [weight / min(weights) for weight in weights]
        costs = [
            [cost for rule in range(family.last + 2) if (cost := weight * family.level(rule)) <= self.level + _SLACK]
            for weight, family in zip(weights, grid.families)
        ]
        for variable, family, row in zip(grid.variables, grid.families, costs):
            if len(row) > family.last + 1:
                raise InputError(
                    f"{variable.label}: this rule goes up to level {family.level(family.last + 1) - 1}, and "
                    f"{self.level} would need many more nodes. Lower the level."
                )
        check_count(
            f"The sparse grid of level {self.level} in {len(variables)} dimensions",
            _count(grid, costs, self.level),
            self.max_nodes,
            "Lower the level, give weights, or use AdaptiveSparseGrid or QuasiMonteCarlo.",
        )
        indices = _indices(costs, self.level)
        terms = combine(indices)
        columns = [grid.weights(terms)]
        # The level below is free if it needs no new node. Nested rules may repeat themselves, so go down until one
        # differs.
        for below in range(self.level - 1, -1, -1):
            coarse = combine(index for index, cost in indices.items() if cost <= below + _SLACK)
            if coarse != terms:
                if not any(grid.missing(index) for index in coarse if index not in terms):
                    columns.append(grid.weights(coarse))
                break
        weight_sets = np.array(columns).T
        return Plan(
            grid.nodes(),
            columns[0],
            weight_sets,
            "level" if len(columns) > 1 else None,
            grid,
            terms,
            np.array(weights),
            self.level,
        )

    def __repr__(self) -> str:
        weights = f", weights={self._weights}" if isinstance(self._weights, tuple) else ""
        return f"{type(self).__name__}(level={self.level}, rule={self._rule!r}{weights})"


def _count(grid: Grid, costs: Costs, level: int) -> int:
    """The nodes of all tensor rules within the level. Gauss grids of a level above N leave some of these out."""
    counts = {0: 1}
    ticks = 1 if all(cost.is_integer() for row in costs for cost in row) else max(1, 128 // max(level, 1))
    for family, row in zip(grid.families, costs):
        grown: dict[int, int] = defaultdict(int)
        for rule, cost in enumerate(row):
            price = int(cost * ticks + _SLACK)
            new = family.new_points(rule)
            for spent, count in counts.items():
                if spent + price <= level * ticks:
                    grown[spent + price] += count * new
        counts = grown
    return sum(counts.values())


def _indices(costs: Costs, level: int) -> dict[Index, float]:
    """Every index within the level, with its cost."""
    order = sorted((variable for variable, row in enumerate(costs) if len(row) > 1), key=lambda v: costs[v][1])
    found: dict[Index, float] = {}
    pending: list[tuple[Index, float, int]] = [((), 0.0, 0)]
    while pending:
        index, spent, start = pending.pop()
        found[tuple(sorted(index))] = spent
        for position in range(start, len(order)):
            variable = order[position]
            if spent + costs[variable][1] > level + _SLACK:
                break
            for rule, cost in enumerate(costs[variable][1:], 1):
                if spent + cost <= level + _SLACK:
                    pending.append(((*index, (variable, rule)), spent + cost, position + 1))
    return dict(sorted(found.items(), key=lambda item: (item[1], item[0])))


class TensorGrid(PlannedSampler):
    """The product of Gauss rules.

    Parameters
    ----------
    points : int, or a list of one per variable
        A discrete variable takes all of its values instead.
    max_nodes : int
        A rule with more nodes is refused.

    Examples
    --------
    >>> nodes, weights = nl.TensorGrid([3, 2]).rule([stats.norm(), stats.uniform()])
    >>> nodes.shape
    (6, 2)
    """

    def __init__(self, points: int | Sequence[int], *, max_nodes: int = MAX_NODES) -> None:
        self.points = setting(points, lambda count: checks.whole("TensorGrid: points", count, 1, Gauss.last + 1))
        self.max_nodes = checks.whole("max_nodes", max_nodes, 1)

    def _plan(self, variables: Sequence[Distribution]) -> Plan:
        sizes = per_variable("TensorGrid: points", self.points, len(variables))
        grid = Grid(variables, "gauss")
        sizes = [family.size(size - 1) for family, size in zip(grid.families, sizes)]
        what = f"The tensor grid in {len(sizes)} dimensions"
        check_count(what, math.prod(sizes), self.max_nodes, "Use fewer points, or SparseGrid.")
        terms = {tuple((variable, sizes[variable] - 1) for variable in grid.refinable if sizes[variable] > 1): 1}
        weights = grid.weights(terms)
        return Plan(grid.nodes(), weights, weights[:, None], None, grid, terms)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(points={self.points})"
