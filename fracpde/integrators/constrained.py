"""Factorised matrices with prescribed unknowns, and the store that shares and keeps them."""

import hashlib
from collections import deque
from collections.abc import Callable
from weakref import WeakValueDictionary

import numpy as np
from scipy.sparse import csr_array, diags_array

from fracpde.arrays import Array, Indices, Matrix
from fracpde.backends.interface import Solver

_SPARE_BYTES = 2**30


class ConstrainedMatrix:
    """Solves S u = b where u is free, with given values elsewhere.

    Prescribed rows and columns become those of the identity, so all fields keep one order of unknowns.
    """

    def __init__(self, matrix: Matrix, prescribed: Indices, factorise: Callable[[Matrix], Solver]) -> None:
        self._prescribed = prescribed
        self._rows = matrix[prescribed]
        columns = csr_array(matrix[:, prescribed])
        self._neighbours = np.flatnonzero(np.diff(columns.indptr))
        self._columns = columns[self._neighbours]
        if len(prescribed):
            free = np.ones(matrix.shape[0])
            free[prescribed] = 0
            matrix = csr_array(diags_array(free) @ matrix @ diags_array(free) + diags_array(1 - free))
        self._no_residuals = np.empty(0, matrix.dtype)
        self.solver = factorise(matrix)

    def solve(self, rhs: Array, values: Array | None, out: Array) -> Array:
        """Write u to `out` and return S u − b in the prescribed rows. Destroys `rhs`; None means zeros."""
        if not len(self._prescribed):
            self.solver.solve(rhs, out)
            return self._no_residuals
        applied = rhs[self._prescribed]
        if values is not None:
            rhs[self._neighbours] -= self._columns @ values
        rhs[self._prescribed] = 0
        if self.solver.wants_guess:
            out[self._prescribed] = 0
        self.solver.solve(rhs, out)
        if values is not None:
            out[self._prescribed] = values
        return self._rows @ out - applied


class MatrixStore:
    """Factorises each distinct matrix once while it is in use, and keeps a few that may come back."""

    def __init__(self, factorise: Callable[[Matrix], Solver], spare: int) -> None:
        self.factorisations = 0
        self._factorise = factorise
        self._by_content: WeakValueDictionary[bytes, ConstrainedMatrix] = WeakValueDictionary()
        self._recent: deque[ConstrainedMatrix] = deque(maxlen=spare)

    def get(self, matrix: Matrix, prescribed: Indices) -> ConstrainedMatrix:
        matrix.sum_duplicates()
        digest = hashlib.sha256()
        for part in (matrix.indptr, matrix.indices, matrix.data, prescribed):
            digest.update(np.ascontiguousarray(part).data)
        found = self._by_content.get(digest.digest())
        if found is None:
            found = self._by_content[digest.digest()] = ConstrainedMatrix(matrix, prescribed, self._factorise)
            self.factorisations += 1
        elif found in self._recent:
            self._recent.remove(found)
        self._recent.append(found)
        while sum(kept.solver.nbytes for kept in self._recent) > _SPARE_BYTES:
            self._recent.popleft()
        return found
