"""The built-in discretizations."""

from numpy.typing import ArrayLike

from nlframe import checks
from nlframe.discretization import lattice, scattered
from nlframe.discretization.base import Discretization
from nlframe.discretization.patch import Patch, Size
from nlframe.discretization.weights import OptimisedRule
from nlframe.domains.point_cloud import PointCloud, as_cloud
from nlframe.errors import InputError
from nlframe.inheritance import keeps_method
from nlframe.parallel.communicator import Comm
from nlframe.problem.problem import Problem, model_of


class Meshfree(Discretization):
    """Optimisation-based quadrature: weights that integrate γ·p exactly for every polynomial p up to a degree.

    Give `spacing` or `points`. A `CloudDomain` needs neither.

    Parameters
    ----------
    spacing : float, optional
        For the lattice k·spacing.
    points : PointCloud or (n, d) array_like, optional
        Those outside the domain are the collar; one is added if it is missing.
    degree : int
        From 2 to 7.
    centered : bool
        Whether to take the lattice (k + 1/2)·spacing instead.
    partial_volumes : bool
        Whether each neighbour on the lattice starts from the part of its cell that lies within the horizon. With
        `centered` in a box, that gives second order at a fixed horizon.

    Examples
    --------
    >>> nl.Meshfree(0.01, centered=True)
    Meshfree(spacing=0.01, degree=3, centered=True)
    """

    partial_volumes = False

    def __init__(
        self,
        spacing: float | None = None,
        points: PointCloud | ArrayLike | None = None,
        degree: int = 3,
        centered: bool = False,
        partial_volumes: bool = False,
    ) -> None:
        if spacing is not None and points is not None:
            raise InputError("Meshfree: give spacing or points, not both.")
        if centered and spacing is None:
            raise InputError("Meshfree: centered=True shifts a lattice, so it needs spacing=.")
        if partial_volumes and spacing is None:
            raise InputError("Meshfree: partial_volumes=True cuts the cells of a lattice, so it needs spacing=.")
        self.spacing = None if spacing is None else checks.positive("Meshfree: spacing", spacing)
        self.points = None if points is None else as_cloud(points)
        self.degree = checks.whole("Meshfree: degree", degree, 2, 7)
        self.centered = bool(centered)
        self.partial_volumes = bool(partial_volumes)

    def _cloud(self, problem: Problem) -> PointCloud:
        if self.points is not None:
            return self.points
        own = problem.domain.own_cloud()
        if own is None:
            raise InputError("Meshfree needs spacing= for a lattice, or points= for a cloud.")
        return own.cloud

    def discretize(self, problem: Problem, comm: Comm) -> Patch:
        if self.spacing is None:
            return self.on_points(problem, comm, self._cloud(problem), OptimisedRule(self.degree))
        rule = OptimisedRule(self.degree, self.partial_volumes)
        return self.on_lattice(problem, comm, self.spacing, rule, self.centered)

    def exact_degree(self) -> int:
        return self.degree

    def with_spacing(self, spacing: float) -> Discretization | None:
        if self.spacing is None or not keeps_method(self, Meshfree.discretize):
            return None
        return Meshfree(spacing, degree=self.degree, centered=self.centered, partial_volumes=self.partial_volumes)

    def size(self, problem: Problem) -> Size:
        if self.spacing is None:
            return scattered.size(model_of(problem), self._cloud(problem))
        return lattice.size(model_of(problem), self.spacing)

    def __repr__(self) -> str:
        arguments = []
        if self.spacing is not None:
            arguments.append(f"spacing={self.spacing:g}")
        if self.points is not None:
            arguments.append(f"points={self.points!r}")
        arguments.append(f"degree={self.degree}")
        if self.centered:
            arguments.append("centered=True")
        if self.partial_volumes:
            arguments.append("partial_volumes=True")
        return f"{type(self).__name__}({', '.join(arguments)})"


class Midpoint(Discretization):
    """The textbook rule, for comparison: each neighbour weighs its cell's volume.

    It converges at a fixed horizon, but not to the local limit when horizon and spacing shrink together.

    Parameters
    ----------
    spacing : float

    Examples
    --------
    >>> nl.Midpoint(0.01)
    Midpoint(spacing=0.01)
    """

    def __init__(self, spacing: float) -> None:
        self.spacing = checks.positive("Midpoint: spacing", spacing)

    def discretize(self, problem: Problem, comm: Comm) -> Patch:
        return self.on_lattice(problem, comm, self.spacing, lambda z, volumes: volumes)

    def size(self, problem: Problem) -> Size:
        return lattice.size(model_of(problem), self.spacing)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(spacing={self.spacing:g})"
