"""The collocation equations of one step.

The fields stand one after the other in a flat vector, and an array of stages has one such row for each
node of the tableau. The increments Z solve

    Σ_j M_j (K_j(D/h) Z + past_j) + A (u + Z) = f(u + Z, t) + load(t).

A term on the flux has the same form. If its matrix changes, M_j is that of the step's middle, and f has the
rest. An impulse p is the derivative of a jump at the start of the step, which adds D p/h to the load.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array

from fracpde.arrays import Array, Indices, Matrix
from fracpde.backends.interface import Backend
from fracpde.integrators.discontinuities import SIDE
from fracpde.integrators.radau.driven import DrivenHistory
from fracpde.integrators.radau.history import Band, History, history_of
from fracpde.integrators.radau.tableau import Tableau
from fracpde.integrators.radau.variable_order import VariableOrderHistory
from fracpde.system.differences import DifferenceForm, needs_differences
from fracpde.system.equation import System
from fracpde.system.right_side import RightSide, without_corrections
from fracpde.system.terms import ChangingMatrix, MemoryTerm, nodes_of

RowProduct: TypeAlias = Callable[[Array], Array]
"""Multiplies each row of an array by a fixed matrix. The result may be the argument itself."""

# Up to this many entries, a dense product takes less time than calling a sparse one for each stage.
_DENSE_ENTRIES = 50_000


class StageProblem(NamedTuple):
    """The equations of one step:  linear_part(Z) = known + f(start + Z, times)."""

    size: float
    times: Sequence[float]
    start: Array
    known: Array


class StorageTerm(NamedTuple):
    """A memory term, with its place in the flat vector."""

    field: int
    rows: slice
    columns: Indices | slice
    mass: Matrix
    """With a column for every node of the field."""
    multiply: RowProduct
    history: History | DrivenHistory
    changing: ChangingMatrix | None

    @property
    def variable(self) -> VariableOrderHistory | None:
        """Its modes, if their order changes with time."""
        inner = self.history.inner if isinstance(self.history, DrivenHistory) else self.history
        return inner if isinstance(inner, VariableOrderHistory) else None

    def matrix(self, s: complex, t: float) -> Matrix:
        """Return K(s) M. If the order varies, a symmetric matrix close to it serves Newton's method."""
        if not self.variable:
            return self.history.modes(np.array(s)) * self.mass
        roots = np.zeros(self.rows.stop, type(s))
        gain = self.history.gain(s) if isinstance(self.history, DrivenHistory) else 1
        roots[self.columns] = np.sqrt(self.variable.law.symbol(s, t) * gain)
        scale = diags_array(roots[self.rows])
        return csr_array(scale @ self.mass @ scale)


