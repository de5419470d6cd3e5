"""A few threads that share the work of a time step.

A step may last half a millisecond, so work is handed over through raw locks rather than futures, and
the caller works too. Tasks are claimed, not assigned: a helper that wakes late, because its core is
busy, delays nobody.
"""

from __future__ import annotations

import ctypes
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from contextvars import copy_context
from functools import cached_property, partial
from queue import SimpleQueue
from typing import Generic, Self, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_current_core = getattr(ctypes.PyDLL(None), "sched_getcpu", None) if sys.platform == "linux" else None


def available_cores() -> int:
    """The number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class _Job(Generic[T]):
    def __init__(self, tasks: Sequence[Callable[[], T]]) -> None:
        self.pending = deque(enumerate(tasks))
        self.results: dict[int, T] = {}
        self.errors: dict[int, BaseException] = {}

    def work(self) -> None:
        while True:
            try:
                number, task = self.pending.popleft()
            except IndexError:
                return
            try:
                self.results[number] = task()
            except BaseException as error:
                self.errors[number] = error
                self.pending.clear()

    def assist(self, busy: threading.Lock) -> None:
        with busy:
            self.work()

    def outcome(self) -> list[T]:
        if self.errors:
            # An interrupt outranks a failure. Otherwise raise what a plain loop would have raised.
            raise self.errors[min(self.errors, key=lambda n: (isinstance(self.errors[n], Exception), n))]
        return [self.results[number] for number in range(len(self.results))]


class _Helper(threading.Thread):
    def __init__(self) -> None:
        super().__init__(name="fracpde", daemon=True)
        self.inbox: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._avoided = -1
        self._process = os.getpid()

    def run(self) -> None:
        while (assist := self.inbox.get()) is not None:
            assist()
            del assist  # An idle thread must not keep the last job's arrays alive.

    def avoid(self, core: int) -> None:
        """Keep off the caller's core. Linux tends to wake a thread there, and the two then take turns."""
        # After a fork, the thread's number is that of a thread in the parent.
        if core != self._avoided and self.native_id and self._process == os.getpid():
            self._avoided = core
            with suppress(OSError):
                os.sched_setaffinity(self.native_id, os.sched_getaffinity(0) - {core})


class Crew:
    """Up to `size` threads, the caller among them. The helpers live only inside a `with` block."""

    def __init__(self, threads: int | None = None) -> None:
        self.size = available_cores() if threads is None else threads
        self._helpers: list[_Helper] = []
        self._entries = 0

    def __enter__(self) -> Self:
        self._entries += 1
        return self

    def __exit__(self, *error: object) -> None:
        self._entries -= 1
        if self._entries == 0:
            helpers, self._helpers = self._helpers, []
            for helper in helpers:
                helper.inbox.put(None)
            for helper in helpers:
                # The garbage collector may close an abandoned run from any thread, or at the interpreter's
                # exit, when the helpers no longer run.
                if helper is not threading.current_thread() and not sys.is_finalizing():
                    helper.join()

    def run(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """The tasks' results, in order. They see the caller's context variables and `np.errstate`.

        After an exception or an interrupt no further task starts, and those under way are awaited.
        """
        wanted = min(self.size, len(tasks)) - 1
        if wanted < 1 or not self._entries:
            return [task() for task in tasks]
        if len(self._helpers) < wanted:
            self._hire(wanted)
        job = _Job(tasks)
        locks = [threading.Lock() for _ in range(wanted)]
        try:
            for helper, busy in zip(self._helpers, locks, strict=False):
                if _current_core:
                    helper.avoid(_current_core())
                helper.inbox.put(partial(copy_context().run, job.assist, busy))
            job.work()
            _await(locks)
        except BaseException:
            job.pending.clear()
            _await(locks)
            raise
        return job.outcome()

    def _hire(self, wanted: int) -> None:
        while len(self._helpers) < wanted:
            helper = _Helper()
            try:
                helper.start()
            except RuntimeError:  # The system allows no more threads: the others do the work.
                return
            self._helpers.append(helper)


def _await(locks: Sequence[threading.Lock]) -> None:
    for busy in locks:
        with busy:
            pass


class _BlasLimit:
    """BLAS's thread count belongs to the process, so the first team in sets it and the last out resets it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._holders = 0
        self._restore = ExitStack()

    def acquire(self, libraries: ThreadpoolController) -> None:
        with self._lock:
            if self._holders == 0:
                self._restore.enter_context(libraries.limit(limits=1))
            self._holders += 1

    def release(self) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._restore.close()


_blas_limit = _BlasLimit()


class ThreadPool(Crew):
    """A crew that holds BLAS to one thread, whose own threads would fight it for the cores."""

    @cached_property
    def _libraries(self) -> ThreadpoolController:
        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> Self:
        _blas_limit.acquire(self._libraries)
        return super().__enter__()

    def __exit__(self, *error: object) -> None:
        try:
            super().__exit__(*error)
        finally:
            _blas_limit.release()
