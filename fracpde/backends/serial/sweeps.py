"""The direct solver for large problems: SuperLU's factor, swept by our own kernels.

Without pivoting, SuperLU gives A = L D Vᵀ with unit lower triangular L and V of the same shape, and V = L
if A is symmetric. They are copied into the plan's panels and SuperLU's own storage is freed. A solve then
reads each stored number once in each direction, and takes little longer than that reading.
"""

from functools import partial

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from fracpde.arrays import Array, Matrix
from fracpde.backends.serial import kernels, symbolic
from fracpde.backends.serial.dissection import Layout, Panels, Segment
from fracpde.backends.serial.matrices import is_symmetric, probe_vector
from fracpde.backends.threads import WorkerPool

_BACKWARD_ERROR = 1e-12


class SweepSolver:
    """Solves with L D Vᵀ. The result is the same to the bit for any number of threads."""

    wants_guess = False

    def __init__(self, layout: Layout, lower: Array, pivots: Array, upper: Array, threads: int) -> None:
        self._layout = layout
        self._lower, self._scale, self._upper = lower, 1 / pivots, upper
        self._threads = min(threads, max(map(len, layout.stages)))
        self._spare: list[Array] = []
        self.nbytes = lower.nbytes + pivots.nbytes + (0 if upper is lower else upper.nbytes)

    def solve(self, rhs: Array, out: Array) -> None:
        try:
            x = self._spare.pop()
        except IndexError:  # This is the first solve, or another thread is in the middle of one.
            x = np.empty(len(self._layout.unknown_at))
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
    symmetric = is_symmetric(matrix)
    triangles = _triangles(matrix)
    if triangles is None:
        return None
    left, right = triangles
    del triangles
    pivots = right.diagonal()
    lower = upper = _pack(left, layout)
    del left
    if not symmetric:
        right.data /= pivots[right.indices]
        upper = _pack(right.tocsr().T, layout)
    if lower is None or upper is None:
        return None
    solver = SweepSolver(layout, lower, pivots, upper, threads)
    return solver if _is_accurate(solver, matrix) else None


def _triangles(matrix: Matrix) -> tuple[csc_array, csc_array] | None:
    """L and D Vᵀ. In its symmetric mode SuperLU keeps the order unless it meets a zero pivot."""
    try:
        factor = splu(
            csc_array(matrix),
            permc_spec="NATURAL",
            diag_pivot_thresh=0.0,
            relax=1,
            panel_size=8,
            options={"SymmetricMode": True},
        )
    except RuntimeError:
        return None
    natural = np.arange(matrix.shape[0])
    if np.array_equal(factor.perm_c, natural) and np.array_equal(factor.perm_r, natural):
        return factor.L, factor.U
    return None


def _pack(triangle: csc_array, layout: Layout) -> Array | None:
    columns, offsets, starts, stops, rows = layout.panels
    values = np.zeros(offsets[-1])
    place = np.full(triangle.shape[0], -1)
    entries = triangle.indptr, triangle.indices, triangle.data
    fits = symbolic.fill_panels(
        columns, offsets, starts, stops, layout.unknown_at[rows], *entries, place, values
    )
    return values if fits else None


def _is_accurate(solver: SweepSolver, matrix: Matrix) -> bool:
    """Whether one solve leaves a residual at the level of rounding, in each row by that row's own scale."""
    exact = probe_vector(matrix.shape[0])
    found = np.empty_like(exact)
    with np.errstate(all="ignore"):
        rhs = matrix @ exact
        solver.solve(rhs, found)
        return bool(np.all(abs(matrix @ found - rhs) <= _BACKWARD_ERROR * (abs(matrix) @ exact)))
