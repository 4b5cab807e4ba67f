"""Checks of arguments, with messages that name the argument."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real

import numpy as np

from nlframe.arrays import FloatArray, read_only
from nlframe.errors import InputError


def number(name: str, value: object) -> float:
    """`value` as a finite float."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    return float(value)


def positive(name: str, value: object) -> float:
    """`value` as a finite float above zero."""
    if number(name, value) <= 0:
        raise InputError(f"{name} must be positive, not {value!r}.")
    return number(name, value)


def whole(name: str, value: object, least: int, most: int | None = None) -> int:
    """`value` as an integer from `least` to `most`. A float such as 1e4 is taken."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, Integral) and not isinstance(value, bool):
        count = int(value)
        if count >= least and (most is None or count <= most):
            return count
    span = f"of at least {least}" if most is None else f"from {least} to {most}"
    raise InputError(f"{name} must be a whole number {span}, not {value!r}.")


def one_of(name: str, value: object, choices: Sequence[str]) -> str:
    """`value`, if it is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {listing(choices)}, not {value!r}.")
    return value


def instance(name: str, value: object, kind: type, example: str) -> None:
    """Refuse `value` unless it is a `kind`."""
    if not isinstance(value, kind):
        got = f"the class {value.__name__} itself" if isinstance(value, type) else f"a {type(value).__name__}"
        raise InputError(f"{name} must be a {kind.__name__}, such as {example}, not {got}.")


def floats(name: str, value: object) -> FloatArray:
    """`value` as an array of real numbers."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biuf":
            return array.astype(float, copy=False)
    except ValueError:
        pass
    raise InputError(f"{name} must be real numbers, not {value!r:.80}.")


def position(name: str, value: object) -> FloatArray:
    """One point in 1, 2 or 3 dimensions, (d,)."""
    array = np.atleast_1d(floats(name, value)).copy()
    if array.ndim != 1 or not 1 <= len(array) <= 3 or not np.isfinite(array).all():
        raise InputError(f"{name} must be 1, 2 or 3 finite coordinates, not {value!r:.80}.")
    return read_only(array)


def positions(name: str, value: object, dim: int | None = None) -> FloatArray:
    """Points as an (n, d) array. A flat array is n points in 1-D, or else one point."""
    array = np.atleast_1d(floats(name, value))
    if array.ndim == 1:
        array = array[:, None] if dim in (None, 1) else array[None, :]
    if array.ndim != 2 or array.shape[1] not in ((1, 2, 3) if dim is None else (dim,)):
        wanted = "(n, d) with d = 1, 2 or 3" if dim is None else f"(n, {dim})"
        raise InputError(f"{name} must have shape {wanted}, not {floats(name, value).shape}.")
    if not np.isfinite(array).all():
        row = int(np.argmin(np.isfinite(array).all(axis=1)))
        raise InputError(f"{name}: point {row} at {place(array[row])} is not finite. Correct or remove it.")
    return array


def place(x: FloatArray) -> str:
    """Coordinates as messages show them."""
    shown = ", ".join(f"{value:.6g}" for value in x[:8])
    return f"({shown}{', ...' if len(x) > 8 else ''})"


def listing(names: Iterable[object], most: int | None = None) -> str:
    """Names as messages show them: all, or the first `most`."""
    every = [repr(name) for name in names]
    shown = ", ".join(every[:most]) or "none"
    return shown if most is None or len(every) <= most else f"{shown} and {len(every) - most:,} more"


def counted(number: int, thing: str) -> str:
    """A count as messages show it, such as "1 node" or "2,000 nodes"."""
    return f"{number:,} {thing}" if number == 1 else f"{number:,} {thing}s"
