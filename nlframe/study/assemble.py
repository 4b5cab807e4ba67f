"""`assemble`."""

import functools
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Literal

from numpy.typing import ArrayLike

from nlframe.discretization.base import Discretization
from nlframe.errors import InputError
from nlframe.parallel import resources
from nlframe.parallel.communicator import Communicator, MpiComm
from nlframe.problem.problem import Problem
from nlframe.samplers.campaign import FixedCampaign
from nlframe.solvers.petsc_options import Option, absence, gather_options, petsc
from nlframe.study import groups
from nlframe.study.agreement import check_same_job
from nlframe.study.assembly import Assembly, size_up
from nlframe.study.job import Job, Outputs, fraction, make_schedule, named_functions
from nlframe.study.system import System
from nlframe.study.team import Team


def assemble(
    problem: Problem,
    discretization: Discretization,
    *,
    comm: MpiComm | None = None,
    rtol: float = 1e-8,
    petsc_options: Mapping[str, Option] | None = None,
    outputs: Outputs | None = None,
    times: ArrayLike | None = None,
    gather: bool = True,
    time_step: float | None = None,
    time_tol: float = 1e-4,
    memory_limit: float | None = None,
    switch_times: ArrayLike | Literal[False] | None = None,
    flux: bool = False,
) -> System:
    """Discretize a problem once, to hold its matrix or to solve one realisation after another. Collective.

    Parameters
    ----------
    problem : Problem
    discretization : Discretization
    comm : mpi4py communicator, optional
        The ranks that share the system; by default all.
    rtol, petsc_options, outputs, times, gather, time_step, time_tol, memory_limit, switch_times, flux
        As for `solve`. A problem with an initial value needs `times` only to be solved.

    Returns
    -------
    System

    Examples
    --------
    >>> problem = nl.Problem(nl.Box([0, 0], [1, 1]), nl.ConstantKernel(0.28), source=1.0)
    >>> with nl.assemble(problem, nl.Meshfree(0.1)) as system:
    ...     print(system)
    <System of 81 unknowns in 2-D on 1 rank, 0 random variables>
    """
    outer = Communicator.of(comm)
    with ExitStack() as stack:
        world = stack.enter_context(outer.split())
        with world.guard():
            size, memory = size_up(problem, discretization, memory_limit, world)
            if world.size > 1 and petsc() is None:
                raise InputError(
                    f"Ranks can share a system only on PETSc, but {absence()}. Pass comm=MPI.COMM_SELF for one each."
                )
            has_times = times is not None
            if not has_times and problem.initial is not None:
                times = [0.0]
            job = Job(
                problem=problem,
                discretization=discretization,
                campaign=FixedCampaign.of_one_node(problem.variables),
                rtol=fraction("rtol", rtol),
                options=gather_options(petsc_options),
                outputs=named_functions(outputs),
                schedule=make_schedule(problem, times, time_step, time_tol, switch_times),
                gather=bool(gather),
                flux=bool(flux),
            )
            check_same_job(job, world.size, world)
            groups.choose_ranks_per_solve(job, size, world.size, world.size, memory)
            world.check()
            team = Team(world, group=world, across=Communicator())
            with resources.one_thread("solve"):
                check_room = functools.partial(
                    groups.check_memory, size, world.size, 0, -world.max(-memory), assembled=True
                )
                return System(Assembly(job, team, stack), stack, outer, has_times, check_room)
