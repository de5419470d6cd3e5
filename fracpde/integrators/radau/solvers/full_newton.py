"""The last resort for the stages of a step: Newton's method with a Jacobian for each stage.

One Jacobian cannot serve all stages where a slope changes by orders of magnitude within the step, as that of
sqrt(u) or of u / (K + u) does at a front. Shorter steps would hardly help there. The stages then do not
decouple, so this costs several times as much as the usual matrices.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.sparse import block_diag, csr_array, eye_array, kron

from fracpde.arrays import Array, Matrix
from fracpde.backends.interface import Backend
from fracpde.integrators.nonlinear.newton import Equations, Newton
from fracpde.integrators.radau.driven import DrivenHistory
from fracpde.integrators.radau.equations import StageEquations, StageProblem
from fracpde.system.constrained_matrix import ConstrainedMatrix
from fracpde.system.constraints import Constraints
from fracpde.system.derivatives.jacobian import jacobian


class AllStages:
    """Implements `StageMatrix` with the factor of all stages at once."""

    def __init__(self, equations: StageEquations, size: float, factor: ConstrainedMatrix) -> None:
        self._factor, self.linear_part = factor, partial(equations.linear_part, size)
        self.nbytes, self.is_direct = factor.solver.nbytes, not factor.solver.wants_guess

    def solve(self, residual: Array) -> tuple[Array, Array]:
        change = np.zeros_like(residual)
        return change, self._factor.solve(residual.flatten(), None, change.ravel()).reshape(len(change), -1)


class FullNewton:
    def __init__(self, equations: StageEquations, backend: Backend, accuracy: float) -> None:
        self.factorisations = self.solves = 0
        """These count the work of the last call of `solve`."""
        self._equations, self._backend, self._accuracy = equations, backend, accuracy

    def solve(self, problem: StageProblem, guess: Array, is_rough: bool) -> tuple[Array, AllStages] | None:
        """Return the increments and the last matrix, or None without convergence."""
        equations, stages = self._equations, len(guess)
        shape = (stages, len(equations.system.blocks), -1)

        def residual(states: Array) -> Array:
            self.solves += 1
            states = states.reshape(guess.shape)
            left = equations.linear_part(problem.size, states - problem.start)
            return (problem.known - left + equations.right_side(states, problem.times)).reshape(shape)

        constraints = Constraints.stacked([equations.system.constraints] * stages, equations.size)
        stacked = Equations(residual, partial(self._matrix, problem.size, problem.times), constraints)
        self.solves, newton = 0, Newton(self._backend, (0, 2), self._accuracy)
        first = (problem.start + guess).reshape(shape)
        states = newton.solve(stacked, first)
        if states is None and is_rough:
            states = newton.solve(stacked, first, is_damped=False)
        factor = newton.factor
        if states is not None and factor is None and newton.linearise(stacked, states):
            factor = newton.factor
        self.factorisations = newton.factorisations
        if states is None or factor is None:
            return None
        return states.reshape(guess.shape) - problem.start, AllStages(equations, problem.size, factor)

    def _matrix(self, size: float, times: Sequence[float], states: Array) -> Matrix:
        equations = self._equations
        stiffness, masses = equations.flat_matrices
        pairs = zip(states.reshape(-1, *equations.shape), times, strict=True)
        matrix = block_diag([stiffness - jacobian(equations.system, *pair) for pair in pairs], format="csr")
        for term, mass in zip(equations.terms, masses, strict=True):
            if term.variable:
                block = term.variable.all_stages(mass, term.columns)
                if isinstance(term.history, DrivenHistory):
                    block = block @ kron(term.history.of_increments(size), eye_array(equations.size))
                matrix = matrix + block
            else:
                matrix = matrix + kron(term.history.matrix(size), mass, format="csr")
        return csr_array(matrix)
