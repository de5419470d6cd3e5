"""Measured data over time."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.expressions.operations import Operation
from fracpde.expressions.tree import Node, digest, variable, verbatim

_TIME_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Table:
    """A function of t, linear between its rows. At a repeated time it jumps, and takes the later row."""

    times: Array
    values: Array
    source: str
    warnings: tuple[str, ...] = ()
    """Those that were issued while its file was read."""
    columns: dict[str, object] = field(default_factory=dict)
    """Which of its columns were read, and how many rows."""

    def __call__(self, t: ArrayLike) -> Array | float:
        times = np.asarray(t, dtype=float)
        if times.size and not self._covers(times.min(), times.max()):
            asked = times.min() if times.min() < self.times[0] else times.max()
            raise InputError(f"{self.source}: there is no value at t = {asked:.12g}. {self._remedy()}")
        return self.interpolate(times)

    def interpolate(self, t: Array | float) -> Array | float:
        """Interpolate without checking the range, for a run that has called `require_times`."""
        return np.interp(t, self.times, self.values)

    def node(self) -> Node:
        """Return the table as an expression of t."""
        lookup = Operation(f"table {self.fingerprint()}", self.interpolate, enclose=self._enclose)
        return verbatim(lookup, variable("t"))

    def _enclose(self, start: Array, end: Array) -> tuple[Array, Array, Array]:
        start, end = np.broadcast_arrays(start, end)
        first, stop = np.searchsorted(self.times, start), np.searchsorted(self.times, end, side="right")
        ends = np.array([self.interpolate(start), self.interpolate(end)])
        low, high, has_rows = np.array(ends.min(axis=0)), np.array(ends.max(axis=0)), stop > first
        ranges, padded = np.c_[first[has_rows], stop[has_rows]].ravel(), np.r_[self.values, 0]
        low[has_rows] = np.minimum(low[has_rows], np.minimum.reduceat(padded, ranges)[::2])
        high[has_rows] = np.maximum(high[has_rows], np.maximum.reduceat(padded, ranges)[::2])
        return low, high, ~has_rows

    def require_times(self, end: float, place: str) -> None:
        if not self._covers(0.0, end):
            raise InputError(
                f"{place}: the run needs {self.source} from t = 0 to {end:.12g}. {self._remedy()}"
            )

    def fingerprint(self) -> str:
        return digest(self.times.tobytes(), self.values.tobytes())

    def _covers(self, start: float, end: float) -> bool:
        slack = _TIME_ROUNDING * np.abs(self.times[[0, -1]])
        return bool(self.times[0] - slack[0] <= start and end <= self.times[-1] + slack[1])

    def _remedy(self) -> str:
        first, last = self.times[[0, -1]]
        return f"Its rows go from t = {first:.12g} to {last:.12g} and are not extrapolated: add rows."
