"""Finding MPI, and noticing a launch that cannot work."""

import functools
import os
import sys
import time
import warnings
from types import TracebackType
from typing import Any

from nlframe.errors import InputError, NlframeWarning

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "SLURM_PROCID")
_LAUNCHERS = ("OMPI_", "PMIX_", "PMI_", "MV2_", "SLURM_STEP", "SLURM_PROCID")  # How their variables begin.
_OWNER = "NLFRAME_RANK_PROCESS"  # The process that has taken the rank, which its children must not take again.
_ECHO = "_nlframe_echo"


def _is_child_of_rank() -> bool:
    return os.environ.get(_OWNER, str(os.getpid())) != str(os.getpid())


def _first_number(names: tuple[str, ...], default: int) -> int:
    if "SLURM_PTY_PORT" in os.environ:  # A shell from `srun --pty` has the step's variables, but starts no ranks.
        names = tuple(name for name in names if not name.startswith("SLURM"))
    values = () if _is_child_of_rank() else (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), default)


def launched_ranks() -> int:
    """How many ranks the launcher says it started."""
    return _first_number(_SIZE_VARIABLES, 1)


@functools.cache
def mpi() -> Any:
    """mpi4py's MPI module, initialised, or None if it or its library is missing."""
    if _is_child_of_rank() and "mpi4py.MPI" not in sys.modules:
        for name in [name for name in os.environ if name.startswith(_LAUNCHERS) and "ALLOW" not in name]:
            del os.environ[name]
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        return None
    if MPI.Is_initialized() and MPI.COMM_WORLD.size > 1:
        os.environ.setdefault(_OWNER, str(os.getpid()))
        _abort_on_uncaught_errors()
        _show_warnings_once(MPI.COMM_WORLD.rank)
    return MPI


def _show_warnings_once(rank: int) -> None:
    """Warnings are issued on every rank, so that a filter acts alike on all. One copy is shown."""
    if rank > 0:
        warnings.filterwarnings("ignore", category=NlframeWarning, append=True)


def library() -> str | None:
    """The name and version of the MPI library, or None."""
    return mpi() and mpi().Get_library_version().split(",")[0].splitlines()[0].strip("\0 ")


def world() -> Any:
    """MPI's world communicator, or None without MPI."""
    launched = launched_ranks()
    if mpi() is None:
        if launched > 1:
            raise InputError(
                f"This process is one of {launched} started by mpirun, but mpi4py does not import, so each would "
                "repeat the whole job. Install mpi4py and petsc4py (the extra [petsc]), or run without mpirun."
            )
        return None
    if _is_child_of_rank():  # A forked child has its parent's world, but is no part of it.
        return mpi().COMM_SELF
    if launched > 1 and mpi().COMM_WORLD.size == 1:
        raise InputError(
            f"The launcher started {launched} ranks, but MPI sees only one: this mpirun belongs to a different MPI "
            f"than mpi4py's ({library()}). Use that library's mpirun, or rebuild mpi4py. Under Slurm, try "
            "`srun --mpi=pmix` (`srun --mpi=list` shows the choices). If the processes are meant to be "
            "independent, pass comm=MPI.COMM_SELF."
        )
    return mpi().COMM_WORLD


def mark_echo(error: BaseException) -> BaseException:
    """Mark an error as a copy of one that another rank will report."""
    setattr(error, _ECHO, True)
    return error


def is_echo(error: BaseException | None) -> bool:
    """Whether this error, or its cause, is a copy of another rank's."""
    return error is not None and (hasattr(error, _ECHO) or is_echo(error.__cause__))


@functools.cache
def _abort_on_uncaught_errors() -> None:
    """Without this, a rank that fails waits in MPI_Finalize for ranks that are waiting for it."""
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        try:
            sys.stdout.flush()
            if is_echo(error):
                time.sleep(3)  # The rank with the real traceback prints it and aborts first.
            previous(kind, error, traceback)
            sys.stderr.flush()
        finally:
            started = None if _is_child_of_rank() else sys.modules.get("mpi4py.MPI")
            if started is not None and started.Is_initialized() and not started.Is_finalized():
                started.COMM_WORLD.Abort(1)

    sys.excepthook = hook


# MPI itself is started only by the first solve: a child of a rank has the rank's variables, and would die of it.
if launched_ranks() > 1:
    os.environ[_OWNER] = str(os.getpid())
    _abort_on_uncaught_errors()
    _show_warnings_once(_first_number(_RANK_VARIABLES, 0))
    if "mpi4py.MPI" in sys.modules:
        mpi()
