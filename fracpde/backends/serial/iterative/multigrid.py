"""A V-cycle of smoothed aggregation multigrid.

It smooths by damped Jacobi, so that it consists of sparse products, which threads can share, and is
symmetric, as conjugate gradients require.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from fracpde.arrays import Array, Matrix
from fracpde.backends.interface import Product
from fracpde.backends.matrices import canonical, entry_rows, probe_vector, scaled
from fracpde.backends.serial.direct.lu import factorise_lu
from fracpde.backends.serial.iterative.aggregation import tentative_prolongation

_COARSEST_SIZE = 100
# A coupling is strong from this share of the strongest at one of its ends. In flat cells, the weak
# couplings are up to half of it.
_STRONG_SHARE = 0.55
_LEAST_STRENGTH = 0.002
_POWER_ITERATIONS = 12


class _Level(NamedTuple):
    multiply: Product
    damping: Array
    restrict: Product
    prolong: Product
    coarse_size: int


class Multigrid:
    """An approximate inverse of a matrix with a positive diagonal that nearly annihilates `smooth`."""

    def __init__(self, matrix: Matrix, smooth: Array, multiplier: Callable[[Matrix], Product]) -> None:
        self._levels: list[_Level] = []
        self.nbytes = 0
        while matrix.shape[0] > _COARSEST_SIZE:
            prolongation, smooth = _coarsen(matrix, smooth)
            if prolongation.nnz == 0:
                break
            restriction = csr_array(prolongation.T)
            transfers = multiplier(restriction), multiplier(prolongation)
            damping = _damping(matrix, matrix.diagonal())
            self._levels.append(_Level(multiplier(matrix), damping, *transfers, len(smooth)))
            matrix = canonical(restriction @ (matrix @ prolongation))
            self.nbytes += 12 * (matrix.nnz + 2 * prolongation.nnz)
        if matrix.shape[0] > _COARSEST_SIZE:  # No couplings are strong, so the diagonal will do.
            matrix = csr_array(diags_array(matrix.diagonal()))
        self._coarsest = factorise_lu(matrix)

    def __call__(self, residual: Array, depth: int = 0) -> Array:
        work = np.empty_like(residual)
        if depth == len(self._levels):
            self._coarsest.solve(residual, work)
            return work
        level = self._levels[depth]
        x = level.damping * residual
        level.multiply(x, work)
        coarse = np.empty(level.coarse_size, dtype=x.dtype)
        level.restrict(np.subtract(residual, work, work), coarse)
        level.prolong(self(coarse, depth + 1), work)
        x += work
        level.multiply(x, work)
        np.subtract(residual, work, work)
        x += np.multiply(level.damping, work, work)
        return x


def _coarsen(matrix: Matrix, smooth: Array) -> tuple[Matrix, Array]:
    """The prolongation, and `smooth` on the coarse level. Both follow only the strong couplings."""
    strong = _strong_part(matrix, smooth)
    tentative, coarse = tentative_prolongation(strong, smooth)
    return tentative - scaled(strong, _damping(strong, matrix.diagonal())) @ tentative, coarse


def _strong_part(matrix: Matrix, smooth: Array) -> Matrix:
    """The matrix with its weak couplings moved to the diagonal, so that it still acts alike on `smooth`."""
    rows, columns = entry_rows(matrix), matrix.indices
    roots = np.sqrt(abs(matrix.diagonal()))
    strength = -matrix.data.real / (roots[rows] * roots[columns])
    strongest = np.maximum.reduceat(strength, matrix.indptr[:-1])
    threshold = np.maximum(_STRONG_SHARE * np.minimum(strongest[rows], strongest[columns]), _LEAST_STRENGTH)
    kept = (strength >= threshold) | (rows == columns)
    strong = csr_array((matrix.data * kept, columns.copy(), matrix.indptr.copy()), shape=matrix.shape)
    strong.eliminate_zeros()
    strong.setdiag(strong.diagonal() + (matrix @ smooth - strong @ smooth) / smooth)
    return strong


def _damping(matrix: Matrix, diagonal: Array) -> Array:
    """4 / (3 ρ diagonal), with ρ the spectral radius of the matrix over the diagonal."""
    x = probe_vector(len(diagonal)) - 1.5
    for _ in range(_POWER_ITERATIONS):
        x = matrix @ (x / np.linalg.norm(x)) / diagonal
    return 4 / (3 * np.linalg.norm(x) * diagonal)
