"""The operator for a short horizon on a lattice. Only the rows at walls, cracks and interfaces have stored bonds."""

import functools
from dataclasses import dataclass

import numpy as np

from nlframe.arrays import FloatArray, IndexArray, unsigned
from nlframe.coefficients.base import Realise
from nlframe.discretization import union_find
from nlframe.discretization.barriers import Barriers
from nlframe.discretization.convolver import is_even
from nlframe.discretization.lattice_bonds import LatticeBonds
from nlframe.discretization.patch import Patch
from nlframe.problem.model import Model
from nlframe.solvers import samples, stencil_loops
from nlframe.solvers.matrix_free import ROUGH_CONTRAST, MatrixFree
from nlframe.solvers.operator import RowSample, Selection
from nlframe.solvers.stencil_loops import LONGEST_SPAN, Loops

_LANES = 32  # A span's length is a multiple of this, so that no place is left to a scalar loop.
_ROUGH_COST = 0.6
_LEAST_ROUGH = 2e5  # Bonds. With fewer, single precision saves less than it costs to prepare.


@dataclass
class _Blocks:
    """For one precision: the loops, the weights of opposite bonds, a over its largest value, and u.

    `tiny` is added to a sum of two a, so that pores divide no 0 by 0. Its square still fits the type.
    """

    loops: Loops
    weights: FloatArray
    tiny: float
    a: FloatArray
    u: FloatArray


