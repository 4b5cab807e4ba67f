"""The stand-in for PETSc: SciPy and PyAMG, on one rank."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from nlframe.arrays import Array
from nlframe.solvers.engine import Apply, Breakdown, Engine
from nlframe.solvers.operator import Operator


class ScipyEngine(Engine):
    """See `Engine`."""

    name = "SciPy stand-in (no PETSc)"

    def __init__(self, operator: Operator) -> None:
        offsets, columns, values = operator.block(0)
        self._matrix = sparse.csr_matrix((values, columns, offsets), shape=(operator.patch.rows,) * 2)
        self._matrix.data = values
        self._factors: Any = None

    def refresh(self) -> None:
        self._factors = None

    def multiply(self, x: Array) -> Array:
        return self._matrix @ x

    def _factorise(self, ordering: str) -> Any:
        self.preconditioner = "lu"
        try:
            return linalg.splu(self._matrix.T, permc_spec=ordering)
        except RuntimeError as error:
            raise Breakdown(str(error)) from None

    def freeze(self, key: int, symmetric: bool, exact: bool) -> Apply:
        if exact:
            factors = self._factorise("MMD_AT_PLUS_A")
            return lambda r: factors.solve(r, "T")
        import pyamg

        self.preconditioner = "PyAMG"
        # These settings draw no random numbers, so that a run can be repeated and the user's seed is left alone.
        smoother = ("gauss_seidel", {"sweep": "symmetric"})
        hierarchy = pyamg.smoothed_aggregation_solver(
            self._matrix.copy(),
            smooth=("jacobi", {"weighting": "local"}),
            presmoother=smoother,
            postsmoother=smoother,
            max_coarse=300,
        )
        return hierarchy.aspreconditioner().matvec

    def iterate(self, b: Array, apply: Apply, reduction: float, limit: int, symmetric: bool) -> tuple[Array, int, str]:
        count = 0

        def counted(r: Array) -> Array:
            nonlocal count
            count += 1
            return apply(r)

        scale = np.linalg.norm(b)
        inverse = linalg.LinearOperator(self._matrix.shape, counted, dtype=float)
        self.method = "cg" if symmetric else "gcrotmk"
        with np.errstate(all="ignore"):
            if symmetric:
                x, info = linalg.cg(self._matrix, b / scale, rtol=reduction, maxiter=limit, M=inverse)
            else:
                # Asked for less than round-off, gcrotmk runs on and loses its answer. The caller refines instead.
                reduction = max(reduction, 1e-6)
                x, info = linalg.gcrotmk(
                    self._matrix, b / scale, rtol=reduction, maxiter=limit // 25 + 2, M=inverse, k=5
                )
        return x * scale, count, "no convergence" if info else ""

    def direct(self, b: Array) -> Array:
        self.method = "direct"
        if self._factors is None:
            self._factors = self._factorise("NATURAL")
        return self._factors.solve(b, "T")
