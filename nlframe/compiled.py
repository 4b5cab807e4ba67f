"""Compiling hot loops with numba: on first use, once per machine, and by one process at a time."""

import fcntl
import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any


def compiled(signature: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Compile a function for one signature. Floating-point sums may be reordered; NaN and infinity still work."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.cache
        def machine_code() -> Callable[..., Any]:
            import numba

            jit = functools.partial(numba.njit, signature, error_model="numpy", fastmath={"reassoc", "contract"})
            # The first rank to hold the lock compiles and fills numba's cache; the others then load from it.
            with open(function.__code__.co_filename, "rb") as source:
                with suppress(OSError):
                    fcntl.flock(source, fcntl.LOCK_EX)
                try:
                    return jit(cache=True)(function)
                except Exception:  # No writable cache, or a damaged one.
                    return jit()(function)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            return machine_code()(*arguments)

        return call

    return decorate
