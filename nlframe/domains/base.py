"""The abstract `Domain`, and the unions, intersections and differences of domains."""

import functools
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from nlframe import checks
from nlframe.arrays import Array, FloatArray, Mask, lengths, read_only
from nlframe.domains import implicit
from nlframe.domains.drawing import Drawing
from nlframe.domains.names import Names
from nlframe.domains.point_cloud import PointCloud
from nlframe.errors import InputError
from nlframe.functions import per_point
from nlframe.io import figures, paths

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FREE = "free"  # The boundary of a body of points that its collar does not cover.


@dataclass(frozen=True)
class OwnCloud:
    """The `cloud` that a body is made of, and the sides `steps` (d,) of the cells that give it its surface.

    `has_collar` says that some points were named as its collar. `collar_mask(horizon)` marks those, or the outer layer.
    """

    cloud: PointCloud
    steps: FloatArray
    has_collar: bool
    collar_mask: Callable[[float], Mask]


class Domain(ABC):
    """A bounded body in 1, 2 or 3 dimensions.

    A subclass writes `signed_distance` and gives `bounds = (lower, upper)`, the corners of a box around the body,
    as an attribute or a property. `a | b`, `a & b` and `a - b` are the union, intersection and difference.

    Attributes
    ----------
    dim : int
    boundaries, regions : tuple of str
        The names of the parts of the surface, and of the body, that can have a condition or a coefficient of their own.

    Examples
    --------
    >>> class Diamond(nl.Domain):
    ...     bounds = ([-1, -1], [1, 1])
    ...     def signed_distance(self, x):
    ...         return (abs(x).sum(axis=1) - 1) / 2**0.5
    >>> (Diamond() - nl.Ball([0, 0], 0.2)).contains([[0, 0], [0.5, 0], [0.9, 0.9]])
    array([False,  True, False])
    """

    @abstractmethod
    def signed_distance(self, x: FloatArray) -> FloatArray:
        """Distance from each point to the surface, negative inside.

        Any continuous function with that sign will do, if it is close to the distance near the surface.

        Parameters
        ----------
        x : (n, d) array

        Returns
        -------
        (n,) array

        Examples
        --------
        >>> nl.Ball([0, 0], 1).signed_distance([[0, 0], [3, 0]])
        array([-1.,  2.])
        """

    @functools.cached_property
    def dim(self) -> int:
        """The number of dimensions."""
        return len(bounds_of(self)[0])

    def contains(self, x: ArrayLike) -> Mask:
        """Whether each point lies strictly inside.

        Parameters
        ----------
        x : (n, d) array

        Returns
        -------
        (n,) array of bool

        Examples
        --------
        >>> nl.Box(0, 1).contains([0.5, 1.0])
        array([ True, False])
        """
        return distance_to(self, checks.positions("x", x, self.dim)) < 0

    @functools.cached_property
    def boundaries(self) -> tuple[str, ...]:
        """Names of the parts of the surface that can have a condition of their own."""
        return ()

    @functools.cached_property
    def regions(self) -> tuple[str, ...]:
        """Names of the parts of the body that can have a coefficient of their own."""
        return ()

    def on_boundary(self, name: str, x: FloatArray) -> Mask:
        """Whether each point of the surface belongs to a named boundary.

        Parameters
        ----------
        name : str
            One of `boundaries`.
        x : (n, d) array

        Returns
        -------
        (n,) array of bool

        Examples
        --------
        >>> nl.Box(0, 1).on_boundary("xmax", np.array([[0.0], [1.0]]))
        array([False,  True])
        """
        return np.zeros(len(x), dtype=bool)

    def in_region(self, name: str, x: FloatArray) -> Mask:
        """Whether each point belongs to a named region. Outside points go with the nearest part.

        Parameters
        ----------
        name : str
            One of `regions`.
        x : (n, d) array

        Returns
        -------
        (n,) array of bool

        Examples
        --------
        >>> nl.read_domain("part.msh").in_region("steel", np.array([[0.1, 0.5], [1.9, 0.5]]))
        array([ True, False])
        """
        return np.zeros(len(x), dtype=bool)

    def project(self, x: FloatArray) -> FloatArray:
        """The nearest point of the surface to each point. Unless a subclass writes this, it is found numerically.

        Parameters
        ----------
        x : (n, d) array

        Returns
        -------
        (n, d) array

        Examples
        --------
        >>> nl.Ball([0, 0], 1).project(np.array([[0.0, 3.0]]))
        array([[0., 1.]])
        """
        return implicit.closest_points(lambda y: distance_to(self, y), x, diameter(self))

    def _closest_on_pieces(self, x: FloatArray) -> list[FloatArray]:
        """The nearest point of each smooth piece of the surface; a combination may have cut the nearest piece away."""
        return [self.project(x)]

    def flat_facets(self) -> tuple[FloatArray, FloatArray] | None:
        """The surface as simplices, if it is made of them. Walls follow these exactly, and are otherwise traced.

        Returns
        -------
        tuple or None
            The corners (m, d, d) and the outward unit normals (m, d).

        Examples
        --------
        >>> corners, normals = nl.Box([0, 0], [1, 1]).flat_facets()
        >>> corners.shape
        (4, 2, 2)
        """
        return None

    def fills_bounds(self) -> bool:
        """Whether the body is the whole box of its `bounds`. A random field's modes are then far quicker to find.

        Returns
        -------
        bool

        Examples
        --------
        >>> nl.Box(0, 1).fills_bounds(), nl.Ball([0, 0], 1).fills_bounds()
        (True, False)
        """
        return False

    def region_voxel(self) -> FloatArray | None:
        """The sides (d,) of the voxels, from the origin, that its regions are made of, if they are."""
        return None

    def own_cloud(self) -> OwnCloud | None:
        """The points that the body is made of, if it is."""
        return None

    def plot(self, path: paths.PathLike | None = None) -> "Figure":
        """Draw the body, with a colour for each of its named boundaries and regions.

        Parameters
        ----------
        path : str or Path, optional
            The picture file to write. Without it the figure is shown.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> plate = nl.Box([0, 0], [2, 1]) - nl.Ball([1, 0.5], 0.2, name="hole")
        >>> figure = plate.plot("plate.png")
        """
        own = self.own_cloud()
        held = own.cloud.points[own.collar_mask(0.0)] if own is not None and own.has_collar else np.zeros((0, self.dim))
        figure = Drawing(self, *bounds_of(self), held).figure(on_screen=path is None)
        token = f"{zlib.crc32(repr(self).encode()):08x}"
        return figures.finish(figure, None if path is None else paths.as_path(path), token)

    def __repr__(self) -> str:
        try:
            extent = " from " + " to ".join(map(checks.place, bounds_of(self)))
        except InputError:
            return f"<{type(self).__name__} without bounds>"
        return f"<{type(self).__name__}{extent}{self._names_shown()}>"

    def _names_shown(self) -> str:
        named = {"boundaries": self.boundaries, "regions": self.regions}
        return "".join(f"; {kind}: {checks.listing(names, most=12)}" for kind, names in named.items() if names)

    def __or__(self, other: "Domain") -> "Domain":
        return Combination("|", self, other)

    def __and__(self, other: "Domain") -> "Domain":
        return Combination("&", self, other)

    def __sub__(self, other: "Domain") -> "Domain":
        return Combination("-", self, other)


