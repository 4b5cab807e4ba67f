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
_ECHO = "_nlframe_echo"


def launched_ranks() -> int:
    """How many ranks the launcher says it started."""
    sizes = (os.environ.get(name, "") for name in _SIZE_VARIABLES)
    return next((int(size) for size in sizes if size.isdigit()), 1)


@functools.cache
def mpi() -> Any:
    """mpi4py's MPI module, initialised, or None if it or its library is missing."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        return None
    if MPI.Is_initialized() and MPI.COMM_WORLD.size > 1:
        _abort_on_uncaught_errors(MPI.COMM_WORLD)
        if MPI.COMM_WORLD.rank > 0:
            # Warnings are issued on every rank, so that a filter acts alike on all. One copy is shown.
            warnings.filterwarnings("ignore", category=NlframeWarning, append=True)
    return MPI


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
    if launched > 1 and mpi().COMM_WORLD.size == 1:
        raise InputError(
            f"The launcher started {launched} ranks, but MPI sees only one: this mpirun belongs to a different MPI "
            f"than mpi4py's ({library()}). Use that library's mpirun, or rebuild mpi4py. If the processes are meant "
            "to be independent, pass comm=MPI.COMM_SELF."
        )
    return mpi().COMM_WORLD


def mark_echo(error: BaseException) -> BaseException:
    """Mark an error as a copy of one that another rank will report."""
    setattr(error, _ECHO, True)
    return error


def is_echo(error: BaseException | None) -> bool:
    """Whether this error, or its cause, is a copy of another rank's."""
    return error is not None and (hasattr(error, _ECHO) or is_echo(error.__cause__))


def _abort_on_uncaught_errors(comm: Any) -> None:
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
            comm.Abort(1)

    sys.excepthook = hook


if launched_ranks() > 1:
    mpi()
