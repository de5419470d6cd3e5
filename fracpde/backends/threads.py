"""A few threads that share the work of a time step.

A step may last half a millisecond, so work is handed over through raw locks rather than futures, and
the caller works too. Threads take tasks from a common queue, so a worker that wakes late, because its
core is busy, delays nobody.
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

    def run_locked(self, busy: threading.Lock) -> None:
        with busy:
            self.work()

    def outcome(self) -> list[T]:
        if self.errors:
            # An interrupt takes precedence. Otherwise raise what a plain loop would have raised.
            raise self.errors[min(self.errors, key=lambda n: (isinstance(self.errors[n], Exception), n))]
        return [self.results[number] for number in range(len(self.results))]


class _Worker(threading.Thread):
    def __init__(self) -> None:
        super().__init__(name="fracpde", daemon=True)
        self.inbox: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self._avoided = -1
        self._process = os.getpid()

    def run(self) -> None:
        while (run_locked := self.inbox.get()) is not None:
            run_locked()
            del run_locked  # An idle thread must not keep the last job's arrays alive.

    def avoid(self, core: int) -> None:
        """Stay off the caller's core, where Linux tends to wake a thread although another is idle."""
        # After a fork, the thread's number is that of a thread in the parent.
        if core != self._avoided and self.native_id and self._process == os.getpid():
            self._avoided = core
            with suppress(OSError):
                os.sched_setaffinity(self.native_id, os.sched_getaffinity(0) - {core})


class WorkerPool:
    """Up to `size` threads, the caller among them. The workers live only inside a `with` block."""

    def __init__(self, threads: int | None = None) -> None:
        self.size = available_cores() if threads is None else threads
        self._workers: list[_Worker] = []
        self._entries = 0

    def __enter__(self) -> Self:
        self._entries += 1
        return self

    def __exit__(self, *error: object) -> None:
        self._entries -= 1
        if self._entries == 0:
            workers, self._workers = self._workers, []
            for worker in workers:
                worker.inbox.put(None)
            for worker in workers:
                # The garbage collector may close an abandoned run from any thread, or at the interpreter's
                # exit, when the workers no longer run.
                if worker is not threading.current_thread() and not sys.is_finalizing():
                    worker.join()

    def run(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """The tasks' results, in order. They see the caller's context variables and `np.errstate`.

        After an exception or an interrupt no further task starts, and those under way are awaited.
        """
        wanted = min(self.size, len(tasks)) - 1
        if wanted < 1 or not self._entries:
            return [task() for task in tasks]
        if len(self._workers) < wanted:
            self._start_workers(wanted)
        job = _Job(tasks)
        locks = [threading.Lock() for _ in range(wanted)]
        try:
            for worker, busy in zip(self._workers, locks, strict=False):
                if _current_core:
                    worker.avoid(_current_core())
                worker.inbox.put(partial(copy_context().run, job.run_locked, busy))
            job.work()
            _await(locks)
        except BaseException:
            job.pending.clear()
            _await(locks)
            raise
        return job.outcome()

    def _start_workers(self, wanted: int) -> None:
        while len(self._workers) < wanted:
            worker = _Worker()
            try:
                worker.start()
            except RuntimeError:  # The system allows no more threads, so the others do the work.
                return
            self._workers.append(worker)


def _await(locks: Sequence[threading.Lock]) -> None:
    for busy in locks:
        with busy:
            pass


class _BlasLimit:
    """BLAS's thread count belongs to the process, so the first pool sets it and the last resets it."""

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


class ThreadPool(WorkerPool):
    """A pool that limits BLAS to one thread, so that the two do not compete for the cores."""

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
