"""The times on which the steps must land, and those near which they must be short."""

import math
from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from fracpde.arrays import Array
from fracpde.integrators.discontinuities import SIDE, distinct
from fracpde.integrators.interface import StepRequest
from fracpde.system.equation import System

_EARLY_SHARE = 1e-3
"""Results are accurate this share of the run after the start or a jump, or at the next output if sooner."""

_SAMPLES = 1000
# A size is rounded to this many bits, so that the steps of one dose find the factors of the dose before.
_BITS = 34


class Stops:
    """The jumps and the bends of the data, and the end."""

    def __init__(
        self, system: System, end: float, outputs: Array | None, breakpoints: Sequence[float]
    ) -> None:
        self.end, self._outputs = end, [] if outputs is None else outputs.tolist()
        early = min(_EARLY_SHARE * end, _after(self._outputs, 0.0))
        times = np.union1d(np.geomspace(early / 100, end / _SAMPLES, 256), np.linspace(0, end, _SAMPLES)[1:])
        found = [functional.partition(times, breakpoints) for functional in system.data_functionals]
        self.jumps: list[float] = distinct(each.jumps for each in found).tolist()
        self.bends: list[float] = distinct([np.array(breakpoints), *(each.kinks for each in found)]).tolist()
        self.peaks = [each.peak[1] for each in found]
        self._features: list[float] = distinct(each.features for each in found).tolist()

    def wait(self, t: float) -> float:
        """Return the time after a jump at t within which the solution must have become accurate."""
        return min(_EARLY_SHARE * self.end, _after(self._outputs, t) - t, _after(self.jumps, t) - t)

    def room(self, t: float, samples: int) -> float:
        """Return the longest step from t that passes no more than this many samples of a brief event."""
        following = bisect_right(self._features, t) + samples
        return self._features[following] - t if following < len(self._features) else math.inf

    def request(self, t: float, size: float, longest: float) -> StepRequest:
        """Return a step of this size, or one that lands on the next stop and is no longer than `longest`."""
        jump = _after(self.jumps, t)
        stop = min(jump, _after(self.bends, t))
        if stop >= self.end * (1 - 2 * SIDE):
            stop = self.end
        elif stop >= jump * (1 - 4 * SIDE):
            stop = jump
        left = stop - t
        if left <= longest * (1 + 1e-9):
            size, time = _rounded(left), stop
        else:
            # Two equal steps share their factors, and neither is too short to go on from.
            size = _rounded(left / 2) if left < 2 * size * (1 - 1e-9) else size
            time = t + size
        # Like the initial state, a step that ends on a jump shows the moment before it.
        return StepRequest(size, time, min(time, jump * (1 - SIDE)))


def _after(times: list[float] | tuple[float, ...], t: float) -> float:
    following = bisect_right(times, t * (1 + 4 * SIDE))
    return times[following] if following < len(times) else math.inf


def _rounded(size: float) -> float:
    mantissa, exponent = math.frexp(size)
    return math.ldexp(round(math.ldexp(mantissa, _BITS)), exponent - _BITS)
