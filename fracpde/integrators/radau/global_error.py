"""The error that a run has accumulated, which control of each step cannot bound.

A step's polynomial satisfies the equations at the nodes, and leaves a defect between them. The error e
solves the linearised equations with that defect as its source:

    Σ_j M_j K_j(∂t) e + A e − J e = −defect.

They are solved with the same steps and the same factors. The defect is replaced by its L² projection onto
the polynomials that the nodes determine, which keeps all the moments that last beyond the step. What
Newton's iteration has left is a source too.
"""

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.attempt import attempt
from fracpde.integrators.radau.equations import StageEquations, StageProblem
from fracpde.integrators.radau.scales import Scales
from fracpde.integrators.radau.solvers.newton import Stages, StageSolver
from fracpde.support.saving import Saved
from fracpde.system.components import inner
from fracpde.system.step import Step

# What an iteration leaves compounds from step to step, so n steps share this part of the error between them.
_ACCURACY, _FEWEST_SHARES, _MOST_ITERATIONS = 0.2, 20, 10
_LONGEST_DIFFERENCE = 1e-7
# An error far beyond the solution's size says no more than one of that size, and must not overflow.
_LARGEST_ERROR = 1e6


class ErrorTransport:
    """Carries the defects of the accepted steps through the linearised equations."""

    nodal_keys = ("error", "increments", "slope")

    def __init__(
        self, equations: StageEquations, newton: StageSolver, scales: Scales, tolerance: float
    ) -> None:
        self._equations, self._newton, self._scales, self._tolerance = equations, newton, scales, tolerance
        tableau = equations.tableau
        self._check_basis = tableau.basis(tableau.check_points)
        self._projected = np.outer(tableau.projected_power, tableau.leading)
        self._error = np.zeros(equations.size, equations.dtype)
        self._increments = np.zeros((tableau.stages, equations.size), equations.dtype)
        """Those of the last step, less the part that is a shift in time."""
        self._size, self._slope = 0.0, np.zeros_like(self._error)

    def advance(self, problem: StageProblem, stages: Stages, start: Step, is_rough: bool) -> Array:
        """Return the error at the nodes of the step from `start`. Call it before the histories advance."""
        equations, size = self._equations, problem.size
        # The polynomial of a step that begins with a jump means nothing between its nodes.
        paths = [None if is_rough else stages.increments[:, term.columns] for term in equations.terms]
        known, increments = stages.residual.copy(), np.zeros_like(self._increments)
        for term, path in zip(equations.terms, paths, strict=True):
            known[:, term.rows] -= term.multiply(term.history.error_past(size, path))
        equations.subtract_stiffness(
            known, self._error[None] if is_rough else self._error + self._projected @ stages.increments
        )
        slopes, shifted = equations.tableau.derivative @ stages.increments / size, increments
        if self._scales.relative(self._error, stages.scales) < _LARGEST_ERROR:
            # The coefficients may make no sense beside the solution.
            with attempt():
                if not is_rough:
                    known += self._defect(problem, stages, start.time)
                    shifted = self._shifted(slopes, stages.scales)
                    increments = shifted + self._increments * (size / (self._size or size))
                accuracy = _ACCURACY / max(start.number, _FEWEST_SHARES)
                increments = self._solve(problem, stages, known, increments, accuracy)
        for term, path in zip(equations.terms, paths, strict=True):
            term.history.advance_error(size, path, increments[:, term.columns])
        errors = self._error + increments
        self._error, self._increments, self._size = errors[-1], increments - shifted, size
        self._slope = slopes[-1]
        return errors

    def save(self) -> dict[str, Array]:
        vectors = {"error": self._error, "increments": self._increments, "slope": self._slope}
        return vectors | {"size": np.array(self._size)}

    def restore(self, saved: Saved) -> None:
        self._error, self._increments, self._slope = (saved[key] for key in self.nodal_keys)
        self._size = float(saved["size"])

    def _shifted(self, slopes: Array, scales: Array) -> Array:
        """Return the increments of the part of the error that is a shift of the solution in time.

        That is what a front or an oscillation accumulates, so the rest is far easier to guess.
        """
        weighted = self._slope / (entries := self._scales.by_entry(scales))
        delay = inner(weighted, self._error / entries) / (inner(weighted, weighted) + 1e-300)
        return delay * (slopes - self._slope) if np.isfinite(delay) else np.zeros_like(slopes)

    def _defect(self, problem: StageProblem, stages: Stages, time: float) -> Array:
        """Return the part of the projected defect that comes from the right side and the load."""
        equations, tableau, size = self._equations, self._equations.tableau, problem.size
        times = (time + size * tableau.check_points).tolist()
        samples = equations.loads([*problem.times, *times])
        if stages.right_side is not None:
            # The right side is known on the path of the last iterate, so the rest is sampled there too.
            states = problem.start + self._check_basis @ (stages.increments - stages.change)
            samples += np.concatenate([stages.right_side, equations.right_side(states, times)])
        return tableau.projection_defect @ samples

    def _solve(
        self, problem: StageProblem, stages: Stages, known: Array, increments: Array, accuracy: float
    ) -> Array:
        equations, relative = self._equations, self._scales.relative
        states = problem.start + (stages.increments - stages.change)
        rate, last, unshifted = self._newton.rate, None, stages.right_side
        # A limiter has no derivative that would hold for an error of finite size, so it is held fixed.
        if equations.has_limiter:
            rate, unshifted = 1.0, equations.right_side(states, problem.times, limited=False)
        # Over a share of the scales, a difference would be lost in the rounding of a datum.
        sizes = np.maximum(stages.scales, self._scales.norms(problem.start))
        for _ in range(_MOST_ITERATIONS):
            shift = increments + stages.change
            residual = known - stages.matrix.linear_part(shift)
            if unshifted is not None:
                shift += self._error
                share = _LONGEST_DIFFERENCE / max(relative(shift, sizes), _LONGEST_DIFFERENCE)
                shifted = equations.right_side(states + share * shift, problem.times, limited=False)
                residual += (shifted - unshifted) / share
            change = self._newton.correct(stages.matrix, residual)[0]
            if unshifted is None or equations.is_linear_without_limiter:
                return increments + change
            length, image = relative(change, stages.scales), increments + change
            if not length < np.inf:
                return np.zeros_like(increments)
            increments = image
            if last is not None:
                # The secant method along the last two corrections, which also damps them if they diverge.
                rate = length / last[0]
                increments = image - _mixing(last[1], change, self._scales.by_entry(stages.scales)) * (
                    image - last[2]
                )
            if rate * length <= accuracy * max(
                relative(self._error + increments, stages.scales), self._tolerance
            ):
                break
            last = length, change, image
        return increments


def _mixing(old: Array, new: Array, scales: Array) -> float:
    """Return the share of the old correction in the shortest affine combination of the two."""
    old, new = old / scales, new / scales
    difference = new - old
    return inner(difference, new) / (inner(difference, difference) + 1e-300)
