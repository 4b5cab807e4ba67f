"""Loading PETSc, and handing it the user's options."""

import ctypes
import difflib
import importlib.util
import itertools
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from nlframe import checks
from nlframe.errors import InputError, warn
from nlframe.parallel import launch
from nlframe.parallel.communicator import Communicator

if TYPE_CHECKING:
    from petsc4py import PETSc

Option = str | float | None
Options = dict[str, Option]

_PREFIXES_IN_USE: set[str] = set()
_SOLVER_OPTION = re.compile(r"(ksp|pc|mg|sub|mat|vec|redundant)_")
_COMMON = ("ksp_type", "pc_type", "ksp_rtol", "ksp_atol", "ksp_max_it", "ksp_monitor", "ksp_view")
_NO_EFFECT = re.compile(r"(mat|vec)_type$|vec_")  # nlframe lays out its own matrix and vectors.
_FLAG = re.compile(r"-[a-z]+_[\w.-]+$|-info$")  # PETSc's have one dash and, but for this one, an underscore.
_ALIKE = 0.85  # How similar a word must be to a common option to count as its misspelling.


@dataclass
class _Library:
    """PETSc's module once it is `loaded`, or why it is `rejected`. Both are None if it is not installed."""

    loaded: bool = False
    module: Any = None
    rejected: str | None = None


_LIBRARY = _Library()


def _flags() -> list[str]:
    """The words of the command line that can be PETSc's. The rest are the script's own."""
    words = []
    wanted = False
    for word in sys.argv[1:]:
        if re.match(r"--?[A-Za-z]", word):
            wanted = bool(_FLAG.match(word))
            if wanted:
                words.append(word)
        elif wanted:
            words.append(word)
            wanted = False
    return words


def _load(alone: bool) -> None:
    """Start PETSc on all ranks together or, if `alone`, on this one."""
    mpi = launch.mpi()
    started = "petsc4py.PETSc" in sys.modules  # MPI must belong to mpi4py, which outlives PETSc.
    _LIBRARY.loaded = True
    if not started and importlib.util.find_spec("petsc4py") is None:
        return
    try:
        import petsc4py

        program = "".join(sys.argv[:1]).lstrip("-")  # Under `python -c` it is "-c", which looks like an option.
        # Without the first flag PETSc takes over SIGPIPE, SIGTERM and more, for good.
        petsc4py.init(
            [program, "-no_signal_handler", "1", *_flags()],
            comm=mpi.COMM_SELF if alone and mpi else None,
        )
        from petsc4py import PETSc as library
    except (ImportError, ValueError, OSError) as error:  # ValueError: built for another NumPy.
        _LIBRARY.rejected = f"petsc4py is installed but does not import ({type(error).__name__}: {error})"
        return
    if np.dtype(library.ScalarType) != float:
        _LIBRARY.rejected = (
            f"this PETSc computes in {np.dtype(library.ScalarType)}, and nlframe needs a real double build"
        )
        return
    if started:  # The user's own import may have started PETSc without the command line.
        library.Options().insertString(" ".join(f'"{word}"' if " " in word else word for word in _flags()))
    library.Sys.popErrorHandler()
    library.Sys.pushErrorHandler("python")
    _LIBRARY.module = library


def _wanted() -> bool:
    choice = checks.one_of("NLFRAME_BACKEND", os.environ.get("NLFRAME_BACKEND") or "petsc", ["petsc", "scipy"])
    return choice == "petsc"


def start_petsc(comm: Communicator) -> None:
    """Load PETSc for a solve on these ranks, and warn if it is there but cannot be used. Collective.

    Its start is collective over its own world. That can be MPI's only if every rank is here and none has started it.
    """
    if not _wanted():
        return
    whole = comm.raw is None or comm.size == launch.mpi().COMM_WORLD.size
    some_started = comm.any(_LIBRARY.loaded or "petsc4py.PETSc" in sys.modules)
    if not _LIBRARY.loaded:
        _load(alone=some_started or not whole)
    if _LIBRARY.rejected:
        warn(f"SciPy stands in for PETSc, since {_LIBRARY.rejected}. Mend that, or set NLFRAME_BACKEND=scipy.")


def petsc() -> Any:
    """petsc4py's PETSc module, initialised, or None. NLFRAME_BACKEND=scipy hides it. PETSc must be real and double."""
    if _wanted() and not _LIBRARY.loaded:
        _load(alone=False)
    return _LIBRARY.module if _wanted() else None


def absence() -> str:
    """Why there is no PETSc."""
    return (_LIBRARY.rejected or "petsc4py is not installed") if _wanted() else "NLFRAME_BACKEND is scipy"


def version() -> str | None:
    """PETSc's version, or None."""
    return petsc() and ".".join(map(str, petsc().Sys.getVersion()))


def gather_options(given: Mapping[str, Option] | None) -> Options:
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
                f"PETSc options were given ({checks.listing([*options, *typed])}), but {absence()}. "
                "Install petsc4py and mpi4py (the extra [petsc]), or leave the options out."
            )
        return {}
    database = petsc().Options()
    for name in database.getAll():
        if _SOLVER_OPTION.match(name) and database.hasName(name):
            options[name] = database.getString(name) or None  # Reading it marks the command line's copy as used.
        else:
            for meant in difflib.get_close_matches(name, _COMMON, n=1, cutoff=_ALIKE):
                warn(f"The command-line option -{name} is not used. Did you mean -{meant}?")
    idle = [name for name in options if _NO_EFFECT.match(name)]
    if idle:
        warn(f"The PETSc options {checks.listing(idle)} have no effect: nlframe makes its own AIJ matrix and vectors.")
    return {name: value for name, value in options.items() if name not in idle}


@contextmanager
def in_database(options: Options) -> Iterator[str]:
    """Keep the options in PETSc's database, under a prefix that no other open system has. Gives that prefix."""
    candidates = (f"nlframe{number or ''}_" for number in itertools.count())
    prefix = next(prefix for prefix in candidates if prefix not in _PREFIXES_IN_USE)
    database = petsc().Options(prefix)
    _PREFIXES_IN_USE.add(prefix)
    try:
        for name, value in options.items():
            database[name] = value
        yield prefix
    finally:
        for name in options:
            database.delValue(name)
        _PREFIXES_IN_USE.remove(prefix)


def communicator(comm: Communicator) -> "PETSc.Comm":
    """The same ranks, for PETSc."""
    return petsc().COMM_SELF if comm.size == 1 else petsc().Comm(comm.raw)


def was_used(name: str) -> bool:
    """Whether PETSc has read the option of this name, prefix included."""
    database = petsc().Options()  # `used` ignores a database's own prefix.
    if hasattr(database, "used"):
        return bool(database.used(name))
    # Older petsc4py does not wrap this function.
    used = ctypes.c_int(0)
    ctypes.CDLL(petsc().__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(used))
    return bool(used.value)
