"""A memory term in discrete time, and its form for a fixed step."""

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from fracpde.arrays import Array
from fracpde.memory.convolution.history import History, make_history
from fracpde.memory.convolution.modes import BLOCK, ExponentialSumHistory, horizon_in_steps
from fracpde.memory.convolution.weights import Weights
from fracpde.memory.kernel import Kernel
from fracpde.model.options.method import Method
from fracpde.support.saving import Savable, Saved, restore_parts, save_parts

_SYMBOL_ACCURACY = 1e-8

FIRST_STEP_WEIGHT = 1.5
"""The history takes the first step's change this many times: Jin, Li and Zhou's correction of BDF2."""


class Memory(Savable, Protocol):
    """K(∂t)(u − u0) at the end of the next step, as  leading · u + past."""

    leading: float

    @property
    def nodal_keys(self) -> Sequence[str]:
        """The keys of the saved arrays that live on its nodes."""

    def past(self) -> Array:
        """Return a new array, without changing the state."""

    def append(self, u: Array) -> None: ...


class UniformMemory:
    """Convolution quadrature of v = u − u0 − t·rate.

    Terms of order up to 1 act on u − u0, so they add a known drift  rate · K(∂t) t.
    """

    _make_history = staticmethod(make_history)
    nodal_keys = ("history.rows", "history.values", "starting_values")

    def __init__(
        self, kernel: Kernel, initial: Array, rate: Array | None, step: float, steps: int, method: Method
    ) -> None:
        kernel = kernel.in_powers(step, horizon_in_steps(steps) * step, _SYMBOL_ACCURACY)
        weights = Weights(kernel, step, method.weights, method.weight_order)
        self._weights, self._initial, self._rate = weights, initial, rate
        self._step, self._exponents = step, method.exponents.derivative
        self.leading = float(weights.first(1)[0])
        self._offset = self.leading * initial
        self._is_corrected = method.start_kind == "corrected" and method.weight_order > 1
        self._history = self._make_history(weights, len(initial), initial.dtype, steps, method)
        self._count = 0
        is_plain = rate is None and not self._exponents
        self._is_lean = (
            is_plain and isinstance(self._history, ExponentialSumHistory) and self._history.is_compiled
        )
        self._pending: Array | None = None
        self._starting_values = np.zeros((len(self._exponents), len(initial)), initial.dtype)
        self._parts: dict[str, Savable] = {"history": self._history}

        self._low = kernel.up_to_first_order()
        self._drift: History | None = None
        if rate is not None and self._low.powers and self._is_corrected:
            low = Weights(self._low, step, method.weights, method.weight_order)
            self._low_leading = float(low.first(1)[0])
            self._parts["drift"] = self._drift = self._make_history(low, 1, float, steps, method)

    def past(self) -> Array:
        n = self._count + 1
        self._catch_up()
        past = self._history.past()
        past -= self._offset
        if self._rate is not None:
            past += (self._drift_at(n) - self.leading * n * self._step) * self._rate
        return past

    def subtract_past(self, out: Array) -> None:
        """Subtract `past` from `out`, on a large mesh in one pass over the vectors."""
        if not self._is_lean:
            out -= self.past()
            return
        assert isinstance(self._history, ExponentialSumHistory)
        u, self._pending = self._pending, None
        self._history.subtract_past(u, self._initial, self.leading, out)

    def append(self, u: Array) -> None:
        """A long vector is only read when the past is next needed, and must not change until then."""
        self._catch_up()
        self._count = n = self._count + 1
        if self._is_lean and n > 1:
            self._pending = u
            return
        v = u - self._baseline(n)
        self._history.append(FIRST_STEP_WEIGHT * v if n == 1 and self._is_corrected else v)
        if self._drift:
            self._drift.append(np.array([n * self._step]))

    @property
    def can_batch(self) -> bool:
        return isinstance(self._history, ExponentialSumHistory) and self._rate is None and not self._is_lean

    def first_weights(self, count: int) -> Array:
        return self._weights.first(count)

    def past_of_block(self, count: int) -> Array:
        """At the start of a block, return `past` for each of the next steps as if u were zero in them."""
        assert isinstance(self._history, ExponentialSumHistory)
        return self._history.past_of_block()[:count] - self._offsets[:count]

    def extend(self, values: Array) -> None:
        """After `past_of_block`: append these values of u."""
        assert isinstance(self._history, ExponentialSumHistory)
        self._history.extend(values - self._initial)
        self._count += len(values)

    @cached_property
    def _offsets(self) -> Array:
        return np.outer(self._weights.cumulative(BLOCK), self._initial)

    def save(self) -> dict[str, Array]:
        self._catch_up()
        own = {"count": np.array(self._count), "starting_values": self._starting_values.copy()}
        return save_parts(self._parts) | own

    def restore(self, saved: Saved) -> None:
        restore_parts(self._parts, saved)
        self._pending = None
        self._count, self._starting_values = int(saved["count"]), saved["starting_values"].copy()

    def _catch_up(self) -> None:
        if self._pending is not None:
            self._history.append(self._pending - self._initial)
            self._pending = None

    def _baseline(self, n: int) -> Array:
        return self._initial if self._rate is None else self._initial + n * self._weights.step * self._rate

    def _drift_at(self, n: int) -> float:
        t = n * self._weights.step
        if self._drift is None:
            return t * self._low.mean(t)
        # Sampling the exact drift, which is singular at 0, would cost the corrected start its order.
        # The quadrature's own first value has that weight already.
        drift = self._low_leading * t + self._drift.past()[0]
        return drift / FIRST_STEP_WEIGHT if n == 1 else drift
