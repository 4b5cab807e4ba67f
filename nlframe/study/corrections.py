"""The methods that have been corrected since version 1 of the checkpoint, and which studies each concerns."""

import copy

import numpy as np

from nlframe.arrays import Array, read_only
from nlframe.coefficients.karhunen_loeve import KarhunenLoeve
from nlframe.discretization.patch import Patch
from nlframe.errors import InputError
from nlframe.samplers.adaptive import AdaptiveSparseGrid
from nlframe.samplers.families import Gauss
from nlframe.samplers.smolyak import Grid
from nlframe.solvers.node_solver import NodeSolver
from nlframe.study.job import Job

_SAME_SOLUTION = 1e-3  # Of u's range, and at least these multiples of rtol and of time_tol.
_RTOLS, _TIME_TOLS = 1e3, 10
_ROUND_OFF = 1e-10  # Of u.


def refusal(folder: object, correction: str) -> InputError:
    """The error for a checkpoint whose numbers a correction has changed."""
    return InputError(
        f"The checkpoint in {folder} was computed by an earlier nlframe, whose method has since been corrected: "
        f"{correction}. Its nodes cannot be mixed with new ones. It was left untouched. Give another folder to "
        "compute the study again."
    )


def of_nodes(job: Job) -> str | None:
    """The correction that has moved this study's nodes, if any."""
    grid = None if job.plan is None else job.plan.grid
    if isinstance(job.sampler, AdaptiveSparseGrid) and job.plan is None:
        grid = Grid(job.problem.variables, job.sampler._rule)
    if grid is not None and any(isinstance(family, Gauss) and family.mapped for family in grid.families):
        return "a variable whose own Gauss rules converge to a wrong limit, as a lognormal's do, now has mapped ones"
    return None


def of_system(job: Job, patch: Patch) -> str | None:
    """The correction that may have changed this study's matrix or load, if any."""
    conditions, material = job.problem._conditions, job.problem._material
    if patch.correction is not None:
        return patch.correction
    if any(isinstance(part, KarhunenLoeve) and part._spectrum.corrected for part in material.parts):
        return "a random field's modes now resolve each axis by its correlation length, and keep the share asked for"
    if any(not data.constant and not fixed for data, fixed in zip(conditions.data, conditions.fixes_value)):
        return "flux data that the spacing does not resolve are now integrated over the wall, and not sampled"
    if conditions.is_wall.any() and not material.local:
        return "a two-point coefficient now gives a bond to a mirror image the same value as its twin, which conserves"
    return None


def of_solution(job: Job, solver: NodeSolver, xi: Array, stored: Array) -> str | None:
    """The correction of the solver that shows when a `stored` solution is computed again, if any. Collective."""
    schedule, comm, rows = job.schedule, solver.patch.comm, solver.patch.rows
    solver.fill(xi)
    if schedule is None and not solver.operator.has_dirichlet_load:
        return None
    counts = copy.copy(solver.linear.statistics)
    fresh = solver.solve(read_only(xi))[0][:, :rows]
    solver.linear.statistics = counts
    share, seen = max(_SAME_SOLUTION, _RTOLS * job.rtol), fresh
    if schedule is not None:
        share, seen = max(share, _TIME_TOLS * schedule.tolerance), np.vstack([fresh, solver.initial(xi)])
    change, high, low = comm.max(
        [abs(fresh - stored[:, :rows]).max(initial=0), seen.max(initial=-np.inf), -seen.min(initial=np.inf)]
    )
    if change <= share * (high + low) + _ROUND_OFF * max(high, low):
        return None
    if schedule is None:
        return "rtol now bounds the error of the differences within u, whatever its offset and the material's contrast"
    return "time steps now stop at a load's pulses, and none that fails its error test is accepted"
