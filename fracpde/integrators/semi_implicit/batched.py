"""Many steps of a small ODE system at once.

For a few unknowns, a step's bookkeeping costs ten times its arithmetic. But within one block of the
history, each semi-implicit step is a fixed linear combination of what came before. So while nothing
happens, all but the last step of a block take one product and one call of f each. The last step is an
ordinary one, with all checks, and so are the steps of a batch that met anything unusual.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.integrators.interface import StepRequest, StepResult
from fracpde.integrators.semi_implicit.integrator import SemiImplicitIntegrator
from fracpde.integrators.semi_implicit.operator import FieldOperator, kappa_key, times_kappa
from fracpde.integrators.semi_implicit.start_up import Phase
from fracpde.memory.convolution.modes import BLOCK
from fracpde.memory.convolution.quadrature import UniformMemory
from fracpde.model.options.method import Method
from fracpde.system.step import Step
from fracpde.system.terms import nodes_of

_LENGTH = BLOCK - 1
_LARGEST_SYSTEM = 24


@dataclass(slots=True)
class Batch(StepResult):
    table: Array
    """u and f after each of the steps."""


def can_batch(field: FieldOperator, method: Method) -> bool:
    return (
        len(field.equation.initial) <= _LARGEST_SYSTEM
        and len(_batchable_terms(field)) == len(field.memories)
        and (method.scheme, method.penalty_order) == ("extrapolated", 2)
        and method.start_kind == "corrected"
    )


def _batchable_terms(field: FieldOperator) -> list[tuple[Indices | slice, UniformMemory]]:
    return [
        (nodes_of(term.support), memory)
        for term, memory in zip(field.equation.memory, field.memories, strict=True)
        if isinstance(memory, UniformMemory) and memory.can_batch
    ]


class BatchedIntegrator(SemiImplicitIntegrator):
    """Answers the request for a step with a batch of such steps where it can."""

    def batch_until(self, next_event: Callable[[float], float]) -> None:
        """`next_event` gives, for the start of a batch, the time that the batch must not reach."""
        self._next_event, self._terms = next_event, _batchable_terms(self._scheme.fields[0])
        self._known: tuple[float | bytes, list[Array]] = (np.nan, [])

    def step(self, request: StepRequest) -> StepResult:
        t, stiffness = self.current.time, self._stiffness
        is_quiet = (
            self.current.number % BLOCK == 0
            and self._phase in (Phase.REGULAR, Phase.WITHOUT_ITERATION)
            and stiffness.interval >= BLOCK
            and not stiffness.is_stiff
            and t + (_LENGTH + 0.5) * request.size < self._next_event(t)
        )
        return (self._batch(request) if is_quiet else None) or super().step(request)

    def accept(self, result: StepResult) -> Step:
        if not isinstance(result, Batch):
            return super().accept(result)
        size, table = result.request.size, result.table
        for nodes, memory in self._terms:
            memory.extend(table[:, 0, nodes])
        for back in (2, 1):
            state, rates = table[-back, :1], table[-back, 1]
            self._scheme.extrapolation.append(state, [(rates,)], (result.step.number + 1 - back) * size)
            self._scheme.recent.append(state)
        self.current, self._solves = result.step, self._solves + _LENGTH
        return result.step

    def _batch(self, request: StepRequest) -> Batch | None:
        first, step, size = self.current.number + 1, request.size, self.current.state.size
        # The table holds u and f for the last two steps and each coming one. Until its f is known, a
        # coming step holds there the part of its history that is known already.
        table = np.zeros((2 + _LENGTH, 2, size), self.current.state.dtype)
        table[:2] = self._scheme.extrapolation.last_two(0)
        for nodes, memory in self._terms:
            table[2:, 1, nodes] = memory.past_of_block(_LENGTH)
        flat, states, rates = table.ravel(), table[2:, :1], table[2:, 1]
        evaluate = self._scheme.system.equations[0].reactions[0].evaluate
        try:
            for k, combination in enumerate(self._combinations(size)):
                states[k] = combination.dot(flat)
                rates[k] = evaluate(states[k], (first + k) * step)
        except Exception:  # An ordinary step will meet it too, unless it stops before for a better reason.
            return None
        if not np.square(np.abs(rates)).sum(axis=1).max() <= 2 * self._stiffness.strength:
            return None
        number = first + _LENGTH - 1
        residuals, products = self.current.constraint_residuals, self.current.varying_products
        last = Step(number, number * step, states[-1], residuals, products, number * step, states[:-1])
        return Batch(request, last, 0.0, None, table[2:])

    def _combinations(self, size: int) -> list[Array]:
        """Return for each step the matrix that takes the table to its u."""
        kappa = self._detector.kappas(self._stiffness)[0]
        if self._known[0] != kappa_key(kappa):
            identity = np.eye(size)
            penalty = times_kappa(kappa, identity)
            inverse = np.linalg.inv(self._scheme.fields[0].linear_matrix().toarray() + penalty)
            omega = np.zeros((_LENGTH, size))
            for nodes, memory in self._terms:
                omega[:, nodes] = memory.first_weights(_LENGTH)[:, None]
            combinations = []
            for k in range(_LENGTH):
                parts = np.zeros((2 + _LENGTH, 2, size, size), inverse.dtype)
                parts[k : k + 2] = [[-penalty, -identity], [2 * penalty, 2 * identity]]
                parts[2 : k + 2, 0] -= omega[k:0:-1, None] * identity
                parts[k + 2, 1] = -identity
                combinations.append(np.hstack(list((inverse @ parts).reshape(-1, size, size))))
            self._known = (kappa_key(kappa), combinations)
        return self._known[1]
