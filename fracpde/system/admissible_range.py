"""The range of values that the data and the reactions of a system can explain, where there is one.

By the maximum principle, a component passes a level only if its initial or prescribed values do, or if its
equation would drive it on when it stood at that level everywhere. The other components may then be anywhere
in their own ranges. So the ranges start as those of the data, and each end moves outwards until it is held.
The result is an invariant rectangle. Whatever lies outside it comes from the mesh or the steps.
"""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.backends.interface import Backend
from fracpde.errors import FracpdeError, collect_warnings
from fracpde.system.components import largest
from fracpde.system.equation import System
from fracpde.system.right_side import RightSide

SIGNS = np.array([[1.0], [-1.0]])
"""A range is held as the rows [highest, −lowest], so that outwards is upwards in both."""

_LEVELS_A_MOVE, _BISECTIONS, _MOST_ROUNDS, _MOST_CORNERS = 4, 30, 6, 9
_SETTLED_MOVE = 5e-4
_TIMES_OF_THE_DATA = 24
# Between the states that were seen, the other components may have gone this many times as far.
_UNSEEN_FACTOR = 1e3
# Of the terms of an equation, and of a uniform field after many iterative solves.
_RELATIVE_ROUNDING, _RELATIVE_NOISE = 1e-13, 1e-6


