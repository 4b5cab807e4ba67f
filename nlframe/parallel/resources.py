"""The cores and memory that a rank may count on."""

import ctypes
import functools
import math
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from nlframe.parallel.communicator import Communicator


@functools.cache
def _controller(stage: str) -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_thread(stage: str) -> Iterator[None]:
    """Hold BLAS to one thread: ranks are the parallelism, and results must not depend on a thread count.

    Looking for BLAS libraries is slow, so it is done once per `stage`; PETSc brings its own when it is loaded.
    """
    with _controller(stage).limit(limits=1):
        yield


def cgroup_limit(groups: str, root: Path) -> float:
    """The least memory limit of the control groups that a /proc/self/cgroup lists, and of their parents."""
    files = [root / "memory.max", root / "memory/memory.limit_in_bytes"]
    for line in groups.splitlines():
        _, controllers, name = line.split(":", 2)
        group = Path(name.lstrip("/"))
        if not controllers:
            files += [root / folder / "memory.max" for folder in (group, *group.parents)]
        elif "memory" in controllers.split(","):  # Version 1, where Slurm limits the job above the step and the task.
            files += [root / "memory" / folder / "memory.limit_in_bytes" for folder in (group, *group.parents)]
    limit = math.inf
    for file in files:
        with suppress(OSError, ValueError):
            limit = min(limit, float(file.read_text()))
    return limit


def host_memory() -> float:
    """Bytes of memory on this host, or in this container or batch job if that is less."""
    memory = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):
        memory = min(memory, cgroup_limit(Path("/proc/self/cgroup").read_text(), Path("/sys/fs/cgroup")))
    return memory


def memory_per_rank(comm: Communicator) -> float:
    """Bytes for each rank on the most crowded host. Collective."""
    hosts = comm.allgather(socket.gethostname())
    return -comm.max(-host_memory() / hosts.count(hosts[comm.rank]))


def return_free_memory() -> None:
    """Hand the holes in glibc's heap back to the system. They seldom fit the arrays of a job's next stage."""
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
