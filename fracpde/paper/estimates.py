"""The paper's other estimates of f + κu: extrapolation with correction terms, and Taylor's expansion."""

from collections.abc import Callable, Sequence

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.semi_implicit.extrapolation import Extrapolation, RecentSteps
from fracpde.integrators.semi_implicit.operator import Kappa, times_kappa
from fracpde.model.options.method import Exponents, Method
from fracpde.paper.corrections import StartingWeights
from fracpde.system.right_side import ReactionValues, RightSide

# The Taylor scheme's derivative is a central difference over this share of a step.
_DIFFERENCE_STEP = 1e-3


class PaperEstimate(Extrapolation):
    def __init__(
        self, right_sides: Sequence[RightSide], recent: RecentSteps, t: float, method: Method
    ) -> None:
        super().__init__(right_sides, recent, t)
        self._method = method
        self._corrections: ExplicitCorrections | None = None

    def for_step(self, number: int, size: float, ratio: float) -> Callable[[int, Kappa], ReactionValues]:
        q, corrections, last = self._method.penalty_order, self._corrections, self._recent.states[0]
        expected = self._recent.extrapolate(ratio)
        if corrections:
            expected += corrections.to_extrapolated_state(number, q)
        terms: list[Sequence[ReactionValues | Array]]
        if self._method.scheme == "extrapolated":
            terms = [[values.extrapolate(ratio, 0.0) for values in self._fields]]
            terms += [corrections.to_extrapolated_reactions(number, q)] if corrections else []
        else:
            change = expected - last + (corrections.to_tangent_state(number) if corrections else 0)
            terms = [self._reactions, self._tangent(last, change, size)]
            terms += [corrections.to_tangent_reactions(number)] if corrections else []

        def estimate(i: int, kappa: Kappa) -> ReactionValues:
            parts = [sum(term[i][k] for term in terms) for k in range(len(self._reactions[i]))]
            return (times_kappa(kappa, expected[i]) + sum(parts[:1]), *map(np.asarray, parts[1:]))

        return estimate

    def set_starting_values(self, states: Array, step: float) -> None:
        """Take note of u_0 ... u_m."""
        exponents = self._method.exponents
        if exponents.extrapolation or exponents.penalty:
            reactions = [self.reactions(state, n * step) for n, state in enumerate(states)]
            self._corrections = ExplicitCorrections(exponents, states, reactions)

    def _tangent(self, state: Array, change: Array, step: float) -> list[ReactionValues]:
        """Return step · ∂f/∂t + ∂f/∂u · change."""
        ahead, behind = (
            self.reactions(state + h * change, self.time + h * step)
            for h in (_DIFFERENCE_STEP, -_DIFFERENCE_STEP)
        )
        return [
            tuple((after - before) / (2 * _DIFFERENCE_STEP) for after, before in zip(*pair, strict=True))
            for pair in zip(ahead, behind, strict=True)
        ]


class ExplicitCorrections:
    """The paper's correction terms of the extrapolation, the penalty and the Taylor expansion."""

    def __init__(
        self, exponents: Exponents, states: Array, reactions: Sequence[Sequence[ReactionValues]]
    ) -> None:
        """`states` and `reactions` are those of steps 0 ... m."""
        self._of_reaction = StartingWeights(exponents.extrapolation)
        self._of_state = StartingWeights(exponents.penalty)
        self._states = (states[1:] - states[0])[: self._of_state.count]
        parts = [np.array(of_field) for of_field in zip(*reactions, strict=True)]
        self._reactions = [(part[1:] - part[0])[: self._of_reaction.count] for part in parts]

    def to_extrapolated_state(self, n: int, order: int) -> Array:
        return _combine(self._of_state.for_difference(n, order), self._states)

    def to_extrapolated_reactions(self, n: int, order: int) -> list[Array]:
        weights = self._of_reaction.for_difference(n, order)
        return [_combine(weights, part) for part in self._reactions]

    def to_tangent_state(self, n: int) -> Array:
        return -_combine(self._of_state.for_slope(n), self._states)

    def to_tangent_reactions(self, n: int) -> list[Array]:
        weights = self._of_reaction.for_slope(n)
        return [_combine(weights, part) for part in self._reactions]


def _combine(weights: Array, arrays: Array) -> Array:
    return arrays.transpose(*range(1, arrays.ndim), 0) @ weights
