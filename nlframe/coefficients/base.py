"""The abstract `Coefficient`, and `Diffusivity`."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from nlframe import checks
from nlframe.arrays import FloatArray, harmonic_mean, read_only
from nlframe.domains.base import Domain
from nlframe.errors import InputError
from nlframe.functions import Data, PointFunction, per_point
from nlframe.inheritance import keeps_method
from nlframe.reductions import ReductionCheck
from nlframe.samplers.variables import Distribution, as_tuple

Realise = Callable[[FloatArray], FloatArray]  # From xi to the values at some fixed points or bonds.
_AGREEMENT = 1e-3  # Between `local` and `prepare_local`, which may use a table or single precision.


@dataclass(frozen=True)
class Traits:
    """What a coefficient tells nlframe about itself. The defaults are safe for any coefficient."""

    diffusivity: "Diffusivity | None" = None
    """Itself, if each bond takes the harmonic mean of its `local` values. It is then evaluated by point."""
    random: bool = True
    """Whether it may depend on xi."""
    centred: bool = False
    """Whether xi = 0 gives the typical material, and it is analytic in xi but for a floor."""
    continuous: bool = False
    """Whether it is known to have no jump."""
    may_vanish: bool = True
    """Whether a value of exactly 0 is meant, and is no underflow."""
    remedy: str = "Change it, or the range of its variables, so that it stays so"
    """What to do about a value that is not positive."""
    domain: Domain | None = None
    """The domain that it was built for."""
    fades_outside: bool = True
    """Whether it loses its variance outside that."""
    covariance: object = None
    """The covariance that it was built from."""
    function: PointFunction | None = None
    """The user's function that it wraps."""
    summary: str | None = None
    """Its entry in a result's summary."""
    correction: str | None = None
    """How it differs from what checkpoint version 1 computed."""
    floor_errors: Callable[[FloatArray, FloatArray], FloatArray | None] = lambda nodes, weights: None
    """A rule's relative errors in the mean and the std of 1/a, if a floor puts a kink into that."""
    dropped: Callable[[], tuple[float, float]] | None = None
    """The fraction of its variance that a truncation drops, and the relative change of u that this may make."""
    has_own_preparation: bool = False
    """Whether its `prepare_local` is a user's, and so must be checked against its `local`."""
    prepare_jumps: Callable[[FloatArray], Realise] | None = None
    """A stand-in for `prepare_local` that jumps where a does and by as much, but leaves out what is smooth."""


class Coefficient(ABC):
    """The factor A(x, y, xi) of the bond between two points. It is positive, or 0 for a broken bond.

    A subclass writes `bond`. If it has random variables of its own it lists them, as SciPy distributions, in the
    attribute `variables`, and `xi` holds just those; otherwise `xi` holds all of the problem's.

    Examples
    --------
    >>> class Fading(nl.Coefficient):
    ...     variables = [stats.uniform(1, 1)]
    ...     def bond(self, x, y, xi):
    ...         return np.exp(-xi[0] * np.linalg.norm(y - x, axis=1))
    >>> Fading()
    <Fading with 1 variable of its own>
    """

    variables: Sequence[Distribution] = ()

    @abstractmethod
    def bond(self, x: FloatArray, y: FloatArray, xi: FloatArray) -> ArrayLike:
        """A for some bonds. Heat is conserved if it is the same both ways.

        Parameters
        ----------
        x, y : (n, d) array
            The bonds' two ends.
        xi : (N,) array

        Returns
        -------
        (n,) array or float

        Examples
        --------
        >>> class Ramp(nl.Diffusivity):
        ...     def local(self, x, xi):
        ...         return x[:, 0]
        >>> Ramp().bond(np.array([[1.0]]), np.array([[4.0]]), np.zeros(0))
        array([1.6])
        """

    def material_traits(self) -> Traits:
        """What nlframe may assume of this coefficient."""
        return Traits()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} with {checks.counted(len(as_tuple(self.variables)), 'variable')} of its own>"


