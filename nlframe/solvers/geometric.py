"""Geometric multigrid for a nearest-neighbour matrix on a lattice, in single precision.

Cells are merged two by two along each axis. Every level is a flat block with a rim of empty cells, and has odd
strides, so that a place's parity is its colour for red-black Gauss-Seidel.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nlframe.arrays import TINIEST, FloatArray, IndexArray, sum_by
from nlframe.compiled import compiled
from nlframe.solvers.operator import Operator

_AXES = 3  # A lattice of fewer has strides of 0 for the rest.


@dataclass(frozen=True)
class _Network:
    """Cells at `sites`, with the conductance of the `edges` (d, n) to the next cell along each axis, that to the
    `walls`, and the `sinks` of reaction and inertia.
    """

    sites: IndexArray
    edges: FloatArray
    walls: FloatArray
    sinks: FloatArray

    @functools.cached_property
    def shape(self) -> IndexArray:
        """Of the block."""
        return (self.sites.max(axis=1) + 3) | 1

    @functools.cached_property
    def places(self) -> IndexArray:
        """Of the cells in the block."""
        return np.ravel_multi_index(tuple(self.sites + 1), self.shape.tolist())

    def coarser(self, conductances: FloatArray) -> tuple["_Network", IndexArray]:
        """The next level, and each cell's parent. `conductances` is a typical edge of each cell.

        Edges and the way to a wall get longer, and so conduct less than their sum. Sinks just add up.
        """
        halved = self.sites // 2
        shape = halved.max(axis=1) + 1
        keys = np.ravel_multi_index(tuple(halved), shape)
        is_taken = np.bincount(keys, minlength=shape.prod()) > 0
        parents = (np.cumsum(is_taken) - 1)[keys]
        count = int(is_taken.sum())
        edges = np.array([sum_by(parents, edge * (site % 2) / 2, count) for edge, site in zip(self.edges, self.sites)])
        walls = self.walls * (2 * conductances / (self.walls + 2 * conductances + TINIEST) + (conductances == 0))
        sites = np.array(np.unravel_index(np.flatnonzero(is_taken), shape), dtype=np.int32)
        return _Network(sites, edges, sum_by(parents, walls, count), sum_by(parents, self.sinks, count)), parents


def _network_of(classical: Operator, ties: FloatArray) -> _Network:
    """All ranks' rows. Their entries show in 2d + 1 products, since no two neighbours of a cell share a colour."""
    patch = classical.patch
    assert patch.grid is not None
    sites = patch.grid.sites_at(patch.points[: patch.rows]).T.astype(np.int32, order="C")
    dim = len(sites)
    count = 2 * dim + 1
    colours = (np.arange(1, dim + 1) @ sites) % count
    edges = np.zeros((dim, patch.rows))
    for colour in range(count):
        product = classical.apply((colours == colour).astype(float))
        for axis in range(dim):
            np.copyto(edges[axis], -product, where=colours == (colour - axis - 1) % count)
    sinks = classical.sinks + classical.extra + np.zeros(patch.rows)
    walls = classical.apply(np.ones(patch.rows)) - sinks
    sites, edges, walls, sinks = map(patch.comm.concatenate, (sites, edges, walls, sinks + ties))
    sites = (sites - sites.min(axis=1, keepdims=True)).astype(np.int32)
    return _Network(sites, np.maximum(edges, 0), np.maximum(walls, 0), sinks)


