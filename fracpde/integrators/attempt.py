"""Work that may fail, after which all ranks go on in the same way."""

from collections.abc import Iterator
from contextlib import contextmanager

from fracpde import ranks
from fracpde.errors import ComputationError


@contextmanager
def attempt() -> Iterator[list[ComputationError]]:
    """End the block at a `ComputationError` on any rank, and put that into the list."""
    failures: list[ComputationError] = []
    try:
        with ranks.together():
            yield failures
    except ComputationError as failure:
        failures.append(failure.with_traceback(None))  # A traceback would keep the block's factors alive.
