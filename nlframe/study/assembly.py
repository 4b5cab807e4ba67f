"""`Assembly`: a job set up on its ranks. `solve` runs a campaign on it, and a `System` hands it to the user."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

import numpy as np

from nlframe import checks
from nlframe.arrays import FloatArray
from nlframe.coefficients.rasters import Drawing, Raster
from nlframe.discretization.base import Discretization
from nlframe.discretization.patch import Patch, Size
from nlframe.errors import InputError, NlframeError, NlframeWarning, SolveError, warn
from nlframe.parallel import resources
from nlframe.parallel.communicator import Communicator
from nlframe.problem.problem import Problem
from nlframe.solvers.flux import FluxField
from nlframe.solvers.petsc_options import start_petsc
from nlframe.solvers.setup import node_solver
from nlframe.study import groups
from nlframe.study.drawing import drawing_of, trial_drawing
from nlframe.study.job import Job
from nlframe.study.layout import Layout
from nlframe.study.output_reader import OutputReader
from nlframe.study.team import Team

_MANY_ROWS = 200_000


@dataclass(frozen=True)
class Realisation:
    """One node's `solution` (fields, n) at this rank's points, its `outputs` (m, times) and `readings` (k, times)."""

    solution: FloatArray
    outputs: FloatArray
    readings: FloatArray


def size_up(
    problem: Problem, discretization: Discretization, memory_limit: float | None, world: Communicator
) -> tuple[Size | None, float]:
    """The first steps of any job: its size and the memory per rank, if it can fit at all. Collective."""
    start_petsc(world)
    checks.instance("The problem", problem, Problem, "Problem(domain, kernel, source=1.0)")
    checks.instance("The discretization", discretization, Discretization, "Meshfree(spacing=0.01)")
    size = discretization.size(problem)
    memory = groups.memory_limit_of(memory_limit, world)
    groups.check_memory(size, world.size, 0, memory)
    return size, memory


@contextmanager
def naming_node(xi: FloatArray, number: int | None = None) -> Iterator[None]:
    """Make any error in the block one of nlframe's, and have it say at which node it arose."""
    try:
        yield
    except NlframeWarning:
        raise
    except NlframeError as error:
        error.args = (_where(xi, number) + str(error),)
        raise
    except Exception as error:
        raise SolveError(f"{_where(xi, number)}{type(error).__name__}: {error}") from error


def _where(xi: FloatArray, number: int | None) -> str:
    if number is None:
        return f"At xi = {checks.place(xi)}: " if len(xi) else ""
    return f"At node {number}, xi = {checks.place(xi)}: " if len(xi) else "At node 0 (the only one): "


class Assembly:
    """Each group's `solver`, the `reader` of the outputs, and the `layout` of a result.

    Building it is collective over all ranks. What must be freed by all together goes on the `stack`. Rough fields
    are drawn as the `drawing` says, and by default on the discretization's own raster.
    """

    def __init__(self, job: Job, team: Team, stack: ExitStack, drawing: Drawing | None = None) -> None:
        self.job = job
        self.team = team
        with team.guard():
            with trial_drawing(job.model).active():
                patch = job.discretization.discretize(job.problem, team.group)
            if not isinstance(patch, Patch):
                name = type(job.discretization).__name__
                raise InputError(f"{name}.discretize must return what self.on_lattice or self.on_points returns.")
            if patch.comm.size != team.group.size:
                name = type(job.discretization).__name__
                raise InputError(f"{name}.discretize must hand the comm that it gets to on_lattice or on_points.")
            self.drawing = drawing or drawing_of(job.model, patch)
            """How its solves see rough fields."""
            with self.drawing.active():
                self.solver = stack.enter_context(node_solver(job.model, patch, job.rtol, job.options, job.schedule))
                self._flux = FluxField(job.model, self.solver.operator) if job.flux else None
            patch = self.solver.patch
            self.solver.sample(job.sampled_points)
            self.reader = OutputReader(job, patch)
        self._tidy()
        self.layout = Layout(job, team, patch)
        self._has_unchecked_options = bool(job.options)

    def realise(
        self,
        xi: FloatArray,
        number: int | None = None,
        single: bool = False,
        partners: tuple[Raster, ...] = (),
        with_outputs: bool = True,
    ) -> Realisation:
        """Solve at the node xi, which has this `number` or is a `single` one. Collective over the group.

        Rough fields have the draws that they have on the `partners`.
        """
        drawing = self.drawing.at_node(xi, partners)
        with naming_node(xi, number), self.team.group.guard(), drawing.active():
            solution, readings = self.solver.solve_single(xi) if single else self.solver.solve(xi)
            outputs = self.reader(solution, readings, xi) if with_outputs else readings[:0]
            return Realisation(self._with_flux(solution, xi), outputs, readings)

    def release(self) -> None:
        """In a large job, free what only makes further solves faster. Collective over the group."""
        if self.solver.patch.unknowns > _MANY_ROWS:
            self.solver.release()
            self._tidy()

    def _tidy(self) -> None:
        if self.solver.patch.rows > _MANY_ROWS:
            resources.return_free_memory()

    def _with_flux(self, solution: FloatArray, xi: FloatArray) -> FloatArray:
        """The job's fields. On the collar the flux is left at 0."""
        if self._flux is None:
            return solution
        solver = self.solver
        rows = solver.patch.rows
        flux = np.zeros((self.job.model.domain.dim, *solution.shape))
        for step, t in enumerate(solver.times.tolist()):
            flux[:, step, :rows] = self._flux(solver.loads.everywhere(solution[step, :rows], xi, t))
        return np.concatenate([solution, *flux])

    def check_options(self) -> None:
        """Warn, once there has been a solve, of options that PETSc has not read. Collective over the group."""
        matrix = self.solver.matrix
        if self._has_unchecked_options and matrix.statistics.iterations:
            self._has_unchecked_options = False
            unused = matrix.engine.unused_options()
            if unused:
                warn(
                    f"PETSc did not use the options {checks.listing(unused)}. Check their spelling, and that they "
                    f"apply to this solver ({self.solver.linear.description})."
                )
