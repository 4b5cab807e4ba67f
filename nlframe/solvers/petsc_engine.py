"""The PETSc back end: an AIJ matrix and a KSP on the group's communicator."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from nlframe.arrays import Array
from nlframe.errors import InputError, SolveError
from nlframe.solvers import petsc_options
from nlframe.solvers.engine import Apply, Breakdown, Engine
from nlframe.solvers.operator import Operator
from nlframe.solvers.petsc_options import PREFIX

# Rows are long, so each smoothing step is dear and does much; coarsening the squared graph would be too abrupt.
_MULTIGRID = {
    "mg_levels_ksp_max_it": 1,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
    "pc_gamg_coarse_eq_limit": 400,
    "pc_gamg_aggressive_coarsening": 0,
    "mg_coarse_sub_pc_factor_mat_ordering_type": "nd",
}


class _Shell:
    """The context of a Python PC, which passes PETSc's calls on to a function of arrays."""

    def __init__(self) -> None:
        self.function: Apply | None = None
        self.inner: Any = None

    def apply(self, pc: Any, r: Any, z: Any) -> None:
        assert self.function is not None
        z.array_w[:] = self.function(r.array_r)

    def view(self, pc: Any, viewer: Any) -> None:
        if self.inner is not None:
            self.inner.view(viewer)


