"""The sampling error of a study's field."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nlframe.arrays import TINIEST, FloatArray
from nlframe.errors import warn
from nlframe.results.chaos import Chaos
from nlframe.samplers import decay
from nlframe.samplers.campaign import Plan
from nlframe.samplers.decay import Smoothness
from nlframe.samplers.families import Enumeration
from nlframe.samplers.variables import SIGHTINGS, Distribution, standardise
from nlframe.study.job import Job

_METHODS = {"draws": "standard error", "blocks": "scatter of 8 blocks", "level": "change from the level below"}
_DECAY = "decay of the coefficients"
_STALLED = 0.25  # The share of the variance at points whose coefficients have stalled, above which the field's have.
# By the top degree: the probability past the outermost node that is too much. An exponential law stays below it.
_BEYOND, _BEYOND_MANY = {2: 0.4, 3: 0.33, 4: 0.28}, 0.25
_RESOLVED = 1e-4  # Of the std: last coefficients so small show a polynomial, which needs no nodes there.
_HEAVY_TAIL = 0.01  # Of the variance, from the last value of a discrete variable.
_MINOR = 1e-4  # Of the variance.


@dataclass(frozen=True)
class FieldError:
    """The relative errors of the mean and the std, and by what `method`."""

    relative: FloatArray
    method: str

    def as_report(self) -> dict[str, float | str]:
        """As a result keeps it."""
        return {"mean": float(self.relative[0]), "std": float(self.relative[1]), "method": self.method}

    def or_larger(self, other: "FieldError | None") -> "FieldError":
        """The larger of each, under the name of whichever doubts the std more."""
        if other is None:
            return self
        return FieldError(
            np.maximum(self.relative, other.relative), max(self, other, key=lambda e: e.relative[1]).method
        )


def of_plan(plan: Plan, relative: FloatArray) -> FieldError:
    """The estimate that a plan's own sets of weights give."""
    return FieldError(relative, _METHODS[str(plan.estimate)])


def verdict_on(chaos: Chaos, plan: Plan, smoothness: Smoothness) -> decay.Verdict | None:
    """What the decay of a quantity's coefficients says, entry by entry; None on a grid of one node.

    For a smooth quantity the change from the level below is the sharper bound, so the errors are 0 if there is one.
    """
    coefficients = chaos.coefficients.reshape(len(chaos.coefficients), -1)
    is_continuous = chaos.basis.is_continuous
    degrees = chaos.basis.degrees[:, is_continuous]
    if np.isnan(coefficients).any() or degrees.size and not degrees.any():
        return None
    if not degrees.size:  # The grid has all values of discrete variables, and so no error.
        zeros = np.zeros(coefficients.shape[1])
        return decay.Verdict(zeros, zeros, stalled=zeros > 0, steady=zeros == 0)
    costs = None if plan.costs is None else plan.costs[is_continuous]
    verdict = decay.judge(degrees, coefficients**2, costs, plan.level, smoothness)
    if plan.estimate is None:
        return verdict
    smooth = verdict.steady | (smoothness is Smoothness.ANALYTIC)
    return replace(verdict, mean=np.where(smooth, 0, verdict.mean), std=np.where(smooth, 0, verdict.std))


def from_samples(samples: Chaos, plan: Plan, smoothness: Smoothness, quiet: bool) -> FieldError | None:
    """From the polynomials of u at a few points. A `quiet` field varies by no more than the solver's noise."""
    verdict = verdict_on(samples, plan, smoothness)
    if verdict is None:
        return None
    squares = samples.coefficients.reshape(len(samples.coefficients), -1) ** 2
    variances = squares[1:].sum(axis=0)
    if not quiet and variances @ verdict.stalled > _STALLED * variances.sum():
        warn(
            "The solution's polynomial coefficients do not decay on this grid, so neither the moments nor the error "
            "estimate can be trusted. Raise the level or, for a kink or a narrow peak, use QuasiMonteCarlo."
        )
    elif not quiet and smoothness is not Smoothness.ANALYTIC:
        _check_reach(samples, plan)
    norms = np.maximum([squares[0].sum(), variances.sum()], TINIEST)
    relative = np.sqrt([verdict.mean @ verdict.mean, verdict.std @ verdict.std] / norms)
    top = samples.basis.degrees[:, samples.basis.is_continuous].max(initial=0)
    if quiet and smoothness is not Smoothness.ANALYTIC and top == 1:
        relative[1] = 1.0  # Two nodes see nothing of an even function's variance.
    if not quiet:
        relative = np.maximum(relative, _cut_off(samples, plan))
    return FieldError(relative, _DECAY)


