"""Finds every time at which an expression jumps or bends, by bisection with interval bounds."""

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.timedata.panels import EARLIEST, LARGEST_HIDDEN, RESOLUTION, excess, sample
from fracpde.timedata.point_functions import Intervals, PointFunctions

MAX_SWITCHES = 2_500_000

_FEW_INTERVALS, _MANY_INTERVALS = 2**8, 2**12
_PROBES = 32
_SMALLEST_JUMP = 1e-9


@np.errstate(all="ignore")
def find_switches(functions: PointFunctions, end: float, place: str) -> tuple[Array, Indices]:
    """Return the times in (0, end] at which one of the functions is not smooth, and that function's point."""
    # The ratio is irrational, so that the edges do not fall on the switches of a schedule.
    edges = end * (1 + RESOLUTION) * np.exp(np.arange(round(np.log(EARLIEST)), 1))
    intervals, found = Intervals.between(edges, functions.count), []
    variation = float(np.ptp(functions.values(intervals.end[-4:], intervals.point[-1:])))
    while intervals.size:
        intervals = intervals.select(~functions.bounds(intervals).smooth)
        if intervals.size > _MANY_INTERVALS and _has_false_alarms(functions, intervals, variation):
            intervals = intervals.select(
                ~(_is_false_alarm(functions, intervals, variation) & _is_in_a_run(intervals))
            )
        if intervals.size > 2 * MAX_SWITCHES:  # A switch on an edge lies in two intervals.
            raise _too_many(place, end)
        is_narrow = intervals.end - intervals.start < RESOLUTION / 8 * intervals.end
        found.append(intervals.select(is_narrow))
        intervals = intervals.select(~is_narrow).split(16 if intervals.size < _FEW_INTERVALS else 2)
    times, points = _merged(Intervals(*map(np.concatenate, zip(*found, strict=True))))
    if len(times) > MAX_SWITCHES:
        raise _too_many(place, end)
    return np.minimum(times, end), points


def jump_sizes(functions: PointFunctions, times: Array, points: Indices) -> Array:
    """Return the size of the jump at each switch. It is 0 where a slope or rounding explains the change."""
    values = functions.values(
        np.multiply.outer(1 + RESOLUTION * np.array([-1.5, -0.5, 0.5, 1.5]), times), points
    )
    before, across, after = np.abs(np.diff(values, axis=0))
    noise = 8 * np.maximum(before, after) + _SMALLEST_JUMP * np.abs(values).max(axis=0, initial=0)
    return np.where(across > noise, across, 0)


def _is_in_a_run(intervals: Intervals) -> Array:
    """Tell which intervals belong to three or more that touch. An isolated switch lies in at most two."""
    touches = intervals.start[1:] == intervals.end[:-1]
    is_middle = np.r_[False, touches] & np.r_[touches, False]
    return is_middle | np.roll(is_middle, 1) | np.roll(is_middle, -1)


def _has_false_alarms(functions: PointFunctions, intervals: Intervals, variation: float) -> bool:
    """Try a few of the intervals, since the test costs several times what the bounds do."""
    candidates = np.flatnonzero(_is_in_a_run(intervals))
    if len(candidates) < _MANY_INTERVALS / 2:
        return False
    probed = intervals.select(np.random.default_rng(0).choice(candidates, _PROBES))
    return bool(_is_false_alarm(functions, probed, variation).any())


def _is_false_alarm(functions: PointFunctions, intervals: Intervals, variation: float) -> Array:
    """Tell where samples show a smooth function and the bounds leave no room for more.

    Bounds alone can never clear a stretch on which two branches are equal, as in max(min(t, 5), t), nor one
    around a double root. `variation` is a change that the function is known to make during the run.
    """
    samples = sample(functions.values, intervals)
    hidden, spread = excess(functions.bounds(intervals), samples), samples.high - samples.low
    is_tight = hidden <= np.minimum(4 * spread, LARGEST_HIDDEN * samples.size)
    is_smooth = is_tight & (spread > 0) & (samples.error <= 1e-9 * spread + 1e-14 * samples.size)
    return is_smooth | (hidden + spread <= 1e-7 * variation)


def _merged(intervals: Intervals) -> tuple[Array, Indices]:
    """Join the intervals that touch, and return a time in each, with few digits if that is possible."""
    start, end, point = intervals.select(np.lexsort((intervals.start, intervals.point)))
    if not len(start):
        return start, point
    is_apart = (start[1:] - end[:-1] > RESOLUTION / 2 * end[:-1]) | (point[1:] != point[:-1])
    start, end, point = start[np.r_[True, is_apart]], end[np.r_[is_apart, True]], point[np.r_[True, is_apart]]
    middle = (start + end) / 2
    scale = 10.0 ** (11 - np.floor(np.log10(middle)))
    rounded = np.round(middle * scale) / scale
    return np.where((start <= rounded) & (rounded <= end), rounded, middle), point


def _too_many(place: str, end: float) -> InputError:
    return InputError(
        f"{place}: it switches more than {MAX_SWITCHES:,} times before t = {end:g}, which is the limit. "
        "Give its mean over a period in place of so fast a schedule."
    )
