"""What a linear algebra back end must offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from nlframe.arrays import FloatArray
from nlframe.solvers.operator import Entries

Apply = Callable[[FloatArray], FloatArray]
TOO_SLOW = "DIVERGED_ITS"  # The failure of a Krylov method that has used up its iterations, by PETSc's name.


class Breakdown(Exception):
    """The back end could not build or apply a preconditioner. Raised on every rank."""


@dataclass(frozen=True)
class Correction:
    """What a Krylov method found, in how many `iterations`, and the reason of its `failure` if it stopped short."""

    change: FloatArray
    iterations: int
    failure: str = ""


@dataclass(frozen=True)
class Inverse:
    """An approximate inverse of the matrix as it once was. `release` frees it, and is collective."""

    name: str
    apply: Apply
    release: Callable[[], None] = lambda: None


@dataclass(frozen=True)
class Requests:
    """What the user's options ask for, if there are `any`.

    With `no_iteration` the `preconditioner` is the whole solver, and must be built anew for each matrix.
    """

    any: bool = False
    preconditioner: bool = False
    no_iteration: bool = False
    most_iterations: int | None = None
    rtol: float | None = None


class Engine(ABC):
    """An `Operator` as a library's matrix, and Krylov methods on it. Every method is collective.

    `solve_directly` needs the operator's stored entries. The others work with any operator.
    """

    name: str
    requests = Requests()
    method = "none"
    """The Krylov method last used."""

    @abstractmethod
    def refresh(self) -> None:
        """Take note that the operator has changed."""

    @abstractmethod
    def multiply(self, x: FloatArray) -> FloatArray:
        """The matrix times `x`."""

    @abstractmethod
    def iterate(
        self, b: FloatArray, precondition: Apply, reduction: float, limit: int, symmetric: bool, rough: bool
    ) -> Correction:
        """Solve from zero until the residual has fallen by `reduction`, in at most `limit` iterations.

        With `rough`, the operator is applied roughly.
        """

    @abstractmethod
    def build_inverse(self, entries: Entries, symmetric: bool, exact: bool) -> Inverse:
        """For these entries as they are now: multigrid or the user's choice or, if `exact`, a factorisation."""

    @abstractmethod
    def solve_directly(self, b: FloatArray) -> tuple[FloatArray, str]:
        """The solution by a factorisation of the matrix as it is now, and that factorisation's name."""

    def unused_options(self) -> list[str]:
        """The user's options that nothing has read."""
        return []

    def release(self) -> None:  # noqa: B027
        """Free the Krylov methods' vectors."""

    def close(self) -> None:  # noqa: B027
        """Free what the garbage collector must not."""
