"""Wall time, split between the parts of a run."""

from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter


class Stopwatch:
    """Each moment counts once in `seconds`, for the innermost open account."""

    def __init__(self, seconds: dict[str, float]) -> None:
        self._seconds = seconds
        self._accounts: list[str] = []
        self._since = perf_counter()

    @contextmanager
    def __call__(self, account: str) -> Iterator[None]:
        self.book()
        self._accounts.append(account)
        try:
            yield
        finally:
            self.book()
            self._accounts.pop()

    def book(self) -> None:
        """Bring `seconds` up to date."""
        now = perf_counter()
        if self._accounts:
            self._seconds[self._accounts[-1]] += now - self._since
        self._since = now
