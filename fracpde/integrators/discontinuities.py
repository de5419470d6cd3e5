"""The times at which the data of a system jump, bend or change briefly."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array
from fracpde.timedata.functional import SIDE

__all__ = ["SIDE", "Jump", "distinct", "next_jump"]


class Jump(NamedTuple):
    time: float
    share: float
    """The share of the response to the jump that the history takes in addition, to keep second order."""


def distinct(parts: Iterable[Array]) -> Array:
    """Merge arrays of times. Of those that differ only by rounding, the first is kept."""
    times = np.sort(np.concatenate([np.empty(0), *parts]))
    return times[np.diff(times, prepend=0) > 4 * SIDE * times]


def next_jump(jumps: Sequence[float], t: float) -> float:
    following = bisect_left(jumps, t)
    return jumps[following] if following < len(jumps) else np.inf
