"""Holding a checkpoint folder: the lock against a second run, and the signal to save and stop."""

import errno
import fcntl
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nlframe.errors import InputError, warn
from nlframe.parallel.communicator import Communicator

_TERMINATED = 143  # The exit status of a process that SIGTERM ends.
_PATIENCE = 3.0  # Seconds; the ranks of a killed job can take a moment to go.


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder and keep other runs out of it.

    The system lifts the lock when the process ends, however it does.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = open(folder / "lock", "a")  # noqa: SIM115
    except OSError as error:
        raise InputError(
            f"The checkpoint folder {folder} cannot be used ({error.strerror}). Give a writable folder."
        ) from None
    with lock:
        deadline = time.monotonic() + _PATIENCE
        while True:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    warn(f"The file system of {folder} has no locks. Make sure that no other run uses this checkpoint.")
                    break
                if time.monotonic() > deadline:
                    raise InputError(
                        f"The checkpoint in {folder} is in use by a live run. Wait for that to end, or give another "
                        "folder."
                    ) from None
                time.sleep(0.05)
        yield


@contextmanager
def catching_sigterm() -> Iterator[threading.Event]:
    """An event that SIGTERM sets, in place of ending the process."""
    event = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield event
        return
    previous = signal.signal(signal.SIGTERM, lambda *_: event.set())
    try:
        yield event
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if previous is None else previous)


def stop_if_terminated(terminated: threading.Event, world: Communicator, folder: Path) -> None:
    """End the process if any rank has had SIGTERM. Collective."""
    if world.any(terminated.is_set()):
        if world.rank == 0:
            print(f"nlframe: stopped by SIGTERM. Run again to resume from {folder}.", file=sys.stderr)
        raise SystemExit(_TERMINATED)
