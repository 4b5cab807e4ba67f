"""The seam of a 2-D cloud, where the Voronoi cells of its zone meet the one-sided rows.

A Voronoi face takes its flux on the line between its two points, which misses its centre. Among such cells those
errors cancel. Beside one-sided rows they do not, and in 2-D their sum is of order h^1.5. So there the flux is moved
to the face's centre by a quadratic fit. Both cells of the face see the same change, so it still conserves.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nlframe import fitting
from nlframe.arrays import FloatArray, IndexArray, Mask
from nlframe.discretization.closure import Closure, Values, selection

_FIT_POINTS = 14
_MOST_GAIN = 3  # A fit whose factors add up to more than this has badly placed points, and is not used.


@dataclass(frozen=True)
class Seam:
    """The bonds across the numbered `faces` end at `places` of their own, where u = `coupling` @ the points' values."""

    faces: IndexArray
    places: FloatArray
    coupling: sparse.csr_array

    def added_to(self, closure: Closure) -> Closure:
        """The closure with these places as its last outer points."""
        count = len(self.faces)
        coupling = sparse.csr_array(sparse.vstack([closure.values.coupling, self.coupling]))
        data = sparse.csr_array(sparse.vstack([closure.values.data, sparse.csr_array((count, len(closure.sites)))]))
        return replace(
            closure,
            values=Values(coupling, data),
            conditions=np.concatenate([closure.conditions, np.full(count, -1)]),
            for_show=np.concatenate([closure.for_show, np.ones(count, dtype=bool)]),
            images=np.concatenate([closure.images, self.places]),
        )


def seam_of(
    x: FloatArray, unknown: Mask, ends: IndexArray, centres: FloatArray, beside: Mask, hazards: KDTree, width: int
) -> Seam:
    """The seam among the faces between the points `ends` (m, 2), with these `centres`, `beside` one-sided rows.

    No fit comes near the `hazards`, which are the walls and the jumps. The coupling has `width` columns.
    """
    faces = np.flatnonzero(beside & unknown[ends].all(axis=1))
    sources = np.flatnonzero(unknown)
    if x.shape[1] != 2 or len(faces) == 0 or len(sources) <= _FIT_POINTS:
        return Seam(faces[:0], centres[:0], sparse.csr_array((0, width)))
    starts, stops = x[ends[faces].T]
    middles = (starts + stops) / 2
    shifts = centres[faces] - middles
    numbers, weights, radius = fitting.neighbourhoods(KDTree(x[sources]), middles, _FIT_POINTS)
    z = (x[sources[numbers]] - middles[:, None]) / radius[:, None, None]

    def fit_at(places: FloatArray) -> FloatArray:
        return fitting.fit_weights(z, weights, (places - middles) / radius[:, None], fitting.exponents(2, 2))

    factors = fit_at(stops + shifts) - fit_at(stops) - fit_at(starts + shifts) + fit_at(starts)
    safe = (hazards.query(middles)[0] > radius) & (abs(factors).sum(axis=1) < _MOST_GAIN)
    count = np.count_nonzero(safe)
    columns = np.column_stack([ends[faces, 1], sources[numbers]])[safe]
    factors = np.column_stack([np.ones(count), factors[safe]])
    coupling = selection(
        np.repeat(np.arange(count), columns.shape[1]), columns.ravel(), (count, width), factors.ravel()
    )
    # A bond takes its material midway between its ends, which is then the face's centre.
    return Seam(faces[safe], (stops + 2 * shifts)[safe], coupling)