def bounds_of(domain: Domain) -> tuple[FloatArray, FloatArray]:
    """A domain's `bounds`, checked, as two arrays."""
    name = type(domain).__name__
    try:
        lower, upper = domain.bounds  # type: ignore[attr-defined]  # An attribute or a property.
    except (AttributeError, TypeError, ValueError):
        raise InputError(f"{name} needs `bounds = (lower, upper)`, the corners of a box that holds it.") from None
    lower = checks.position(f"{name}'s lower bound", lower)
    upper = checks.position(f"{name}'s upper bound", upper)
    if lower.shape != upper.shape or not (lower < upper).all():
        raise InputError(
            f"{name} has lower corner {checks.place(lower)} and upper corner {checks.place(upper)}. "
            "Give both the same number of coordinates, with lower < upper on every axis."
        )
    return lower, upper


def diameter(domain: Domain) -> float:
    """The diagonal of the domain's bounds."""
    lower, upper = bounds_of(domain)
    return float(lengths(upper - lower))


def distance_to(domain: Domain, x: FloatArray) -> FloatArray:
    """`domain.signed_distance(x)`, checked."""
    if len(x) == 0:
        return np.zeros(0)
    return per_point(f"{type(domain).__name__}.signed_distance", domain.signed_distance(read_only(x)), x)


