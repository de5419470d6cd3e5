"""The division of time into panels on which a function is close to a polynomial.

Samples tell whether a panel resolves what they see. Interval bounds tell what may lie between them.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.expressions.intervals import Bounds
from fracpde.timedata.point_functions import Intervals

RESOLUTION = 1e-13
"""Times that differ by less than this share are not told apart."""
EARLIEST = 2.0**-100
"""Nothing is looked for before this share of the run."""
LARGEST_HIDDEN = 0.01
"""A feature between the samples may go unseen if it is below this share of the function's size."""

_NODES = (1 - np.cos(np.linspace(0, np.pi, 9))) / 2
_LAST_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, 8))[-2:]
_ACCURACY = 1e-6
_NEGLIGIBLE_INTEGRAL = 1e-9
_MANY_PANELS = 2**12

Evaluate: TypeAlias = Callable[[Array, Indices], Array]


class Samples(NamedTuple):
    """What the values at Chebyshev points say of each interval."""

    low: Array
    high: Array
    size: Array
    """The mean of |f| at the inner points, which a singular end does not distort."""
    error: Array
    """The size of the last two Chebyshev coefficients."""


class Panels(NamedTuple):
    edges: Array
    """The edges that had to be added to the given ones."""
    integral: float
    """An estimate of ∫ |f| dt, summed over the points."""
    peak: tuple[float, float]
    """The largest |f| that was seen, and its time."""
    is_constant: bool
    """Whether the function is constant on each of the given intervals."""
    is_resolved: bool


def sample(evaluate: Evaluate, intervals: Intervals) -> Samples:
    start, end, point = intervals
    values = evaluate(start + np.multiply.outer(_NODES, end - start), point)
    size, error = np.abs(values[1:-1]).mean(axis=0), np.abs(_LAST_COEFFICIENTS @ values).sum(axis=0)
    return Samples(values.min(axis=0), values.max(axis=0), size, error)


def excess(found: Bounds, samples: Samples) -> Array:
    """Return how far the bounds reach beyond the samples."""
    return np.maximum(np.maximum(found.high - samples.high, samples.low - found.low), 0)


@np.errstate(all="ignore")
def resolve(
    evaluate: Evaluate, bound: Callable[[Intervals], Bounds] | None, intervals: Intervals, most: int
) -> Panels:
    """Bisect intervals without a switch until each is resolved, or until `most` more have been tried."""
    length, last = float((intervals.end - intervals.start).sum()), float(intervals.end.max())
    edges, settled, peak, most = [np.empty(0)], 0.0, (0.0, last), most + intervals.size
    earlier_excess, is_constant = np.zeros(intervals.size), None
    while intervals.size and (most := most - intervals.size) >= 0:
        start, end, point = intervals
        width = end - start
        margin = np.minimum(RESOLUTION * end, width / 4)
        inner = Intervals(start + margin, end - margin, point)
        samples = sample(evaluate, inner)
        hidden = excess(bound(inner), samples) if bound else np.zeros_like(width)
        if is_constant is None:
            # Terms that cancel leave rounding errors, and their size shows in the bounds.
            rounding = min(1e-14 * hidden[np.isfinite(hidden)].max(initial=0), 1e-12)
            is_constant = bool(bound and not hidden.any() and (samples.low == samples.high).all())
        highest = samples.size.argmax()
        peak = max(peak, (float(samples.size[highest]), float(start[highest] + end[highest]) / 2))
        integral = settled + samples.size @ width
        size = np.maximum(samples.size, integral / length / 10)
        # Bounds that are merely loose tighten with each bisection, and those of a hidden pulse do not.
        is_loose = (hidden < 0.7 * earlier_excess) & (intervals.size >= _MANY_PANELS)
        is_rough = (samples.error > _ACCURACY * size) & (
            samples.error * width > _NEGLIGIBLE_INTEGRAL * integral
        )
        is_rough &= samples.error > rounding
        is_open = is_rough | ((hidden > LARGEST_HIDDEN * size) & ~is_loose)
        is_open &= (width > 100 * RESOLUTION * end) & (end > EARLIEST * last)
        settled += samples.size[~is_open] @ width[~is_open]
        edges += [start[is_rough], (start + width / 2)[is_rough], end[is_rough]]
        intervals, earlier_excess = intervals.select(is_open).split(2), hidden[is_open].repeat(2)
    total = integral if intervals.size else settled
    return Panels(np.unique(np.concatenate(edges)), float(total), peak, bool(is_constant), not intervals.size)
