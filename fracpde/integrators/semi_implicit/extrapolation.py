"""The explicit side of a semi-implicit step: an estimate of f + κu at the new time."""

from collections.abc import Callable, Sequence

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.semi_implicit.operator import Field, Kappa, Reacted
from fracpde.memory.corrections import StartingWeights
from fracpde.model.method import Exponents, Method

# The Taylor scheme's derivative is a central difference over this share of a step.
_NUDGE = 1e-3


def times_kappa(kappa: Kappa, u: Array) -> Array:
    return kappa @ u if isinstance(kappa, np.ndarray) and kappa.ndim == 2 else kappa * u


class Explicit:
    """Estimates f + κu at the next step, by extrapolation or by Taylor's expansion."""

    def __init__(self, fields: Sequence[Field], method: Method, initial: Array, t: float) -> None:
        self._fields, self._method, self._initial = fields, method, initial
        self._reacted = self._react(initial, t)
        self._extrapolators = [Extrapolator(*pair) for pair in zip(initial, self._reacted, strict=True)]
        self._corrections: ExplicitCorrections | None = None
        self.time = self.time_before = t

    def append(self, state: Array, reacted: list[Reacted], t: float) -> None:
        for extrapolator, u, parts in zip(self._extrapolators, state, reacted, strict=True):
            extrapolator.append(u, parts)
        self._reacted, self.time, self.time_before = reacted, t, self.time

    def last_two(self, i: int) -> Array:
        return self._extrapolators[i].last_two()

    def estimator(
        self, n: int, states: Sequence[Array], step: float, reach: float
    ) -> Callable[[int, Kappa], Reacted]:
        """(field, κ) -> the estimate for step n, in new arrays. It calls no function of the user's."""
        if self._method.scheme == "extrapolated" and self._corrections is None:
            return lambda i, kappa: self._extrapolators[i].extrapolate(reach, kappa)
        q, corrections = self._method.penalty_order, self._corrections
        expected = states[0] + reach * (states[0] - states[1])
        if corrections:
            expected += corrections.to_extrapolated_state(n, q)
        terms: list[Sequence[Reacted | Array]]
        if self._method.scheme == "extrapolated":
            terms = [[extrapolator.extrapolate(reach, 0.0) for extrapolator in self._extrapolators]]
            terms += [corrections.to_extrapolated_reactions(n, q)] if corrections else []
        else:
            change = expected - states[0] + (corrections.to_tangent_state(n) if corrections else 0)
            terms = [self._reacted, self._tangent(states[0], change, step)]
            terms += [corrections.to_tangent_reactions(n)] if corrections else []

        def estimate(i: int, kappa: Kappa) -> Reacted:
            parts = [sum(term[i][k] for term in terms) for k in range(len(self._reacted[i]))]
            return (times_kappa(kappa, expected[i]) + sum(parts[:1]), *map(np.asarray, parts[1:]))

        return estimate

    def defects(
        self, state: Array, reacted: list[Reacted], reach: float, kappas: Sequence[Kappa]
    ) -> list[Reacted]:
        defects = []
        for extrapolator, u, parts, kappa in zip(self._extrapolators, state, reacted, kappas, strict=True):
            actual = (times_kappa(kappa, u) + sum(parts[:1]), *parts[1:])
            estimated = extrapolator.extrapolate(reach, kappa) or (0.0,)
            defects.append(tuple(a - b for a, b in zip(actual, estimated, strict=True)))
        return defects

    def open_with(self, opening: Array, step: float) -> None:
        """Make u_1 ... u_m known to the correction terms."""
        exponents = self._method.exponents
        if exponents.extrapolation or exponents.penalty:
            states = np.array([self._initial, *opening])
            reacted = [self._react(state, n * step) for n, state in enumerate(states)]
            self._corrections = ExplicitCorrections(exponents, states, reacted)

    def resume(self, n: int, states: Sequence[Array], t: float, t_before: float) -> None:
        # The rows take their turns as in the first run, so that sums round in the same way.
        for back, time in [(1, t_before)] * (1 + n % 2) + [(0, t)]:
            self.append(states[back], self._react(states[back], time), time)

    def _react(self, state: Array, t: float) -> list[Reacted]:
        return [field.react(state, t) for field in self._fields]

    def _tangent(self, state: Array, change: Array, step: float) -> list[Reacted]:
        """step · ∂f/∂t + ∂f/∂u · change."""
        ahead, behind = (
            self._react(state + nudge * change, self.time + nudge * step) for nudge in (_NUDGE, -_NUDGE)
        )
        return [
            tuple((after - before) / (2 * _NUDGE) for after, before in zip(*pair, strict=True))
            for pair in zip(ahead, behind, strict=True)
        ]


