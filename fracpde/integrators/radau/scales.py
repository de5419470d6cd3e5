"""The sizes against which errors are measured: one for each field, compartment or unknown of a small ODE."""

from collections.abc import Sequence

import numpy as np

from fracpde import ranks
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
        initial, compartments = system.initial_state(), system.compartments.values()
        self._count, self._fading = len(system.by_component(initial)), fading
        self._singles = [each.node for each in compartments]
        self._hosts = [node * self._count // initial.size for node in self._singles]
        self._shares = np.array([each.least_share for each in compartments])
        self.present = self.norms(initial.ravel())
        self._floor = _NEGLIGIBLE * np.maximum(self.present, self.norms(expected.ravel())) + _TINY
        self._least = np.maximum(fading * self.present, self._floor)

    def norms(self, values: Array) -> Array:
        """Return the maximum norm of each component of a flat vector."""
        magnitudes = np.abs(values)
        if self._singles:
            singles, magnitudes[self._singles] = magnitudes[self._singles], 0
            return np.concatenate([magnitudes.reshape(self._count, -1).max(axis=1), singles])
        if len(values) == self._count:
            return magnitudes
        return ranks.maximum(ranks.own(magnitudes.reshape(self._count, -1)).max(axis=1))

    def by_entry(self, scales: Array, size: int) -> Array:
        """Return the scale of each entry of a flat vector of this size."""
        entries = scales[: self._count].repeat(size // self._count)
        entries[self._singles] = scales[self._count :]
        return entries

    def of(self, state: Array) -> Array:
        """Return the scales for a step that ends in this state."""
        scales = np.maximum(self.norms(state), self._least)
        if self._singles:
            scales[self._count :] = np.maximum(scales[self._count :], self._shares * scales[self._hosts])
        return scales

    def relative(self, values: Array, scales: Array) -> float:
        """Return the largest relative size in a flat vector, or in an array of them."""
        if self._singles:
            return float(
                (self.norms(np.abs(values).reshape(-1, values.shape[-1]).max(axis=0)) / scales).max()
            )
        if values.shape[-1] == self._count:
            return float((np.abs(values) / scales).max())
        by_component = np.abs(values).reshape(-1, self._count, values.shape[-1] // self._count)
        return ranks.maximum(float((ranks.own(by_component).max(axis=2) / scales).max()))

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
            if equation.prescribed_values:
                values = np.abs(equation.prescribed_values(t))
                row[equation.prescribed] = np.fmax(row[equation.prescribed], values)
    return np.nan_to_num(expected, posinf=0)
