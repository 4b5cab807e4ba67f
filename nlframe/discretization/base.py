"""The abstract `Discretization`."""

from abc import ABC, abstractmethod
from typing import Any

from nlframe.discretization import lattice, scattered
from nlframe.discretization.patch import Patch, Size
from nlframe.discretization.weights import PlainRule, Rule
from nlframe.domains.point_cloud import as_cloud
from nlframe.parallel.communicator import Comm, Communicator
from nlframe.problem.problem import Problem, model_of


class Discretization(ABC):
    """A quadrature of the nonlocal operator. A subclass writes `discretize`, as a call of `on_lattice` or `on_points`.

    Both take the rule as a function `weights(z, volumes)`. For a batch of bonds it gets the (m, d) offsets to the
    neighbours and the neighbours' volumes, and returns (m,) weights w with ∫ γ q dy ≈ Σ γ(|z|) q w. On a lattice the
    batch is the one stencil that all rows share. Partition, ghosts and boundary conditions are taken care of. Walls
    conserve if the weights are the same for z and its reflections in the axes.
    """

    @abstractmethod
    def discretize(self, problem: Problem, comm: Comm) -> Patch:
        """This rank's points, bonds and weights. Collective."""

    def size(self, problem: Problem) -> Size | None:
        """A quick estimate of the size, if there is one. `solve` chooses its groups and checks memory from it."""
        return None

    @staticmethod
    def on_lattice(problem: Problem, comm: Comm, spacing: float, weights: Any, centered: bool = False) -> Patch:
        """The points k·spacing for integer k or, if `centered`, (k + 1/2)·spacing. Collective."""
        return lattice.discretize(model_of(problem), Communicator.of(comm), spacing, centered, _rule(weights))

    @staticmethod
    def on_points(problem: Problem, comm: Comm, points: Any, weights: Any) -> Patch:
        """The points of a `PointCloud` or an (n, d) array. Collective."""
        return scattered.discretize(model_of(problem), Communicator.of(comm), as_cloud(points), _rule(weights))

    def __repr__(self) -> str:
        settings = [f"{name}={value!r}" for name, value in vars(self).items() if isinstance(value, int | float | str)]
        return f"{type(self).__name__}({', '.join(settings)})"


def _rule(weights: Any) -> Rule:
    return weights if isinstance(weights, Rule) else PlainRule(weights)
