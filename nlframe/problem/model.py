"""`Model`: what the discretization, the solvers and the study see of a `Problem`."""

import functools
from dataclasses import dataclass

from nlframe.domains.base import Domain
from nlframe.domains.cracks import Crack
from nlframe.functions import PointFunction
from nlframe.kernels.base import NormalisedKernel
from nlframe.problem.conditions import Conditions
from nlframe.problem.material import Material, Part
from nlframe.problem.sources import Sources
from nlframe.samplers.variables import Distribution, standardise


@dataclass(frozen=True)
class Model:
    """A problem's arguments, checked and each in one form.

    `initial` is None if the problem is steady, `capacity` if that is 1, and `reaction` if there is none.
    """

    domain: Domain
    gamma: NormalisedKernel
    material: Material
    capacity: Material | None
    reaction: Material | None
    conditions: Conditions
    sources: Sources
    cracks: tuple[Crack, ...]
    sharp: bool
    initial: PointFunction | None
    variables: tuple[Distribution, ...]

    @property
    def horizon(self) -> float:
        """The distance up to which points interact."""
        return self.gamma.horizon

    @property
    def materials(self) -> list[Material]:
        """The coefficient, and any capacity and reaction."""
        return [material for material in (self.material, self.capacity, self.reaction) if material is not None]

    @property
    def parts(self) -> list[Part]:
        """The parts of all of those."""
        return [part for material in self.materials for part in material.parts]

    @property
    def resistances(self) -> list[PointFunction]:
        """The film coefficients, and the cracks' resistances."""
        return [*self.conditions.films.values(), *(crack.contact for crack in self.cracks if crack.contact)]

    @property
    def functions(self) -> list[PointFunction]:
        """All numbers and functions that the user gave, but for subclasses of `Coefficient`."""
        coefficients = [part.traits.function for part in self.parts]
        found = [*coefficients, *self.sources.functions, *self.conditions.data, *self.resistances, self.initial]
        return [function for function in found if function is not None]

    @functools.cached_property
    def has_random_matrix(self) -> bool:
        """Whether more than the load may depend on xi."""
        return any(material.random for material in self.materials) or any(f.random for f in self.resistances)

    @functools.cached_property
    def is_rough(self) -> bool:
        """Whether some variable names a draw of a whole field."""
        return any(variable.is_key for variable in standardise(self.variables))

    @property
    def has_fixed_breaks(self) -> bool:
        """Whether something is known to conduct nothing, whatever xi is."""
        return any(crack.contact is None for crack in self.cracks) or any(p.vanishes for p in self.material.parts)

    @property
    def has_inner_walls(self) -> bool:
        """Whether long bonds must stop at something within the body."""
        return bool(self.cracks) or self.sharp
