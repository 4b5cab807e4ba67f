"""Intervals, disks and spheres."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from nlframe import checks
from nlframe.arrays import FloatArray, Mask, ball_volume, lengths
from nlframe.domains.base import Domain


class Ball(Domain):
    """An interval, a disk or a solid sphere.

    Parameters
    ----------
    center : float or (d,) array_like
    radius : float
    name : str, optional
        The boundary name of its surface.

    Attributes
    ----------
    volume : float
        The length, area or volume.

    Examples
    --------
    >>> (nl.Ball([0, 0], 1, name="rim") - nl.Ball([0, 0], 0.2, name="hole")).boundaries
    ('rim', 'hole')
    """

    def __init__(self, center: ArrayLike, radius: float, *, name: str | None = None) -> None:
        self.center = checks.position("Ball: center", center)
        self.radius = checks.positive("Ball: radius", radius)
        self.bounds = (self.center - self.radius, self.center + self.radius)
        self._names = () if name is None else (str(name),)

    @property
    def volume(self) -> float:
        """The length, area or volume."""
        return ball_volume(self.dim) * self.radius**self.dim

    @functools.cached_property
    def boundaries(self) -> tuple[str, ...]:
        return self._names

    def signed_distance(self, x: FloatArray) -> FloatArray:
        return lengths(checks.positions("x", x, self.dim) - self.center) - self.radius

    def project(self, x: FloatArray) -> FloatArray:
        outward = x - self.center
        outward[lengths(outward) == 0, 0] = self.radius
        return self.center + outward * (self.radius / lengths(outward))[:, None]

    def on_boundary(self, name: str, x: FloatArray) -> Mask:
        return np.ones(len(x), dtype=bool)

    def __repr__(self) -> str:
        named = "".join(f", name={name!r}" for name in self._names)
        return f"{type(self).__name__}({self.center.tolist()}, {self.radius}{named})"
