"""What a linear algebra back end must offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from nlframe.arrays import Array

Apply = Callable[[Array], Array]


class Breakdown(Exception):
    """The back end could not build or apply a preconditioner. Raised on every rank."""


class Engine(ABC):
    """A matrix that shares an `Operator`'s values, and Krylov methods on it. Every method is collective."""

    name: str
    method = ""
    """The Krylov method last used."""
    preconditioner = ""
    """The kind of preconditioner last built."""
    has_options = False
    """Whether the user gave any option."""
    user_preconditioner = False
    """Whether the user's options ask for a preconditioner."""
    user_direct = False
    """Whether they ask for no iteration, so that the preconditioner must be built anew for each matrix."""
    user_limit: int | None = None
    user_rtol: float | None = None

    @abstractmethod
    def refresh(self) -> None:
        """Take note that the values have changed."""

    @abstractmethod
    def multiply(self, x: Array) -> Array:
        """The matrix times `x`."""

    @abstractmethod
    def freeze(self, key: int, symmetric: bool, exact: bool) -> Apply:
        """A preconditioner for the matrix as it is now: multigrid or the user's choice or, if `exact`, a factorisation.

        It replaces the earlier one with this key.
        """

    @abstractmethod
    def iterate(self, b: Array, apply: Apply, reduction: float, limit: int, symmetric: bool) -> tuple[Array, int, str]:
        """Solve from zero until the residual has fallen by `reduction`: the result, the iterations, and any failure."""

    @abstractmethod
    def direct(self, b: Array) -> Array:
        """Solve by a factorisation of the matrix as it is now."""

    def unused_options(self) -> list[str]:
        """The user's options that nothing has read."""
        return []

    def close(self) -> None:  # noqa: B027
        """Free what the garbage collector must not."""
