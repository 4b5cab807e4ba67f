"""`solve`."""

import threading
import time
import uuid
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Literal

from numpy.typing import ArrayLike

from nlframe.discretization.base import Discretization
from nlframe.io import paths
from nlframe.parallel import resources
from nlframe.parallel.communicator import Communicator, MpiComm
from nlframe.problem.problem import Problem
from nlframe.results.record import Record
from nlframe.results.result import Result
from nlframe.samplers.base import StochasticSampler
from nlframe.solvers.petsc_options import Option, gather_options
from nlframe.study import corrections, folder, groups, pieces
from nlframe.study.agreement import check_same_job
from nlframe.study.assembly import Assembly, size_up
from nlframe.study.checkpoint import Checkpoint
from nlframe.study.collect import Collector
from nlframe.study.job import Job, Outputs, fraction, make_campaign, make_schedule, named_functions
from nlframe.study.progress import progress_bar
from nlframe.study.sweep import Sweep
from nlframe.study.team import Team, form_team


def solve(
    problem: Problem,
    discretization: Discretization,
    sampler: StochasticSampler | None = None,
    *,
    comm: MpiComm | None = None,
    ranks_per_solve: int | None = None,
    rtol: float = 1e-8,
    petsc_options: Mapping[str, Option] | None = None,
    outputs: Outputs | None = None,
    surrogate: bool = False,
    times: ArrayLike | None = None,
    checkpoint: paths.PathLike | None = None,
    gather: bool = True,
    progress: bool | None = None,
    time_step: float | None = None,
    time_tol: float = 1e-4,
    memory_limit: float | None = None,
    switch_times: ArrayLike | Literal[False] | None = None,
    flux: bool = False,
) -> Result:
    """Solve the problem at each of the sampler's nodes, and return the statistics of the solution. Collective.

    Parameters
    ----------
    problem : Problem
    discretization : Discretization
    sampler : StochasticSampler, optional
        Needed if anything is random.
    comm : mpi4py communicator, optional
        By default all ranks.
    ranks_per_solve : int, optional
        The size of the groups that divide the nodes among them; by default chosen from the job's size.
    rtol : float
        Bound on the true relative residual of every linear system, unless round-off lies above it.
    petsc_options : dict, optional
        Such as `{"pc_type": "hypre"}`. Options on the command line win.
    outputs : dict of callables, optional
        Quantities of interest by name, each a function `(x, u)` of the interior points and their values, which returns
        a number or a 1-D array. Parameters named `xi`, `t`, `volumes` and `flows` receive the node, the time,
        the points' volumes, and a dict of the flows through the conditions.
    surrogate : bool
        Keep the polynomial form of the solution, for Sobol indices, quantiles and `result(xi)`.
    times : (T,) array_like, optional
        Increasing output times for a problem with an initial value, which holds at t = 0.
    checkpoint : str or Path, optional
        A folder in which to save the work as it goes, and from which to resume.
    gather : bool
        False leaves each rank its own part of the fields.
    progress : bool, optional
        Whether to draw a bar; by default only on a terminal or in a notebook.
    time_step : float, optional
        The longest time step. By default steps adapt.
    time_tol : float
        The relative error that adaptive steps aim for.
    memory_limit : float, optional
        Bytes per rank above which a job is refused; by default the rank's part of its host.
    switch_times : array_like or False, optional
        Times at which a load is switched, if it is on or off for too short a time to be found. False says that the
        loads are smooth, and spares the search for pulses.
    flux : bool
        Whether to find the mean and the std of the flux -a grad u too.

    Returns
    -------
    Result

    Raises
    ------
    InputError, SolveError
        For bad input, and for a failure at a node. An error on any rank is raised on all.

    Examples
    --------
    >>> rod = nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.028), source=lambda x, xi: xi[0],
    ...                  boundary=nl.Dirichlet(0.0, on="surface"), variables=[stats.norm(8, 2)])
    >>> result = nl.solve(rod, nl.Meshfree(0.01), nl.SparseGrid(1))
    >>> print(f"{result.mean.max():.2f} ± {result.std.max():.2f}")
    1.00 ± 0.25
    """
    started = time.perf_counter()
    outer = Communicator.of(comm)
    with outer.duplicate() as world:
        size, memory = size_up(problem, discretization, memory_limit, world)
        job = Job(
            problem=problem,
            discretization=discretization,
            sampler=sampler,
            rtol=fraction("rtol", rtol),
            options=gather_options(petsc_options),
            outputs=named_functions(outputs),
            surrogate=bool(surrogate),
            schedule=make_schedule(problem, times, time_step, time_tol, switch_times),
            checkpoint=None if checkpoint is None else paths.as_path(checkpoint),
            gather=bool(gather),
            flux=bool(flux),
            campaign=make_campaign(problem, sampler, bool(surrogate)),
        )
        check_same_job(job, ranks_per_solve, world)
        chosen = world.broadcast(groups.choose_ranks_per_solve(job, size, world.size, ranks_per_solve, memory))
        with form_team(world, chosen) as team, resources.one_thread("solve"):
            record = _run(job, team, progress, started)
        token = world.broadcast(uuid.uuid4().hex)
    return Result(record, token, outer, gathered=job.gather or outer.size == 1)


def _run(job: Job, team: Team, progress: bool | None, started: float) -> Record:
    world = team.world
    with ExitStack() as stack:
        stored = None
        if job.checkpoint is not None:
            with world.guard():
                if world.rank == 0:
                    stack.enter_context(folder.locked(job.checkpoint))
                stored = pieces.contents_of(job.checkpoint, world)
                job = corrections.as_it_was_run(job, stored.parts)
        assembly = Assembly(job, team, stack)
        with world.guard():
            checkpoint = None
            terminated = threading.Event()
            if stored is not None:
                checkpoint = Checkpoint(assembly, stored)
                terminated = stack.enter_context(folder.catching_sigterm())
            ready = time.perf_counter()
            with progress_bar(job.campaign.total, progress, world.rank) as bar:
                sweep = Sweep(assembly, checkpoint, bar, terminated)
                plan = job.campaign.run(sweep, job.rtol, job.smoothness)
            solved = time.perf_counter()
            assembly.release()
            record = Collector(assembly, plan, sweep.everything()).record()
            sweep.stop_if_terminated()
            seconds = {"set-up": ready - started, "solves": solved - ready, "statistics": time.perf_counter() - solved}
            record.report.update(resumed=sweep.resumed, seconds=world.broadcast(seconds))
    return record
