"""Factorised matrices with prescribed and tied unknowns, and the store that shares and keeps them."""

import hashlib
from collections.abc import Callable, Sequence
from threading import Lock, Semaphore
from typing import TypeVar
from weakref import WeakValueDictionary

import numpy as np
from scipy.sparse import csr_array

from fracpde import ranks
from fracpde.arrays import Array, Indices, Matrix
from fracpde.backends.interface import Solver
from fracpde.backends.threads import WorkerPool
from fracpde.system.constraints import Constraints

T = TypeVar("T")
_NODES_FOR_THREADS = 50_000


class ConstrainedMatrix:
    """Solves S u = b where u is free, with given or tied values elsewhere.

    Prescribed rows and columns become those of the identity, so all fields keep one order of unknowns.
    """

    def __init__(
        self, matrix: Matrix, constraints: Constraints, factorise: Callable[[Matrix], Solver]
    ) -> None:
        self._constraints = constraints
        if len(constraints.nodes) or constraints.ties:
            self._rows = matrix[constraints.nodes]
            self._neighbours, self._columns = _nonzero_rows_of_columns(matrix, constraints.nodes)
        self._no_residuals = np.empty(0, matrix.dtype)
        self.solver = factorise(constraints.reduced(matrix))

    def solve(self, rhs: Array, values: Array | None, out: Array) -> Array:
        """Write u to `out` and return S u − b in the prescribed rows. Destroys `rhs`; None means zeros."""
        constraints = self._constraints
        nodes, ties = constraints.nodes, constraints.ties
        if not (len(nodes) or ties):
            self.solver.solve(rhs, out)
            ranks.update_ghosts(out)
            return self._no_residuals
        applied = rhs[nodes]
        if values is not None:
            rhs[self._neighbours] -= self._columns @ values
        constraints.fold(rhs)[nodes] = 0
        if self.solver.wants_guess:
            out[nodes] = 0
            if ties:
                out /= ties.scale
        self.solver.solve(rhs, out)
        if ties:
            out *= ties.scale
        constraints.impose(out, values)
        return self._rows @ out - applied


def _nonzero_rows_of_columns(matrix: Matrix, columns: Indices) -> tuple[Indices, Matrix]:
    """Return the rows that have entries in these columns, and that block of the matrix."""
    position = np.full(matrix.shape[1], -1, matrix.indices.dtype)
    position[columns] = np.arange(len(columns))
    entries = np.flatnonzero(position[matrix.indices] >= 0)
    rows, starts = np.unique(np.searchsorted(matrix.indptr, entries, side="right") - 1, return_index=True)
    parts = matrix.data[entries], position[matrix.indices[entries]], np.append(starts, len(entries))
    return rows, csr_array(parts, shape=(len(rows), len(columns)))


class MatrixStore:
    """Factorises each distinct matrix once while it is in use."""

    def __init__(self, factorise: Callable[[Matrix], Solver]) -> None:
        self.factorisations = 0
        self._factorise = factorise
        self._by_content: WeakValueDictionary[bytes, ConstrainedMatrix] = WeakValueDictionary()
        self._turns: WeakValueDictionary[bytes, Semaphore] = WeakValueDictionary()
        self._lock = Lock()

    def get(self, matrix: Matrix, constraints: Constraints) -> ConstrainedMatrix:
        matrix.sum_duplicates()
        digest = hashlib.sha256()
        arrays = matrix.indptr, matrix.indices, matrix.data, constraints.nodes
        for part in (*arrays, *(constraints.ties or ())):
            digest.update(np.ascontiguousarray(part).data)
        key = b"".join(ranks.gathered(digest.digest()))
        with self._lock:
            turn = self._turns.setdefault(key, Semaphore())
        with turn:  # A thread that wants the same matrix waits for it.
            if (found := self._by_content.get(key)) is None:
                found = ConstrainedMatrix(matrix, constraints, self._factorise)
                with self._lock:
                    self._by_content[key] = found
                    self.factorisations += 1
        return found


def factorise_all(tasks: Sequence[Callable[[], T]], nodes: int, pool: WorkerPool) -> list[T]:
    """Run tasks that factorise matrices of so many nodes. Those of a large mesh run side by side."""
    # A small matrix may go to SuperLU, whose factor only the thread that made it can free.
    return pool.run(tasks) if nodes >= _NODES_FOR_THREADS else [task() for task in tasks]
