"""The weighted residuals as a function of the optimiser's coordinates, and their Jacobian."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from fracpde.arrays import Array
from fracpde.studies.fitting.forward import Response, Trial
from fracpde.studies.fitting.least_squares.likelihood import below_limit
from fracpde.studies.fitting.least_squares.unknowns import Unknowns
from fracpde.studies.workers import Workers

DIFFERENCE_STEP = 1e-4
# Within this distance of the best point its steps are repeated, or the misfit would jump by a tolerance.
_NEAR_DISTANCE, _NEAR_SLACK = 0.1, 4.0
# A trial far out may need a million steps. It is given up at this multiple of the best point's number.
_MOST_STEPS_RATIO, _MOST_STEPS_FLOOR = 30, 3000
_FIRST_SCATTER = 1e-3


@dataclass(eq=False)
class Point:
    """A place in the coordinates, with what is known about the model there."""

    x: Array
    response: Response
    slopes: dict[int, Array] = field(default_factory=dict)
    """The derivatives of the model by those coordinates for which they have been computed."""

    @property
    def has_jacobian(self) -> bool:
        return len(self.slopes) == len(self.x)


class Misfit:
    """Evaluates points, and keeps the best. Where a run fails, the residuals are not numbers.

    `tolerance` stands in for the case's own while the search is far from its goal.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        workers: Workers[Trial, Response],
        readings: Array,
        sigma: Array,
        is_below_limit: Array | None = None,
        on_progress: Callable[["Misfit"], None] = lambda misfit: None,
    ) -> None:
        self.unknowns, self.workers, self.readings, self.sigma = unknowns, workers, readings, sigma
        self.is_below_limit = np.zeros(len(readings), bool) if is_below_limit is None else is_below_limit
        self.scatter = _FIRST_SCATTER * (float(np.abs(readings / sigma).max()) or 1.0)
        """The common factor of all sigmas, on which the residuals of readings below a limit depend."""
        self.tolerance: float | None = None
        self.best: Point | None = None
        self.differentiated: Point | None = None
        """The last point that has a whole Jacobian."""
        self.runs, self.step_limit = 0, np.inf
        self.failures: list[Point] = []
        self._on_progress, self._is_outdated = on_progress, False

    def restart(self, tolerance: float | None) -> None:
        """Compare with no earlier point, since the model has changed. Until a run succeeds, `best` stays."""
        self.tolerance, self._is_outdated = tolerance, True

    def rescale(self) -> bool:
        """Adapt the coordinates to the values of the best point, and tell whether they have changed."""
        assert self.best
        if (x := self.unknowns.rescale(self.best.x)) is None:
            return False
        self.best, self.differentiated, self.failures = Point(x, self.best.response), None, []
        return True

    def residuals(self, point: Point) -> Array:
        """Return (model − reading) / sigma."""
        return self._with_slopes(point)[0]

    def with_reading(self, workers: Workers[Trial, Response], reading: float, sigma: float) -> "Misfit":
        """Return the misfit of a model that gives one value more."""
        readings, sigmas = np.r_[self.readings, reading], np.r_[self.sigma, sigma]
        other = Misfit(self.unknowns, workers, readings, sigmas, np.r_[self.is_below_limit, False])
        other.scatter, other.step_limit = self.scatter, self._most_steps()
        return other

    def inspect(self, xs: Sequence[Array]) -> list[Point]:
        """Return the points at several places, of which none becomes the best."""
        return list(map(Point, xs, self._run([self._trial(x) for x in xs])))

    def cost(self, point: Point) -> float:
        """Return the sum of the squares of the residuals, which is infinite if the run failed."""
        with np.errstate(over="ignore"):
            return np.inf if point.response.failure else float(np.sum(self.residuals(point) ** 2))

    def evaluate(self, x: Array) -> Point:
        """Return the point at x. Processes that would be idle meanwhile begin on its Jacobian."""
        if (best := self._current()) and np.array_equal(x, best.x):
            return best
        early = range(min(len(x), self.workers.size - 1) if self.runs else 0)
        shifts = [self._shift(x, k) for k in early]
        base = self._trial(x)
        trials = [self._like(base, x + shift) for shift in shifts]
        first, *others = self._run([base, *trials])
        point = self._note(x, first)
        for k, shift, other in zip(early, shifts, others, strict=True):
            # A difference is worthless if the two runs chose different steps.
            if not (first.failure or other.failure) and _have_same_steps(first, other):
                point.slopes[k] = (other.values - first.values) / shift[k]
        return point

    def evaluate_all(self, xs: Sequence[Array]) -> list[Point]:
        """Return the points at several places, without any derivative."""
        responses = self._run([self._trial(x) for x in xs])
        return [self._note(x, response) for x, response in zip(xs, responses, strict=True)]

    def jacobian(self, point: Point) -> Array:
        """Return the derivatives of the residuals, by differences of runs that repeat the point's steps."""
        base = Trial({}, point.response.steps, np.inf, self.tolerance, self._most_steps())
        for direction in (1, -1):  # If a run fails on one side, the other is tried.
            missing = [k for k in range(len(point.x)) if k not in point.slopes]
            shifts = {k: direction * self._shift(point.x, k) for k in missing}
            shifts = {k: shift for k, shift in shifts.items() if self._is_allowed(point.x + shift)}
            others = self._run([self._like(base, point.x + shift) for shift in shifts.values()])
            for (k, shift), other in zip(shifts.items(), others, strict=True):
                if not other.failure:
                    point.slopes[k] = (other.values - point.response.values) / shift[k]
        jacobian = np.zeros((len(self.readings), len(point.x)))
        for k in range(len(point.x)):
            jacobian[:, k] = point.slopes.setdefault(k, np.zeros(len(self.readings))) / self.sigma
        self.differentiated = point
        return jacobian * self._with_slopes(point)[1][:, None]

    def _with_slopes(self, point: Point) -> tuple[Array, Array]:
        """Return the residuals, and their derivatives by those that measured readings would have."""
        residuals, slopes = (point.response.values - self.readings) / self.sigma, np.ones(len(self.sigma))
        if (limits := self.is_below_limit).any():
            residuals[limits], slopes[limits] = below_limit(residuals[limits], self.scatter)
        return residuals, slopes

    def _current(self) -> Point | None:
        """Return the best point, unless it belongs to an earlier model."""
        return None if self._is_outdated else self.best

    def _trial(self, x: Array) -> Trial:
        best = self._current()
        steps = best.response.steps if best and np.abs(x - best.x).max(initial=0) < _NEAR_DISTANCE else ()
        return Trial(self.unknowns.values(x), steps, _NEAR_SLACK, self.tolerance, self._most_steps())

    def _like(self, trial: Trial, x: Array) -> Trial:
        return Trial(self.unknowns.values(x), trial.steps, trial.slack, trial.tolerance, trial.most_steps)

    def _most_steps(self) -> float:
        best = self._current()
        count = max((own.step_count for own in best.response.steps), default=0) if best else 0
        return _MOST_STEPS_FLOOR + _MOST_STEPS_RATIO * count if count else self.step_limit

    def _shift(self, x: Array, k: int) -> Array:
        """Return a small change of one coordinate, towards its farther bound."""
        below, above = x[k] - self.unknowns.lower[k], self.unknowns.upper[k] - x[k]
        shift = np.zeros_like(x)
        shift[k] = min(DIFFERENCE_STEP, above) if above >= below else -min(DIFFERENCE_STEP, below)
        return shift

    def _is_allowed(self, x: Array) -> bool:
        return bool(((self.unknowns.lower <= x) & (x <= self.unknowns.upper)).all())

    def _run(self, trials: Sequence[Trial]) -> list[Response]:
        responses = self.workers.map(trials)
        self.runs += len(trials)
        return responses

    def _note(self, x: Array, response: Response) -> Point:
        point, best = Point(x.copy(), response), self._current()
        if response.failure:
            self.failures.append(point)
        elif best is None or self.cost(point) < self.cost(best):
            self.best, self._is_outdated = point, False
        self._on_progress(self)
        return point


def _have_same_steps(first: Response, second: Response) -> bool:
    return all(own.has_steps_of(other) for own, other in zip(first.steps, second.steps, strict=True))
