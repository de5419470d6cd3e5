"""Data that are given by a Python function, of which only samples and the user's breakpoints tell."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import warn
from fracpde.timedata.functional import SIDE, DataFunctional, Partition
from fracpde.timedata.panels import RESOLUTION, resolve
from fracpde.timedata.point_functions import Intervals

_NEGLIGIBLE_CHANGE = 1e-6
_NOTICEABLE_BEND = 1e-3
_SPAN = 8
_SMOOTH_PANELS = 32
_MOST_PANELS = 2000
_REMEDY = (
    "Give the times at which it switches or peaks as `breakpoints`, or write it as an expression or a table, "
    "whose switches are all found."
)


class SampledFunctional(DataFunctional):
    """Wraps a function of one number. If it `may_vanish`, samples that are all zero draw no warning."""

    def __init__(
        self,
        function: Callable[[float], float],
        place: str,
        is_source: bool = False,
        *,
        may_vanish: bool = True,
    ) -> None:
        super().__init__(place, is_source)
        self._function, self._may_vanish = function, may_vanish

    def values(self, times: Array) -> Array:
        return np.nan_to_num([self._function(t) for t in times.tolist()], posinf=0, neginf=0)

    def partition(self, times: Array, breakpoints: Sequence[float]) -> Partition:
        end, values = float(times[-1]), self.values(times)
        stated = np.array([t for t in breakpoints if 0 < t <= end])
        size = float(np.abs(values).max())
        found = np.array([t for t in _search(self._function, times, values) if self._jumps_at(t, end, size)])
        found = found[_distance(found, stated) > 4 * SIDE * found]
        jumps, features = np.union1d(stated, found), np.linspace(0, end, _SMOOTH_PANELS + 1)[1:-1]
        integral = float(np.trapezoid(np.abs(values), times))
        peak = (size, float(times[np.abs(values - values[0]).argmax()]))
        spacing, bends = float(np.diff(times).max()), _bends(times, values)
        features = np.r_[features, bends[_distance(bends, jumps) > _SPAN * spacing]]
        if self.is_source and (len(jumps) or len(bends)):
            intervals = Intervals.between(np.unique(np.r_[0, jumps, features, end]), 1)
            panels = resolve(self._at, None, intervals, _MOST_PANELS + 20 * len(jumps))
            features, integral, peak = np.r_[features, panels.edges], panels.integral, max(peak, panels.peak)
        features = np.setdiff1d(features, np.r_[0, jumps, end])
        narrow = _spikes(times, values)
        narrow = narrow[_distance(narrow, jumps) > spacing]
        gaps = np.diff(np.r_[0, jumps, np.inf])
        brief = jumps[np.isin(jumps, found) & (np.minimum(gaps[:-1], gaps[1:]) < spacing)]
        if len(brief) or len(narrow):
            warn(
                f"{self.place}: near t = {np.r_[brief, narrow].min():.6g} the function changes within less "
                f"than the spacing of its samples, {spacing:.3g}, so other such events may have been missed. "
                + _REMEDY
            )
        elif not (peak[0] or self._may_vanish):
            warn(
                f"{self.place}: the function is zero at all sampled times, so a pulse may have been missed. "
                + _REMEDY
            )
        return Partition(jumps, np.empty(0), features, integral, peak)

    def _at(self, times: Array, points: Indices) -> Array:
        return self.values(times.ravel()).reshape(times.shape)

    def _jumps_at(self, t: float, end: float, size: float) -> bool:
        before, after = self._function(t * (1 - SIDE)), self._function(min(t * (1 + SIDE), end))
        return abs(after - before) > _NEGLIGIBLE_CHANGE * max(size, abs(before), abs(after))


def _distance(times: Array, others: Array) -> Array:
    """Return the distance from each time to the nearest of the others, which are sorted."""
    padded, following = np.r_[-np.inf, others, np.inf], np.searchsorted(others, times)
    return np.minimum(times - padded[following], padded[following + 1] - times)


def _spikes(times: Array, values: Array) -> Array:
    """Return the times of lone samples that stand out from both neighbours. An oscillation has many."""
    before, here, after = values[:-2], values[1:-1], values[2:]
    height = np.maximum(here - np.maximum(before, after), np.minimum(before, after) - here)
    spikes = times[1:-1][height > np.ptp(values) / 4 + _NEGLIGIBLE_CHANGE * np.abs(values).max()]
    is_oscillation = np.count_nonzero(height > np.ptp(values) / 100) > len(times) / 32
    return spikes[:0] if is_oscillation else spikes


def _bends(times: Array, values: Array) -> Array:
    """Return some of the times at which the values stray from the line between those before and after."""
    before, after, here = slice(None, -2 * _SPAN), slice(2 * _SPAN, None), slice(_SPAN, -_SPAN)
    share = (times[here] - times[before]) / (times[after] - times[before])
    distance = np.abs(values[here] - values[before] - share * (values[after] - values[before]))
    is_farthest = distance >= np.maximum(np.r_[0, distance[:-1]], np.r_[distance[1:], 0])
    is_kept = is_farthest | (np.arange(len(distance)) % _SPAN == 0)
    return times[here][is_kept & (distance > _NOTICEABLE_BEND * np.abs(values).max())]


def _search(function: Callable[[float], float], times: Array, values: Array) -> Iterator[float]:
    """Bisect each interval whose change stands out from the trend of its neighbours."""
    slopes = np.diff(values) / np.diff(times)
    padded = np.r_[slopes[1], slopes, slopes[-2]]
    trends = np.median([padded[:-2], slopes, padded[2:]], axis=0)
    excesses = np.abs(slopes - trends) * np.diff(times)
    for k in np.flatnonzero(excesses > _NEGLIGIBLE_CHANGE * np.abs(values).max()):
        (left, right), (at_left, at_right) = times[k : k + 2].tolist(), values[k : k + 2]
        excess = excesses[k]
        while excess > excesses[k] / 4 and right - left > RESOLUTION * right / 4:
            middle = (left + right) / 2
            at_middle, trend = function(middle), trends[k] * (middle - left)
            first, second = abs(at_middle - at_left - trend), abs(at_right - at_middle - trend)
            if first > second:
                right, at_right, excess = middle, at_middle, first
            else:
                left, at_left, excess = middle, at_middle, second
        if excess > excesses[k] / 4:
            yield (left + right) / 2
