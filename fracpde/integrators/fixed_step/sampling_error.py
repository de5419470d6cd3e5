"""Measures what a fixed step misses of a datum f by reading it only at its own times t_n.

Samples of a smooth f determine its mean under the hat function around t_n: it is f_n + δ²f_n/12, to fourth
order. The difference from the true mean is the defect. It is large at a switch and at an unresolved pulse.
"""

from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.timedata.functional import SIDE, DataFunctional, Partition

_NODES, _WEIGHTS = (part / 2 for part in np.polynomial.legendre.leggauss(4))
_RESOLVING_STEPS = 3
"""A panel that holds this many steps is resolved by them."""
_FIRST_STEPS = 3
_LARGEST_LAG, _MOST_STEPS_WITH_SLOPES = 3e-4, 2**14
_LARGEST_DEVIATION = 0.2


class Defects(NamedTuple):
    """The arrays hold a value for each of some steps. At all other steps the defect is negligible."""

    numbers: Indices
    defects: Array
    sizes: Array
    """The largest |f| among the samples and the means at the step and its two neighbours."""
    samples: Array
    """The value just before t_n."""
    means: Array
    """The mean from t_{n−1} to t_n."""


class GaussPoints(NamedTuple):
    """Gauss points with their weights, both in units of the step."""

    positions: Array
    weights: Array

    @classmethod
    def between(cls, starts: Array, ends: Array) -> "GaussPoints":
        widths = (ends - starts)[:, None]
        return cls((starts[:, None] + widths * (0.5 + _NODES)).ravel(), (widths * _WEIGHTS).ravel())


def in_steps(times: Array, step: float) -> Array:
    """Divide times by the step. One that lies on a step, to rounding, becomes a whole number."""
    positions = times / step
    whole = np.round(positions)
    return np.where(np.abs(positions - whole) <= 2 * SIDE * positions, whole, positions)


def find_defects(
    functional: DataFunctional, partition: Partition, step: float, steps: int, horizon: float
) -> Defects:
    """Compute the defects near switches and narrow panels. Beyond `horizon` the datum counts as constant."""
    edges = np.r_[0, partition.edges(), horizon] / step
    is_narrow = np.diff(edges) < _RESOLVING_STEPS
    marks = np.r_[edges[:-1][is_narrow], edges[1:][is_narrow], partition.jumps / step, partition.kinks / step]
    numbers = _around(np.unique(np.round(marks)).astype(np.int64), -2, 2, 1, steps)
    if len(numbers) and numbers[0] <= _FIRST_STEPS and _starts_like_a_root(functional, partition, step):
        numbers = numbers[numbers > _FIRST_STEPS]
    if not len(numbers):
        return Defects(numbers, *np.empty((4, 0)))
    grid = _around(numbers, -1, 1, 0, steps + 1)
    cuts = np.union1d(grid, edges)
    is_needed = np.isin(np.floor(cuts[:-1]), np.r_[numbers - 1, numbers])
    positions, weights = GaussPoints.between(cuts[:-1][is_needed], cuts[1:][is_needed])
    amounts = weights * functional.values(np.minimum(positions * step, horizon))
    before = np.searchsorted(grid, positions, side="right") - 1
    means = np.bincount(before, amounts, len(grid))
    late_shares = np.bincount(before, amounts * (positions - grid[before]), len(grid))
    samples = functional.values(np.clip(grid * step * (1 - SIDE), SIDE * step, horizon))
    at = np.searchsorted(grid, numbers)
    hats = late_shares[at - 1] + means[at] - late_shares[at]
    # The value at t = 0 is not used by the scheme and may be singular, so the first step extrapolates it.
    earlier = np.where(numbers > 1, samples[at - 1], 2 * means[at - 1] - samples[at])
    defects = hats - (earlier + 10 * samples[at] + samples[at + 1]) / 12
    if numbers[0] == 1:
        defects[0] += means[0] - (3 * samples[1] - samples[2]) / 2 if _is_abrupt(means, samples) else 0
    sizes = np.abs([earlier, samples[at], samples[at + 1], means[at - 1], means[at]]).max(axis=0)
    return Defects(numbers, defects, sizes, samples[at], means[at - 1])


