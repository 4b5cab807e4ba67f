"""The abstract `StochasticSampler`, and the plan that `solve` follows."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, Literal

import numpy as np

from nlframe import checks
from nlframe.arrays import Array
from nlframe.errors import InputError
from nlframe.samplers.smolyak import Grid, Terms

MAX_NODES = 1_000_000


class StochasticSampler(ABC):
    """A quadrature rule over the random variables. A subclass writes `rule`."""

    @abstractmethod
    def rule(self, variables: Sequence[Any]) -> tuple[Array, Array]:
        """Nodes (K, N) and weights (K,) that sum to 1, for N independent SciPy distributions."""


@dataclass(frozen=True)
class Plan:
    """Nodes and weights, and what else is known about them.

    Moments are accumulated once for each column of `tallies` (K, R). Column 0 is the rule itself, up to a factor.
    `estimate` says how the error is judged: "draws" by standard errors, "blocks" by the scatter of the other columns,
    "level" by the distance to column 1. A sparse grid also gives its `level`, and what a degree of each variable
    `costs`.
    """

    nodes: Array
    weights: Array
    tallies: Array
    estimate: Literal["draws", "blocks", "level"] | None = None
    grid: Grid | None = None
    terms: Terms = field(default_factory=dict)
    costs: Array | None = None
    level: int = 0


class PlannedSampler(StochasticSampler):
    """A built-in sampler, which knows more about its rule than nodes and weights."""

    @abstractmethod
    def _plan(self, variables: Sequence[Any]) -> Plan: ...

    def rule(self, variables: Sequence[Any]) -> tuple[Array, Array]:
        plan = self._plan(variables)
        return plan.nodes, plan.weights


def plan_for(sampler: StochasticSampler | None, variables: Sequence[Any]) -> Plan:
    """The sampler's plan, checked. With no variables it is one node."""
    if sampler is None or not variables:
        return Plan(np.zeros((1, 0)), np.ones(1), np.ones((1, 1)))
    name = f"{type(sampler).__name__}.rule"
    if isinstance(sampler, PlannedSampler) and type(sampler).rule is PlannedSampler.rule:
        plan = sampler._plan(variables)
    else:
        returned = sampler.rule(variables)
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise InputError(f"{name} must return the pair (nodes, weights).")
        nodes, weights = (checks.floats(f"What {name} returns", part).copy() for part in returned)
        if weights.ndim != 1 or nodes.shape != (len(weights), len(variables)):
            raise InputError(
                f"{name} returned nodes of shape {nodes.shape} and weights of shape {weights.shape}. "
                f"They must have shapes (K, {len(variables)}) and (K,)."
            )
        plan = Plan(nodes, weights, weights[:, None])
    if not np.isfinite(plan.nodes).all():
        raise InputError(f"{name} gave a node that is not finite. Check the distributions, or use a lower level.")
    if not abs(plan.weights.sum() - 1) < 1e-8 + 1e-14 * abs(plan.weights).sum():
        raise InputError(f"The weights of {name} sum to {plan.weights.sum():.10g}. Scale them to sum to 1.")
    return plan


def check_count(what: str, count: int, limit: int, remedy: str) -> None:
    """Refuse a rule with too many nodes, before it is built."""
    if count > limit:
        shown = f"{count:,}" if count < 10**12 else f"{Decimal(count):.2e}"
        raise InputError(
            f"{what} has {shown} nodes, more than the limit of {limit:,}. {remedy} To go ahead anyway, raise max_nodes."
        )


def setting(value: Any, check: Any) -> Any:
    """A sampler's setting that is one value for all variables or a list of one each, checked."""
    return tuple(check(entry) for entry in value) if np.ndim(value) else check(value)
