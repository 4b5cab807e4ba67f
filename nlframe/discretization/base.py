"""The abstract `Discretization`."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from numpy.typing import ArrayLike

from nlframe.arrays import FloatArray
from nlframe.discretization import lattice, scattered
from nlframe.discretization.patch import Patch, Size
from nlframe.discretization.weights import PlainRule, Rule
from nlframe.domains.point_cloud import PointCloud, as_cloud
from nlframe.parallel.communicator import Comm, Communicator
from nlframe.problem.problem import Problem, model_of

Weights = Callable[[FloatArray, FloatArray], ArrayLike] | Rule


class Discretization(ABC):
    """A quadrature of the nonlocal operator. A subclass writes `discretize`, as a call of `on_lattice` or `on_points`.

    Both take the rule as a function `weights(z, volumes)`. For a batch of bonds it gets the (m, d) offsets to the
    neighbours and the neighbours' volumes, and returns (m,) weights w with `∫ γ q dy ≈ Σ γ q w`. On a lattice the
    batch is the one stencil that all rows share. Partition, ghosts and boundary conditions are taken care of. Walls
    conserve if the weights are the same for z and its reflections in the axes.

    Examples
    --------
    >>> class Cells(nl.Discretization):
    ...     def discretize(self, problem, comm):
    ...         return self.on_lattice(problem, comm, 0.1, lambda z, volumes: volumes)
    >>> nl.solve(nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.35)), Cells()).statistics["unknowns"]
    9
    """

    @abstractmethod
    def discretize(self, problem: Problem, comm: Comm) -> Patch:
        """This rank's points, bonds and weights. Collective.

        Parameters
        ----------
        problem : Problem
        comm : mpi4py communicator or None
            None stands for all ranks. A subclass hands on what it gets, which from `solve` is nlframe's own wrapper.

        Returns
        -------
        Patch
            An internal object, to be returned as it is.

        Examples
        --------
        >>> rod = nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.35))
        >>> nl.Meshfree(0.1).discretize(rod, None)
        <Patch of 9 of the 9 unknowns, with 54 bonds>
        """

    def size(self, problem: Problem) -> Size | None:
        """A quick estimate of the size, if there is one. `solve` chooses its groups and checks memory from it."""
        return None

    def exact_degree(self) -> int:
        """The degree of the polynomials that the weights are known to integrate exactly."""
        return 0

    def with_spacing(self, spacing: float) -> "Discretization | None":
        """The same rule on another lattice, if it converges to the local limit as spacing and horizon shrink."""
        return None

    @staticmethod
    def on_lattice(problem: Problem, comm: Comm, spacing: float, weights: Weights, centered: bool = False) -> Patch:
        """Discretize on the points k·spacing, for integer k. Collective.

        Parameters
        ----------
        problem : Problem
        comm : mpi4py communicator or None
            None stands for all ranks. A subclass hands on what it gets, which from `solve` is nlframe's own wrapper.
        spacing : float
        weights : callable
        centered : bool
            Whether to take (k + 1/2)·spacing instead.

        Returns
        -------
        Patch
            An internal object, to be returned as it is.

        Examples
        --------
        >>> rod = nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.35))
        >>> nl.Discretization.on_lattice(rod, None, 0.1, lambda z, volumes: volumes, centered=True)
        <Patch of 10 of the 10 unknowns, with 60 bonds>
        """
        return lattice.discretize(model_of(problem), Communicator.of(comm), spacing, centered, _rule(weights))

    @staticmethod
    def on_points(problem: Problem, comm: Comm, points: PointCloud | ArrayLike, weights: Weights) -> Patch:
        """Discretize on given points. Collective.

        Parameters
        ----------
        problem : Problem
        comm : mpi4py communicator or None
            None stands for all ranks. A subclass hands on what it gets, which from `solve` is nlframe's own wrapper.
        points : PointCloud or (n, d) array_like
        weights : callable

        Returns
        -------
        Patch
            An internal object, to be returned as it is.

        Examples
        --------
        >>> rod = nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.35))
        >>> nl.Discretization.on_points(rod, None, np.linspace(0.05, 0.95, 10), lambda z, volumes: volumes)
        <Patch of 10 of the 10 unknowns, with 60 bonds>
        """
        return scattered.discretize(model_of(problem), Communicator.of(comm), as_cloud(points), _rule(weights))

    def __repr__(self) -> str:
        settings = [f"{name}={value!r}" for name, value in vars(self).items() if isinstance(value, int | float | str)]
        return f"{type(self).__name__}({', '.join(settings)})"


def _rule(weights: Weights) -> Rule:
    return weights if isinstance(weights, Rule) else PlainRule(weights)
