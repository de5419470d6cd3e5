"""The last few steps, and the extrapolation of f + κu from them."""

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from fracpde.arrays import Array
from fracpde.backends.vectors import combine, is_long
from fracpde.integrators.semi_implicit.operator import Kappa, times_kappa
from fracpde.system.right_side import ReactionValues, RightSide


class RecentSteps:
    """The last three states, newest first, and the size of the steps between them."""

    def __init__(self, initial: Array, step: float) -> None:
        self.states = deque([initial] * 3, maxlen=3)
        self.step = step

    def append(self, state: Array) -> None:
        self.states.appendleft(state)

    def extrapolate(self, ratio: float, fields: int | slice = slice(None)) -> Array:
        """Return the last state plus `ratio` times its last change."""
        new, old = self.states[0][fields], self.states[1][fields]
        return new + ratio * (new - old)


class Extrapolation:
    """Estimates f + κu at the next step from its values at the last two."""

    def __init__(self, right_sides: Sequence[RightSide], recent: RecentSteps, t: float) -> None:
        self._right_sides, self._recent = right_sides, recent
        self._reactions = self.reactions(recent.states[0], t)
        kind = _LongFieldValues if is_long(recent.states[0][0]) else _FieldValues
        self._fields = [kind(*pair) for pair in zip(recent.states[0], self._reactions, strict=True)]
        self.time = self.time_before = t

    def reactions(self, state: Array, t: float) -> list[ReactionValues]:
        return [right_side.reactions(state, t) for right_side in self._right_sides]

    def append(self, state: Array, reactions: list[ReactionValues], t: float) -> None:
        for values, u, parts in zip(self._fields, state, reactions, strict=True):
            values.append(u, parts)
        self._reactions, self.time, self.time_before = reactions, t, self.time

    def for_step(self, number: int, size: float, ratio: float) -> Callable[[int, Kappa], ReactionValues]:
        """Return a function from a field and its κ to the estimate. It calls no function of the user's."""
        return lambda i, kappa: self._fields[i].extrapolate(ratio, kappa)

    def residuals(
        self, state: Array, reactions: list[ReactionValues], ratio: float, kappas: Sequence[Kappa]
    ) -> list[ReactionValues]:
        """Return by how much extrapolation misses f + κu at a new state that is not yet appended."""
        residuals = []
        for values, u, parts, kappa in zip(self._fields, state, reactions, kappas, strict=True):
            actual = (times_kappa(kappa, u) + sum(parts[:1]), *parts[1:])
            estimated = values.extrapolate(ratio, kappa) or (0.0,)
            residuals.append(tuple(a - b for a, b in zip(actual, estimated, strict=True)))
        return residuals

    def last_two(self, i: int) -> Array:
        return self._fields[i].last_two()

    def resume(self, number: int, t: float, t_before: float) -> None:
        """Evaluate the reactions at the restored states."""
        # The rows take their turns as in the first run, so that sums round in the same way.
        for back, time in [(1, t_before)] * (1 + number % 2) + [(0, t)]:
            state = self._recent.states[back]
            self.append(state, self.reactions(state, time), time)


class _FieldValues:
    """The last two values of one field and its reactions, side by side, so that one product extrapolates."""

    def __init__(self, u: Array, reactions: ReactionValues) -> None:
        self._rows = np.zeros((2 * max(2, 1 + len(reactions)), len(u)), u.dtype)
        self._parts = len(reactions)
        self._newest = 0
        self._known: dict[tuple[int, float, float], Array] = {}
        self.append(u, reactions)
        self.append(u, reactions)

    def append(self, u: Array, reactions: ReactionValues) -> None:
        self._newest = row = 1 - self._newest
        self._rows[row] = u
        for part in reactions:
            row += 2
            self._rows[row] = part

    def last_two(self) -> Array:
        """Return [u, f] for the step before the last, and for the last."""
        pairs = self._rows[:4].reshape(2, 2, -1).swapaxes(0, 1)
        return pairs if self._newest else pairs[::-1]

    def extrapolate(self, ratio: float, kappa: Kappa) -> ReactionValues:
        """Return f + κu plus `ratio` times its last change."""
        if not (self._parts or kappa):
            return ()
        if isinstance(kappa, float):
            weights = self._weights(ratio, kappa)
            nodal = weights @ self._rows[:4]
        else:
            weights = self._weights(ratio, 0.0)
            nodal = weights[2:] @ self._rows[2:4] + times_kappa(kappa, weights[2:] @ self._rows[:2])
        return (nodal, weights[2:] @ self._rows[4:]) if self._parts > 1 else (nodal,)

    def _weights(self, ratio: float, kappa: float) -> Array:
        key = (self._newest, ratio, kappa)
        if key not in self._known:
            if len(self._known) > 8:
                self._known.clear()
            pair = np.roll([1 + ratio, -ratio], self._newest)
            self._known[key] = np.r_[kappa * pair, pair]
        return self._known[key]


class _LongFieldValues:
    """The same for a large mesh, where it pays to keep the vectors where they are."""

    def __init__(self, u: Array, reactions: ReactionValues) -> None:
        self._new = self._old = (u, *reactions)

    def append(self, u: Array, reactions: ReactionValues) -> None:
        self._new, self._old = (u, *reactions), self._new

    def last_two(self) -> Array:
        return np.array([[u, sum(parts[:1], 0 * u)] for u, *parts in (self._old, self._new)])

    def extrapolate(self, ratio: float, kappa: Kappa) -> ReactionValues:
        (u, *news), (before, *olds) = self._new, self._old
        parts = [np.empty_like(u) for _ in news]
        for new, old, out in zip(news, olds, parts, strict=True):
            combine(1 + ratio, new, -ratio, old, out)
        if not isinstance(kappa, float):
            return (sum(parts[:1], times_kappa(kappa, u + ratio * (u - before))), *parts[1:])
        if kappa:
            parts = parts or [np.zeros_like(u)]
            combine(kappa * (1 + ratio), u, -kappa * ratio, before, parts[0], adds=True)
        return tuple(parts)
