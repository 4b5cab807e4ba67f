"""Opening users' paths, and writing files whole or not at all."""

import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nlframe.errors import InputError

PathLike = str | os.PathLike[str]
_PATIENCE = 60.0  # Seconds without progress after which another rank's unfinished file is taken to be abandoned.


def as_path(path: PathLike) -> Path:
    """`path` as a `Path`, with ~ expanded."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Give the path of a file, not a {type(path).__name__}.")
    return Path(path).expanduser()


def existing(path: PathLike) -> Path:
    """The path of a file that is there and has something in it."""
    found = as_path(path)
    if not found.is_file():
        problem = "is a folder, not a file" if found.is_dir() else f"does not exist (looking from {Path.cwd()})"
        raise InputError(f"{found} {problem}. Check the path.")
    if not os.access(found, os.R_OK):
        raise InputError(f"{found} cannot be read. Check its permissions.")
    if found.stat().st_size == 0:
        raise InputError(f"{found} is empty. Save or copy it again.")
    return found


def _draft(path: Path, token: str) -> Path:
    return path.with_name(f".{path.name[:150]}.{token}.part")


@contextmanager
def staged(path: Path, token: str | None = None) -> Iterator[Path]:
    """A draft to write to. It takes the place of `path`, in one step, if the block succeeds."""
    draft = _draft(path, token or uuid.uuid4().hex)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        with open(draft, "rb") as file:
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        raise InputError(
            f"{path} could not be written ({error.strerror or error}). Check the folder, its permissions and its free "
            "space. An earlier file of that name is unchanged."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def write_shared(path: Path, token: str, write: Callable[[Path], None]) -> None:
    """Write a file that several ranks may ask for at once, or just one; it exists when any of them returns.

    The ranks hold the same `token`. The first to create the draft writes it, and the others wait for the result.
    No message is sent, so a script that calls this on one rank alone cannot hang.
    """
    draft = _draft(path, token)
    before = _identity(path)
    with suppress(OSError):
        if time.time() - draft.stat().st_mtime > 10 * _PATIENCE:
            draft.unlink()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.touch(exist_ok=False)
    except OSError:
        seen = _identity(draft)
        since = time.monotonic()
        while seen is not None and time.monotonic() - since < _PATIENCE:
            time.sleep(0.005)
            if (now := _identity(draft)) != seen:
                seen = now
                since = time.monotonic()
        if _identity(path) != before:
            return
        token = uuid.uuid4().hex
    with staged(path, token) as draft:
        write(draft)


def _identity(path: Path) -> tuple[int, ...] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns, status.st_size
