"""`Job`: the arguments of `solve`, checked before any long work."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nlframe import checks
from nlframe.arrays import Array
from nlframe.discretization.base import Discretization
from nlframe.errors import InputError
from nlframe.problem.problem import Problem
from nlframe.samplers.adaptive import AdaptiveSparseGrid
from nlframe.samplers.base import Plan, StochasticSampler, plan_for
from nlframe.samplers.decay import Smoothness
from nlframe.solvers.stepping import Schedule

_MOST_STEPS = 1e8
_MOST_SAMPLES = 2e6


@dataclass(frozen=True)
class Job:
    """What to compute. `plan` is None if the sampler chooses its nodes as it goes."""

    problem: Problem
    discretization: Discretization
    sampler: StochasticSampler | None
    plan: Plan | None
    rtol: float
    options: dict[str, Any]
    outputs: dict[str, Callable[..., Any]]
    surrogate: bool
    schedule: Schedule | None
    checkpoint: Path | None
    gather: bool

    @property
    def keeps_solutions(self) -> bool:
        """Whether every node's solution is needed at the end, and not just the moments."""
        return self.surrogate or self.plan is None

    @functools.cached_property
    def smoothness(self) -> Smoothness:
        """What is known of the solution's dependence on xi. A user's function of xi may have any shape."""
        problem, material = self.problem, self.problem._material
        if material.floor_errors(np.zeros((1, len(problem.variables))), np.ones(1)) is not None:
            return Smoothness.KINKED
        fields_only = material.centred and not any(function.random for function in problem._functions())
        return Smoothness.ANALYTIC if fields_only else Smoothness.UNKNOWN

    @property
    def sampled_points(self) -> int:
        """At how many points every node's solution is kept, to judge a grid's error from."""
        if self.plan is None or self.plan.grid is None:
            return 0
        return int(np.clip(_MOST_SAMPLES / len(self.plan.weights) / self.times, 4, 48))

    def in_time(self, values: Array, axis: int) -> Any:
        """The values without their time axis, if the problem is steady."""
        return values.squeeze(axis)[()] if self.schedule is None else values

    @property
    def times(self) -> int:
        """How many fields each node gives."""
        return 1 if self.schedule is None else len(self.schedule.times)


def make_plan(problem: Problem, sampler: Any, surrogate: bool) -> Plan | None:
    """The sampler's plan for this problem."""
    count = len(problem.variables)
    if sampler is None and count:
        raise InputError(
            f"The problem has {count} random variable{'s' * (count > 1)} but solve was given no sampler. "
            "Pass one, such as SparseGrid(level=3) or MonteCarlo(1000, seed=0)."
        )
    if sampler is not None:
        checks.instance("The sampler", sampler, StochasticSampler, "SparseGrid(level=3)")
    if isinstance(sampler, AdaptiveSparseGrid) and count:
        return None
    plan = plan_for(sampler, problem.variables)
    if surrogate and plan.grid is None:
        raise InputError(
            "surrogate=True needs random variables and a grid: SparseGrid, AdaptiveSparseGrid or TensorGrid. "
            "With other samplers, outputs= gives the quantiles of scalar quantities."
        )
    return plan


def make_schedule(problem: Problem, times: Any, step: Any, tolerance: Any, switches: Any) -> Schedule | None:
    """The time arguments, checked against the problem."""
    if times is None:
        if problem.initial is not None:
            raise InputError(
                "The problem has an initial value but solve has no times. Pass times=[...], or drop initial."
            )
        for name, given in (("time_step", step), ("switch_times", switches)):
            if given is not None:
                raise InputError(
                    f"{name} was given without times. Pass times=[...] and give the problem an initial value."
                )
        return None
    if problem.initial is None:
        raise InputError("times were given but the problem has no initial value. Pass Problem(..., initial=...).")
    values = np.atleast_1d(checks.floats("times", times)).copy()
    if values.ndim != 1 or len(values) == 0 or not np.isfinite(values).all() or values[0] < 0:
        raise InputError(
            f"times must be a list of finite times from 0 on (the initial value's time), not {times!r:.80}."
        )
    if (back := np.flatnonzero(np.diff(values) <= 0)).size:
        raise InputError(f"times must increase, but {values[back[0] + 1]:g} follows {values[back[0]]:g}. Sort them.")
    if step is not None and values[-1] / checks.positive("time_step", step) > _MOST_STEPS:
        raise InputError(f"time_step={step:g} takes {values[-1] / step:.3g} steps. Raise it, or leave it to nlframe.")
    jumps = np.unique(checks.floats("switch_times", [] if switches is None or switches is False else switches))
    if switches is True or not np.isfinite(jumps).all():
        raise InputError(f"switch_times must be a list of finite times, not {switches!r:.80}.")
    fixed = None if step is None else float(step)
    return Schedule(values, fixed, fraction("time_tol", tolerance), jumps, searched=switches is not False)


def fraction(name: str, value: Any) -> float:
    """A relative tolerance."""
    if checks.positive(name, value) >= 1:
        raise InputError(f"{name} is a relative tolerance and must be below 1, not {value!r}.")
    return float(value)


def named_functions(outputs: Any) -> dict[str, Callable[..., Any]]:
    """The `outputs` argument, checked."""
    if outputs is None:
        return {}
    if not isinstance(outputs, Mapping) or not all(isinstance(k, str) and callable(f) for k, f in outputs.items()):
        raise InputError("outputs must be a dict of functions by name, such as {'peak': lambda x, u: u.max()}.")
    return dict(outputs)
