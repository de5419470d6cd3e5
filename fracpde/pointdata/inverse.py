"""The inverse of a function that increases at each node."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from fracpde.arrays import Array

_MAGNITUDES = np.geomspace(1e-60, 1e40, 3000)
_LEVELS = np.r_[-_MAGNITUDES[::-1], 0.0, _MAGNITUDES]
# The range of a function that differs between nodes is searched on only one level in this many.
_THINNING = 10
_ITERATIONS, _BISECTIONS, _VALUE_ROUNDING, _DIFFERENCE_STEP = 100, 50, 4e-16, 1e-7
_LAST_STEP = 1e-13
"""The convergence is superlinear, so a step this short leaves only rounding."""


class IncreasingFunction:
    """A function that takes a value for each node, and its inverse.

    `range` is the interval around the `initial` values on which the function is finite and increases.
    Iterates and undershoots may leave it, so below it the function is continued by reflection, as
    −(−u)^0.7 continues u^0.7, and above it by a straight line. If the function `is_uniform`, it is the
    same at all nodes, takes arrays of any length, and is tabulated.
    """

    @np.errstate(all="ignore")
    def __init__(self, function: Callable[[Array], Array], initial: Array, is_uniform: bool) -> None:
        self._function, self._size, self._is_uniform = function, len(initial), is_uniform
        self.range = low, high = tuple(self._end_of_range(float(initial.max()), way) for way in (-1, 1))
        inner, count = max(low, high - (abs(high) or 1.0)), 1 if is_uniform else self._size
        self._at_low, at_inner, at_high = (function(np.full(count, u)) for u in (low, inner, high))
        self._last_slope = (at_high - at_inner) / (high - inner)
        self._table = self.stored(_LEVELS) if is_uniform else None
        self._last = (np.empty(0), np.empty(0))

    @np.errstate(all="ignore")
    def stored(self, u: Array) -> Array:
        low, high = self.range
        if low <= u.min() and u.max() <= high:
            return np.array(self._function(u))
        mirrored = np.where(u < low, 2 * low - u, u)
        w = self._function(np.minimum(mirrored, high)) + self._last_slope * np.maximum(mirrored - high, 0)
        return np.where(u < low, 2 * self._at_low - w, w)

    @np.errstate(all="ignore")
    def inverse(self, w: Array) -> Array:
        """Solve by Anderson and Björck's regula falsi. Several terms ask for the same state in a row."""
        last_w, last_u = self._last
        if np.array_equal(w, last_w):
            return last_u
        above = self._first_level_above(w)
        other, u = _LEVELS[above - 1], _LEVELS[above]
        if self._table is None:
            miss_of_other, miss = self.stored(other) - w, self.stored(u) - w
        else:
            miss_of_other, miss = self._table[above - 1] - w, self._table[above] - w
        for _ in range(_ITERATIONS):
            step = np.where(miss == miss_of_other, 0, miss * (other - u) / (miss - miss_of_other))
            new = u + step
            if not np.abs(step).max() > _LAST_STEP * np.abs(new).max():
                break
            new_miss = self.stored(new) - w
            crosses = np.sign(new_miss) != np.sign(miss)
            shrinking = 1 - new_miss / miss
            kept = miss_of_other * np.where(shrinking > 0, shrinking, 0.5)
            other, miss_of_other = np.where(crosses, u, other), np.where(crosses, miss, kept)
            u, miss = new, new_miss
        self._last = (w.copy(), new)
        return new

    @np.errstate(all="ignore")
    def inverse_slope(self, w: Array) -> Array:
        u = self.inverse(w)
        step = _DIFFERENCE_STEP * (np.abs(u) + (_DIFFERENCE_STEP * np.abs(u).max() or 1.0))
        rise = self.stored(u + step) - self.stored(u)
        return np.where(rise > 0, step / rise, 0)

    def _first_level_above(self, w: Array) -> Array:
        if self._table is not None:
            return np.searchsorted(self._table, w, side="right").clip(1, len(_LEVELS) - 1)
        below, above = np.zeros(self._size, dtype=int), np.full(self._size, len(_LEVELS) - 1)
        while (above - below).max() > 1:
            middle = (below + above + 1) // 2
            is_above = self.stored(_LEVELS[middle]) > w
            below = np.where(is_above | (middle == above), below, middle)
            above = np.where(is_above, middle, above)
        return above

    def _end_of_range(self, start: float, direction: int) -> float:
        """Follow the levels from `start` until the function stops rising, and bisect the last interval."""
        beyond = _LEVELS[direction * (_LEVELS - start) > 0][::direction]
        path = np.r_[start, beyond if self._is_uniform else beyond[::_THINNING]]
        rises = np.r_[self._rises(path, direction), -1]
        stop = int(np.argmax(rises < 0))
        end = int(np.flatnonzero(np.r_[1, rises[:stop]] > 0)[-1])
        if end < stop:  # It is constant from here on, at least to rounding, as 1 + u is near 0.
            return 0.0 if path[end] * path[stop] <= 0 else float(path[end])
        inner, outer = path[max(end - 1, 0)], path[min(end + 1, len(path) - 1)]
        for _ in range(_BISECTIONS):
            middle = (inner + outer) / 2
            near = middle - direction * min(_DIFFERENCE_STEP * abs(middle), abs(middle - inner) / 2)
            still_rises = self._rises(np.array([inner, near, middle]), direction).min() >= 0
            inner, outer = (middle, outer) if still_rises else (inner, middle)
        return 0.0 if abs(inner) < _MAGNITUDES[_THINNING] else float(inner)

    def _rises(self, path: Array, direction: int) -> Array:
        """Return for each interval 1 if the function rises at all nodes, -1 if it fails anywhere, else 0."""

        def trend(before: Array, after: Array) -> Array:
            rise, rounding = direction * (after - before), 8 * _VALUE_ROUNDING * np.abs(before)
            return np.where(np.isfinite(rise) & (rise >= -rounding), rise > rounding, -1)

        if self._is_uniform:
            values = self._function(path)
            return trend(values[:-1], values[1:])
        rows = (self._function(np.full(self._size, level)) for level in path)
        return np.array([trend(*pair).min() for pair in pairwise(rows)])
