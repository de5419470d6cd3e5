"""Finds the times at which the data jump or change briefly."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array
from fracpde.system import System

SIDE = 1e-11
"""Times that differ by this share lie on either side of a jump."""

_NEGLIGIBLE = 1e-6
_NOTICEABLE = 1e-3
_SPAN = 8


class Jump(NamedTuple):
    time: float
    share: float
    """The share of the response to the jump that the history takes in addition, to keep second order."""


class Discontinuities(NamedTuple):
    jumps: list[float]
    peaks: list[float]
    """The time at which each functional of the data is furthest from its first value."""
    features: list[float]
    """Times within brief events, such as a smooth pulse, which a long step would miss."""


def find_discontinuities(system: System, times: Array) -> Discontinuities:
    """Check the known breakpoints, and search between `times` for others, as in Python functions."""
    jumps, peaks, features = [], [], []
    breakpoints = [t for t in system.breakpoints if 0 < t <= times[-1] * (1 + SIDE)]
    for functional in system.data_functionals:
        values = np.nan_to_num([functional(t) for t in times.tolist()], posinf=0, neginf=0)
        peaks.append(float(times[np.abs(values - values[0]).argmax()]))
        features += _features(times, values).tolist()
        for t in (*breakpoints, *_search(functional, times, values)):
            before, after = functional(t * (1 - SIDE)), functional(min(t * (1 + SIDE), times[-1]))
            if abs(after - before) > _NEGLIGIBLE * max(np.abs(values).max(), abs(before), abs(after)):
                jumps.append(t)
    jumps.sort()
    distinct = [t for t, last in zip(jumps, [0.0, *jumps], strict=False) if t - last > 4 * SIDE * t]
    return Discontinuities(distinct, peaks, features)


def next_jump(jumps: Sequence[float], t: float) -> float:
    following = bisect_left(jumps, t)
    return jumps[following] if following < len(jumps) else np.inf


def _features(times: Array, values: Array) -> Array:
    """Return the times at which the values stray from the line through samples before and after."""
    before, after, here = slice(None, -2 * _SPAN), slice(2 * _SPAN, None), slice(_SPAN, -_SPAN)
    share = (times[here] - times[before]) / (times[after] - times[before])
    line = values[before] + share * (values[after] - values[before])
    return times[here][np.abs(values[here] - line) > _NOTICEABLE * np.abs(values).max()]


def _search(functional: Callable[[float], float], times: Array, values: Array) -> Iterator[float]:
    """Bisect each interval whose change stands out from the trend of its neighbours."""
    slopes = np.diff(values) / np.diff(times)
    padded = np.r_[slopes[1], slopes, slopes[-2]]
    trends = np.median([padded[:-2], slopes, padded[2:]], axis=0)
    excesses = np.abs(slopes - trends) * np.diff(times)
    for k in np.flatnonzero(excesses > _NEGLIGIBLE * np.abs(values).max()):
        (left, right), (at_left, at_right) = times[k : k + 2].tolist(), values[k : k + 2]
        excess = excesses[k]
        while excess > excesses[k] / 4 and right - left > SIDE * right / 16:
            middle = (left + right) / 2
            at_middle, trend = functional(middle), trends[k] * (middle - left)
            first, second = abs(at_middle - at_left - trend), abs(at_right - at_middle - trend)
            if first > second:
                right, at_right, excess = middle, at_middle, first
            else:
                left, at_left, excess = middle, at_middle, second
        if excess > excesses[k] / 4:
            yield (left + right) / 2
