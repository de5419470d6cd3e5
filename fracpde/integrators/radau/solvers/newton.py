"""Newton's method for the stages of a step, with a Jacobian that is kept for as long as it serves."""

from functools import partial
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array
from fracpde.backends.interface import Backend
from fracpde.errors import ComputationError
from fracpde.integrators.radau.equations import StageEquations, StageProblem
from fracpde.integrators.radau.scales import Scales
from fracpde.integrators.radau.solvers.chattering import ChatteringError, jumps_between
from fracpde.integrators.radau.solvers.full_newton import FullNewton
from fracpde.integrators.radau.solvers.matrices import StageMatrix
from fracpde.integrators.radau.solvers.matrix_cache import MatrixCache
from fracpde.support.saving import Saved
from fracpde.system.components import is_finite

# What is left of the iteration has the same sign in step after step, so it must be far below the tolerance.
_SHARE_OF_TOLERANCE = 0.003
_STAGE_ROUNDING, _WORST_ACCURACY = 4e-15, 3e-6
_MOST_ITERATIONS, _MOST_ITERATIONS_TO_KEEP_A_FACTOR = 12, 8
# Beside a steep slope, a small correction does not prove that the solution is near. A run that has met
# one keeps this accuracy.
_FULL_ACCURACY = 1e-7
_FASTEST_ASSUMED_RATE = 1e-4
_SHARE_THAT_MAY_BE_NOISE = 1e-5
_CHATTERING_SHARE = 0.3


class Stages(NamedTuple):
    """The outcome of an iteration."""

    increments: Array
    constraint_residuals: Array
    scales: Array
    matrix: StageMatrix
    wants_new_matrix: bool
    has_converged: bool
    # The last iteration, from which the estimate of the global error goes on.
    right_side: Array | None
    residual: Array
    change: Array


