"""`Gauges`: the flow through each condition, as sums over the flows in a few bonds."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nlframe.arrays import Array, dot, lengths, sum_by
from nlframe.discretization.closure import selection
from nlframe.discretization.patch import Patch
from nlframe.problem.problem import Problem


@dataclass(frozen=True)
class Gauges:
    """`drawn` @ F is what each row draws from each Dirichlet condition, for the flows F into the rows along `bonds`.
    Each such pair of a row and a condition has its entry in `conditions`.

    That sum is exact in its total, but splits it only to first order where two Dirichlet conditions meet, and
    one-sided weights make it noisy. For these `estimated` conditions, `corrections` @ F adds what makes each flow exact
    for a linear u, and `spread` is each one's share of their area. They are `noisy` if one-sided rows draw on them.

    A flux element's heat reaches the rows but for the area `bypass` (conditions, elements), whose heat comes in by its
    own condition and leaves at once by a Dirichlet one.
    """

    bonds: Array
    conditions: Array
    drawn: Any
    corrections: Any
    estimated: Array
    spread: Array
    noisy: bool
    bypass: Any


def gauges_of(problem: Problem, patch: Patch) -> Gauges:
    """Collective."""
    bonds, count, surface = patch.bonds, len(problem._conditions.names), patch.surface
    drawn_on = np.concatenate([np.full(patch.columns, -1, dtype=np.int32), patch.closure.conditions])
    watched = np.flatnonzero(bonds.neighbours >= patch.columns)
    watched = watched[drawn_on[bonds.neighbours[watched]] >= 0]
    rows, conditions = bonds.rows_of(watched), drawn_on[bonds.neighbours[watched]]
    noisy = patch.comm.sum(np.bincount(conditions[patch.measures.one_sided[rows]], minlength=count)) > 0
    areas, reach = (
        sum_by(surface.conditions, lengths(surface.vectors), count),
        problem.kernel.horizon + 1.5 * patch.spacing,
    )
    estimated = (noisy | _meeting(patch, count, reach)) & (areas > 0)
    # A correction needs the flux at its row, and so all of that row's bonds.
    more = bonds.of_rows(np.unique(rows[estimated[conditions]]))
    more = more[bonds.neighbours[more] < patch.columns]
    pairs, pair_of = np.unique(rows * count + conditions, return_inverse=True)
    every = np.concatenate([watched, more])
    drawn = selection(pair_of, np.arange(len(watched)), (len(pairs), len(every)))
    corrections = sparse.csr_array(drawn.shape)
    if estimated.any():
        corrections = _corrections(patch, every, drawn, *np.divmod(pairs, count), estimated, reach)
    spread = estimated * areas / max(estimated @ areas, 1e-300)
    return Gauges(
        every, pairs % count, drawn, corrections, estimated, spread, bool(noisy.any()), _bypass(problem, patch, reach)
    )


def _meeting(patch: Patch, count: int, reach: float) -> Array:
    """Which Dirichlet conditions come within `reach` of another."""
    surface, meeting = patch.surface, np.zeros(count, dtype=bool)
    walls = surface.vectors.any(axis=1)
    places, conditions = surface.places[walls], surface.conditions[walls]
    numbers = np.unique(conditions)
    for number in numbers if len(numbers) > 1 else ():
        here = conditions == number
        meeting[number] = KDTree(places[here]).query(places[~here], distance_upper_bound=reach)[0].min() < reach
    return meeting


def _corrections(
    patch: Patch, bonds: Array, drawn: Any, rows: Array, conditions: Array, estimated: Array, reach: float
) -> Any:
    """For a linear u with the flux G = a grad u, a row draws S·G with S = Σ w z, and a wall passes W·G with W its
    vector area. So W is shared out among the rows nearby, and each is given (W - S)·G, with G fitted to its bonds.
    """
    surface, of_bond = patch.surface, patch.bonds.rows_of(bonds)
    z = patch.points[patch.bonds.neighbours[bonds]] - patch.points[of_bond]
    weighted = (patch.measures.scales[of_bond] * patch.bonds.weights_of(bonds))[:, None] * z
    moments = drawn @ weighted
    chosen = np.flatnonzero(estimated[conditions])
    near = KDTree(patch.points[rows[chosen]]).sparse_distance_matrix(
        KDTree(surface.places), reach, output_type="ndarray"
    )
    near = near[conditions[chosen[near["i"]]] == surface.conditions[near["j"]]]
    pair, vectors = chosen[near["i"]], surface.vectors[near["j"]]
    claims = (1 - (near["v"] / reach) ** 2) ** 2 * np.maximum(dot(moments[pair], vectors), 0)
    totals = patch.comm.sum(sum_by(near["j"], claims, len(surface.places)))
    lacks = sum_by(pair, vectors * (claims / np.maximum(totals[near["j"]], 1e-300))[:, None], len(rows)) - moments

    fitted, slot = np.unique(of_bond, return_inverse=True)
    inverses = np.linalg.pinv(sum_by(slot, weighted[:, :, None] * z[:, None], len(fitted)), rcond=1e-9, hermitian=True)
    factors = np.einsum("bij,bj->bi", inverses[slot], z)
    corrections = sparse.csr_array(drawn.shape)
    for axis in range(z.shape[1]):
        fluxes = selection(slot, np.arange(len(bonds)), (len(fitted), len(bonds)), factors[:, axis])
        slots = np.searchsorted(fitted, rows[chosen])
        corrections += selection(chosen, slots, (len(rows), len(fitted)), lacks[chosen, axis]) @ fluxes
    return corrections


def _bypass(problem: Problem, patch: Patch, reach: float) -> Any:
    surface, supply, elements = patch.surface, patch.closure.supply, patch.surface.cells.elements
    shape = (len(problem._conditions.names), len(elements))
    supplying = np.flatnonzero(~problem._conditions.fixes_value[elements.conditions])
    if len(supplying) == 0 or len(surface.places) == 0:
        return sparse.csr_array(shape)
    applied = patch.comm.sum(sum_by(supply.elements, patch.measures.scales @ supply.matrix, len(elements)))
    distances, nearest = KDTree(surface.places).query(elements.points[supplying])
    chosen = (distances < reach) | (applied[supplying] == 0)
    numbers, areas = supplying[chosen], (elements.areas - applied)[supplying[chosen]]
    entering = selection(elements.conditions[numbers], numbers, shape, areas)
    return entering - selection(surface.conditions[nearest[chosen]], numbers, shape, areas)
