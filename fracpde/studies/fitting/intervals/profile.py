"""Intervals from the profile likelihood, which need no linearisation.

The profile of a function φ of the parameters is the least sum of squares among those that give φ some value.
Its interval ends where the root of the profile's rise reaches a threshold. To hold φ near a target, the
search gets one more reading, of φ itself, with a small sigma. Wherever that search ends lies on the profile,
so parameters and predictions are treated alike.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import ComputationError
from fracpde.studies.fitting.forward import ForwardModel, Response, Trial
from fracpde.studies.fitting.least_squares.gauss_newton import COARSE_PRECISION, converge
from fracpde.studies.fitting.least_squares.misfit import Misfit, Point
from fracpde.studies.workers import Workers

_MOST_POINTS, _MOST_GROWTH = 14, 3.0
# An end is found when the rise is within this share of the threshold.
_PRECISION = 0.03
# The further reading is so precise that missing it by a whole step would cost this many thresholds.
_PENALTY_WEIGHT = 10
# A step that gets less than this share of its way has met a bound, or runs that fail.
_LEAST_PROGRESS = 0.05
# The longest first move in the coordinates, which are logarithms.
_FIRST_MOVE = 0.5


class End(NamedTuple):
    value: float
    is_open: bool
    """Whether the readings do not bound φ on this side. `value` is then the farthest that it can get."""
    lowest: Point | None
    """A point that fits clearly better than the minimum, if one was met."""
    runs: int


@dataclass(frozen=True)
class Profile:
    """One side of an interval."""

    function: Callable[[Trial], Response]
    """It gives φ as its only value."""
    value: float
    half_width: float
    """That of the linearisation, with the sign of this side. It may be infinite."""
    direction: Array
    """The change of the coordinates that, in the linearisation, raises φ by 1 at the least cost."""
    threshold: float

    def end(self, model: ForwardModel, misfit: Misfit, best: Point) -> End:
        """Walk from the minimum with growing steps until the threshold is passed, and then close in on it."""
        unknowns, least = misfit.unknowns, misfit.cost(best)
        longest = _FIRST_MOVE / (np.abs(self.direction).max() or 1)
        step = math.copysign(min(abs(self.half_width), longest), self.half_width)
        inner, outer, slope = _Sample(self.value, 0.0, best.x), None, self.direction
        lowest, runs, has_failures = None, 0, False
        for _ in range(_MOST_POINTS):
            sigma = abs(step) / (_PENALTY_WEIGHT * self.threshold)
            held = misfit.with_reading(Workers(_Joined(model, self.function)), inner.value + step, sigma)
            for x in (np.clip(inner.x + step * slope, unknowns.lower, unknowns.upper), inner.x):
                held.evaluate(x)
            if held.best:
                converge(held, COARSE_PRECISION)
            runs, has_failures = runs + held.runs, bool(held.failures)
            if held.best is None:
                break
            values = held.best.response.values
            found, value = Point(held.best.x, Response(values[:-1])), float(values[-1])
            rise = (misfit.cost(found) - least) / self.threshold**2
            if rise < -_PRECISION and (lowest is None or misfit.cost(found) < misfit.cost(lowest)):
                lowest = found
            sample = _Sample(value, math.sqrt(max(rise, 0)), found.x)
            if abs(sample.rise - 1) < _PRECISION:
                return End(inner.towards(sample), False, lowest, runs)
            if sample.rise > 1:
                outer = sample
            elif (value - inner.value) / step < _LEAST_PROGRESS:
                break
            else:
                slope, former, inner = (sample.x - inner.x) / (value - inner.value), inner, sample
                growth = (1 - inner.rise) / max(inner.rise - former.rise, np.finfo(float).eps)
                step = (value - former.value) * min(growth, _MOST_GROWTH)
            if outer:
                way = outer.value - inner.value
                step = way * float(np.clip((inner.towards(outer) - inner.value) / way, 0.1, 0.9))
                slope = (outer.x - inner.x) / way
        else:
            has_failures = True
        if outer:
            return End(inner.towards(outer), False, lowest, runs)
        return End(math.copysign(math.inf, step) if has_failures else inner.value, True, lowest, runs)


class _Sample(NamedTuple):
    value: float
    rise: float
    """The root of the profile's rise, in thresholds. For a linear model it is linear in φ."""
    x: Array

    def towards(self, other: "_Sample") -> float:
        """Return the φ at which the line through both samples reaches the threshold."""
        return self.value + (other.value - self.value) * (1 - self.rise) / (other.rise - self.rise)


@dataclass(frozen=True)
class _Joined:
    """The model of the readings, and φ after them."""

    model: ForwardModel
    function: Callable[[Trial], Response]

    def __call__(self, trial: Trial) -> Response:
        first = self.model(trial)
        own = len(self.model.experiments)
        second = first if first.failure else self.function(replace(trial, steps=trial.steps[own:]))
        values = np.r_[first.values, second.values[-1]]
        failure = second.failure or (ComputationError("No event.") if np.isnan(values[-1]) else None)
        return Response(values, first.steps + second.steps, failure=failure)
