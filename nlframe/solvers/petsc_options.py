"""Loading PETSc, and handing it the user's options."""

import ctypes
import difflib
import functools
import os
import re
import sys
from collections.abc import Mapping
from typing import Any

from nlframe import checks
from nlframe.errors import InputError, warn
from nlframe.parallel import launch

PREFIX = "nlframe_"
_SOLVER_OPTION = re.compile(r"(ksp|pc|mg|sub|mat|redundant)_")
_COMMON = ("ksp_type", "pc_type", "ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_monitor", "ksp_view")


@functools.cache
def _load() -> Any:
    launch.mpi()  # MPI must belong to mpi4py, which then outlives PETSc.
    loaded = "petsc4py.PETSc" in sys.modules
    try:
        import petsc4py

        petsc4py.init(sys.argv)
        from petsc4py import PETSc
    except (ImportError, ValueError, OSError):  # ValueError: built for another NumPy.
        return None
    if loaded:  # The user's own import may have started PETSc without the command line.
        PETSc.Options().insertString(" ".join(sys.argv[1:]))
    PETSc.Sys.popErrorHandler()
    PETSc.Sys.pushErrorHandler("python")
    return PETSc if PETSc.ScalarType(0).dtype == float else None


def petsc() -> Any:
    """petsc4py's PETSc module, initialised, or None. NLFRAME_BACKEND=scipy hides it. PETSc must be real and double."""
    choice = checks.one_of("NLFRAME_BACKEND", os.environ.get("NLFRAME_BACKEND") or "petsc", ["petsc", "scipy"])
    return _load() if choice == "petsc" else None


def version() -> str | None:
    """PETSc's version, or None."""
    return petsc() and ".".join(map(str, petsc().Sys.getVersion()))


def gather_options(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """The solver options from `petsc_options` and from the command line, which wins."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"petsc_options must be a dict, such as {{'pc_type': 'hypre'}}, not {given!r}.")
    options = {str(name).lstrip("-").lower(): value for name, value in (given or {}).items()}
    for name in options:
        if not re.fullmatch(r"[a-z][\w.-]*", name):
            raise InputError(f"{name!r} is no PETSc option name. Write them like {{'pc_type': 'hypre'}}.")
    # PETSc's monitors and viewers take their value for a file name, so True and False must not reach them.
    viewers = {name for name in options if re.search(r"monitor|view|reason", name) and isinstance(options[name], bool)}
    options = {
        name: None if name in viewers else value for name, value in options.items() if name not in viewers or value
    }
    if petsc() is None:
        typed = [word[1:] for word in sys.argv[1:] if word.startswith("-") and _SOLVER_OPTION.match(word[1:])]
        if options or typed:
            raise InputError(
                f"PETSc options were given ({checks.listing([*options, *typed])}), but petsc4py does not import. "
                "Install petsc4py and mpi4py (the extra [petsc]), or leave the options out."
            )
        return {}
    database = petsc().Options()
    for name in database.getAll():
        if _SOLVER_OPTION.match(name):
            options[name] = database.getString(name) or None  # Reading it marks the command line's copy as used.
        elif meant := difflib.get_close_matches(name, _COMMON, n=1, cutoff=0.85):
            warn(f"The command-line option -{name} is not used. Did you mean -{meant[0]}?")
    return options


def was_used(name: str) -> bool:
    """Whether PETSc has read this one of nlframe's options."""
    database = petsc().Options(PREFIX)
    if hasattr(database, "used"):
        return bool(database.used(name))
    # Older petsc4py does not wrap this function.
    used = ctypes.c_int(0)
    ctypes.CDLL(petsc().__file__).PetscOptionsUsed(None, (PREFIX + name).encode(), ctypes.byref(used))
    return bool(used.value)