class PetscEngine(Engine):
    """See `Engine`. The KSP's own PC is a shell, around nlframe's scaling of the real one."""

    def __init__(self, operator: Operator, options: dict[str, Any]) -> None:
        self._petsc = petsc = petsc_options.petsc()
        self._group = operator.patch.comm
        self._comm = petsc.COMM_SELF if self._group.size == 1 else petsc.Comm(self._group.raw)
        self.name = f"PETSc {petsc_options.version()}"
        self._options, self.has_options = options, bool(options)
        self.user_preconditioner = any(not name.startswith(("ksp_", "mat_")) for name in options)
        self.user_direct = str(options.get("ksp_type")) in ("preonly", "none")
        self._frozen: dict[int, tuple[Any, Any]] = {}
        self._shell, self._stack = _Shell(), ExitStack()
        self._solvers: dict[str, Any] = {}
        if operator.patch.unknowns > np.iinfo(petsc.IntType).max:
            raise InputError("This problem has over 2**31 unknowns. Use a PETSc built with --with-64-bit-indices.")
        try:
            database = petsc.Options(PREFIX)
            defaults = {} if self.user_preconditioner else _MULTIGRID
            for name, value in {**defaults, **options}.items():
                database[name] = value
                self._stack.callback(database.delValue, name)
            with self._blaming_options():
                self._create(operator)
        except BaseException:
            self.close()
            raise

    def _own(self, thing: Any) -> Any:
        self._stack.callback(thing.destroy)
        return thing

    def _matrix_of(self, copy: bool) -> Any:
        """An AIJ matrix on the operator's own pattern, and on its values or a copy. petsc4py keeps the arrays alive."""
        patch, index = self._operator.patch, self._petsc.IntType
        (offsets, columns, values), (far_offsets, far_columns, far_values) = map(self._operator.block, (0, 1))
        if copy:
            values, far_values = values.copy(), far_values.copy()
        blocks: Any = (offsets.astype(index), columns.astype(index, copy=False), values)
        if self._group.size > 1:
            blocks = blocks, (far_offsets.astype(index), patch.numbers[far_columns].astype(index), far_values)
        self._group.check()
        size = (patch.rows, patch.unknowns)
        return self._petsc.Mat().createAIJWithArrays((size, size), blocks, comm=self._comm)

    def _create(self, operator: Operator) -> None:
        patch, self._operator = operator.patch, operator
        self._matrix = self._own(self._matrix_of(copy=False))
        self._x, self._y, self._r, self._z = (self._own(self._matrix.createVecRight()) for _ in range(4))
        # Everything rests on PETSc using these arrays and not a copy, so make sure.
        operator.values[:] = 1
        self.refresh()
        if not np.array_equal(self.multiply(np.ones(patch.rows)), np.diff(operator.starts).sum(axis=0)):
            raise SolveError(
                "This PETSc copies the arrays of a matrix, which nlframe does not expect. Report its version."
            )
        operator.values[:] = 0
        if self._options:
            self._solver("cg")
            self._new_pc("gamg").destroy()
        self.user_limit = int(self._options["ksp_max_it"]) if "ksp_max_it" in self._options else None
        self.user_rtol = float(self._options["ksp_rtol"]) if "ksp_rtol" in self._options else None

    @contextmanager
    def _blaming_options(self) -> Iterator[None]:
        try:
            yield
        except self._petsc.Error as error:
            reason = next(
                (line.split("] ", 1)[-1] for line in str(error).splitlines()[::-1] if "] " in line), str(error)
            )
            if not self._options:
                raise Breakdown(reason) from error
            raise InputError(
                f"PETSc cannot work with the options {self._options}: {reason}. Check their spelling, and that this "
                f"PETSc has the package and can use it on {self._group.size} rank(s)."
            ) from None

    def _new_pc(self, kind: str) -> Any:
        pc = self._petsc.PC().create(self._comm)
        try:
            pc.setOptionsPrefix(PREFIX)
            pc.setType(kind)
            pc.setOperators(self._matrix, self._matrix)
            pc.setFromOptions()
        except BaseException:
            pc.destroy()
            raise
        return pc

    def _solver(self, method: str) -> Any:
        """The KSP whose method, unless the user's options say otherwise, is this one."""
        if method not in self._solvers:
            ksp = self._own(self._petsc.KSP().create(self._comm))
            ksp.setOptionsPrefix(PREFIX)
            ksp.setOperators(self._matrix, self._matrix)
            ksp.setType(method)
            if method == "preonly":
                ksp.pc.setType("lu")
                if self._group.size > 1:
                    ksp.pc.setType("redundant")
            elif "ksp_type" not in self._options:
                ksp.setNormType(self._petsc.KSP.NormType.UNPRECONDITIONED)
            ksp.setTolerances(atol=0, divtol=1e10)
            ksp.setFromOptions()
            if method != "preonly":
                shell = self._own(self._petsc.PC().createPython(self._shell, self._comm))
                shell.setOperators(self._matrix, self._matrix)
                ksp.setPC(shell)
            self._solvers[method] = ksp
        return self._solvers[method]

    def refresh(self) -> None:
        self._group.check()
        self._assembled = False
        self._matrix.stateIncrease()

    def _map(self, function: Any, source: Any, target: Any, x: Array) -> Array:
        source.array_w[:] = x
        function(source, target)
        return target.array_r.copy()

    def multiply(self, x: Array) -> Array:
        self._group.check()
        return self._map(self._matrix.mult, self._x, self._y, x)

    def _release(self, key: int) -> None:
        self._shell.inner = None
        for thing in self._frozen.pop(key, ()):
            thing.destroy()

    def freeze(self, key: int, symmetric: bool, exact: bool) -> Apply:
        self._group.check()
        self._release(key)
        with self._blaming_options():
            # The preconditioner gets a copy, since multigrid's smoothers would go on using the changing matrix.
            pc = self._new_pc("gamg" if not exact else "lu" if self._group.size == 1 else "redundant")
            self._frozen[key] = pc, self._matrix_of(copy=True)
            if symmetric:  # Spares GAMG a transpose and a sum, a third of its set-up.
                self._frozen[key][1].setOption(self._petsc.Mat.Option.SYMMETRIC, True)
            pc.setOperators(self._frozen[key][1], self._frozen[key][1])
            pc.setUp()
        self._shell.inner, self.preconditioner = pc, pc.getType()
        return lambda r: self._map(pc.apply, self._r, self._z, r)

    def iterate(self, b: Array, apply: Apply, reduction: float, limit: int, symmetric: bool) -> tuple[Array, int, str]:
        self._group.check()
        self._shell.function = apply
        with self._blaming_options():
            ksp = self._solver("cg" if symmetric else "fgmres")
            ksp.setTolerances(rtol=reduction, max_it=limit)
            x = self._map(ksp.solve, self._x, self._y, b)
        self.method, reason = ksp.getType(), ksp.getConvergedReason()
        names = vars(self._petsc.KSP.ConvergedReason)
        failure = "" if reason > 0 else next((name for name, code in names.items() if code == reason), str(reason))
        return x, ksp.getIterationNumber(), failure

    def direct(self, b: Array) -> Array:
        self._group.check()
        if not self._assembled:  # PETSc must drop what it has derived from the values. A mere product needs none of it.
            self._matrix.assemble()
            if self._group.size > 1:
                self._matrix.getDiagonalBlock().stateIncrease()
            self._assembled = True
        with self._blaming_options():
            ksp = self._solver("preonly")
            x = self._map(ksp.solve, self._x, self._y, b)
        if not self.method:
            self.method, self.preconditioner = ksp.getType(), ksp.pc.getType()
        return x

    def unused_options(self) -> list[str]:
        names = list(self._options)
        used = self._group.max(np.array([float(petsc_options.was_used(name)) for name in names])) if names else []
        return [name for name, flag in zip(names, used) if not flag]

    def close(self) -> None:
        for key in list(self._frozen):
            self._release(key)
        self._shell.function = None
        self._stack.close()
        self._petsc.garbage_cleanup(self._comm)
