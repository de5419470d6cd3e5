"""The place of one rank's nodes in PETSc's distributed vectors and matrices."""

from functools import cache

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_array, kron

from fracpde.arrays import Array, Indices, Matrix
from fracpde.errors import FracpdeError


class RankLayout:
    """`indices` are PETSc's numbers of this rank's nodes: first its `owned` ones in a row, then its ghosts.

    PETSc sees the unknowns of a node side by side, which is how multigrid wants them. These are the fields or
    the stages of a coupled matrix, and the real and the imaginary part of each.
    """

    def __init__(self, comm: MPI.Comm, owned: int, indices: Indices) -> None:
        self.comm, self.owned, self._indices = comm, owned, indices
        self.nodes = comm.allreduce(owned)
        _require_index(self.nodes, "unknowns")
        self.ghost_bytes = 0
        """What `update_ghosts` has received so far."""
        self._ghosted = cache(self._ghosted_vector)

    def update_ghosts(self, values: Array) -> None:
        rows = np.ascontiguousarray(values).reshape(-1, len(self._indices))
        owned = self.interleaved(rows)
        vector = self._ghosted(len(owned) // self.owned)
        vector.array[:] = owned
        vector.ghostUpdate()
        with vector.localForm() as local:
            ghosts = local.array_r[len(owned) :]
            self.ghost_bytes += ghosts.nbytes
            rows[:, self.owned :] = ghosts.view(rows.dtype).reshape(-1, len(rows)).T
        if not np.may_share_memory(rows, values):
            values[...] = rows.reshape(values.shape)

    def interleaved(self, values: Array) -> Array:
        """Return the owned entries of some vectors in PETSc's order, as real numbers."""
        rows = values.reshape(-1, len(self._indices))[:, : self.owned]
        return np.ascontiguousarray(rows.T).ravel().view(float)

    def set_owned(self, values: Array, interleaved: Array) -> None:
        rows = values.reshape(-1, len(self._indices))
        rows[:, : self.owned] = interleaved.view(values.dtype).reshape(self.owned, -1).T

    def owned_rows(self, matrix: Matrix) -> Matrix:
        """Return the rows of the owned nodes in PETSc's order, with PETSc's numbers for the columns."""
        size = len(self._indices)
        blocks = matrix.shape[0] // size
        _require_index(blocks * self.nodes, "unknowns")
        rows = matrix[(np.arange(self.owned)[:, None] + size * np.arange(blocks)).ravel()]
        columns = (blocks * self._indices + np.arange(blocks)[:, None]).ravel().astype(PETSc.IntType)
        shape = blocks * self.owned, blocks * self.nodes
        return csr_array((rows.data, columns[rows.indices], rows.indptr), shape)

    def matrix(self, rows: Matrix) -> PETSc.Mat:
        """Make a distributed matrix of what `owned_rows` gave, or of its real form."""
        _require_index(rows.shape[1], "unknowns")
        _require_index(self.comm.allreduce(rows.nnz, MPI.MAX), "entries of a matrix on one rank")
        rows.sort_indices()
        parts = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType, copy=False), rows.data
        sizes = (rows.shape[0], rows.shape[1])
        block = rows.shape[0] // self.owned
        return PETSc.Mat().createAIJ((sizes, sizes), block, csr=parts, comm=self.comm)

    def _ghosted_vector(self, block: int) -> PETSc.Vec:
        _require_index(block * self.nodes, "values in a vector")
        ghosts = self._indices[self.owned :].astype(PETSc.IntType)
        return PETSc.Vec().createGhost(ghosts, (block * self.owned, None), block, self.comm)


def _require_index(count: int, what: str) -> None:
    """A larger index would wrap round in silence. A `ComputationError` would only shorten the step."""
    if count > (limits := np.iinfo(PETSc.IntType)).max:
        raise FracpdeError(
            f"This run has {count:,} {what}, too many for the {limits.bits}-bit indices of this PETSc. "
            "Use one that was built with --with-64-bit-indices."
        )


def real_form(rows: Matrix) -> Matrix:
    """Return the real matrix that acts on real and imaginary parts as this one does on complex numbers."""
    return csr_array(kron(rows.real, np.eye(2), "csr") + kron(rows.imag, [[0, -1], [1, 0]], "csr"))


def real_preconditioner(rows: Matrix) -> Matrix:
    """Return B + C for both parts, given B + iC.

    For positive B and C, the eigenvalues of the preconditioned matrix lie between 1 and ±i on any mesh. The
    matrices of Radau's method keep them near 1.
    """
    return csr_array(kron(rows.real + rows.imag, np.eye(2), "csr"))
