"""Makes several runs at once, in forked processes.

Small runs spend their time in Python, so threads would gain nothing. A fork inherits the mesh, the ordering
and the user's functions, none of which need to be pickled.
"""

import multiprocessing
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Generic, Self, TypeVar

from fracpde.backends.threads import available_cores
from fracpde.support.limits import machine_memory

Task = TypeVar("Task")
Result = TypeVar("Result")

_SHARE_OF_MEMORY = 0.6


def process_count(threads: int | None) -> int:
    """Return how many runs may be made at once, if each needs the memory that this process has needed."""
    # Windows cannot fork, and the system libraries of macOS do not survive it.
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return 1
    import resource

    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return max(1, min(threads or available_cores(), int(_SHARE_OF_MEMORY * machine_memory() / peak)))


def run_all(runs: Mapping[Task, Callable[[], Result]], processes: int) -> dict[Task, Result]:
    """Call each function, several at once."""
    with Workers[Task, Result](lambda name: runs[name](), processes) as workers:
        return dict(zip(runs, workers.map(list(runs)), strict=True))


class Workers(Generic[Task, Result]):
    """Applies a function to tasks in up to `size` processes, this one among them.

    The others start when they are first needed, and see the function's state of that moment.
    """

    def __init__(self, function: Callable[[Task], Result], size: int = 1) -> None:
        self.size, self._function = size, function
        self._children: list[tuple[BaseProcess, Connection]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()

    def map(self, tasks: Sequence[Task]) -> list[Result]:
        """Return the results in order. What a child cannot do is done here, where errors are raised."""
        try:
            self._start(min(self.size, len(tasks)) - 1)
            count = min(len(self._children) + 1, len(tasks))
            children = list(self._children)
            pipes = [pipe for _, pipe in children]
            for k in range(1, count):
                with suppress(OSError):
                    pipes[k - 1].send(tasks[k::count])
            results: list = [None] * len(tasks)
            for k in range(count):
                share = None
                try:
                    share = pipes[k - 1].recv() if k else None
                except (EOFError, OSError):  # Where SIGPIPE is not ignored, another send would be fatal.
                    self._end(children[k - 1])
                    self.size -= 1
                results[k::count] = share or [self._function(task) for task in tasks[k::count]]
        except BaseException:
            self.stop()
            raise
        return results

    def as_completed(self, tasks: Sequence[Task]) -> Iterator[tuple[Task, Result | None]]:
        """Hand each task to the next idle process, for runs whose lengths differ. This one only waits.

        A task that ends its process, as one does that takes too much memory, yields None.
        """
        coming = list(tasks)[::-1]
        busy: dict[Connection, Task] = {}
        while coming or busy:
            if self.size > 1:
                self._start(min(self.size, len(coming) + len(busy)))
            if not self._children:
                yield (task := coming.pop()), self._function(task)
            for _, pipe in self._children:
                if coming and pipe not in busy:
                    busy[pipe] = coming.pop()
                    with suppress(OSError):
                        pipe.send([busy[pipe]])
            ready = wait(list(busy)) if busy else []
            for child in [child for child in self._children if child[1] in ready]:
                try:
                    (result,) = child[1].recv()
                except (EOFError, OSError):
                    result = None
                    self._end(child)
                yield busy.pop(child[1]), result

    def stop(self) -> None:
        """End the other processes. The next tasks start new ones."""
        while self._children:
            self._end(self._children[-1])

    def _end(self, child: tuple[BaseProcess, Connection]) -> None:
        self._children.remove(child)
        process, pipe = child
        process.kill()
        process.join()
        pipe.close()

    def _start(self, count: int) -> None:
        while len(self._children) < count:
            context = multiprocessing.get_context("fork")
            ours, theirs = context.Pipe()
            inherited = [ours, *(pipe for _, pipe in self._children)]
            process = context.Process(target=self._serve, args=(theirs, inherited), daemon=True)
            try:
                with warnings.catch_warnings():  # Python counts the idle threads of BLAS as a hazard.
                    warnings.simplefilter("ignore", DeprecationWarning)
                    process.start()
            except OSError:  # The system allows no more processes.
                self.size = len(self._children) + 1
                return
            finally:
                theirs.close()
            self._children.append((process, ours))

    def _serve(self, pipe: Connection, inherited: Sequence[Connection]) -> None:
        # Ctrl-C reaches every process of the terminal, and the parent decides what follows.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        for other in inherited:  # Otherwise the pipe would stay open after the parent's death.
            other.close()
        with suppress(Exception):
            while True:
                pipe.send([self._function(task) for task in pipe.recv()])
