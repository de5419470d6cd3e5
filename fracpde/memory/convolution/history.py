"""The interface of a convolution history, and its plain implementations."""

from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from fracpde.arrays import Array
from fracpde.memory.convolution.modes import ExponentialSumHistory
from fracpde.memory.convolution.weights import Weights
from fracpde.model.options.method import Method
from fracpde.support.limits import require_memory
from fracpde.support.saving import Savable, Saved


class History(Savable, Protocol):
    """The past of a sequence v_0 = 0, v_1, v_2, ... of vectors. It acts on each entry alone."""

    @property
    def vectors(self) -> int:
        """How many real vectors it holds."""

    def past(self) -> Array:
        """Σ_{j<n} ω_{n−j} v_j for the next n, as a new array."""

    def append(self, value: Array) -> None: ...


class DirectHistory:
    """The sum itself over the last `length` values: the reference, and enough for an ordinary derivative."""

    def __init__(self, weights: Weights, size: int, dtype: DTypeLike, length: int) -> None:
        require_memory(
            length * size * np.dtype(dtype).itemsize,
            f"method.history: the direct history of {length} steps",
            'Use the default, history = "modes".',
        )
        # Twice over, so that the weights of a ring of values are always one slice.
        self._reversed = np.tile(weights.first(length + 1)[:0:-1], 2)
        self._values = np.zeros((length, size), dtype)
        self._count = 0

    @property
    def vectors(self) -> int:
        return len(self._values) * self._values.itemsize // 8

    def past(self) -> Array:
        length = len(self._values)
        held, start = min(self._count, length), length - self._count % length
        return self._reversed[start : start + held] @ self._values[:held]

    def append(self, value: Array) -> None:
        self._values[self._count % len(self._values)] = value
        self._count += 1

    def save(self) -> dict[str, Array]:
        return {"values": self._values[: self._count].copy(), "count": np.array(self._count)}

    def restore(self, saved: Saved) -> None:
        self._values[: len(saved["values"])] = saved["values"]
        self._count = int(saved["count"])


def is_finite_difference(weights: Weights) -> bool:
    return weights.kernel.is_local and min(power.order for power in weights.kernel.powers) >= 0


def make_history(weights: Weights, size: int, dtype: DTypeLike, steps: int, method: Method) -> History:
    """The history for a run of `steps` steps."""
    if is_finite_difference(weights):
        degree = round(weights.kernel.order) * weights.order
        return DirectHistory(weights, size, dtype, max(degree, weights.order))
    if method.history == "direct":
        return DirectHistory(weights, size, dtype, max(steps, 1))
    return ExponentialSumHistory(weights, size, dtype, steps)
