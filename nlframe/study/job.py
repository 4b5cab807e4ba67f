"""`Job`: the arguments of `solve` or `assemble`, checked before any long work."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from nlframe import checks
from nlframe.arrays import FloatArray
from nlframe.discretization.base import Discretization
from nlframe.errors import InputError
from nlframe.problem.model import Model
from nlframe.problem.problem import Problem, model_of
from nlframe.samplers.base import StochasticSampler
from nlframe.samplers.campaign import Campaign, FixedCampaign
from nlframe.samplers.copula import Copula
from nlframe.samplers.decay import Smoothness
from nlframe.solvers.petsc_options import Options
from nlframe.solvers.stepping import Schedule

Outputs = Mapping[str, Callable[..., ArrayLike]]

NO_TIMES = "The problem has an initial value but solve has no times. Pass times=[...], or drop initial."
_MOST_STEPS = 1e8
# Of the points at which every node's solution is kept: the least, the most, and the most numbers over all nodes.
_LEAST_SAMPLED, _MOST_SAMPLED, _MOST_SAMPLES = 4, 48, 2e6


@dataclass(frozen=True)
class Job:
    """What to compute. Without a `sampler`, the `campaign` has one node."""

    problem: Problem
    discretization: Discretization
    campaign: Campaign
    rtol: float
    options: Options
    outputs: Outputs
    schedule: Schedule | None
    gather: bool
    sampler: StochasticSampler | None = None
    surrogate: bool = False
    checkpoint: Path | None = None
    flux: bool = False
    spatial_error: Literal["local", "nonlocal"] | None = None

    @functools.cached_property
    def model(self) -> Model:
        """The problem's parts."""
        return model_of(self.problem)

    @property
    def keeps_solutions(self) -> bool:
        """Whether every node's solution is needed at the end, and not just the moments."""
        return self.surrogate or self.campaign.reads_solutions

    @functools.cached_property
    def smoothness(self) -> Smoothness:
        """What is known of the solution's dependence on xi. A user's function of xi may have any shape."""
        model = self.model
        node = np.zeros((1, len(model.variables)))
        if any(material.floor_errors(node, np.ones(1)) is not None for material in model.materials):
            return Smoothness.KINKED
        centred = [material.centred for material in model.materials if material.random]
        fields_only = bool(centred) and all(centred) and not any(function.random for function in model.functions)
        return Smoothness.ANALYTIC if fields_only else Smoothness.UNKNOWN

    @property
    def sampled_points(self) -> int:
        """At how many points every node's solution is kept, to judge a fixed grid's error from."""
        plan = self.campaign.opening
        if self.campaign.reads_solutions or plan.grid is None:
            return 0
        return int(np.clip(_MOST_SAMPLES / len(plan.weights) / self.times, _LEAST_SAMPLED, _MOST_SAMPLED))

    def in_time(self, values: FloatArray, axis: int) -> FloatArray:
        """The values without their time axis, if the problem is steady."""
        return values.squeeze(axis)[()] if self.schedule is None else values

    def as_quantity(self, values: FloatArray) -> FloatArray:
        """An array (..., entries, times) as (..., times, entries), less those axes that the quantity does not have."""
        values = self.in_time(np.swapaxes(values, -1, -2), -2)
        return values[..., 0][()] if values.shape[-1] == 1 else values

    @property
    def times(self) -> int:
        """How many output times there are."""
        return 1 if self.schedule is None else len(self.schedule.times)

    @property
    def fields(self) -> int:
        """How many fields each node gives: u at each time, and then each component of any flux at each time."""
        return self.times * (1 + self.flux * self.model.domain.dim)


def make_campaign(problem: Problem, sampler: StochasticSampler | None, surrogate: bool) -> Campaign:
    """The sampler's campaign for this problem. With no variables it is one node."""
    variables = problem.variables
    if sampler is None and variables:
        raise InputError(
            f"The problem has {checks.counted(len(variables), 'random variable')} but solve was given no sampler. "
            "Pass one, such as SparseGrid(level=3) or MonteCarlo(1000, seed=0)."
        )
    if sampler is not None:
        checks.instance("The sampler", sampler, StochasticSampler, "SparseGrid(level=3)")
    campaign: Campaign = FixedCampaign.of_one_node(())
    if sampler is not None and variables:
        copula = Copula(variables)
        campaign = copula.campaign(sampler.open_campaign(copula.independent))
    if surrogate and campaign.opening.grid is None:
        raise InputError(
            "surrogate=True needs random variables and a grid: SparseGrid, AdaptiveSparseGrid or TensorGrid. "
            "With other samplers, outputs= gives the quantiles of any quantity, and `lambda u: u` those of u."
        )
    return campaign


def make_schedule(
    problem: Problem,
    times: ArrayLike | None,
    step: float | None,
    tolerance: float,
    switches: ArrayLike | Literal[False] | None,
) -> Schedule | None:
    """The time arguments, checked against the problem."""
    if times is None:
        if problem.initial is not None:
            raise InputError(NO_TIMES)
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
    back = np.flatnonzero(np.diff(values) <= 0)
    if back.size:
        raise InputError(f"times must increase, but {values[back[0] + 1]:g} follows {values[back[0]]:g}. Sort them.")
    if step is not None and values[-1] / checks.positive("time_step", step) > _MOST_STEPS:
        raise InputError(f"time_step={step:g} takes {values[-1] / step:.3g} steps. Raise it, or leave it to nlframe.")
    jumps = np.unique(checks.floats("switch_times", [] if switches is None or switches is False else switches))
    if switches is True or not np.isfinite(jumps).all():
        raise InputError(f"switch_times must be a list of finite times, not {switches!r:.80}.")
    fixed = None if step is None else float(step)
    return Schedule(values, fixed, fraction("time_tol", tolerance), jumps, searched=switches is not False)


def fraction(name: str, value: float) -> float:
    """A relative tolerance."""
    if checks.positive(name, value) >= 1:
        raise InputError(f"{name} is a relative tolerance and must be below 1, not {value!r}.")
    return float(value)


def named_functions(outputs: Outputs | None) -> Outputs:
    """The `outputs` argument, checked."""
    if outputs is None:
        return {}
    if not isinstance(outputs, Mapping) or not all(isinstance(k, str) and callable(f) for k, f in outputs.items()):
        raise InputError("outputs must be a dict of functions by name, such as {'peak': lambda x, u: u.max()}.")
    return dict(outputs)