def _spans(places: IndexArray, rows: IndexArray) -> IndexArray:
    """Stretches of a block that hold these regular rows, as `sum_regular` takes them."""
    if len(rows) == 0:
        return np.zeros((0, 4), dtype=np.uint64)
    places = places[rows].astype(np.int64)
    is_first = np.diff(places, prepend=-_LANES) >= _LANES
    offsets = places - places[is_first][np.cumsum(is_first) - 1]
    is_first |= np.diff(offsets // LONGEST_SPAN, prepend=-1) != 0
    firsts = np.flatnonzero(is_first)
    lasts = np.append(firsts[1:], len(rows)) - 1
    lengths = ((places[lasts] - places[firsts]) // _LANES + 1) * _LANES
    return np.column_stack([places[firsts], lengths, rows[firsts], rows[lasts] + 1]).astype(np.uint64)


class StencilOperator(MatrixFree):
    """See `Operator`. A block is the rank's window, and then some padding."""

    name = "stencil"

    def __init__(self, model: Model, patch: Patch, barriers: Barriers, diffusivities: Realise | None = None) -> None:
        super().__init__(model, patch, diffusivities)
        assert isinstance(patch.bonds, LatticeBonds)
        self._barriers = barriers
        self._barred = Selection(patch.bonds, barriers.bonds)
        self._bonds = bonds = patch.bonds.with_irregular(self._barred.rows)
        places = bonds.places_of_points(len(patch.points))
        self._length = len(bonds.numbers) + _LANES
        places[places < 0] = self._length - 1  # The ends of links, which no regular row reaches.
        self._places = unsigned(places)
        self._spans = _spans(places, np.flatnonzero(~bonds.irregular))
        pairs = len(bonds.weights) // 2  # A stencil lists the opposite of each offset at the other end.
        self._jumps = bonds.jumps[pairs:].astype(np.uint64)
        self.is_symmetric = is_even(bonds.stencil_table()[0])
        self._unit = abs(bonds.weights).max()
        self._weights = np.column_stack([bonds.weights[pairs:], bonds.weights[pairs - 1 :: -1]]) / self._unit
        self._factors = np.zeros(0)
        self._has_single = False
        self._by_point = np.zeros(len(patch.points) if bonds.irregular.any() else 0)
        others = bonds.others
        self._listed = (
            unsigned(np.flatnonzero(bonds.irregular)),
            unsigned(others.indptr),
            unsigned(others.neighbours),
        )
        self._listed_conductances = np.empty(len(others))
        self._coupling = coupling = patch.closure.values.coupling
        images = np.flatnonzero(np.diff(coupling.indptr))
        coupling = coupling[images]
        self._images = (
            unsigned(coupling.indptr),
            unsigned(coupling.indices),
            np.asarray(coupling.data, dtype=float),
            self._places[patch.columns + images],
        )
        self._no_images = (*self._images[:3], self._images[3][:0])
        self._is_large = patch.comm.sum(len(bonds)) > _LEAST_ROUGH
        self._largest = 1.0

    def _new_blocks(self, loops: Loops, dtype: type[np.floating], tiny: float) -> _Blocks:
        a, u = np.zeros((2, self._length), dtype=dtype)
        return _Blocks(loops, self._weights.astype(dtype), tiny, a, u)

    @functools.cached_property
    def _double(self) -> _Blocks:
        return self._new_blocks(stencil_loops.DOUBLE, np.float64, 1e-150)

    @functools.cached_property
    def _single(self) -> _Blocks:
        return self._new_blocks(stencil_loops.SINGLE, np.float32, 1e-17)

    def release(self) -> None:
        super().release()
        self._factors = np.zeros(0)
        for name in ("_double", "_single"):
            vars(self).pop(name, None)

    def _among_listed(self, chosen: Selection) -> IndexArray:
        """The numbers among the `others` of bonds in irregular rows."""
        return self._bonds.others.indptr[chosen.rows] + chosen.bonds - self._bonds.indptr[chosen.rows]

    def _conductances(self, chosen: Selection) -> FloatArray:
        values = super()._conductances(chosen)
        if len(self._barred.bonds):
            is_listed = self._bonds.irregular[chosen.rows]
            values[is_listed] = self._listed_conductances[self._among_listed(chosen)[is_listed]]
        return values

    def _fill(self, blocks: _Blocks) -> None:
        blocks.loops.spread(self._conducting, self._places, *self._no_images, 1 / self._largest, blocks.a)

    def _take_material(self) -> FloatArray:
        a = self._conducting
        self._largest = a.max(initial=0) or 1.0
        self._factors = 2 * self._unit * self._bonds.factors * a[: self.rows]
        self._fill(self._double)
        self._has_single = False
        self._survey(self.present_diffusivities(self._xi), self._fill_listed(), self._barriers.is_inner)
        self.rough_cost = _ROUGH_COST if self._is_large and self.contrast < ROUGH_CONTRAST else 1.0
        sums = self._regular_sums(self._double, np.zeros(self._length), np.ones(self._length), -1.0)
        if len(self._listed[0]):
            self._sum_listed(0.0, np.full(len(a), -1.0), sums)
        return sums

    def _fill_listed(self) -> FloatArray:
        """Returns the coefficients of the barriers' bonds."""
        if len(self._listed_conductances):
            with np.errstate(divide="ignore"):
                resistivities = 1 / self._conducting
            stencil_loops.conduct(*self._listed, self._bonds.others.weights, resistivities, self._listed_conductances)
        barred = self._barred
        if len(barred.bonds) == 0:
            return np.zeros(0)
        coefficients = self._barriers(self._xi, self._coefficients(barred))
        self._listed_conductances[self._among_listed(barred)] = barred.weights * coefficients
        return coefficients

    def _regular_sums(self, blocks: _Blocks, centres: FloatArray, ends: FloatArray, scale: float) -> FloatArray:
        """scale·Σ w·A·(centres_i - ends_j) for each regular row."""
        sums = np.empty(self.rows)
        regular = (self._spans, self._jumps, blocks.weights, blocks.tiny, blocks.a)
        blocks.loops.sum_regular(*regular, centres, ends, self._places, self._factors, scale, sums)
        return sums

    def _sum_listed(self, own: float, values: FloatArray, sums: FloatArray) -> None:
        stencil_loops.sum_listed(*self._listed, self._listed_conductances, own, values, sums)

    def _gathered(self, values: FloatArray) -> FloatArray:
        ends = np.zeros(self._length)
        self._double.loops.spread(np.ascontiguousarray(values), self._places, *self._no_images, 1.0, ends)
        sums = self._regular_sums(self._double, np.zeros(self._length), ends, -1.0)
        if len(self._listed[0]):
            self._sum_listed(0.0, -values, sums)
        return sums

    def _product(self, unknowns: FloatArray, rough: bool) -> FloatArray:
        blocks = self._double
        size = 1.0
        if rough:
            blocks = self._single
            size = float(np.sqrt(unknowns @ unknowns)) or 1.0  # Single precision has a narrow range.
            if not self._has_single:
                self._fill(blocks)
                self._has_single = True
        blocks.loops.spread(np.ascontiguousarray(unknowns), self._places, *self._images, 1 / size, blocks.u)
        sums = self._regular_sums(blocks, blocks.u, blocks.u, size)
        if len(self._listed[0]):
            self._by_point[: len(unknowns)] = unknowns
            if self._coupling.nnz:
                self._by_point[len(unknowns) :] = self._coupling @ unknowns
            self._sum_listed(1.0, self._by_point, sums)
        return sums

    def pieces(self) -> IndexArray:
        others = self._bonds.others
        is_unknown = np.arange(len(self.patch.points)) < self.patch.columns
        roots = union_find.roots_of(is_unknown, [(others.indptr, others.neighbours, self._listed_conductances)])
        return self._bonds.pieces(self._conducting_unknowns(), roots)[: self.patch.columns]

    def sample_rows(self, count: int) -> RowSample:
        patch = self.patch
        coupling = self._coupling
        is_inner = np.ones(self.rows, dtype=bool)
        if patch.columns > self.rows:
            is_ghost = (np.arange(patch.columns) >= self.rows).astype(float)
            is_inner = self._gathered(np.concatenate([is_ghost, abs(coupling) @ is_ghost])) == 0
        rows = samples.drawn_rows(patch, is_inner, self.load_from(np.ones(coupling.shape[0])) != 0, count)
        chosen = Selection(patch.bonds, patch.bonds.of_rows(rows))

        def diagonal() -> FloatArray:
            return self.row_sums[rows] + (0 if self._on_diagonal is None else self._on_diagonal[rows])

        return samples.of_bonds(patch, rows, chosen, lambda: self._conductances(chosen), diagonal)
