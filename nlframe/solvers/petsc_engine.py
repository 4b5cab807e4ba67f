"""The PETSc back end: a matrix and a KSP on the group's communicator."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from nlframe.arrays import FloatArray
from nlframe.errors import InputError, SolveError
from nlframe.solvers import petsc_options
from nlframe.solvers.engine import TOO_SLOW, Apply, Breakdown, Correction, Engine, Inverse, Requests
from nlframe.solvers.operator import Entries, Operator
from nlframe.solvers.petsc_options import Options

if TYPE_CHECKING:
    from petsc4py import PETSc

Owned = TypeVar("Owned", bound="PETSc.Object")

# Rows are long, so each smoothing step is dear and does much; coarsening the squared graph would be too abrupt.
_MULTIGRID: Options = {
    "mg_levels_ksp_max_it": 1,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
    "pc_gamg_coarse_eq_limit": 400,
    "pc_gamg_aggressive_coarsening": 0,
    "mg_coarse_sub_pc_factor_mat_ordering_type": "nd",
}
_OUT_OF_ITERATIONS = -3  # A reason for which petsc4py's versions have different names.
_DIVERGED = 1e10  # The growth of the residual at which PETSc gives up. At a high contrast CG can pass its default.


class _Shell:
    """The context of a Python PC or Mat, which passes PETSc's calls on to a `function` of arrays."""

    def __init__(self, function: Apply | None = None) -> None:
        self.function = function
        self.inner: PETSc.PC | None = None

    def apply(self, owner: "PETSc.Object", source: "PETSc.Vec", target: "PETSc.Vec") -> None:
        assert self.function is not None
        target.array_w[:] = self.function(source.array_r)

    mult = apply

    def view(self, owner: "PETSc.Object", viewer: "PETSc.Viewer") -> None:
        if self.inner is not None:
            self.inner.view(viewer)


def _on_arrays(function: Callable[..., None], source: "PETSc.Vec", target: "PETSc.Vec", x: FloatArray) -> FloatArray:
    source.array_w[:] = x
    function(source, target)
    return target.array_r.copy()


def _names_a_preconditioner(options: Options) -> bool:
    return any(not name.startswith(("ksp_", "mat_")) for name in options)


def requests_of(options: Options) -> Requests:
    """What the user's options ask for."""
    limit, rtol = options.get("ksp_max_it"), options.get("ksp_rtol")
    return Requests(
        any=bool(options),
        preconditioner=_names_a_preconditioner(options),
        no_iteration=str(options.get("ksp_type")) in ("preonly", "none"),
        most_iterations=None if limit is None else int(limit),
        rtol=None if rtol is None else float(rtol),
    )


