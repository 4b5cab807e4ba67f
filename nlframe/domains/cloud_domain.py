"""A bare cloud of points as a body."""

import functools

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from nlframe import checks
from nlframe.arrays import FloatArray, Mask, tensor_points
from nlframe.domains import cells
from nlframe.domains.base import FREE, OwnCloud
from nlframe.domains.faceted import FacetedDomain
from nlframe.domains.point_cloud import PointCloud, as_cloud
from nlframe.domains.surface import Surface, facet_normals
from nlframe.errors import InputError
from nlframe.io.tables import role_of

_MOST_VOXELS = 200_000_000
_LAYER_GAP = 0.3  # Of the distance between neighbours: coordinates that are closer belong to one layer.
_NEAR_SITE = 0.4  # Steps.

Collar = ArrayLike | set[int] | set[str]  # A mask, a column's name, or block ids.


class CloudDomain(FacetedDomain):
    """The body that a cloud's points fill; solve it with `Meshfree()`.

    The surface is that of the points' cells: those of the lattice if the cloud lies on or near one, and a staircase for
    any other. Blocks are regions, and collar blocks are boundaries, named by their id.

    Parameters
    ----------
    cloud : PointCloud or (n, d) array_like
    collar : (n,) array of bool, str, or block ids, optional
        The points that carry the Dirichlet data: a mask, the name of a boolean column, or blocks. By default it is the
        outer layer of one horizon. With a collar given, the rest of the surface is the boundary "free", insulated
        unless it is given a condition by that name.

    Attributes
    ----------
    volume : float
        The length, area or volume.

    Examples
    --------
    >>> x = np.mgrid[0.05:2:0.1, 0.05:1:0.1].reshape(2, -1).T
    >>> nl.CloudDomain(x, collar=x[:, 0] < 0.3)
    <CloudDomain of 200 points in 2-D; boundaries: 'free'>
    """

    def __init__(self, cloud: PointCloud | ArrayLike, collar: Collar | None = None) -> None:
        self.cloud = as_cloud(cloud)
        filled, origin, self.steps = _voxels(self.cloud)
        super().__init__(_skin(filled, origin, self.steps), {})
        column = next((name for name in self.cloud.data if role_of(name) == "block"), None)
        self._blocks = None if column is None else self.cloud.data[column].astype(str)
        self.collar = None if collar is None else self._mask(collar)

    def _mask(self, collar: Collar) -> Mask:
        cloud = self.cloud
        if isinstance(collar, str) and (self._blocks is None or collar not in self._blocks):
            collar = cloud.column(collar) != 0
        given = np.array(sorted(collar) if isinstance(collar, set) else collar, ndmin=1)
        if given.dtype == bool:
            if given.shape != (len(cloud),):
                raise InputError(f"The collar mask has shape {given.shape}, but there are {len(cloud)} points.")
            mask = given.copy()
        elif self._blocks is None:
            raise InputError(f"{cloud.source} has no block_id column. Give the collar as a boolean mask.")
        else:
            ids = given.astype(str)
            if unknown := sorted(set(ids.tolist()) - set(self.regions)):
                raise InputError(
                    f"{cloud.source} has no block {unknown[0]}. Its blocks are {checks.listing(self.regions)}."
                )
            mask = np.isin(self._blocks, ids)
        if mask.all():
            raise InputError(f"The collar takes every point of {cloud.source}. Leave some to solve for.")
        return mask

    def own_cloud(self) -> OwnCloud:
        return OwnCloud(self.cloud, self.steps, self.collar is not None, self.collar_mask)

    def collar_mask(self, horizon: float) -> Mask:
        """Which of the cloud's points are collar."""
        if self.collar is not None:
            return self.collar
        return self.signed_distance(self.cloud.points) > -horizon * (1 - 1e-9)

    @functools.cached_property
    def regions(self) -> tuple[str, ...]:
        return () if self._blocks is None else tuple(np.unique(self._blocks).tolist())

    @functools.cached_property
    def boundaries(self) -> tuple[str, ...]:
        if self.collar is None:
            return self.regions
        return (*(() if self._blocks is None else np.unique(self._blocks[self.collar]).tolist()), FREE)

    def in_region(self, name: str, x: FloatArray) -> Mask:
        assert self._blocks is not None
        return self._blocks[self.cloud.tree.query(x)[1]] == name

    def on_boundary(self, name: str, x: FloatArray) -> Mask:
        """With a collar given, its points belong to their block's boundary and any other place to the free surface."""
        if self.collar is None:
            return self.in_region(name, x)
        distance, nearest = self.cloud.tree.query(x)
        held = (distance == 0) & self.collar[nearest]
        return ~held if name == FREE else held & self.in_region(name, x)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self.cloud):,} points in {self.dim}-D{self._names_shown()}>"


