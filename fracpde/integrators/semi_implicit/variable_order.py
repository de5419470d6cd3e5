"""A memory term whose order changes with time, at a fixed step.

BDF2 advances the shared modes, which for a constant order is the convolution quadrature of BDF2. The term's
matrix changes from step to step, so each step is implicit. Newton's method keeps a factor while it serves.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from fracpde.arrays import Array, Matrix
from fracpde.memory.convolution.decay import DecayingMemory, DecayInput
from fracpde.memory.convolution.modes import EXTENSION, require_within_horizon
from fracpde.memory.convolution.quadrature import FIRST_STEP_WEIGHT, Memory
from fracpde.memory.variable_order import SharedModes
from fracpde.model.options.method import Method
from fracpde.support.saving import Saved
from fracpde.system.equation import Equation, System
from fracpde.system.terms import MemoryTerm, nodes_of

_ACCURACY = 1e-10


class VariableOrderMemory:
    """As a `Memory` it is only a constant `leading` times u. As a `NonlinearTerm` it is the rest."""

    nodal_keys = ("values",)
    _latest: tuple[float, Array, Array] | None

    def __init__(
        self,
        equation: Equation,
        row: int,
        term: MemoryTerm,
        step: float,
        steps: int,
        source: DecayInput | None,
    ) -> None:
        law, self._source = term.kernel.tempered(term.decay).variable, source
        assert law
        self._law, self._nodes, self.reads = law, nodes_of(term.support), (row,)
        self._mass, self._full_mass = (term.support or equation).mass, equation.full_mass(term.support)
        self._initial, self._step, self._steps, self._count = equation.initial[self._nodes], step, steps, 0
        self.leading = float(term.kernel(1.5 / step))
        self._use(EXTENSION * steps * step)
        # The last two values of the modes and, in the last row, of v = u − u0. The newer ones come first.
        self._values = np.zeros((2, len(self._gains) + 1, len(self._initial)), self._initial.dtype)

    def past(self) -> Array:
        return np.zeros_like(self._initial)

    def append(self, u: Array) -> None:
        self._count += 1
        v = (u - self._initial) * (FIRST_STEP_WEIGHT if self._count == 1 else 1)
        modes, _ = self._continued()
        self._values[1] = self._values[0]
        self._values[0, :-1], self._values[0, -1] = modes + 1.5 * self._gains * v, v
        self._latest = None

    def residual(self, state: Array, t: float) -> Array:
        u, (leading, past) = state[self.reads[0], self._nodes], self._at(t)
        if self._source:
            u = self._source.gain * u + self._source.offset()
        return self._mass @ (leading * (u - self._initial) + past - self.leading * u)

    def jacobian(self, state: Array, t: float) -> Mapping[int, Matrix]:
        factors = np.zeros(state.shape[1])
        factors[self._nodes] = self._law.symbol(1.5 / self._step, t) - self.leading
        factors *= self._source.gain if self._source else 1
        return {self.reads[0]: csr_array(self._full_mass @ diags_array(factors))}

    def save(self) -> dict[str, Array]:
        return {"values": self._values.copy(), "numbers": np.array([self._count, self._shared.longest])}

    def restore(self, saved: Saved) -> None:
        count, horizon = saved["numbers"].tolist()
        require_within_horizon(self._steps * self._step, horizon)
        self._use(horizon)
        self._count, self._values = int(count), saved["values"].copy()

    def _use(self, horizon: float) -> None:
        self._shared = SharedModes(self._law.tempering, self._step, horizon, _ACCURACY)
        self._gains = 1 / (1.5 + self._step * self._shared.rates[:, None])
        self._latest = None

    def _continued(self) -> tuple[Array, Array]:
        """Return the modes and step · v' at the next step, if v were zero then."""
        known = 2 * self._values[0] - 0.5 * self._values[1]
        return self._gains * (known[:-1] - known[-1]), -known[-1]

    def _at(self, t: float) -> tuple[Array, Array]:
        """Return the factor of v at the next step, and the rest of the term, with the order of the time t."""
        if self._latest is None or self._latest[0] != t:
            (weights, slope), (modes, change) = self._shared.weights(*self._law.at(t)), self._continued()
            leading = 1.5 * ((weights * self._gains).sum(axis=0) + slope / self._step)
            self._latest = t, leading, (weights * modes).sum(axis=0) + slope / self._step * change
        return self._latest[1:]


def with_variable_orders(
    system: System, step: float, steps: int, method: Method
) -> tuple[System, dict[tuple[int, int], Memory]]:
    """Return the system with such a term for each variable order, and these terms by field and number."""
    memories, equations = dict[tuple[int, int], Memory](), list(system.equations)
    for row, equation in enumerate(system.equations):
        for number, term in enumerate(equation.memory):
            if term.kernel.variable:
                like = equation.initial[nodes_of(term.support)]
                source = DecayInput(term.decay, like, step, steps, method) if term.decay else None
                memory = VariableOrderMemory(equation, row, term, step, steps, source)
                memories[row, number] = DecayingMemory(memory, source) if source else memory
                equations[row] = replace(equations[row], nonlinear=(*equations[row].nonlinear, memory))
    return replace(system, equations=tuple(equations)) if memories else system, memories
