"""The direct solver for large problems: a multifrontal factor, and compiled sweeps over it.

Without pivoting, A = L D Vᵀ with unit lower triangular L and V of the same shape, and V = L if A is
symmetric, whether real or complex. A solve reads each stored number once in each direction, and takes
little longer than that reading.
"""

from functools import partial

import numpy as np

from fracpde.arrays import Array, Matrix
from fracpde.backends.interface import Solver
from fracpde.backends.matrices import canonical, is_symmetric, probe_vector
from fracpde.backends.serial import kernels
from fracpde.backends.serial.direct.dissection import Layout, Panels, Segment
from fracpde.backends.serial.direct.multifrontal import factorise_fronts
from fracpde.backends.serial.product import unsigned_indices
from fracpde.backends.threads import ThreadPool, WorkerPool

_BACKWARD_ERROR = 1e-12
# Rounding pays if the factor fits in no cache, and if it saves more than the residual costs.
_FEWEST_BYTES_TO_ROUND, _BYTES_FOR_A_MATRIX_ENTRY = 16e6, 30
_ROUNDED_ERROR = 5e-6


class SweepSolver:
    """Solves with L D Vᵀ. The result is the same to the bit for any number of threads."""

    wants_guess = False

    def __init__(
        self, layout: Layout, triangles: Array, pivots: Array, threads: int, excess: Array | None = None
    ) -> None:
        self._layout, self._triangles, self._pivots, self._scale = layout, triangles, pivots, 1 / pivots
        self._lower, self._upper = ((triangles[k], None if excess is None else excess[k]) for k in (0, -1))
        self._threads = min(threads, max(map(len, layout.stages)))
        self._spare: list[Array] = []
        self.nbytes = triangles.nbytes + pivots.nbytes

    def solve(self, rhs: Array, out: Array) -> None:
        if rhs.dtype.kind == "c" and self._scale.dtype.kind != "c":
            self.solve(rhs.real, out.real)
            self.solve(rhs.imag, out.imag)
            return
        has_room = len(out) == len(self._layout.unknown_at)
        if has_room and out.dtype == self._scale.dtype and out.flags.c_contiguous:
            out[...] = rhs
            self._sweep(out)
            return
        x = self._room()
        x[: len(rhs)] = rhs
        self._sweep(x)
        out[...] = x[: len(rhs)]
        self._spare.append(x)

    def _room(self) -> Array:
        try:
            return self._spare.pop()
        except IndexError:  # This is the first solve, or another thread is in the middle of one.
            return np.empty(len(self._layout.unknown_at), self._scale.dtype)

    def _sweep(self, x: Array) -> None:
        if len(x) == len(self._scale) and self._threads == 1:
            self._forward(self._layout.panels, x)
            kernels.backward(*self._layout.panels, *self._upper, self._scale, x)
        else:
            x[len(self._scale) :] = 0
            self._sweep_in_stages(x)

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
        kernels.forward(*panels, *self._lower, x)

    def _backward(self, segment: Segment, x: Array) -> None:
        x[segment.slots] = x[segment.halo]
        kernels.backward(*segment.panels, *self._upper, self._scale, x)


class CorrectingSolver(SweepSolver):
    """Corrects a guess once, with the factor of a real matrix stored in single precision.

    That nearly halves what a solve reads. All sums are in double precision, and so is the residual.

    Plain rounding would act like a reaction of 1e-7 times the diagonal, which is far from small beside the
    slow modes of diffusion. So each column of the factor keeps its sum, and the error stays near 1e-7 of the
    correction, whatever the condition number.
    """

    wants_guess = True

    def __init__(self, exact: SweepSolver, matrix: Matrix) -> None:
        layout, rounded = exact._layout, np.empty_like(exact._triangles, np.float32)
        excess = np.zeros((len(rounded), matrix.shape[0]), np.float32)
        for parts in zip(exact._triangles, rounded, excess, strict=True):
            kernels.round_panels(layout.panels.columns, layout.panels.offsets, *parts)
        super().__init__(layout, rounded, exact._pivots, exact._threads, excess)
        indptr, indices = unsigned_indices(matrix)
        self._matrix = indptr, indices, matrix.data
        self.nbytes += sum(part.nbytes for part in (excess, *self._matrix))

    def solve(self, rhs: Array, out: Array) -> None:
        x = self._room()
        kernels.residual(*self._matrix, out, rhs, x)
        self._sweep(x)
        out += x[: len(out)]
        self._spare.append(x)


def for_good_guesses(solver: Solver, matrix: Matrix) -> Solver:
    """Return a quicker solver, if there is one, for a caller that only asks for small corrections."""
    if not isinstance(solver, SweepSolver) or matrix.dtype != float:
        return solver
    if solver.nbytes < max(_FEWEST_BYTES_TO_ROUND, _BYTES_FOR_A_MATRIX_ENTRY * matrix.nnz):
        return solver
    with np.errstate(all="ignore"):
        rounded = CorrectingSolver(solver, canonical(matrix))
        # The constant is among the slowest modes, and the random part stands for all others.
        exact, found = probe_vector(matrix.shape[0]), np.zeros(matrix.shape[0])
        rounded.solve(matrix @ exact, found)
        return rounded if np.abs(found - exact).max() <= _ROUNDED_ERROR else solver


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
