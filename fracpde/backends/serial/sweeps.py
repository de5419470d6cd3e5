"""The direct solver for large problems: a multifrontal factor, and compiled sweeps over it.

Without pivoting, A = L D Vᵀ with unit lower triangular L and V of the same shape, and V = L if A is
symmetric, whether real or complex. A solve reads each stored number once in each direction, and takes
little longer than that reading.
"""

from functools import partial

import numpy as np

from fracpde.arrays import Array, Matrix
from fracpde.backends.serial import kernels
from fracpde.backends.serial.dissection import Layout, Panels, Segment
from fracpde.backends.serial.matrices import is_symmetric, probe_vector
from fracpde.backends.serial.multifrontal import factorise_fronts
from fracpde.backends.threads import ThreadPool, WorkerPool

_BACKWARD_ERROR = 1e-12


class SweepSolver:
    """Solves with L D Vᵀ. The result is the same to the bit for any number of threads."""

    wants_guess = False

    def __init__(self, layout: Layout, triangles: Array, pivots: Array, threads: int) -> None:
        self._layout = layout
        self._lower, self._scale, self._upper = triangles[0], 1 / pivots, triangles[-1]
        self._threads = min(threads, max(map(len, layout.stages)))
        self._spare: list[Array] = []
        self.nbytes = triangles.nbytes + pivots.nbytes

    def solve(self, rhs: Array, out: Array) -> None:
        if rhs.dtype.kind == "c" and self._scale.dtype.kind != "c":
            self.solve(rhs.real, out.real)
            self.solve(rhs.imag, out.imag)
            return
        try:
            x = self._spare.pop()
        except IndexError:  # This is the first solve, or another thread is in the middle of one.
            x = np.empty(len(self._layout.unknown_at), self._scale.dtype)
        size = len(self._scale)
        x[:size] = rhs
        if len(x) == size and self._threads == 1:
            self._forward(self._layout.panels, x)
            kernels.backward(*self._layout.panels, self._upper, self._scale, x)
        else:
            x[size:] = 0
            self._sweep_in_stages(x)
        out[...] = x[:size]
        self._spare.append(x)

    def _sweep_in_stages(self, x: Array) -> None:
        # Starting threads costs little beside a solve of this size, and none is left behind.
        with WorkerPool(self._threads) as pool, np.errstate(all="ignore"):
            for stage in reversed(self._layout.stages):
                pool.run([partial(self._forward, segment.panels, x) for segment in stage])
                for segment in stage:
                    x[segment.halo] += x[segment.slots]
            for stage in self._layout.stages:
                pool.run([partial(self._backward, segment, x) for segment in stage])

    def _forward(self, panels: Panels, x: Array) -> None:
        kernels.forward(*panels, self._lower, x)

    def _backward(self, segment: Segment, x: Array) -> None:
        x[segment.slots] = x[segment.halo]
        kernels.backward(*segment.panels, self._upper, self._scale, x)


def factorise_for_sweeps(matrix: Matrix, layout: Layout, threads: int) -> SweepSolver | None:
    """Factorise the matrix, or return None if it needs pivoting or does not fit the layout."""
    with ThreadPool(1), np.errstate(all="ignore"):  # Most fronts are too small for BLAS's threads.
        factors = factorise_fronts(matrix, layout, is_symmetric(matrix))
        solver = factors and SweepSolver(layout, *factors, threads)
    return solver if solver and _is_accurate(solver, matrix) else None


def _is_accurate(solver: SweepSolver, matrix: Matrix) -> bool:
    """Whether one solve leaves a residual at the level of rounding, in each row by that row's own scale."""
    exact = probe_vector(matrix.shape[0])
    found = np.empty(len(exact), matrix.dtype)
    with np.errstate(all="ignore"):
        rhs = matrix @ exact
        solver.solve(rhs, found)
        return bool(np.all(abs(matrix @ found - rhs) <= _BACKWARD_ERROR * (abs(matrix) @ exact)))
