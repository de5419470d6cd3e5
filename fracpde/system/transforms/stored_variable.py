"""Nonlinear storage, by a change of variable.

Where the memory acts on g(u), the integrators advance w = g(u):

    M K(∂t)(w − w0) + A g⁻¹(w) = f(g⁻¹(w), t).

This is a system of the usual form, so every integrator keeps ∫ w as it keeps any mass. An isotherm whose
slope is infinite at zero, as Freundlich's is, has an inverse with the harmless slope 0 there.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from scipy.sparse import csr_array, diags_array

from fracpde.arrays import Array, Matrix
from fracpde.backends.interface import Backend
from fracpde.system.derivatives.jacobian import jacobian
from fracpde.system.equation import Equation, System
from fracpde.system.right_side import RightSide
from fracpde.system.step import Step
from fracpde.system.terms import ChangingMatrix, FluxCorrection, NonlinearStorage, NonlinearTerm


def in_stored_variables(system: System, backend: Backend) -> System:
    """Return the system for w. `System.field_values` of the given system takes its states back to u."""
    stored = {row for row, equation in enumerate(system.equations) if equation.storage}
    if not stored:
        return system
    equations = list(system.equations)
    for row, equation in enumerate(system.equations):
        if row in stored or equation.reads & stored:
            terms = (_SpatialOperator(system, row, backend), *equation.nonlinear)
            equations[row] = replace(
                _for_stored_values(equation),
                stiffness=csr_array(equation.stiffness.shape),
                reactions=(),
                varying=(),
                flux_memory=tuple(
                    replace(term, changing=term.changing and _MatrixOfStoredValues(term.changing, system))
                    for term in equation.flux_memory
                ),
                nonlinear=tuple(_of_stored_values(term, system, row) for term in terms),
            )
    return replace(system, equations=tuple(equations))


def _for_stored_values(equation: Equation) -> Equation:
    if (storage := equation.storage) is None:
        return equation

    def values_at(t: float) -> Array:
        u, values = equation.initial.copy(), equation.constraints.at(t)
        u[equation.prescribed] = 0 if values is None else values
        return storage.stored(u)[equation.prescribed]

    constraints = replace(equation.constraints, values=values_at if len(equation.prescribed) else None)
    return replace(equation, storage=None, initial=storage.stored(equation.initial), constraints=constraints)


class _SpatialOperator:
    """One field's constant matrix, varying operators and reactions, as one `NonlinearTerm`."""

    def __init__(self, system: System, row: int, backend: Backend) -> None:
        equations = [replace(each, reactions=(), varying=(), nonlinear=()) for each in system.equations]
        equations[row] = self._equation = replace(system.equations[row], nonlinear=())
        self._system, self._row = replace(system, equations=tuple(equations)), row
        self._right_side = RightSide(self._system, row, backend)
        self.reads = tuple(sorted(self._equation.reads | {row}))

    def residual(self, state: Array, t: float) -> Array:
        total = -(self._equation.stiffness @ state[self._row])
        self._right_side.add_to(total, state, t)
        return -total

    def jacobian(self, state: Array, t: float) -> Mapping[int, Matrix]:
        size = state.shape[1]
        rows = -jacobian(self._system, state, t)[self._row * size : (self._row + 1) * size]
        blocks = {j: rows[:, j * size : (j + 1) * size] for j in self.reads}
        return blocks | {self._row: blocks[self._row] + self._equation.stiffness}


@dataclass(frozen=True)
class _OfStoredValues:
    """A term of the fields, as a function of the stored values."""

    term: NonlinearTerm
    system: System
    reads: tuple[int, ...]

    def residual(self, state: Array, t: float) -> Array:
        return self.term.residual(self.system.field_values(state), t)

    def jacobian(self, state: Array, t: float) -> Mapping[int, Matrix]:
        blocks = dict(self.term.jacobian(fields := self.system.field_values(state), t))
        for j in blocks:
            if storage := self.system.equations[j].storage:
                blocks[j] = csr_array(blocks[j] @ diags_array(storage.given(fields).inverse_slope(state[j])))
        return blocks


@dataclass(frozen=True)
class _CorrectionOfStoredValues(_OfStoredValues):
    term: FluxCorrection
    row: int

    @property
    def is_complete(self) -> bool:
        return self.term.is_complete

    def exchange_rates(self, state: Array, t: float) -> Array:
        rates = self.term.exchange_rates(fields := self.system.field_values(state), t)
        storage = self.system.equations[self.row].storage
        return rates * storage.given(fields).inverse_slope(state[self.row]) if storage else rates


class _MatrixOfStoredValues:
    def __init__(self, changing: ChangingMatrix, system: System) -> None:
        self._changing, self._system, self.reads = changing, system, changing.reads

    def matrix(self, state: Array, t: float) -> Matrix:
        return self._changing.matrix(self._system.field_values(state), t)


def _of_stored_values(term: NonlinearTerm, system: System, row: int) -> NonlinearTerm:
    if isinstance(term, FluxCorrection):
        reads = set(term.reads).union(*(each.storage.reads for each in system.equations if each.storage))
        return _CorrectionOfStoredValues(term, system, tuple(sorted(reads)), row)
    return _OfStoredValues(term, system, term.reads)


def storage_checks(system: System) -> list[Callable[[Step], None]]:
    """Return for each field with nonlinear storage the recorder that ends a run which leaves its range."""

    def check(row: int, storage: NonlinearStorage) -> Callable[[Step], None]:
        return lambda step: storage.given(system.field_values(step.state)).check(step.state[row], step.time)

    return [check(row, each.storage) for row, each in enumerate(system.equations) if each.storage]
