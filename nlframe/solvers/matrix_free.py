"""What the operators that store no matrix have in common."""

import functools
import itertools
from abc import abstractmethod

import numpy as np

from nlframe.arrays import TINIEST, FloatArray, IndexArray, Mask
from nlframe.coefficients.base import Realise
from nlframe.discretization.lattice_bonds import LatticeBonds
from nlframe.discretization.patch import Patch
from nlframe.problem.model import Model
from nlframe.solvers.assembled import AssembledOperator
from nlframe.solvers.operator import Operator, Selection

ROUGH_CONTRAST = 1e5  # Beyond it, single precision would lose the weak bonds beside the strong.


class MatrixFree(Operator):
    """An operator for a local diffusivity on a lattice. A subclass sums over the bonds, and all else follows."""

    def __init__(self, model: Model, patch: Patch, diffusivities: Realise | None = None) -> None:
        """`diffusivities` may stand for the material at the patch's points."""
        super().__init__(patch)
        self.can_store = True
        self._model = model
        self._material = diffusivities or model.material.at_points(patch.places)
        self._xi = np.zeros(0)
        self._conducting = np.zeros(0)  # The diffusivities, with 0 beyond a free surface.
        self._on_diagonal: FloatArray | None = None
        self._watched = Selection(patch.bonds, np.zeros(0, dtype=int))

    @abstractmethod
    def _take_material(self) -> FloatArray:
        """Get ready for sums with the `_conducting` diffusivities, and return the rows' sums of w·A."""

    @abstractmethod
    def _gathered(self, values: FloatArray) -> FloatArray:
        """Σ w·A·v_j for each row, from values at all of the patch's points."""

    @abstractmethod
    def _product(self, unknowns: FloatArray, rough: bool) -> FloatArray:
        """Σ w·A·(u_i - u_j) for each row, from u at the unknowns and ghosts, and boundary data of 0."""

    def _coefficients(self, chosen: Selection) -> FloatArray:
        """The material's A for some bonds."""
        here = self._conducting[chosen.rows]
        there = self._conducting[chosen.ends]
        return 2 * here * there / (here + there + TINIEST)

    def _conductances(self, chosen: Selection) -> FloatArray:
        """Their w·A."""
        return chosen.weights * self._coefficients(chosen)

    def watch(self, bonds: IndexArray) -> None:
        self._watched = Selection(self.patch.bonds, bonds)

    def refill(self, xi: FloatArray) -> None:
        self._xi = xi
        self.diffusivities = self._conducting = self._material(xi)
        absent = self.patch.closure.absent
        if absent is not None:
            self._conducting = self.diffusivities.copy()
            self._conducting[self.patch.columns + absent] = 0
        self.row_sums = self.diagonal = self._take_material()
        self.watched = self._conductances(self._watched)
        self.extra = self.sinks = 0.0
        self._on_diagonal = None

    def release(self) -> None:
        self.diffusivities = None
        self._conducting = np.zeros(0)
        vars(self).pop("_stored", None)

    def set_extra_diagonal(self, extra: FloatArray) -> None:
        super().set_extra_diagonal(extra)
        self._on_diagonal = self.sinks + extra

    def _applied(self, u: FloatArray, rough: bool) -> FloatArray:
        product = self._product(self.patch.halo.extend(u), rough)
        if self._on_diagonal is not None:
            product += self._on_diagonal * u
        return product

    def apply(self, u: FloatArray) -> FloatArray:
        return self._applied(u, rough=False)

    def apply_roughly(self, u: FloatArray) -> FloatArray:
        return self._applied(u, rough=True)

    def load_from(self, outer: FloatArray) -> FloatArray:
        return self._gathered(np.concatenate([np.zeros(self.patch.columns), outer]))

    def first_moments(self, values: FloatArray, x: FloatArray, counted: FloatArray) -> FloatArray:
        moments = np.zeros((self.rows, x.shape[1]))
        if self.rows == 0:
            return moments
        u = values - values[: self.rows].mean()

        def of_differences(factors: FloatArray) -> FloatArray:
            return self._gathered(factors * u) - u[: self.rows] * self._gathered(factors)

        flows = of_differences(counted)
        for axis, along in enumerate((x - x[0]).T):
            moments[:, axis] = of_differences(counted * along) - along[: self.rows] * flows
        return moments

    def second_moments(self, x: FloatArray, counted: FloatArray) -> FloatArray:
        assert isinstance(self.patch.bonds, LatticeBonds)
        dim = x.shape[1]
        moments = np.zeros((self.rows, dim, dim))
        if self.rows == 0:
            return moments
        weights = self.patch.bonds.weights_to(counted > 0, by_fft=True)
        x = (x - x[: self.rows].mean(axis=0)).T
        own = x[:, : self.rows]
        total = weights @ counted
        firsts = [weights @ along for along in x]
        for k, m in itertools.combinations_with_replacement(range(dim), 2):
            second = weights @ (x[k] * x[m]) - own[k] * firsts[m] - own[m] * firsts[k] + own[k] * own[m] * total
            moments[:, k, m] = moments[:, m, k] = second
        return moments

    def _conducting_unknowns(self) -> Mask:
        conducts = self._conducting > 0
        conducts[self.patch.columns :] = False
        return conducts

    def pieces(self) -> IndexArray:
        return self.patch.bonds.pieces(self._conducting_unknowns())[: self.patch.columns]

    def present_diffusivities(self, xi: FloatArray) -> FloatArray:
        """Those last filled, whatever xi is: the material of an operator that follows this one."""
        assert self.diffusivities is not None
        return self.diffusivities

    def follow(self, other: Operator) -> Operator:
        """Give another operator on the same points this one's xi, sinks and extra diagonal. Collective."""
        other.refill(self._xi)
        other.add_sinks(self.sinks + np.zeros(self.rows))
        other.set_extra_diagonal(self.extra + np.zeros(self.rows))
        return other

    @functools.cached_property
    def _stored(self) -> Operator:
        return AssembledOperator(self._model, self.patch, self.present_diffusivities)

    def stored(self) -> Operator:
        return self.follow(self._stored)
