"""Making the collar that a cloud of points lacks."""

import numpy as np
from scipy.spatial import KDTree

from nlframe.arrays import POINT_WIDTH, FloatArray, Mask, chunks
from nlframe.discretization.walls import surface_tolerance
from nlframe.discretization.weights import TOLERANCE
from nlframe.domains.base import distance_to
from nlframe.domains.point_cloud import PointCloud
from nlframe.problem.model import Model

# In spacings from the cloud's nearest point: where a new point fits beside a cloud that has no collar, where one fits
# into a collar that is too thin, and the hole that shows a collar to be so.
_ROOM_BESIDE, _ROOM_WITHIN, _HOLE = 0.3, 0.75, 2.2
_SHORTFALL = 0.9  # Spacings. A collar that lacks so much of its depth lacks a whole layer.


def missing_collar(model: Model, cloud: PointCloud, unknown: Mask) -> tuple[FloatArray, float]:
    """Lattice points, outside the domain, for the part of the unknowns' horizons that the cloud leaves empty.

    Returns them and the volume of each. Their spacing is that of the cloud near the surface.
    """
    domain = model.domain
    horizon = model.horizon
    dim = cloud.dim
    depth = distance_to(domain, cloud.points)
    exposed = unknown & (depth > -horizon)
    if not exposed.any():
        return np.zeros((0, dim)), 0.0
    own = domain.own_cloud()
    steps = cloud.lattice_steps if own is None else own.steps
    if steps is None:
        steps = np.full(dim, np.median(cloud.cell_volumes[exposed]) ** (1 / dim))
    spacing = float(steps.max())
    origin = cloud.points.min(axis=0)
    first = np.floor((cloud.points[exposed].min(axis=0) - horizon - origin) / steps)
    shape = (np.ceil((cloud.points[exposed].max(axis=0) + horizon - origin) / steps) - first + 1).astype(int)
    users = KDTree(cloud.points[exposed])
    found = []
    for part in chunks(int(np.prod(shape)), POINT_WIDTH):
        x = origin + (np.column_stack(np.unravel_index(np.arange(part.start, part.stop), shape)) + first) * steps
        x = x[users.query(x, distance_upper_bound=horizon * (1 - TOLERANCE))[0] < np.inf]
        found.append(x[distance_to(domain, x) >= -surface_tolerance(domain, spacing)])
    x = np.concatenate(found)
    vacancy = cloud.tree.query(x)[0] / spacing if len(x) else np.zeros(0)
    if depth.max() <= surface_tolerance(domain, spacing):
        return x[vacancy > _ROOM_BESIDE], float(np.prod(steps))
    # The cloud has a collar of its own. Its ordinary gaps are left alone, unless it is plainly too thin somewhere.
    needed_depth = distance_to(domain, x).max(initial=0)
    thin = depth.max() < needed_depth - _SHORTFALL * spacing or (vacancy > _HOLE).any()
    return x[(vacancy > _ROOM_WITHIN) & thin], float(np.prod(steps))
