"""Newton's method for implicit steps and steady states. It keeps its factor while that converges quickly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array, Indices, Matrix
from fracpde.backends.interface import Backend
from fracpde.errors import ComputationError
from fracpde.integrators.constrained import ConstrainedMatrix
from fracpde.integrators.nonlinear.anderson import Axes, Correction, accelerate, damped_step
from fracpde.system.constraints import Ties

_JACOBIANS = 30
_ITERATIONS_A_JACOBIAN = 10
_QUICK = 5
_UNDAMPED_STEPS = 200


class Equations(NamedTuple):
    """residual(x) = 0 in all rows but the prescribed ones, where x keeps the values of the guess."""

    residual: Callable[[Array], Array]
    matrix: Callable[[Array], Matrix]
    """Gives minus the derivative of the residual by the flattened x, or an approximation of it."""
    prescribed: Indices
    ties: Ties | None = None
    """The guess must obey them."""


def correction_by(residual: Callable[[Array], Array], solve: Callable[[Array, Array], object]) -> Correction:
    """Return the function from x to its correction. `solve(residual, out)` applies an approximate inverse."""

    def correction(x: Array) -> Array:
        change = np.zeros_like(x)
        try:
            with ranks.together():
                solve(residual(x), change)
        except ComputationError:  # An iterate may stray to where the coefficients make no sense.
            change[:] = np.nan
        return change

    return correction


class Newton:
    """`point` is where the present factor was made. Call `discard` when the equations' matrix changes."""

    def __init__(self, backend: Backend, axes: Axes, accuracy: float) -> None:
        self._backend, self._axes, self._accuracy = backend, axes, accuracy
        self.factorisations = 0
        self.discard()

    def discard(self) -> None:
        self.factor: ConstrainedMatrix | None = None
        self.point: Array | None = None

    def linearise(self, equations: Equations, x: Array) -> bool:
        """Factorise the matrix at x, and tell whether that succeeded."""
        self.discard()
        try:
            with ranks.together():
                matrix, factorise = equations.matrix(x), self._backend.factorise_coupled
                self.factor = ConstrainedMatrix(matrix, equations.prescribed, factorise, equations.ties)
        except ComputationError:
            return False
        self.point = x.copy()
        self.factorisations += 1
        return True

    def solve(self, equations: Equations, x: Array) -> Array | None:
        """Iterate from the guess x with a line search. Return None without convergence."""
        correction = correction_by(equations.residual, self._apply_inverse)
        for _ in range(_JACOBIANS):
            is_fresh = self.factor is None
            if is_fresh and not self.linearise(equations, x):
                return None
            best = accelerate(correction, x, self._axes, self._accuracy, _ITERATIONS_A_JACOBIAN, patience=2)
            if best.has_converged:
                if best.iterations > _QUICK and not is_fresh:
                    self.discard()
                return best.x
            is_stuck = best.iterations <= 1 and is_fresh
            progress = damped_step(correction, x, self._axes) if is_stuck else best.x
            self.discard()
            if progress is None:
                break
            x = progress
        return None

    def solve_undamped(self, equations: Equations, x: Array) -> Array | None:
        """Take full steps, even if the error grows: a front of nonlinear diffusion moves one cell in each."""
        correction = correction_by(equations.residual, self._apply_inverse)
        for _ in range(_UNDAMPED_STEPS):
            if not (ranks.everywhere(np.isfinite(x).all()) and self.linearise(equations, x)):
                break
            best = accelerate(correction, x, self._axes, self._accuracy, _ITERATIONS_A_JACOBIAN, patience=2)
            if best.has_converged:
                return best.x
            x = x + correction(x)
        self.discard()
        return None

    def _apply_inverse(self, residual: Array, out: Array) -> None:
        assert self.factor
        self.factor.solve(residual.ravel(), None, out.ravel())
