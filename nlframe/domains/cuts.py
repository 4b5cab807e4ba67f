"""`Cuts`: cracks as pieces no larger than a cell, and which segments they cut."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from nlframe.arrays import FloatArray, IndexArray, Mask, dot, lengths, unit_vectors
from nlframe.domains import clipping
from nlframe.domains.base import Domain, bounds_of, diameter, distance_to
from nlframe.domains.cracks import Crack, rim_of
from nlframe.domains.grid import Grid
from nlframe.domains.implicit import diagonals
from nlframe.domains.outline import Outline, simplex_areas
from nlframe.domains.surface import facet_normals

# In spacings. Points are shifted a little, so that one on a crack lies on one side of it. Pieces reach a little farther
# than that, so that nothing slips between two of them, and crossings that are closer still are one.
_SHIFT, _TOLERANCE, _SAME_CROSSING = 1e-5, 1e-5, 1e-3
_ONE_SHEET = 0.7  # Cracks that meet at under 45° are taken to abut, and their joint to count once.
AT_SURFACE = 0.05  # Spacings. A crack that ends so near the surface is meant to reach it.
_MOST_PIECES = 1 << 20  # A crack that needs more to be found inside lies on the surface.


@dataclass(frozen=True)
class Hits:
    """Each time that one of the `segments` crosses one of the `cracks`: the place, and the `cosines` to the normal."""

    segments: IndexArray
    cracks: IndexArray
    places: FloatArray
    cosines: FloatArray


class Cuts:
    """Pieces with these `corners` (m, d, d), of the cracks numbered `owners`, among points of this `spacing`."""

    def __init__(self, corners: FloatArray, spacing: float, owners: IndexArray | None = None) -> None:
        dim = corners.shape[2]
        normals = np.ones((len(corners), 1)) if dim == 1 else unit_vectors(facet_normals(corners))
        self.outline = Outline(corners, normals, np.ones(len(corners)), spacing, _TOLERANCE * spacing)
        self.owners = np.zeros(len(corners), dtype=int) if owners is None else owners
        self._tree = KDTree(self.outline.centroids)
        self._shift = _SHIFT * spacing * diagonals(dim)[0]

    @classmethod
    def of(cls, cracks: Sequence[Crack], domain: Domain, grid: Grid) -> "Cuts":
        """The cracks within the grid, in pieces that lie in one cell each."""
        parts = [_through_the_surface(crack.corners, domain, grid.spacing) for crack in cracks]
        owners = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
        pieces, parents = clipping.split_by_cells(np.concatenate(parts), grid)
        lower, upper = grid.bounds
        middles = pieces.mean(axis=1)
        kept = ((middles > lower) & (middles < upper)).all(axis=1)
        kept &= simplex_areas(pieces) > (_TOLERANCE * grid.spacing) ** (grid.dim - 1) / 2  # Neighbours cover the rest.
        return cls(pieces[kept], grid.spacing, owners[parents[kept]])

    def near(self, starts: FloatArray, ends: FloatArray) -> IndexArray:
        """The numbers of the segments whose circumscribed balls come near a crack."""
        outline = self.outline
        if len(outline) == 0 or len(starts) == 0:
            return np.zeros(0, dtype=int)
        radius = lengths(outline.corners - outline.centroids[:, None]).max() + _SAME_CROSSING * outline.spacing
        reaches = lengths(ends - starts) / 2 + radius
        return np.flatnonzero(self._tree.query((starts + ends) / 2, distance_upper_bound=reaches.max())[0] < reaches)

    def hits(self, starts: FloatArray, ends: FloatArray) -> Hits:
        """Where the segments from `starts` to `ends`, both (n, d), cross."""
        near = self.near(starts, ends)
        crossings = self.outline.crossings(starts[near] + self._shift, ends[near] + self._shift)
        order = np.lexsort((crossings.along, crossings.segments))
        segments = near[crossings.segments[order]]
        pieces = crossings.pieces[order]
        along = crossings.along[order]
        arms = ends[segments] - starts[segments]
        is_new = np.ones(len(segments), dtype=bool)
        normals = self.outline.normals[pieces]
        is_another = (np.diff(self.owners[pieces]) != 0) & (abs(dot(normals[1:], normals[:-1])) < _ONE_SHEET)
        is_new[1:] = (np.diff(segments) != 0) | is_another
        is_new[1:] |= np.diff(along) * lengths(arms[1:]) > _SAME_CROSSING * self.outline.spacing
        places = starts[segments] + along[:, None] * arms
        cosines = abs(dot(unit_vectors(arms), normals))
        return Hits(segments[is_new], self.owners[pieces[is_new]], places[is_new], cosines[is_new])

    def separates(self, starts: FloatArray, ends: FloatArray) -> Mask:
        """Whether each segment crosses a crack."""
        return np.bincount(self.hits(starts, ends).segments, minlength=len(starts)) > 0


def _through_the_surface(corners: FloatArray, domain: Domain, spacing: float) -> FloatArray:
    """A crack that ends on the surface is carried a spacing beyond, or a bond could pass round its end."""
    dim = corners.shape[2]
    if dim == 1:
        return corners
    sides, outward = rim_of(corners)
    probes = np.concatenate([sides, sides.mean(axis=1, keepdims=True)], axis=1)
    depths = -distance_to(domain, probes.reshape(-1, dim)).reshape(probes.shape[:2])
    ahead = distance_to(domain, probes[:, -1] + spacing * outward)
    reaches = (depths < AT_SURFACE * spacing).all(axis=1) & (ahead > AT_SURFACE * spacing)
    near = sides[reaches]
    far = near + spacing * outward[reaches, None]
    if dim == 2:
        return np.concatenate([corners, np.concatenate([near, far], axis=1)])
    along = spacing * unit_vectors(near[:, 1] - near[:, 0])
    far += np.stack([-along, along], axis=1)  # Mitred, so that two such strips close at a corner of the body.
    halves = [np.concatenate([near, far[:, 1:]], axis=1), np.concatenate([near[:, :1], far[:, ::-1]], axis=1)]
    return np.concatenate([corners, *halves])


def enters(crack: Crack, domain: Domain) -> bool:
    """Whether some of the crack lies inside the body. Its pieces are halved for as long as they come near enough."""
    pieces = crack.corners
    size = diameter(domain)
    while 0 < len(pieces) < _MOST_PIECES:
        middles = pieces.mean(axis=1)
        distances = distance_to(domain, np.clip(middles, *_widened(domain)))
        if (distances < -_SHIFT * size).any():
            return True
        radii = lengths(pieces - middles[:, None]).max(axis=1)
        lower, upper = bounds_of(domain)
        near = (pieces.max(axis=1) >= lower).all(axis=1) & (pieces.min(axis=1) <= upper).all(axis=1)
        near &= (distances < 2 * radii) & (radii > _SHIFT * size)
        if not near.any():
            return False
        pieces = np.concatenate(clipping.subdivide(pieces[near]))
    return False


def _widened(domain: Domain) -> tuple[FloatArray, FloatArray]:
    """A user's signed distance need not be defined far from its body."""
    lower, upper = bounds_of(domain)
    return 2 * lower - upper, 2 * upper - lower