class StageSolver:
    def __init__(
        self,
        equations: StageEquations,
        matrices: MatrixCache,
        backend: Backend,
        scales: Scales,
        tolerance: float,
    ) -> None:
        self.solves = 0
        self.rate = 1.0
        """The factor by which an iteration last shrank the correction."""
        self._needs_full, self._tolerance = False, tolerance
        self._equations, self._matrices, self._scales = equations, matrices, scales
        self._accuracy = min(max(_SHARE_OF_TOLERANCE * tolerance, _STAGE_ROUNDING), _WORST_ACCURACY)
        self._last_resort = FullNewton(equations, backend, min(self._accuracy, _FULL_ACCURACY))

    def solve(self, problem: StageProblem, guess: Array, is_rough: bool, insists: bool) -> Stages:
        """Iterate from the guess, and raise `ComputationError` if that does not converge.

        With `insists`, a shorter step is not expected to be easier, and each stage may get its own Jacobian.
        After a jump of the data (`is_rough`), that is tried for much longer.
        """
        stages = None if self._needs_full else self._simplified(problem, guess)
        if stages is None and (insists or is_rough or self._needs_full):
            stages = self._full(problem, guess, is_rough)
        if stages is None:
            raise ComputationError(
                f"Newton's iteration did not converge at t = {problem.times[-1]:g}. The solution may blow up "
                "here, or a reaction may jump or be undefined, as sqrt(u) is below 0."
            )
        return stages

    def correct(self, matrix: StageMatrix, residual: Array) -> tuple[Array, Array]:
        self.solves += 1
        return matrix.solve(residual)

    def save(self) -> dict[str, Array]:
        counts, numbers = [self.solves, self._needs_full], [self.rate, self._accuracy]
        return {"counts": np.array(counts), "numbers": np.array(numbers)}

    def restore(self, saved: Saved) -> None:
        self.solves, needs_full = saved["counts"].tolist()
        self.rate, self._accuracy = saved["numbers"].tolist()
        self._needs_full = bool(needs_full)

    def _iterate(
        self, problem: StageProblem, matrix: StageMatrix, increments: Array, limit: int = _MOST_ITERATIONS
    ) -> Stages:
        equations, start, accuracy = self._equations, problem.start, self._accuracy
        right_side, error, has_converged = None, np.inf, False
        for iteration in range(1, limit + 1):
            residual = problem.known - matrix.linear_part(increments)
            if not equations.is_linear:
                right_side = equations.right_side(start + increments, problem.times)
                residual += right_side
            change, constraint_residuals = self.correct(matrix, residual)
            increments = increments + change
            if error > 0.01:
                scales = self._scales.of(start + increments[-1])
            last, error = error, self._scales.relative(change, scales)
            if not error < np.inf:
                break
            if equations.is_linear and matrix.is_direct:
                has_converged = True
            elif iteration == 1:
                # An old rate is trusted less with each step in which it is not measured.
                self.rate = max(self.rate, _FASTEST_ASSUMED_RATE) ** 0.8
                has_converged = error * self.rate <= accuracy * max(1 - self.rate, 0.1) and error < 0.01
            else:
                self.rate = rate = min(error / last, 1.0)
                has_converged = error * rate <= accuracy * max(1 - rate, 0.1)
                # A component that starts from zero takes its first value from another that has just got
                # its own. That looks like divergence, but it is progress.
                is_starting = 0.5 < error < 2.5 and iteration <= len(scales)
                # The first correction also holds what the matrix gets exactly, so the first rate says little.
                is_hopeless = error * rate ** (limit + 1 - iteration) > accuracy * (1 - rate)
                gives_up = is_hopeless and (iteration > 2 or error > 2 * last)
                if gives_up and not (has_converged or is_starting):
                    break
            if has_converged:
                break
        is_slow = iteration >= _MOST_ITERATIONS_TO_KEEP_A_FACTOR
        return Stages(
            increments,
            constraint_residuals,
            scales,
            matrix,
            is_slow,
            has_converged,
            right_side,
            residual,
            change,
        )

    def _simplified(self, problem: StageProblem, guess: Array) -> Stages | None:
        """Try the kept matrix, and then a new one."""
        matrices, middle = self._matrices, len(guess) // 2
        if matrix := matrices.get(problem.size, problem.times[-1]):
            stages = self._iterate(problem, matrix, guess)
            if stages.has_converged:
                if stages.wants_new_matrix:
                    matrices.discard(problem.size)
                return stages
            del matrix, stages
        point = (problem.size, problem.start + guess[middle], problem.times[middle])
        stages = self._iterate(problem, matrices.renew(*point), guess)
        if not (stages.has_converged or matrices.is_coupled) and self._has_feedback():
            matrices.is_coupled = True
            stages = self._iterate(problem, matrices.renew(*point), guess)
        if not stages.has_converged and self.discount_rounding(problem, stages):
            stages = self._iterate(problem, stages.matrix, guess)
        if stages.has_converged or not self._chatters(problem, stages):
            return stages if stages.has_converged else None
        if self._scales.relative(stages.change, stages.scales) > _CHATTERING_SHARE * self._tolerance:
            raise ChatteringError(
                f"A reaction jumps with a field at t = {problem.times[-1]:g}, so that the equations of a "
                "step have no solution."
            )
        return stages

    def _chatters(self, problem: StageProblem, stages: Stages) -> bool:
        """Tell whether the last correction crossed a jump of the right side."""
        if stages.right_side is None or not is_finite(stages.change):
            return False
        right_side = partial(self._equations.right_side, times=problem.times)
        after = problem.start + stages.increments
        weights = 1 / self._scales.by_entry(stages.scales)
        return jumps_between(right_side, after - stages.change, after, weights)

    def _has_feedback(self) -> bool:
        """Tell whether a field reads a later one, which the factors of single fields leave out."""
        equations = self._equations.system.equations
        return any(max(equation.reads, default=0) > row for row, equation in enumerate(equations))

    def _full(self, problem: StageProblem, guess: Array, is_rough: bool) -> Stages | None:
        # The continuation of the last step may have left the range in which such a reaction makes sense.
        still = np.zeros_like(guess)
        self._equations.constrain(still, problem.start, problem.times)
        found = self._last_resort.solve(problem, still, is_rough)
        self.solves += self._last_resort.solves
        self._matrices.factorisations += self._last_resort.factorisations
        self._needs_full = found is not None and self._last_resort.factorisations > 2
        self.rate, self._accuracy = 1.0, min(self._accuracy, _FULL_ACCURACY)
        return found and self._iterate(problem, found[1], found[0], limit=1)._replace(has_converged=True)

    def discount_rounding(self, problem: StageProblem, stages: Stages) -> bool:
        """Raise the scale of any component that holds only the rounding of others, and tell if one does."""
        scales = stages.scales
        if self._equations.is_linear or not scales.min() < _SHARE_THAT_MAY_BE_NOISE * scales.max() < np.inf:
            return False
        states = problem.start + stages.increments
        perturbed = states * (1 + _STAGE_ROUNDING * np.random.default_rng(0).uniform(-1, 1, states.shape))
        right_sides = [self._equations.right_side(x, problem.times) for x in (states, perturbed)]
        noise = self.correct(stages.matrix, right_sides[1] - right_sides[0])[0]
        floor = self._scales.norms(np.abs(noise).max(axis=0)) / self._accuracy
        is_noise = (scales < floor) & (floor < self._scales.present.max())
        self._scales.raise_floor(np.where(is_noise, floor, 0))
        return bool(is_noise.any())
