"""Looking into a user's function, above all for one that reduces over its points, as np.linalg.norm(x) does."""

import dis
import functools
import inspect
from collections.abc import Callable
from types import CodeType

import numpy as np
from numpy.typing import ArrayLike

from nlframe.arrays import Array, FloatArray
from nlframe.errors import InputError, warn

_FIRST_TRIES, _LATER_TRIES = 512, 4  # Single points. A reduction behind a threshold shows at only a few.
_CHOOSERS = {"where", "select", "piecewise", "heaviside", "sign", "isclose", "contains", "in_region", "searchsorted"}
_REMEDY = "Give reductions their axis, as in np.linalg.norm(x, axis=1), and take coordinates as x[:, 0]."


def _code_of(function: object) -> CodeType | None:
    while isinstance(function, functools.partial):
        function = function.func
    return getattr(function, "__code__", None)


def reads_points(function: Callable[..., ArrayLike], count: int) -> bool:
    """Whether a function may read its first `count` arguments."""
    plain = function.__func__ if inspect.ismethod(function) else function
    first = 1 if inspect.ismethod(function) else 0
    if not inspect.isfunction(plain) or plain.__code__.co_argcount < first + count:
        return True
    code = plain.__code__
    operands = [step.argval for step in dis.get_instructions(code) if "FAST" in step.opname]
    used = {name for operand in operands for name in (operand if isinstance(operand, tuple) else [operand])}
    return not used.union(code.co_cellvars).isdisjoint(code.co_varnames[first : first + count])


class ReductionCheck:
    """Tries a function of `count` arrays of points on single points, whose values must not depend on the others.

    A factor of ξ or t can hide the slip at first, so the check is repeated at the 1st, 2nd, 4th... new value. Only
    functions that give one number, or that name `norm`, are called for it.
    """

    def __init__(self, name: str, function: object, count: int = 1) -> None:
        self._name = name
        self._active = callable(function) and reads_points(function, count)
        code = _code_of(function)
        self._uses_norm = code is not None and "norm" in code.co_names
        self._last: float | None = None
        self._changes = 0

    def __call__(self, returned: ArrayLike, function: Callable[..., ArrayLike], *points: FloatArray) -> None:
        """`function` of the `points` has `returned` this."""
        is_scalar = np.ndim(returned) == 0
        if not self._active or len(points[0]) < 2 or not (is_scalar or self._uses_norm):
            return
        value = np.ravel(returned)[-1]
        if value == self._last:
            return
        self._last = value
        self._changes = self._changes + 1
        if self._changes.bit_count() > 1:
            return
        tries = _FIRST_TRIES if is_scalar and self._changes == 1 else _LATER_TRIES
        if not self._depends_on_others(np.broadcast_to(returned, len(points[0])), function, points, tries):
            return
        if is_scalar:
            self._last = None  # Whoever catches this must meet it again.
            self._changes = 0
            raise InputError(
                f"{self._name} returned one number for {len(points[0])} points, and that number depends on them. "
                + _REMEDY
            )
        self._active = False
        warn(f"{self._name} gives a point a value that depends on the other points in the call. {_REMEDY}")

    def _depends_on_others(
        self, values: Array, function: Callable[..., ArrayLike], points: tuple[FloatArray, ...], tries: int
    ) -> bool:
        def alone(row: int) -> float:
            return float(np.asarray(function(*(x[row : row + 1] for x in points))).item())

        rows = np.unique(np.linspace(0, len(values) - 1, tries).astype(int))
        try:
            with np.errstate(all="ignore"):
                found = np.array([alone(row) for row in rows.tolist()])
                # Single precision may round differently for one point.
                differs = abs(found - values[rows]) > 1e-5 * abs(values.astype(float)).max()
                if np.ptp(values.astype(float)) == 0:
                    differs = ~np.isclose(found, values[rows], rtol=1e-12, atol=0)
                first = int(np.argmax(differs))
                return bool(differs[first]) and alone(int(rows[first])) == found[first]  # Else it draws at random.
        except Exception:  # It needs all of its points, and so is no such slip.
            self._active = False
            return False


def may_jump(function: object) -> bool:
    """Whether a function's own text compares or chooses, as one that describes a layer does."""
    code = _code_of(function)
    if code is None:
        return False
    return not _CHOOSERS.isdisjoint(code.co_names) or any(s.opname == "COMPARE_OP" for s in dis.get_instructions(code))
