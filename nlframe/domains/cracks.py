"""`Crack`."""

import math

import numpy as np
from numpy.typing import ArrayLike

from nlframe import checks
from nlframe.arrays import FloatArray, lengths, unit_vectors
from nlframe.domains.outline import simplex_areas
from nlframe.errors import InputError
from nlframe.functions import Data, not_negative

_FLAT = 1e-4  # Of a polygon's size: how far a vertex may lie off its plane, as when it is typed with few digits.


class Crack:
    """A cut through the body. It may cross other cracks, and reach beyond the body.

    Parameters
    ----------
    vertices : array_like
        A point in 1-D, a polyline (n, 2) in 2-D, or a plane polygon (n, 3) in 3-D.
    resistance : float or callable
        The jump of u over the normal flux; it may depend on x and xi. By default the crack insulates.

    Examples
    --------
    >>> ends = {"xmin": nl.Dirichlet(1.0, on="surface"), "xmax": nl.Dirichlet(0.0, on="surface")}
    >>> rod = nl.Problem(nl.Box(0, 1), nl.ConstantKernel(0.28), boundary=ends, cracks=[nl.Crack(0.43, resistance=3.0)])
    >>> print(nl.solve(rod, nl.Meshfree(0.1)).flows["xmin"])
    mean 0.25, std 0
    """

    def __init__(self, vertices: ArrayLike, resistance: Data = math.inf) -> None:
        self.vertices = checks.positions("Crack: vertices", vertices).copy()
        self._take(_simplices(self.vertices), resistance)

    @classmethod
    def of_simplices(cls, corners: FloatArray, resistance: Data) -> "Crack":
        """The crack made of these points, segments or triangles (m, d, d)."""
        crack = cls.__new__(cls)
        crack.vertices = np.unique(np.concatenate(corners), axis=0)
        crack._take(corners, resistance)
        return crack

    def _take(self, corners: FloatArray, resistance: Data) -> None:
        self.corners = corners[simplex_areas(corners) > 0]
        if len(self.corners) == 0:
            raise InputError("The Crack has no extent: its vertices coincide, or lie on one line. Check them.")
        self.resistance = resistance
        self.contact = None
        """The resistance as a function, unless the crack insulates."""
        if callable(resistance) or np.ndim(resistance) or resistance != math.inf:
            self.contact = not_negative("The crack's resistance", resistance, "Use 0 for perfect contact.")

    def __repr__(self) -> str:
        ends = " to ".join(dict.fromkeys(map(checks.place, self.vertices[[0, -1]])))
        kind = "insulating" if self.contact is None else f"resistance {self.resistance!r}"
        return f"<{type(self).__name__} through {ends}, {kind}>"


def _simplices(vertices: FloatArray) -> FloatArray:
    count, dim = vertices.shape
    if dim == 1 and count == 1:
        return vertices[None]
    if dim == 1 or count < dim:
        raise InputError(
            f"A Crack needs one point in 1-D, two or more (x, y) in 2-D, or three or more (x, y, z) in 3-D; it got "
            f"{count} in {dim}-D. For several cracks, list a Crack for each."
        )
    if dim == 2:
        return np.stack([vertices[:-1], vertices[1:]], axis=1)
    return _triangles(vertices)


def _triangles(vertices: FloatArray) -> FloatArray:
    import manifold3d

    centred = vertices - vertices.mean(axis=0)
    frame = np.linalg.svd(centred, full_matrices=False)[2]
    flat = centred @ frame[:2].T
    height = abs(centred @ frame[2]).max()
    if height > _FLAT * np.ptp(flat):
        raise InputError(
            f"A Crack in 3-D is a plane polygon, but a vertex lies {height:.3g} off its plane. Give a bent crack as "
            "several, such as triangles."
        )
    following = np.roll(flat, -1, axis=0)
    area = float(np.sum(flat[:, 0] * following[:, 1] - flat[:, 1] * following[:, 0])) / 2
    corners = vertices[manifold3d.triangulate([flat * [1, math.copysign(1, area)]])]
    if not math.isclose(simplex_areas(corners).sum(), abs(area), rel_tol=1e-6, abs_tol=1e-12 * np.ptp(flat) ** 2):
        raise InputError("The Crack's polygon crosses itself. List its vertices in order around it.")
    return corners


def rim_of(corners: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The ends (k, 1, 2) of a polyline or the outer edges (k, 2, 3) of triangles, and the unit way out from each."""
    dim = corners.shape[2]
    sides = np.concatenate([np.delete(corners, opposite, axis=1) for opposite in range(dim)])
    opposites = np.concatenate([corners[:, opposite] for opposite in range(dim)])
    numbers = np.unique(np.concatenate(sides), axis=0, return_inverse=True)[1]
    keys = np.sort(numbers.reshape(len(sides), -1), axis=1)
    _, kinds, counts = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    is_outer = counts[kinds.ravel()] == 1
    sides = sides[is_outer]
    outward = sides[:, 0] - opposites[is_outer]
    if dim == 3:
        along = unit_vectors(sides[:, 1] - sides[:, 0])
        outward -= along * np.sum(outward * along, axis=1, keepdims=True)
    return sides, outward / lengths(outward)[:, None]
