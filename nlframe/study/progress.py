"""The progress bar."""

import os
import sys
from contextlib import suppress

from tqdm import tqdm

from nlframe.io.notebooks import in_notebook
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


def progress_bar(total: int | None, wanted: bool | None, rank: int) -> tqdm:
    """A bar over the nodes, drawn by rank 0 alone; by default only on a terminal or in a notebook."""
    if wanted is None:
        wanted = total != 1 and (in_notebook() or _on_terminal())
    shown = wanted and rank == 0
    # A notebook paints stderr red, as it does a warning.
    stream = sys.stdout if in_notebook() else sys.stderr
    return tqdm(total=total, unit="node", desc="nlframe", disable=not shown, smoothing=0.1, file=stream)
