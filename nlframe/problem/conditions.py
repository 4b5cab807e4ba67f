"""Boundary conditions, and which part of the surface has which."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nlframe import checks
from nlframe.arrays import FloatArray, IndexArray
from nlframe.domains.base import FREE, Domain
from nlframe.errors import InputError
from nlframe.functions import Data, PointFunction, not_negative
from nlframe.problem.names import REST, ByName, by_name

ONE_VALUE_OUTSIDE = "With an infinite horizon, u outside the body is one number, which may depend on xi and t."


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

    @property
    def conducts(self) -> bool:
        """Whether its bonds carry anything. If not, the values that it fixes have no effect."""
        return True

    @property
    def film(self) -> Data | None:
        """A film coefficient, if it has one. It then adds bonds through that film to `value`, and no load."""
        return None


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


@dataclass(frozen=True)
class Robin(Condition):
    """Convection: a du/dn = coefficient·(ambient - u) on the surface, along the outward normal.

    Parameters
    ----------
    coefficient : float or callable
        The film coefficient, which is not negative. It may depend on x and xi.
    ambient : float or callable
        It may depend on x, xi and t.

    Examples
    --------
    >>> ends = {"xmin": nl.Dirichlet(30.0, on="surface"), "xmax": nl.Robin(2.0, ambient=0.0)}
    >>> result = nl.solve(nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.28), boundary=ends), nl.Meshfree(0.1))
    >>> print(result.flows["xmax"])
    mean -20, std 0
    """

    coefficient: Data
    ambient: Data = 0.0

    def __post_init__(self) -> None:
        not_negative("The film coefficient", self.coefficient, "Give its size: heat always flows towards the ambient.")
        PointFunction("The ambient value", self.ambient)

    @property
    def value(self) -> Data:  # type: ignore[override]
        return self.ambient

    @property
    def is_wall(self) -> bool:
        return True

    @property
    def fixes_value(self) -> bool:
        return False

    @property
    def film(self) -> Data:
        return self.coefficient


@dataclass(frozen=True)
class FreeSurface(Condition):
    """The free surface of peridynamics: bonds that leave the body are absent, and nothing makes up for them.

    The layer within a horizon of it conducts less than the rest. For a classical insulated wall, use `Flux(0)`.

    Examples
    --------
    >>> ends = {"xmin": 5.0, "xmax": nl.FreeSurface()}
    >>> result = nl.solve(nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.28), boundary=ends), nl.Meshfree(0.1))
    >>> np.allclose(result.mean, 5)
    True
    """

    value = 0.0

    @property
    def is_wall(self) -> bool:
        return False

    @property
    def fixes_value(self) -> bool:
        return True

    @property
    def conducts(self) -> bool:
        return False


Boundary = Condition | Data | ByName[Condition | Data]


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
        self.conducts = np.array([condition.conducts for condition in conditions])
        self.has_film = np.array([condition.film is not None for condition in conditions])
        self.is_dirichlet = self.fixes_value & self.conducts
        self.is_flux = ~self.fixes_value & ~self.has_film
        self.films = {
            number: PointFunction(f"The film coefficient on {name!r}", condition.film)
            for number, (name, condition) in enumerate(zip(named, conditions))
            if condition.film is not None
        }
        self.holds = self.is_dirichlet.copy()
        """Whether it ties the level of u."""
        self.holds[list(self.films)] = [not film.vanishes for film in self.films.values()]
        self.precedence = np.select([~self.conducts, ~self.is_wall, self.fixes_value], [3, 2, 1], 0)
        self.data = [
            PointFunction("The boundary data" + ("" if len(named) == 1 else f" on {name!r}"), condition.value)
            for name, condition in zip(named, conditions)
        ]
        # One wall can be mirrored as a whole if its conditions are alike: Dirichlet data of one kind, or the same flux.
        traits = [(c.is_wall, c.fixes_value, None if c.fixes_value else c.value) for c in conditions]
        self.can_be_mirrored = bool(self.conducts.all() and not self.films)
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
