"""Many steps of a small ODE system at once.

For a few unknowns, the stepper's bookkeeping costs ten times the arithmetic. But within one block of the
history, each semi-implicit step is a fixed linear combination of what came before. So while nothing
happens, a sprint takes all but the last step of a block with one product and one call of f each. The
stepper takes the last, with its watch and its guard, and all steps of a sprint that met anything unusual.
"""

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.interface import Stride
from fracpde.integrators.semi_implicit.extrapolation import times_kappa
from fracpde.integrators.semi_implicit.integrator import Stepper
from fracpde.integrators.semi_implicit.operator import Kappa, nodes_of
from fracpde.memory.modes import BLOCK
from fracpde.memory.quadrature import UniformMemory
from fracpde.model.method import Method

LENGTH = BLOCK - 1
_LARGEST_SYSTEM = 24


class Sprint:
    def __init__(self, stepper: Stepper, method: Method, step: float) -> None:
        self._stepper, self._step = stepper, step
        self._field = field = stepper.fields[0]
        self._size = len(field.equation.initial)
        self._terms = [
            (nodes_of(term.support), memory)
            for term, memory in zip(field.equation.memory, field.memories, strict=True)
            if isinstance(memory, UniformMemory) and memory.can_look_ahead
        ]
        self._is_possible = (
            not stepper.system.pointwise
            and self._size <= _LARGEST_SYSTEM
            and len(self._terms) == len(field.memories)
            and (method.scheme, method.penalty_order) == ("extrapolated", 2)
            and not any(method.exponents)
        )
        self._known: tuple[Kappa, list[Array]] | None = None

    def take(self) -> Array | None:
        """The states after each of `LENGTH` steps, all accepted; or None, and nothing has changed."""
        stepper, first = self._stepper, self._stepper.current.number + 1
        if not (self._is_possible and first % BLOCK == 1 and stepper.is_cruising):
            return None
        # For the last two steps and each coming one: u and f, in whose place the known past waits.
        table = np.zeros((2 + LENGTH, 2, self._size), stepper.current.state.dtype)
        table[:2] = stepper.explicit.last_two(0)
        for nodes, memory in self._terms:
            table[2:, 1, nodes] = memory.outlook(LENGTH)
        flat, states, rates = table.ravel(), table[2:, :1], table[2:, 1]
        evaluate, step = self._field.equation.reactions[0].evaluate, self._step
        try:
            for k, combination in enumerate(self._combinations()):
                states[k] = combination.dot(flat)
                rates[k] = evaluate(states[k], (first + k) * step)
        except Exception:  # The stepper will meet it too, unless it stops before for a better reason.
            return None
        if not np.square(np.abs(rates)).sum(axis=1).max() <= 2 * stepper.verdict.strength:
            return None
        for nodes, memory in self._terms:
            memory.extend(states[:-2, 0, nodes])
        for k in (LENGTH - 2, LENGTH - 1):
            t = (first + k) * step
            taken = stepper.current._replace(number=first + k, time=t, state=states[k], data_time=t)
            stepper.accept_plain(Stride(step, t, t), taken, [(rates[k],)])
        return states

    def _combinations(self) -> list[Array]:
        """For each step, the matrix that takes the table to its u."""
        kappa = self._stepper.watch.kappas(self._stepper.verdict)[0]
        if self._known is None or self._known[0] is not kappa:
            identity = np.eye(self._size)
            penalty = times_kappa(kappa, identity)
            inverse = np.linalg.inv(self._field.plain_matrix(self._step).toarray() + penalty)
            omega = np.zeros((LENGTH, self._size))
            for nodes, memory in self._terms:
                omega[:, nodes] = memory.first_weights(LENGTH)[:, None]
            combinations = []
            for k in range(LENGTH):
                parts = np.zeros((2 + LENGTH, 2, self._size, self._size), inverse.dtype)
                parts[k : k + 2] = [[-penalty, -identity], [2 * penalty, 2 * identity]]
                parts[2 : k + 2, 0] -= omega[k:0:-1, None] * identity
                parts[k + 2, 1] = -identity
                combinations.append(np.hstack(list((inverse @ parts).reshape(-1, self._size, self._size))))
            self._known = (kappa, combinations)
        return self._known[1]