class AdmissibleRange:
    """`limits` is what the data explain so far. They are moved only as far as is asked."""

    def __init__(
        self, system: System, backend: Backend, end: float, breakpoints: Sequence[float] = ()
    ) -> None:
        self._system, self._components, self._backend = system, system.components, backend
        self._rest = system.constraints.level(system.components.size)
        self._times, self._sides = _telling_times(system, end, breakpoints), dict[int, RightSide]()
        self._numbers = self._components.by_entry(np.arange(len(self._components)))
        hosts = [each.node // system.nodes for each in self._components.singles.values()]
        self._rows = [*range(len(system.equations)), *hosts]
        equations = [system.equations[row] for row in self._rows]
        # With memory on the flux, what once left a node may go on leaving after a sink has emptied it.
        self.has_principle = np.array(
            [not e.flux_memory and all(term.kernel.order <= 1 for term in e.memory) for e in equations]
        )
        initial, given = system.initial_state(), system.constraints.given
        self.limits = self.extremes(initial)
        # Decay and impulses explain every level down to zero, and what an impulse takes must go somewhere.
        loses = np.array([bool(e.impulses) or any(term.decay for term in e.memory) for e in equations])
        self.limits[:, loses] = self.limits[:, loses].clip(0)
        for number, (node, _) in enumerate(self._components.singles.values(), len(system.equations)):
            self.has_principle[number] &= all(
                p.shape[node % system.nodes] <= 0 for p in equations[number].impulses
            )
        for t in self._times:
            state = initial.copy()
            state.ravel()[given] = system.with_prescribed(initial, t).ravel()[given]
            self.limits = np.fmax(self.limits, self.extremes(state))
        for number in range(self._components.blocks, len(self._components)):
            if self._joined(number).sum() > 1:  # It is a value of its field too.
                row = self._rows[number]
                self.limits[:, row] = np.maximum(self.limits[:, row], self.limits[:, number])

    def extremes(self, fields: Array) -> Array:
        """Return the range of each component. Across a partition, it is u/scale that is level at rest."""
        return self._components.extremes(fields.ravel() / self._rest)

    def excess(self, extremes: Array, share: float, goals: Array | None = None) -> Array:
        """Return how far these extremes lie outside, as shares of each range, or 0 up to this share.

        If the limits must be moved for that, they are moved up to the `goals`, or else the extremes.
        """
        goals = extremes if goals is None else goals
        if self._beyond(extremes, share).any():
            self._move(self.limits, goals)
        if self._beyond(extremes, share).any():
            wide = self.limits.copy()
            self._move(wide, goals + _UNSEEN_FACTOR * np.maximum(goals, wide).sum(axis=0))
            self.limits = np.maximum(self.limits, np.minimum(wide, goals))
        width = self.limits.sum(axis=0)
        return self._beyond(extremes, share) / np.where(width > 0, width, np.inf)

    def keeps_sign(self, number: int) -> bool:
        """Tell whether the data and the reactions keep this component from falling below zero."""
        limits, sizes = self.limits.copy(), np.abs(self.limits).max(axis=0)
        self._move(limits, limits + _UNSEEN_FACTOR * np.where(sizes > 0, sizes, 1))
        return bool(limits[1, number] <= 0)

    def _beyond(self, extremes: Array, share: float) -> Array:
        beyond = extremes - self.limits
        noise = _RELATIVE_NOISE * np.abs(self.limits).max(axis=0)
        return np.where(beyond > share * self.limits.sum(axis=0) + noise, beyond, 0)

    @np.errstate(all="ignore")
    def _move(self, limits: Array, goals: Array) -> None:
        """Move the limits towards the goals, in place."""
        limits[:, ~self.has_principle] = np.maximum(limits, goals)[:, ~self.has_principle]
        for _ in range(_MOST_ROUNDS + len(self._rows)):
            before = limits.copy()
            is_short = goals - limits > _SETTLED_MOVE * np.maximum(goals, limits).sum(axis=0)
            for side, number in zip(*np.nonzero(is_short), strict=True):
                limits[side, number] = self._barrier(limits, side, number, goals[side, number])
            is_moving = limits - before > _SETTLED_MOVE * limits.sum(axis=0)
            if not is_moving.any():
                return
        np.maximum(limits, goals, out=limits)  # The components push each other on.

    def _barrier(self, limits: Array, side: int, number: int, goal: float) -> float:
        """Return the first level from the limit to the goal at which the component is held."""
        start = driven = limits[side, number]
        levels = start + (goal - start) * np.r_[0, 8.0 ** np.arange(1 - _LEVELS_A_MOVE, 0), 0.5, 1]
        for held in np.union1d(levels, [0.0] if start < 0 < goal else []).tolist():
            if not self._is_driven(limits, side, number, held):
                break
            driven = held
        else:
            return goal
        # What is left over here lets components that exchange push each other on, so it must be small.
        for _ in range(_BISECTIONS):
            if held - driven <= _SETTLED_MOVE / 20 * (held + limits[1 - side, number]):
                break
            middle = (driven + held) / 2
            driven, held = (
                (middle, held) if self._is_driven(limits, side, number, middle) else (driven, middle)
            )
        return held

    def _is_driven(self, limits: Array, side: int, number: int, level: float) -> bool:
        system, row, sign = self._system, self._rows[number], SIGNS[side, 0]
        equation, is_own = system.equations[row], self._joined(number)
        if row not in self._sides:
            self._sides[row] = RightSide(system, row, self._backend)
        stiffness, nodes = abs(equation.stiffness.diagonal()), is_own.reshape(-1, system.nodes)[row]
        for values, t in product(list(self._surroundings(limits, number)), self._times):
            state = (np.where(is_own, sign * level, values) * self._rest).reshape(-1, system.nodes)
            rates = -(equation.stiffness @ state[row])
            try:
                with ranks.together():
                    self._sides[row].add_to(rates, state, t)
                    rates += 0 if (load := equation.load_at(t)) is None else load
                    noise = stiffness + self._varying_diagonal(row, state, t)
            except FracpdeError:  # The coefficients make no sense here, which proves nothing.
                return True
            equation.constraints.fold(rates)[equation.prescribed] = 0
            is_held = sign * rates <= _RELATIVE_ROUNDING * abs(level) * noise
            if not ranks.everywhere(ranks.own(is_held | ~nodes).all()):
                return True
        return False

    def _varying_diagonal(self, row: int, state: Array, t: float) -> float:
        """Return about the diagonal of the varying operators, from their response to a rough field."""
        rough = np.random.default_rng(0).normal(size=state.shape)[row]
        images = (
            each.apply(each.coefficients(state, t), rough) for each in self._system.equations[row].varying
        )
        return sum((largest(np.abs(image)) for image in images), 0.0)

    def _joined(self, number: int) -> Array:
        """Mark the entries of a component, and those that are tied to one of them."""
        constraints = self._system.constraints
        return constraints.test(constraints.fold(1.0 * (self._numbers == number))) > 0

    def _surroundings(self, limits: Array, number: int) -> Iterator[Array]:
        """Yield flat states in which the components that this one may feel lie within their limits."""
        row, (high, low) = self._rows[number], SIGNS * limits
        equation, random = self._system.equations[row], np.random.default_rng(0)
        felt = [k for k, other in enumerate(self._rows) if k != number and other in equation.reads | {row}]
        corners = np.zeros((min(3 ** len(felt), _MOST_CORNERS), len(high)))
        corners[:, felt] = (
            list(product((1, 0, 0.5), repeat=len(felt)))
            if len(felt) <= 2
            else random.integers(2, size=(_MOST_CORNERS, len(felt)))
        )
        if len(felt) > 2:
            corners[:2] = [[1], [0]]
        for corner in corners:
            yield self._components.by_entry(low + corner * (high - low))
        if felt and equation.nonlinear:  # Such a term may read the gradient of another field.
            noise = random.random(self._components.size)
            ranks.update_ghosts(noise)
            yield self._components.by_entry(low) + noise * self._components.by_entry(high - low)


def _telling_times(system: System, end: float, breakpoints: Sequence[float]) -> list[float]:
    """Return times at which the data take their extremes, or just one if they are constant."""
    if not system.data_functionals:
        return [end]
    samples, times = np.linspace(end * 1e-9, end, 257), [end * 1e-9, end]
    for functional in system.data_functionals:
        with collect_warnings([], silently=True):  # The steps have analysed the data, and warned.
            found = functional.partition(samples, breakpoints)
        edges = np.unique(np.r_[0, found.edges(), end].clip(0, end))
        middles, inner = (edges[1:] + edges[:-1]) / 2, edges[1:-1]
        beside = np.r_[inner * (1 - 1e-9), inner * (1 + 1e-9)]
        trials = np.r_[samples, middles, beside, found.peak[1] or end].clip(0, end)
        ranked = trials[np.argsort(functional.values(trials))]
        chosen = np.linspace(0, len(ranked) - 1, _TIMES_OF_THE_DATA).round().astype(int)
        times += ranked[chosen[::-1]].tolist()
    return list(dict.fromkeys(times))
