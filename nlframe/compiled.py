"""Compiling hot loops with numba: on first use, once per machine, and by one process at a time."""

import fcntl
import functools
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

Function = Callable[..., Any]


def compiled(signature: str) -> Callable[[Function], Function]:
    """Compile a function for one signature. Floating-point sums may be reordered; NaN and infinity still work."""

    def decorate(function: Function) -> Function:
        machine_code = functools.cache(lambda: _compile(function, signature))

        @functools.wraps(function)
        def call(*arguments: object) -> object:
            return machine_code()(*arguments)

        return call

    return decorate


def _compile(function: Function, signature: str) -> Function:
    """The first rank to find numba's cache cold fills it while the others wait. Nobody loads under the lock."""
    import numba

    jit = functools.partial(numba.njit, signature, error_model="numpy", fastmath={"reassoc", "contract"})
    try:
        cache = Path(numba.njit(cache=True)(function).stats.cache_path)
        if not _is_warm(cache, function):
            with open(function.__code__.co_filename, "rb") as source:
                with suppress(OSError):
                    fcntl.flock(source, fcntl.LOCK_EX)
                if not _is_warm(cache, function):
                    return jit(cache=True)(function)
        return jit(cache=True)(function)
    except Exception:  # No writable cache, or a damaged one: every rank compiles for itself, all at once.
        return jit()(function)


def _is_warm(cache: Path, function: Function) -> bool:
    """Whether numba has stored the function since its file last changed."""
    source = Path(function.__code__.co_filename)
    stored = cache.glob(f"{source.stem}.{function.__qualname__}-{function.__code__.co_firstlineno}.*.nbc")
    return any(path.stat().st_mtime >= source.stat().st_mtime for path in stored)
