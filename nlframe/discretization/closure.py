"""The boundary closure: each collar point's value in terms of the unknowns and the boundary data.

A collar point y is either known, u(y) = g(y), or a reflection. With p its foot on the surface and m = 2 p - y,

    Dirichlet data on the surface:  u(y) = 2 g(p) - u(m)
    flux:                           u(y) = u(m) + |y - m| q(p) / A

where A is the coefficient of whichever bond uses y. A then cancels from the flux term, so that on a flat wall the
bonds carry exactly the flux q. u(m) is a point's value if m is one, and a local quadratic fit if not.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nlframe import fitting
from nlframe.arrays import Array, chunks, lengths
from nlframe.discretization.contacts import contacts_of, surface_tolerance
from nlframe.domains.base import distance_to
from nlframe.problem.conditions import Kind
from nlframe.problem.problem import Problem

REACH = 6  # No closure looks farther than this many horizons from the unknown that uses it.


@dataclass(frozen=True)
class Closure:
    """u on the collar = `coupling` @ unknowns + `data` @ g + `flux` @ g / A, with g the boundary data at `sites`.

    `conditions` numbers each site's condition. `kinds` is each collar point's `Kind`, COLLAR for every known point.
    `mirrors` is where its material is taken. `own_sites` is the site of its own Dirichlet value.
    """

    coupling: Any
    data: Any
    flux: Any
    sites: Array
    conditions: Array
    kinds: Array
    mirrors: Array
    own_sites: Array


def reflects(problem: Problem) -> bool:
    """Whether any condition fills the collar by reflection."""
    return bool((problem._conditions.kinds != Kind.COLLAR).any())


def close(
    problem: Problem, x: Array, unknown: Array, held: Array, wanted: Array, spacing: float
) -> tuple[Closure, Array]:
    """The closure of the points numbered `wanted`, with a column of `coupling` for each of `x`.

    `held` points are known whatever their place. Also returns the feet from which a bond can leap a gap in the body.
    """
    conditions, dim = problem._conditions, x.shape[1]
    collar = np.flatnonzero(~unknown)
    y, rows, free = x[collar], np.searchsorted(collar, wanted), ~held[collar]
    feet, leading, kinds = y.copy(), np.zeros(len(y), dtype=int), np.full(len(y), Kind.COLLAR)
    faces, reaches = np.full((len(y), dim), -1), np.zeros((len(y), dim))
    places = np.zeros((len(y), dim, dim))
    leading[~free] = conditions.at(y[~free])
    if reflects(problem) or conditions.names != ["rest"]:
        contacts = contacts_of(problem, y[free], spacing, x[unknown])
        feet[free], leading[free], kinds[free] = contacts.feet, contacts.leading, conditions.kinds[contacts.leading]
        width = contacts.conditions.shape[1]
        faces[free, :width], reaches[free, :width] = contacts.conditions, contacts.reaches
        places[free, :width] = contacts.places
    kinds[(kinds == Kind.SURFACE) & (lengths(y - feet) <= surface_tolerance(problem.domain, spacing))] = Kind.COLLAR
    known = kinds == Kind.COLLAR

    # Each collar point has a site for its Dirichlet value, and then one for the flux through each of its faces.
    sites = np.concatenate([np.where(known[:, None], y, feet), places.reshape(-1, dim)])
    site_conditions = np.concatenate([leading, faces.ravel()])
    mirrors, ratio = y[rows], np.ones(len(rows))
    ghost, flux = ~known[rows], kinds[rows] == Kind.FLUX
    mirrors[ghost], ratio[ghost] = _mirror(problem, y[rows[ghost]], feet[rows[ghost]], spacing)
    sources = unknown.copy()
    sources[collar[known]] = True
    reach = 2 * problem.kernel.horizon
    reflection = _values_at(x, np.flatnonzero(sources), mirrors, feet[rows], ghost, ~flux, spacing, reach)
    reflection = sparse.diags_array(np.where(flux, 1, -1 / ratio)) @ reflection

    own = np.flatnonzero(~flux)
    shape = (len(rows), len(sites))
    data = sparse.csr_array(((1 - reflection.sum(axis=1))[own], (own, rows[own])), shape=shape)
    data += reflection @ sparse.csr_array(
        (np.ones(known.sum()), (collar[known], np.flatnonzero(known))), (len(x), len(sites))
    )
    row, face = np.nonzero(flux[:, None] & (faces[rows] >= 0))
    through = sparse.csr_array(
        ((1 + ratio[row]) * reaches[rows[row], face], (row, len(y) + dim * rows[row] + face)), shape
    )
    used = np.unique(np.concatenate([data.indices, through.indices, rows[own]]))
    coupling = sparse.csr_array(reflection @ sparse.diags_array(unknown.astype(float)))
    coupling.eliminate_zeros()
    closure = Closure(
        coupling,
        data[:, used],
        through[:, used],
        sites[used],
        site_conditions[used],
        kinds[rows],
        mirrors,
        np.searchsorted(used, rows),
    )
    return closure, _gaps(problem, y[rows[ghost]], feet[rows[ghost]], spacing)


def _mirror(problem: Problem, y: Array, feet: Array, spacing: float) -> tuple[Array, Array]:
    """Mirror points, and their depth over y's. In a body too thin to hold the image, it moves towards the foot."""
    ratio = problem.kernel.horizon / np.maximum(lengths(y - feet), problem.kernel.horizon)
    stray, tolerance = np.arange(len(y)), 10 * surface_tolerance(problem.domain, spacing)
    for shrink in (1, 0.5, 0.25, 0.125):
        fits = distance_to(problem.domain, feet[stray] - (shrink * ratio)[stray, None] * (y - feet)[stray]) <= tolerance
        ratio[stray[fits]] *= shrink
        stray = stray[~fits]
    return feet - ratio[:, None] * (y - feet), ratio