class StageEquations:
    """Evaluates the parts of the equations, and holds the histories of the memory terms."""

    def __init__(self, system: System, tableau: Tableau, band: Band, backend: Backend) -> None:
        self.system, self.tableau = system, tableau
        equations, initial = system.equations, system.initial_state()
        self.shape, self.size, self.dtype = initial.shape, initial.size, initial.dtype
        count = self.shape[1]
        self.fields = [slice(i * count, (i + 1) * count) for i in range(len(equations))]
        self.prescribed = system.constraints.nodes
        self.right_sides = [RightSide(system, i, backend) for i in range(len(equations))]
        laws = [term for equation in equations for term in equation.terms_with_memory]
        self.has_changing_memory = any(term.kernel.variable or term.changing for term in laws)
        self.matrix_time = 0.0
        """`field_matrix` takes the orders of this time."""
        self.is_linear = system.has_only_matrices
        rest = without_corrections(system)
        self._unlimited_sides = self.right_sides
        self.has_limiter = rest is not system
        if self.has_limiter:
            self._unlimited_sides = [RightSide(rest, i, backend) for i in range(len(equations))]
        self.is_linear_without_limiter = rest.has_only_matrices
        is_ode = not system.is_on_mesh and equations[0].reactions
        self._ode_right_side = equations[0].reactions[0].evaluate if is_ode else None
        self._loads = [(rows, e.load) for rows, e in zip(self.fields, equations, strict=True) if e.load]
        self._stiffness = [
            (rows, _row_product(equation.stiffness, backend))
            for rows, equation in zip(self.fields, equations, strict=True)
            if equation.stiffness.count_nonzero()
        ]
        self._exact_stiffness = {
            rows.start: DifferenceForm(equation.stiffness, equation.leakage)
            for rows, equation in zip(self.fields, equations, strict=True)
            if needs_differences(equation)
        }
        self.terms: list[StorageTerm] = []
        for i, (rows, equation) in enumerate(zip(self.fields, equations, strict=True)):
            rate = np.zeros_like(initial[i]) if equation.initial_rate is None else equation.initial_rate
            for term in equation.terms_with_memory:
                nodes, mass = nodes_of(term.support), term.support.mass if term.support else equation.mass
                columns = rows if isinstance(nodes, slice) else nodes + rows.start
                history = _history(term, tableau, band, initial[i][nodes], rate[nodes])
                matrix, multiply = equation.full_mass(term.support), _row_product(mass, backend)
                self.terms.append(StorageTerm(i, rows, columns, matrix, multiply, history, term.changing))
        self._impulses = [
            (rows, p) for rows, e in zip(self.fields, equations, strict=True) for p in e.impulses
        ]
        self._changing_pasts: dict[int, Array] = {}

    def known(self, size: float, u: Array, times: Sequence[float]) -> Array:
        """Return the right side minus the left side for Z = 0, without f."""
        known = self.loads(times)
        self.subtract_stiffness(known, u[None])
        self._step = StageProblem(size, times, u, known)
        for j, term in enumerate(self.terms):
            term.history.resolve(size)
            if self.has_changing_memory and term.variable:
                term.variable.begin(size, times)
            past = term.history.past(size)
            if term.changing:
                term, self._changing_pasts[j] = self._hold_matrix(j, term.changing), past
            known[:, term.rows] -= term.multiply(past)
        for rows, (when, factors, node, shape, _) in self._impulses:
            # A step ends on each of these times, but for the rounding of both.
            began = times[0] - size * self.tableau.nodes[0]
            due = factors[slice(*np.searchsorted(when * (1 + 8 * SIDE), (began, times[-1])))]
            if len(due):
                slopes = self.tableau.derivative.sum(axis=1) / size
                known[:, rows] += np.outer(due.sum() * u[rows][node] * slopes, shape)
        return known

    def linear_part(self, size: float, increments: Array) -> Array:
        """Return what the increments add to the left side."""
        total = np.zeros_like(increments)
        for rows, multiply in self._stiffness:
            total[:, rows] = multiply(increments[:, rows])
        for term in self.terms:
            total[:, term.rows] += term.multiply(term.history.apply(size, increments[:, term.columns]))
        return total

    def subtract_stiffness(self, out: Array, states: Array) -> None:
        for rows, multiply in self._stiffness:
            exact = self._exact_stiffness.get(rows.start)
            out[:, rows] -= [exact @ u for u in states[:, rows]] if exact else multiply(states[:, rows])

    def loads(self, times: Sequence[float]) -> Array:
        values = np.zeros((len(times), self.size), self.dtype)
        for rows, load in self._loads:
            for row, t in zip(values, times, strict=True):
                row[rows] = load(t)
        return values

    def right_side(self, states: Array, times: Sequence[float], *, limited: bool = True) -> Array:
        """Return f for each state at its time. Unless `limited`, the flux corrections are left out."""
        states = states.reshape(-1, *self.shape)
        if self._ode_right_side:
            # The general way below would cost more than a small right side does.
            return np.array(list(map(self._ode_right_side, states, times)))
        values = np.zeros_like(states)
        for state, t, out in zip(states, times, values, strict=True):
            for right_side, row in zip(
                self.right_sides if limited else self._unlimited_sides, out, strict=True
            ):
                right_side.add_to(row, state, t)
        values = values.reshape(len(states), -1)
        if self._changing_pasts:
            self._subtract_changes(values, states, times)
        return values

    def constrain(self, increments: Array, u: Array, times: Sequence[float]) -> None:
        """Make the increments meet the constraints, which no correction changes."""
        constraints = self.system.constraints
        constraints.impose_on_changes(increments, u, np.array([constraints.at(t) for t in times]))

    def advance(self, size: float, increments: Array) -> None:
        for term in self.terms:
            term.history.advance(size, increments[:, term.columns])

    def field_matrix(self, field: int, s: complex) -> Matrix:
        """Return  Σ_j K_j(s) M_j + A  for one field."""
        parts = (term.matrix(s, self.matrix_time) for term in self.terms if term.field == field)
        return csr_array(sum(parts, self.system.equations[field].stiffness))

    def _hold_matrix(self, number: int, changing: ChangingMatrix) -> StorageTerm:
        """Give a term the matrix of the middle of the present step."""
        term, (_, times, start, _) = self.terms[number], self._step
        matrix = changing.matrix(start.reshape(self.shape), times[len(times) // 2])
        nodes = np.arange(self.size)[term.columns] - term.rows.start
        mass = csr_array((matrix.data, nodes[matrix.indices], matrix.indptr), term.mass.shape)
        self.terms[number] = term._replace(mass=mass, multiply=lambda values: (matrix @ values.T).T)
        vars(self).pop("flat_matrices", None)
        return self.terms[number]

    def _subtract_changes(self, out: Array, states: Array, times: Sequence[float]) -> None:
        """Subtract what the held matrices miss, at as many times of the present step as it has stages."""
        (size, nodes, start, _), tableau = self._step, self.tableau
        x = tableau.nodes + np.subtract(times, nodes) / size
        increments = np.linalg.solve(tableau.basis(x), states.reshape(len(x), -1) - start)
        for number, past in self._changing_pasts.items():
            term = self.terms[number]
            assert term.changing
            values = tableau.stage_basis(x) @ (past + term.history.apply(size, increments[:, term.columns]))
            parts = zip(states, times, values, strict=True)
            out[:, term.rows] += term.multiply(values) - [term.changing.matrix(u, t) @ w for u, t, w in parts]

    @cached_property
    def flat_matrices(self) -> tuple[Matrix, list[Matrix]]:
        """The stiffness matrix, and the mass matrix of each term, over the flat vector."""
        zero, fields = csr_array((self.shape[1],) * 2), range(len(self.fields))
        masses = [
            block_diag([term.mass if i == term.field else zero for i in fields], "csr") for term in self.terms
        ]
        return block_diag([equation.stiffness for equation in self.system.equations], "csr"), masses

    @cached_property
    def dense_matrices(self) -> tuple[Array, list[Array]]:
        stiffness, masses = self.flat_matrices
        return stiffness.toarray(), [mass.toarray() for mass in masses]


def _history(
    term: MemoryTerm, tableau: Tableau, band: Band, initial: Array, rate: Array
) -> History | DrivenHistory:
    kernel = term.kernel.tempered(term.decay)
    history = (
        VariableOrderHistory(kernel.variable, tableau, band, rate)
        if kernel.variable
        else history_of(kernel, tableau, band, rate)
    )
    return DrivenHistory(history, tableau, term, initial) if term.decay or term.is_on_flux else history


def _row_product(matrix: Matrix, backend: Backend) -> RowProduct:
    rows, columns = matrix.shape
    if rows == columns == matrix.nnz and (matrix.diagonal() == 1).all():
        return lambda values: values
    if rows * columns <= max(_DENSE_ENTRIES, 4 * matrix.nnz):
        transpose = np.ascontiguousarray(matrix.toarray().T)
        return lambda values: values @ transpose
    multiply = backend.multiplier(matrix)

    def product(values: Array) -> Array:
        result = np.empty((len(values), rows), values.dtype)
        for x, out in zip(values, result, strict=True):
            multiply(np.ascontiguousarray(x), out)
        return result

    return product
