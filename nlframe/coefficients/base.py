"""The abstract `Coefficient`, and `Diffusivity`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nlframe.arrays import Array, read_only
from nlframe.errors import InputError
from nlframe.functions import PointFunction, per_point
from nlframe.reductions import ReductionCheck


class Coefficient(ABC):
    """The factor A(x, y, xi) of the bond between two points. It must be positive.

    A subclass writes `bond`. If it has random variables of its own it lists them, as SciPy distributions, in the
    attribute `variables`, and `xi` holds just those; otherwise `xi` holds all of the problem's.
    """

    variables: Sequence[Any] = ()

    @abstractmethod
    def bond(self, x: Array, y: Array, xi: Array) -> Any:
        """A for the bonds from the (n, d) points `x` to the (n, d) points `y`, as (n,) or a scalar."""

    def _floor_errors(self, nodes: Array, weights: Array) -> Array | None:
        """A rule's relative errors in the mean and the std of 1/a, if a floor puts a kink into that."""
        return None


class Diffusivity(Coefficient):
    """A coefficient from a local diffusivity a: a bond takes the harmonic mean of its ends.

    A subclass writes `local`.
    """

    @abstractmethod
    def local(self, x: Array, xi: Array) -> Any:
        """a at the (n, d) points `x`, as (n,) or a scalar."""

    def bond(self, x: Array, y: Array, xi: Array) -> Any:
        return 2 / (1 / np.asarray(self.local(x, xi)) + 1 / np.asarray(self.local(y, xi)))

    def _at(self, x: Array) -> Callable[[Array], Array]:
        """a at fixed points as a function of xi. Subclasses do here, once, the work that does not depend on xi."""
        name, fixed = f"{type(self).__name__}.local", read_only(x)
        check = ReductionCheck(name, self.local)

        def values(xi: Array) -> Array:
            returned = self.local(fixed, xi)
            found = per_point(name, returned, x)
            check(returned, lambda some: self.local(some, xi), fixed)
            return found

        return values

    def _outline_at(self, x: Array) -> Callable[[Array], Array]:
        """Like `_at`, but it need only jump where a does, and by as much. Subclasses may leave out what is smooth."""
        return self._at(x)


class FunctionDiffusivity(Diffusivity):
    """A number or a user's function as a `Diffusivity`."""

    def __init__(self, name: str, data: Any) -> None:
        self.function = PointFunction(name, data)
        if self.function.timed:
            raise InputError(f"{name} takes t, but only the source and the boundary data may depend on time.")
        if not callable(data) and data <= 0:
            raise InputError(f"{name} must be positive, not {data!r}.")

    def local(self, x: Array, xi: Array) -> Any:
        return self.function(x, xi)

    def _at(self, x: Array) -> Callable[[Array], Array]:
        return self.function.at(x)
