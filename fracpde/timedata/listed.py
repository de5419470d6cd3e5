"""Jumps of the solution at times that are known beforehand."""

from collections.abc import Sequence

import numpy as np

from fracpde.arrays import Array
from fracpde.timedata.functional import SIDE, DataFunctional, Partition


class ListedJumps(DataFunctional):
    """No datum changes, so its values are zero."""

    def __init__(self, times: Array, place: str) -> None:
        super().__init__(place, is_source=False)
        self._times = times

    def values(self, times: Array) -> Array:
        return np.zeros(len(times))

    def partition(self, times: Array, breakpoints: Sequence[float]) -> Partition:
        jumps, none = self._times[self._times <= times[-1] * (1 + SIDE)], np.empty(0)
        return Partition(jumps, none, none, 0.0, (0.0, float(times[-1])), is_piecewise_constant=True)
