"""`Gauges`: the flow through each condition, as sums over the flows in a few bonds."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nlframe.arrays import TINIEST, FloatArray, IndexArray, Mask, lengths, sum_by
from nlframe.discretization import defects
from nlframe.discretization.closure import selection
from nlframe.discretization.patch import NO_KEY, Patch
from nlframe.discretization.walls import nearest_of, shared_by_nearest
from nlframe.problem.model import Model

_BEYOND_HORIZON = 1.5  # Spacings: a wall disturbs the rows within a horizon of the cells that it cuts.
# In outer points times neighbours, of which about a quarter are bonds:
_WORTH_TWO_PRODUCTS = 8  # For each unknown.
_MOST_CORRECTED = 3e6  # The corrections take about 150 bytes for each.
_LONG = 300  # Neighbours. The corrections are for the local limit, which so long a horizon is far from.


@dataclass(frozen=True)
class Gauges:
    """`drawn` @ F is what each row draws from each Dirichlet condition, for the flows F into the rows along `bonds`.
    Each such pair of a row and a condition has its entry in `conditions`.

    That sum is exact in its total, but splits it only to first order where two Dirichlet conditions meet, and
    one-sided weights make it noisy. For these `estimated` conditions, `corrections` @ F adds what each flow
    lacks, and `spread` is each one's fraction of their area. They are `noisy` if one-sided rows draw on them.

    A flux condition's flow is its integral, but not all of that reaches the rows: the rest leaves at once by the
    nearest Dirichlet condition. `integrals` @ q books the elements' mean fluxes q to both, and `applied` @ v books
    back what the supply's values v put into this rank's rows.

    Where the bonds are too many, none is listed. Each condition then has its `shares` of the outer points, and the
    operator sums over the bonds to those. Conditions that meet are then `uncorrected`.
    """

    bonds: IndexArray
    conditions: IndexArray
    drawn: sparse.csr_array
    corrections: sparse.csr_array
    estimated: Mask
    spread: FloatArray
    noisy: bool
    integrals: sparse.csr_array
    applied: sparse.csr_array
    shares: dict[int, FloatArray]
    uncorrected: Mask


def gauges_of(model: Model, patch: Patch) -> Gauges:
    """Collective."""
    bonds = patch.bonds
    count = len(model.conditions.names)
    surface = patch.surface
    drawn_on = np.concatenate([np.full(patch.columns, -1, dtype=np.int32), patch.closure.conditions])
    reach = model.horizon + _BEYOND_HORIZON * patch.spacing
    meeting = _meeting(patch, count, reach)
    by_points = model.horizon == math.inf or _are_many(patch, bool(meeting.any()))
    watched = np.zeros(0, dtype=int) if by_points else bonds.to(drawn_on >= 0)
    rows = bonds.rows_of(watched)
    ends = bonds.ends_of(watched)
    conditions = drawn_on[ends]
    noisy = patch.comm.sum(np.bincount(conditions[patch.measures.one_sided[rows]], minlength=count)) > 0
    areas = sum_by(surface.conditions, lengths(surface.vectors), count)
    estimated = (noisy | meeting) & (areas > 0) & (not by_points)
    entries, conditions, fractions = _booked(patch, ends, conditions, meeting)
    # A correction needs the flux at its row, and so all of that row's bonds.
    more = bonds.of_rows(np.unique(rows[entries[estimated[conditions]]]))
    more = more[bonds.ends_of(more) < patch.columns]
    pairs, pair_of = np.unique(rows[entries] * count + conditions, return_inverse=True)
    every = np.concatenate([watched, more])
    drawn = selection(pair_of, entries, (len(pairs), len(every)), fractions)
    corrections = sparse.csr_array(drawn.shape)
    if estimated.any():
        corrections = defects.corrections(patch, every, drawn, *np.divmod(pairs, count), estimated, reach)
    spread = estimated * areas / max(estimated @ areas, TINIEST)
    return Gauges(
        every,
        pairs % count,
        drawn,
        corrections,
        estimated,
        spread,
        bool(noisy.any()),
        *_flux_books(model, patch, reach),
        _shares_of_points(patch, count, meeting) if by_points else {},
        meeting & by_points,
    )


def _are_many(patch: Patch, need_corrections: bool) -> bool:
    """Whether a lattice has too many bonds to its outer points to watch them one by one. Collective."""
    bonds = patch.bonds
    if patch.grid is None:
        return False
    width = patch.comm.max(np.diff(bonds.indptr).max(initial=0))
    outward = patch.comm.sum(np.count_nonzero(patch.closure.conditions[: patch.own_collar] >= 0)) * width
    if need_corrections:
        return outward > _MOST_CORRECTED and width > _LONG
    return outward > _WORTH_TWO_PRODUCTS * patch.unknowns


def _shares_of_points(patch: Patch, count: int, meeting: Mask) -> dict[int, FloatArray]:
    """For each condition that any rank draws on, its share of each outer point. Collective."""
    drawing = np.flatnonzero(patch.closure.conditions >= 0)
    points, conditions, fractions = _booked(patch, patch.columns + drawing, patch.closure.conditions[drawing], meeting)
    shares = {}
    for number in np.flatnonzero(patch.comm.sum(np.bincount(conditions, minlength=count))).tolist():
        here = conditions == number
        shares[number] = sum_by(drawing[points[here]], fractions[here], len(patch.closure.conditions))
    return shares


def _meeting(patch: Patch, count: int, reach: float) -> Mask:
    """Which Dirichlet conditions come within `reach` of another."""
    surface = patch.surface
    meeting = np.zeros(count, dtype=bool)
    walls = surface.vectors.any(axis=1)
    places = surface.places[walls]
    conditions = surface.conditions[walls]
    numbers = np.unique(conditions)
    for number in numbers if len(numbers) > 1 else ():
        here = conditions == number
        meeting[number] = KDTree(places[here]).query(places[~here], distance_upper_bound=reach)[0].min() < reach
    return meeting


def _booked(
    patch: Patch, ends: IndexArray, conditions: IndexArray, meeting: Mask
) -> tuple[IndexArray, IndexArray, FloatArray]:
    """Each bond's number, the condition that it is booked to, and by what fraction.

    Where conditions meet, a point beyond the corner takes the data of one of them, but lies as near to the other.
    """
    surface = patch.surface
    by_place = meeting[conditions] & (patch.keys[ends] != NO_KEY)
    kept, moved = np.flatnonzero(~by_place), np.flatnonzero(by_place)
    if len(moved) == 0:
        return kept, conditions, np.ones(len(kept))
    walls = np.flatnonzero(meeting[surface.conditions] & surface.vectors.any(axis=1))
    bond, nearest, fractions = shared_by_nearest(surface.places[walls], patch.points[ends[moved]], patch.spacing)
    numbers = np.concatenate([conditions[kept], surface.conditions[walls[nearest]]])
    return np.concatenate([kept, moved[bond]]), numbers, np.concatenate([np.ones(len(kept)), fractions])


def _flux_books(model: Model, patch: Patch, reach: float) -> tuple[sparse.csr_array, sparse.csr_array]:
    surface = patch.surface
    supply = patch.closure.supply
    elements = patch.surface.cells.elements
    count = len(model.conditions.names)
    terms = np.arange(len(supply.elements))
    supplying = np.flatnonzero(model.conditions.is_flux[elements.conditions])

    def integrals(conditions: IndexArray) -> sparse.csr_array:
        return selection(conditions[supplying], supplying, (count, len(elements)), elements.areas[supplying])

    def applied(conditions: IndexArray) -> sparse.csr_array:
        areas = patch.measures.scales @ supply.matrix
        return selection(conditions[supply.elements], terms, (count, len(terms)), areas)

    is_loaded = any(not model.conditions.data[number].vanishes for number in np.unique(elements.conditions[supplying]))
    if len(surface.places) and is_loaded:
        outlets = surface.conditions[nearest_of(surface.places, elements.points, patch.spacing)]
        # Heat that reaches no row, though no outlet is near, is lost, and must show as an imbalance.
        reached = patch.comm.sum(np.bincount(supply.elements, minlength=len(elements))) > 0
        reached |= KDTree(surface.places).query(elements.points, distance_upper_bound=reach)[0] < reach
        leaving = integrals(outlets) @ sparse.diags_array(reached.astype(float))
        return integrals(elements.conditions) - leaving, applied(outlets)
    # With no outlet, a lattice's flows are what it applies. Fitted images apply the flux only roughly.
    if patch.comm.any((supply.matrix @ np.ones(len(terms)))[patch.measures.one_sided].any()):
        return integrals(elements.conditions), sparse.csr_array((count, len(terms)))
    return sparse.csr_array((count, len(elements))), applied(elements.conditions)
