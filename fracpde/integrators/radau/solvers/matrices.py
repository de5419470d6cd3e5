"""Newton's matrix for the stages of a step, in the form that suits the size of the system.

In the eigenvectors of the tableau's derivative matrix, the stages decouple. Each eigenvalue μ has the matrix

    Σ_j K_j(μ/h) M_j + A − J,

and a real system needs only one of each conjugate pair: for three stages, one real and one complex matrix.
"""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.sparse import block_diag, csr_array

from fracpde.arrays import Array, Indices, Matrix
from fracpde.backends.interface import Backend
from fracpde.errors import ComputationError
from fracpde.integrators.radau.equations import StageEquations
from fracpde.system.constrained_matrix import ConstrainedMatrix

# Up to this many unknowns, the calls of a step cost more than its arithmetic.
_TINY_SYSTEM, _SMALL_SYSTEM = 24, 64
# The coupled factor of n fields takes n times the memory and n² times the work of their own factors.
_LARGEST_COUPLED_BY_CHOICE = 4000
_KRYLOV_ACCURACY = 1e-3
"""Newton's iteration corrects what an iterative solve leaves, in a linear system too."""


class StageMatrix(Protocol):
    """Newton's matrix for one size of step, factorised."""

    nbytes: int
    is_direct: bool
    """Whether `solve` is exact but for rounding."""

    def linear_part(self, increments: Array) -> Array:
        """Return what the increments add to the left side of the equations."""

    def solve(self, residual: Array) -> tuple[Array, Array]:
        """Return the correction, which is zero where values are prescribed, and in those rows the left side
        minus the right side after it."""


def stage_matrix(
    equations: StageEquations, backend: Backend, size: float, jacobian: Matrix | None, is_coupled: bool
) -> StageMatrix:
    """Factorise Newton's matrix. Unless `is_coupled`, each field of a large system has its own factors."""
    may_be_dense = equations.system.constraints.only_prescribe and not equations.has_changing_memory
    if equations.size <= _TINY_SYSTEM and may_be_dense:
        return _Inverse(equations, size, jacobian)
    entries = sum(
        max([each.stiffness.nnz, *(term.support.mass.nnz for term in each.flux_memory if term.support)])
        for each in equations.system.equations
    )
    if (equations.size <= _SMALL_SYSTEM or 4 * entries > equations.size**2) and may_be_dense:
        return _Diagonalised(equations, size, partial(_DenseFactor, equations, jacobian))
    if is_coupled and jacobian is not None and len(equations.fields) > 1:
        return _Diagonalised(equations, size, partial(_CoupledFactor, equations, backend, jacobian))
    return _Diagonalised(equations, size, partial(_FieldFactors, equations, backend, jacobian))


def prefers_coupling(equations: StageEquations) -> bool:
    size = len(equations.fields) * equations.system.total_nodes
    return size <= _LARGEST_COUPLED_BY_CHOICE or len(equations.fields) == 1


class _Inverse:
    """The inverse of the matrix of all stages at once, so that a solve is one product."""

    is_direct = True

    def __init__(self, equations: StageEquations, size: float, jacobian: Matrix | None) -> None:
        stages, (stiffness, masses) = equations.tableau.stages, equations.dense_matrices
        parts = zip(equations.terms, masses, strict=True)
        self._linear = sum(
            (np.kron(term.history.matrix(size), mass) for term, mass in parts),
            np.kron(np.eye(stages), stiffness),
        )
        matrix = self._linear - (0 if jacobian is None else np.kron(np.eye(stages), jacobian.toarray()))
        self._prescribed = equations.prescribed
        fixed = (equations.size * np.arange(stages)[:, None] + self._prescribed).ravel()
        self._rows = matrix[fixed]
        matrix, scale = _constrained(matrix, fixed)
        try:
            self._inverse = np.linalg.inv(matrix) * scale
        except np.linalg.LinAlgError:
            raise _singular() from None
        self._none = np.empty((stages, 0), equations.dtype)
        self.nbytes = 2 * self._inverse.nbytes

    def linear_part(self, increments: Array) -> Array:
        return self._linear.dot(increments.ravel()).reshape(increments.shape)

    def solve(self, residual: Array) -> tuple[Array, Array]:
        change = self._inverse.dot(residual.ravel()).reshape(residual.shape)
        if not len(self._prescribed):
            return change, self._none
        return change, (self._rows @ change.ravel()).reshape(len(change), -1) - residual[:, self._prescribed]


class _Factor(Protocol):
    nbytes: int
    is_direct: bool

    def solve(self, rhs: Array, out: Array) -> Array:
        """Write the solution to `out`, which holds zeros, and return the residual in the prescribed rows."""


