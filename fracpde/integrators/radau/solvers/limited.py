"""The stages of a step with a flux limiter, by Anderson's acceleration.

The limiter has no useful Jacobian, so Newton's matrix holds the upwinding in full. The plain iteration then
converges the more slowly the further the flow goes in a step, and neither a new matrix nor, at a low order,
a shorter step would help. Every iterate keeps the mass.
"""

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.nonlinear.anderson import Mixer
from fracpde.integrators.radau.equations import StageProblem
from fracpde.integrators.radau.solvers.matrices import StageMatrix
from fracpde.integrators.radau.solvers.newton import Stages, StageSolver

_MOST_ITERATIONS, _PATIENCE, _DEPTH = 80, 12, 10
# In long steps, full corrections cycle between the branches of the limiter.
_UNDAMPED, _DAMPING = 10, 0.4
# As shares of the tolerance: the aim, and what passes if the iteration stalls at a switch of the limiter.
# What is left enters the estimate of the local error, and steps grow only if that is far below the tolerance.
_AIM, _PASSABLE = 0.001, 0.1


class LimitedStageSolver(StageSolver):
    """A `StageSolver` for systems that have a `FluxCorrection`."""

    def _iterate(
        self, problem: StageProblem, matrix: StageMatrix, increments: Array, limit: int = _MOST_ITERATIONS
    ) -> Stages:
        equations, mixer, damping = self._equations, Mixer(_DEPTH), 1.0
        best, least, error = None, np.inf, np.inf
        for iteration in range(1, limit + 1):
            right_side = equations.right_side(problem.start + increments, problem.times)
            residual = problem.known - matrix.linear_part(increments) + right_side
            change, constraints = self.correct(matrix, residual)
            image = increments + change
            if error > 0.01:
                scales = self._scales.of(problem.start + image[-1])
            error = self._scales.relative(change, scales)
            if error < least or best is None:
                least = error
                best = Stages(
                    image, constraints, scales, matrix, iteration, False, right_side, residual, change
                )
            if not _AIM * self._tolerance < error < np.inf or iteration >= best.iterations + _PATIENCE:
                break
            if iteration == _UNDAMPED:
                mixer, damping = Mixer(_DEPTH), _DAMPING
            increments = mixer(
                increments + damping * change, change / self._scales.by_entry(scales, change.shape[1])
            )
        assert best
        self.rate = 1.0
        # A count of 1 keeps the matrix, however long the iteration took.
        return best._replace(has_converged=least <= _PASSABLE * self._tolerance, iterations=1)