class Combination(Domain):
    """Two domains joined by "|", "&" or "-". Its distance has the right sign, and is exact away from the joints."""

    def __init__(self, operator: str, first: Domain, second: Domain) -> None:
        checks.instance(f"The right side of {operator}", second, Domain, "Ball([0, 0], 1)")
        if first.dim != second.dim:
            raise InputError(f"A {first.dim}-D and a {second.dim}-D domain cannot be combined. Use one dimension.")
        self._operator = operator
        self.parts = (first, second)
        lower, upper = bounds_of(first)
        other_lower, other_upper = bounds_of(second)
        if operator == "|":
            lower = np.minimum(lower, other_lower)
            upper = np.maximum(upper, other_upper)
        elif operator == "&":
            lower = np.maximum(lower, other_lower)
            upper = np.minimum(upper, other_upper)
            if not (lower < upper).all():
                raise InputError("The two domains do not overlap, so their intersection is empty. Move one of them.")
        self.bounds = (lower, upper)
        self._size = float(lengths(upper - lower))

    def _combine(self, first: Array, second: Array) -> Array:
        if self._operator == "|":
            return np.minimum(first, second)
        return np.maximum(first, second if self._operator == "&" else -second)

    def holds(self, in_first: Mask, in_second: Mask) -> Mask:
        """Whether points are in the body, given whether they are in each of its `parts`."""
        return self._combine(np.where(in_first, -1, 1), np.where(in_second, -1, 1)) < 0

    def signed_distance(self, x: FloatArray) -> FloatArray:
        x = checks.positions("x", x, self.dim)
        first, second = (distance_to(part, x) for part in self.parts)
        distance = self._combine(first, second)
        # Where the two surfaces coincide the formula gives 0, though there may be no surface: at the seam of two
        # abutting boxes, say. Look around such points.
        shared = np.flatnonzero(np.maximum(abs(first), abs(second)) < 1e-9 * self._size)
        if len(shared):
            around = [x[shared] + 1e-7 * self._size * step for step in implicit.diagonals(self.dim)]
            inside = np.array([self._combine(*(distance_to(part, y) for part in self.parts)) < 0 for y in around])
            distance[shared[inside.all(axis=0)]] = -1e-5 * self._size
            distance[shared[~inside.any(axis=0)]] = 1e-5 * self._size
        return distance

    def _on_surface(self, domain: Domain, x: FloatArray) -> Mask:
        return abs(distance_to(domain, x)) < 1e-9 * self._size

    def _closest_on_pieces(self, x: FloatArray) -> list[FloatArray]:
        return [*self.parts[0]._closest_on_pieces(x), *self.parts[1]._closest_on_pieces(x)]

    def project(self, x: FloatArray) -> FloatArray:
        closest = np.array(self._closest_on_pieces(x))
        gaps = lengths(closest - x)
        valid = np.array([self._on_surface(self, point) for point in closest])
        # A point that was cut away, and is nearer than every valid one, slides to the joint of the two surfaces.
        sliding = ~valid & (gaps < np.where(valid, gaps, np.inf).min(axis=0))
        if sliding.any():
            joints = closest[sliding]
            moving = np.arange(len(joints))
            for _ in range(200):
                moved = self.parts[0].project(self.parts[1].project(joints[moving]))
                still = lengths(moved - joints[moving]) < 1e-13 * self._size
                joints[moving] = moved
                moving = moving[~still]
                if len(moving) == 0:
                    break
            closest[sliding] = joints
            valid[sliding] = self._on_surface(self, joints)
        best = np.argmin(lengths(closest - x) + np.where(valid, 0, 4 * self._size), axis=0)
        return closest[best, np.arange(len(x))]

    @functools.cached_property
    def boundaries(self) -> tuple[str, ...]:
        return Names.of_all([part.boundaries for part in self.parts])

    @functools.cached_property
    def regions(self) -> tuple[str, ...]:
        return Names.of_all([part.regions for part in self._bodies()])

    def _bodies(self) -> tuple[Domain, ...]:
        return self.parts[:1] if self._operator == "-" else self.parts

    def on_boundary(self, name: str, x: FloatArray) -> Mask:
        # The walls of a box-shaped hole must not answer to the outer box's "xmin".
        owners = [part for part in self._bodies() if name in part.boundaries] or [self.parts[1]]
        return np.any([self._on_surface(part, x) & part.on_boundary(name, x) for part in owners], axis=0)

    def in_region(self, name: str, x: FloatArray) -> Mask:
        bodies = self._bodies()
        found = [part.in_region(name, x) if name in part.regions else np.zeros(len(x), bool) for part in bodies]
        if self._operator != "|":
            return np.any(found, axis=0)
        return np.where(distance_to(bodies[0], x) <= distance_to(bodies[1], x), found[0], found[1])

    def __repr__(self) -> str:
        return f"({self.parts[0]!r} {self._operator} {self.parts[1]!r})"
