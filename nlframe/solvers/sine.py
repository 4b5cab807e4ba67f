"""A preconditioner for unknowns that fill a box of a lattice: the stencil's exact inverse, by fast transforms.

With a constant coefficient and reflecting walls, products of sines and cosines are the operator's eigenvectors.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft

from nlframe.arrays import FloatArray, IndexArray
from nlframe.discretization.contacts import contacts_of
from nlframe.discretization.patch import Patch
from nlframe.domains.base import diameter, distance_to
from nlframe.parallel.blocks import Reblocking, slabs
from nlframe.parallel.communicator import Communicator
from nlframe.problem.model import Model
from nlframe.solvers.long_waves import WAVES_PER_AXIS, LongWaves

# By (flux at the lower end, flux at the upper end): the transform, its type for walls on lattice points and for walls
# between them, and the first wave's number of half periods.
_TRANSFORMS = {
    (False, False): ("dst", 1, 2, 1.0),
    (True, True): ("dct", 1, 2, 0.0),
    (False, True): ("dst", 3, 4, 0.5),
    (True, False): ("dct", 3, 4, 0.5),
}
_DENSE = 100  # Up to this many points, a product with the transform's matrix beats the FFT.
_DENSE_IF_AWKWARD = 1200  # The same, where the length has a large prime factor.
_LONGEST_IN_SINGLE = 2000  # Points. Single precision will do until its noise, times the condition number, nears 1.
_LONGEST_COUPLED = 10_000  # Points. The long waves take 500 bytes for each.
_MOST_COSINES = 1e7
_LONG, _LONG_SPACINGS = 0.03, 6  # Of the body's diameter, and in spacings: a long horizon.
_ZERO = 1e-15  # A smaller eigenvalue is that of the constant, in a box with a flux all round.

ScaledInverse = Callable[[FloatArray, FloatArray | None], FloatArray]
"""It takes a vector, which it may overwrite, and perhaps a better inverse on the `long_waves`."""


class _Axis:
    """The orthogonal transform along one axis."""

    def __init__(self, count: int, flux: tuple[bool, bool], between: bool, dtype: type[np.floating]) -> None:
        name, on_points, halfway, first = _TRANSFORMS[flux]
        between = between or count == 1 and any(flux)
        self._type = halfway if between else on_points
        self._functions = getattr(fft, name), getattr(fft, "i" + name)
        period = count if between else count + 1 - sum(flux)
        self.frequencies = np.pi * (np.arange(count) + first) / period
        self._matrices = None
        if count <= _DENSE or count <= _DENSE_IF_AWKWARD and fft.next_fast_len(period) != period:
            matrix = self(np.eye(count), 0, False).astype(dtype)
            matrix = np.ascontiguousarray(matrix)
            self._matrices = matrix, matrix if self._type in (1, 4) else np.ascontiguousarray(matrix.T)  # Symmetric.

    def __call__(self, block: FloatArray, axis: int, inverse: bool) -> FloatArray:
        if block.size == 0:
            return block
        if self._matrices is None:
            return self._functions[inverse](block, self._type, axis=axis, norm="ortho", overwrite_x=True)
        if axis == block.ndim - 1:
            return (block.reshape(-1, block.shape[-1]) @ self._matrices[not inverse]).reshape(block.shape)
        stacked = block.reshape(int(np.prod(block.shape[:axis])), block.shape[axis], -1)
        return (self._matrices[inverse] @ stacked).reshape(block.shape)

    def longest_waves(self, count: int) -> FloatArray:
        """Their values at the points, (count, points)."""
        return self(np.eye(count, len(self.frequencies)), 1, True)


class SineInverse:
    """The inverse of the stencil's operator plus a shift.

    Unknowns that do not fill their box are padded with zeros. Across ranks, each axis is transformed on slabs.
    Collective.
    """

    def __init__(
        self, patch: Patch, blocks: IndexArray, sites: IndexArray, flux: list[tuple[bool, bool]], between: list[bool]
    ) -> None:
        comm = patch.comm
        shape = blocks[:, 1].max(axis=0)
        self.dtype: type[np.floating] = np.float32 if shape.max() <= _LONGEST_IN_SINGLE else np.float64
        self._axes = [_Axis(int(n), walls, halfway, self.dtype) for n, walls, halfway in zip(shape, flux, between)]
        self._own_shape = tuple(blocks[comm.rank, 1] - blocks[comm.rank, 0])
        self._places = None
        if patch.rows < np.prod(self._own_shape):
            self._places = np.ravel_multi_index(tuple((sites - blocks[comm.rank, 0]).T), self._own_shape)
        rows = slabs(shape, 0, comm.size)
        columns = slabs(shape, min(1, len(shape) - 1), comm.size)
        if len(shape) == 1:
            columns[1:, 1] = 0
            columns[:, 0] = 0
            columns[0, 1] = shape
        if comm.size > 1 and (blocks[:, 1, 1:] - blocks[:, 0, 1:] == shape[1:]).all():
            rows = blocks
        # The data go from the ranks' blocks to slabs across the first axis, to slabs across the second, and back.
        path = [blocks, rows, columns, rows, blocks]
        self._moves = [Reblocking(comm, before, after) for before, after in zip(path, path[1:])]
        waves = [axis.frequencies[low:high] for axis, low, high in zip(self._axes, *columns[comm.rank])]
        weights = patch.bonds.stencil_table()
        assert weights is not None
        self._symbol: FloatArray = _symbol(*weights, waves).astype(self.dtype)
        self._lowest = -comm.max(-float(self._symbol[self._symbol > _ZERO].min(initial=1.0)))
        self._holds_long_waves = comm.rank == 0
        self.long_waves: LongWaves | None = None
        """None unless the body fills the box, and the first rank's slab has room for these waves."""
        is_filled = comm.sum(np.count_nonzero(patch.measures.masses > 0)) == np.prod(shape)
        if is_filled and shape.max() <= _LONGEST_COUPLED and (columns[0, 1] >= WAVES_PER_AXIS[len(shape)]).all():
            self.long_waves = self._long_waves(comm, blocks[comm.rank], weights)

    def _long_waves(self, comm: Communicator, block: IndexArray, weights: tuple[FloatArray, float]) -> LongWaves:
        count = WAVES_PER_AXIS[len(self._axes)]
        waves = [axis.longest_waves(count)[:, low:high] for axis, low, high in zip(self._axes, *block)]
        eigenvalues = self._regular(_symbol(*weights, [axis.frequencies[:count] for axis in self._axes]))
        return LongWaves(comm, waves, eigenvalues)

    def _regular(self, eigenvalues: FloatArray) -> FloatArray:
        return np.where(eigenvalues > _ZERO, eigenvalues, self._lowest)

    def shifted(self, shift: float) -> ScaledInverse:
        """The inverse for a matrix scaled to a unit diagonal, of which the fraction `shift` is not the stencil's."""
        inverse = (1 / self._regular((1 - shift) * self._symbol + shift)).astype(self.dtype)

        def apply(r: FloatArray, on_long_waves: FloatArray | None) -> FloatArray:
            if self._places is None:
                block = np.asarray(r, dtype=self.dtype).reshape(self._own_shape)
            else:
                block = np.zeros(self._own_shape, dtype=self.dtype)
                block.ravel()[self._places] = r
            block = self._moves[0](block)
            for axis in range(1, block.ndim):
                block = self._axes[axis](block, axis, False)
            block = self._axes[0](self._moves[1](block), 0, False)
            if on_long_waves is None or self.long_waves is None or not self._holds_long_waves:
                block *= inverse
            else:
                corner = block[self.long_waves.corner]
                amplitudes = on_long_waves @ corner.ravel()
                block *= inverse
                corner[...] = amplitudes.reshape(corner.shape)
            block = self._moves[2](self._axes[0](block, 0, True))
            for axis in range(1, block.ndim):
                block = self._axes[axis](block, axis, True)
            flat = self._moves[3](block).ravel()
            return flat if self._places is None else flat[self._places]

        return apply


