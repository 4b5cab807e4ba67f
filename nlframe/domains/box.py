"""Intervals, rectangles and bricks."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from nlframe import checks
from nlframe.arrays import FloatArray, Mask, lengths
from nlframe.domains.base import Domain, bounds_of
from nlframe.inheritance import keeps_method


class Box(Domain):
    """An interval, a rectangle or a brick. Its faces are the boundaries "xmin", "xmax", "ymin", and so on.

    Parameters
    ----------
    lower, upper : float or (d,) array_like
        Opposite corners.

    Attributes
    ----------
    volume : float
        The length, area or volume.

    Examples
    --------
    >>> nl.Box([0, 0], [2, 1]).boundaries
    ('xmin', 'xmax', 'ymin', 'ymax')
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self.bounds = (checks.position("Box: lower", lower), checks.position("Box: upper", upper))
        bounds_of(self)

    @property
    def volume(self) -> float:
        """The length, area or volume."""
        return float(np.prod(self.bounds[1] - self.bounds[0]))

    @functools.cached_property
    def boundaries(self) -> tuple[str, ...]:
        return tuple(axis + end for axis in "xyz"[: self.dim] for end in ("min", "max"))

    def signed_distance(self, x: FloatArray) -> FloatArray:
        x = checks.positions("x", x, self.dim).T
        excess = np.array([np.maximum(low - row, row - high) for row, low, high in zip(x, *self.bounds)])
        return lengths(np.maximum(excess, 0).T) + np.minimum(excess.max(axis=0), 0)

    def _closest_on_pieces(self, x: FloatArray) -> list[FloatArray]:
        nearest = np.clip(x, *self.bounds)
        axes = np.arange(self.dim)
        return [np.where(axes == axis, corner, nearest) for axis in axes for corner in self.bounds]

    def fills_bounds(self) -> bool:
        return keeps_method(self, Box.signed_distance)

    def flat_facets(self) -> tuple[FloatArray, FloatArray] | None:
        if not self.fills_bounds():
            return None
        simplices = np.array(
            {1: [[[]]], 2: [[[0], [1]]], 3: [[[0, 0], [1, 0], [1, 1]], [[0, 0], [1, 1], [0, 1]]]}[self.dim]
        )
        faces = [(axis, end) for axis in range(self.dim) for end in (0, 1)]
        at_upper = np.concatenate([np.insert(simplices, axis, end, axis=2) for axis, end in faces]) > 0
        normals = np.array([(2 * end - 1) * np.eye(self.dim)[axis] for axis, end in faces])
        return np.where(at_upper, self.bounds[1], self.bounds[0]), np.repeat(normals, len(simplices), axis=0)

    def project(self, x: FloatArray) -> FloatArray:
        closest = np.array(self._closest_on_pieces(x))
        return closest[np.argmin(lengths(closest - x), axis=0), np.arange(len(x))]

    def on_boundary(self, name: str, x: FloatArray) -> Mask:
        axis, end = divmod(self.boundaries.index(name), 2)
        return abs(x[:, axis] - self.bounds[end][axis]) <= 1e-11 * (self.bounds[1] - self.bounds[0])[axis]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.bounds[0].tolist()}, {self.bounds[1].tolist()})"
