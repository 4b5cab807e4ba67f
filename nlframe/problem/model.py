"""`Model`: what the discretization, the solvers and the study see of a `Problem`."""

from dataclasses import dataclass

from nlframe.domains.base import Domain
from nlframe.functions import PointFunction
from nlframe.kernels.base import NormalisedKernel
from nlframe.problem.conditions import Conditions
from nlframe.problem.material import Material
from nlframe.samplers.variables import Distribution


@dataclass(frozen=True)
class Model:
    """A problem's arguments, checked and each in one form. `initial` is None if the problem is steady."""

    domain: Domain
    gamma: NormalisedKernel
    material: Material
    conditions: Conditions
    source: PointFunction
    initial: PointFunction | None
    variables: tuple[Distribution, ...]

    @property
    def horizon(self) -> float:
        """The distance up to which points interact."""
        return self.gamma.horizon

    @property
    def functions(self) -> list[PointFunction]:
        """All numbers and functions that the user gave, but for subclasses of `Coefficient`."""
        coefficients = [part.traits.function for part in self.material.parts]
        found = [*coefficients, self.source, *self.conditions.data, self.initial]
        return [function for function in found if function is not None]
