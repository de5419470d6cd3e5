"""The ranks of an MPI run, and how they stay in step when one of them fails.

Every exchange begins with one reduction of a fixed size, in which each rank tells where in the program it
is, whether it has failed, and whether it has a warning. A rank that fails joins that same reduction from the
end of its `together` block. So the others learn of it instead of waiting, and ranks that have come to
different places notice that too.
"""

import atexit
import pickle
import re
import sys
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from fracpde.arrays import Array, Indices
from fracpde.errors import ComputationError, InputError, deferring_warnings, warn
from fracpde.ranks import Ranks

if TYPE_CHECKING:
    from fracpde.backends.petsc.layout import RankLayout

T = TypeVar("T")

_FAILED, _WARNED, _PLACE, _MINUS_PLACE, _HEADER = range(5)
_PAYLOAD = 28
_PATIENCE = 120.0
"""A rank that has failed waits so many seconds for the others, which may be waiting for it inside PETSc."""
_NUMBER = re.compile(r"[-+]?(\d[\d,]*\.?\d*|inf|nan)(e[-+]?\d+)?")


class _Unwinding(BaseException):
    """Carries an error past all handlers to the block from which it was announced."""

    def __init__(self, depth: int, error: BaseException) -> None:
        self.depth, self.error = depth, error


class World:
    """The one connection of this process to the others. It counts its reductions, for the benchmarks."""

    def __init__(self) -> None:
        self.comm = MPI.COMM_WORLD.Dup()
        self.reductions = 0
        self._depth, self._is_broken = 0, False
        self._pending: list[str] = []
        self._shown: set[str] = set()
        PETSc.Sys.popSignalHandler()  # Python handles signals, so that a run can save itself.
        atexit.register(self._leave)

    def meet(
        self, values: Array | None = None, failure: BaseException | None = None, place: int = 0
    ) -> Array:
        """Wait for all ranks, and return the maximum of each of a few values."""
        if self._is_broken:
            raise _Unwinding(self._depth, _out_of_step())
        values, message = np.empty(0) if values is None else values, np.zeros(_HEADER + _PAYLOAD)
        place = place or _place()
        message[: _HEADER + len(values)] = failure is not None, bool(self._pending), place, -place, *values
        self.reductions += 1
        request = self.comm.Iallreduce(MPI.IN_PLACE, message, MPI.MAX)
        if failure is not None:
            self._await_or_abort(request, failure)
        request.Wait()
        if message[_WARNED]:
            self._share_warnings()
        if message[_FAILED]:
            reports = self.comm.allgather(failure and (self._depth, _portable(failure)))
            depth, rank = min((report[0], rank) for rank, report in enumerate(reports) if report)
            raise _Unwinding(depth, failure if failure and rank == self.comm.rank else reports[rank][1])
        if message[_PLACE] != -message[_MINUS_PLACE]:
            self._is_broken = True
            raise _Unwinding(self._depth, _out_of_step())
        return message[_HEADER : _HEADER + len(values)]

    @contextmanager
    def together(self) -> Iterator[None]:
        self._depth += 1
        try:
            with deferring_warnings(self._pending):
                try:
                    yield
                except (_Unwinding, GeneratorExit):
                    raise
                except BaseException as error:
                    if self._is_broken:
                        raise
                    self.meet(failure=error)
                self.meet(place=self._depth)
        except _Unwinding as unwinding:
            if unwinding.depth < self._depth:
                raise
            raise unwinding.error from unwinding.error.__cause__
        finally:
            self._depth -= 1

    def forget_warnings(self) -> None:
        """Let a new run give the warnings that an earlier one has given."""
        self._shown.clear()

    def _share_warnings(self) -> None:
        """Issue each warning once. Ranks find the same fault at different places, so numbers do not count."""
        messages = [message for part in self.comm.allgather(self._pending) for message in part]
        self._pending.clear()
        for message in messages:
            key = message.partition(": ")[0]
            if (kind := (key if " " not in key else "") + _NUMBER.sub("", message)) not in self._shown:
                self._shown.add(kind)
                with deferring_warnings(None):
                    warn(message)

    def _await_or_abort(self, request: MPI.Request, failure: BaseException) -> None:
        start = time.monotonic()
        while not request.Test():
            if (waited := time.monotonic() - start) > _PATIENCE:
                print(
                    f"Error on rank {self.comm.rank}: {failure or type(failure)}", file=sys.stderr, flush=True
                )
                self.comm.Abort(2 if isinstance(failure, InputError) else 1)
            time.sleep(waited / 10 if waited < 1 else 0.1)

    def _leave(self) -> None:
        """If only this rank's script has ended, the others must not wait for it in their next run."""
        if not MPI.Is_finalized():
            with suppress(_Unwinding):
                self.meet(place=-1)


