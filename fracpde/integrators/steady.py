"""Steady fields: the solution of  A u = f(u, t)  for the equations that have no memory term."""

from dataclasses import replace
from typing import NoReturn

import numpy as np
from scipy.sparse import block_diag, csr_array

from fracpde import ranks
from fracpde.arrays import Array, Matrix
from fracpde.backends.interface import Backend
from fracpde.errors import ComputationError, InputError
from fracpde.integrators.constrained import ConstrainedMatrix
from fracpde.integrators.interface import Work
from fracpde.integrators.nonlinear.jacobian import jacobian
from fracpde.integrators.nonlinear.newton import Equations, Newton
from fracpde.integrators.nonlinear.residual import RightSide, without_corrections
from fracpde.support.saving import Saved
from fracpde.system.constraints import Ties
from fracpde.system.equation import System
from fracpde.system.step import Step

_ACCURACY = 1e-11
_PSEUDO_STEPS, _PSEUDO_ACCURACY, _STEP_RATIO = 60, 1e-6, 4.0
_MOST_FAILURES = 6
_RECOVERY_PASSES, _RECOVERED = 3, 1e-3
# Where a limiter acts, its slope is up to −2 times that of the upwinding, so full corrections would diverge.
_DAMPING, _ROUND, _MOST_RELAXATIONS = 0.4, 150, 2000
_LIMITED_ACCURACY, _LIMITED_PASSABLE = 1e-9, 1e-4


def with_steady_start(system: System, backend: Backend) -> System:
    """Return the system with its steady fields in equilibrium with the initial values of the others."""
    if all(equation.memory for equation in system.equations):
        return system
    state = SteadyProblem(system, backend).solve().state
    pairs = zip(system.equations, state, strict=True)
    return replace(system, equations=tuple(replace(equation, initial=u) for equation, u in pairs))


class SteadyState:
    """The `Integrator` and the `StepController` of a problem without time. Its one state is the solution."""

    rejected = 0

    def __init__(self, system: System, backend: Backend) -> None:
        for equation in system.equations:
            if equation.memory:
                raise InputError(f"time.end: it is missing, and {equation.name} changes in time. Give it.")
        problem = SteadyProblem(system, backend)
        self.current = problem.solve()
        self.work = Work(problem.factorisations, 0, problem.solves)

    def interpolate(self, t: float) -> Array:
        return self.current.state

    def save(self) -> dict[str, Array]:
        return {}

    def restore(self, saved: Saved) -> None:
        """The solution has been found again."""

    def prepare(self) -> None:
        """No step follows."""

    def _no_step(self, *_: object) -> NoReturn:
        raise LookupError("A steady problem takes no steps.")

    next_step = step = accepts = accept = _no_step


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
        held = [np.arange(size) if equation.memory else equation.prescribed for equation in equations]
        self._held = np.concatenate([row * size + nodes for row, nodes in enumerate(held)])
        self._ties = Ties.stacked([None if each.memory else each.ties for each in equations], size)
        self._place = f"fields.{', '.join(equations[row].name for row in self._steady)}"

    @np.errstate(all="ignore")
    def solve(self) -> Step:
        """Return the solution as step 0, with its residuals. Refuse a problem with no unique solution."""
        if (upwinded := without_corrections(self._system)) is not self._system:
            return self._step(self._with_limiter(SteadyProblem(upwinded, self._backend)))
        guess = self._system.initial_state()
        guess[self._steady] = self._system.with_prescribed(guess, 0.0)[self._steady]
        self._residual(guess)  # Data that cannot be evaluated are reported as such.
        equations = Equations(self._residual, self._matrix, self._held, self._ties)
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
        equations, newton.factor = (
            Equations(self._residual, self._matrix, self._held, self._ties),
            upwinded.factor,
        )
        damping, least, error = _DAMPING, np.inf, np.inf
        for count in range(1, _MOST_RELAXATIONS + 1):
            if count % _ROUND == 0:  # A round that has not helped needs more damping.
                damping, least = damping * (1 if error < least / 2 else 0.7), min(error, least)
                if upwinded._is_nonlinear() and not newton.linearise(equations, state):
                    break
            assert newton.factor
            change = np.zeros_like(state)
            newton.factor.solve(self._residual(state).ravel(), None, change.ravel())
            sizes = self._system.norms(state)
            error = float((self._system.norms(change) / np.where(sizes > 0, sizes, 1)).max())
            if not error > _LIMITED_ACCURACY:
                break
            state = state + damping * change
        if not error <= _LIMITED_PASSABLE:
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
        rate = ranks.maximum(float(ranks.owned_entries(rates).max())) or 1.0
        solution, failures = None, 0
        for count in range(1, _PSEUDO_STEPS + 1):
            step = self._backward_euler(state, rate)
            stepper.discard()
            if (after := stepper.solve(step, state)) is None:
                after = stepper.solve_undamped(step, state)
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
            residual, lambda x: csr_array(self._matrix(x) + rate * self._mass), self._held, self._ties
        )

    def _is_regular(self, newton: Newton, equations: Equations, state: Array) -> bool:
        """Tell whether solving J x = J v gives v back. A singular J loses the part of v in its null space."""
        if (newton.factor is None or self._is_nonlinear()) and not newton.linearise(equations, state):
            return False
        assert newton.factor
        sizes = self._system.norms(state)[:, None]
        scale = np.broadcast_to(np.where(sizes > 0, sizes, 1), state.shape).ravel()
        error = scale * np.random.default_rng(0).uniform(1, 2, state.size)
        error[self._held] = 0
        if self._ties:
            self._ties.impose(error)
        ranks.update_ghosts(error)
        matrix, change = self._matrix(state), np.zeros(state.size)
        try:
            for _ in range(_RECOVERY_PASSES):
                change[:] = 0
                newton.factor.solve(matrix @ error, None, change)
                error -= change
        except ComputationError:
            return False
        return ranks.everywhere(np.abs(error / scale).max() < _RECOVERED)