def _cut_off(samples: Chaos, plan: Plan) -> FloatArray:
    """A grid leaves out the far tail of an endless discrete law. What its last value adds shows what that would."""
    assert plan.grid is not None
    squares = (samples.coefficients.reshape(len(samples.coefficients), -1) ** 2).sum(axis=1)
    errors = np.zeros(2)
    for degrees, family, variable in zip(samples.basis.degrees.T, plan.grid.families, plan.grid.variables):
        if isinstance(family, Enumeration) and family.values[-1] < variable.support[1] and degrees.any():
            last = squares[degrees == degrees.max()].sum()
            shares = np.array(
                [np.sqrt(last * family.chances[-1] / max(squares[0], TINIEST)), last / max(squares[1:].sum(), TINIEST)]
            )
            errors += shares
            if shares[1] > _HEAVY_TAIL:
                warn(
                    f"{variable.label} is cut off at {variable.physical(family.values)[-1]:g}, but the solution grows "
                    "so fast with it that rarer values count. Neither the moments nor the error estimate can be "
                    "trusted. Bound its effect, or give it as a table of values."
                )
    return errors


def _check_reach(samples: Chaos, plan: Plan) -> None:
    """The Gauss nodes of a very skewed variable follow its long tail, and leave out the other end."""
    assert plan.grid is not None
    squares = (samples.coefficients.reshape(len(samples.coefficients), -1) ** 2).sum(axis=1)
    for degrees, family, variable in zip(samples.basis.degrees.T, plan.grid.families, plan.grid.variables):
        top = int(degrees.max())
        if not family.follows_the_density or top < 2 or squares[degrees > 0].sum() < _MINOR * squares[1:].sum():
            continue
        is_resolved = squares[degrees == top].sum() < _RESOLVED**2 * squares[1:].sum()
        nodes = family.standard(family.rule(top)[0])
        law = family.variable.standard
        beyond = max(law.cdf(nodes.min()), law.sf(nodes.max()))
        if beyond > _BEYOND.get(top, _BEYOND_MANY) and not is_resolved:
            warn(
                f"{variable.label} lies beyond its outermost node with probability {beyond:.0%}, so neither the "
                "moments nor the error estimate can be trusted. Use SparseGrid with rule='nested', or QuasiMonteCarlo."
            )
            return


def from_floors(job: Job, plan: Plan) -> FieldError | None:
    """A floor can lie beyond all nodes, where no solution shows it. The rule's error for the material itself does."""
    errors = job.model.material.floor_errors(plan.nodes, plan.weights)
    return None if errors is None else FieldError(errors, "error of the rule for the floored field")


def check_rare_values(distributions: Sequence[Distribution], nodes: FloatArray) -> None:
    """Warn if draws have missed a value of a discrete variable that was declared, so that their error is too small."""
    for variable, drawn in zip(standardise(distributions), nodes.T):
        if not variable.is_discrete or variable.rare_chance() == 1:
            continue
        wanted = len(variable.atoms()[0]) if variable.is_short_table else 2
        if len(np.unique(drawn)) < wanted:
            enough = math.ceil(SIGHTINGS / variable.rare_chance())
            warn(
                f"The draws have missed a value of {variable.label.lower()}, and their error estimate does not show "
                f"that. Take over {enough:,} draws, or a grid, which solves for every value."
            )
