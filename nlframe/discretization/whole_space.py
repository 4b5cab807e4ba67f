"""The fractional Laplacian: bonds between all unknowns, and from each to all that lies outside.

The weights are those of the trapezoidal rule, C·hᵈ / |z|^(d + 2s). It errs at the singularity by a multiple of the
Laplacian, which Epstein's zeta function gives, and which the nearest neighbours make up for.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from nlframe.arrays import FloatArray, IndexArray, Mask, chunks, spread, tensor_points
from nlframe.discretization.bonds import Bonds, ListedBonds, check_bond_count
from nlframe.discretization.closure import Closure, Values, selection
from nlframe.discretization.convolver import Box, Convolver
from nlframe.discretization.patch import NO_KEY, Patch
from nlframe.domains.base import bounds_of, diameter, distance_to
from nlframe.parallel.halo import Halo
from nlframe.problem.model import Model

NEEDS_MESHFREE = "An infinite horizon needs the lattice of Meshfree(spacing=...). Use that, or a finite horizon."
_EWALD_REACH = 4  # Further terms are below exp(-25π).
_DATA_SITES = 256  # Places around the body at which the data must agree, as they must on its collar.


def _upper_gamma(a: float, x: FloatArray) -> FloatArray:
    """∫ t^(a - 1) e^-t dt from x on, for any real a."""
    if a > 0:
        return special.gamma(a) * special.gammaincc(a, x)
    if a == 0:
        return special.exp1(x)
    return (_upper_gamma(a + 1, x) - x**a * np.exp(-x)) / a


def epstein_zeta(power: float, dim: int) -> float:
    """Σ |k|^-power over the integer vectors k ≠ 0, continued to powers below `dim`, by Ewald's splitting."""
    squares = np.sum(tensor_points([np.arange(-_EWALD_REACH, _EWALD_REACH + 1)] * dim) ** 2, axis=1)
    x = np.pi * squares[squares > 0]
    sums = sum(np.sum(_upper_gamma(a, x) / x**a) for a in (power / 2, (dim - power) / 2))
    bracket = (sums + 2 / (power - dim)) * special.rgamma(power / 2) - special.rgamma(power / 2 + 1)
    return float(np.pi ** (power / 2) * bracket)


def _weights(model: Model, spacing: float, reach: IndexArray) -> tuple[FloatArray, float]:
    """The weights by offset, up to this reach, and their sum over the whole lattice."""
    dim = len(reach)
    power = model.gamma.singularity
    scale = 2 * float(model.gamma(np.array(spacing))) * spacing**dim
    squares = sum(np.ix_(*(np.arange(-steps, steps + 1.0) ** 2 for steps in reach)))
    lacking = -epstein_zeta(power - 2, dim)
    table = np.power(squares, -power / 2, out=np.zeros(2 * reach + 1), where=squares > 0)
    table[squares == 1] += lacking / (2 * dim)
    return scale * table, scale * (epstein_zeta(power, dim) + lacking)


@dataclass(frozen=True)
class AllBonds(Bonds):
    """A row has a bond to each unknown, at these `sites`, with a weight from the `table`. In place of the bond to
    itself it has one of the weight `outward` to its own link's end. Those ends are the points from `first_link` on.
    """

    indptr: IndexArray
    sites: IndexArray
    table: FloatArray
    total: float
    outward: FloatArray
    first_link: int

    def stencil_table(self) -> tuple[FloatArray, float]:
        return self.table, self.total

    def ends_of(self, bonds: IndexArray) -> IndexArray:
        rows, ends = np.divmod(bonds, len(self.sites))
        return np.where(ends == rows, self.first_link + rows, ends)

    def weights_of(self, bonds: IndexArray) -> FloatArray:
        rows, ends = np.divmod(bonds, len(self.sites))
        entries = self.sites[ends] - self.sites[rows] + np.array(self.table.shape) // 2
        return np.where(ends == rows, self.outward[rows], self.table[tuple(entries.T)])

    def to(self, marked: Mask) -> IndexArray:
        return self.listed().to(marked) if marked.any() else np.zeros(0, dtype=int)

    def listed(self) -> ListedBonds:
        check_bond_count(len(self))
        ends = np.empty(len(self), dtype=np.int32)
        weights = np.empty(len(self))
        for part in chunks(len(self)):
            bonds = np.arange(part.start, part.stop)
            ends[part] = self.ends_of(bonds)
            weights[part] = self.weights_of(bonds)
        indptr = self.indptr.astype(np.int32)
        return ListedBonds(indptr, ends, weights, indptr[:-1])

    def negative_rows(self) -> int:
        return 0

    def pieces(self, conducts: Mask) -> IndexArray:
        return np.where(conducts, np.argmax(conducts), np.arange(len(conducts)))


def extended(model: Model, patch: Patch) -> Patch:
    """The patch of the infinite horizon, from one with the same unknowns and a thin collar. Collective."""
    comm = patch.comm
    grid = patch.grid
    assert grid is not None
    rows = patch.rows
    by_rank = comm.allgather(patch.keys[:rows])
    owners = np.repeat(np.arange(comm.size), [len(keys) for keys in by_rank])
    is_ghost = owners != comm.rank
    ghosts = np.concatenate(by_rank)[is_ghost]
    collar = patch.own[rows:]
    keys = np.concatenate([patch.keys[:rows], ghosts])
    sites = grid.sites(keys)
    x = grid.positions(sites)
    unknowns = Box(sites)
    table, total = _weights(model, patch.spacing, np.maximum(unknowns.shape - 1, 1))
    outward = total - Convolver(table, unknowns, Box(sites[:rows])).at_sites(np.ones(len(sites)))
    bonds = AllBonds(np.arange(rows + 1) * len(keys), sites, table, total, outward, len(keys) + len(collar))
    closure = _closure(model, patch, np.concatenate([np.broadcast_to(x[0], (len(collar), grid.dim)), x[:rows]]))
    return replace(
        patch,
        points=np.concatenate([x, patch.points[collar], x[:rows]]),
        places=np.concatenate([x, closure.images]),
        keys=np.concatenate([keys, patch.keys[collar], np.full(rows, NO_KEY)]),
        columns=len(keys),
        numbers=np.concatenate([patch.numbers[:rows], np.flatnonzero(is_ghost)]),
        bonds=bonds,
        closure=closure,
        halo=Halo(comm, keys[:rows], ghosts, owners[is_ghost]),
    )


def _closure(model: Model, patch: Patch, images: FloatArray) -> Closure:
    """Every outer point has the one value of the data, and takes its material in the body, at the `images`."""
    count = len(images)
    lower, upper = bounds_of(model.domain)
    margin = diameter(model.domain)
    around = lower - margin + (upper - lower + 2 * margin) * spread(_DATA_SITES, len(lower))
    sites = np.concatenate([around[distance_to(model.domain, around) > 0], patch.points[patch.own[patch.rows :]]])
    zeros = np.zeros(count, dtype=int)
    values = Values(sparse.csr_array((count, patch.unknowns)), selection(np.arange(count), zeros, (count, len(sites))))
    shown = Values(values.coupling[: patch.own_collar], values.data[: patch.own_collar])
    is_link = np.arange(count) >= patch.own_collar
    return Closure(values, shown, sites, np.zeros(len(sites), dtype=int), zeros, is_link, images, patch.closure.supply)
