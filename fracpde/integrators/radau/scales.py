"""The sizes against which errors are measured: one for each component of the system."""

from collections.abc import Sequence

import numpy as np

from fracpde.arrays import Array
from fracpde.support.saving import Saved
from fracpde.system.equation import System

_NEGLIGIBLE = 1e-10
"""Errors are relative to a component's present size, but not to less than this share of its largest."""

_TINY = 1e-290


class Scales:
    """A scale is the component's present size, but it falls by no more than the factor `fading` in a step.

    That is as fast as a resolved solution can decay, so an oscillation keeps its scale as it passes zero.
    """

    def __init__(self, system: System, expected: Array, fading: float) -> None:
        self._components, self._fading = system.components, fading
        self.norms, self.relative = self._components.norms, self._components.relative
        self.by_entry = self._components.by_entry
        self.present = self.norms(system.initial_state())
        self._floor = _NEGLIGIBLE * np.maximum(self.present, self.norms(expected)) + _TINY
        self._least = np.maximum(fading * self.present, self._floor)

    def of(self, state: Array) -> Array:
        """Return the scales for a step that ends in this state."""
        return self._components.raise_singles(np.maximum(self.norms(state), self._least))

    def accept(self, scales: Array) -> None:
        self.present = scales
        self._floor = np.maximum(self._floor, _NEGLIGIBLE * scales)
        self._least = np.maximum(self._fading * scales, self._floor)

    def expect(self, scales: Array) -> None:
        """Note sizes that are to come, as a rejected step shows them to a component that is still zero."""
        self.raise_floor(_NEGLIGIBLE * scales)

    def raise_floor(self, floor: Array) -> None:
        self._floor = np.fmax(self._floor, floor)
        self._least = np.maximum(self._least, self._floor)

    def save(self) -> dict[str, Array]:
        return {"present": self.present, "floor": self._floor}

    def restore(self, saved: Saved) -> None:
        self._floor = saved["floor"]
        self.accept(saved["present"])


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