def steep_steps(functional: DataFunctional, partition: Partition, step: float, steps: int) -> Indices:
    """Return the steps at which the scheme's usual error, about step² f'/2, counts beside the integral.

    Only a schedule has such steps. A datum without a switch keeps that error, so that it converges regularly.
    """
    is_schedule = len(partition.jumps) or len(partition.kinks)
    if not is_schedule or partition.is_piecewise_constant or steps > _MOST_STEPS_WITH_SLOPES:
        return np.empty(0, np.intp)
    numbers = np.arange(1, steps + 1)
    early, late = (functional.values((numbers - back) * step) for back in (0.75, 0.25))
    is_steep = step * np.abs(late - early) > (_LARGEST_LAG + partition.noise) * partition.integral
    return np.setdiff1d(numbers[is_steep], np.ceil(partition.jumps / step))


def first_unresolved_time(
    functional: DataFunctional, partition: Partition, step: float, end: float
) -> float | None:
    """Return when the datum first strays from the line between two steps by much of its range, if it does.

    A step may hold a jump, and the first one a fast transient, as long as the datum does not turn back in it.
    """
    edges = np.r_[0, partition.edges(), end]
    edges = edges[edges <= end]
    is_narrow = np.diff(edges) < _RESOLVING_STEPS * step
    if not is_narrow.any():
        return None
    times = (edges[:-1, None] + np.diff(edges)[:, None] * [0.2113, 0.7887]).ravel()
    values, is_narrow = functional.values(times), is_narrow.repeat(2)
    spread = max(float(np.ptp(values)), 1e-5 * float(np.abs(values).max()))
    times, values = times[is_narrow], values[is_narrow]
    numbers, back = np.unique(times // step, return_inverse=True)
    starts = np.maximum(numbers * step * (1 + 3 * SIDE), times[0] * (numbers == 0))
    ends = np.minimum((numbers + 1) * step, end) * (1 - 3 * SIDE)
    before, after = functional.values(starts)[back], functional.values(ends)[back]
    holds_jump = np.isin(numbers, np.r_[0, partition.jumps // step])[back]
    line = before + (after - before) * (times / step - numbers[back])
    expected = np.where(
        holds_jump, np.clip(values, np.minimum(before, after), np.maximum(before, after)), line
    )
    missed = times[np.abs(values - expected) > _LARGEST_DEVIATION * spread]
    # A pulse that is shorter than a step may also begin or end on one.
    jumps = np.r_[0, partition.jumps[partition.jumps <= end * (1 + SIDE)]]
    brief = np.flatnonzero(np.diff(jumps) < step / 2)
    sides = [jumps[brief] * (1 - SIDE), (jumps[brief] + jumps[brief + 1]) / 2, jumps[brief + 1] * (1 + SIDE)]
    earlier, during, later = (functional.values(np.clip(side, SIDE * step, end)) for side in sides)
    earlier = np.where(brief == 0, 0, earlier)
    height = np.abs(during - np.clip(during, np.minimum(earlier, later), np.maximum(earlier, later)))
    missed = np.r_[missed, sides[1][height > _LARGEST_DEVIATION * spread]]
    return float(missed.min()) if len(missed) else None


def _is_abrupt(means: Array, samples: Array) -> bool:
    """Tell whether the first step holds something that the next one gives no sign of."""
    first, second = means[0] - samples[1], means[1] - samples[2]
    return bool(abs(first) > 3 * abs(second) + abs(samples[2] - samples[1]))


def _around(numbers: Indices, low: int, high: int, first: int, last: int) -> Indices:
    near = np.unique(np.add.outer(numbers, np.arange(low, high + 1)))
    return near[(near >= first) & (near <= last)]


def _starts_like_a_root(functional: DataFunctional, partition: Partition, step: float) -> bool:
    """Tell whether it begins like c + t^β, 0 < β < 1. Such a start has no time scale."""
    first_switch = min(partition.jumps.min(initial=np.inf), partition.kinks.min(initial=np.inf))
    if first_switch < (_FIRST_STEPS + 1) * step:
        return False
    early, late = np.diff(functional.values(step * np.array([1e-9, 1e-8, 1e-7])))
    return bool(early and 1 < late / early < 9.5)
