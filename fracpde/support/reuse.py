"""Lets the runs of a fit take over what does not depend on its parameters, such as matrices and orderings."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import numpy as np

T = TypeVar("T")


class _Entry(NamedTuple):
    name: str
    inputs: tuple[object, ...]
    result: Any


class Store:
    """Holds the results of `reused` from one run to the next. What a run does not ask for is dropped."""

    def __init__(self) -> None:
        self._earlier: list[_Entry] = []
        self._used: list[_Entry] = []

    @contextmanager
    def run(self) -> Iterator[None]:
        """Make `reused` look in this store."""
        token = _store.set(self)
        try:
            yield
        finally:
            _store.reset(token)
            if self._used:
                self._earlier, self._used = self._used, []

    def get(self, name: str, inputs: tuple[object, ...], compute: Callable[[], T]) -> T:
        for entries in (self._used, self._earlier):
            for k, entry in enumerate(entries):
                if entry.name == name and all(map(_is_same, entry.inputs, inputs)):
                    self._used.append(entries.pop(k))
                    return entry.result
        result = compute()
        self._used.append(_Entry(name, inputs, result))
        return result


_store: ContextVar[Store | None] = ContextVar("store", default=None)


def reused(name: str, inputs: tuple[object, ...], compute: Callable[[], T]) -> T:
    """Compute a result, unless the open store has it already. Neither it nor its inputs may be changed.

    Args:
        name: What is computed.
        inputs: The numbers, words and arrays that determine the result completely.
        compute: The function that gives it.

    Returns:
        The result.

    Example:
        >>> with Store().run():
        ...     reused("square", (3,), lambda: 9), reused("square", (3,), lambda: "not called")
        (9, 9)
    """
    store = _store.get()
    return store.get(name, inputs, compute) if store else compute()


def _is_same(first: object, second: object) -> bool:
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return first is second or np.array_equal(first, second)  # type: ignore[arg-type]
    return first == second
