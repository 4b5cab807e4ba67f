"""A communicator that works without MPI, and on which an error cannot leave other ranks waiting.

Every collective method starts by asking whether any rank has failed. A rank that raises inside `guard` answers that
question from its exception handler, so the others raise too, wherever they are. Code that hands over to another
library's collectives (PETSc) calls `check` first.
"""

import pickle
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

import numpy as np

from nlframe.arrays import Array, FloatArray, chunks
from nlframe.errors import InputError, SolveError
from nlframe.parallel import launch

T = TypeVar("T")


class MpiComm(Protocol):
    """An mpi4py intracommunicator, such as `MPI.COMM_WORLD`."""

    def Get_rank(self) -> int: ...

    def Get_size(self) -> int: ...


class Request(Protocol):
    """An MPI operation that is under way."""

    def Test(self) -> bool: ...

    def Wait(self) -> object: ...


class Communicator:
    """A set of ranks. All methods are collective unless they say otherwise."""

    def __init__(self, raw: Any = None) -> None:
        self.raw = raw
        self.rank: int = 0 if raw is None else raw.rank
        self.size: int = 1 if raw is None else raw.size
        self._shared: BaseException | None = None

    @classmethod
    def of(cls, comm: "Comm") -> "Communicator":
        """Wrap the user's mpi4py communicator; None means all ranks. Not collective."""
        if isinstance(comm, Communicator):
            return comm
        if comm is None:
            return cls(launch.world())
        if launch.mpi() is None or not isinstance(comm, launch.mpi().Intracomm) or not comm:
            raise InputError(f"comm must be an mpi4py communicator that this rank belongs to, not {comm!r}.")
        return cls(comm)

    @contextmanager
    def split(self, colour: int = 0) -> Iterator["Communicator"]:
        """A private communicator of the ranks with this colour, freed on exit."""
        if self.raw is None:
            yield Communicator()
            return
        self.check()
        raw = self.raw.Split(colour, self.rank)
        try:
            yield Communicator(raw)
        finally:
            raw.Free()

    @contextmanager
    def duplicate(self) -> Iterator["Communicator"]:
        """A private copy, so that no message meets one of the user's. Errors inside are raised on every rank."""
        with self.split() as copy, copy.guard():
            yield copy

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Raise on every rank if the block raises on any."""
        try:
            yield
            self.check()
        except BaseException as error:
            if self.size == 1 or error is self._shared:
                raise
            self._any_failed(True)
            first = self._first_error(error)
            try:
                if first is error:
                    raise
                raise first from None
            finally:
                del first  # Its traceback holds this frame, and so a cycle would hold all the solver's arrays.
        finally:
            self._shared = None

    def check(self) -> None:
        """Raise if another rank has failed."""
        if self.size > 1 and self._any_failed(False):
            self._shared = self._first_error(None)
            raise self._shared

    def _any_failed(self, failed: bool) -> bool:
        flag = np.array([failed], dtype=np.int32)
        self.raw.Allreduce(launch.mpi().IN_PLACE, flag)
        return bool(flag[0])

    def _first_error(self, error: BaseException | None) -> BaseException:
        reports = self.raw.allgather(None if error is None else (launch.is_echo(error), self.rank, _pack(error)))
        _, origin, (packed, text) = min(report for report in reports if report is not None)
        if origin == self.rank and error is not None:
            return error
        try:
            copy = pickle.loads(packed)
        except Exception:
            copy = SolveError(f"Rank {origin} failed with {text}")
        return launch.mark_echo(copy)

    def sum(self, values: Any) -> Any:
        """The sum over ranks of a number or an array of floats."""
        return self._reduce(values, "SUM")

    def max(self, values: Any) -> Any:
        """The largest over ranks of a number or, entry by entry, of an array of floats."""
        return self._reduce(values, "MAX")

    def _reduce(self, values: Any, operation: str) -> Any:
        if self.size == 1:
            return values
        total = np.array(values, dtype=float, order="C")
        flat = total.reshape(-1)
        self.check()
        for part in chunks(len(flat), budget=1 << 26):  # MPI counts are 32-bit.
            self.raw.Allreduce(launch.mpi().IN_PLACE, flat[part], getattr(launch.mpi(), operation))
        return total if total.ndim else float(total)

    def extremes(self, values: FloatArray) -> tuple[float, float]:
        """The least and the largest entry on any rank; (inf, -inf) if there is none."""
        negated_low, high = self.max([-values.min(initial=np.inf), values.max(initial=-np.inf)])
        return -negated_low, high

    def any(self, flag: object) -> bool:
        """Whether the flag is set on any rank."""
        return bool(self.max(float(bool(flag))))

    def norm(self, values: FloatArray) -> float:
        """The Euclidean norm of an array that is spread over the ranks."""
        return float(self.sum(np.vdot(values, values))) ** 0.5

    def broadcast(self, value: T) -> T:
        """Rank 0's object."""
        self.check()
        return value if self.size == 1 else self.raw.bcast(value)

    def allgather(self, value: T) -> list[T]:
        """Every rank's object."""
        self.check()
        return [value] if self.size == 1 else self.raw.allgather(value)

    def alltoall(self, values: Sequence[T]) -> list[T]:
        """Send `values[r]` to rank r; return what each rank sent here."""
        self.check()
        return list(values) if self.size == 1 else self.raw.alltoall(values)

    def concatenate(self, part: Array, everywhere: bool = True) -> Array:
        """The ranks' arrays of floats joined along the last axis, on every rank or (empty elsewhere) on rank 0."""
        if self.size == 1:
            return part
        counts = self.allgather(part.shape[-1])
        whole = np.empty((*part.shape[:-1], sum(counts) if everywhere or self.rank == 0 else 0))
        part = np.ascontiguousarray(part, dtype=float)
        self.check()
        collect = self.raw.Allgatherv if everywhere else self.raw.Gatherv
        for row in np.ndindex(part.shape[:-1]):
            collect(part[row], (whole[row], counts) if everywhere or self.rank == 0 else None)
        return whole

    def swap(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> None:
        """Send and fill contiguous arrays by rank. Involves just the ranks named, and does not `check`."""
        requests = [self.raw.Irecv(array, rank) for rank, array in incoming.items()]
        requests += [self.raw.Isend(array, rank) for rank, array in outgoing.items()]
        if requests:
            launch.mpi().Request.Waitall(requests)

    def start_sum(self, values: FloatArray) -> Request:
        """Begin to sum `values` in place without waiting; returns the MPI request. Does not `check`."""
        return self.raw.Iallreduce(launch.mpi().IN_PLACE, values)


Comm = MpiComm | Communicator | None


def _pack(error: BaseException) -> tuple[bytes, str]:
    text = f"{type(error).__name__}: {error}"
    try:
        return pickle.dumps(error), text
    except Exception:
        return b"", text
