"""The search for the basin of the least squares, by SciPy's trust-region method from one or more starts."""

from contextlib import suppress

import numpy as np
from scipy.optimize import least_squares

from fracpde.arrays import Array
from fracpde.studies.fitting.least_squares.gauss_newton import is_minimum
from fracpde.studies.fitting.least_squares.misfit import Misfit, Point
from fracpde.studies.fitting.least_squares.statistics import Uncertainty

# A descent ends when a step lowers the squares by less than this share, or the minimum is within so many
# standard errors.
_LEAST_GAIN, _LOOSE_PRECISION = 0.1, 3.0
_MOST_TRIALS = 40
_OFF_THE_BOUNDS = 0.01
# A fit that leaves more than this share of the readings' variance may be stuck on a plateau.
_POOR_FIT = 0.1
_FACTORS = (4.0, 16.0, 100.0)
_MOST_SCANS = 3
# A standard error in the coordinates, which are logarithms.
_LARGEST_ERROR = 30.0


class _ArrivedError(Exception):
    """Ends SciPy's iteration, whose own criteria know nothing of standard errors."""


def find_basin(misfit: Misfit) -> None:
    """Bring `misfit.best` near a minimum. Where the descent ends badly, try other starts."""
    assert misfit.best
    start = misfit.best.x
    if not len(start):
        return
    _descend(misfit, start)
    for _ in range(_MOST_SCANS):
        stuck = misfit.best
        if unexplained(misfit, stuck) < _POOR_FIT:
            break
        scan(misfit, stuck.x)
        if misfit.best is stuck:
            break
        _descend(misfit, misfit.best.x)
    if unexplained(misfit, misfit.best) >= _POOR_FIT or _is_degenerate(misfit, misfit.best):
        _descend(misfit, misfit.unknowns.middle)


def unexplained(misfit: Misfit, point: Point) -> float:
    """Return the share of the readings' weighted variance that the model leaves."""
    mean = np.average(misfit.readings, weights=misfit.sigma**-2.0)
    variance = float(np.sum(((misfit.readings - mean) / misfit.sigma) ** 2))
    return misfit.cost(point) / variance if variance else 0.0


def scan(misfit: Misfit, centre: Array) -> list[Point]:
    """Evaluate points that differ from the centre in one parameter, by large factors."""
    unknowns, places, axes = misfit.unknowns, {}, np.eye(len(centre))
    for shift in np.kron(np.log(_FACTORS)[:, None], np.vstack([axes, -axes])):
        x = np.clip(centre + shift, unknowns.lower, unknowns.upper)
        places[x.tobytes()] = x
    places.pop(centre.tobytes(), None)
    return misfit.evaluate_all(list(places.values()))


def _descend(misfit: Misfit, start: Array) -> None:
    unknowns = misfit.unknowns
    margin = _OFF_THE_BOUNDS * np.minimum(unknowns.upper - unknowns.lower, 1)
    last = misfit.evaluate(np.clip(start, unknowns.lower + margin, unknowns.upper - margin))
    if last.response.failure:
        return
    # SciPy's first trust region is as large as its start, which is therefore put at 1 in each coordinate.
    origin = last.x - 1

    def point_at(y: Array) -> Point:
        nonlocal last
        if not np.allclose(origin + y, last.x, rtol=0, atol=1e-13):
            last = misfit.evaluate(np.clip(origin + y, unknowns.lower, unknowns.upper))
        return last

    def jacobian(y: Array) -> Array:
        point = point_at(y)
        if is_minimum(misfit, point, _LOOSE_PRECISION) and unexplained(misfit, point) < _POOR_FIT:
            raise _ArrivedError
        if not (matrix := misfit.jacobian(point)).any():
            raise _ArrivedError
        return matrix

    with suppress(_ArrivedError), np.errstate(all="ignore"):
        least_squares(
            lambda y: misfit.residuals(point_at(y)),
            np.ones(len(origin)),
            jacobian,
            bounds=(unknowns.lower - origin, unknowns.upper - origin),
            x_scale=1.0,
            ftol=_LEAST_GAIN,
            xtol=1e-4,
            gtol=None,
            max_nfev=_MOST_TRIALS,
        )


def _is_degenerate(misfit: Misfit, point: Point) -> bool:
    """Tell whether a part of the model has dropped out, as a term does whose weight has gone to zero."""
    jacobian = misfit.jacobian(point)
    errors = Uncertainty(jacobian, misfit.residuals(point), is_sigma_known=False)
    return bool((errors.standard_errors > _LARGEST_ERROR).any())
