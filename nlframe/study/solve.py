"""`solve`."""

import threading
import time
import uuid
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Literal

from numpy.typing import ArrayLike
from tqdm import tqdm

from nlframe.discretization.base import Discretization
from nlframe.io import paths
from nlframe.parallel import resources
from nlframe.parallel.communicator import Communicator, MpiComm
from nlframe.problem.problem import Problem
from nlframe.results.record import Record
from nlframe.results.result import Result
from nlframe.samplers.base import StochasticSampler
from nlframe.solvers.petsc_options import Option, gather_options
from nlframe.study import corrections, estimates, folder, groups, pieces, report, spacing
from nlframe.study.agreement import check_same_job
from nlframe.study.assembly import Assembly, size_up
from nlframe.study.checkpoint import Checkpoint
from nlframe.study.collect import Collector
from nlframe.study.collect_levels import record_of_levels
from nlframe.study.job import Job, Outputs, fraction, make_campaign, make_schedule, named_functions
from nlframe.study.ladder import LevelLadder
from nlframe.study.progress import progress_bar
from nlframe.study.sweep import Sweep
from nlframe.study.team import Team, form_team
from nlframe.study.terms import TermStore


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
    spatial_error: Literal["local", "nonlocal"] | None = None,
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
    spatial_error : {"local", "nonlocal"}, optional
        Estimate, from a few solves on other lattices, how far the mean lies from the classical solution, or from the
        exact one at this horizon. The summary then shows the whole error budget.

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
            spatial_error=spacing.checked_limit(spatial_error, problem),
            campaign=make_campaign(problem, sampler, bool(surrogate)),
        )
        check_same_job(job, ranks_per_solve, world)
        chosen = world.broadcast(groups.choose_ranks_per_solve(job, size, world.size, ranks_per_solve, memory))
        with form_team(world, chosen) as team, resources.one_thread("solve"):
            record = _run(job, team, progress, memory, started)
        token = world.broadcast(uuid.uuid4().hex)
    return Result(record, token, outer, gathered=job.gather or outer.size == 1)


def _run(job: Job, team: Team, progress: bool | None, memory: float, started: float) -> Record:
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
        with world.guard(), assembly.drawing.active():
            terminated = threading.Event() if stored is None else stack.enter_context(folder.catching_sigterm())
            clock = _Clock(started)
            with progress_bar(job.campaign.total, progress, world.rank) as bar:
                run = _on_one_level if job.campaign.multilevel is None else _on_levels
                record = run(assembly, stored, bar, terminated, clock)
            if stored is not None:
                folder.stop_if_terminated(terminated, world, stored.folder)
            clock.note("statistics")
            if job.spatial_error is not None:
                record.report["spatial"] = spacing.spatial_error(assembly, job.spatial_error, -world.max(-memory))
                record.report["dropped"] = report.dropped_variance(assembly)
                clock.note("spatial error")
            record.report["seconds"] = world.broadcast(clock.seconds)
    return record


class _Clock:
    """The `seconds` that each stage took."""

    def __init__(self, started: float) -> None:
        self._last = started
        self.seconds: dict[str, float] = {}

    def note(self, stage: str) -> None:
        now = time.perf_counter()
        self.seconds[stage] = now - self._last
        self._last = now


def _on_one_level(
    assembly: Assembly, stored: pieces.Contents | None, bar: tqdm, terminated: threading.Event, clock: _Clock
) -> Record:
    job = assembly.job
    sweep = Sweep(assembly, None if stored is None else Checkpoint(assembly, stored), bar, terminated)
    clock.note("set-up")
    plan = job.campaign.run(sweep, job.rtol, job.smoothness)
    clock.note("solves")
    bar.close()
    assembly.release()
    record = Collector(assembly, plan, sweep.everything()).record()
    record.report["resumed"] = sweep.resumed
    if plan.estimate in ("draws", "blocks"):
        estimates.check_rare_values(job.model.variables, plan.nodes)
    return record


def _on_levels(
    assembly: Assembly, stored: pieces.Contents | None, bar: tqdm, terminated: threading.Event, clock: _Clock
) -> Record:
    strategy = assembly.job.campaign.multilevel
    assert strategy is not None
    store = None if stored is None else TermStore(assembly, stored)
    with ExitStack() as stack, assembly.team.world.guard():
        ladder = LevelLadder(assembly, strategy, stack, store, bar, terminated)
        clock.note("set-up")
        try:
            strategy.run(ladder)
        finally:
            if store is not None:
                store.save()
        clock.note("solves")
        bar.close()
        record = record_of_levels(assembly, ladder)
    record.report["resumed"] = ladder.resumed
    return record
