"""The cores and memory that a rank may count on."""

import functools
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


def host_memory() -> float:
    """Bytes of memory on this host, or in this container or batch job if that is less."""
    memory = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    root = Path("/sys/fs/cgroup")
    limits = [root / "memory.max", root / "memory/memory.limit_in_bytes"]
    with suppress(OSError, IndexError):
        group = Path(Path("/proc/self/cgroup").read_text().split("0::/")[1].splitlines()[0])
        limits += [root / folder / "memory.max" for folder in (group, *group.parents)]
    for limit in limits:
        with suppress(OSError, ValueError):
            memory = min(memory, float(limit.read_text()))
    return memory


def memory_per_rank(comm: Communicator) -> float:
    """Bytes for each rank on the most crowded host. Collective."""
    hosts = comm.allgather(socket.gethostname())
    return -comm.max(-host_memory() / hosts.count(hosts[comm.rank]))