class Cycle:
    """One V-cycle for a `classical` operator with `ties` added to its diagonal. Collective.

    It costs less than a product with the operator that it serves, so each rank of a small group does all of it.
    """

    def __init__(self, classical: Operator, ties: FloatArray) -> None:
        patch = classical.patch
        self._comm = patch.comm
        first = sum(self._comm.allgather(patch.rows)[: self._comm.rank])
        self._own = slice(first, first + patch.rows)
        network = _network_of(classical, ties)
        self._unit = float(max(network.edges.max(), network.sinks.max())) or float(network.walls.max())
        self._places = network.places.astype(np.uint32)
        levels, blocks, parents = [], [], []
        start = 0
        while True:
            places = network.places
            size = math.prod(network.shape)
            strides = [math.prod(network.shape[axis + 1 :]) for axis in range(len(network.sites))]
            levels.append([start, size, *strides, *[0] * (_AXES - len(strides))])
            block, conductances = self._block(network, places, size, strides)
            blocks.append(block)
            start += size
            parents.append(np.full(size, start, dtype=np.uint32))  # An empty cell's is empty too.
            if len(places) == 1:
                break
            network, numbers = network.coarser(conductances)
            parents[-1][places] = start + network.places[numbers]
        self._levels = np.array(levels, dtype=np.uint64)
        self._cells = np.concatenate(blocks, axis=1)
        self._parents = np.concatenate(parents)
        self._work = np.zeros((3, start), dtype=np.float32)

    def _block(
        self, network: _Network, places: IndexArray, size: int, strides: list[int]
    ) -> tuple[NDArray[np.float32], FloatArray]:
        """The inverse diagonal, what of the diagonal is no edge, and the edges; and each cell's typical edge."""
        block = np.zeros((2 + _AXES, size), dtype=np.float32)
        block[1, places] = (network.walls + network.sinks) / self._unit
        around = np.zeros(len(places))
        for axis, stride in enumerate(strides):
            block[2 + axis, places] = network.edges[axis] / self._unit
            around += block[2 + axis, places] + block[2 + axis, places - stride]
        diagonal = around + block[1, places]
        block[0, places] = np.divide(1, diagonal, out=np.zeros(len(places)), where=diagonal > np.finfo(np.float32).tiny)
        return block, around * self._unit / (2 * len(strides) - 1)

    def __call__(self, r: FloatArray) -> FloatArray:
        """About the matrix's inverse times r."""
        whole = np.array(self._comm.concatenate(r))
        _cycle(self._levels, self._cells, self._parents, self._places, 1 / self._unit, self._work, whole)
        return whole[self._own]


@compiled("void(u8[:, ::1], f4[:, ::1], u4[::1], u4[::1], f8, f4[:, ::1], f8[::1])")
def _cycle(
    levels: IndexArray,
    cells: FloatArray,
    parents: IndexArray,
    places: IndexArray,
    factor: float,
    work: FloatArray,
    values: FloatArray,
) -> None:
    """Turn the `values` from a load into `factor` times the cycle's answer. A level is its start, size and strides."""
    inverse = cells[0]
    rest = cells[1]
    first = cells[2]
    second = cells[3]
    third = cells[4]
    load = work[0]
    x = work[1]
    residual = work[2]
    size = 1e-300
    for i in range(len(values)):
        size += abs(values[i])
    size /= len(values)  # Single precision has a narrow range.
    for i in range(len(values)):
        load[places[i]] = values[i] / size
    load[levels[0, 1] :] = 0
    count = len(levels)
    for visit in range(2 * count):
        is_down = visit < count
        level = visit if is_down else 2 * count - 1 - visit
        a = levels[level, 2]
        b = levels[level, 3]
        c = levels[level, 4]
        low = levels[level, 0] + a
        length = levels[level, 1] - a - a
        if is_down:
            for k in range(length):
                i = low + k
                x[i] = load[i] * inverse[i] * np.float32(k & np.uint64(1))
        elif level < count - 1:
            for k in range(length):
                x[low + k] += x[parents[low + k]]
        sweeps = 2 if level == 0 else 4
        for sweep in range(sweeps):
            for k in range(length):
                i = low + k
                here = x[i]
                flow = rest[i] * here + first[i] * (here - x[i + a]) + first[i - a] * (here - x[i - a])
                flow += second[i] * (here - x[i + b]) + second[i - b] * (here - x[i - b])
                flow += third[i] * (here - x[i + c]) + third[i - c] * (here - x[i - c])
                residual[i] = load[i] - flow
            if is_down and sweep == sweeps - 1:
                break
            colour = np.uint64(sweep + 1)
            for k in range(length):
                i = low + k
                x[i] += residual[i] * inverse[i] * np.float32((k + colour) & np.uint64(1))
        if is_down and level < count - 1:
            for k in range(length):
                load[parents[low + k]] += residual[low + k]
    for i in range(len(values)):
        values[i] = factor * size * x[places[i]]
