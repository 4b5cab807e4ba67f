"""`System`: an assembled problem in the user's hands."""

import atexit
import threading
import time
import uuid
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import TracebackType
from typing import Literal, Self, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from nlframe import checks
from nlframe.arrays import FloatArray, IndexArray, read_only
from nlframe.errors import InputError, SolveError, warn
from nlframe.parallel import resources
from nlframe.parallel.communicator import Communicator
from nlframe.parallel.rendezvous import LEAVE, Rendezvous
from nlframe.results.result import Result
from nlframe.samplers.variables import standardise
from nlframe.solvers import export, petsc_options
from nlframe.solvers.matrix import Statistics
from nlframe.study.assembly import Assembly, naming_node
from nlframe.study.single import SingleRecords

_CALLS = ("matrix", "matrix(petsc=True)", "rhs", "storage", "solve", "close")
_SAME_VALUE = 1e-12  # Ranks may round differently.
# Two keys of a rough field this near are a finite difference. Among more solves, chance would bring two as near.
_NEAR_KEYS, _WATCHED_SOLVES = 1e-5, 50


class System:
    """A problem that is discretized once, and then gives its matrix, its load or its solution for any xi.

    `assemble` makes it. The ranks divide the rows among them, in rank order, and every method is collective. Use it in
    a `with` block, or call `close`.

    Attributes
    ----------
    unknowns : (m, d) array
        The places of this rank's rows, in their order. Beside a flux wall a few may lie just outside the body.
    point_numbers : (m,) array of int
        Where a result lists each of those: `result.mean[system.point_numbers]` solves the linear system.
    masses : (m,) array
        What multiplies the source and, with a capacity of 1, du/dt in each row; 1 for a whole cell.
    size : int
        The number of rows on all ranks.

    Examples
    --------
    >>> from scipy.sparse.linalg import spsolve
    >>> problem = nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.28), source=1.0)
    >>> with nl.assemble(problem, nl.Meshfree(0.1)) as system:
    ...     u = spsolve(system.matrix(), system.rhs())
    ...     np.allclose(u, system.solve().mean[system.point_numbers])
    True
    """

    unknowns: FloatArray
    point_numbers: IndexArray
    masses: FloatArray
    size: int

    def __init__(
        self, assembly: Assembly, stack: ExitStack, outer: Communicator, has_times: bool, check_room: Callable[[], None]
    ) -> None:
        """Collective. The `stack` frees the assembly. `outer` is the user's communicator.

        `check_room` refuses to store a matrix that would not fit.
        """
        self._check_room = check_room
        patch = assembly.solver.patch
        self.unknowns = read_only(patch.points[: patch.rows])
        self.point_numbers = read_only(assembly.layout.numbers_of_unknowns())
        self.masses = read_only(patch.measures.masses)
        self.size = assembly.solver.operator.size
        self._assembly = assembly
        self._drawing = assembly.drawing
        self._world = assembly.team.world
        self._outer = outer
        self._lacks_times = assembly.job.model.initial is not None and not has_times
        self._records = SingleRecords(assembly)
        self._token = self._world.broadcast(uuid.uuid4().hex)
        self._solves = 0
        self._is_key = np.array([variable.is_key for variable in standardise(assembly.job.model.variables)], dtype=bool)
        self._last_keys = np.full(self._is_key.sum(), np.inf)
        self._lock = threading.RLock()
        self._is_busy = False
        self._rendezvous = Rendezvous(self._world, _CALLS)
        self._is_open = True
        self._free = stack.pop_all().close
        if self._world.size == 1:
            weakref.finalize(self, self._free)
        else:  # Ranks must free it together, which the garbage collector cannot promise.
            atexit.register(self._at_exit)

    @overload
    def matrix(self, xi: ArrayLike | None = None, *, petsc: Literal[False] = False) -> sparse.csr_array: ...

    @overload
    def matrix(self, xi: ArrayLike | None = None, *, petsc: Literal[True]) -> export.PetscMat: ...

    def matrix(self, xi: ArrayLike | None = None, *, petsc: bool = False) -> "sparse.csr_array | export.PetscMat":
        """The matrix A of -L + r, each row times its mass: A u = rhs or, in time, storage·du/dt + A u = rhs.

        It is symmetric on a lattice, and has the same pattern for every xi. With a flux on the whole boundary it is
        singular: constants are its null space, and `solve` gives the solution of zero mean. The rows of pores, and of
        parts that are cut off, are tied to 0.

        Parameters
        ----------
        xi : (N,) array_like, optional
            The values of `problem.variables`. Leave it out if nothing is random.
        petsc : bool
            Whether to return a PETSc matrix.

        Returns
        -------
        scipy.sparse.csr_array or petsc4py.PETSc.Mat
            A copy of this rank's rows, (m, size), or a distributed AIJ matrix that the caller owns and destroys.

        Examples
        --------
        >>> with nl.assemble(nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.28)), nl.Meshfree(0.1)) as system:
        ...     system.matrix().shape
        (9, 9)
        """
        with self._collective("matrix(petsc=True)" if petsc else "matrix"):
            solver = self._assembly.solver
            if petsc and petsc_options.petsc() is None:
                raise InputError(f"petsc=True needs PETSc, but {petsc_options.absence()}. Leave it out for SciPy's.")
            node = self._checked(xi)
            if solver.operator.entries() is None:
                self._check_room()
            with naming_node(node), self._world.guard():
                solver.fill(node)
                rows = export.as_scipy(solver.operator)
            return export.as_petsc(rows, self._outer, solver.floating) if petsc else rows

    def rhs(self, xi: ArrayLike | None = None, t: float = 0.0) -> FloatArray:
        """The right-hand side: the source times the masses, and what the boundary data add.

        In a steady problem with a flux on the whole boundary, the small imbalance of the data is taken out.

        Parameters
        ----------
        xi : (N,) array_like, optional
            The values of `problem.variables`. Leave it out if nothing is random.
        t : float
            The time, for loads that depend on it.

        Returns
        -------
        (m,) array
            This rank's rows.

        Examples
        --------
        >>> problem = nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.7), source=2.0)
        >>> with nl.assemble(problem, nl.Meshfree(0.25)) as system:
        ...     system.rhs()
        array([2., 2., 2.])
        """
        with self._collective("rhs"):
            solver = self._assembly.solver
            node = self._checked(xi)
            t = checks.number("t", t)
            self._check_agreement("t", np.array([t]))
            with naming_node(node), self._world.guard():
                solver.fill(node)
                return solver.rhs(node, t)

    def storage(self, xi: ArrayLike | None = None) -> FloatArray:
        """What multiplies du/dt in each row: its mass times its capacity.

        Parameters
        ----------
        xi : (N,) array_like, optional
            The values of `problem.variables`. Leave it out if nothing is random.

        Returns
        -------
        (m,) array
            This rank's rows.

        Examples
        --------
        >>> problem = nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.7), capacity=3.0, initial=1.0)
        >>> with nl.assemble(problem, nl.Meshfree(0.25)) as system:
        ...     system.storage()
        array([3., 3., 3.])
        """
        with self._collective("storage"):
            solver = self._assembly.solver
            node = self._checked(xi)
            with naming_node(node), self._world.guard():
                solver.fill(node)
                return solver.matrix.storage.copy()

    def solve(self, xi: ArrayLike | None = None) -> Result:
        """Solve for one value of the variables. Later calls reuse the preconditioner, and start from earlier solutions.

        In a steady problem, a solution differs smoothly from any of the last 16 that had nearly the same xi, and not by
        the solver's tolerance. So an optimiser can take finite differences.

        Parameters
        ----------
        xi : (N,) array_like, optional
            The values of `problem.variables`. Leave it out if nothing is random.

        Returns
        -------
        Result
            With the solution as its `mean`, a `std` of 0, and this realisation's flows and outputs.

        Examples
        --------
        >>> wall = nl.Dirichlet(0.0, on="surface")
        >>> rod = nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.28), lambda x, xi: xi[0], source=8.0, boundary=wall,
        ...                  variables=[stats.uniform(1, 3)])
        >>> with nl.assemble(rod, nl.Meshfree(0.1)) as system:
        ...     [round(float(system.solve([a]).mean.max()), 1) for a in (1, 2)]
        [1.0, 0.5]
        """
        with self._collective("solve"):
            if self._lacks_times:
                raise InputError("The problem has an initial value. To solve it, pass times=[...] to assemble.")
            started = time.perf_counter()
            node = self._checked(xi)
            self._watch_keys(node[self._is_key])
            self._assembly.solver.matrix.statistics = Statistics()
            realisation = self._assembly.realise(node, single=True)
            self._assembly.check_options()
            record = self._records.of(node, realisation, time.perf_counter() - started)
            self._solves += 1
            name = f"{self._token}{self._solves:x}"
            gathered = self._assembly.job.gather or self._outer.size == 1
        return Result(record, name, self._outer, gathered)

    def close(self) -> None:
        """Free the matrix and the preconditioner. Results and matrices that were returned stay valid.

        Examples
        --------
        >>> system = nl.assemble(nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.28)), nl.Meshfree(0.1))
        >>> system.close()
        >>> system
        <closed System of 9 unknowns in 1-D on 1 rank, 0 random variables>
        """
        with self._alone():
            if self._is_open:
                self._meet("close")
                self._shut()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if error is None:
            self.close()
            return
        with self._alone():
            if self._is_open:
                self._rendezvous.leave()
                self._shut()

    def __repr__(self) -> str:
        state = "System" if self._is_open else "closed System"
        unknowns = f"{checks.counted(self.size, 'unknown')} in {self.unknowns.shape[1]}-D"
        variables = checks.counted(len(self._is_key), "random variable")
        return f"<{state} of {unknowns} on {checks.counted(self._world.size, 'rank')}, {variables}>"

    def __reduce__(self) -> str:
        raise InputError("A System cannot be copied or sent to another process. Call assemble in each process.")

    def _shut(self) -> None:
        self._is_open = False
        del self._assembly, self._records
        if self._rendezvous.together:
            atexit.unregister(self._at_exit)
            self._free()

    def _at_exit(self) -> None:
        if self._is_open:
            self._rendezvous.leave()
        self._free()

    def _meet(self, call: str) -> None:
        others = self._rendezvous.meet(call)
        if not others:
            return
        self._shut()
        if LEAVE in others:
            raise SolveError(
                "Another rank has ended, or has left this system's `with` block with an error, so the system is "
                "closed. Every rank must make the same calls."
            )
        raise InputError(
            f"This rank called the system's {call} while another called its {others[0]}. Every rank must make the same "
            "calls. For a system of its own on each rank, pass comm=MPI.COMM_SELF to assemble."
        )

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """There is one matrix, so threads take turns, and no call may begin inside another."""
        with self._lock:
            if self._is_busy:
                raise InputError(
                    "A function of the problem, or an output, called the system that is evaluating it. Assemble a "
                    "second system for that."
                )
            self._is_busy = True
            try:
                yield
            finally:
                self._is_busy = False

    @contextmanager
    def _collective(self, call: str) -> Iterator[None]:
        with self._alone():
            if not self._is_open:
                raise InputError("This system is closed. Use it within its `with` block, or assemble it again.")
            self._meet(call)
            with self._world.guard(), resources.one_thread("solve"), self._drawing.active():
                yield

    def _watch_keys(self, keys: FloatArray) -> None:
        steps = abs(keys - self._last_keys)
        self._last_keys = keys
        if self._solves < _WATCHED_SOLVES and ((steps > 0) & (steps < _NEAR_KEYS)).any():
            warn(
                "The xi of a RandomField only names a draw, and two that are close give unrelated fields, so a "
                "derivative by it means nothing. Hold it fixed, or fit the modes of a KarhunenLoeve field."
            )

    def _checked(self, xi: ArrayLike | None) -> FloatArray:
        count = len(self._is_key)
        if xi is None and count:
            raise InputError(f"The problem has {checks.counted(count, 'random variable')}. Pass their values as xi.")
        node = np.zeros(0) if xi is None else np.atleast_1d(checks.floats("xi", xi)).copy()
        if node.shape != (count,) or not np.isfinite(node).all():
            raise InputError(
                f"xi must be {checks.counted(count, 'finite number')}, one for each of problem.variables, "
                f"not {xi!r:.80}."
            )
        self._check_agreement("xi", node)
        return read_only(node)

    def _check_agreement(self, name: str, values: FloatArray) -> None:
        world = self._world
        if world.size > 1 and not np.allclose(values, world.broadcast(values), rtol=_SAME_VALUE, atol=0):
            raise InputError(
                f"Ranks 0 and {world.rank} were handed different values of {name}. They share one system, so seed any "
                "random numbers alike. For a system of its own on each rank, pass comm=MPI.COMM_SELF to assemble."
            )
        world.check()  # No rank may enter an inner guard while another leaves by the outer one.
