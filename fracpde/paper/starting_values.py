"""The paper's start: the values u_1 ... u_m that the correction terms need, given or solved for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array, kron

from fracpde.arrays import Array
from fracpde.backends.interface import Backend
from fracpde.errors import InputError
from fracpde.integrators.interface import StepRequest, StepResult
from fracpde.integrators.semi_implicit.implicit.equations import LinearPart, NonlinearSystem
from fracpde.integrators.semi_implicit.implicit.step import with_residuals
from fracpde.integrators.semi_implicit.integrator import SemiImplicitIntegrator
from fracpde.integrators.semi_implicit.operator import FieldOperator
from fracpde.integrators.semi_implicit.start_up import Phase
from fracpde.paper.estimates import PaperEstimate
from fracpde.paper.memory import CorrectedMemory
from fracpde.support.saving import Saved
from fracpde.system.equation import System
from fracpde.system.terms import nodes_of


class PaperIntegrator(SemiImplicitIntegrator):
    """Takes its first steps all at once. With the corrected start, it has no such steps."""

    def __init__(self, *parts: Any) -> None:
        super().__init__(*parts)
        method, self._step = self._method, self._scheme.recent.step
        self._count = 0 if method.start_kind == "corrected" else max(1, *map(len, method.exponents))
        self._phase = Phase.THIRD if self._count else Phase.FIRST
        self._states: Array | None = None
        if callable(method.start):
            given = [method.start(n * self._step) for n in range(1, self._count + 1)]
            self._states = np.array([_as_state(state, self._scheme.system) for state in given])

    def step(self, request: StepRequest) -> StepResult:
        scheme, solver, number = self._scheme, self._solver, self.current.number + 1
        if number > self._count:
            return super().step(request)
        if self._states is None:
            equations = _coupled_equations(scheme.fields, self._count, self._step, solver.backend)
            guess = np.stack(
                [scheme.system.with_prescribed(self.current.state, t) for t in equations.times], axis=1
            )
            if (solution := self._solve(self._stiffness, equations, guess)) is None:
                raise solver.no_convergence(request.time)
            self._states = np.ascontiguousarray(solution.transpose(1, 0, 2))
        if number == 1:
            self._inform_corrections(self._states)
        step = with_residuals(
            scheme, solver, solver.equations(request.time), number, request, self._states[number - 1]
        )
        return self._proposal(request, step, self._stiffness, self._bounds, Phase.AFTER_IMPLICIT, None)

    def save(self) -> dict[str, Array]:
        return super().save() | ({} if self._states is None else {"starting_values": self._states})

    def restore(self, saved: Saved) -> None:
        super().restore(saved)
        if "starting_values" in saved:
            self._states = saved["starting_values"]
            self._inform_corrections(self._states)

    def _inform_corrections(self, states: Array) -> None:
        scheme = self._scheme
        if isinstance(scheme.extrapolation, PaperEstimate):
            scheme.extrapolation.set_starting_values(
                np.array([scheme.system.initial_state(), *states]), self._step
            )
        for i, field in enumerate(scheme.fields):
            for term, memory in zip(field.equation.memory, field.memories, strict=True):
                assert isinstance(memory, CorrectedMemory)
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
            assert isinstance(memory, CorrectedMemory)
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
        each = f"for each node and field ({', '.join(names)})" if system.is_on_mesh else "for each component"
        raise InputError(
            f"method.start: the function must return a finite value {each}, shape {initial.shape}."
        )
    return np.ascontiguousarray(state[:, system.numbering])
