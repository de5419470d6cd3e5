"""The collocation equations of one step.

The fields stand one after the other in a flat vector, and an array of stages has one such row for each
node of the tableau. The increments Z solve

    Σ_j M_j (K_j(D/h) Z + past_j) + A (u + Z) = f(u + Z, t) + load(t).
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array

from fracpde.arrays import Array, Indices, Matrix
from fracpde.backends.interface import Backend
from fracpde.integrators.radau.history import Band, History, history_of
from fracpde.integrators.radau.tableau import Tableau
from fracpde.integrators.radau.variable_order import VariableOrderHistory
from fracpde.system.equation import System
from fracpde.system.right_side import RightSide, without_corrections
from fracpde.system.terms import nodes_of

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
    history: History

    def matrix(self, s: complex, t: float) -> Matrix:
        """Return K(s) M. If the order varies, a symmetric matrix close to it serves Newton's method."""
        if not isinstance(self.history, VariableOrderHistory):
            return self.history.modes(np.array(s)) * self.mass
        roots = np.zeros(self.rows.stop, type(s))
        roots[self.columns] = np.sqrt(self.history.law.symbol(s, t))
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
        self.has_variable_order = any(term.kernel.variable for e in equations for term in e.memory)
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
        self.terms: list[StorageTerm] = []
        for i, (rows, equation) in enumerate(zip(self.fields, equations, strict=True)):
            rate = np.zeros_like(initial[i]) if equation.initial_rate is None else equation.initial_rate
            for term in equation.memory:
                nodes, mass = nodes_of(term.support), term.support.mass if term.support else equation.mass
                columns = rows if isinstance(nodes, slice) else nodes + rows.start
                law = term.kernel.variable
                history = (
                    VariableOrderHistory(law, tableau, band, rate[nodes])
                    if law
                    else history_of(term.kernel, tableau, band, rate[nodes])
                )
                multiply = _row_product(mass, backend)
                self.terms.append(
                    StorageTerm(i, rows, columns, equation.full_mass(term.support), multiply, history)
                )

    def known(self, size: float, u: Array, times: Sequence[float]) -> Array:
        """Return the right side minus the left side for Z = 0, without f."""
        known = self.loads(times)
        self.subtract_stiffness(known, u[None])
        for term in self.terms:
            term.history.resolve(size)
            if isinstance(term.history, VariableOrderHistory):
                term.history.begin(size, times)
            known[:, term.rows] -= term.multiply(term.history.past(size))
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
            out[:, rows] -= multiply(states[:, rows])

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
        return values.reshape(len(states), -1)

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
