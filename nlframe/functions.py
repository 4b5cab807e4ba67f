"""Calling users' functions of position, and checking what they return."""

import functools
import inspect
import weakref
from collections.abc import Callable, Collection
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from nlframe import checks
from nlframe.arrays import FloatArray, read_only
from nlframe.errors import InputError
from nlframe.reductions import ReductionCheck, may_jump, reads_points

Data = float | Callable[..., ArrayLike]  # A number, or a function of x and perhaps xi and t.
T = TypeVar("T")

TIME_NAMES = ("t", "time")
SOLUTION_NAMES = ("u", "T", "temp", "temperature", "solution")
LINEAR_ONLY = "The problem is linear: nothing can depend on the solution u."
SCALAR_ONLY = "The material is isotropic: a tensor, or a value for each direction, is not supported."


def bound_names(function: object) -> set[str]:
    """The parameters that a `functools.partial` has already given their values."""
    return set(function.keywords) if isinstance(function, functools.partial) else set()


def per_point(name: str, returned: object, x: FloatArray) -> FloatArray:
    """What a user's function returned for the points `x`, as (n,) finite floats."""
    if returned is None:
        raise InputError(f"{name} returned None. Return one number per point.")
    values = checks.floats(f"What {name} returns", returned)
    if values.ndim == 0:
        values = np.full(len(x), values)
    if values.shape != (len(x),):
        raise InputError(
            f"{name} returned shape {values.shape} for x of shape {x.shape}. Return a scalar or shape ({len(x)},), "
            "one number per point; x[:, 0] is the first coordinate and xi[0] the first variable."
            + (f" {SCALAR_ONLY}" if values.ndim > 1 and values.shape[-1] == x.shape[1] > 1 else "")
        )
    if not np.isfinite(values).all():
        worst = int(np.argmin(np.isfinite(values)))
        raise InputError(
            f"{name} is {values[worst]} at {checks.place(x[worst])}. It must be finite at every point, "
            "those of the collar (within one horizon outside the domain) included."
            + (" In place of infinity, return a large number." if values[worst] == np.inf else "")
        )
    return values


