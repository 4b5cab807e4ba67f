"""The abstract `StochasticSampler`, and what the built-in ones share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from decimal import Decimal
from typing import TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from nlframe import checks
from nlframe.arrays import FloatArray
from nlframe.errors import InputError, warn
from nlframe.inheritance import keeps_method
from nlframe.samplers.campaign import Campaign, FixedCampaign, Plan
from nlframe.samplers.copula import Copula
from nlframe.samplers.variables import WITH_A_ROUGH_FIELD, Distribution, as_tuple, standardise

MAX_NODES = 1_000_000
_SUM_TOLERANCE, _ROUND_OFF = 1e-8, 1e-14  # In the weights' sum: absolute, and of the sum of their sizes.
_PLANS: ContextVar[list[Plan]] = ContextVar("plans")  # Collects the plans behind the rules that a subclass asks for.

T = TypeVar("T")


class StochasticSampler(ABC):
    """A quadrature rule over the random variables. A subclass writes `rule`.

    Examples
    --------
    >>> class Medians(nl.StochasticSampler):
    ...     def rule(self, variables):
    ...         return [[variable.median() for variable in variables]], [1.0]
    >>> rod = nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.28), source=lambda x, xi: xi[0], variables=[stats.norm(3)])
    >>> nl.solve(rod, nl.Meshfree(0.1), Medians()).nodes
    array([[3.]])
    """

    @abstractmethod
    def rule(self, variables: Sequence[Distribution]) -> tuple[ArrayLike, ArrayLike]:
        """The nodes and their weights. Every rank calls this, so seed any random numbers.

        Parameters
        ----------
        variables : sequence of N independent SciPy distributions
            `solve` hands over standard normal ones in place of a `Correlated`, and maps their nodes itself.

        Returns
        -------
        nodes : (K, N) array
        weights : (K,) array
            They sum to 1.

        Examples
        --------
        >>> nodes, weights = nl.TensorGrid(2).rule([stats.norm(10, 3)])
        >>> print(nodes.T, weights)
        [[ 7. 13.]] [0.5 0.5]
        """

    def open_campaign(self, variables: Sequence[Distribution]) -> Campaign:
        """How `solve` drives this sampler: by default, through the nodes of `rule` in one batch."""
        name = f"{type(self).__name__}.rule"
        returned = self.rule(variables)
        if not isinstance(returned, tuple | list) or len(returned) != 2:
            raise InputError(f"{name} must return the pair (nodes, weights).")
        nodes, weights = (checks.floats(f"What {name} returns", part).copy() for part in returned)
        if weights.ndim != 1 or nodes.shape != (len(weights), len(variables)):
            raise InputError(
                f"{name} returned nodes of shape {nodes.shape} and weights of shape {weights.shape}. "
                f"They must have shapes (K, {len(variables)}) and (K,)."
            )
        for keys, variable in zip(nodes.T, standardise(variables)):
            if variable.is_key and (len(np.unique(keys)) < len(keys) or np.ptp(weights) > _SUM_TOLERANCE):
                raise InputError(
                    f"A RandomField needs a draw of its own at every node, and equal weights, which {name} does not "
                    f"give. {WITH_A_ROUGH_FIELD}"
                )
        return self._campaign_of(Plan.plain(nodes, weights), variables)

    def _campaign_of(self, plan: Plan, variables: Sequence[Distribution]) -> Campaign:
        name = f"{type(self).__name__}.rule"
        if not np.isfinite(plan.nodes).all():
            raise InputError(f"{name} gave a node that is not finite. Check the distributions, or use a lower level.")
        if not abs(plan.weights.sum() - 1) < _SUM_TOLERANCE + _ROUND_OFF * abs(plan.weights).sum():
            raise InputError(f"The weights of {name} sum to {plan.weights.sum():.10g}. Scale them to sum to 1.")
        return FixedCampaign(plan, variables)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class PlannedSampler(StochasticSampler):
    """A built-in sampler, which knows more about its rule than nodes and weights.

    That knowledge, and so its error estimate and its polynomials, hold for any subclass that returns the same rule.
    """

    @abstractmethod
    def _plan(self, variables: Sequence[Distribution]) -> Plan: ...

    def rule(self, variables: Sequence[Distribution]) -> tuple[FloatArray, FloatArray]:
        copula = Copula(as_tuple(variables))
        plan = copula.plan(self._plan(copula.independent))
        _PLANS.get([]).append(plan)
        return plan.nodes.copy(), plan.weights.copy()

    def open_campaign(self, variables: Sequence[Distribution]) -> Campaign:
        if keeps_method(self, PlannedSampler.rule):
            return self._campaign_of(self._plan(variables), variables)
        plans: list[Plan] = []
        token = _PLANS.set(plans)
        try:
            campaign = super().open_campaign(variables)
        finally:
            _PLANS.reset(token)
        returned = campaign.opening
        for plan in plans:
            if np.array_equal(plan.nodes, returned.nodes) and np.array_equal(plan.weights, returned.weights):
                return FixedCampaign(plan, variables)
        return campaign


def warn_of_own_rule(sampler: StochasticSampler, inherited: Callable[..., object]) -> None:
    """For a sampler that never calls its `rule`: warn if a subclass has replaced the `inherited` one."""
    if not keeps_method(sampler, inherited):
        warn(
            f"{type(sampler).__name__}.rule is not used, since this sampler chooses its nodes from the solutions. "
            "For nodes of your own, subclass StochasticSampler."
        )


def check_count(what: str, count: int, limit: int, remedy: str) -> None:
    """Refuse a rule with too many nodes, before it is built."""
    if count > limit:
        shown = f"{count:,}" if count < 10**12 else f"{Decimal(count):.2e}"
        raise InputError(
            f"{what} has {shown} nodes, more than the limit of {limit:,}. {remedy} To go ahead anyway, raise max_nodes."
        )


def setting(value: object, check: Callable[[object], T]) -> T | tuple[T, ...]:
    """A sampler's setting that is one value for all variables or a list of one each, checked."""
    if isinstance(value, Iterable) and np.ndim(cast(ArrayLike, value)):
        return tuple(check(entry) for entry in value)
    return check(value)
