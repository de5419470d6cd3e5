"""A memory term on the flux whose matrix changes, at a fixed step. Like any such term it is implicit."""

from collections.abc import Mapping

import numpy as np
from scipy.sparse import csr_array

from fracpde.arrays import Array, Matrix
from fracpde.memory.convolution.quadrature import Memory
from fracpde.system.terms import MemoryTerm, nodes_of


class ChangingFlux:
    """The `NonlinearTerm`  (B(state, t) − B) R(∂t) u,  where B is the term's constant matrix."""

    def __init__(self, row: int, term: MemoryTerm, memory: Memory, size: int) -> None:
        assert term.changing and term.support
        self._row, self._memory, self._nodes = row, memory, nodes_of(term.support)
        self._matrix, self._constant = term.changing.matrix, term.support.mass
        self._selection = csr_array((np.ones(size), np.arange(size), np.arange(size + 1)))[self._nodes]
        self.reads = tuple(sorted({row, *term.changing.reads}))

    def residual(self, state: Array, t: float) -> Array:
        values = self._memory.leading * state[self._row, self._nodes] + self._memory.past()
        return self._matrix(state, t) @ values - self._constant @ values

    def jacobian(self, state: Array, t: float) -> Mapping[int, Matrix]:
        """The matrix is held fixed, as in Picard's iteration."""
        change = self._memory.leading * (self._matrix(state, t) - self._constant)
        return {self._row: csr_array(change @ self._selection)}
