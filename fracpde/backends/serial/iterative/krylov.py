"""The iterative solver, for matrices whose factor would not fit or would not pay.

The matrix is scaled to a unit diagonal, and the residual is measured there, against the right-hand side.
Rows that hold only their diagonal, as prescribed values do, are solved separately: beside entries of 1e-20
they would otherwise be all that the norm sees. Conjugate gradients serve a real symmetric matrix, COCG
a complex symmetric one, and BiCGStab and GMRES any other.

The preconditioner is chosen by trials at set-up: the scaling alone (Jacobi), which is quickest where
the mass dominates; else multigrid; or an incomplete factor, if advection is too strong for that. A
solve keeps no state, so its result depends only on its arguments.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import partial
from itertools import pairwise
from typing import TypeAlias

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import LinearOperator, bicgstab, cg, gmres, spilu

from fracpde.arrays import Array, Matrix
from fracpde.backends.interface import ACCURACY, Product
from fracpde.backends.matrices import is_symmetric, probe_vector, row_maxima, scaled
from fracpde.backends.threads import WorkerPool
from fracpde.errors import ComputationError

Preconditioner: TypeAlias = Callable[[Array], Array]
Method: TypeAlias = Callable[..., tuple[Array, int]]

_LEAST_REDUCTION = 1e-4
# Rounding alone leaves a residual of this fraction of the solution. That allowance is capped, because the
# solution of a singular system grows without bound.
_RESIDUAL_ROUNDING, _WORST_TOLERANCE = 2e-15, 1e-6
_MOST_ITERATIONS, _RESTART = 1000, 40
# A trial must reduce the residual by this factor. Jacobi may iterate for as long as multigrid would take.
_TRIAL_REDUCTION, _JACOBI_TRIAL, _TRIAL = 1e-4, 35, 100
_SMALLEST_PARALLEL_PRODUCT = 500_000

_pool: ContextVar[WorkerPool] = ContextVar("pool")


class KrylovSolver:
    """Solves with a canonical matrix, from the guess in `out`. `multiplier` makes its products."""

    wants_guess = True

    def __init__(
        self,
        matrix: Matrix,
        multiplier: Callable[[Matrix], Product],
        threads: int = 1,
        accuracy: float = ACCURACY,
    ) -> None:
        diagonal = matrix.diagonal()
        self._threads, self._accuracy = threads, accuracy
        self._fixed = np.flatnonzero((np.diff(matrix.indptr) == 1) & (diagonal != 0))
        self._fixed_diagonal, self._fixed_columns = diagonal[self._fixed], matrix[:, self._fixed]
        self._real = not np.iscomplexobj(matrix)
        # A complex diagonal has square roots, which keep a complex symmetric matrix symmetric.
        squares = np.where(diagonal != 0, abs(diagonal) if self._real else diagonal, row_maxima(matrix))
        self._right = 1 / np.sqrt(squares)
        self._left = np.where(diagonal < 0, -self._right, self._right) if self._real else self._right
        unit = scaled(matrix, self._left, self._right)
        self._methods: tuple[Method, ...] = (bicgstab, _gmres)
        if is_symmetric(unit):
            self._methods = (cg if self._real else _cocg, *self._methods)
        self._multiplier = partial(_parallel_product, multiplier, threads)
        self._multiply = self._multiplier(unit)
        with np.errstate(all="ignore"), _using_threads(threads):
            self._precondition, extra = self._choose_preconditioner(unit)
        self.nbytes = (unit.dtype.itemsize + 4) * unit.nnz + extra

    def solve(self, rhs: Array, out: Array) -> None:
        if self._real and rhs.dtype.kind == "c":
            self.solve(rhs.real, out.real)
            self.solve(rhs.imag, out.imag)
            return
        with np.errstate(all="ignore"), _using_threads(self._threads):
            known = rhs[self._fixed] / self._fixed_diagonal
            load = self._left * (rhs - self._fixed_columns @ known)
            load[self._fixed] = 0
            # Squares of a solution that has decayed would underflow.
            size = abs(load).max()
            if 0 < size < np.inf:
                guess = out / self._right / size
                guess[self._fixed] = 0
                out[...] = self._iterate(load / size, guess) * size * self._right
            else:
                out[...] = size
            out[self._fixed] = known

    def _iterate(self, load: Array, x: Array) -> Array:
        """Correct x until its true residual is small. A method that stagnates is replaced by the next."""
        norm = np.linalg.norm
        residual = load - self._times(x)
        whole, left = norm(load), norm(residual)
        if not left < whole:  # The guess is worse than none.
            x, residual, left = np.zeros_like(load), load, whole
        methods = list(self._methods)
        # In a very short step, all that happens may lie below the tolerance, so any guess is improved on.
        goal = min(self._accuracy * whole, max(self._accuracy, _LEAST_REDUCTION) * left)
        while left > min(goal + _RESIDUAL_ROUNDING * norm(x), max(goal, _WORST_TOLERANCE * whole)):
            if not methods:
                if left > self._accuracy * whole:
                    raise _not_converged(float(left / whole))
                break
            gain = 0.9 * goal / left
            change = self._correct(methods[0], self._precondition, residual / left, gain, _MOST_ITERATIONS)
            better = x + left * change
            remainder = load - self._times(better)
            remaining = norm(remainder)
            if not remaining < left / 10:
                methods.pop(0)
            if remaining < left:
                x, residual, left = better, remainder, remaining
        return x

    def _times(self, x: Array) -> Array:
        product = np.empty_like(x)
        self._multiply(x, product)
        return product

    def _correct(
        self, method: Method, precondition: Preconditioner, residual: Array, gain: float, iterations: int
    ) -> Array:
        operator = partial(LinearOperator, (len(residual),) * 2, dtype=residual.dtype)
        return method(
            operator(self._times), residual, rtol=gain, maxiter=iterations, M=operator(precondition)
        )[0]

    def _choose_preconditioner(self, unit: Matrix) -> tuple[Preconditioner, int]:
        """The first preconditioner that converges fast enough in a trial, and its size in bytes."""
        if self._passes_trial(unit, np.copy, _JACOBI_TRIAL):
            return np.copy, 0
        if unit.diagonal().all():
            from fracpde.backends.serial.iterative.multigrid import Multigrid

            with suppress(ComputationError):  # A coarse matrix of an indefinite one may be singular.
                cycle = Multigrid(unit, (1 / self._right).astype(unit.dtype), self._multiplier)
                if cg in self._methods or self._passes_trial(unit, cycle, _TRIAL):
                    return cycle, cycle.nbytes
        with suppress(RuntimeError, MemoryError):
            factor = spilu(csc_array(unit), drop_tol=1e-3, fill_factor=5)
            if self._passes_trial(unit, factor.solve, _TRIAL):
                return factor.solve, 12 * factor.nnz
        return np.copy, 0

    def _passes_trial(self, unit: Matrix, precondition: Preconditioner, iterations: int) -> bool:
        load = probe_vector(unit.shape[0]).astype(unit.dtype)
        load[self._fixed] = 0
        load /= np.linalg.norm(load) or 1
        x = self._correct(self._methods[0], precondition, load, _TRIAL_REDUCTION / 2, iterations)
        return bool(np.linalg.norm(load - self._times(x)) <= _TRIAL_REDUCTION)


def _cocg(
    operator: LinearOperator, load: Array, *, rtol: float, maxiter: int, M: LinearOperator
) -> tuple[Array, int]:
    """Conjugate orthogonal conjugate gradients: the usual iteration in the bilinear form xᵀy."""
    x, residual, goal = np.zeros_like(load), load.copy(), rtol * np.linalg.norm(load)
    direction, last_product = np.zeros_like(load), 1.0
    for _ in range(maxiter):
        if not np.vdot(residual, residual).real > goal**2:
            return x, 0
        preconditioned = M.matvec(residual)
        product = residual @ preconditioned
        direction *= product / last_product
        direction += preconditioned
        image = operator.matvec(direction)
        length = product / (direction @ image)
        x += length * direction
        residual -= length * image
        last_product = product
    return x, maxiter


def _gmres(operator: LinearOperator, load: Array, *, maxiter: int, **options: object) -> tuple[Array, int]:
    return gmres(operator, load, restart=_RESTART, maxiter=maxiter // _RESTART, **options)


def _not_converged(residual: float) -> ComputationError:
    return ComputationError(
        f"The iterative linear solver did not converge: its relative residual stayed at {residual:.1e}. "
        'Take a shorter step, or set method.solver = "direct".'
    )


@contextmanager
def _using_threads(threads: int) -> Iterator[None]:
    """Provide the pool that the parallel products of one solve use."""
    with WorkerPool(threads) as pool:
        token = _pool.set(pool)
        try:
            yield
        finally:
            _pool.reset(token)


def _parallel_product(multiplier: Callable[[Matrix], Product], threads: int, matrix: Matrix) -> Product:
    """A product whose rows are divided among the threads, with the same result to the bit."""
    if threads == 1 or matrix.nnz < _SMALLEST_PARALLEL_PRODUCT:
        return multiplier(matrix)
    blocks = []
    for start, stop in pairwise(np.linspace(0, matrix.shape[0], threads + 1).astype(int)):
        entries = slice(matrix.indptr[start], matrix.indptr[stop])
        arrays = (
            matrix.data[entries],
            matrix.indices[entries],
            matrix.indptr[start : stop + 1] - entries.start,
        )
        blocks.append((slice(start, stop), multiplier(csr_array(arrays, (stop - start, matrix.shape[1])))))

    def product(x: Array, out: Array) -> None:
        _pool.get().run([partial(block, x, out[rows]) for rows, block in blocks])

    return product
