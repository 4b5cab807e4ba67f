"""The plain loop: vectorised SciPy assembly, then a solver that is set up anew at each node.

It takes its points, weights, closure and modes from nlframe, and is charged the same time for them.
"""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyamg
from scipy import sparse
from scipy.sparse.linalg import spsolve

from benchmarks.cases import Study
from nlframe.parallel.communicator import Communicator
from nlframe.problem.problem import model_of
from nlframe.solvers.petsc_options import petsc

RTOL = 1e-8
Solver = Callable[[Any, np.ndarray, bool], np.ndarray]


def with_petsc(preconditioner: str) -> Solver:
    """CG or, for an unsymmetric matrix, GMRES, on the true residual as nlframe's is."""

    def solve(matrix: Any, b: np.ndarray, symmetric: bool) -> np.ndarray:
        library = petsc()
        operator = library.Mat().createAIJ(
            matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data), comm=library.COMM_SELF
        )
        ksp = library.KSP().create(library.COMM_SELF)
        ksp.setOperators(operator)
        ksp.setType("cg" if symmetric else "gmres")
        ksp.setNormType(library.KSP.NormType.UNPRECONDITIONED)
        ksp.pc.setType("ilu" if preconditioner == "icc" and not symmetric else preconditioner)
        ksp.setTolerances(rtol=RTOL)
        u, load = operator.createVecs()
        load.array[:] = b
        ksp.solve(load, u)
        solution = u.array.copy()
        for thing in (ksp, operator, u, load):
            thing.destroy()
        return solution

    return solve


def _with_pyamg(matrix: Any, b: np.ndarray, symmetric: bool) -> np.ndarray:
    return pyamg.smoothed_aggregation_solver(matrix).solve(b, tol=RTOL, accel="cg" if symmetric else "fgmres")


SOLVERS: dict[str, Solver] = {
    "GAMG": with_petsc("gamg"),
    "hypre": with_petsc("hypre"),
    "ICC": with_petsc("icc"),
    "PyAMG": _with_pyamg,
    "SciPy direct": lambda matrix, b, symmetric: spsolve(matrix, b),
}


class PlainLoop:
    """For the studies of cases.py, whose load is 1 and whose boundary data are 0."""

    def __init__(self, study: Study) -> None:
        problem, discretization, sampler = study
        patch = discretization.discretize(problem, Communicator())
        self.nodes, self.weights = sampler.rule(problem.variables)
        self.order = np.argsort(patch.keys[: patch.rows])
        self._n, self._total, self._coupling = patch.rows, len(patch.points), patch.closure.values.coupling
        every = np.arange(len(patch.bonds))
        self._i, self._j = patch.bonds.rows_of(every).astype(np.int32), patch.bonds.ends_of(every)
        self._weights, self._load = patch.bonds.weights_of(every), patch.measures.masses
        self._a = model_of(problem).material.at_points(patch.places)
        self._symmetric = patch.lattice is not None
        self._inner = self._j < self._n
        self._rows = np.concatenate([self._i[self._inner], np.arange(self._n, dtype=np.int32)])
        self._columns = np.concatenate([self._j[self._inner], np.arange(self._n, dtype=np.int32)])

    def matrix(self, xi: np.ndarray) -> Any:
        resistance, n = 1 / self._a(xi), self._n
        bonds = 2 * self._weights / (resistance[self._i] + resistance[self._j])
        values = np.concatenate([-bonds[self._inner], np.bincount(self._i, bonds)])
        matrix = sparse.csr_matrix((values, (self._rows, self._columns)), shape=(n, n))
        if self._coupling.nnz:
            outer = ~self._inner
            to_collar = sparse.csr_matrix(
                (bonds[outer], (self._i[outer], self._j[outer] - n)), shape=(n, self._total - n)
            )
            matrix = sparse.csr_matrix(matrix - to_collar @ self._coupling)
            matrix.sort_indices()
            matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        return matrix

    def solutions(self, solver: str, nodes: np.ndarray) -> Iterator[np.ndarray]:
        for xi in nodes:
            yield SOLVERS[solver](self.matrix(xi), self._load, self._symmetric)

    def moments(self, solver: str) -> np.ndarray:
        """The mean and the std at the unknowns, in the order of a result."""
        sums = sum(w * np.array([u, u * u]) for w, u in zip(self.weights, self.solutions(solver, self.nodes)))
        return np.array([sums[0], np.sqrt(np.maximum(sums[1] - sums[0] ** 2, 0))])[:, self.order]


def peak_memory() -> int:
    """This process's peak resident bytes. ru_maxrss would include the parent's memory from before exec."""
    with open("/proc/self/status") as status:
        return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds, and what the function returned."""
    started = time.perf_counter()
    returned = function()
    return time.perf_counter() - started, returned


def check_agreement(name: str, ours: np.ndarray, theirs: np.ndarray, tolerance: float = 1e-5) -> None:
    """A time counts only if the answers agree."""
    error = abs(ours - theirs).max() / abs(theirs).max()
    if not error < tolerance:
        raise AssertionError(f"{name}: the answers differ by {error:.1e}")