def _gaps(problem: Problem, y: Array, feet: Array, spacing: float) -> Array:
    outward = (y - feet) / np.maximum(lengths(y - feet), 1e-3 * spacing)[:, None]
    across = [distance_to(problem.domain, feet + share * problem.kernel.horizon * outward) for share in (0.5, 0.75, 1)]
    return feet[np.min(across, axis=0) < -0.6 * spacing]


def _values_at(
    x: Array, sources: Array, mirrors: Array, feet: Array, needed: Array, pinned: Array, spacing: float, reach: float
) -> Any:
    """A sparse matrix from the values at the `sources` among `x` to those at the `needed` mirrors.

    A `pinned` row fits u - u(foot), so that the fit passes through the Dirichlet value.
    """
    rows = np.flatnonzero(needed)
    if len(rows) == 0:
        return sparse.csr_array((len(mirrors), len(x)))
    tree = KDTree(x[sources], balanced_tree=False, compact_nodes=False)
    distance, nearest = tree.query(mirrors[rows])
    exact = distance < 1e-6 * spacing
    entries = [(np.ones(exact.sum()), rows[exact], nearest[exact])]
    dim = x.shape[1]
    count = {1: 3, 2: 16, 3: 40}[dim]
    for pin in (False, True):
        chosen = np.flatnonzero(~exact & (pinned[rows] == pin))
        for part in chunks(len(chosen), 10 * count):
            row = rows[chosen[part]]
            numbers, weights, radius = fitting.neighbourhoods(tree, mirrors[row], count, reach)
            origin = feet[row] if pin else mirrors[row]
            z = (tree.data[numbers] - origin[:, None]) / radius[:, None, None]
            factors = _stable_fit(z, weights, (mirrors[row] - origin) / radius[:, None], pin)
            if not pin:
                alone = ~weights.any(axis=1)
                numbers[alone, 0], factors[alone, 0] = nearest[chosen[part]][alone], 1
                factors /= factors.sum(axis=1, keepdims=True)
            entries.append((factors.ravel(), np.repeat(row, count), numbers.ravel()))
    values, row, column = (np.concatenate(parts) for parts in zip(*entries))
    return sparse.csr_array((values, (row, sources[column])), shape=(len(mirrors), len(x)))


def _stable_fit(z: Array, weights: Array, target: Array, pinned: bool) -> Array:
    """A quadratic fit or, where the points are so placed that it would amplify their values, a lower one."""
    factors, unsettled = np.zeros(weights.shape), np.arange(len(z))
    for degree in (2, 1) if pinned else (2, 1, 0):
        powers = fitting.exponents(z.shape[2], degree)[int(pinned) :]
        factors[unsettled] = fitting.fit_weights(z[unsettled], weights[unsettled], target[unsettled], powers)
        unsettled = unsettled[abs(factors[unsettled]).sum(axis=1) > 8]
    return factors
