"""The product with a stiffness matrix, without the cancellation that a large, nearly level field suffers.

    (A u)_i = Σ_j a_ij (u_j − u_i) + (Σ_j a_ij) u_i.

The differences are exact. The row sums of diffusion are zero, but as stored they are rounding errors, which
act as sources: in gravel at a head of 1,800 they exceed all that passes a layer of clay.
"""

import numpy as np
from scipy.sparse import csr_array

from fracpde.arrays import Array, Matrix
from fracpde.system.components import largest
from fracpde.system.equation import Equation

_ROUNDING_OF_A_ROW = 64 * np.finfo(float).eps
_CONTRAST, _CONTRAST_WITH_A_DATUM = 1e7, 1e3
"""Up to these ratios of conductances, the plain product left a flow through 1,000 cells within 1e-4."""


def row_sums(matrix: Matrix, known: Array | float = 0.0) -> Array:
    """Return the sums of the rows. Those that differ from the `known` ones by rounding are taken as these."""
    sums = matrix.sum(axis=1)
    return np.where(np.abs(sums - known) <= _ROUNDING_OF_A_ROW * abs(matrix).sum(axis=1), known, sums)


class DifferenceForm:
    """A square matrix as a sum over its entries. `known` is that of `row_sums`."""

    def __init__(self, matrix: Matrix, known: Array | float = 0.0) -> None:
        self._columns, self._counts = matrix.indices, np.diff(matrix.indptr)
        entries = np.arange(matrix.nnz, dtype=matrix.indptr.dtype)
        self._weights = csr_array((matrix.data, entries, matrix.indptr), (matrix.shape[0], matrix.nnz))
        self.sums = row_sums(matrix, known)

    def between_nodes(self, u: Array) -> Array:
        """Return what each node passes to its neighbours."""
        return self._weights @ (u[self._columns] - u.repeat(self._counts))

    def __matmul__(self, u: Array) -> Array:
        return self.between_nodes(u) + self.sums * u


def needs_differences(equation: Equation) -> bool:
    """Tell whether steps in time need that form, which is slower. Most fields are far from it."""
    if equation.initial.dtype != float:
        return False
    high, low, diagonal = (
        largest(equation.initial),
        -largest(-equation.initial),
        equation.stiffness.diagonal(),
    )
    contrast = largest(diagonal) * largest(np.divide(1, diagonal, out=0 * diagonal, where=diagonal > 0))
    has_datum = min(abs(high), abs(low)) > 10 * (high - low)
    if contrast <= (_CONTRAST_WITH_A_DATUM if has_datum else _CONTRAST):
        return has_datum and bool(equation.varying)
    return largest(diagonal * (row_sums(equation.stiffness) == 0)) > 0  # That of an ODE is rarely diffusion.
