"""`Operator`: what the solvers may ask of a discretized -L. It need not store its entries."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from nlframe.arrays import FloatArray, IndexArray, Mask
from nlframe.discretization.bonds import Bonds
from nlframe.discretization.patch import Patch
from nlframe.errors import InputError

_NO_BREAKS = np.zeros(0, dtype=int)


@dataclass(frozen=True)
class Block:
    """Some columns of a rank's rows, in CSR form. The `indices` count the patch's points, and not the matrix's rows."""

    indptr: IndexArray
    indices: IndexArray
    data: FloatArray

    def as_csr(self, columns: int) -> sparse.csr_array:
        """The same arrays as a SciPy matrix."""
        matrix = sparse.csr_array((self.data, self.indices, self.indptr), shape=(len(self.indptr) - 1, columns))
        matrix.data = self.data  # SciPy may have copied a small view of a large array.
        return matrix


@dataclass(frozen=True)
class Entries:
    """A rank's rows, split as in PETSc's AIJ format into the columns of its `own` unknowns and those of `ghosts`."""

    own: Block
    ghosts: Block


class Selection:
    """The numbered `bonds`, with their `rows`, `ends` and `weights`."""

    def __init__(self, every: Bonds, bonds: IndexArray) -> None:
        self.bonds = bonds
        self.rows = every.rows_of(bonds)
        self.ends = every.ends_of(bonds)
        self.weights = every.weights_of(bonds)


class RowSample(ABC):
    """A few `rows` of an operator, which reach just the unknowns `columns` of this rank."""

    rows: IndexArray
    columns: IndexArray

    @abstractmethod
    def multiply(self, vectors: NDArray[np.float32], product: FloatArray) -> None:
        """The rows, as last filled, times `vectors` (columns, k), into all but the last column of `product`."""


class Operator(ABC):
    """A rank's `rows` of the matrix of -L, each times its mass, which makes it symmetric on every lattice.

    The whole matrix has `size` rows. Those count equations, and the patch counts points: so far there is one to each.
    Only `refill` and the products are collective.
    """

    name = "the user's"
    can_store = False
    """Whether it offers `stored`."""
    is_symmetric = False
    """Whether it is known to be. If not, that is tested."""
    rough_cost = 1.0
    """The time of `apply_roughly` over that of `apply`, for the matrix last filled."""

    def __init__(self, patch: Patch) -> None:
        self.patch = patch
        self.rows = patch.rows
        self.size = patch.unknowns
        self.row_sums: FloatArray = np.zeros(self.rows)
        """Σ w·A over each row's bonds."""
        self.diagonal: FloatArray = np.zeros(self.rows)
        """The diagonal, with any sinks but without `extra`. Bonds to a row's own image may be left out of it."""
        self.sinks: FloatArray | float = 0.0
        """What `add_sinks` has added since the last refill."""
        self.extra: FloatArray | float = 0.0
        """What has been added to the diagonal since the last refill."""
        self.watched: FloatArray = np.zeros(0)
        """The conductances w·A of the bonds that `watch` named."""
        self.diffusivities: FloatArray | None = None
        """The material at the patch's points, if it is local."""
        self.contrast = 1.0
        """The largest coefficient on any rank over the least that is not 0. Films do not count."""
        self.breaks: IndexArray = _NO_BREAKS
        """Numbers that name what conducts nothing. They are the same for as long as the same bonds are broken."""

    @abstractmethod
    def refill(self, xi: FloatArray) -> None:
        """Take the material at xi: set all of the attributes, and drop any sinks and any `extra`."""

    @abstractmethod
    def apply(self, u: FloatArray) -> FloatArray:
        """The matrix, `extra` included, times u."""

    def apply_roughly(self, u: FloatArray) -> FloatArray:
        """The same to about single precision, if that is cheaper."""
        return self.apply(u)

    @abstractmethod
    def load_from(self, outer: FloatArray) -> FloatArray:
        """The load that the rows get through their bonds if the outer points have these values."""

    @abstractmethod
    def watch(self, bonds: IndexArray) -> None:
        """Keep the conductances of the numbered bonds in `watched`, from the next refill on."""

    def _survey(self, material: FloatArray, barred: FloatArray, counts: Mask) -> tuple[float, float]:
        """Set the `breaks` and the `contrast` from the material and the barriers' coefficients, of which those that
        pass no film count. Returns the least and the largest value on any rank, but for 0. Collective.
        """
        low = material.min(initial=np.inf)
        high = material.max(initial=0)
        self.breaks = _NO_BREAKS
        if low == 0:
            self.breaks = np.flatnonzero(material == 0)
            low = material[material > 0].min(initial=np.inf)
        if len(barred):
            self.breaks = np.concatenate([self.breaks, len(material) + np.flatnonzero(barred == 0)])
            low = barred[counts & (barred > 0)].min(initial=low)
            high = barred[counts].max(initial=high)
        negated, high = self.patch.comm.max((-low, high))
        self.contrast = max(float(high / -negated), 1.0)
        return float(-negated), float(high)

    def add_sinks(self, sinks: FloatArray) -> None:
        """Add these to the `diagonal`, until the next refill."""
        self.sinks = self.sinks + sinks
        self.diagonal = self.diagonal + sinks
        self.set_extra_diagonal(np.zeros(self.rows))

    def reaching(self, outer: FloatArray) -> Mask:
        """Which rows have a bond that conducts to an outer point whose entry is positive."""
        return self.load_from(outer) != 0

    def first_moments(self, values: FloatArray, x: FloatArray, counted: FloatArray) -> FloatArray:
        """Σ w·A·counted_j·(u_j - u_i)·(x_j - x_i) for each row, (rows, d), from arrays over the patch's points."""
        raise InputError(f"flux=True is not supported by the {type(self).__name__}.")

    def second_moments(self, x: FloatArray, counted: FloatArray) -> FloatArray:
        """Σ w·counted_j·(x_j - x_i)(x_j - x_i)ᵀ for each row, (rows, d, d)."""
        raise InputError(f"flux=True is not supported by the {type(self).__name__}.")

    def pieces(self) -> IndexArray:
        """For each unknown and ghost, the lowest one that this rank's conducting bonds join it to."""
        raise InputError(f"Pores and reactions are not supported by the {type(self).__name__}.")

    def release(self) -> None:  # noqa: B027
        """Free what the next refill can make again."""

    def set_extra_diagonal(self, extra: FloatArray) -> None:
        """Make the matrix the last one filled, plus `extra` on its diagonal."""
        self.extra = extra

    def entries(self) -> Entries | None:
        """The entries, if they are stored. They are views, which follow every change of the matrix."""
        return None

    def stored(self) -> "Operator":
        """The matrix as it is now, as an operator with entries. That may cost far more memory. Collective."""
        raise InputError(f"The {type(self).__name__} cannot give a matrix.")

    def sample_rows(self, count: int) -> RowSample | None:
        """About so many rows, if a product with just those is cheap. First guesses need them."""
        return None
