"""A solver for matrices of any kind, in any order."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from fracpde.arrays import Matrix
from fracpde.backends.interface import ACCURACY, Product, Solver
from fracpde.backends.matrices import banded_order, canonical, graph_of, is_diagonal
from fracpde.backends.serial.direct.lu import factorise_lu
from fracpde.backends.serial.iterative.krylov import KrylovSolver
from fracpde.backends.serial.product import multiplier
from fracpde.errors import ComputationError

# Factorising costs about the cube of the graph's mean bandwidth. At this one it takes tens of seconds.
_WIDEST_FRONT = 1500
_ALWAYS_DIRECT_SIZE = 20_000


@contextmanager
def reporting_lack_of_memory() -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise ComputationError(
            'The linear solver ran out of memory. Use a coarser mesh, or set method.solver = "krylov".'
        ) from error


def factorise_general(
    matrix: Matrix,
    choice: str = "auto",
    multiplier: Callable[[Matrix], Product] = multiplier,
    threads: int = 1,
    accuracy: float = ACCURACY,
) -> Solver:
    """A solver for any real or complex matrix, in any order. `choice` is "auto", "direct" or "krylov"."""
    with reporting_lack_of_memory():
        matrix = canonical(matrix)
        iterate = choice == "krylov" or (choice == "auto" and _has_wide_front(matrix))
        if iterate and not is_diagonal(matrix):
            return KrylovSolver(matrix, multiplier, threads, accuracy)
        return factorise_lu(matrix)


def _has_wide_front(matrix: Matrix) -> bool:
    return matrix.shape[0] > _ALWAYS_DIRECT_SIZE and banded_order(graph_of(matrix))[1].mean() > _WIDEST_FRONT
