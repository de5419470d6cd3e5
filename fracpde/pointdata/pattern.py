"""Matrices that share one sparsity pattern, so that a sum or a transpose is an operation on their entries."""

import numpy as np
from scipy.sparse import csr_array

from fracpde.arrays import Array, Indices, Matrix


class Pattern:
    """The pairs of unknowns in a symmetric `graph` with a diagonal. A matrix has an entry for each pair."""

    def __init__(self, graph: Matrix) -> None:
        self.size, self.count = graph.shape[0], graph.nnz
        self.starts, self.columns = graph.indptr, graph.indices
        self.rows = np.repeat(np.arange(self.size, dtype=self.columns.dtype), np.diff(self.starts))
        self._keys = self.rows.astype(np.int64) * self.size + self.columns
        self.diagonal = np.flatnonzero(self.rows == self.columns)
        self.transposed = np.argsort(self.columns, kind="stable")

    def positions(self, unknowns: Indices) -> Indices:
        """Return where element matrices (k, k, elements) go. `unknowns` has the shape (k, elements)."""
        return np.searchsorted(self._keys, unknowns[:, None].astype(np.int64) * self.size + unknowns).ravel()

    def add(self, entries: Array, positions: Indices, local: Array) -> None:
        np.add.at(entries, positions, local.ravel())

    def entries(self, matrix: Matrix) -> Array:
        """Return the entries of a matrix for the pairs of the pattern."""
        return np.asarray(matrix[self.rows, self.columns])

    def matrix(self, entries: Array) -> Matrix:
        return csr_array((entries, self.columns, self.starts), shape=(self.size, self.size))

    def row_sums(self, entries: Array) -> Array:
        return np.add.reduceat(entries, self.starts[:-1])
