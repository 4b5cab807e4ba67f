"""What a result keeps of the body's shape."""

import numpy as np

from nlframe.arrays import Array
from nlframe.discretization.cells import Cells
from nlframe.domains.cloud_domain import CloudDomain
from nlframe.domains.outline import oriented
from nlframe.io.figures import slice_plane
from nlframe.problem.problem import Problem


def of_body(problem: Problem, cells: Cells, interior: Array) -> dict[str, Array]:
    """A record's `outline`, `gap_walls` and `gap_normals`, as far as there are any. `interior` are the points."""
    outline, elements = cells.walls.outline, cells.elements
    found: dict[str, Array] = {}
    narrow = (np.isfinite(elements.gaps) & problem._conditions.is_wall[elements.conditions])[elements.of_piece]
    if narrow.any():
        found |= {"gap_walls": outline.corners[narrow], "gap_normals": outline.normals[narrow]}
    # The unknowns of a cloud with a collar of its own do not reach its outline.
    domain = problem.domain
    if isinstance(domain, CloudDomain) and len(interior) < len(domain.cloud):
        return found
    if domain.dim == 2:
        found["outline"] = oriented(outline.corners, outline.normals * outline.signs[:, None])
    elif domain.dim == 3:
        found["outline"] = outline.section(*slice_plane(interior))
    return found
