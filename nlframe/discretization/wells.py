"""Point sources, shared among the unknowns around them."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from nlframe import checks, fitting
from nlframe.arrays import FloatArray, IndexArray, Mask
from nlframe.discretization.closure import selection
from nlframe.discretization.interfaces import Tracer
from nlframe.discretization.patch import Patch
from nlframe.errors import InputError
from nlframe.problem.model import Model

_CANDIDATES = 32  # Of each rank's points: more than an interpolation looks at.
_MARGIN = 1e-4  # Of the way to a source. A source on an interface feeds both sides.
_ON_CRACK = 1e-4  # Spacings.
_SHORT = 1e-6  # Of the way to a source. One on a wall must count as on this side of it.


def well_loads(model: Model, patch: Patch, cut_off: Mask) -> sparse.csr_array:
    """The rows' loads (rows, sources) for unit rates. The rows that are `cut_off` get none. Collective.

    The shares are those of a linear interpolation, so they add up to 1 and have the source's place as their centre.
    """
    _check_sides(model, patch)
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


def _check_sides(model: Model, patch: Patch) -> None:
    cuts = patch.obstacles.cuts
    if cuts is None:
        return
    positions = model.sources.positions
    for step in _ON_CRACK * patch.spacing * np.eye(model.domain.dim):
        is_on_crack = cuts.separates(positions - step, positions + step)
        if is_on_crack.any():
            raise InputError(
                f"The PointSource at {checks.place(positions[np.argmax(is_on_crack)])} lies on a crack, so it has no "
                "side to feed. Move it to one side, or put a source on each."
            )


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

    def walled_off(x: FloatArray, places: FloatArray) -> Mask:
        is_hidden = outline.separates(x, places + _SHORT * (places - x))
        return is_hidden if cuts is None else is_hidden | cuts.separates(x, places)

    def separated(x: FloatArray, places: FloatArray) -> Mask:
        is_hidden = walled_off(x, places) | (model.material.regions_at(x) != model.material.regions_at(places))
        if model.material.local:
            is_hidden[Tracer(model, patch.spacing).jumps(x, places, _MARGIN).inner().lines] = True
        return is_hidden

    tree = KDTree(points[order])
    numbers, shares = fitting.interpolation(tree, positions, separated)
    is_alone = walled_off(tree.data[numbers[:, 0]], positions)
    if is_alone.any():  # No point is in its own material either.
        numbers[is_alone], shares[is_alone] = fitting.interpolation(tree, positions[is_alone], walled_off)
        is_alone = walled_off(tree.data[numbers[:, 0]], positions)
    if is_alone.any() and cuts is not None:
        raise InputError(
            f"The PointSource at {checks.place(positions[np.argmax(is_alone)])} is shut in by cracks and walls, with "
            "no point on its side of them. Use a finer spacing, or move it."
        )
    return rows[order][numbers], shares
