"""Bodies that do not fit the lattice."""

import meshio
import numpy as np
from scipy.spatial.transform import Rotation

import nlframe as nl
from examples.paper.walls import turn as turn
from examples.paper.walls import turned_box as turned_box

CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])


class TurnedBox(nl.Domain):
    """A box along the rows of `axes`, known only by its signed distance."""

    def __init__(self, axes, sides):
        self.axes, self.box = axes, nl.Box(np.zeros(len(axes)), sides)
        corners = CUBE[:, : len(axes)] * sides @ axes
        self.bounds, self.boundaries = (corners.min(axis=0), corners.max(axis=0)), self.box.boundaries

    def signed_distance(self, x):
        return self.box.signed_distance(x @ self.axes.T)

    def on_boundary(self, name, x):
        axis, end = divmod(self.boundaries.index(name), 2)
        return abs(x @ self.axes[axis] - self.box.bounds[end][axis]) < 1e-8


class Unseen(nl.Domain):
    """Another domain, of which only the signed distance shows."""

    def __init__(self, domain):
        self.domain, self.bounds = domain, domain.bounds

    def signed_distance(self, x):
        return self.domain.signed_distance(x)


def turned_brick(axes, sides, path="brick.inp"):
    """A mesh of one hexahedron, with a `Box`'s boundary names."""
    sets = {f"{'xyz'[k]}{('min', 'max')[end]}": np.flatnonzero(CUBE[:, k] == end) for k in range(3) for end in (0, 1)}
    meshio.write(path, meshio.Mesh(CUBE * sides @ axes, [("hexahedron", [range(8)])], point_sets=sets))
    return nl.read_domain(path)


def random_axes(rng):
    return Rotation.from_quat(rng.normal(size=4)).as_matrix()


def star(rng, centre, radius, corners):
    """A polygon with inner corners."""
    angles = (np.arange(corners) + rng.uniform(-0.25, 0.25, corners)) * 2 * np.pi / corners + rng.uniform(0, 7)
    radii = radius * rng.uniform(0.6, 1, corners)
    return nl.Polygon(centre + radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]))


def matrix_of(problem, scheme):
    """The matrix of a problem with nothing random."""
    with nl.assemble(problem, scheme) as system:
        return system.matrix()
