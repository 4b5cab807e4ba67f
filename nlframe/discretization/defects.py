"""What the bonds to a Dirichlet wall miss of the flow through it, as a multiple of the flux G = a grad u nearby.

A row draws S·G, with S = Σ w z over its bonds to the wall, and an element of the wall passes W·G, with W its vector
area. So the wall is owed (W - S)·G, with G averaged over the rows nearby. Besides, the bonds between unknowns lack a
conductance K along the wall. What would have run along the wall there is drawn from it instead, K : grad G, and that
is given back. Both are of first order. Their sum vanishes on a closed wall, and is left where a wall ends.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nlframe.arrays import (
    LARGE_BUDGET,
    FloatArray,
    IndexArray,
    Mask,
    chunks,
    dot,
    least_by,
    lengths,
    sum_by,
    unit_vectors,
)
from nlframe.discretization.closure import selection
from nlframe.discretization.patch import NO_KEY, Patch
from nlframe.discretization.walls import shared_by_nearest, tie_breaker

_DEPTH = 1.3  # In units of the reach: every row that a wall disturbs is this near it.
_DAMPING = 0.02  # Bounds the gradient where too few rows determine it.
_RANK = 1e-9  # A row whose bonds span a direction less than this does not determine G.
_WIDTH = 0.8  # The same: how far along the wall an element is shared out.


def corrections(
    patch: Patch,
    bonds: IndexArray,
    drawn: sparse.csr_array,
    rows: IndexArray,
    conditions: IndexArray,
    estimated: Mask,
    reach: float,
) -> sparse.csr_array:
    """A matrix from the flows in the numbered `bonds` to what each pair of `rows` and `conditions` is owed. Collective.

    `drawn` picks each pair's bonds. Only the `estimated` conditions are corrected, and `bonds` has all of their rows'.
    """
    of_bond, z, weighted = _arms(patch, bonds)
    chosen = np.flatnonzero(estimated[conditions])
    moments = (drawn @ weighted)[chosen]

    # G is the least-squares fit to the flows in a row's bonds, so it is no larger than they are, whatever the contrast.
    fitted, slot = np.unique(of_bond, return_inverse=True)
    grams = sum_by(slot, weighted[:, :, None] * z[:, None], len(fitted))
    factors = np.einsum("bij,bj->bi", np.linalg.pinv(grams, rcond=_RANK, hermitian=True)[slot], z)
    slots = np.searchsorted(fitted, rows[chosen])
    sizes = np.linalg.eigvalsh(grams)
    determined = (sizes[:, 0] > _RANK * sizes[:, -1])[slots]

    # A row with a link has an error in G that goes with its S, so it takes the average G for that too.
    pooled = ~determined | ((drawn @ (patch.keys[patch.bonds.ends_of(bonds)] == NO_KEY))[chosen] > 0)
    lacks = _shared_out(patch, patch.points[rows[chosen]], conditions[chosen], moments, pooled, determined, reach)
    lacks[~pooled] -= moments[~pooled]
    found = sparse.csr_array(drawn.shape)
    for axis in range(z.shape[1]):
        fluxes = selection(slot, np.arange(len(bonds)), (len(fitted), len(bonds)), factors[:, axis])
        found += selection(chosen, slots, (len(rows), len(fitted)), lacks[:, axis]) @ fluxes
    return found


def _arms(patch: Patch, bonds: IndexArray) -> tuple[IndexArray, FloatArray, FloatArray]:
    """The bonds' rows, their offsets z, and w·z with the weights in units of heat."""
    rows = patch.bonds.rows_of(bonds)
    z = patch.points[patch.bonds.ends_of(bonds)] - patch.points[rows]
    return rows, z, (patch.measures.scales[rows] * patch.bonds.weights_of(bonds))[:, None] * z


def _shared_out(
    patch: Patch,
    x: FloatArray,
    conditions: IndexArray,
    moments: FloatArray,
    pooled: Mask,
    determined: Mask,
    reach: float,
) -> FloatArray:
    """The vector that multiplies G at each of the rows at `x`, which have these `moments` S.

    Those of the `pooled` rows are taken off, and only rows whose G is `determined` get any. Collective.
    """
    surface = patch.surface
    count = len(patch.surface.places)
    near = KDTree(x).sparse_distance_matrix(KDTree(surface.places), _DEPTH * reach, output_type="ndarray")
    near = near[conditions[near["i"]] == surface.conditions[near["j"]]]
    row, element = near["i"], near["j"]
    normals = unit_vectors(surface.vectors)
    tangential = np.eye(x.shape[1]) - normals[:, :, None] * normals[:, None]
    lacking = tangential @ _lacking_conductance(patch, reach) @ tangential

    # Claims go by the distance along the wall alone, so that W is spread over the depth just as S is.
    offsets = x[row] - surface.places[element]
    sideways = (offsets - dot(offsets, normals[element])[:, None] * normals[element]) / (_WIDTH * reach)
    bells = np.maximum(1 - dot(sideways, sideways), 0)
    strengths = np.maximum(dot(moments[row], normals[element]), 0) * determined[row]
    claims = strengths * bells**2
    slopes = (4 * strengths * bells / (_WIDTH * reach))[:, None] * sideways
    totals = patch.comm.sum(sum_by(element, np.column_stack([claims, slopes]), count))[element]
    inverses = np.divide(1, totals[:, :1], out=np.zeros((len(row), 1)), where=totals[:, :1] > 0)
    parts = claims[:, None] * inverses
    gradients = (slopes - parts * totals[:, 1:]) * inverses
    # Rescaled, they are exact for a G that is linear along the wall.
    responses = patch.comm.sum(sum_by(element, gradients[:, :, None] * sideways[:, None], count)) * _WIDTH * reach
    lacking = lacking @ np.linalg.pinv(
        responses + _DAMPING * (tangential - responses) + np.eye(x.shape[1]) - tangential
    )
    homes = least_by(row, lengths(offsets + tie_breaker(x.shape[1], patch.spacing)))
    homes = homes[pooled[row[homes]]]
    owed = surface.vectors - patch.comm.sum(sum_by(element[homes], moments[row[homes]], count))
    return sum_by(row, parts * owed[element] - np.einsum("nij,nj->ni", lacking[element], gradients), len(x))


def _lacking_conductance(patch: Patch, reach: float) -> FloatArray:
    """K = V·I - Σ w z zᵀ / 2 over the bonds that draw on no wall, summed over the rows nearest each element."""
    measures = patch.measures
    places = patch.surface.places
    dim = patch.points.shape[1]
    distances = KDTree(places).query(patch.points[: patch.rows], distance_upper_bound=_DEPTH * reach)[0]
    rows = np.flatnonzero(np.isfinite(distances))
    volumes = measures.scales * measures.masses + measures.excess.sum(axis=0)
    lacking = volumes[rows, None, None] * np.eye(dim)
    inner = np.concatenate([np.ones(patch.columns, dtype=bool), patch.closure.conditions < 0])
    for part in chunks(len(rows), dim**2 * len(patch.bonds) / max(patch.rows, 1), LARGE_BUDGET):
        bonds = patch.bonds.of_rows(rows[part])
        of_bond, z, weighted = _arms(patch, bonds[inner[patch.bonds.ends_of(bonds)]])
        lacking -= sum_by(np.searchsorted(rows, of_bond), weighted[:, :, None] * z[:, None], len(rows)) / 2
    row, nearest, fractions = shared_by_nearest(places, patch.points[rows], patch.spacing)
    return patch.comm.sum(sum_by(nearest, fractions[:, None, None] * lacking[row], len(places)))
