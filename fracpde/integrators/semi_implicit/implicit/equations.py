"""The nonlinear equations of an implicit step, or of the first steps if correction terms couple them."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array

from fracpde.arrays import Array, Matrix
from fracpde.backends.interface import Backend
from fracpde.errors import ComputationError
from fracpde.integrators.nonlinear.anderson import Limits, accelerate, converged, first_sizes
from fracpde.integrators.nonlinear.newton import Equations, Newton, correction_by
from fracpde.integrators.semi_implicit.operator import FieldOperator
from fracpde.model.options.method import Method
from fracpde.support.saving import Saved
from fracpde.system.constrained_matrix import ConstrainedMatrix
from fracpde.system.constraints import Constraints
from fracpde.system.derivatives.jacobian import jacobian
from fracpde.system.differences import DifferenceForm
from fracpde.system.equation import System
from fracpde.timedata.functional import is_same_regime

_FIXED_POINT_LIMIT = 200
_FIXED_POINT_TRIES = 60


class LinearPart:
    """For each field, the matrix that acts on its values at all the steps solved for, one after the other."""

    def __init__(self, matrices: Sequence[Matrix], backend: Backend, row_sums: Array | None = None) -> None:
        """With the exact `row_sums`, its product keeps the digits of a field that is nearly level."""
        self.matrix = csr_array(block_diag(matrices))
        if row_sums is None:
            self.multiply = backend.local().multiplier(self.matrix)
        else:
            exact = DifferenceForm(self.matrix, row_sums)
            self.multiply = lambda x, out: np.copyto(out, exact @ x)


class NonlinearSystem(NamedTuple):
    """linear · x = known + reactions(x) − varying(x) x, for x of shape (fields, steps, nodes)."""

    linear: LinearPart
    known: Array
    times: Sequence[float]


class ImplicitSolver:
    """Solves them by a fixed-point iteration on the semi-implicit matrices, or by Newton's method."""

    def __init__(
        self,
        system: System,
        fields: Sequence[FieldOperator],
        method: Method,
        backend: Backend,
        accuracy: float,
    ) -> None:
        self._system, self._fields, self._method, self._accuracy = system, fields, method, accuracy
        # The axes of x along which one component extends.
        self._axes = (0, 1) if len(system.blocks) > len(fields) else (1, 2)
        self._is_fixed_point = method.scheme == "implicit" and method.iteration == "fixed-point"
        self._newton, self._linearised_at = Newton(backend, self._axes, accuracy), 0.0
        self.solves, self.backend = 0, backend
        self._needs_differences = any(field.needs_differences for field in fields)

    @property
    def factorisations(self) -> int:
        return self._newton.factorisations

    def equations(self, t: float) -> NonlinearSystem:
        """Return the equations of the next step."""
        known = np.array([[field.known_part(field.equation.load_at(t))] for field in self._fields])
        return NonlinearSystem(self._linear_part, known, (t,))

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

    def final_residual(self, equations: NonlinearSystem, x: Array) -> Array:
        """If needed, the prescribed rows get the effect of the correction that x is too coarse to hold."""
        residual, newton = self.residual(equations, x), self._newton
        if self._needs_differences and (
            newton.factor or newton.linearise(self._for_newton(equations, x.shape), x)
        ):
            assert newton.factor
            rows = self._system.constraints.nodes
            residual.ravel()[rows] = -newton.factor.solve(residual.flatten(), None, np.zeros(x.size))
        return residual

    def save(self) -> dict[str, Array]:
        """Save where the Jacobian was taken, so that a resumed run iterates and rounds in the same way."""
        if self._newton.point is None:
            return {}
        return {"point": self._newton.point, "times": np.array([self._linearised_at])}

    def restore(self, saved: Saved) -> None:
        if "point" in saved:
            t, point = float(saved["times"][-1]), saved["point"]
            equations = NonlinearSystem(self._linear_part, np.empty(0), (t,))
            self._newton.linearise(self._for_newton(equations, point.shape), point)

    @cached_property
    def _linear_part(self) -> LinearPart:
        self._newton.discard()  # Its factor may be that of the coupled starting steps.
        sums = (
            np.ravel([field.linear_row_sums() for field in self._fields]) if self._needs_differences else None
        )
        return LinearPart([field.linear_matrix() for field in self._fields], self.backend, sums)

    def _residual_for_a_solve(self, equations: NonlinearSystem, x: Array) -> Array:
        self.solves += len(self._fields) * len(equations.times)
        return self.residual(equations, x)

    def _by_fixed_point(
        self, equations: NonlinearSystem, guess: Array, matrices: Sequence[ConstrainedMatrix], limit: int
    ) -> Array | None:
        """Iterate on f + κu with the constant matrices."""

        def correct(residual: Array, change: Array) -> None:
            for i, matrix in enumerate(matrices):
                for k in range(len(equations.times)):
                    matrix.solve(residual[i, k], None, change[i, k])

        correction = correction_by(partial(self._residual_for_a_solve, equations), correct)
        scale, limits = first_sizes(correction, self._axes), Limits(self._accuracy, limit, patience=8)
        return converged(accelerate(correction, guess, scale, limits), self._accuracy)

    def _by_newton(self, equations: NonlinearSystem, guess: Array) -> Array | None:
        problem = self._for_newton(equations, guess.shape)
        if not is_same_regime(self._system.data_functionals, self._linearised_at, equations.times[0]):
            self._newton.discard()
        solution = self._newton.solve(problem, guess)
        may_degenerate = any(
            equation.nonlinear or any(operator.reads for operator in equation.varying)
            for equation in self._system.equations
        )
        if solution is None and may_degenerate:
            return self._newton.solve(problem, guess, is_damped=False)
        return solution

    def _for_newton(self, equations: NonlinearSystem, shape: tuple[int, ...]) -> Equations:
        positions = np.arange(math.prod(shape)).reshape(shape)

        def matrix(x: Array) -> Matrix:
            self._linearised_at = equations.times[0]
            of_steps = [jacobian(self._system, x[:, k], t) for k, t in enumerate(equations.times)]
            nonlinear = of_steps[0]
            if len(of_steps) > 1:
                by_field = np.argsort(positions.transpose(1, 0, 2).ravel())
                nonlinear = csr_array(block_diag(of_steps))[by_field][:, by_field]
            return csr_array(equations.linear.matrix - nonlinear)

        parts = [field.equation.constraints for field in self._fields for _ in equations.times]
        return Equations(
            partial(self._residual_for_a_solve, equations), matrix, Constraints.stacked(parts, shape[-1])
        )
