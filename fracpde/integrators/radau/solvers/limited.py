"""The stages of a step with a flux limiter, by Anderson's acceleration.

The limiter has no useful Jacobian, so Newton's matrix holds the upwinding in full. The plain iteration then
converges the more slowly the further the flow goes in a step, and neither a new matrix nor, at a low order,
a shorter step would help. Every iterate keeps the mass.
"""

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.nonlinear.anderson import Limits, accelerate
from fracpde.integrators.radau.equations import StageProblem
from fracpde.integrators.radau.solvers.matrices import StageMatrix
from fracpde.integrators.radau.solvers.newton import Stages, StageSolver

_MOST_ITERATIONS, _PATIENCE, _DEPTH = 80, 12, 10
# In long steps, full corrections cycle between the branches of the limiter.
_UNDAMPED_ITERATIONS, _DAMPING = 10, 0.4
# As shares of the tolerance: the aim, and what passes if the iteration stalls at a switch of the limiter.
# What is left enters the estimate of the local error, and steps grow only if that is far below the tolerance.
_AIM, _LARGEST_STALL = 0.001, 0.1
_NOISE = 1e-12
"""As a share of a field's size, which a datum may put far above its scale."""


class LimitedStageSolver(StageSolver):
    """A `StageSolver` for systems that have a `FluxCorrection`."""

    def _simplified(self, problem: StageProblem, guess: Array) -> Stages | None:
        # The acceleration would converge with the matrix of quite another flow, but the error's would not.
        if not self._equations.is_linear_without_limiter:
            middle = len(guess) // 2
            self._matrices.discard_if_outdated(
                problem.size, problem.start + guess[middle], problem.times[middle]
            )
        return super()._simplified(problem, guess)

    def _iterate(
        self, problem: StageProblem, matrix: StageMatrix, increments: Array, limit: int = _MOST_ITERATIONS
    ) -> Stages:
        equations, last = self._equations, list[Array]()

        def correction(x: Array) -> Array:
            right_side = equations.right_side(problem.start + x, problem.times)
            residual = problem.known - matrix.linear_part(x) + right_side
            last[:] = x, right_side, residual, *self.correct(matrix, residual)
            return last[3]

        def scale(x: Array, change: Array) -> Array:
            return self._scales.by_entry(self._scales.of(problem.start + x[-1] + change[-1]))

        noise = _NOISE * self._scales.relative(problem.start, self._scales.present)
        limits = Limits(
            max(_AIM * self._tolerance, min(noise, _LARGEST_STALL * self._tolerance)),
            min(limit, _UNDAMPED_ITERATIONS),
            _PATIENCE,
        )
        best = accelerate(correction, increments, scale, limits, _DEPTH)
        if limits.accuracy < best.error < np.inf and limit > limits.iterations:
            limits = limits._replace(iterations=limit - limits.iterations)
            best = accelerate(correction, best.x, scale, limits, _DEPTH, _DAMPING)
        if last[0] is not best.x:
            correction(best.x)
        x, right_side, residual, change, constraints = last
        scales, self.rate = self._scales.of(problem.start + x[-1] + change[-1]), 1.0
        has_converged = best.error <= _LARGEST_STALL * self._tolerance
        return Stages(
            x + change, constraints, scales, matrix, False, has_converged, right_side, residual, change
        )