def _layers(column: FloatArray, typical: float) -> tuple[float, float] | None:
    """The first and the step of evenly spaced layers that these coordinates gather in. A few may be astray."""
    ordered = np.sort(column)
    groups = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > _LAYER_GAP * typical)
    sizes = np.diff(groups, append=len(ordered))
    full = sizes >= 0.3 * np.median(sizes)
    heights = (ordered[groups + (sizes - 1) // 2] + ordered[groups + sizes // 2])[full] / 2
    if len(heights) == 1:
        return (float(heights[0]), typical) if np.ptp(column) < typical else None
    rises = np.diff(heights)
    numbers = np.concatenate([[0], np.cumsum(np.round(rises / np.median(rises)))])
    half = len(heights) // 2
    spans = numbers[-half:] - numbers[:half]
    if not spans.all():
        return None
    step = float(np.median((heights[-half:] - heights[:half]) / spans))
    return float(np.median(heights - numbers * step)), step


def _nearby_lattice(cloud: PointCloud) -> tuple[FloatArray, FloatArray] | None:
    """A point and the steps of a lattice that has a site of its own near each of the cloud's points."""
    if cloud.lattice_steps is not None:
        return cloud.points.min(axis=0), cloud.lattice_steps
    layers = [_layers(column, float(np.median(cloud._gaps))) for column in cloud.points.T]
    if None in layers:
        return None
    origin, steps = np.array(layers).T
    sites = (cloud.points - origin) / steps
    astray = abs(sites - sites.round()).max(axis=1) > _NEAR_SITE
    # A finer lattice fits any cloud, but leaves most of its sites empty.
    too_fine = steps.min() < 0.9 * np.median(cloud._gaps)
    if astray.mean() > 0.02 or len(np.unique(sites.round(), axis=0)) < len(cloud) or too_fine:
        return None
    return origin, steps


def _voxels(cloud: PointCloud) -> tuple[Mask, FloatArray, FloatArray]:
    """Which cells of a lattice the body fills, the centre of the first cell, and the cells' sides."""
    volumes = cloud.cell_volumes
    exact = _nearby_lattice(cloud)
    lowest = cloud.points.min(axis=0)
    extent = np.ptp(cloud.points, axis=0)
    dim = cloud.dim
    if exact is None:
        rough = float(np.median(volumes)) ** (1 / dim)
        steps = np.where(extent > rough, extent / np.maximum(np.round(extent / rough), 1), rough)
    else:
        site, steps = exact
        lowest = site + np.round((lowest - site) / steps) * steps
    origin = lowest - 2 * steps
    shape = np.round((cloud.points.max(axis=0) - lowest) / steps) + 5
    if np.prod(shape) > _MOST_VOXELS:
        loner = int(np.argmax(cloud._gaps))
        raise InputError(
            f"{cloud.source} is too sparse to stand for a body: {cloud.label(loner)} at "
            f"{checks.place(cloud.points[loner])} is {cloud._gaps[loner]:.3g} from its nearest neighbour. Remove "
            "strays."
        )
    filled = np.zeros(shape.astype(int), dtype=bool)
    filled[tuple(np.round((cloud.points - origin) / steps).astype(int).T)] = True
    if exact is None:
        distance, nearest = cloud.tree.query(origin + tensor_points([np.arange(n) for n in filled.shape]) * steps)
        reach = (distance / volumes[nearest] ** (1 / dim)).reshape(filled.shape)
        filled |= reach < 0.6
        # Gaps between scattered points are no holes: a hole is wide enough to hold a voxel far from every point.
        rim = np.pad(np.zeros([n - 4 for n in filled.shape], dtype=bool), 2, constant_values=True)
        filled = ~ndimage.binary_dilation(
            (reach > 1.8) & ~filled | rim, np.ones((3,) * dim), iterations=2, mask=~filled
        )
    return filled, origin, steps


def _skin(filled: Mask, origin: FloatArray, steps: FloatArray) -> Surface:
    """The faces between filled and empty voxels."""
    dim = filled.ndim
    square = np.array({1: [[]], 2: [[0], [1]], 3: [[0, 0], [1, 0], [1, 1], [0, 1]]}[dim], dtype=int)
    sites, sides = [], []
    for axis in range(dim):
        change = np.diff(filled.astype(np.int8), axis=axis)
        sites.append(np.argwhere(change)[:, None] + np.insert(square, axis, 1, axis=1))
        sides.append(-change[change != 0][:, None] * np.eye(dim)[axis])
    distinct, numbers = np.unique(np.concatenate(sites).reshape(-1, dim), axis=0, return_inverse=True)
    vertices = origin + (distinct - 0.5) * steps
    split = cells.split_faces(numbers.reshape(-1, len(square)), None)
    facets = split.reshape(-1, dim)
    outward = np.repeat(np.concatenate(sides), split.shape[1], axis=0)
    if dim == 1:
        return Surface(vertices, facets, outward)
    turned = np.sum(facet_normals(vertices[facets]) * outward, axis=1) < 0
    return Surface(vertices, np.where(turned[:, None], facets[:, ::-1], facets))
