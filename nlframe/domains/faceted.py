"""Domains that are bounded by flat facets, and `Polygon`."""

import functools
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from nlframe import checks
from nlframe.arrays import FloatArray, IndexArray, Mask, chunks
from nlframe.domains.base import Domain
from nlframe.domains.surface import Surface
from nlframe.errors import InputError
from nlframe.inheritance import keeps_method


class FacetedDomain(Domain):
    """The inside of a `Surface`. `named` holds, for each boundary name, a flag per facet."""

    def __init__(self, surface: Surface, named: Mapping[str, Mask]) -> None:
        self._surface = surface
        self._named = {name: flags for name, flags in named.items() if flags.any()}
        self.bounds = surface.bounds

    @property
    def volume(self) -> float:
        """The length, area or volume."""
        return self._surface.volume

    @functools.cached_property
    def boundaries(self) -> tuple[str, ...]:
        return tuple(self._named)

    def signed_distance(self, x: FloatArray) -> FloatArray:
        return self._surface.signed_distance(checks.positions("x", x, self.dim))

    def flat_facets(self) -> tuple[FloatArray, FloatArray] | None:
        if not keeps_method(self, FacetedDomain.signed_distance):
            return None
        return self._surface.corners, self._surface.normals

    def project(self, x: FloatArray) -> FloatArray:
        return self._surface.closest(x)[1]

    def on_boundary(self, name: str, x: FloatArray) -> Mask:
        return self._named[name][self._surface.closest(x)[0]]


class Polygon(FacetedDomain):
    """The inside of a closed line. The edge from vertex k to the next is the boundary "edge<k>".

    Parameters
    ----------
    vertices : (n, 2) array_like
        In either order around the body.

    Attributes
    ----------
    volume : float
        The length, area or volume.

    Examples
    --------
    >>> nl.Polygon([[0, 0], [2, 0], [0, 1]]).volume
    1.0
    """

    def __init__(self, vertices: ArrayLike) -> None:
        self.vertices = checks.positions("Polygon: vertices", vertices, 2).copy()
        starts = np.flatnonzero((self.vertices != np.roll(self.vertices, -1, axis=0)).any(axis=1))
        if len(starts) < 3:
            raise InputError(f"A Polygon needs at least 3 different vertices, not {len(starts)}.")
        edges = np.column_stack([starts, np.roll(starts, -1)])
        corners = self.vertices[edges] - self.vertices[0]
        _refuse_crossings(corners, starts)
        area = _cross(corners[:, 0], corners[:, 1]).sum() / 2
        if abs(area) <= 1e-12 * np.ptp(self.vertices, axis=0).max() ** 2:
            raise InputError("The Polygon has no area: its vertices lie on one line. Check them.")
        super().__init__(Surface(self.vertices, edges if area > 0 else edges[:, ::-1]), {})
        self._starts = starts

    @functools.cached_property
    def boundaries(self) -> tuple[str, ...]:
        return tuple(f"edge{start}" for start in self._starts)

    def on_boundary(self, name: str, x: FloatArray) -> Mask:
        return self._starts[self._surface.closest(x)[0]] == int(name.removeprefix("edge"))


def _cross(a: FloatArray, b: FloatArray) -> FloatArray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _refuse_crossings(edges: FloatArray, numbers: IndexArray) -> None:
    lower = edges.min(axis=1)
    upper = edges.max(axis=1)

    def straddles(a: FloatArray, b: FloatArray) -> Mask:
        along = a[:, 1] - a[:, 0]
        return np.sign(_cross(along, b[:, 0] - a[:, 0])) * np.sign(_cross(along, b[:, 1] - a[:, 0])) <= 0

    for part in chunks(len(edges), len(edges)):
        i, j = np.nonzero(((lower[part, None] <= upper) & (upper[part, None] >= lower)).all(axis=2))
        i += part.start
        apart = (j - i > 1) & (j - i < len(edges) - 1)
        i = i[apart]
        j = j[apart]
        crossing = np.flatnonzero(straddles(edges[i], edges[j]) & straddles(edges[j], edges[i]))
        if len(crossing):
            raise InputError(
                f"Polygon: edges {numbers[i[crossing[0]]]} and {numbers[j[crossing[0]]]} cross or touch. List the "
                "vertices in order around the body, and cut holes with `-`."
            )
