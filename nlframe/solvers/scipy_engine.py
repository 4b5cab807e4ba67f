"""The stand-in for PETSc: SciPy and PyAMG, on one rank."""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from nlframe.arrays import FloatArray
from nlframe.solvers.engine import TOO_SLOW, Apply, Breakdown, Correction, Engine, Inverse
from nlframe.solvers.operator import Entries, Operator

_COARSEST = 300  # Unknowns on multigrid's last level.
_DEEPEST_GCROTMK = 1e-6  # Asked for less than round-off, gcrotmk runs on and loses its answer. The caller refines.
_KEPT_VECTORS = 5  # From one cycle of gcrotmk to the next.
_PER_CYCLE = 25  # Its iterations.


class ScipyEngine(Engine):
    """See `Engine`."""

    name = "SciPy stand-in (no PETSc)"

    def __init__(self, operator: Operator) -> None:
        entries = operator.entries()
        if entries is None:
            shape = (operator.rows, operator.rows)
            self._matrix = linalg.LinearOperator(shape, operator.apply, dtype=float)
            self._rough = linalg.LinearOperator(shape, operator.apply_roughly, dtype=float)
        else:
            self._matrix = self._rough = entries.own.as_csr(operator.rows)
        self._factors: linalg.SuperLU | None = None

    def refresh(self) -> None:
        self._factors = None

    def multiply(self, x: FloatArray) -> FloatArray:
        return self._matrix @ x

    def iterate(
        self, b: FloatArray, precondition: Apply, reduction: float, limit: int, symmetric: bool, rough: bool
    ) -> Correction:
        count = 0

        def counted(r: FloatArray) -> FloatArray:
            nonlocal count
            count += 1
            return precondition(r)

        matrix = self._rough if rough else self._matrix
        scale = np.linalg.norm(b)
        inverse = linalg.LinearOperator(self._matrix.shape, counted, dtype=float)
        self.method = "cg" if symmetric else "gcrotmk"
        with np.errstate(all="ignore"):
            if symmetric:
                x, info = linalg.cg(matrix, b / scale, rtol=reduction, maxiter=limit, M=inverse)
            else:
                reduction = max(reduction, _DEEPEST_GCROTMK)
                cycles = limit // _PER_CYCLE + 2
                x, info = linalg.gcrotmk(matrix, b / scale, rtol=reduction, maxiter=cycles, M=inverse, k=_KEPT_VECTORS)
        return Correction(x * scale, count, TOO_SLOW if info else "")

    @staticmethod
    def _factorise(matrix: sparse.csr_array, ordering: str) -> linalg.SuperLU:
        """The factors of the transpose, which is the column format that SuperLU wants."""
        try:
            return linalg.splu(matrix.T, permc_spec=ordering)
        except RuntimeError as error:
            raise Breakdown(str(error)) from None

    def build_inverse(self, entries: Entries, symmetric: bool, exact: bool) -> Inverse:
        matrix = entries.own.as_csr(self._matrix.shape[0])
        if exact:
            factors = self._factorise(matrix, "MMD_AT_PLUS_A")
            return Inverse("lu", lambda r: factors.solve(r, "T"))
        import pyamg

        # These settings draw no random numbers, so that a run can be repeated and the user's seed is left alone.
        smoother = ("gauss_seidel", {"sweep": "symmetric"})
        hierarchy = pyamg.smoothed_aggregation_solver(
            sparse.csr_matrix(matrix, copy=True),
            smooth=("jacobi", {"weighting": "local"}),
            presmoother=smoother,
            postsmoother=smoother,
            max_coarse=_COARSEST,
        )
        return Inverse("PyAMG", hierarchy.aspreconditioner().matvec)

    def solve_directly(self, b: FloatArray) -> tuple[FloatArray, str]:
        self.method = "direct"
        if self._factors is None:
            self._factors = self._factorise(self._matrix, "NATURAL")
        return self._factors.solve(b, "T"), "lu"