class Extrapolator:
    """The last two values of one field and its reactions, side by side, so that one product extrapolates."""

    def __init__(self, u: Array, reacted: Reacted) -> None:
        self._rows = np.zeros((2 * max(2, 1 + len(reacted)), len(u)), u.dtype)
        self._parts = len(reacted)
        self._newest = 0
        self._known: dict[tuple[int, float, float], Array] = {}
        self.append(u, reacted)
        self.append(u, reacted)

    def append(self, u: Array, reacted: Reacted) -> None:
        self._newest = row = 1 - self._newest
        self._rows[row] = u
        for part in reacted:
            row += 2
            self._rows[row] = part

    def last_two(self) -> Array:
        """[[u, f] of the step before the last, [u, f] of the last]."""
        pairs = self._rows[:4].reshape(2, 2, -1).swapaxes(0, 1)
        return pairs if self._newest else pairs[::-1]

    def extrapolate(self, reach: float, kappa: Kappa) -> Reacted:
        """f + κu, continued along its last change `reach` times: 0 for q = 1, 1 for q = 2 at a fixed step."""
        if not (self._parts or kappa):
            return ()
        if isinstance(kappa, float):
            weights = self._weights(reach, kappa)
            nodal = weights @ self._rows[:4]
        else:
            weights = self._weights(reach, 0.0)
            nodal = weights[2:] @ self._rows[2:4] + times_kappa(kappa, weights[2:] @ self._rows[:2])
        return (nodal, weights[2:] @ self._rows[4:]) if self._parts > 1 else (nodal,)

    def _weights(self, reach: float, kappa: float) -> Array:
        key = (self._newest, reach, kappa)
        if key not in self._known:
            if len(self._known) > 8:
                self._known.clear()
            pair = np.roll([1 + reach, -reach], self._newest)
            self._known[key] = np.r_[kappa * pair, pair]
        return self._known[key]


class ExplicitCorrections:
    """The paper's correction terms of the extrapolation, the penalty and the Taylor expansion."""

    def __init__(self, exponents: Exponents, states: Array, reacted: Sequence[Sequence[Reacted]]) -> None:
        """`states` and `reacted` are those of steps 0 ... m."""
        self._of_reaction = StartingWeights(exponents.extrapolation)
        self._of_state = StartingWeights(exponents.penalty)
        self._states = (states[1:] - states[0])[: self._of_state.count]
        parts = [np.array(of_field) for of_field in zip(*reacted, strict=True)]
        self._reacted = [(part[1:] - part[0])[: self._of_reaction.count] for part in parts]

    def to_extrapolated_state(self, n: int, order: int) -> Array:
        return _combine(self._of_state.for_difference(n, order), self._states)

    def to_extrapolated_reactions(self, n: int, order: int) -> list[Array]:
        weights = self._of_reaction.for_difference(n, order)
        return [_combine(weights, part) for part in self._reacted]

    def to_tangent_state(self, n: int) -> Array:
        return -_combine(self._of_state.for_slope(n), self._states)

    def to_tangent_reactions(self, n: int) -> list[Array]:
        weights = self._of_reaction.for_slope(n)
        return [_combine(weights, part) for part in self._reacted]


def _combine(weights: Array, arrays: Array) -> Array:
    return arrays.transpose(*range(1, arrays.ndim), 0) @ weights
