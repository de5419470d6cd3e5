"""Direct solvers from LAPACK and SuperLU, which need no compilation. All take canonical matrices."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from fracpde.arrays import Array, Matrix
from fracpde.backends.matrices import bandwidth, entry_rows, is_symmetric, row_maxima, scaled, singular

WIDEST_BAND = 8
_DENSE_SIZE = 100
# Keeping to the diagonal keeps the fill low. A pivot is refused if it is this much below the best.
_PIVOT_THRESHOLD = 0.1


class LibrarySolver:
    """Wraps a routine that returns the solution, for right-hand sides of the matrix's own type."""

    wants_guess = False

    def __init__(self, routine: Callable[[Array], Array], nbytes: int, matrix: Matrix) -> None:
        self._routine = routine
        self._real = not np.iscomplexobj(matrix)
        self.nbytes = nbytes

    def solve(self, rhs: Array, out: Array) -> None:
        if self._real and rhs.dtype.kind == "c":
            out.real, out.imag = self._routine(rhs.real), self._routine(rhs.imag)
        else:
            out[...] = self._routine(rhs)


def factorise_lu(matrix: Matrix, always_sparse: bool = False) -> LibrarySolver:
    """The quickest of the diagonal, tridiagonal, dense, banded and sparse factorisations that applies."""
    width = bandwidth(matrix)
    if width == 0:
        diagonal = matrix.diagonal()
        return LibrarySolver(lambda rhs: rhs / diagonal, diagonal.nbytes, matrix)
    if width == 1 and not always_sparse and (solver := _positive_tridiagonal(matrix)):
        return solver
    # Pivots are chosen by size, so the rows must be comparable. Powers of two scale without rounding.
    scale = np.ldexp(1.0, np.minimum(-np.frexp(row_maxima(matrix))[1], 1000))
    if matrix.shape[0] <= _DENSE_SIZE and not always_sparse:
        return _dense(scaled(matrix, scale), scale)
    if width <= WIDEST_BAND and not always_sparse:
        return _banded(scaled(matrix, scale), scale, width)
    return _sparse(scaled(matrix, scale), scale)


def _positive_tridiagonal(matrix: Matrix) -> LibrarySolver | None:
    if np.iscomplexobj(matrix) or not is_symmetric(matrix):
        return None
    factorise, solve = get_lapack_funcs(("pttrf", "pttrs"), dtype=matrix.dtype)
    pivots, below, failed = factorise(matrix.diagonal(), matrix.diagonal(-1))
    return (
        None if failed else LibrarySolver(lambda rhs: solve(pivots, below, rhs)[0], 2 * pivots.nbytes, matrix)
    )


def _dense(matrix: Matrix, scale: Array) -> LibrarySolver:
    factorise, solve = get_lapack_funcs(("getrf", "getrs"), dtype=matrix.dtype)
    factor, swaps, failed = factorise(matrix.toarray())
    if failed:
        raise singular()
    # SciPy shifts the swaps in place during the call, so threads cannot share them.
    return LibrarySolver(lambda rhs: solve(factor, swaps.copy(), scale * rhs)[0], factor.nbytes, matrix)


def _banded(matrix: Matrix, scale: Array, width: int) -> LibrarySolver:
    bands = np.zeros((3 * width + 1, matrix.shape[0]), dtype=matrix.dtype, order="F")
    bands[2 * width + entry_rows(matrix) - matrix.indices, matrix.indices] = matrix.data
    factorise, solve = get_lapack_funcs(("gbtrf", "gbtrs"), dtype=matrix.dtype)
    factor, swaps, failed = factorise(bands, width, width)
    if failed:
        raise singular()
    return LibrarySolver(
        lambda rhs: solve(factor, width, width, scale * rhs, swaps.copy())[0], factor.nbytes, matrix
    )


def _sparse(matrix: Matrix, scale: Array) -> LibrarySolver:
    columns = csc_array(matrix)
    try:
        if np.all(abs(matrix.diagonal()) >= _PIVOT_THRESHOLD):
            factor = splu(
                columns, "MMD_AT_PLUS_A", _PIVOT_THRESHOLD, relax=1, options={"SymmetricMode": True}
            )
        else:  # Rows will be exchanged, and only this ordering allows for that.
            factor = splu(columns, "COLAMD")
    except RuntimeError as error:
        raise (MemoryError() if "alloc" in str(error).lower() else singular()) from error
    nbytes = (matrix.dtype.itemsize + 4) * int(factor.nnz)
    return LibrarySolver(lambda rhs: factor.solve(scale * rhs), nbytes, matrix)
