"""Steady fields: the solution of  A u = f(u, t)  for the equations that have no memory term."""

from dataclasses import replace

import numpy as np
from scipy.sparse import block_diag, csr_array

from fracpde.arrays import Array, Matrix
from fracpde.backends.interface import Backend
from fracpde.errors import ComputationError, InputError
from fracpde.integrators.attempt import attempt
from fracpde.integrators.interface import Work
from fracpde.integrators.nonlinear.anderson import Limits, accelerate
from fracpde.integrators.nonlinear.newton import Equations, Newton, correction_by
from fracpde.integrators.run import Run
from fracpde.system.components import largest
from fracpde.system.constrained_matrix import ConstrainedMatrix
from fracpde.system.constraints import Constraints
from fracpde.system.derivatives.jacobian import jacobian
from fracpde.system.equation import System
from fracpde.system.right_side import RightSide, without_corrections
from fracpde.system.step import Step

_ACCURACY = 1e-11
_PSEUDO_STEPS, _PSEUDO_ACCURACY, _STEP_RATIO = 60, 1e-6, 4.0
_MOST_FAILURES = 6
_RECOVERY_PASSES, _RECOVERED = 3, 1e-3
# Where a limiter acts, its slope is up to −2 times that of the upwinding, so full corrections would diverge.
_DAMPING, _RELAXATIONS_A_ROUND, _MOST_ROUNDS = 0.4, 150, 13
_LIMITED_ACCURACY, _LARGEST_STALL = 1e-9, 1e-4


def with_steady_start(system: System, backend: Backend) -> System:
    """Return the system with its steady fields in equilibrium with the initial values of the others."""
    if all(equation.memory for equation in system.equations):
        return system
    state = SteadyProblem(system, backend).solve().state
    pairs = zip(system.equations, state, strict=True)
    return replace(system, equations=tuple(replace(equation, initial=u) for equation, u in pairs))


def solve_steady(system: System, backend: Backend) -> Run:
    """Solve a problem without time."""
    for equation in system.equations:
        if equation.memory:
            raise InputError(f"time.end: it is missing, and {equation.name} changes in time. Give it.")
    problem = SteadyProblem(system, backend)
    return Run(problem.solve(), Work(problem.factorisations, 0, problem.solves))


