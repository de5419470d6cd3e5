"""Sources, fluxes and wells that a fixed step cannot read at its own times alone.

The history takes the mean of such a load under the hat function around t_n. That delivers its integral and
its first moment, so the scheme keeps second order however short a pulse is. Near a switch, though, this mean
looks ahead, and the scheme takes some steps to pass a pulse on. There the state that is shown is corrected by

    ω_0 ∫ (k − h) f dt,

where k is the exact response of D^α u = f to a unit pulse and h is that of the scheme. So in a closed body
of order 1, every step shows the true amount.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular, toeplitz

from fracpde.arrays import Array, Indices
from fracpde.integrators.fixed_step.sampling_error import Defects, GaussPoints, in_steps
from fracpde.integrators.interface import SourceCorrection
from fracpde.memory.convolution.quadrature import FIRST_STEP_WEIGHT
from fracpde.memory.convolution.weights import Weights
from fracpde.memory.kernel import Kernel
from fracpde.model.options.method import Method
from fracpde.system.components import total
from fracpde.system.equation import Equation, System
from fracpde.timedata.functional import SIDE, Load, Partition, TimeAverage

_LAGS = 7
"""After this many steps the scheme has passed on all but 1e-4 of a pulse."""
_LARGEST_MISS = 5e-4
_LEAST_JUMP = 0.02
_NOTICEABLE_DEFECT = 1e-4


class Source(NamedTuple):
    place: str
    partition: Partition
    defects: Defects
    steep: Indices


def first_averaged_step(source: Source, step: float, end: float) -> int | None:
    """Return the step from which on the source must be averaged, or None if its samples will do."""
    partition, defects = source.partition, source.defects
    if len(source.steep):
        return 1
    # A decaying dose has all its integral within a few steps, where even the scheme's usual error counts.
    duration = partition.integral / (partition.peak[0] or np.inf)
    if 0 < duration < min(end / 8, 300 * step) and not partition.is_piecewise_constant:
        return 1
    missed = step * np.abs(np.cumsum(defects.defects)).max(initial=0)
    has_switches = len(partition.jumps) or len(partition.kinks)
    if has_switches or missed > max(_LARGEST_MISS, partition.noise) * partition.integral:
        return int(defects.numbers[0]) if len(defects.numbers) else None
    return None


class AveragedSources:
    """`system` is the given one with averaged loads, from the step `first` on."""

    def __init__(
        self,
        system: System,
        sources: Sequence[Source],
        first: int,
        step: float,
        horizon: float,
        method: Method,
    ) -> None:
        self._step, self._horizon, self._first = step, horizon, first if first > 3 else 1
        self._first_weight = FIRST_STEP_WEIGHT if method.weight_order > 1 else 1.0
        self._places = frozenset(source.place for source in sources)
        self._edges = np.unique(np.concatenate([source.partition.edges() for source in sources])) / step
        self._is_piecewise_constant = all(source.partition.is_piecewise_constant for source in sources)
        self._irregular, self._unresolved, self._brief = (
            np.unique(np.concatenate(parts))
            for parts in zip(*(_classify(source, step) for source in sources), strict=True)
        )
        if self._first == 1:
            self._irregular = np.union1d(self._irregular, [1, 2])
        self._parts: dict[int, tuple[Load, _Response]] = {}
        self._latest: dict[int, tuple[int, Array]] = {}
        equations = list(system.equations)
        for row, equation in enumerate(equations):
            if isinstance(equation.load, Load) and (parts := equation.load.split(self._places))[0]:
                self._parts[row] = parts[0], _Response.of(equation, step, method)
                equations[row] = replace(equation, load=partial(self._load, row, parts[1]))
        self.system = replace(system, equations=tuple(equations))

    def correction(self, number: int) -> SourceCorrection | None:
        """Return what must be added to the averaged loads in this step, if it is near an irregular one."""
        if number < self._first or not _count(self._irregular, number - _LAGS + 1, number + 1):
            return None
        rule = self._rule(max(number - _LAGS, 0), number)
        in_step = rule.weights * (rule.positions > number - 1)
        result = SourceCorrection({}, {}, {})
        for row, (load, response) in self._parts.items():
            moved = np.maximum(1 - rule.positions, 0) * self._start_correction(number)
            weights = np.array([in_step, response.weights(rule, number), rule.weights * moved])
            mean, exact, shift = load.weighted_sums(self._times(rule), weights)
            shown = mean if _count(self._brief, number, number + 1) else load(self._just_before(number))
            result.shown[row], result.remainder[row] = shown - self._average(row, number), exact - shown
            if number <= 2:
                result.history[row] = shift
        return result

    def reported(self, number: int) -> TimeAverage | None:
        """Return the mean over the step, if a value at its end would not tell what came in during it."""
        if not _count(self._unresolved, number, number + 1):
            return None
        rule = self._rule(number - 1, number)
        return TimeAverage(self._places, self._times(rule), rule.weights)

    def _start_correction(self, number: int) -> float:
        """Return the multiple of  m = ∫ max(1 − t/step, 0) f dt  that the history of this step takes.

        The hat function at t = 0 has no step, so the first step takes m too, one step late. Adding m to the
        first history, before its extra weight, and −m to the second restores the load's first moment.
        """
        return 1 / self._first_weight if number == 1 else -1.0 if number == 2 else 0.0

    def _load(self, row: int, rest: Load, t: float) -> Array:
        number = max(math.ceil(t / self._step * (1 - 4 * SIDE)), 1)
        return rest(t) + self._average(row, number)

    def _average(self, row: int, number: int) -> Array:
        if self._latest.get(row, (0,))[0] != number:
            load = self._parts[row][0]
            average = load(self._just_before(number))  # This also refuses values that are not finite.
            is_constant = self._is_piecewise_constant and not _count(self._edges, number - 1, number + 1)
            if number >= self._first and not is_constant:
                rule = self._rule(number - 1, number + 1)
                hat = 1 - np.abs(rule.positions - number)
                if number == 1:
                    hat = np.minimum(2 - rule.positions, 1) / self._first_weight
                average = load.weighted_sums(self._times(rule), (hat * rule.weights)[None])[0]
            elif number == self._first == 1:
                average = average * (1.5 / self._first_weight)
            self._latest[row] = number, average
        return self._latest[row][1]

    def _rule(self, start: int, end: int) -> GaussPoints:
        inside = self._edges[slice(*np.searchsorted(self._edges, (start, end)))]
        cuts = np.arange(start, end + 1.0)
        if len(inside):
            cuts = np.union1d(cuts, inside)
        return GaussPoints.between(cuts[:-1], cuts[1:])

    def _times(self, rule: GaussPoints) -> Array:
        return np.minimum(rule.positions * self._step, self._horizon)

    def _just_before(self, number: int) -> float:
        """Like the initial state, a step that ends on a jump shows the moment before it."""
        is_on_switch = _count(self._edges, number * (1 - 2 * SIDE), number * (1 + 2 * SIDE))
        return min(number * self._step * (1 - 3 * SIDE * bool(is_on_switch)), self._horizon)


class _Response(NamedTuple):
    """The scheme for D^α u = f with a unit step, where α is the field's order at the scale of the step."""

    order: float
    discrete: Array
    """ω_0 times the solution j steps after a unit load."""
    leading: float

    @classmethod
    def of(cls, equation: Equation, step: float, method: Method) -> "_Response":
        terms = [
            (term.kernel, total((term.support or equation).mass.sum(axis=1))) for term in equation.memory
        ]
        slow, fast = (sum(size * float(kernel(s / step)) for kernel, size in terms) for s in (1, 2))
        order = math.log2(max(fast / slow, 1.01))
        omega = Weights(Kernel.of_order(order), 1.0, method.weights, method.weight_order).first(_LAGS + 1)
        discrete = solve_triangular(toeplitz(omega), omega[0] * np.eye(len(omega))[0], lower=True)
        return cls(order, discrete, float(omega[0]))

    def weights(self, rule: GaussPoints, number: int) -> Array:
        """Return the weights of the load with which this step would reach the exact solution."""
        lags = number - rule.positions
        # The kernel is singular at lag 0, so it is integrated over the stretch that each point stands for.
        ends = np.r_[np.cumsum(rule.weights[::-1])[::-1], 0] ** self.order / math.gamma(1 + self.order)
        kernel = np.where(
            lags < 1, -np.diff(ends), rule.weights * lags ** (self.order - 1) / math.gamma(self.order)
        )
        earlier = np.r_[0, self.discrete[1:]]
        if number <= _LAGS:  # The share of t = 0 went twice to the first step and was taken from the second.
            earlier[number] = 2 * earlier[number - 1] - (earlier[number - 2] if number > 1 else 0)
        return self.leading * kernel - rule.weights * np.interp(lags, np.arange(_LAGS + 1), earlier)


