"""Tests the linearisation, by a run at each end of an interval.

The other parameters move along as the linearisation says, in their coordinates, in which the valleys of
products and ratios are straight.
"""

import math

import numpy as np

from fracpde.arrays import Array
from fracpde.studies.fitting.intervals.predictions import Predictor
from fracpde.studies.fitting.least_squares.misfit import Misfit, Point
from fracpde.studies.fitting.least_squares.statistics import Uncertainty

# An end is poor if the model puts it off by over this factor. At 1.3, a tail of 2.5% may be one of 6.6%.
_FACTOR = 1.3
# Over a shorter way in the coordinates, which are logarithms, no run is made.
_LINEAR_RANGE = 0.1


def poorly_linearised(
    misfit: Misfit, best: Point, jacobian: Array, errors: Uncertainty, predictor: Predictor | None
) -> list[str]:
    """Return the parameters and predictions with doubtful intervals. `jacobian` is in the coordinates."""
    unknowns, poor = misfit.unknowns, list[str]()
    values, slopes = np.array(list(unknowns.values(best.x).values())), unknowns.slopes(best.x)
    ends = []
    for k, (name, unit) in enumerate(zip(unknowns.names, np.eye(len(values)), strict=True)):
        half, direction = errors.half_widths[k], errors.direction(unit) / slopes
        for end in np.clip([values[k] - half, values[k] + half], *unknowns.bounds[name]):
            if math.isinf(half):
                poor += [name] * bool(direction[k])
            elif end != values[k]:
                way = unknowns.coordinates(values + (end - values[k]) * unit)[k] - best.x[k]
                expected = abs(end - values[k]) / half * errors.threshold * errors.widening[k]
                ends.append((k, direction * way / direction[k], expected))
    ends = [end for end in ends if np.abs(end[1]).max() > _LINEAR_RANGE]
    points = misfit.inspect([np.clip(best.x + way, unknowns.lower, unknowns.upper) for _, way, _ in ends])
    for (k, _, expected), point in zip(ends, points, strict=True):
        change = np.full(len(jacobian), np.inf)
        if not point.response.failure:  # The others may make up for what their derivatives can.
            others, change = np.delete(jacobian, k, axis=1), misfit.residuals(point) - misfit.residuals(best)
            change = change - others @ np.linalg.lstsq(others, change)[0]
        poor += [unknowns.names[k]] * _is_off(float(np.linalg.norm(change)), expected)
    for name, row in zip(predictor.names, predictor.rows, strict=True) if predictor else ():
        assert predictor
        half, value = predictor.half_widths[row], predictor.values[row]
        if math.isinf(half):
            poor += [name] * math.isfinite(value)
        elif half > predictor.resolution(row):
            way = half * errors.direction(predictor.gradients[row]) / slopes
            if max(np.abs(way).max(), half / abs(value or half)) > _LINEAR_RANGE:
                xs = [np.clip(best.x + sign * way, unknowns.lower, unknowns.upper) for sign in (-1, 1)]
                lower, upper = (point.response.values[row] for point in predictor.runs.inspect(xs))
                poor += [name] * (_is_off(value - lower, half) or _is_off(upper - value, half))
    return list(dict.fromkeys(poor))


def _is_off(found: float, expected: float) -> bool:
    return not expected / _FACTOR <= found <= expected * _FACTOR