class Diffusivity(Coefficient):
    """A coefficient from a local diffusivity a: a bond takes the harmonic mean of its ends.

    A subclass writes `local`.

    Examples
    --------
    >>> class Layers(nl.Diffusivity):
    ...     def local(self, x, xi):
    ...         return np.where(x[:, 0] < 0.5, 1.0, 4.0)
    >>> nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.1), Layers()).coefficient
    <Layers with 0 variables of its own>
    """

    @abstractmethod
    def local(self, x: FloatArray, xi: FloatArray) -> ArrayLike:
        """The diffusivity a at some points.

        Parameters
        ----------
        x : (n, d) array
        xi : (N,) array

        Returns
        -------
        (n,) array or float

        Examples
        --------
        >>> field = nl.KarhunenLoeve(nl.Box(0, 1), nl.GaussianCovariance(), mean=4.0, modes=2)
        >>> field.local([0.2, 0.7], [0, 0])
        array([4., 4.])
        """

    def bond(self, x: FloatArray, y: FloatArray, xi: FloatArray) -> ArrayLike:
        return harmonic_mean(np.asarray(self.local(x, xi)), np.asarray(self.local(y, xi)))

    def prepare_local(self, x: FloatArray) -> Realise:
        """The diffusivity at fixed points, as a function of xi.

        By default it calls `local`. Override it to do once the work that does not depend on xi. It must agree with
        `local`, which is checked at the 1st, 2nd, 4th... xi.

        Parameters
        ----------
        x : (n, d) array

        Returns
        -------
        callable
            From xi (N,) to a (n,).

        Examples
        --------
        >>> field = nl.KarhunenLoeve(nl.Box(0, 1), nl.GaussianCovariance(), mean=4.0, modes=2)
        >>> field.prepare_local(np.array([[0.2], [0.7]]))(np.zeros(2))
        array([4., 4.])
        """
        return self._through_local(read_only(x))

    def _through_local(self, x: FloatArray) -> Realise:
        name = f"{type(self).__name__}.local"
        check = ReductionCheck(name, self.local)

        def values(xi: FloatArray) -> FloatArray:
            returned = self.local(x, xi)
            found = per_point(name, returned, x)
            check(returned, lambda some: self.local(some, xi), x)
            return found

        return values

    def material_traits(self) -> Traits:
        return Traits(
            diffusivity=self if keeps_method(self, Diffusivity.bond) else None,
            has_own_preparation=not keeps_method(self, Diffusivity.prepare_local),
        )


def checked_preparation(diffusivity: Diffusivity, x: FloatArray) -> Realise:
    """Its `prepare_local`, compared with its `local` ever more seldom. The first xi alone may hide a difference."""
    name = type(diffusivity).__name__
    fixed = read_only(x)
    realise = diffusivity.prepare_local(x)
    calls = itertools.count(1)

    def values(xi: FloatArray) -> FloatArray:
        found = per_point(f"{name}.prepare_local", realise(xi), x)
        if next(calls).bit_count() > 1:
            return found
        expected = per_point(f"{name}.local", diffusivity.local(fixed, xi), x)
        differs = ~np.isclose(found, expected, rtol=_AGREEMENT, atol=0)
        if differs.any():
            first = int(np.argmax(differs))
            raise InputError(
                f"{name}.local gives {expected[first]:.6g} at {checks.place(x[first])}, but its prepare_local gives "
                f"{found[first]:.6g}. Make them agree. The prepare_local of nlframe's own classes goes through your "
                "local already, so a subclass of those needs none."
            )
        return found

    return values


class FunctionDiffusivity(Diffusivity):
    """A number or a user's function as a `Diffusivity`."""

    def __init__(self, name: str, data: Data) -> None:
        self.function = PointFunction(name, data)
        if self.function.timed:
            raise InputError(f"{name} takes t, but only the source and the boundary data may depend on time.")
        if not callable(data) and data < 0:
            raise InputError(f"{name} must be positive or 0, not {data!r}.")

    def local(self, x: FloatArray, xi: FloatArray) -> ArrayLike:
        return self.function(x, xi)

    def prepare_local(self, x: FloatArray) -> Realise:
        return self.function.at(x)

    def material_traits(self) -> Traits:
        inherited = super().material_traits()
        return replace(inherited, random=self.function.random, function=self.function, has_own_preparation=False)


def as_coefficient(name: str, given: Coefficient | Data) -> Coefficient:
    """A `Coefficient`, or a number or a function as one."""
    if isinstance(given, type):
        raise InputError(f"{name} is the class {given.__name__} itself. Pass an instance: {given.__name__}(...).")
    return given if isinstance(given, Coefficient) else FunctionDiffusivity(name, given)
