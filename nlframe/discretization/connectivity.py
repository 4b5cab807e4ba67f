"""Whether every piece of the body is tied to Dirichlet data."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from nlframe import checks
from nlframe.discretization.patch import Patch
from nlframe.errors import InputError
from nlframe.problem.model import Model


def is_floating(model: Model, patch: Patch) -> bool:
    """Whether no Dirichlet data reach the body. A steady problem with a loose piece is refused. Collective."""
    fixes_value = model.conditions.fixes_value
    comm = patch.comm
    bonds = patch.bonds
    if patch.lattice is not None and fixes_value.all():
        return False
    anchor = patch.columns  # One more vertex stands for all Dirichlet data, and the next for the other outer points.
    targets = np.concatenate([np.arange(anchor), np.where(patch.closure.conditions < 0, anchor + 1, anchor)])
    ends = targets.astype(np.int32)[bonds.neighbours]
    anchored = comm.any((ends == anchor).any())
    if model.initial is not None:
        return not anchored
    starts = np.concatenate([bonds.indptr, np.full(anchor + 2 - patch.rows, bonds.indptr[-1], dtype=np.int32)])
    graph = sparse.csr_array((ends <= anchor, ends, starts), shape=(anchor + 2, anchor + 2), copy=True)
    graph.eliminate_zeros()
    count, local = connected_components(graph, directed=False)

    # Join the ranks' pieces through their ghosts. Label 0 is the anchor on every rank.
    counts = comm.allgather(count)
    labels = np.where(local == local[anchor], 0, 1 + sum(counts[: comm.rank]) + local)
    theirs = patch.halo.extend(labels[: patch.rows])
    joints = np.hstack(comm.allgather(np.unique([labels[patch.rows : anchor], theirs[patch.rows :]], axis=1)))
    links = sparse.coo_array((np.ones(joints.shape[1]), tuple(joints)), shape=(1 + sum(counts),) * 2)
    pieces = connected_components(links, directed=False)[1]
    mine = pieces[labels[: patch.rows]]
    first_piece, last_piece = comm.extremes(mine.astype(float))
    if first_piece == last_piece and not anchored and not fixes_value.any():
        return True
    loose = mine != pieces[0]
    if loose.any():
        first = int(np.argmax(loose))
        where = patch.label(int(patch.keys[first]))
        raise InputError(
            f"A piece of the body ({where} at {checks.place(patch.points[first])}) has no path to any Dirichlet data, "
            "so its solution is not determined. Give it a Dirichlet condition, remove it, or solve it on its own; "
            "if only gaps finer than the spacing cut it off, use a finer spacing."
        )
    return False