class PetscEngine(Engine):
    """See `Engine`. The KSP's own PC is a shell around nlframe's preconditioner.

    An operator's stored entries are shared with an AIJ matrix. Any other operator becomes a shell matrix.
    """

    def __init__(self, operator: Operator, options: Options) -> None:
        self._petsc = petsc_options.petsc()
        self._operator = operator
        self._options = options
        self._group = operator.patch.comm
        self._comm = petsc_options.communicator(self._group)
        self._shell = _Shell()
        self._product = _Shell()
        self._stack = ExitStack()
        self._inverses: list[ExitStack] = []
        self._solvers: dict[str, PETSc.KSP] = {}
        self._is_assembled = False
        self.name = f"PETSc {petsc_options.version()}"
        if operator.size > np.iinfo(self._petsc.IntType).max:
            raise InputError("This problem has over 2**31 unknowns. Use a PETSc built with --with-64-bit-indices.")
        try:
            defaults = {} if _names_a_preconditioner(options) else _MULTIGRID
            self._prefix = self._stack.enter_context(petsc_options.in_database(defaults | options))
            with self._blaming_options():
                self._create()
            self.requests = requests_of(options)
        except BaseException:
            self.close()
            raise

    def _own(self, thing: Owned) -> Owned:
        self._stack.callback(thing.destroy)
        return thing

    def _create(self) -> None:
        entries = self._operator.entries()
        self._is_shell = entries is None
        self._group.check()
        self._matrix = self._own(self._shell_matrix() if entries is None else self._aij_matrix(entries, copy=False))
        self._x, self._y = (self._own(self._matrix.createVecRight()) for _ in range(2))
        if entries is not None:
            self._check_sharing(entries)
        if self._options:  # A wrong one shall fail now, and not at the first node.
            self._solver("cg")
            self._new_pc("gamg").destroy()

    def _shell_matrix(self) -> "PETSc.Mat":
        size = (self._operator.rows, self._operator.size)
        matrix = self._petsc.Mat().createPython((size, size), self._product, self._comm)
        matrix.setUp()
        return matrix

    def _aij_matrix(self, entries: Entries, copy: bool) -> "PETSc.Mat":
        """A matrix on the operator's own pattern, and on its values or a copy. petsc4py keeps the arrays alive."""
        index = self._petsc.IntType
        own, ghosts = entries.own, entries.ghosts
        values = [block.data.copy() if copy else block.data for block in (own, ghosts)]
        blocks = [(own.indptr.astype(index), own.indices.astype(index, copy=False), values[0])]
        if self._group.size > 1:
            columns = self._operator.patch.numbers[ghosts.indices]
            blocks.append((ghosts.indptr.astype(index), columns.astype(index), values[1]))
        self._group.check()
        size = (self._operator.rows, self._operator.size)
        arrays = blocks[0] if len(blocks) == 1 else tuple(blocks)
        return self._petsc.Mat().createAIJWithArrays((size, size), arrays, comm=self._comm)

    def _check_sharing(self, entries: Entries) -> None:
        """Everything rests on PETSc using the operator's arrays and not a copy, so make sure."""
        entries.own.data[:] = 1
        entries.ghosts.data[:] = 1
        self.refresh()
        row_lengths = np.diff(entries.own.indptr) + np.diff(entries.ghosts.indptr)
        if not np.array_equal(self.multiply(np.ones(self._operator.rows)), row_lengths):
            raise SolveError(
                "This PETSc copies the arrays of a matrix, which nlframe does not expect. Report its version."
            )
        entries.own.data[:] = 0
        entries.ghosts.data[:] = 0

    @contextmanager
    def _blaming_options(self) -> Iterator[None]:
        try:
            yield
        except self._petsc.Error as error:
            lines = [line.split("] ", 1)[-1] for line in str(error).splitlines() if "] " in line]
            reason = lines[-1] if lines else str(error)
            if not self._options:
                raise Breakdown(reason) from error
            raise InputError(
                f"PETSc cannot work with the options {self._options}: {reason}. Check their spelling, and that this "
                f"PETSc has the package and can use it on {self._group.size} rank(s)."
            ) from None

    @property
    def _factorisation(self) -> str:
        """PETSc's own LU is serial, so on several ranks each factorises a copy."""
        return "lu" if self._group.size == 1 else "redundant"

    def _new_pc(self, kind: str) -> "PETSc.PC":
        pc = self._petsc.PC().create(self._comm)
        try:
            pc.setOptionsPrefix(self._prefix)
            pc.setType(kind)
            pc.setOperators(self._matrix, self._matrix)
            pc.setFromOptions()
        except BaseException:
            pc.destroy()
            raise
        return pc

    def _solver(self, method: str) -> "PETSc.KSP":
        """The KSP whose method, unless the user's options say otherwise, is this one."""
        if method not in self._solvers:
            ksp = self._own(self._petsc.KSP().create(self._comm))
            ksp.setOptionsPrefix(self._prefix)
            ksp.setOperators(self._matrix, self._matrix)
            ksp.setType(method)
            if method == "preonly":
                ksp.pc.setType(self._factorisation)
            elif "ksp_type" not in self._options:
                ksp.setNormType(self._petsc.KSP.NormType.UNPRECONDITIONED)
            ksp.setTolerances(atol=0, divtol=_DIVERGED)
            ksp.setFromOptions()
            if method != "preonly":
                shell = self._own(self._petsc.PC().createPython(self._shell, self._comm))
                shell.setOperators(self._matrix, self._matrix)
                ksp.setPC(shell)
            self._solvers[method] = ksp
        return self._solvers[method]

    def refresh(self) -> None:
        self._group.check()
        self._is_assembled = False
        self._matrix.stateIncrease()

    def multiply(self, x: FloatArray) -> FloatArray:
        if self._is_shell:
            return self._operator.apply(x)
        self._group.check()
        return _on_arrays(self._matrix.mult, self._x, self._y, x)

    def iterate(
        self, b: FloatArray, precondition: Apply, reduction: float, limit: int, symmetric: bool, rough: bool
    ) -> Correction:
        self._group.check()
        self._shell.function = precondition
        self._product.function = self._operator.apply_roughly if rough else self._operator.apply
        with self._blaming_options():
            ksp = self._solver("cg" if symmetric else "fgmres")
            ksp.setTolerances(rtol=reduction, max_it=limit)
            x = _on_arrays(ksp.solve, self._x, self._y, b)
        self.method = ksp.getType()
        reason = ksp.getConvergedReason()
        if reason > 0:
            return Correction(x, ksp.getIterationNumber())
        if reason == _OUT_OF_ITERATIONS:
            return Correction(x, ksp.getIterationNumber(), TOO_SLOW)
        names = [name for name, code in vars(self._petsc.KSP.ConvergedReason).items() if code == reason]
        return Correction(x, ksp.getIterationNumber(), names[0] if names else str(reason))

    def build_inverse(self, entries: Entries, symmetric: bool, exact: bool) -> Inverse:
        self._group.check()
        with self._blaming_options(), ExitStack() as stack:
            pc = self._new_pc(self._factorisation if exact else "gamg")
            stack.callback(pc.destroy)
            # The preconditioner gets a copy, since multigrid's smoothers would go on using the changing matrix.
            snapshot = self._aij_matrix(entries, copy=True)
            stack.callback(snapshot.destroy)
            if symmetric:  # Spares GAMG a transpose and a sum, a third of its set-up.
                snapshot.setOption(self._petsc.Mat.Option.SYMMETRIC, True)
            elif not exact and not self.requests.any:  # GMRES needs no symmetric cycle, and half of one will do.
                pc.setMGType(self._petsc.PC.MGType.KASKADE)
            source, target = snapshot.createVecs()
            stack.callback(source.destroy)
            stack.callback(target.destroy)
            pc.setOperators(snapshot, snapshot)
            pc.setUp()
            owned = stack.pop_all()
        self._inverses.append(owned)
        self._shell.inner = pc

        def release() -> None:
            self._shell.inner = None
            self._inverses.remove(owned)
            owned.close()

        return Inverse(pc.getType(), lambda r: _on_arrays(pc.apply, source, target, r), release)

    def solve_directly(self, b: FloatArray) -> tuple[FloatArray, str]:
        self._group.check()
        if not self._is_assembled:  # PETSc must drop what it has derived from the values. A product needs none of it.
            self._matrix.assemble()
            if self._group.size > 1:
                self._matrix.getDiagonalBlock().stateIncrease()
            self._is_assembled = True
        with self._blaming_options():
            ksp = self._solver("preonly")
            x = _on_arrays(ksp.solve, self._x, self._y, b)
        self.method = ksp.getType()
        return x, ksp.pc.getType()

    def unused_options(self) -> list[str]:
        if not self._options:
            return []
        used = self._group.max([petsc_options.was_used(self._prefix + name) for name in self._options])
        return [name for name, flag in zip(self._options, used) if not flag]

    def release(self) -> None:
        self._group.check()
        while self._solvers:
            self._solvers.popitem()[1].destroy()

    def close(self) -> None:
        while self._inverses:
            self._inverses.pop().close()
        self._shell.function = self._product.function = None
        self._shell.inner = None
        self._stack.close()
        self._petsc.garbage_cleanup(self._comm)