def _symbol(table: FloatArray, total: float, waves: list[FloatArray]) -> FloatArray:
    """1 - Σ w·Π cos(θ_k z_k) / total, for every combination of the axes' evenly spaced frequencies θ."""
    for frequencies in waves:
        offsets = np.arange(len(table)) - len(table) // 2
        if len(offsets) * len(frequencies) <= _MOST_COSINES or len(frequencies) < 2:
            table = np.tensordot(table, np.cos(np.outer(offsets, frequencies)), (0, 0))
            continue
        # The frequencies are multiples of half their own step.
        length = round(4 * np.pi * (len(frequencies) - 1) / np.ptp(frequencies))
        wrapped = np.zeros((length, *table.shape[1:]))
        np.add.at(wrapped, offsets % length, table)
        bins = np.round(frequencies * length / (2 * np.pi)).astype(int)
        table = np.moveaxis(fft.rfft(wrapped, axis=0).real[bins], 0, -1)
    return 1 - table / total


def _suits_any_shape(model: Model, patch: Patch) -> bool:
    """Whether the horizon is so long that collar data tie a body of any shape much as they tie its box."""
    has_collar = model.conditions.is_dirichlet.all() and not model.conditions.is_wall.any()
    return bool(has_collar) and model.horizon > max(_LONG_SPACINGS * patch.spacing, _LONG * diameter(model.domain))


def sine_inverse(model: Model, patch: Patch) -> SineInverse | None:
    """The preconditioner, if the unknowns fill a box or the horizon is long. Collective."""
    lattice = patch.lattice
    if lattice is None or lattice.blocks is None or lattice.weights.sum() <= 0:
        return None
    sites = lattice.grid.sites(patch.keys[: patch.rows])
    dim = lattice.grid.dim
    corners = patch.comm.allgather([sites.min(axis=0), sites.max(axis=0) + 1] if patch.rows else None)
    filled = np.array([block for block in corners if block is not None])
    lower = filled[:, 0].min(axis=0)
    upper = filled[:, 1].max(axis=0)
    if np.prod(upper - lower) != patch.unknowns:
        if not _suits_any_shape(model, patch):
            return None
        blocks = np.clip(lattice.blocks, lower, upper) - lower
        return SineInverse(patch, blocks, sites - lower, [(False, False)] * dim, [False] * dim)
    blocks = np.array([[lower, lower] if block is None else block for block in corners]) - lower
    flux, between = [], []
    for axis in range(dim):
        ends = np.tile((lower + upper) // 2, (2, 1))
        ends[:, axis] = lower[axis], upper[axis] - 1
        beyond = lattice.grid.positions(ends + np.outer([-1, 1], np.eye(dim)[axis]))
        walls = ~model.conditions.is_dirichlet[contacts_of(model, beyond, patch.spacing).leading]
        depths = -distance_to(model.domain, lattice.grid.positions(ends)) / patch.spacing
        flux.append((bool(walls[0]), bool(walls[1])))
        # A wall lies between points if the last unknowns are half a spacing from it, and not 0 (flux) or 1 (data).
        if walls.any():
            between.append(bool((depths[walls] > 0.25).any()))
        else:
            between.append(bool(depths.mean() < 0.75 and model.conditions.is_wall.any()))
    return SineInverse(patch, blocks, sites - lower, flux, between)
