"""The paper's start: the values u_1 ... u_m that the correction terms need, given or solved for."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from fracpde.arrays import Array
from fracpde.backends.interface import Backend
from fracpde.errors import InputError
from fracpde.integrators.semi_implicit.implicit.equations import LinearPart, NonlinearSystem
from fracpde.integrators.semi_implicit.operator import FieldOperator
from fracpde.integrators.semi_implicit.scheme import Scheme
from fracpde.memory.convolution.quadrature import UniformMemory
from fracpde.model.options.method import Method
from fracpde.support.saving import Saved
from fracpde.system.equation import OdeSystem, System
from fracpde.system.terms import nodes_of


class StartingValues:
    """The states after the first `count` steps. With the corrected start there are none."""

    def __init__(self, scheme: Scheme, method: Method, step: float, backend: Backend) -> None:
        self._scheme, self._step, self._backend = scheme, step, backend
        self.count = 0 if method.start_kind == "corrected" else max(1, *map(len, method.exponents))
        self._states: Array | None = None
        if callable(method.start):
            given = [method.start(n * step) for n in range(1, self.count + 1)]
            self._states = np.array([_as_state(state, scheme.system) for state in given])

    def state(self, number: int, solve: Callable[[NonlinearSystem, Array], Array]) -> Array:
        """Return the state after a step. `solve` takes equations and a guess to their solution."""
        scheme = self._scheme
        if self._states is None:
            equations, initial = (
                _coupled_equations(scheme.fields, self.count, self._step, self._backend),
                scheme.recent.states[0],
            )
            guess = np.stack([scheme.system.with_prescribed(initial, t) for t in equations.times], axis=1)
            self._states = np.ascontiguousarray(solve(equations, guess).transpose(1, 0, 2))
        if number == 1:
            self._inform_corrections(self._states)
        return self._states[number - 1]

    def save(self) -> dict[str, Array]:
        return {} if self._states is None else {"starting_values": self._states}

    def restore(self, saved: Saved) -> None:
        if "starting_values" in saved:
            self._states = saved["starting_values"]
            self._inform_corrections(self._states)

    def _inform_corrections(self, states: Array) -> None:
        scheme = self._scheme
        scheme.extrapolation.set_starting_values(
            np.array([scheme.system.initial_state(), *states]), self._step
        )
        for i, field in enumerate(scheme.fields):
            for term, memory in zip(field.equation.memory, field.memories, strict=True):
                assert isinstance(memory, UniformMemory)
                memory.set_starting_values(states[:, i, nodes_of(term.support)])


def _coupled_equations(
    fields: Sequence[FieldOperator], count: int, step: float, backend: Backend
) -> NonlinearSystem:
    """Return the implicit equations of the first steps, each of which involves the values at all of them."""
    times = [n * step for n in range(1, count + 1)]
    matrices, known = [], []
    for field in fields:
        equation = field.equation
        matrix = kron(eye_array(count), equation.stiffness)
        rows = np.zeros((count, len(equation.initial)), equation.initial.dtype)
        if equation.load:
            rows += [equation.load(t).copy() for t in times]
        for term, memory, mass in zip(equation.memory, field.memories, field.masses, strict=True):
            assert isinstance(memory, UniformMemory)
            coupling, constant = memory.starting_equations(count)
            matrix = matrix + kron(coupling, mass)
            rows -= (mass[:, nodes_of(term.support)] @ constant.T).T
        matrices.append(csr_array(matrix))
        known.append(rows)
    return NonlinearSystem(LinearPart(matrices, backend), np.array(known), times)


def _as_state(given: object, system: System) -> Array:
    initial = system.initial_state()
    names = [equation.name for equation in system.equations]
    try:
        if isinstance(given, Mapping):
            given = [np.broadcast_to(given[name], initial.shape[1:]) for name in names]
        state = np.broadcast_to(np.asarray(given), initial.shape).astype(initial.dtype, casting="same_kind")
    except (KeyError, TypeError, ValueError):
        state = np.full(1, np.nan)
    if not np.isfinite(state).all():
        each = (
            "for each component"
            if isinstance(system, OdeSystem)
            else f"for each node and field ({', '.join(names)})"
        )
        raise InputError(
            f"method.start: the function must return a finite value {each}, shape {initial.shape}."
        )
    return np.ascontiguousarray(state[:, system.numbering])
