"""The search for the least squares: SciPy's trust-region method, and new starts if it ends badly."""

from contextlib import suppress

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from fracpde.analysis.fitting.misfit import DIFFERENCE_STEP, Misfit, Point
from fracpde.arrays import Array

# The search ends when the Gauss-Newton step is this many standard errors long, or changes no digit.
PRECISE, ROUGH = 0.03, 1.0
_SHORTEST_STEP = 1e-7
_MOST_TRIALS_EACH = 40
# A fit that leaves more than this share of the readings' variance may be stuck on a plateau.
POOR, VERY_POOR = 0.1, 0.5
_FACTORS = (4.0, 16.0, 100.0)
_MOST_RESTARTS = 3


class _ConvergedError(Exception):
    """Ends SciPy's iteration, whose own criteria know nothing of standard errors."""


def minimise(misfit: Misfit, start: Array, precision: float) -> bool:
    """Descend from a start that can be run. Tell whether a minimum was reached; it is `misfit.best`."""
    unknowns, last = misfit.unknowns, misfit.evaluate(start)
    if last.prediction.failure or not len(start):
        return not last.prediction.failure
    # SciPy's first trust region is as large as its start, which is therefore put at a distance of 1.
    origin = start - 1
    lower, upper, first = unknowns.lower - origin, unknowns.upper - origin, start - origin

    def point_at(y: Array) -> Point:
        nonlocal last
        x = np.where(y <= lower, unknowns.lower, np.where(y >= upper, unknowns.upper, origin + y))
        if not np.allclose(x, last.x, rtol=0, atol=1e-13):
            last = misfit.evaluate(x)
        return last

    def jacobian(y: Array) -> Array:
        point = point_at(y)
        matrix = misfit.jacobian(point)
        if is_minimum(misfit, point, precision):
            raise _ConvergedError
        return matrix

    with suppress(_ConvergedError), np.errstate(all="ignore"):
        least_squares(
            lambda y: misfit.residuals(point_at(y)),
            first,
            jacobian,
            bounds=(lower, upper),
            method="dogbox",
            x_scale=1.0,
            ftol=1e-7,
            xtol=_SHORTEST_STEP,
            gtol=None,
            max_nfev=_MOST_TRIALS_EACH * (len(start) + 1),
        )
    assert misfit.best
    return is_minimum(misfit, misfit.best, max(precision, ROUGH / 3))


def is_minimum(misfit: Misfit, point: Point, precision: float) -> bool:
    """Tell whether the Gauss-Newton step within the bounds is shorter than so many standard errors."""
    jacobian, residuals = misfit.jacobian(point), misfit.residuals(point)
    step = gauss_newton_step(misfit, point)
    variance = misfit.cost(point) / max(len(residuals) - len(point.x), 1)
    gain = residuals @ residuals - np.sum((residuals + jacobian @ step) ** 2)
    return bool(gain <= precision**2 * variance or np.abs(step).max() < _SHORTEST_STEP)


def gauss_newton_step(misfit: Misfit, point: Point) -> Array:
    """Return the step to the minimum of the linearised problem, within the bounds and a factor of e."""
    unknowns, jacobian, residuals = misfit.unknowns, misfit.jacobian(point), misfit.residuals(point)
    size = np.linalg.norm(residuals) or 1.0
    # The damping hides the directions in which the Jacobian holds only the error of its differences.
    damping = np.diag(DIFFERENCE_STEP * np.linalg.norm(jacobian, axis=0))
    matrix, target = np.vstack([jacobian, damping]), np.r_[-residuals, np.zeros(len(point.x))]
    bounds = np.maximum(unknowns.lower - point.x, -1), np.minimum(unknowns.upper - point.x, 1)
    return lsq_linear(matrix / size, target / size, bounds, method="bvls").x


def move_onto_bounds(misfit: Misfit) -> None:
    """If the search stopped just short of a bound, go on to it. Complete the best point's Jacobian."""
    assert misfit.best
    unknowns, x = misfit.unknowns, misfit.best.x
    if len(x):
        target = x + gauss_newton_step(misfit, misfit.best)
        for bound in (unknowns.lower, unknowns.upper):
            target = np.where(np.abs(target - bound) < 1e-9, bound, target)
        if ((target != x) & ((target == unknowns.lower) | (target == unknowns.upper))).any():
            misfit.evaluate(target)
    misfit.jacobian(misfit.best)


def unexplained(misfit: Misfit, point: Point) -> float:
    """Return the share of the readings' weighted variance that the model leaves."""
    mean = np.average(misfit.readings, weights=misfit.sigma**-2.0)
    variance = float(np.sum(((misfit.readings - mean) / misfit.sigma) ** 2))
    return misfit.cost(point) / variance if variance else 0.0


def scan(misfit: Misfit, centre: Array) -> list[Point]:
    """Evaluate points that differ from the centre in one parameter, by large factors."""
    unknowns, places = misfit.unknowns, {}
    for shift in np.kron(np.log(_FACTORS)[:, None], np.vstack([np.eye(len(centre)), -np.eye(len(centre))])):
        x = np.clip(centre + shift, unknowns.lower, unknowns.upper)
        places[x.tobytes()] = x
    places.pop(centre.tobytes(), None)
    return misfit.evaluate_all(list(places.values()))


def search(misfit: Misfit, precision: float) -> bool:
    """Minimise from the best point so far. While the fit is poor, look around for a better start."""
    assert misfit.best
    has_converged = minimise(misfit, misfit.best.x, precision)
    for _ in range(_MOST_RESTARTS):
        stuck = misfit.best
        if unexplained(misfit, stuck) < POOR:
            break
        scan(misfit, stuck.x)
        if misfit.best is stuck:
            break
        has_converged = minimise(misfit, misfit.best.x, precision)
    return has_converged
