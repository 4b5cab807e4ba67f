"""`Closure`: the value of every point that is not an unknown, and the heat that the walls supply."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from nlframe.arrays import FloatArray, IndexArray, Mask, lengths
from nlframe.discretization.bonds import LinearMap
from nlframe.discretization.cells import Cells
from nlframe.discretization.links import Links
from nlframe.discretization.walls import nearest_of, surface_tolerance
from nlframe.domains.base import distance_to
from nlframe.problem.model import Model


@dataclass(frozen=True)
class Values:
    """Values at some points, as `coupling` @ unknowns + `data` @ g, with g the Dirichlet data at a closure's sites."""

    coupling: sparse.csr_array
    data: sparse.csr_array


@dataclass(frozen=True)
class Supply:
    """The rows' loads are `matrix` @ q, with q the mean flux over each of the numbered wall `elements`.

    Where there are `samples`, smooth data are read at those places instead. Rough data are then multiplied by
    `gains`, which give each element its whole area where the matrix weighs it unevenly.
    """

    matrix: LinearMap
    elements: IndexArray
    samples: FloatArray | None = None
    gains: FloatArray | float = 1.0


@dataclass(frozen=True)
class Films:
    """The numbered `outer` points lie behind a film at the `feet`. The points that reach them lie `depths` deep.

    Each stands for one of the wall's `elements`, and has its ambient value at one of the closure's `sites`.
    """

    outer: IndexArray
    feet: FloatArray
    depths: FloatArray
    elements: IndexArray
    sites: IndexArray


@dataclass(frozen=True)
class Closure:
    """For the outer points: the `values` that bonds see, and those that are `shown` in a result.

    Dirichlet data are read at the `sites`, by the numbered `site_conditions`. `conditions` numbers the condition that
    a bond to each outer point draws on, or is -1 if it draws on none. `for_show` marks values that are not the
    solution's, and `images` is where each outer point's material is taken. Bonds to the numbered `absent` outer points
    carry nothing.
    """

    values: Values
    shown: Values
    sites: FloatArray
    site_conditions: IndexArray
    conditions: IndexArray
    for_show: Mask
    images: FloatArray
    supply: Supply
    films: Films | None = None
    absent: IndexArray | None = None


def selection(
    rows: IndexArray, columns: IndexArray, shape: tuple[int, int], factors: FloatArray | float = 1.0
) -> sparse.csr_array:
    """A sparse matrix with these entries."""
    return sparse.csr_array((np.broadcast_to(factors, len(rows)).astype(float), (rows, columns)), shape=shape)


def close_by_network(
    model: Model,
    cells: Cells,
    x: FloatArray,
    places: FloatArray,
    interior: Mask,
    given: IndexArray,
    outer: IndexArray,
    links: Links,
    supply: Supply,
) -> Closure:
    """The closure of the `outer` points among `x`, which end with the `links`' ends.

    `given` numbers the condition of each point whose value is the data at its own place, and is -1 for the others.
    No bond reaches those. They show the data at the nearest Dirichlet wall, or the nearest `interior` value.
    `places` is where the unknowns' material is taken.
    """
    conditions = model.conditions
    elements = cells.elements
    spacing = cells.walls.outline.spacing
    count = len(outer) - len(links.cells)
    y = x[outer[: len(outer) - len(links.cells)]]
    numbers = given[outer[:count]]
    sites = y.copy()
    idle = np.flatnonzero(numbers < 0)
    nearest = nearest_of(elements.points, y[idle], spacing)
    numbers[idle] = elements.conditions[nearest]
    fixed = conditions.fixes_value[numbers]
    sites[idle[fixed[idle]]] = _closest_points(model, cells, y[idle[fixed[idle]]], nearest[fixed[idle]])
    for_show = lengths(sites - y) > surface_tolerance(model.domain, spacing)
    for_show |= ~fixed

    link, term = np.nonzero(links.factors)
    own = np.flatnonzero(fixed)
    factors = np.concatenate([np.ones(len(own)), links.factors[link, term]])
    data = selection(np.concatenate([own, count + link]), np.arange(len(factors)), (len(outer), len(factors)), factors)
    sources = np.flatnonzero(interior)
    images = y.copy()
    beside = sources[nearest_of(x[sources], y[idle], spacing)] if len(idle) else idle
    images[idle] = places[beside]  # The material need not be defined outside.
    copying = idle[~fixed[idle]]
    copied = beside[~fixed[idle]]
    nothing = sparse.csr_array((len(outer), len(x)))
    middles = (cells.points[links.cells] + links.ends) / 2
    filmed = np.flatnonzero(conditions.has_film[links.conditions])
    film_sites = len(own) + np.searchsorted(link, filmed)
    films = Films(count + filmed, links.sites[filmed, 0], links.depths[filmed], links.elements[filmed], film_sites)
    return Closure(
        values=Values(nothing, data),
        shown=Values(selection(copying, copied, nothing.shape), data),
        sites=np.concatenate([sites[own], links.sites[link, term]]),
        site_conditions=np.concatenate([numbers[own], links.conditions[link]]),
        conditions=np.concatenate([np.where(fixed, numbers, -1), links.conditions]),
        for_show=np.concatenate([for_show, np.ones(len(middles), dtype=bool)]),
        images=np.concatenate([images, middles]),
        supply=supply,
        films=films if len(filmed) else None,
    )


def with_free_surface(
    model: Model, closure: Closure, y: FloatArray, x: FloatArray, places: FloatArray, unknown: Mask, spacing: float
) -> Closure:
    """The closure of the outer points `y`, with those beyond a free surface made absent.

    They show the value, and take the material, of the nearest `unknown` among `x`.
    """
    is_absent = (closure.conditions >= 0) & ~model.conditions.conducts[closure.conditions]
    absent = np.flatnonzero(is_absent)
    if len(absent) == 0:
        return closure
    sources = np.flatnonzero(unknown)
    beside = sources[nearest_of(x[sources], y[absent], spacing)]
    images = closure.images.copy()
    images[absent] = places[beside]
    shown = closure.shown
    is_shown = absent < shown.coupling.shape[0]
    copies = selection(absent[is_shown], beside[is_shown], shown.coupling.shape)
    return replace(
        closure,
        shown=Values(sparse.csr_array(shown.coupling + copies), shown.data),
        conditions=np.where(is_absent, -1, closure.conditions),
        for_show=closure.for_show | is_absent,
        images=images,
        absent=absent,
    )


def _closest_points(model: Model, cells: Cells, y: FloatArray, nearest: IndexArray) -> FloatArray:
    """The nearest point of the surface to each y or, where that has another condition, one of its `nearest` element."""
    if len(y) == 0:
        return y
    closest = model.domain.project(y).copy()
    elements = cells.elements
    sound = abs(distance_to(model.domain, closest)) <= surface_tolerance(model.domain, cells.walls.outline.spacing)
    sound[sound] = model.conditions.at(closest[sound]) == elements.conditions[nearest[sound]]
    closest[~sound] = cells.walls.onto_surface(elements.points[nearest[~sound]])
    return closest