def _count(numbers: Array, low: float, high: float) -> int:
    """Count the sorted numbers from `low` up to but without `high`."""
    return int(numbers.searchsorted(high) - numbers.searchsorted(low))


def _classify(source: Source, step: float) -> tuple[Array, Array, Array]:
    """Return three sets of steps: the irregular, the unresolved and the brief ones.

    The shown state of an irregular step needs a correction. An unresolved one reports its mean. In a brief
    one, even the fastest modes should follow that mean.
    """
    partition, (numbers, defects, sizes, samples, means) = source.partition, source.defects
    positions = in_steps(partition.jumps, step)
    is_abrupt = (
        np.abs(defects) > (_LEAST_JUMP + 5 * partition.noise) * sizes + 1e-9 * partition.integral / step
    )
    is_large = step * np.abs(defects) > (_NOTICEABLE_DEFECT + partition.noise) * partition.integral
    irregular = np.r_[np.floor(positions), np.ceil(positions), numbers[is_abrupt | is_large], source.steep]
    holding, jumps = np.unique(np.ceil(positions[positions % 1 > 0]), return_counts=True)
    rough = numbers[is_abrupt]
    rough = rough[~np.isin(rough, np.r_[np.floor(positions), np.ceil(positions)])]
    spikes = numbers[is_abrupt & (np.abs(samples) > 8 * np.abs(means))]
    return irregular, np.r_[holding, rough, rough + 1], np.r_[holding[jumps > 1], spikes]
