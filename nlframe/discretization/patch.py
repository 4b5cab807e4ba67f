"""`Patch`: one rank's part of a discretized problem."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from nlframe import checks
from nlframe.arrays import Array, chunks
from nlframe.discretization.closure import Closure, close
from nlframe.domains.cloud_domain import FREE
from nlframe.errors import InputError, warn
from nlframe.parallel.communicator import Communicator
from nlframe.parallel.halo import Halo
from nlframe.problem.conditions import REST
from nlframe.problem.problem import Problem

MOST_BONDS = 2**31 - 2**27  # On one rank, where indices have 32 bits.


@dataclass(frozen=True)
class Size:
    """Estimated counts: unknowns, bonds per unknown, and points that are looked at to find them.

    `outward` is the share of the bonds that end on the collar, and `box` says that no multigrid will be needed.
    """

    unknowns: float
    neighbours: float
    points: float
    outward: float = 0.0
    box: bool = False


@dataclass(frozen=True)
class Lattice:
    """Site k, counted from `first`, is at (k + `shift`)·`spacing`, and its key is its place in an array of `shape`."""

    spacing: float
    shift: float
    first: Array
    shape: tuple[int, ...]
    stencil: Array

    def sites(self, keys: Array) -> Array:
        """The (n, d) integer sites, counted from `first`, that have these keys."""
        return np.column_stack(np.unravel_index(keys, self.shape))

    def positions(self, sites: Array) -> Array:
        """Where the sites are."""
        return (sites + self.first + self.shift) * self.spacing


@dataclass(frozen=True)
class Surroundings:
    """A rank's own points and those around them, in an order that all ranks agree on, and its unknowns' bonds.

    `shares` is as `find_unknowns` gives it. `held` points are known whatever their place. `label` names a point,
    by its key, in messages. The bonds of the rank's
    i-th unknown go to the points `neighbours[offsets[i]:offsets[i + 1]]`.
    """

    points: Array
    keys: Array
    owners: Array
    shares: Array
    held: Array
    volumes: Array
    offsets: Array
    neighbours: Array
    weights: Array
    spacing: float
    label: Callable[[int], str]


@dataclass(frozen=True)
class Patch:
    """Points come as: own unknowns (`rows` of them), ghost unknowns (up to `columns`), own collar, other collar.

    (-L u)_i = Σ_b weights[b]·A_b·(u_i - u[neighbours[b]]) over b in offsets[i]:offsets[i + 1]. On a `lattice`,
    `weights` has the length of one row and serves all. `keys` name the points on all ranks, `numbers` is each unknown's
    row in the whole matrix, and `volumes` and `shares` are the own unknowns' volumes and shares of their cells.
    """

    comm: Communicator
    points: Array
    keys: Array
    rows: int
    columns: int
    own_collar: int
    numbers: Array
    offsets: Array
    neighbours: Array
    weights: Array
    volumes: Array
    shares: Array
    closure: Closure
    halo: Halo
    spacing: float
    unknowns: int
    label: Callable[[int], str]
    lattice: Lattice | None = None

    @property
    def own(self) -> Array:
        """The numbers of the points that this rank reports."""
        return np.concatenate([np.arange(self.rows), self.columns + np.arange(self.own_collar)])

    def negative_share(self) -> float:
        """The share of all rows that have a negative weight. Collective."""
        if self.lattice is not None:
            return float((self.weights < -1e-12 * self.weights.max()).any())
        rows = np.searchsorted(self.offsets, np.flatnonzero(self.weights < 0), side="right")
        return self.comm.sum(len(np.unique(rows))) / self.unknowns


def check_bond_count(count: float) -> None:
    """Refuse more bonds than one rank can index."""
    if count > MOST_BONDS:
        raise InputError(
            f"One rank would hold {count:.3g} bonds, more than its limit of {MOST_BONDS:.3g}. Raise ranks_per_solve, "
            "or use a larger spacing or a smaller horizon."
        )


def build(problem: Problem, comm: Communicator, near: Surroundings, lattice: Lattice | None = None) -> Patch:
    """Close the boundary, drop the points that are not needed, and connect the ghosts. Collective."""
    unknown, mine = near.shares > 0, near.owners == comm.rank
    needed = mine.copy()
    for part in chunks(len(near.neighbours)):
        needed[near.neighbours[part]] = True
    collar = np.concatenate([np.flatnonzero(~unknown & mine), np.flatnonzero(~unknown & needed & ~mine)])
    closure, gaps = close(problem, near.points, unknown, near.held, collar, near.spacing)
    needed[closure.coupling.indices] = True
    own, ghosts = np.flatnonzero(unknown & mine), np.flatnonzero(unknown & needed & ~mine)
    ghosts = ghosts[np.argsort(near.owners[ghosts], kind="stable")]
    order = np.concatenate([own, ghosts, collar])
    renumber = np.zeros(len(unknown), dtype=np.int32)
    renumber[order] = np.arange(len(order))
    for part in chunks(len(near.neighbours)):
        near.neighbours[part] = renumber[near.neighbours[part]]
    coupling, columns = closure.coupling, len(own) + len(ghosts)
    coupling = sparse.csr_array((coupling.data, renumber[coupling.indices], coupling.indptr), (len(collar), columns))
    counts = comm.allgather(len(own))
    halo = Halo(comm, near.keys[own], near.keys[ghosts], near.owners[ghosts])
    _report(problem, comm, closure, gaps)
    return Patch(
        comm=comm,
        points=near.points[order],
        keys=near.keys[order],
        rows=len(own),
        columns=columns,
        own_collar=int(np.sum(~unknown & mine)),
        numbers=halo.extend(sum(counts[: comm.rank]) + np.arange(len(own))),
        offsets=near.offsets,
        neighbours=near.neighbours,
        weights=near.weights,
        volumes=near.volumes[own] * near.shares[own],
        shares=near.shares[own].astype(float),
        closure=replace(closure, coupling=coupling),
        halo=halo,
        spacing=near.spacing,
        unknowns=sum(counts),
        label=near.label,
        lattice=lattice,
    )


def _report(problem: Problem, comm: Communicator, closure: Closure, gaps: Array) -> None:
    """Warn of geometry that the points do not resolve."""
    names = problem._conditions.names
    for name, uses in zip(names, comm.sum(np.bincount(closure.conditions, minlength=len(names)))):
        if uses == 0 and name not in (REST, FREE):
            warn(
                f"The condition on {name!r} reaches no point, so it has no effect. Use a finer spacing, or list it "
                "before the conditions that cover the same surface."
            )
    if found := [gap for some in comm.allgather(gaps[:1]) for gap in some]:
        warn(
            f"Near {checks.place(found[0])} the body has a gap narrower than the horizon. Bonds reach across it, past "
            "the condition on its walls. Use a smaller horizon if the gap matters."
        )
