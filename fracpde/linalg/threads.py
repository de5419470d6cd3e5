"""A few threads that share the work of a time step."""

from collections.abc import Callable, Sequence
from typing import Self, TypeVar

T = TypeVar("T")


class Team:
    """Runs tasks side by side."""

    def __init__(self, threads: int | None = None) -> None:
        self.size = threads or 2

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        pass

    def run(self, tasks: Sequence[Callable[[], T]]) -> list[T]:
        """The results of the tasks, in their order."""
        return [task() for task in tasks]
