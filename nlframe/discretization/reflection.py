"""The closure for collar data, and by mirror images.

An outer point y is either known, u(y) = g(y), or a reflection. With p its closest point on the surface and m = 2 p - y,

    Dirichlet data on the surface:  u(y) = 2 g(p) - u(m)
    flux:                           u(y) = u(m) + |y - m| q(p) / A

where A is the coefficient of whichever bond uses y. A then cancels from the flux term, so that on a flat wall the
bonds carry exactly the flux q. In a box whose walls lie on or midway between the points of a lattice, m is a point.
The bond from x to y then has a twin from m to the image of x, so the matrix is symmetric.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial import KDTree

from nlframe.arrays import EPS, TINIEST, FloatArray, IndexArray, Mask, lengths, sum_by
from nlframe.discretization.closure import Closure, Supply, Values, selection
from nlframe.discretization.contacts import Contacts, contacts_of
from nlframe.discretization.images import images_of
from nlframe.discretization.patch import Surroundings
from nlframe.discretization.walls import Walls, surface_tolerance
from nlframe.domains.grid import Grid
from nlframe.domains.surface import SimplexTree
from nlframe.parallel.communicator import Communicator
from nlframe.problem.model import Model

_MOST_GAIN = 10  # An element that the images weigh less than this is one that they barely touch.


def is_mirror_box(model: Model, walls: Walls, grid: Grid, stencil: IndexArray) -> bool:
    """Whether the body is a box with one kind of condition a face, in which every reflection lands on a point."""
    outline = walls.outline
    conditions = model.conditions
    tolerance = surface_tolerance(model.domain, grid.spacing)
    corners = np.array([outline.corners.min(axis=(0, 1)), outline.corners.max(axis=(0, 1))])
    covered = np.zeros(len(outline), dtype=bool)
    for axis, step in enumerate(grid.steps):
        for end, height in enumerate(corners[:, axis]):
            face = abs(outline.corners[:, :, axis] - height).max(axis=1) <= tolerance
            face &= (2 * end - 1) * outline.normals[:, axis] > 0.5
            covered |= face
            numbers = np.unique(walls.conditions[face])
            if len(np.unique(conditions.likeness[numbers])) != 1:
                return False
            if conditions.is_wall[numbers[0]]:
                halves = 2 * (height / step - grid.offset[axis])
                # How far it is from the wall to the first unknown, in steps.
                inset = 0.5 if round(halves) % 2 else float(conditions.fixes_value[numbers[0]])
                deepest = (stencil[:, axis].max() - inset) * step
                if abs(halves - round(halves)) * step > 2 * tolerance or deepest > np.ptp(corners[:, axis]) + tolerance:
                    return False
    return bool(covered.all())


def cell_fractions(model: Model, x: FloatArray, distances: FloatArray, spacing: float) -> FloatArray:
    """Each point's fraction of its cell if it is an unknown, and 0 if not, from its signed distance.

    Unknowns lie strictly inside, or on a surface with nothing but a flux; each face there halves the cell.
    """
    tolerance = surface_tolerance(model.domain, spacing)
    fixes_value = model.conditions.fixes_value
    fractions = (distances < -tolerance).astype(np.float32)
    on_surface = abs(distances) <= tolerance
    if on_surface.any() and not fixes_value.all():
        contacts = contacts_of(model, x[on_surface], spacing)
        fractions[on_surface] = np.where(
            fixes_value[contacts.leading], 0, 0.5 ** (contacts.conditions >= 0).sum(axis=1)
        )
    return fractions


def close_by_collar(model: Model, near: Surroundings, held: Mask, outer: IndexArray) -> Closure:
    """The closure if all of the `outer` points are known. `held` points lie in the body."""
    y = near.points[outer]
    conditions = model.conditions
    count = len(outer)
    numbers = np.zeros(count, dtype=int)
    free = ~held[outer]
    numbers[~free] = conditions.at(y[~free])
    if not conditions.same_everywhere:
        numbers[free] = contacts_of(model, y[free], near.spacing, near.points[near.unknown]).leading
    values = Values(sparse.csr_array((count, len(held))), selection(np.arange(count), np.arange(count), (count, count)))
    supply = Supply(sparse.csr_array((len(near.measures.masses), 0)), np.zeros(0, dtype=int))
    return Closure(values, values, y, numbers, numbers, np.zeros(count, dtype=bool), y, supply)


def close_by_mirror(
    model: Model, comm: Communicator, near: Surroundings, held: Mask, x: FloatArray, outer: IndexArray
) -> Closure:
    """The closure of the `outer` points. Collective.

    `x` are all points' places, free of a file's rounding if they are a lattice's.
    """
    conditions = model.conditions
    spacing = near.spacing
    # An image can draw on a known point that no bond of this rank reaches, so all are looked at.
    free = np.flatnonzero(~near.unknown & ~held)
    contacts = contacts_of(model, x[free], spacing, x[near.unknown])
    numbers = np.full(len(x), -1)
    closest = x.copy()
    numbers[held] = conditions.at(near.points[held])
    numbers[free] = contacts.leading
    closest[free] = contacts.closest
    on_surface = lengths(x - closest) <= surface_tolerance(model.domain, spacing)
    known = ~near.unknown & (~conditions.is_wall[numbers] | conditions.fixes_value[numbers] & on_surface)

    mirrored = np.flatnonzero(~known[outer])
    fixed = conditions.fixes_value[numbers[outer]]
    originals = outer[mirrored]
    shape = (len(outer), len(x))
    sources = np.flatnonzero(near.unknown | known)
    images = images_of(model, x, spacing, x[originals], closest[originals], sources, fixed[mirrored])
    places = near.points[outer]
    depths = np.ones(len(outer))
    places[mirrored], depths[mirrored] = images.places, images.depths

    is_flux = np.where(fixed, 0.0, 1.0)

    def reflected(factors: FloatArray) -> sparse.csr_array:
        return (
            selection(mirrored, np.arange(len(mirrored)), (len(outer), len(mirrored)), factors[mirrored])
            @ images.values
        )

    reflection = reflected(np.where(fixed, -1 / depths, 1))
    own = np.flatnonzero(fixed)
    sited = np.union1d(outer[own], reflection.indices[known[reflection.indices]])

    def split(of_points: sparse.csr_array, own_factors: FloatArray | float) -> Values:
        coupling = sparse.csr_array(of_points @ sparse.diags_array(near.unknown.astype(float)))
        coupling.eliminate_zeros()
        data = selection(own, outer[own], shape, own_factors) + of_points @ sparse.diags_array(known.astype(float))
        return Values(coupling, sparse.csr_array(data)[:, sited])

    # An image that is a known point draws on that point's condition.
    drawn_on = np.round(reflected(is_flux) @ np.where(known, numbers + 1, 0)).astype(int) - 1
    is_one_point = np.diff(reflection.indptr) == 1
    return Closure(
        values=split(reflection, 1 - reflection.sum(axis=1)[own]),
        shown=split(reflected(is_flux), 1.0),
        sites=np.where(known[sited, None], near.points[sited], closest[sited]),
        site_conditions=numbers[sited],
        conditions=np.where(fixed, numbers[outer], np.where(is_one_point, drawn_on, -1)),
        for_show=~known[outer],
        images=places,
        supply=_with_gains(model, comm, near, _supply(near, contacts, free, outer[~fixed], 1 + depths[~fixed])),
    )


def _supply(
    near: Surroundings, contacts: Contacts, free: IndexArray, insulated: IndexArray, spans: FloatArray
) -> Supply:
    """The flux terms of the `insulated` points, one for each face that they lie beyond.

    `contacts` are those of the points `free`. `spans` are the distances to the images over those to the surface.
    """
    cells = near.surface.cells
    among = np.searchsorted(free, insulated)
    point, face = np.nonzero(contacts.conditions[among] >= 0)
    reaches = contacts.reaches[among[point], face]
    places = contacts.places[among[point], face]
    terms = selection(insulated[point], np.arange(len(point)), (len(near.points), len(point)), spans[point] * reaches)
    is_insulated = np.zeros(len(near.points), dtype=bool)
    is_insulated[insulated] = True
    inflow = near.bonds.weights_to(is_insulated)
    matrix = inflow @ (terms if sparse.issparse(inflow) else aslinearoperator(terms))
    return Supply(matrix, cells.elements.of_piece[_pieces_at(cells.walls, places)], places)


def _with_gains(model: Model, comm: Communicator, near: Surroundings, supply: Supply) -> Supply:
    """Near a corner the images weigh the elements unevenly. Beside a Dirichlet wall, whose own bonds carry the rest,
    that is right.
    """
    elements = near.surface.cells.elements
    applied = comm.sum(sum_by(supply.elements, near.measures.scales @ supply.matrix, len(elements)))
    apart = np.isinf(
        KDTree(near.surface.places).query(
            elements.points[supply.elements], distance_upper_bound=model.horizon * (1 + EPS)
        )[0]
    )
    gains = elements.areas[supply.elements] / np.maximum(applied[supply.elements], TINIEST)
    return replace(supply, gains=np.where(apart & (gains < _MOST_GAIN), gains, 1))


def _pieces_at(walls: Walls, x: FloatArray) -> IndexArray:
    corners = walls.outline.corners
    dim = x.shape[1]
    if dim == 1 or len(x) == 0:
        return abs(x - corners[:, 0, 0]).argmin(axis=1) if len(x) else np.zeros(0, dtype=int)
    return SimplexTree(np.concatenate(corners), np.arange(len(corners) * dim).reshape(-1, dim)).closest(x)[0]
