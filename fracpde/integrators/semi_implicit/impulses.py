"""Impulses at a fixed step: their load is the BDF2 derivative of the staircase of their sum.

So the amount has jumped exactly at the first step after an impulse. As at any jump of the data, the history
takes a share of the response in addition, and here the staircase takes the same.
"""

import math
from collections.abc import Sequence

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.integrators.fixed_step.sampling_error import in_steps
from fracpde.support.saving import Saved
from fracpde.system.terms import Impulses


class ImpulseLoad:
    """The load of the step that follows the `recent` states, of which the newest comes first."""

    def __init__(
        self, impulses: Impulses, row: int, recent: Sequence[Array], step: float, steps: int
    ) -> None:
        self._impulses, self._row, self._recent, self._step = impulses, row, recent, step
        self._count, self._coming = 0, np.zeros(2)
        """What earlier impulses leave to the next two steps."""
        self._in_step: dict[int, tuple[float, float, float]] = {}
        positions = in_steps(impulses.times, step).tolist()
        for time, factor, position in zip(impulses.times.tolist(), impulses.factors, positions, strict=True):
            number = math.floor(position) + 1
            if position < steps and (number == 1 or number in self._in_step):
                gap = np.diff(impulses.times[impulses.times < steps * step], prepend=0).min()
                raise InputError(
                    f"{impulses.place}: the one at t = {time:g} falls into the same step as the start or the "
                    f"one before it. Take a step of {gap / 2:g} or less, or a tolerance in its place."
                )
            self._in_step[number] = time, factor, number - position

    def __call__(self, t: float) -> Array:
        time, _, _ = self._in_step.get(self._count + 1, (math.inf, 0, 0))
        amount = self._coming[0] + (1.5 * self._amount() if t > time else 0.0)
        return amount / self._step * self._impulses.shape

    def append(self) -> None:
        """Pass on to the next step. Call this before `recent` does."""
        self._coming = np.array([self._coming[1], 0.0])
        if self._count + 1 in self._in_step:
            weight = self._in_step[self._count + 1][2] + 0.5
            self._coming += self._amount() * np.array([1.5 - 2 * weight, (weight - 1) / 2])
        self._count += 1

    def save(self) -> dict[str, Array]:
        return {"count": np.array(self._count), "coming": self._coming}

    def restore(self, saved: Saved) -> None:
        self._count, self._coming = int(saved["count"]), saved["coming"].copy()

    def _amount(self) -> float:
        """Continue the node's value to the time of the impulse, unless it has only just jumped."""
        _, factor, since = self._in_step[self._count + 1]
        new, old = (self._recent[k][self._row, self._impulses.node] for k in (0, 1))
        return factor * (new if self._count in self._in_step else new + (1 - since) * (new - old))
