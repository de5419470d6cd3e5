"""The linear algebra that an integrator may ask for."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

from fracpde.arrays import Array, Matrix

Product: TypeAlias = Callable[[Array, Array], None]
"""`product(x, out)` sets `out` to a fixed matrix times `x`. The two arrays must not overlap."""

ACCURACY = 1e-10
"""The relative residual that an iterative solve reaches unless it is given another `accuracy`."""


class Solver(Protocol):
    """A matrix that has been factorised or preconditioned for many solves.

    Release it on the thread that made it, because SciPy frees a SuperLU factor on no other.
    """

    wants_guess: bool
    nbytes: int

    def solve(self, rhs: Array, out: Array) -> None:
        """Write the solution to `out`, which holds a guess if `wants_guess`. This may overwrite `rhs`.

        Several threads may call this at the same time. If `rhs` is not finite, neither is `out`.
        """


class Backend(Protocol):
    """Makes the solvers and the matrix-vector products of one run."""

    def factorise(self, matrix: Matrix, threads: int = 1, accuracy: float = ACCURACY) -> Solver:
        """A solver for the real or complex matrix of one field. A large solve is shared among `threads`."""

    def factorise_coupled(self, matrix: Matrix, threads: int = 1, accuracy: float = ACCURACY) -> Solver:
        """A solver for any real or complex matrix, usually with a block for each pair of fields."""

    def factorise_for_corrections(self, matrix: Matrix, threads: int = 1) -> Solver:
        """Like `factorise`, for a caller with good guesses. A factor in single precision may then serve."""

    def local(self) -> "Backend":
        """A direct solver for small systems, which this process solves by itself."""

    def multiplier(self, matrix: Matrix) -> Product:
        """The product with a matrix of any shape."""
