"""Factorised matrices with prescribed and tied unknowns, and the store that shares and keeps them."""

import hashlib
from collections.abc import Callable, Sequence
from threading import Lock, Semaphore
from typing import TypeVar
from weakref import WeakValueDictionary

import numpy as np
from scipy.sparse import csr_array, diags_array

from fracpde import ranks
from fracpde.arrays import Array, Indices, Matrix
from fracpde.backends.interface import Solver
from fracpde.backends.threads import WorkerPool
from fracpde.system.constraints import Ties

T = TypeVar("T")
_NODES_FOR_THREADS = 50_000


def reduction(size: int, prescribed: Indices, ties: Ties | None) -> tuple[Matrix, Matrix]:
    """Return R and T, which reduce S u = b to R S T w = R b with u = T w, for zero prescribed values.

    Both are square. The rows of R and the columns of T are zero at the prescribed nodes.
    """
    nodes = masters = np.setdiff1d(np.arange(size), prescribed, assume_unique=True)
    if ties:
        nodes, masters = np.r_[nodes, ties.nodes], np.r_[masters, ties.masters]
    test = csr_array((np.ones(len(nodes)), (masters, nodes)), shape=(size, size))
    return test, csr_array(diags_array(ties.scale) @ test.T) if ties else test


class ConstrainedMatrix:
    """Solves S u = b where u is free, with given or tied values elsewhere.

    Prescribed rows and columns become those of the identity, so all fields keep one order of unknowns.
    """

    def __init__(
        self,
        matrix: Matrix,
        prescribed: Indices,
        factorise: Callable[[Matrix], Solver],
        ties: Ties | None = None,
    ) -> None:
        self._prescribed, self._ties = prescribed, ties
        if len(prescribed) or ties:
            self._rows = matrix[prescribed]
            self._neighbours, self._columns = _nonzero_rows_of_columns(matrix, prescribed)
        if ties:
            test, trial = reduction(matrix.shape[0], prescribed, ties)
            matrix = csr_array(test @ matrix @ trial + diags_array(1 - test.diagonal()))
        elif len(prescribed):
            matrix = _with_identity(matrix, prescribed)
        self._no_residuals = np.empty(0, matrix.dtype)
        self.solver = factorise(matrix)

    def solve(self, rhs: Array, values: Array | None, out: Array) -> Array:
        """Write u to `out` and return S u − b in the prescribed rows. Destroys `rhs`; None means zeros."""
        if not (len(self._prescribed) or self._ties):
            self.solver.solve(rhs, out)
            ranks.update_ghosts(out)
            return self._no_residuals
        applied = rhs[self._prescribed]
        if values is not None:
            rhs[self._neighbours] -= self._columns @ values
        if self._ties:
            self._ties.fold(rhs)
        rhs[self._prescribed] = 0
        if self.solver.wants_guess:
            out[self._prescribed] = 0
            if self._ties:
                out /= self._ties.scale
        self.solver.solve(rhs, out)
        if self._ties:
            out *= self._ties.scale
        if values is not None:
            out[self._prescribed] = values
        if self._ties:
            self._ties.impose(out)
        ranks.update_ghosts(out)
        return self._rows @ out - applied


def _nonzero_rows_of_columns(matrix: Matrix, columns: Indices) -> tuple[Indices, Matrix]:
    """Return the rows that have entries in these columns, and that block of the matrix."""
    position = np.full(matrix.shape[1], -1, matrix.indices.dtype)
    position[columns] = np.arange(len(columns))
    entries = np.flatnonzero(position[matrix.indices] >= 0)
    rows, starts = np.unique(np.searchsorted(matrix.indptr, entries, side="right") - 1, return_index=True)
    parts = matrix.data[entries], position[matrix.indices[entries]], np.append(starts, len(entries))
    return rows, csr_array(parts, shape=(len(rows), len(columns)))


def _with_identity(matrix: Matrix, prescribed: Indices) -> Matrix:
    """Return the matrix with the identity in these rows and columns. Sparse products would take longer."""
    is_fixed = np.zeros(matrix.shape[0], bool)
    is_fixed[prescribed] = True
    is_dropped = is_fixed[matrix.indices] | np.repeat(is_fixed, np.diff(matrix.indptr))
    free = csr_array((np.where(is_dropped, 0, matrix.data), matrix.indices, matrix.indptr), matrix.shape)
    nodes = np.arange(len(is_fixed) + 1, dtype=matrix.indptr.dtype)
    return free + csr_array((is_fixed.astype(float), nodes[:-1], nodes), matrix.shape)


class MatrixStore:
    """Factorises each distinct matrix once while it is in use."""

    def __init__(self, factorise: Callable[[Matrix], Solver]) -> None:
        self.factorisations = 0
        self._factorise = factorise
        self._by_content: WeakValueDictionary[bytes, ConstrainedMatrix] = WeakValueDictionary()
        self._turns: WeakValueDictionary[bytes, Semaphore] = WeakValueDictionary()
        self._lock = Lock()

    def get(self, matrix: Matrix, prescribed: Indices, ties: Ties | None = None) -> ConstrainedMatrix:
        matrix.sum_duplicates()
        digest = hashlib.sha256()
        for part in (matrix.indptr, matrix.indices, matrix.data, prescribed, *(ties or ())):
            digest.update(np.ascontiguousarray(part).data)
        key = b"".join(ranks.gathered(digest.digest()))
        with self._lock:
            turn = self._turns.setdefault(key, Semaphore())
        with turn:  # A thread that wants the same matrix waits for it.
            if (found := self._by_content.get(key)) is None:
                found = ConstrainedMatrix(matrix, prescribed, self._factorise, ties)
                with self._lock:
                    self._by_content[key] = found
                    self.factorisations += 1
        return found


def factorise_all(tasks: Sequence[Callable[[], T]], nodes: int, pool: WorkerPool) -> list[T]:
    """Run tasks that factorise matrices of so many nodes. Those of a large mesh run side by side."""
    # A small matrix may go to SuperLU, whose factor only the thread that made it can free.
    return pool.run(tasks) if nodes >= _NODES_FOR_THREADS else [task() for task in tasks]
