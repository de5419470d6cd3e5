"""Implicit steps: one, or the first few at once where correction terms couple them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array

from fracpde.arrays import Array, Matrix
from fracpde.backends.serial.product import multiplier
from fracpde.backends.serial.solver import factorise_general
from fracpde.errors import ComputationError
from fracpde.integrators.constrained import ConstrainedMatrix
from fracpde.integrators.iteration import accelerate, damped_step
from fracpde.integrators.jacobian import LARGEST_RESOLVED_SYSTEM, reaction_jacobian
from fracpde.integrators.semi_implicit.operator import Field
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


class Stages(NamedTuple):
    """linear · x = known + reactions(x) − varying(x) x, for x of shape (fields, steps, nodes)."""

    linear: LinearPart
    known: Array
    times: Sequence[float]


class _Jacobian(NamedTuple):
    linear: LinearPart
    matrix: ConstrainedMatrix
    point: Array
    time: float


class ImplicitSolver:
    """Newton's method, which keeps its factor while that converges quickly, and the fixed-point iteration."""

    def __init__(self, system: System, fields: Sequence[Field], method: Method, accuracy: float) -> None:
        self.factorisations = 0
        self._system, self._fields, self._method, self._accuracy = system, fields, method, accuracy
        by_component = not system.pointwise and len(system.equations[0].initial) <= LARGEST_RESOLVED_SYSTEM
        self._unit = (0, 1) if by_component else (1, 2)
        self._is_fixed_point = method.scheme == "implicit" and method.iteration == "fixed-point"
        self._jacobian: _Jacobian | None = None
        self._linear: tuple[float, LinearPart] | None = None

    def stages(self, step: float, t: float) -> Stages:
        """The equations of the next step."""
        known = np.array([[field.right_side(step, field.load_at(t))] for field in self._fields])
        return Stages(self._linear_part(step), known, (t,))

    def solve(
        self,
        stages: Stages,
        guess: Array,
        matrices: Callable[[], Sequence[ConstrainedMatrix]],
        is_stiff: bool,
    ) -> Array | None:
        """None if it does not converge. Unless told otherwise, it first tries the constant `matrices`."""
        if self._is_fixed_point:
            return self._by_fixed_point(stages, guess, matrices(), _FIXED_POINT_LIMIT)
        solution = None
        if not (self._method.scheme == "implicit" or is_stiff or len(stages.times) > 1):
            solution = self._by_fixed_point(stages, guess, matrices(), _FIXED_POINT_TRIES)
        return self._by_newton(stages, guess) if solution is None else solution

    def no_convergence(self, t: float) -> ComputationError:
        name = "The fixed-point" if self._is_fixed_point else "Newton's"
        remedy = ', or iteration = "newton"' if self._is_fixed_point else ""
        return ComputationError(
            f"{name} iteration did not converge at t = {t:g}. The solution may blow up here, or a reaction "
            f"may jump or be undefined. Try a smaller step{remedy}."
        )

    def residual(self, stages: Stages, x: Array) -> Array:
        """Right side minus left side, in the prescribed rows too."""
        residual = np.empty_like(x)
        stages.linear.multiply(x.ravel(), residual.ravel())
        np.subtract(stages.known, residual, out=residual)
        for k, t in enumerate(stages.times):
            state = x[:, k]
            for i, field in enumerate(self._fields):
                if reacted := field.react(state, t):
                    residual[i, k] += field.integrate(reacted)
                for part in field.vary(state, i, t):
                    residual[i, k] -= part
        return residual

    def save(self) -> dict[str, Array]:
        """Where the Jacobian was taken, so that a resumed run iterates and rounds in the same way."""
        if not (self._jacobian and self._linear and self._jacobian.linear is self._linear[1]):
            return {}
        return {"point": self._jacobian.point, "times": np.array([self._linear[0], self._jacobian.time])}

    def restore(self, saved: Saved) -> None:
        if "point" in saved:
            step, t = saved["times"].tolist()
            self._linearise(Stages(self._linear_part(step), np.empty(0), (t,)), saved["point"])

    def _linear_part(self, step: float) -> LinearPart:
        if self._linear is None or self._linear[0] != step:
            self._linear = (step, LinearPart([field.plain_matrix(step) for field in self._fields]))
        return self._linear[1]

    def _by_fixed_point(
        self, stages: Stages, guess: Array, matrices: Sequence[ConstrainedMatrix], limit: int
    ) -> Array | None:
        """Iterate on f + κu with the constant matrices. None if that does not converge."""

        def correct(residual: Array, change: Array) -> None:
            for i, matrix in enumerate(matrices):
                for k in range(len(stages.times)):
                    matrix.solve(residual[i, k], None, change[i, k])

        outcome = accelerate(
            self._correction(stages, correct), guess, self._unit, self._accuracy, limit, patience=8
        )
        return outcome.x if outcome.has_converged else None

    def _by_newton(self, stages: Stages, guess: Array) -> Array | None:
        """None if it does not converge. Varying operators enter the Jacobian with frozen coefficients."""

        def correct(residual: Array, change: Array) -> None:
            assert self._jacobian
            self._jacobian.matrix.solve(residual.ravel(), None, change.ravel())

        correction, x = self._correction(stages, correct), guess
        for _ in range(_JACOBIANS):
            is_fresh = self._jacobian is None or self._jacobian.linear is not stages.linear
            if is_fresh and not self._linearise(stages, x):
                return None
            outcome = accelerate(
                correction, x, self._unit, self._accuracy, _ITERATIONS_A_JACOBIAN, patience=2
            )
            if outcome.has_converged:
                if outcome.iterations > _QUICK and not is_fresh:
                    self._jacobian = None
                return outcome.x
            progress = damped_step(correction, x, self._unit) if outcome.x is x and is_fresh else outcome.x
            self._jacobian = None
            if progress is None:
                break
            x = progress
        return self._by_substitution(stages, correction, guess)

    def _by_substitution(
        self, stages: Stages, correction: Callable[[Array], Array], x: Array
    ) -> Array | None:
        """Full steps, however the error behaves: a front of nonlinear diffusion moves one cell in each."""
        if any(operator.reads for field in self._fields for operator in field.equation.varying):
            for _ in range(_FIXED_POINT_LIMIT):
                if not self._linearise(stages, x):
                    break
                outcome = accelerate(
                    correction, x, self._unit, self._accuracy, _ITERATIONS_A_JACOBIAN, patience=2
                )
                if outcome.has_converged:
                    return outcome.x
                x = x + correction(x)
            self._jacobian = None
        return None

    def _correction(
        self, stages: Stages, correct: Callable[[Array, Array], None]
    ) -> Callable[[Array], Array]:
        def correction(x: Array) -> Array:
            change = np.zeros_like(x)
            try:
                correct(self.residual(stages, x), change)
            except ComputationError:  # An iterate may stray to where the coefficients make no sense.
                change[:] = np.nan
            return change

        return correction

    def _linearise(self, stages: Stages, x: Array) -> bool:
        self._jacobian = None
        positions = np.arange(x.size).reshape(x.shape)
        prescribed = [
            positions[i][:, field.equation.prescribed].ravel() for i, field in enumerate(self._fields)
        ]
        try:
            of_steps = [self._nonlinear_jacobian(x[:, k], t) for k, t in enumerate(stages.times)]
            nonlinear = of_steps[0]
            if len(of_steps) > 1:
                by_field = np.argsort(positions.transpose(1, 0, 2).ravel())
                nonlinear = csr_array(block_diag(of_steps))[by_field][:, by_field]
            matrix = ConstrainedMatrix(
                csr_array(stages.linear.matrix - nonlinear),
                np.concatenate(prescribed),
                lambda matrix: factorise_general(matrix, self._method.solver),
            )
        except ComputationError:
            return False
        self._jacobian = _Jacobian(stages.linear, matrix, x.copy(), stages.times[0])
        self.factorisations += 1
        return True

    def _nonlinear_jacobian(self, state: Array, t: float) -> Matrix:
        jacobian = reaction_jacobian(self._system, self._fields, state, t)
        if not any(field.equation.varying for field in self._fields):
            return jacobian
        zero = csr_array((state.shape[1],) * 2)
        frozen = [
            sum(
                (operator.matrix(operator.coefficients(state, t)) for operator in field.equation.varying),
                zero,
            )
            for field in self._fields
        ]
        return jacobian - block_diag(frozen)
