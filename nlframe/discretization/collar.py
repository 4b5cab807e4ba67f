"""Making the collar that a cloud of points lacks."""

import numpy as np
from scipy.spatial import KDTree

from nlframe.arrays import Array, chunks
from nlframe.discretization.walls import surface_tolerance
from nlframe.domains.base import distance_to
from nlframe.domains.point_cloud import PointCloud
from nlframe.problem.model import Model


def missing_collar(model: Model, cloud: PointCloud, unknown: Array) -> tuple[Array, float]:
    """Lattice points, outside the domain, for the part of the unknowns' horizons that the cloud leaves empty.

    Returns them and the volume of each. Their spacing is that of the cloud near the surface.
    """
    domain, horizon, dim = model.domain, model.horizon, cloud.dim
    depth = distance_to(domain, cloud.points)
    exposed = unknown & (depth > -horizon)
    if not exposed.any():
        return np.zeros((0, dim)), 0.0
    own = domain.own_cloud()
    steps = cloud.lattice_steps if own is None else own.steps
    if steps is None:
        steps = np.full(dim, np.median(cloud.cell_volumes[exposed]) ** (1 / dim))
    spacing, origin = float(steps.max()), cloud.points.min(axis=0)
    first = np.floor((cloud.points[exposed].min(axis=0) - horizon - origin) / steps)
    shape = (np.ceil((cloud.points[exposed].max(axis=0) + horizon - origin) / steps) - first + 1).astype(int)
    users, found = KDTree(cloud.points[exposed]), []
    for part in chunks(int(np.prod(shape)), 8):
        x = origin + (np.column_stack(np.unravel_index(np.arange(part.start, part.stop), shape)) + first) * steps
        x = x[users.query(x, distance_upper_bound=horizon * (1 - 1e-9))[0] < np.inf]
        found.append(x[distance_to(domain, x) >= -surface_tolerance(domain, spacing)])
    x = np.concatenate(found)
    vacancy = cloud.tree.query(x)[0] / spacing if len(x) else np.zeros(0)
    if depth.max() <= surface_tolerance(domain, spacing):
        return x[vacancy > 0.3], float(np.prod(steps))
    # The cloud has a collar of its own. Its ordinary gaps are left alone, unless it is plainly too thin somewhere.
    thin = depth.max() < distance_to(domain, x).max(initial=0) - 0.9 * spacing or (vacancy > 2.2).any()
    return x[(vacancy > 0.75) & thin], float(np.prod(steps))
