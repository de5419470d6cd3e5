"""The properties of a sparse matrix that decide its solver. None depends on the units."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fracpde.arrays import Array, Indices, Matrix
from fracpde.errors import ComputationError

_ASSEMBLY_ROUNDING = 1e-14


def singular() -> ComputationError:
    return ComputationError(
        "The matrix of the time step is singular. Check the signs of the coefficients, or change the step."
    )


def canonical(matrix: Matrix) -> Matrix:
    """A copy in double precision, with sorted 32-bit indices and neither duplicates nor stored zeros."""
    copy = csr_array(matrix, dtype=np.result_type(matrix.dtype, float), copy=True)
    copy.sum_duplicates()
    copy.eliminate_zeros()
    if not np.isfinite(copy.data).all():
        raise ComputationError(
            "The matrix of the time step is not finite. Check the size of the coefficients and of the step."
        )
    if not np.diff(copy.indptr).all():
        raise singular()
    copy.indptr = copy.indptr.astype(np.int32, copy=False)
    copy.indices = copy.indices.astype(np.int32, copy=False)
    return copy


def entry_rows(matrix: Matrix) -> Indices:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))


def scaled(matrix: Matrix, left: Array, right: Array | None = None) -> Matrix:
    """diag(left) · matrix · diag(right), which shares the matrix's indices."""
    data = matrix.data * np.repeat(left, np.diff(matrix.indptr))
    if right is not None:
        data *= right[matrix.indices]
    return csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def row_maxima(matrix: Matrix) -> Array:
    """The largest modulus in each row of a canonical matrix."""
    return np.maximum.reduceat(abs(matrix.data), matrix.indptr[:-1])


def is_diagonal(matrix: Matrix) -> bool:
    """Whether the matrix is square and holds only zeros off its diagonal."""
    rows, columns = matrix.shape
    return rows == columns and not matrix.data[entry_rows(matrix) != matrix.indices].any()


def is_symmetric(matrix: Matrix) -> bool:
    """Whether it equals its transpose but for rounding, measured against the diagonal."""
    roots = np.sqrt(abs(matrix.diagonal()))
    skew = (matrix - matrix.T).tocoo()
    return bool(np.all(abs(skew.data) <= _ASSEMBLY_ROUNDING * roots[skew.row] * roots[skew.col]))


def bandwidth(matrix: Matrix) -> int:
    return int(abs(entry_rows(matrix) - matrix.indices).max(initial=0))


def graph_of(pattern: Matrix) -> Matrix:
    """The symmetric graph, without loops, of all stored entries, zeros too."""
    entries = pattern.tocoo()
    off_diagonal = entries.row != entries.col
    ends = entries.row[off_diagonal].astype(np.int32), entries.col[off_diagonal].astype(np.int32)
    edges = csr_array((np.ones(len(ends[0]), dtype=bool), ends), shape=pattern.shape)
    return edges + edges.T


def banded_order(graph: Matrix) -> tuple[Indices, Indices]:
    """The reverse Cuthill-McKee order, and the distance of each row's first entry from the diagonal."""
    order = reverse_cuthill_mckee(graph, symmetric_mode=True).astype(np.intp)
    position = np.argsort(order)
    earliest = position.copy()
    np.minimum.at(earliest, entry_rows(graph), position[graph.indices])
    return order, position - earliest


def probe_vector(size: int) -> Array:
    """Fixed random numbers between 1 and 2, which test a solver on both smooth and rough components."""
    return 1 + np.random.default_rng(0).random(size)