class SteadyProblem:
    """The equations without memory at t = 0. The other fields keep their initial values.

    The initial values of the steady fields are the first guess, which decides between several solutions.
    """

    def __init__(self, system: System, backend: Backend) -> None:
        self._system, self._backend = system, backend
        self.factorisations = self.solves = 0
        self.factor: ConstrainedMatrix | None = None
        equations, size = system.equations, len(system.equations[0].initial)
        self._steady = [row for row, equation in enumerate(equations) if not equation.memory]
        self._right_sides = [RightSide(system, row, backend) for row in range(len(equations))]
        self._stiffness = csr_array(block_diag([equation.stiffness for equation in equations]))
        self._mass = csr_array(block_diag([equation.mass for equation in equations]))
        held = [Constraints(np.arange(size)) if each.memory else each.constraints for each in equations]
        self._constraints = Constraints.stacked(held, size)
        self._place = f"fields.{', '.join(equations[row].name for row in self._steady)}"

    @np.errstate(all="ignore")
    def solve(self) -> Step:
        """Return the solution as step 0, with its residuals. Refuse a problem with no unique solution."""
        if (upwinded := without_corrections(self._system)) is not self._system:
            return self._step(self._with_limiter(SteadyProblem(upwinded, self._backend)))
        guess = self._system.initial_state()
        guess[self._steady] = self._system.with_prescribed(guess, 0.0)[self._steady]
        self._residual(guess)  # Data that cannot be evaluated are reported as such.
        equations = Equations(self._residual, self._matrix, self._constraints)
        newton = Newton(self._backend, (1,), _ACCURACY)
        state = newton.solve(equations, guess)
        if state is None and self._is_nonlinear():
            state = self._by_pseudo_time(newton, equations, guess)
        if state is None and self._is_nonlinear():
            raise ComputationError(
                f"{self._place}: no steady state was found. There may be none, as when nothing balances a "
                "source. Give an `initial` value near the solution, or run the problem in time."
            )
        if state is None or not self._is_regular(newton, equations, state):
            raise InputError(
                f"{self._place}: the steady problem has no unique solution, since nothing fixes the level of "
                "the field in some part of the mesh. Give a boundary there a `value` or a `transfer`, or "
                "give the field an `order`."
            )
        self.factorisations += newton.factorisations
        self.factor = newton.factor
        return self._step(state)

    def _with_limiter(self, upwinded: "SteadyProblem") -> Array:
        """Start from the solution with full upwinding, and relax. Faster iterations cycle at the switches."""
        state, newton = upwinded.solve().state, Newton(self._backend, (1,), _ACCURACY)
        newton.factor, equations = upwinded.factor, Equations(self._residual, self._matrix, self._constraints)
        limits = Limits(_LIMITED_ACCURACY, _RELAXATIONS_A_ROUND, _RELAXATIONS_A_ROUND)
        correction, damping, error = correction_by(self._residual, newton.apply_inverse), _DAMPING, np.inf

        def scale(x: Array, change: Array) -> Array:
            return np.where((sizes := self._system.blocks.norms(x)) > 0, sizes, 1)[:, None]

        for _ in range(_MOST_ROUNDS):
            last, (state, change, error, _) = error, accelerate(correction, state, scale, limits, 0, damping)
            if error <= _LIMITED_ACCURACY or (
                upwinded._is_nonlinear() and not newton.linearise(equations, state)
            ):
                break
            damping *= 1 if error < last / 2 else 0.7  # A round that has not helped needs more damping.
        if not error <= _LARGEST_STALL:
            raise ComputationError(
                f"{self._place}: the iteration for the stabilised steady state stalled at a change of "
                f"{error:.1e}. Refine the mesh, or run the problem in time."
            )
        self.factorisations += upwinded.factorisations + newton.factorisations
        self.solves += upwinded.solves
        return state + change  # A full correction closes the mass balance.

    def _step(self, state: Array) -> Step:
        rows = zip(self._system.equations, self._residual(state), strict=True)
        residuals = tuple(-row[equation.prescribed] for equation, row in rows)
        products = tuple(right_side.varying_products(state, 0.0) for right_side in self._right_sides)
        return Step(0, 0.0, state, residuals, products)

    def _residual(self, state: Array) -> Array:
        self.solves += 1  # Each residual of an iteration is followed by one solve.
        residual = -(self._stiffness @ state.ravel()).reshape(state.shape)
        for row in self._steady:
            self._right_sides[row].add_to(residual[row], state, 0.0)
            if (load := self._system.equations[row].load_at(0.0)) is not None:
                residual[row] += load
        return residual

    def _matrix(self, state: Array) -> Matrix:
        return csr_array(self._stiffness - jacobian(self._system, state, 0.0))

    def _is_nonlinear(self) -> bool:
        return any(self._system.equations[row].reads & set(self._steady) for row in self._steady)

    def _by_pseudo_time(self, newton: Newton, equations: Equations, state: Array) -> Array | None:
        """Follow M du/dt = residual(u) by growing backward Euler steps, until Newton's method takes over."""
        stepper = Newton(self._backend, (1,), _PSEUDO_ACCURACY)
        rates = np.abs(self._matrix(state).diagonal()) / self._mass.diagonal()
        rate = largest(rates) or 1.0
        solution, failures = None, 0
        for count in range(1, _PSEUDO_STEPS + 1):
            step = self._backward_euler(state, rate)
            stepper.discard()
            if (after := stepper.solve(step, state)) is None:
                after = stepper.solve(step, state, is_damped=False)
            if (failures := failures + (after is None)) > _MOST_FAILURES:  # It blows up.
                break
            state, rate = (state, rate * _STEP_RATIO**2) if after is None else (after, rate / _STEP_RATIO)
            if count % 5 == 0 and (solution := newton.solve(equations, state)) is not None:
                break
        self.factorisations += stepper.factorisations
        return solution

    def _backward_euler(self, start: Array, rate: float) -> Equations:
        def residual(x: Array) -> Array:
            return self._residual(x) - rate * (self._mass @ (x - start).ravel()).reshape(x.shape)

        return Equations(
            residual, lambda x: csr_array(self._matrix(x) + rate * self._mass), self._constraints
        )

    def _is_regular(self, newton: Newton, equations: Equations, state: Array) -> bool:
        """Tell whether solving J x = J v gives v back. A singular J loses the part of v in its null space."""
        if (newton.factor is None or self._is_nonlinear()) and not newton.linearise(equations, state):
            return False
        assert newton.factor
        sizes = self._system.blocks.norms(state)[:, None]
        scale = np.broadcast_to(np.where(sizes > 0, sizes, 1), state.shape).ravel()
        error = scale * np.random.default_rng(0).uniform(1, 2, state.size)
        self._constraints.impose(error)
        matrix, change = self._matrix(state), np.zeros(state.size)
        with attempt() as failures:
            for _ in range(_RECOVERY_PASSES):
                change[:] = 0
                newton.factor.solve(matrix @ error, None, change)
                error -= change
        return not failures and largest(np.abs(error / scale)) < _RECOVERED
