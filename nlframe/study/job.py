"""`Job`: the arguments of `solve`, checked before any long work."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nlframe import checks
from nlframe.discretization.base import Discretization
from nlframe.errors import InputError
from nlframe.problem.problem import Problem
from nlframe.samplers.adaptive import AdaptiveSparseGrid
from nlframe.samplers.base import Plan, StochasticSampler, plan_for
from nlframe.solvers.stepping import Schedule

_MOST_STEPS = 1e8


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


def make_schedule(problem: Problem, times: Any, step: Any, tolerance: Any) -> Schedule | None:
    """The time arguments, checked against the problem."""
    if times is None:
        if problem.initial is not None:
            raise InputError(
                "The problem has an initial value but solve has no times. Pass times=[...], or drop initial."
            )
        if step is not None:
            raise InputError(
                "time_step was given without times. Pass times=[...] and give the problem an initial value."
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
    return Schedule(values, None if step is None else float(step), fraction("time_tol", tolerance))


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