class PointFunction:
    """A number, or a function of `x`, then `xi` if it is random, with the time in a parameter named `t`."""

    def __init__(self, name: str, data: Data) -> None:
        self.name = name
        self._positional: list[str] = ["x"]
        self._x_name = "x"
        self._keywords: dict[str, str] = {}
        self.xi_name: str | None = None
        """What the function calls the parameter that receives xi."""
        self.keeps_own_time = False
        """Whether it has a parameter `time` with a default, which it keeps."""
        self._check = ReductionCheck(name, data)
        if callable(data):
            self._data: Data = data
            self._read_signature(data)
        elif np.ndim(data) > 0:
            raise InputError(
                f"{name} must be a number or a function of x, not an array. For values at points, use "
                "PointCloud(points, data={'name': values}).field('name')."
                + (f" {SCALAR_ONLY}" if "coefficient" in name else "")
            )
        else:
            self._data = checks.number(name, data)
        roles = {*self._positional, *self._keywords.values()}
        self.constant = not callable(data)
        self.vanishes = self.constant and self._data == 0
        self.is_uniform = not callable(data) or not reads_points(data, 1)
        """Whether it is known not to depend on x."""
        self.may_jump = may_jump(data)
        self.random = "xi" in roles
        self.timed = "t" in roles
        self.by_name = "time" in self._keywords or bool({"t", "xi"} & bound_names(data))
        """Whether it takes `time`, or is a partial with a t or xi of its own."""

    def _read_signature(self, function: Callable[..., ArrayLike]) -> None:
        if isinstance(function, np.ufunc):
            return
        try:
            parameters = list(inspect.signature(function).parameters.values())
        except (TypeError, ValueError):
            return
        if (
            not parameters
            or parameters[0].name in (*TIME_NAMES, "xi")
            or parameters[0].kind is inspect.Parameter.KEYWORD_ONLY
        ):
            raise self._bad_signature(function)
        self._x_name = parameters[0].name
        for parameter in parameters[1:]:
            required = parameter.default is parameter.empty
            if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                continue
            if not required and (parameter.name not in ("t", "xi") or parameter.name in bound_names(self._data)):
                self.keeps_own_time |= parameter.name == "time" and "time" not in bound_names(self._data)
                continue
            role = "t" if parameter.name in TIME_NAMES else "xi"
            if role == "xi":
                self.xi_name = parameter.name
            if role in self._positional or role in self._keywords.values():
                raise self._bad_signature(function)
            if parameter.kind is parameter.POSITIONAL_ONLY:
                self._positional.append(role)
            else:
                self._keywords[parameter.name] = role

    def _bad_signature(self, function: Callable[..., ArrayLike]) -> InputError:
        return InputError(
            f"{self.name} takes {inspect.signature(function)}. Write it as a function of (x), (x, xi), (x, t) or "
            "(x, xi, t), where x is an (n, d) array of points."
        )

    def __call__(self, x: FloatArray, xi: FloatArray | None = None, t: float = 0.0) -> FloatArray:
        if not callable(self._data):
            return np.full(len(x), self._data)
        if len(x) == 0:
            return np.zeros(0)
        data = self._data
        given = {"xi": xi, "t": t}
        keywords = {name: given[role] for name, role in self._keywords.items()}

        def call(points: FloatArray) -> ArrayLike:
            return data(points, *(given[role] for role in self._positional[1:]), **keywords)

        returned = call(read_only(x))
        if self._x_name in SOLUTION_NAMES and np.shape(returned) == x.shape:
            raise InputError(f"{self.name} takes {self._x_name!r}, which receives the (n, d) points. {LINEAR_ONLY}")
        values = per_point(self.name, returned, x)
        self._check(returned, call, read_only(x))
        return values

    def at(self, x: FloatArray) -> Callable[..., FloatArray]:
        """The values at `x` as a function of (xi, t), evaluated anew only when what they depend on changes."""
        if not callable(self._data):
            constant = np.broadcast_to(self._data, len(x))
            return lambda xi, t=0.0: constant
        return remembering(lambda xi, t: read_only(self(x, xi, t).copy()), [self])


def product_of(first: PointFunction, second: PointFunction) -> PointFunction:
    """Their product, which depends on xi and t if either does."""
    product = PointFunction(second.name, lambda x, xi, t: first(x, xi, t) * second(x, xi, t))
    product.random = first.random or second.random
    product.timed = first.timed or second.timed
    return product


def remembering(compute: Callable[[FloatArray, float], T], reads: Collection[PointFunction]) -> Callable[..., T]:
    """`compute(xi, t)`, which gives its last answer again unless the functions that it `reads` may have changed."""
    is_random = any(function.random for function in reads)
    is_timed = any(function.timed for function in reads)
    last: dict[tuple[bytes, float], T] = {}
    # A method's object keeps what is returned here. A cycle would hold all its arrays until the garbage is collected.
    method = weakref.WeakMethod(compute) if inspect.ismethod(compute) else None
    function = None if method else compute

    def remembered(xi: FloatArray, t: float = 0.0) -> T:
        key = (xi.tobytes() if is_random else b"", t if is_timed else 0.0)
        if key not in last:
            last.clear()
            alive = method() if method else function
            assert alive is not None
            last[key] = alive(xi, t)
        return last[key]

    return remembered


def not_negative(name: str, data: Data, remedy: str) -> PointFunction:
    """A number that is not negative, or a function of x and xi whose values `check_not_negative` will look at."""
    function = PointFunction(name, data)
    if function.timed:
        raise InputError(f"{name} takes t, but only sources and boundary values may depend on time.")
    if not callable(data) and data < 0:
        raise InputError(f"{name} is {data!r}, but cannot be negative. {remedy}")
    return function


def check_not_negative(name: str, values: FloatArray, x: FloatArray) -> FloatArray:
    """The `values` of the named function at `x`."""
    if values.min(initial=0) < 0:
        raise InputError(
            f"{name} is {values.min():.6g} at {checks.place(x[np.argmin(values)])}, but cannot be negative. Change it, "
            "or the range of its variables; a lognormal variable stays positive."
        )
    return values
