"""What a factorised matrix can do, and solvers for matrices of any kind."""

from typing import Protocol

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from fracpde.arrays import Array, Matrix
from fracpde.errors import ComputationError


class Solver(Protocol):
    """A matrix made ready for many solves."""

    wants_guess: bool
    nbytes: int

    def solve(self, rhs: Array, out: Array) -> None:
        """Write the solution to `out`, which holds a guess if `wants_guess`. May destroy `rhs`."""


class _Pivoted:
    wants_guess = False

    def __init__(self, matrix: Matrix) -> None:
        try:
            self._factor = splu(csc_array(matrix, dtype=np.result_type(matrix.dtype, float)))
        except RuntimeError as error:
            raise ComputationError("The matrix of the time step is singular.") from error
        self.nbytes = 12 * int(self._factor.nnz)

    def solve(self, rhs: Array, out: Array) -> None:
        out[...] = self._factor.solve(rhs)


def factorise_general(matrix: Matrix, choice: str = "auto") -> Solver:
    """A solver for any real or complex matrix, in any order."""
    return _Pivoted(matrix)
