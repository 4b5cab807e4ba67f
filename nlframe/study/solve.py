"""`solve`."""

import threading
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

from nlframe import checks
from nlframe.discretization.base import Discretization
from nlframe.discretization.patch import Patch
from nlframe.errors import InputError
from nlframe.io import paths
from nlframe.parallel import resources
from nlframe.parallel.communicator import Communicator
from nlframe.problem.problem import Problem
from nlframe.results.record import Record
from nlframe.results.result import Result
from nlframe.samplers.adaptive import AdaptiveSparseGrid, Refinement
from nlframe.samplers.base import StochasticSampler
from nlframe.solvers.node_solver import node_solver
from nlframe.solvers.petsc_options import gather_options, start_petsc
from nlframe.study import folder, groups
from nlframe.study.agreement import check_same_job
from nlframe.study.checkpoint import Checkpoint
from nlframe.study.collect import Collector
from nlframe.study.estimates import FieldError
from nlframe.study.job import Job, fraction, make_plan, make_schedule, named_functions
from nlframe.study.output_reader import OutputReader
from nlframe.study.progress import progress_bar
from nlframe.study.sweep import Sweep
from nlframe.study.team import Team, form_team


def solve(
    problem: Problem,
    discretization: Discretization,
    sampler: StochasticSampler | None = None,
    *,
    comm: Any = None,
    ranks_per_solve: int | None = None,
    rtol: float = 1e-8,
    petsc_options: Mapping[str, Any] | None = None,
    outputs: Mapping[str, Callable[..., Any]] | None = None,
    surrogate: bool = False,
    times: Any = None,
    checkpoint: paths.PathLike | None = None,
    gather: bool = True,
    progress: bool | None = None,
    time_step: float | None = None,
    time_tol: float = 1e-4,
    memory_limit: float | None = None,
    switch_times: Any = None,
) -> Result:
    """Solve the problem at each of the sampler's nodes, and return the statistics of the solution. Collective.

    comm             an mpi4py communicator; by default all ranks
    ranks_per_solve  the size of the groups that share out the nodes; by default chosen from the job's size
    rtol             bound on the true relative residual of every linear system, unless round-off lies above it
    petsc_options    a dict such as {"pc_type": "hypre"}; options on the command line win
    outputs          quantities of interest by name, each a function (x, u) -> float of the interior points and their
                     values; parameters named xi, t, volumes and flows receive the node, the time, the points'
                     volumes, and a dict of the flows through the conditions
    surrogate        keep the polynomial form of the solution, for Sobol indices, quantiles and `result(xi)`
    times            increasing output times for a problem with an initial value, which holds at t = 0
    checkpoint       a folder in which to save the work as it goes, and from which to resume
    gather           False leaves each rank its own part of the fields
    progress         whether to draw a bar; by default only on a terminal
    time_step        the longest time step; by default steps adapt to keep the relative error near `time_tol`
    switch_times     times at which a load is switched, if it is on or off for too short a time to be found;
                     False says that the loads are smooth, and spares the search for pulses
    memory_limit     bytes per rank above which a job is refused; by default the rank's share of its host

    An error on any rank is raised on all: `InputError` for bad input, `SolveError` for a failure at a node.
    """
    started, outer = time.perf_counter(), Communicator.of(comm)
    with outer.duplicate() as world:
        start_petsc(world)
        checks.instance("The problem", problem, Problem, "Problem(domain, kernel, source=1.0)")
        checks.instance("The discretization", discretization, Discretization, "Meshfree(spacing=0.01)")
        size, memory = discretization.size(problem), resources.memory_per_rank(world)
        if memory_limit is not None:
            memory = memory_limit if memory_limit == float("inf") else checks.positive("memory_limit", memory_limit)
        groups.check_memory(size, world.size, 0, memory)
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
            plan=make_plan(problem, sampler, bool(surrogate)),
        )
        check_same_job(job, ranks_per_solve, world)
        chosen = world.broadcast(groups.choose_ranks_per_solve(job, size, world.size, ranks_per_solve, memory))
        with form_team(world, chosen) as team, resources.one_thread("solve"):
            record = _run(job, team, progress, started)
        token = world.broadcast(uuid.uuid4().hex)
    return Result(record, token, outer, gathered=job.gather or outer.size == 1)


def _run(job: Job, team: Team, progress: bool | None, started: float) -> Record:
    with ExitStack() as stack:
        with team.world.guard():
            if job.checkpoint is not None and team.world.rank == 0:
                stack.enter_context(folder.locked(job.checkpoint))
        with team.guard():
            patch = job.discretization.discretize(job.problem, team.group)
            if not isinstance(patch, Patch):
                name = type(job.discretization).__name__
                raise InputError(f"{name}.discretize must return what self.on_lattice or self.on_points returns.")
            solver = stack.enter_context(node_solver(job.problem, patch, job.rtol, job.options, job.schedule))
            solver.sample(job.sampled_points)
            reader = OutputReader(job, patch)
        with team.world.guard():
            saver, terminated = None, threading.Event()
            if job.checkpoint is not None:
                saver = Checkpoint(job, job.checkpoint, team, solver, reader)
                terminated = stack.enter_context(folder.catching_sigterm())
            ready, plan, error = time.perf_counter(), job.plan, None
            with progress_bar(None if plan is None else len(plan.weights), progress, team.world.rank) as bar:
                sweep = Sweep(job, team, solver, reader, saver, bar, terminated)
                if plan is None:
                    assert isinstance(job.sampler, AdaptiveSparseGrid)
                    refinement = Refinement(job.sampler, job.problem.variables, job.rtol, job.smoothness)
                    plan = refinement.run(sweep)
                    error = FieldError(refinement.errors, "latest refinements and random nodes")
                else:
                    sweep.solve(plan.nodes)
            solved = time.perf_counter()
            record = Collector(job, plan, team, solver, sweep.everything()).record(error, reader)
            sweep.stop_if_terminated()
            seconds = {"set-up": ready - started, "solves": solved - ready, "statistics": time.perf_counter() - solved}
            record.report.update(resumed=sweep.resumed, seconds=team.world.broadcast(seconds))
    return record
