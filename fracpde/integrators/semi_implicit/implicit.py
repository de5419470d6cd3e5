"""The nonlinear equations of an implicit step, or of the first steps if correction terms couple them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array

from fracpde.arrays import Array, Matrix
from fracpde.backends.interface import Backend
from fracpde.backends.serial.product import multiplier
from fracpde.errors import ComputationError
from fracpde.integrators.anderson import accelerate, damped_step
from fracpde.integrators.constrained import ConstrainedMatrix
from fracpde.integrators.jacobian import jacobian
from fracpde.integrators.semi_implicit.operator import FieldOperator
from fracpde.model.method import Method
from fracpde.saving import Saved
from fracpde.system import System

_FIXED_POINT_LIMIT = 200
_FIXED_POINT_TRIES = 60
_JACOBIANS = 30
_ITERATIONS_A_JACOBIAN = 10
_QUICK = 5


class LinearPart:
    """For each field, the matrix that acts on its values at all the steps solved for, one after the other."""

    def __init__(self, matrices: Sequence[Matrix]) -> None:
        self.matrix = csr_array(block_diag(matrices))
        self.multiply = multiplier(self.matrix)


class NonlinearSystem(NamedTuple):
    """linear · x = known + reactions(x) − varying(x) x, for x of shape (fields, steps, nodes)."""

    linear: LinearPart
    known: Array
    times: Sequence[float]


class _Jacobian(NamedTuple):
    matrix: ConstrainedMatrix
    point: Array
    time: float


class ImplicitSolver:
    """Newton's method, which keeps its factor while that converges quickly, and the fixed-point iteration."""

    def __init__(
        self,
        system: System,
        fields: Sequence[FieldOperator],
        method: Method,
        backend: Backend,
        accuracy: float,
    ) -> None:
        self.factorisations = 0
        self._system, self._fields, self._method, self._accuracy = system, fields, method, accuracy
        self._backend = backend
        # The axes of x along which one component extends.
        self._axes = (0, 1) if len(system.norms(system.initial_state())) > len(fields) else (1, 2)
        self._is_fixed_point = method.scheme == "implicit" and method.iteration == "fixed-point"
        self._jacobian: _Jacobian | None = None
        self._linear: tuple[float, LinearPart] | None = None

    def equations(self, step: float, t: float) -> NonlinearSystem:
        """Return the equations of the next step."""
        known = np.array([[field.known_part(step, field.equation.load_at(t))] for field in self._fields])
        return NonlinearSystem(self._linear_part(step), known, (t,))

    def solve(
        self,
        equations: NonlinearSystem,
        guess: Array,
        matrices: Callable[[], Sequence[ConstrainedMatrix]],
        is_stiff: bool,
    ) -> Array | None:
        """Return the solution, or None without convergence. Where it may, it tries the `matrices` first."""
        if self._is_fixed_point:
            return self._by_fixed_point(equations, guess, matrices(), _FIXED_POINT_LIMIT)
        solution = None
        if not (self._method.scheme == "implicit" or is_stiff or len(equations.times) > 1):
            solution = self._by_fixed_point(equations, guess, matrices(), _FIXED_POINT_TRIES)
        return self._by_newton(equations, guess) if solution is None else solution

    def no_convergence(self, t: float) -> ComputationError:
        name = "The fixed-point" if self._is_fixed_point else "Newton's"
        remedy = ', or iteration = "newton"' if self._is_fixed_point else ""
        return ComputationError(
            f"{name} iteration did not converge at t = {t:g}. The solution may blow up here, or a reaction "
            f"may jump or be undefined. Try a smaller step{remedy}."
        )

    def residual(self, equations: NonlinearSystem, x: Array) -> Array:
        """Return the right side minus the left side, in the prescribed rows too."""
        residual = np.empty_like(x)
        equations.linear.multiply(x.ravel(), residual.ravel())
        np.subtract(equations.known, residual, out=residual)
        for k, t in enumerate(equations.times):
            for i, field in enumerate(self._fields):
                field.right_side.add_to(residual[i, k], x[:, k], t)
        return residual

    def save(self) -> dict[str, Array]:
        """Save where the Jacobian was taken, so that a resumed run iterates and rounds in the same way."""
        if not (self._jacobian and self._linear):
            return {}
        return {"point": self._jacobian.point, "times": np.array([self._linear[0], self._jacobian.time])}

    def restore(self, saved: Saved) -> None:
        if "point" in saved:
            step, t = saved["times"].tolist()
            self._linearise(NonlinearSystem(self._linear_part(step), np.empty(0), (t,)), saved["point"])

    def _linear_part(self, step: float) -> LinearPart:
        if self._linear is None or self._linear[0] != step:
            self._jacobian = None
            self._linear = (step, LinearPart([field.linear_matrix(step) for field in self._fields]))
        return self._linear[1]

    def _by_fixed_point(
        self, equations: NonlinearSystem, guess: Array, matrices: Sequence[ConstrainedMatrix], limit: int
    ) -> Array | None:
        """Iterate on f + κu with the constant matrices."""

        def correct(residual: Array, change: Array) -> None:
            for i, matrix in enumerate(matrices):
                for k in range(len(equations.times)):
                    matrix.solve(residual[i, k], None, change[i, k])

        iterate = accelerate(
            self._correction(equations, correct), guess, self._axes, self._accuracy, limit, patience=8
        )
        return iterate.x if iterate.has_converged else None

    def _by_newton(self, equations: NonlinearSystem, guess: Array) -> Array | None:
        def correct(residual: Array, change: Array) -> None:
            assert self._jacobian
            self._jacobian.matrix.solve(residual.ravel(), None, change.ravel())

        correction, x = self._correction(equations, correct), guess
        for _ in range(_JACOBIANS):
            is_fresh = self._jacobian is None
            if is_fresh and not self._linearise(equations, x):
                return None
            iterate = accelerate(
                correction, x, self._axes, self._accuracy, _ITERATIONS_A_JACOBIAN, patience=2
            )
            if iterate.has_converged:
                if iterate.iterations > _QUICK and not is_fresh:
                    self._jacobian = None
                return iterate.x
            progress = damped_step(correction, x, self._axes) if iterate.x is x and is_fresh else iterate.x
            self._jacobian = None
            if progress is None:
                break
            x = progress
        return self._by_substitution(equations, correction, guess)

    def _by_substitution(
        self, equations: NonlinearSystem, correction: Callable[[Array], Array], x: Array
    ) -> Array | None:
        """Take full steps, even if the error grows: a front of nonlinear diffusion moves one cell in each."""
        if any(operator.reads for field in self._fields for operator in field.equation.varying):
            for _ in range(_FIXED_POINT_LIMIT):
                if not self._linearise(equations, x):
                    break
                iterate = accelerate(
                    correction, x, self._axes, self._accuracy, _ITERATIONS_A_JACOBIAN, patience=2
                )
                if iterate.has_converged:
                    return iterate.x
                x = x + correction(x)
            self._jacobian = None
        return None

    def _correction(
        self, equations: NonlinearSystem, correct: Callable[[Array, Array], None]
    ) -> Callable[[Array], Array]:
        def correction(x: Array) -> Array:
            change = np.zeros_like(x)
            try:
                correct(self.residual(equations, x), change)
            except ComputationError:  # An iterate may stray to where the coefficients make no sense.
                change[:] = np.nan
            return change

        return correction

    def _linearise(self, equations: NonlinearSystem, x: Array) -> bool:
        self._jacobian = None
        positions = np.arange(x.size).reshape(x.shape)
        prescribed = [
            positions[i][:, field.equation.prescribed].ravel() for i, field in enumerate(self._fields)
        ]
        try:
            of_steps = [jacobian(self._system, x[:, k], t) for k, t in enumerate(equations.times)]
            nonlinear = of_steps[0]
            if len(of_steps) > 1:
                by_field = np.argsort(positions.transpose(1, 0, 2).ravel())
                nonlinear = csr_array(block_diag(of_steps))[by_field][:, by_field]
            matrix = ConstrainedMatrix(
                csr_array(equations.linear.matrix - nonlinear),
                np.concatenate(prescribed),
                self._backend.factorise_coupled,
            )
        except ComputationError:
            return False
        self._jacobian = _Jacobian(matrix, x.copy(), equations.times[0])
        self.factorisations += 1
        return True
