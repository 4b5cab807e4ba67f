"""The operator for a long horizon on a lattice: a few convolutions by FFT, on each rank's own points and ghosts."""

import numpy as np

from nlframe.arrays import FloatArray, Mask
from nlframe.coefficients.base import Realise
from nlframe.discretization.convolver import Box, Convolver, is_even
from nlframe.discretization.lattice_bonds import LatticeBonds
from nlframe.discretization.patch import Patch
from nlframe.discretization.whole_space import AllBonds
from nlframe.problem.model import Model
from nlframe.solvers import expansion
from nlframe.solvers.matrix_free import ROUGH_CONTRAST, MatrixFree

_MARGIN = 0.01  # The error of each bond, as a fraction of rtol.
_MOST_ERROR, _LEAST_ERROR = 1e-10, 1e-16  # The first keeps a checkpoint's checksums those of the exact matrix.
_ROUGH_ERROR = 1e-4
_PHASE_SAMPLE = 4096  # Points that show cheaply whether the material has many values.


class ConvolutionOperator(MatrixFree):
    """See `Operator` and `expansion`. Every bond's conductance is right to well within `rtol`, and the same both ways.

    Under an infinite horizon, each row also has a link for all that lies outside.
    """

    name = "convolution"

    def __init__(self, model: Model, patch: Patch, rtol: float, diffusivities: Realise | None = None) -> None:
        super().__init__(model, patch, diffusivities)
        bonds = patch.bonds
        assert patch.grid is not None and isinstance(bonds, LatticeBonds | AllBonds)
        self._error = min(max(_MARGIN * rtol, _LEAST_ERROR), _MOST_ERROR)
        table, self._total = bonds.stencil_table()
        self._table = table / self._total
        self.is_symmetric = is_even(table)
        self._outward = bonds.outward if isinstance(bonds, AllBonds) else None
        self._masses = bonds.factors if isinstance(bonds, LatticeBonds) else 1.0
        self._reached = len(patch.points) if self._outward is None else patch.columns
        sites = patch.grid.sites_at(patch.points[: self._reached])
        rows = Box(sites[: self.rows])
        self._from_all = self._from_unknowns = Convolver(self._table, Box(sites), rows)
        self._coupling = patch.closure.values.coupling
        if self._coupling.nnz == 0 and self._reached > patch.columns:
            self._from_unknowns = Convolver(self._table, Box(sites[: patch.columns]), rows)
        self._unit = 1.0
        self._poles: tuple[float, ...] = (1.0,)
        self._rough_poles: tuple[float, ...] = (1.0,)
        self._rough_sums: FloatArray | None = None
        self._blocks: dict[tuple[int, type], FloatArray] = {}

    def release(self) -> None:
        super().release()
        self._blocks.clear()
        self._rough_sums = None

    def _choose_poles(self) -> None:
        """All ranks take the same. A material of a few phases has its own values as poles, and no error."""
        comm = self.patch.comm
        a = self._conducting[: self._reached]
        a = a if a.min(initial=1) > 0 else a[a > 0]
        low, high = self._survey(self.present_diffusivities(self._xi), np.zeros(0), np.zeros(0, dtype=bool))
        if not high > 0:
            low = high = 1.0
        poles = expansion.poles_for(low, high, self._error)
        rough = expansion.poles_for(low, high, _ROUGH_ERROR)
        sample = a[:: len(a) // _PHASE_SAMPLE + 1]
        if not comm.any(len(np.unique(sample)) > len(poles)):
            by_rank = comm.allgather(np.unique(a)[: len(poles) + 1])
            phases = tuple(np.unique(np.concatenate(by_rank)).tolist()) or poles
            poles = min(poles, phases, key=len)
            rough = min(rough, phases, key=len)
        self._unit = high
        self._poles = tuple(pole / high for pole in poles)
        self._rough_poles = tuple(pole / high for pole in rough)
        self.rough_cost = len(rough) / len(poles) / 2 if self.contrast < ROUGH_CONTRAST else 1.0

    def _block(self, box: Box, dtype: type[np.floating]) -> FloatArray:
        """a in one of the boxes, over its largest value."""
        if (id(box), dtype) not in self._blocks:
            self._blocks[id(box), dtype] = box.filled(self._conducting[: len(box.places)] / self._unit, dtype)
        return self._blocks[id(box), dtype]

    def _convolved(
        self, convolver: Convolver, values: FloatArray, rough: bool = False, single: bool = False
    ) -> FloatArray:
        """Σ w·A·v_j over the bonds to the convolver's sources, which have these values."""
        poles = self._rough_poles if rough else self._poles
        dtype = np.float32 if single else np.float64
        sources, targets = convolver.sources, convolver.targets
        size = abs(values).max(initial=0)  # Single precision has a narrow range.
        if size == 0 or self.rows == 0:
            return np.zeros(self.rows)
        block = sources.filled(values / size, dtype)
        within = tuple(map(slice, targets.corner - sources.corner, targets.corner - sources.corner + targets.shape))
        total: FloatArray = np.zeros(targets.shape, dtype)
        for factor in expansion.factors(self._block(sources, dtype), poles):
            sums = convolver(factor * block)
            sums *= factor[within]
            total += sums
        return targets.picked(total).astype(float, copy=False) * (size * self._unit * self._total * self._masses)

    def _row_sums(self, rough: bool) -> FloatArray:
        sums = self._convolved(self._from_all, np.ones(self._reached), rough)
        return sums if self._outward is None else sums + self._outward * self._conducting[: self.rows]

    def _take_material(self) -> FloatArray:
        self._blocks.clear()
        self._rough_sums = None
        self._choose_poles()
        return self._row_sums(rough=False)

    def _gathered(self, values: FloatArray) -> FloatArray:
        sums = self._convolved(self._from_all, values[: self._reached])
        if self._outward is not None:
            sums += self._outward * self._conducting[: self.rows] * values[len(values) - self.rows :]
        return sums

    def reaching(self, outer: FloatArray) -> Mask:
        """A load by FFT has round-off in every row, so the bonds are counted."""
        conducts = self._conducting > 0
        if self._outward is not None:
            return conducts[: self.rows]
        marked = conducts & np.concatenate([np.zeros(self.patch.columns, dtype=bool), outer > 0])
        footprint = (self._table != 0).astype(float)
        counts = Convolver(footprint, self._from_all.sources, self._from_all.targets).at_sites(marked)
        return conducts[: self.rows] & (counts > 0.5)

    def _product(self, unknowns: FloatArray, rough: bool) -> FloatArray:
        if rough and self._rough_sums is None:  # A constant must send nothing through the rough bonds either.
            self._rough_sums = self.row_sums if self._rough_poles == self._poles else self._row_sums(rough=True)
        values = np.concatenate([unknowns, self._coupling @ unknowns]) if self._coupling.nnz else unknowns
        row_sums = self._rough_sums if rough and self._rough_sums is not None else self.row_sums
        return row_sums * unknowns[: self.rows] - self._convolved(self._from_unknowns, values, rough, single=rough)
