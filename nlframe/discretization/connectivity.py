"""Whether every piece of the body is tied to Dirichlet data."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from nlframe import checks
from nlframe.arrays import IndexArray
from nlframe.discretization.patch import Patch
from nlframe.errors import InputError
from nlframe.problem.model import Model


def is_floating(model: Model, patch: Patch) -> bool:
    """Whether nothing ties the level of u. A steady problem whose shape has a loose piece is refused. Collective."""
    conditions = model.conditions
    comm = patch.comm
    if model.reaction is not None or patch.lattice is not None and conditions.is_dirichlet.all():
        return False
    holds = (patch.closure.conditions >= 0) & conditions.holds[patch.closure.conditions]
    roots = patch.bonds.pieces(np.concatenate([np.ones(patch.columns, dtype=bool), holds]))
    is_anchored = np.isin(roots[: patch.columns], roots[patch.columns :][holds])
    anchored = comm.any(is_anchored.any())
    if model.initial is not None:
        return not anchored
    pieces = joined_pieces(patch, np.where(is_anchored, 0, 1 + labels_of(roots[: patch.columns])))
    first_piece, last_piece = comm.extremes(pieces.astype(float))
    if first_piece == last_piece and not anchored and not conditions.holds.any():
        return True
    if pieces.any():
        first = int(np.argmax(pieces > 0))
        where = patch.label(int(patch.keys[first]))
        raise InputError(
            f"A piece of the body ({where} at {checks.place(patch.points[first])}) has no path to any Dirichlet data, "
            "so its solution is not determined. Give it a Dirichlet condition, remove it, or solve it on its own; "
            "if only gaps finer than the spacing cut it off, use a finer spacing."
        )
    return False


def labels_of(roots: IndexArray) -> IndexArray:
    """The pieces numbered from 0, in the order of their roots."""
    return np.cumsum(roots == np.arange(len(roots)))[roots] - 1


def joined_pieces(patch: Patch, local: IndexArray) -> IndexArray:
    """The rows' pieces, from a rank's labels of its unknowns and ghosts. 0 is one piece on all ranks. Collective."""
    comm = patch.comm
    rows = patch.rows
    counts = comm.allgather(int(local.max(initial=0)))
    labels = np.where(local == 0, 0, sum(counts[: comm.rank]) + local.astype(np.int64))
    theirs = patch.halo.extend(labels[:rows])
    joints = np.hstack(comm.allgather(np.unique([labels[rows:], theirs[rows:]], axis=1)))
    links = sparse.coo_array((np.ones(joints.shape[1]), tuple(joints)), shape=(1 + sum(counts),) * 2)
    return connected_components(links, directed=False)[1][labels[:rows]]
