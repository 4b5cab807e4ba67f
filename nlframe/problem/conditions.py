"""Boundary conditions, and which part of the surface has which."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from nlframe import checks
from nlframe.arrays import FloatArray, IndexArray
from nlframe.domains.base import FREE, Domain
from nlframe.errors import InputError
from nlframe.functions import Data, PointFunction

REST = "rest"

T = TypeVar("T")
ByName = Mapping[str, T] | Mapping[int, T] | Mapping[str | int, T]  # A block's number stands for its name.


class Condition(ABC):
    """What holds on a part of the surface. A discretization asks a condition what it adds, and not what it is."""

    value: Data

    @property
    @abstractmethod
    def is_wall(self) -> bool:
        """Whether bonds end at the surface. If not, they reach into a collar beyond it."""

    @property
    @abstractmethod
    def fixes_value(self) -> bool:
        """Whether it adds bonds to points where u is `value`. If not, it adds the load `value` per unit area."""


@dataclass(frozen=True)
class Dirichlet(Condition):
    """u is given: on the whole collar of one horizon outside the domain, or on the surface alone.

    Parameters
    ----------
    value : float or callable
    on : {"collar", "surface"}
        Use the collar if u is known there. Use the surface for the classical boundary condition, which is met with
        second order towards the local limit.

    Examples
    --------
    >>> nl.Dirichlet(20.0, on="surface")
    Dirichlet(value=20.0, on='surface')
    """

    value: Data
    on: str = "collar"

    def __post_init__(self) -> None:
        checks.one_of("Dirichlet: on", self.on, ["collar", "surface"])
        PointFunction("The Dirichlet value", self.value)

    @property
    def is_wall(self) -> bool:
        return self.on == "surface"

    @property
    def fixes_value(self) -> bool:
        return True


@dataclass(frozen=True)
class Flux(Condition):
    """The flux a du/dn is given on the surface, along the outward normal.

    Parameters
    ----------
    value : float or callable
        Per unit area. Positive flows in, and 0 insulates.

    Examples
    --------
    >>> ends = {"xmin": nl.Dirichlet(0.0, on="surface"), "xmax": nl.Flux(3.0)}
    >>> result = nl.solve(nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.28), boundary=ends), nl.Meshfree(0.1))
    >>> print(result.flows["xmin"])
    mean -3, std 0
    """

    value: Data = 0.0

    def __post_init__(self) -> None:
        PointFunction("The flux", self.value)

    @property
    def is_wall(self) -> bool:
        return True

    @property
    def fixes_value(self) -> bool:
        return False


Boundary = Condition | Data | ByName[Condition | Data]


def by_name(what: str, given: ByName[T], known: tuple[str, ...]) -> dict[str, T]:
    """A dict keyed by boundary or region names, checked, with "rest" last."""
    named = {str(name): value for name, value in given.items()}
    for name in named:
        if name not in known and name != REST:
            raise InputError(
                f"The domain has no {what} named {name!r}. It has: {checks.listing(known[:40])}. "
                f"The name {REST!r} takes whatever is not named."
            )
    if not named:
        raise InputError(f"The dict by {what} name is empty. Give an entry, such as {{{REST!r}: 1.0}}.")
    return dict(sorted(named.items(), key=lambda item: item[0] == REST))


class Conditions:
    """A problem's conditions, numbered: their `names`, `data`, and what they say of themselves, as arrays.

    Where names overlap, the first listed holds. Where two meet at a corner of a box, that of higher `precedence` does.
    """

    def __init__(self, domain: Domain, boundary: Boundary) -> None:
        self._domain = domain
        named = by_name("boundary", boundary, domain.boundaries) if isinstance(boundary, Mapping) else {REST: boundary}
        own = domain.own_cloud()
        if own is not None and own.has_collar:
            named = {FREE: named.pop(FREE, Flux(0.0)), **named}
        missing = [name for name in domain.boundaries if name not in named]
        if domain.fills_bounds() and REST not in named and missing:
            raise self._uncovered(f"The boundary {checks.listing(missing)}")
        conditions = [given if isinstance(given, Condition) else _dirichlet(given) for given in named.values()]
        self.names = list(named)
        self.same_everywhere = self.names == [REST]
        self.is_wall = np.array([condition.is_wall for condition in conditions])
        self.fixes_value = np.array([condition.fixes_value for condition in conditions])
        self.precedence = np.select([~self.is_wall, self.fixes_value], [2, 1], 0)
        self.data = [
            PointFunction("The boundary data" + ("" if len(named) == 1 else f" on {name!r}"), condition.value)
            for name, condition in zip(named, conditions)
        ]
        # One wall can be mirrored as a whole if its conditions are alike: Dirichlet data of one kind, or the same flux.
        traits = [(c.is_wall, c.fixes_value, None if c.fixes_value else c.value) for c in conditions]
        self.likeness = np.array([traits.index(trait) for trait in traits])

    def _uncovered(self, where: str) -> InputError:
        return InputError(
            f"{where} has no condition. Name it in `boundary` (the domain has: "
            f"{checks.listing(self._domain.boundaries[:40])}), or add {REST!r} for all that is not named."
        )

    def at(self, x: FloatArray) -> IndexArray:
        """The number of the condition at each of these points of the surface."""
        numbers = np.full(len(x), -1)
        for number, name in enumerate(self.names if len(x) else []):
            here = numbers < 0
            if name != REST:
                here &= self._domain.on_boundary(name, x)
            numbers[here] = number
        if (numbers < 0).any():
            raise self._uncovered(f"The part of the boundary at {checks.place(x[np.argmin(numbers)])}")
        return numbers


def _dirichlet(value: Data) -> Dirichlet:
    if isinstance(value, type):
        raise InputError(f"The boundary condition is the class {value.__name__} itself. Call it, as in Flux(0.0).")
    return Dirichlet(value)
