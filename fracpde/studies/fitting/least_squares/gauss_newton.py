"""The last steps to the minimum: Gauss-Newton in a trust region, with corrections for curvature.

Parameters that the readings hardly tell apart form a narrow, curved valley, which a straight step soon
leaves. The residuals of such a step show the curvature, so one more run can correct for it without a new
Jacobian. This is akin to geodesic acceleration. Where large residuals make the steps overshoot, the same
curvature gives a better length.
"""

import numpy as np
from scipy.optimize import lsq_linear

from fracpde.arrays import Array
from fracpde.studies.fitting.least_squares.misfit import DIFFERENCE_STEP, Misfit, Point

# The minimum is reached when it lies within so many standard errors, or so close that no digit changes.
_FINE_PRECISION, _SHORTEST_STEP = 0.05, 1e-7
# The same two limits, for a model whose numerical noise keeps the iteration from meeting the finer ones.
COARSE_PRECISION, _SHORT_STEP = 0.3, 1e-3
_ROUGH_PRECISION, _ROUGH_STEPS = 1.0, 3
_MOST_ITERATIONS, _MOST_REJECTIONS, _MOST_CORRECTIONS = 60, 8, 3
# Lengths of steps in the coordinates.
_SAME_JACOBIAN, _LINEAR_RANGE = 0.03, 0.3
_FIRST_RADIUS, _LARGEST_RADIUS = 1.0, 2.0


def converge(misfit: Misfit, precision: float = _FINE_PRECISION) -> bool:
    """Move `misfit.best` to the nearest minimum, and tell whether it was reached."""
    assert misfit.best
    if not len(misfit.best.x):
        return True
    radius = _FIRST_RADIUS
    for _ in range(_MOST_ITERATIONS):
        point = misfit.best
        if is_minimum(misfit, point, precision):
            break
        if is_minimum(misfit, point, COARSE_PRECISION) and _take_last_step(misfit, point):
            return True
        for _ in range(_MOST_REJECTIONS):
            radius = _try_step(misfit, point, radius)
            if misfit.best is not point:
                break
        else:
            break
    _move_onto_bounds(misfit, misfit.best)
    return is_minimum(misfit, misfit.best, COARSE_PRECISION, _SHORT_STEP)


def approach(misfit: Misfit) -> Array:
    """Take a few steps on a rough model, and return the best guess of the minimum."""
    radius = _FIRST_RADIUS
    for _ in range(_ROUGH_STEPS):
        assert misfit.best
        if is_minimum(misfit, misfit.best, _ROUGH_PRECISION):
            break
        radius = _try_step(misfit, misfit.best, radius)
    assert misfit.best
    if not (point := misfit.best).has_jacobian:
        return point.x
    model = _Linearisation(misfit, point)
    x = model.solve(model.residuals, point.x)
    return x if _length(x - point.x) < _LINEAR_RANGE else point.x


def is_minimum(misfit: Misfit, point: Point, errors: float, shortest: float = _SHORTEST_STEP) -> bool:
    """Tell whether the Gauss-Newton step within the bounds is shorter than so many standard errors."""
    model, cost = _Linearisation(misfit, point), misfit.cost(point)
    step = model.solve(model.residuals, point.x) - point.x
    gain = cost - _squares(model.residuals + model.jacobian @ step)
    variance = cost / max(len(model.residuals) - len(point.x), 1)
    return bool(gain <= errors**2 * variance or np.abs(step).max() < shortest)


class _Linearisation:
    def __init__(self, misfit: Misfit, point: Point) -> None:
        self.jacobian, self.residuals = misfit.jacobian(point), misfit.residuals(point)
        self._lower, self._upper = misfit.unknowns.lower, misfit.unknowns.upper
        self.size = float(np.linalg.norm(self.jacobian)) or 1.0

    def solve(self, residuals: Array, x: Array, damping: float = 0.0) -> Array:
        """Return x + d within the bounds, with the least |residuals + J d|² + |damping d|²."""
        # The floor hides the directions in which the Jacobian holds only the error of its differences.
        floor = DIFFERENCE_STEP * np.linalg.norm(self.jacobian, axis=0) + 1e-9 * self.size
        matrix = np.vstack([self.jacobian, np.diag(np.hypot(floor, damping))])
        scale = np.linalg.norm(residuals) or 1.0
        target, bounds = np.r_[-residuals, np.zeros(len(x))], (self._lower - x, self._upper - x)
        found = lsq_linear(matrix / scale, target / scale, bounds, method="bvls")
        return np.choose(found.active_mask.astype(int) + 1, [self._lower, x + found.x, self._upper])


def _try_step(misfit: Misfit, point: Point, radius: float) -> float:
    """Evaluate a step of at most this length, and its corrections. Return the next radius."""
    model, cost, damping = _Linearisation(misfit, point), misfit.cost(point), 0.0
    while (length := _length((x := model.solve(model.residuals, point.x, damping)) - point.x)) > radius:
        damping = max(1.3 * damping, 1e-7 * model.size)
    expected = model.residuals + model.jacobian @ (x - point.x)
    gain = cost - _squares(expected)
    trial = straight = misfit.evaluate(x)
    for _ in range(_MOST_CORRECTIONS):
        if trial.response.failure or cost - misfit.cost(trial) > 0.75 * gain:
            break
        residuals = misfit.residuals(trial)
        change = (x := model.solve(residuals - expected, trial.x, damping)) - trial.x
        hoped = _squares(residuals + model.jacobian @ change)
        if _length(change) > 0.75 * length or hoped > min(cost, misfit.cost(trial)) - gain / 4:
            break
        if not misfit.cost(corrected := misfit.evaluate(x)) < misfit.cost(trial):
            break
        trial = corrected
    achieved = cost - misfit.cost(trial)
    if achieved < 0.75 * gain and not straight.response.failure:
        # Along the step, the residuals lie close to the parabola through both ends with the known slope.
        shares, curvature = np.linspace(0.3, 0.9, 25)[:, None], misfit.residuals(straight) - expected
        costs = np.sum(
            (model.residuals + shares * (expected - model.residuals) + shares**2 * curvature) ** 2, 1
        )
        if costs.min() < min(cost, misfit.cost(trial)) - gain / 20:
            misfit.evaluate(point.x + shares[costs.argmin()] * (straight.x - point.x))
    if achieved > 0.6 * gain:
        return max(radius, min(2 * length, _LARGEST_RADIUS))
    return radius if achieved > 0.25 * gain else max(length / 2.5, _SHORTEST_STEP)


def _take_last_step(misfit: Misfit, point: Point) -> bool:
    """Take a step that is too short to change the Jacobian, and tell whether it has reached the minimum."""
    model = _Linearisation(misfit, point)
    x = model.solve(model.residuals, point.x)
    if _length(x - point.x) > _SAME_JACOBIAN or (last := misfit.evaluate(x)) is not misfit.best:
        return False
    own, last.slopes = last.slopes, dict(point.slopes)
    if is_minimum(misfit, last, _FINE_PRECISION):
        return True
    last.slopes = own
    return False


def _move_onto_bounds(misfit: Misfit, point: Point) -> None:
    """If the search has stopped just short of a bound, go on to it."""
    model, unknowns = _Linearisation(misfit, point), misfit.unknowns
    x = model.solve(model.residuals, point.x)
    if ((x != point.x) & ((x == unknowns.lower) | (x == unknowns.upper))).any():
        misfit.evaluate(x)


def _squares(residuals: Array) -> float:
    return float(residuals @ residuals)


def _length(step: Array) -> float:
    return float(np.linalg.norm(step))
