"""The progress bar."""

import os
import sys
from contextlib import suppress
from typing import Any

from tqdm import tqdm

from nlframe.parallel import launch


def _on_terminal() -> bool:
    """Whether stderr ends on a terminal. Under mpirun it is always a pipe, so look at the launcher's own."""
    if sys.stderr is not None and sys.stderr.isatty():
        return True
    if launch.launched_ranks() > 1 or "OMPI_COMM_WORLD_SIZE" in os.environ:
        with suppress(OSError):
            piped = os.readlink("/proc/self/fd/2").startswith("pipe:")
            return piped and os.readlink(f"/proc/{os.getppid()}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
    return False


def progress_bar(total: int | None, wanted: bool | None, rank: int) -> Any:
    """A bar over the nodes, drawn by rank 0 alone; by default only on a terminal."""
    shown = rank == 0 and (_on_terminal() and total != 1 if wanted is None else wanted)
    return tqdm(total=total, unit="node", desc="nlframe", disable=not shown, smoothing=0.1)