world = cache(World)


class MpiRanks(Ranks):
    """The ranks of one run. They have ghosts once the run has a `layout`."""

    is_shared = True

    def __init__(self) -> None:
        if (scalar := np.dtype(PETSc.ScalarType)) != np.float64:
            raise InputError(
                f"This PETSc computes with {scalar}, and fracpde needs real numbers in double precision. "
                "Build petsc4py against such a PETSc; see docs/parallel.md."
            )
        self.world = world()
        self.comm = self.world.comm
        self.rank, self.count = self.comm.rank, self.comm.size
        self.layout: RankLayout | None = None
        self._largest: dict[str, float] = {}

    def use(self, layout: "RankLayout", order: Indices) -> None:
        self.layout, self.owned, self.order = layout, layout.owned, order

    def maximum(self, values: Any) -> Any:
        flat = np.array(values, float).ravel()
        flat[np.isnan(flat)] = np.inf  # MPI does not say what becomes of NaN.
        if len(flat) <= _PAYLOAD:
            flat = self.world.meet(flat)
        else:
            self._reduce(flat, MPI.MAX)
        return flat.reshape(np.shape(values)) if np.ndim(values) else float(flat[0])

    def total(self, values: Any) -> Any:
        flat = np.array(values, order="C").ravel()
        self._reduce(flat, MPI.SUM)
        return flat.reshape(np.shape(values)) if np.ndim(values) else flat[0].item()

    def unite(self, bits: Array) -> None:
        """Set each bit that any rank has set."""
        self._reduce(bits, MPI.BOR)

    def gathered(self, value: T) -> list[T]:
        self.world.meet()
        return self.comm.allgather(value)

    def on_first(self, value: T) -> list[T]:
        """Return the value of each rank to the first, and nothing to the others."""
        self.world.meet()
        return self.comm.gather(value) or []

    def from_first(self, value: T | None) -> T:
        self.world.meet()
        return self.comm.bcast(value)

    def exchanged(self, parts: list[T]) -> list[T]:
        """Send one part to each rank, and return those that arrive."""
        self.world.meet()
        return self.comm.alltoall(parts)

    def largest_known(self, field: str) -> float:
        return self._largest.get(field, np.inf)  # Until a field has left zero, nothing bounds it.

    def note_largest(self, field: str, values: Array) -> None:
        highest, size = self.maximum([values.max(), np.abs(values).max()])
        if size:
            self._largest[field] = highest

    def together(self) -> Any:
        return self.world.together()

    def update_ghosts(self, values: Array) -> None:
        assert self.layout
        self.world.meet()
        self.layout.update_ghosts(values)

    def _reduce(self, flat: Array, operation: MPI.Op) -> None:
        self.world.meet(place=_place() + len(flat))
        self.world.reductions += 1
        self.comm.Allreduce(MPI.IN_PLACE, flat, operation)


def _place() -> int:
    """Return a number for the line that has asked for an exchange."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_globals["__name__"] in (__name__, "fracpde.ranks"):
        frame = frame.f_back
    return zlib.crc32(frame.f_code.co_qualname.encode()) + frame.f_lineno + 1000


def _portable(error: BaseException) -> BaseException:
    """Return the error, or one with its text if it cannot be sent."""
    with suppress(Exception):
        if str(pickle.loads(pickle.dumps(error))) == str(error):
            return error
    return ComputationError(f"{type(error).__name__}: {error}")


def _out_of_step() -> ComputationError:
    return ComputationError(
        "The ranks are no longer at the same place in the program. Under mpiexec, all ranks must make the "
        "same calls of fracpde; see whether the script has ended or branched on one. For independent runs, "
        "set FRACPDE_MPI=0."
    )
