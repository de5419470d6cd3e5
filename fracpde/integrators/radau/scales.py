"""The sizes against which errors are measured: one for each component of the system."""

from collections.abc import Mapping, Sequence

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.radau.traces import Traces
from fracpde.integrators.radau.variation import Variation
from fracpde.support.saving import Saved
from fracpde.system.components import largest
from fracpde.system.equation import System

_FLOOR_SHARE = 1e-10
"""Errors are relative to a component's present size, but not to less than this share of its largest."""

_LEAST_SIZE = 1e-290


class Scales:
    """A scale is the component's present size without its datum. It falls by at most `fading` in a step.

    That is as fast as a resolved solution can decay, so an oscillation keeps its scale as it passes zero.
    """

    def __init__(
        self,
        system: System,
        expected: Array,
        fading: float,
        variation: Variation,
        absolute: Array,
        traces: Traces | None,
    ) -> None:
        """No scale falls below the `absolute` ones."""
        self._components, self._fading, self.variation = system.components, fading, variation
        self.norms, self.relative = self._components.norms, self._components.relative
        self.by_entry = self._components.by_entry
        self._raised = traces.raised if traces else self._components.raise_singles
        sizes = np.maximum(self.norms(system.initial_state()), self.norms(expected))
        self._floor = np.maximum(_FLOOR_SHARE * sizes + _LEAST_SIZE, absolute)
        self.accept(self._own(system.initial_state()))

    def of(self, state: Array) -> Array:
        """Return the scales for a step that ends in this state."""
        return self._raised(np.maximum(self._own(state), self._least))

    def afresh(self, state: Array) -> Array:
        """Return the scales after an unresolved step, in which a field may have fallen by any factor."""
        return self._raised(np.maximum(self._own(state), self._floor))

    def accept(self, scales: Array) -> None:
        self.present = scales
        self._floor = np.maximum(self._floor, _FLOOR_SHARE * scales)
        self._least = np.maximum(self._fading * scales, self._floor)

    def expect(self, scales: Array) -> None:
        """Note sizes that are to come, as a rejected step shows them to a component that is still zero."""
        self.raise_floor(_FLOOR_SHARE * scales)

    def raise_floor(self, floor: Array) -> None:
        self._floor = np.fmax(self._floor, floor)
        self._least = np.maximum(self._least, self._floor)

    def save(self) -> dict[str, Array]:
        return {"present": self.present, "floor": self._floor} | self.variation.save()

    def restore(self, saved: Saved) -> None:
        self._floor = saved["floor"]
        self.accept(saved["present"])
        self.variation.restore(saved)

    def _own(self, state: Array) -> Array:
        return self.variation.scales(state) if self.variation.has_datum else self.norms(state)


def expected_sizes(system: System, times: Sequence[float], step: float) -> Array:
    """Return a low guess at the size of the state: the effect of the data in one step at these times."""
    initial = system.initial_state()
    expected = np.zeros(initial.shape)
    for equation, row in zip(system.equations, expected, strict=True):
        diagonal = equation.mass.diagonal()
        storage = sum(float(term.kernel(1 / step)) for term in equation.memory[:1])
        resistance = np.abs(equation.stiffness.diagonal()) + diagonal * storage
        for t in times:
            push = np.abs(equation.load(t)) if equation.load else np.zeros_like(row)
            for reaction in equation.reactions:
                if reaction.support is None:
                    change = reaction.evaluate(initial, t) - reaction.evaluate(initial, step)
                    push = push + diagonal * np.abs(change)
            np.fmax(row, push / resistance, out=row)
            if equation.constraints.values:
                values = np.abs(equation.constraints.values(t))
                row[equation.prescribed] = np.fmax(row[equation.prescribed], values)
    return np.nan_to_num(expected, posinf=0)


def absolute_errors(system: System, stated: float | Sequence[float] | Mapping[str, float] | None) -> Array:
    """Return for each component the error below which nothing counts, in the units of what it stores."""
    names, start = (
        system.names,
        system.with_prescribed(system.initial_state(), 1e-300) if stated else system.initial_state(),
    )
    if isinstance(stated, Mapping):
        errors = np.array([stated.get(name, 0.0) for name in names])
    else:
        errors = np.zeros(len(system.components)) + (stated or 0.0)
    for row, (equation, u) in enumerate(zip(system.equations, start, strict=True)):
        if (storage := equation.storage) and errors[row]:
            stored = storage.given(start).stored
            errors[row] = -largest(stored(u) - stored(u + errors[row]))  # The flattest place decides.
    return errors
