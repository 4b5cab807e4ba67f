"""Point sources, shared among the unknowns around them."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nlframe import checks, fitting
from nlframe.arrays import FloatArray, IndexArray, Mask
from nlframe.discretization.closure import selection
from nlframe.discretization.patch import Patch
from nlframe.errors import InputError
from nlframe.problem.model import Model

_CANDIDATES = 32  # Of each rank's points: more than an interpolation looks at.
_SHORT = 1e-6  # Of the way to a source. One on a wall must count as on this side of it.


def well_loads(model: Model, patch: Patch, cut_off: Mask) -> sparse.csr_array:
    """The rows' loads (rows, sources) for unit rates. The rows that are `cut_off` get none. Collective.

    The shares are those of a linear interpolation, so they add up to 1 and have the source's place as their centre.
    """
    interior = patch.measures.interior
    rows, shares = _shares(model, patch, interior)
    if patch.comm.any(cut_off.any()):
        main = rows[np.arange(len(rows)), shares.argmax(axis=1)]
        is_lost = patch.comm.max(np.append(cut_off, False)[main].astype(float)) > 0
        if is_lost.any():
            raise InputError(
                f"The PointSource at {checks.place(model.sources.positions[np.argmax(is_lost)])} lies in a pore, or "
                "in a part that is cut off from all Dirichlet data, so there is no steady state. Move it, or solve in "
                "time."
            )
        rows, shares = _shares(model, patch, interior & ~cut_off)
    wells, terms = np.nonzero(rows >= 0)
    own = rows[wells, terms]
    return selection(own, wells, (patch.rows, len(rows)), shares[wells, terms] / patch.measures.scales[own])


def _shares(model: Model, patch: Patch, usable: Mask) -> tuple[IndexArray, FloatArray]:
    """For each source the rows that share it, -1 for those of other ranks, and their shares."""
    positions = model.sources.positions
    comm = patch.comm
    near = np.flatnonzero(usable)
    if len(near) > _CANDIDATES:
        near = near[np.unique(KDTree(patch.points[near], balanced_tree=False).query(positions, k=_CANDIDATES)[1])]
    offers = comm.allgather((patch.keys[near], patch.points[near]))
    keys, points = (np.concatenate(column) for column in zip(*offers))
    rows = np.concatenate([near if rank == comm.rank else np.full(len(o[0]), -1) for rank, o in enumerate(offers)])
    order = np.argsort(keys)
    outline = patch.surface.cells.walls.outline
    cuts = patch.obstacles.cuts

    def separated(x: FloatArray, places: FloatArray) -> Mask:
        is_hidden = outline.separates(x, places + _SHORT * (places - x))
        is_hidden |= model.material.regions_at(x) != model.material.regions_at(places)
        return is_hidden if cuts is None else is_hidden | cuts.separates(x, places)

    numbers, shares = fitting.interpolation(KDTree(points[order]), positions, separated)
    return rows[order][numbers], shares
