"""The equations without memory at t = 0, and backward Euler steps of  M du/dt = residual(u)."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array

from fracpde.arrays import Array, Matrix
from fracpde.backends.interface import Backend
from fracpde.errors import warn
from fracpde.integrators.attempt import attempt
from fracpde.integrators.interface import Work
from fracpde.integrators.nonlinear.newton import Equations, Newton, correction_by
from fracpde.system.components import largest, total
from fracpde.system.constraints import Constraints
from fracpde.system.derivatives.jacobian import jacobian
from fracpde.system.differences import DifferenceForm
from fracpde.system.equation import Equation, System
from fracpde.system.right_side import RightSide
from fracpde.system.step import Step

ACCURACY = 1e-11
_RESTARTS, _LARGEST_CORRECTION = 12, 1e-6
_RECOVERY_PASSES, _RECOVERY_ACCURACY = 3, 1e-3
# What the free nodes make or lose, as a share of all that passes between the nodes: the aim, and the limit.
_IMBALANCE, _LARGEST_IMBALANCE, _BALANCING_PASSES = 1e-8, 1e-4, 12
_EPS = np.finfo(float).eps


class SteadyEquations:
    """The other fields keep their initial values. The guess has the prescribed ones."""

    def __init__(self, system: System, backend: Backend) -> None:
        self.system, self._backend, equations = system, backend, system.equations
        self.rows = [row for row, equation in enumerate(equations) if not equation.memory]
        self.place = f"fields.{', '.join(equations[row].name for row in self.rows)}"
        self.is_coupled = any(equations[row].reads & set(self.rows) for row in self.rows)
        """Whether the matrix may depend on the state, or hold more than transport and loss."""
        self.guess = system.initial_state()
        self.guess[self.rows] = system.with_prescribed(self.guess, 0.0)[self.rows]
        size = system.nodes
        held = [Constraints(np.arange(size)) if each.memory else each.constraints for each in equations]
        self.constraints = Constraints.stacked(held, size)
        self._right_sides = {row: RightSide(system, row, backend) for row in self.rows}
        self._forms = {
            row: DifferenceForm(equations[row].stiffness, equations[row].leakage) for row in self.rows
        }
        self._stiffness = csr_array(block_diag([equation.stiffness for equation in equations]))
        self._newtons: list[Newton] = []
        self.solves = 0

    @property
    def work(self) -> Work:
        return Work(sum(newton.factorisations for newton in self._newtons), 0, self.solves)

    @cached_property
    def mass(self) -> Matrix:
        """That of the pseudo-time. It is lumped where the degree allows, so that short steps keep signs."""
        mass = csr_array(block_diag([equation.mass for equation in self.system.equations]))
        sums = mass.sum(axis=1)
        return mass if largest(mass.diagonal() / 2 - sums) > 0 else csr_array(diags_array(sums))

    def newton(self, accuracy: float = ACCURACY) -> Newton:
        self._newtons.append(Newton(self._backend, (1,), accuracy))
        return self._newtons[-1]

    def residual(self, state: Array) -> Array:
        self.solves += 1  # Each residual of an iteration is followed by one solve.
        residual = np.zeros_like(state)
        for row in self.rows:
            self._right_sides[row].add_to(residual[row], state, 0.0)
            if (load := self.system.equations[row].load_at(0.0)) is not None:
                residual[row] += load
            residual[row] -= self._forms[row].sums * state[row]
            residual[row] -= self._forms[row].between_nodes(state[row])
        return residual

    def matrix(self, state: Array) -> Matrix:
        return csr_array(self._stiffness - jacobian(self.system, state, 0.0))

    def step_from(self, start: Array, rate: float) -> Equations:
        """Return the equations of a step of the length 1/rate. At the rate 0 they are the steady ones."""
        if not rate:
            return Equations(self.residual, self.matrix, self.constraints)

        def residual(x: Array) -> Array:
            return self.residual(x) - rate * (self.mass @ (x - start).ravel()).reshape(x.shape)

        return Equations(residual, lambda x: csr_array(self.matrix(x) + rate * self.mass), self.constraints)

    def solve(
        self, newton: Newton, start: Array, rate: float, is_damped: bool = True, guess: Array | None = None
    ) -> Array | None:
        """Return the end of that step, or None. `newton` is left with a factor that serves there.

        Newton's method judges by the sizes and the rounding of its first iterate, which may be far too large.
        """
        step = self.step_from(start, rate)
        state: Array | None = start if guess is None else guess
        newton.discard()
        for _ in range(_RESTARTS):
            state = None if state is None else newton.solve(step, state, is_damped)
            if state is None or not self.is_coupled:
                return state
            if not (newton.factor and rate) and not newton.linearise(step, state):
                return None
            sizes = np.maximum(self.norms(start), self.norms(state))
            change = self.norms(correction_by(step.residual, newton.apply_inverse)(state))
            if (change <= _LARGEST_CORRECTION * sizes + 64 * _EPS * sizes.max()).all():
                return state
            newton.discard()
        return None

    def norms(self, state: Array) -> Array:
        return self.system.blocks.norms(state)

    def sizes(self, state: Array) -> Array:
        """Return a column with the size of each field. One that is zero gets that of the largest."""
        sizes = self.norms(state)
        return np.where(sizes > 0, sizes, sizes.max() or 1)[:, None]

    def is_isolated(self, newton: Newton, state: Array) -> bool:
        """Tell whether solving J x = J v gives v back. A singular J loses the part of v in its null space."""
        if newton.factor is None and not newton.linearise(self.step_from(state, 0), state):
            return False
        sizes, others = self.sizes(state), jacobian(self.system, state, 0.0)
        error, change = sizes * np.random.default_rng(0).uniform(1, 2, state.shape), np.zeros_like(state)
        self.constraints.impose(error.ravel())
        with attempt() as failures:
            for _ in range(_RECOVERY_PASSES):
                change[:] = 0
                newton.apply_inverse(self._times_matrix(error, others), change)
                error -= change
                if largest(np.abs(error / sizes)) < _RECOVERY_ACCURACY**2:
                    break
        return not failures and largest(np.abs(error / sizes)) < _RECOVERY_ACCURACY

    def result(self, state: Array, newton: Newton | None = None) -> Step:
        """Return step 0. With a factor near the state, refine it beyond rounding until the inflows balance.

        A stiff reaction or a contrast of conductivities makes more of a last digit than flows in altogether.
        """
        products = {row: self._right_sides[row].varying_products(state, 0.0) for row in self.rows}
        residual, passed = self.residual(state), np.zeros_like(state)
        for row in self.rows:
            passed[row] = self._forms[row].between_nodes(state[row])
            for operator, product in zip(self.system.equations[row].varying, products[row], strict=True):
                exact = DifferenceForm(operator.matrix(operator.coefficients(state, 0.0))) @ state[row]
                residual[row] += product - exact
                passed[row] += exact
        remainder = self._balance(state, residual, passed, newton) if newton else np.zeros_like(state)
        pairs = zip(self.system.equations, residual, strict=True)
        residuals = tuple(-row[equation.prescribed] for equation, row in pairs)
        varying = tuple(products.get(row, ()) for row in range(len(state)))
        return Step(0, 0.0, state, residuals, varying, remainder=remainder)

    def _balance(self, state: Array, residual: Array, passed: Array, newton: Newton) -> Array:
        """Return the correction that the state is too coarse to hold, and take it out of the residual."""
        others, remainder, last = jacobian(self.system, state, 0.0), np.zeros_like(state), np.inf
        noise = (_EPS * abs(others) + _EPS**2 * abs(self._stiffness)) @ np.abs(state.ravel())
        noise = _sums(64 * noise.reshape(state.shape))
        for _ in range(_BALANCING_PASSES):
            defects = self.constraints.fold(residual.flatten())
            defects[self.constraints.nodes] = 0
            lost, flow = _sums(defects.reshape(state.shape)), _sums(passed)
            imbalance = np.divide(lost, flow, out=np.zeros_like(lost), where=flow > 0).max()
            if imbalance <= _IMBALANCE or lost.sum() > last / 2:
                break
            change = correction_by(np.copy, newton.apply_inverse)(residual)
            if not np.isfinite(total(change)):
                break
            residual -= self._times_matrix(change, others)
            for row in self.rows:
                passed[row] += self._forms[row].between_nodes(change[row])
            remainder, last, self.solves = remainder + change, lost.sum(), self.solves + 1
        if (lost > _LARGEST_IMBALANCE * flow + noise)[flow > noise].any():
            warn(
                f"{self.place}: the inflows balance only to {imbalance:.1g} of the flow, since the "
                "coefficients differ by more than rounding allows. Lower their contrast."
            )
        return remainder

    def _times_matrix(self, change: Array, others: Matrix) -> Array:
        product = -(others @ change.ravel()).reshape(change.shape)
        for row in self.rows:
            product[row] += self._forms[row] @ change[row]
        return product


def _sums(values: Array) -> Array:
    return np.array([total(np.abs(row)) for row in values])


def with_idle_nodes_held(system: System) -> System:
    """Give a steady field the equation u = initial at the nodes where it has none."""
    state = system.initial_state()

    def held(equation: Equation) -> Equation:
        has_load = largest(np.full(system.nodes, float(bool(equation.load))))  # on any rank
        if equation.memory or equation.nonlinear or (has_load and system.data_functionals):
            return equation
        matrices = [equation.stiffness, *((each.support or equation).mass for each in equation.reactions)]
        matrices += [each.matrix(np.ones_like(each.coefficients(state, 0.0))) for each in equation.varying]
        load = equation.load(0.0) if equation.load else 0.0
        is_idle = sum((abs(matrix).sum(axis=1) for matrix in matrices), np.abs(load)) == 0
        is_idle[equation.prescribed] = False
        is_idle[equation.constraints.masters] = False
        if not largest(weights := is_idle * equation.mass.diagonal()):
            return equation
        stiffness = csr_array(equation.stiffness + diags_array(weights))
        load = load + weights * equation.initial
        return replace(equation, stiffness=stiffness, load=lambda t: load)

    return replace(system, equations=tuple(map(held, system.equations)))