class _Diagonalised:
    """One factor for each eigenvalue, which `factorise` makes from the argument μ/h of the kernels."""

    def __init__(
        self, equations: StageEquations, size: float, factorise: Callable[[complex], _Factor]
    ) -> None:
        tableau = equations.tableau
        self.linear_part = partial(equations.linear_part, size)
        self._is_real = equations.dtype.kind != "c"
        values, left, right = tableau.eigenvalues, tableau.inverse_eigenvectors, tableau.eigenvectors
        if self._is_real:
            # The transforms are real: the first row is for the real eigenvalue, and two follow for each pair.
            upper = np.flatnonzero(values.imag > 0)
            arguments = [values[0].real, *values[upper]]
            left = np.vstack([left[0].real, *(part for k in upper for part in (left[k].real, left[k].imag))])
            right = np.linalg.inv(left)
        else:
            arguments = list(values)
        self._left, self._right = left, right
        self._factors = [factorise(argument / size) for argument in arguments]
        self.nbytes = sum(factor.nbytes for factor in self._factors)
        self.is_direct = all(factor.is_direct for factor in self._factors)

    def solve(self, residual: Array) -> tuple[Array, Array]:
        rhs = self._left @ residual
        solution, residuals = np.zeros_like(rhs), []
        row = 0
        for factor in self._factors:
            if row and self._is_real:
                pair, out = np.empty(rhs.shape[1], complex), np.zeros(rhs.shape[1], complex)
                pair.real, pair.imag = rhs[row : row + 2]
                rest = factor.solve(pair, out)
                solution[row], solution[row + 1] = out.real, out.imag
                residuals += [rest.real, rest.imag]
            else:
                residuals.append(factor.solve(rhs[row], solution[row]))
            row = len(residuals)
        return self._right @ solution, self._right @ np.array(residuals)


class _DenseFactor:
    is_direct = True

    def __init__(self, equations: StageEquations, jacobian: Matrix | None, s: complex) -> None:
        stiffness, masses = equations.dense_matrices
        parts = (
            term.history.modes(np.array(s)) * mass for term, mass in zip(equations.terms, masses, strict=True)
        )
        matrix = sum(parts, stiffness + 0 * s) - (0 if jacobian is None else jacobian.toarray())
        self._prescribed = equations.prescribed
        self._rows = matrix[self._prescribed]
        matrix, self._scale = _constrained(matrix, self._prescribed)
        factorise, self._solve = get_lapack_funcs(("getrf", "getrs"), dtype=matrix.dtype)
        self._factor, self._swaps, failed = factorise(matrix)
        if failed:
            raise _singular()
        self.nbytes = self._factor.nbytes

    def solve(self, rhs: Array, out: Array) -> Array:
        out[:] = self._solve(self._factor, self._swaps, self._scale * rhs)[0]
        return self._rows @ out - rhs[self._prescribed] if len(self._prescribed) else out[:0]


class _CoupledFactor:
    def __init__(self, equations: StageEquations, backend: Backend, jacobian: Matrix, s: complex) -> None:
        blocks = [equations.field_matrix(i, s) for i in range(len(equations.fields))]
        matrix = csr_array(block_diag(blocks) - jacobian) * (1 + 0 * s)
        factorise = partial(backend.factorise_coupled, accuracy=_KRYLOV_ACCURACY)
        self._matrix = ConstrainedMatrix(matrix, equations.system.constraints, factorise)
        self.nbytes, self.is_direct = self._matrix.solver.nbytes, not self._matrix.solver.wants_guess

    def solve(self, rhs: Array, out: Array) -> Array:
        return self._matrix.solve(rhs, None, out)


class _FieldFactors:
    """One sweep of block Gauss-Seidel. What later fields do to earlier ones is left to Newton's iteration."""

    def __init__(
        self, equations: StageEquations, backend: Backend, jacobian: Matrix | None, s: complex
    ) -> None:
        self._blocks: list[tuple[slice, ConstrainedMatrix, Matrix | None]] = []
        for i, (rows, equation) in enumerate(zip(equations.fields, equations.system.equations, strict=True)):
            matrix, earlier = equations.field_matrix(i, s) * (1 + 0 * s), None
            if jacobian is not None:
                matrix, earlier = csr_array(matrix - jacobian[rows, rows]), jacobian[rows, : rows.start]
            factor = ConstrainedMatrix(
                matrix, equation.constraints, partial(backend.factorise, accuracy=_KRYLOV_ACCURACY)
            )
            self._blocks.append((rows, factor, earlier if earlier is not None and earlier.nnz else None))
        solvers = [factor.solver for _, factor, _ in self._blocks]
        self.nbytes = sum(solver.nbytes for solver in solvers)
        self.is_direct = not any(solver.wants_guess for solver in solvers)

    def solve(self, rhs: Array, out: Array) -> Array:
        residuals = []
        for rows, factor, earlier in self._blocks:
            if earlier is not None:
                rhs[rows] += earlier @ out[: rows.start]
            residuals.append(factor.solve(rhs[rows], None, out[rows]))
        return np.concatenate(residuals)


def _constrained(matrix: Array, prescribed: Indices) -> tuple[Array, Array]:
    """Return a dense matrix with the identity in the prescribed rows and columns, and the factors by which
    its rows were scaled for the sake of pivoting. Those of the prescribed rows are zero."""
    matrix = matrix.copy()
    matrix[prescribed] = 0
    matrix[:, prescribed] = 0
    matrix[prescribed, prescribed] = 1
    scale = np.ldexp(1.0, np.minimum(-np.frexp(np.abs(matrix).max(axis=1))[1], 1000))
    matrix *= scale[:, None]
    scale[prescribed] = 0
    return matrix, scale


def _singular() -> ComputationError:
    return ComputationError(
        "The matrix of a step is singular. Check that each field has storage or a boundary value."
    )
