"""Newton's method for implicit steps and steady states. It keeps its factor while that converges quickly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array, Matrix
from fracpde.backends.interface import Backend
from fracpde.integrators.attempt import attempt
from fracpde.integrators.nonlinear.anderson import (
    Axes,
    Correction,
    Limits,
    accelerate,
    converged,
    damped_step,
    first_sizes,
)
from fracpde.system.components import is_finite
from fracpde.system.constrained_matrix import ConstrainedMatrix
from fracpde.system.constraints import Constraints

_JACOBIANS = 30
_ITERATIONS_A_JACOBIAN = 10
_MOST_ITERATIONS_TO_KEEP_A_FACTOR = 5
_UNDAMPED_STEPS = 200


class Equations(NamedTuple):
    """residual(x) = 0 in all rows but the prescribed ones, where x keeps the values of the guess."""

    residual: Callable[[Array], Array]
    matrix: Callable[[Array], Matrix]
    """Gives minus the derivative of the residual by the flattened x, or an approximation of it."""
    constraints: Constraints
    """The guess must obey them."""


def correction_by(residual: Callable[[Array], Array], solve: Callable[[Array, Array], object]) -> Correction:
    """Return the function from x to its correction. `solve(residual, out)` applies an approximate inverse."""

    def correction(x: Array) -> Array:
        change = np.zeros_like(x)
        with attempt() as failures:
            solve(residual(x), change)
        if failures:  # An iterate may stray to where the coefficients make no sense.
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
        with attempt() as failures:
            self.factor = ConstrainedMatrix(
                equations.matrix(x), equations.constraints, self._backend.factorise_coupled
            )
        if failures:
            self.discard()
            return False
        self.point = x.copy()
        self.factorisations += 1
        return True

    def solve(self, equations: Equations, x: Array, is_damped: bool = True) -> Array | None:
        """Iterate from the guess x with a line search. Return None without convergence.

        Without damping, each step is a full one with a new matrix, even if the error grows. A front of
        nonlinear diffusion needs that, since it moves by one cell in each.
        """
        correction = correction_by(equations.residual, self.apply_inverse)
        limits = Limits(self._accuracy, _ITERATIONS_A_JACOBIAN, patience=2)
        for _ in range(_JACOBIANS if is_damped else _UNDAMPED_STEPS):
            is_fresh = self.factor is None or not is_damped
            if is_fresh and not (is_finite(x) and self.linearise(equations, x)):
                break
            best = accelerate(correction, x, first_sizes(correction, self._axes), limits)
            if (solution := converged(best, self._accuracy)) is not None:
                if best.iterations > _MOST_ITERATIONS_TO_KEEP_A_FACTOR and not is_fresh:
                    self.discard()
                return solution
            progress: Array | None = best.x
            if not is_damped:
                progress = x + correction(x)
            elif best.iterations <= 1 and is_fresh:
                progress = damped_step(correction, x, self._axes)
            self.discard()
            if progress is None:
                break
            x = progress
        return None

    def apply_inverse(self, residual: Array, out: Array) -> None:
        assert self.factor
        self.factor.solve(residual.ravel(), None, out.ravel())
