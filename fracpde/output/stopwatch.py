"""Wall time, split between the parts of a run."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter


class Stopwatch:
    """Adds the elapsed time to `seconds`, under the name of the innermost open phase."""

    def __init__(self, seconds: dict[str, float]) -> None:
        self._seconds = seconds
        self._phases: list[str] = []
        self._since = perf_counter()

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        self.book()
        self._phases.append(phase)
        try:
            yield
        finally:
            self.book()
            self._phases.pop()

    def book(self) -> None:
        """Bring `seconds` up to date."""
        now = perf_counter()
        if self._phases:
            self._seconds[self._phases[-1]] += now - self._since
        self._since = now
