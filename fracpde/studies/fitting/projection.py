"""Keeps the basis of a projected fit valid.

A linear problem on a large mesh is searched on one frozen basis, which needs no solve on the mesh. At the
minimum, that basis must represent not only the solution but also its change with each parameter, or the
standard errors would be wrong. So a run with all parameters shifted is compared with one that may extend it.
"""

import numpy as np

from fracpde.arrays import Array
from fracpde.studies.fitting.forward import ForwardModel, Trial
from fracpde.studies.fitting.least_squares.misfit import Misfit, Point

# The shift must change the solution by far more than the tolerance, or no extension would notice it.
SHIFT, _LOOSEST_TOLERANCE = 0.05, 1e-4
_SHARE_OF_EFFECT, _SHARE_OF_ERROR, _SHARE_OF_TOLERANCE = 0.05, 0.1, 0.1
_MOST_ROUNDS = 6


class BasisCheck:
    """Judges the model's basis after each search, and improves it or gives it up."""

    def __init__(self, model: ForwardModel, misfit: Misfit) -> None:
        self._model, self._misfit, self._rounds = model, misfit, 0
        self._tolerance = min(model.case.schedule.tolerance or 1.0, _LOOSEST_TOLERANCE)
        self._random = np.random.default_rng(0)
        self._lowest: tuple[float, Array] | None = None

    def next_start(self) -> Array | None:
        """Return None if the best point stands. Otherwise change the model, and say where to go on from."""
        model, misfit, best = self._model, self._misfit, self._misfit.best
        assert best
        if not model.is_projected:
            return None
        misfit.workers.stop()  # They hold the old basis.
        shifts = self._shifts(best.x)
        trial = self._trial(best.x + shifts.sum(axis=0))
        frozen, extended = model(trial), model.extend_basis(trial)
        misfit.runs += 2
        if model.is_projected and not (frozen.failure or extended.failure):
            error = np.linalg.norm((extended.values - frozen.values) / misfit.sigma)
            if error <= self._allowed_error(shifts):
                model.restore_basis()
                return None
        self._rounds += 1
        # One extension serves if the search has only moved far. More are needed if the shapes change.
        places = [best.x + shift for shift in shifts] if self._rounds > 1 else []
        for x in places:
            model.extend_basis(self._trial(x))
        here = model.extend_basis(self._trial(best.x)) if self._rounds > 1 else model(self._trial(best.x))
        misfit.runs += len(places) + 1
        cost = misfit.cost(Point(best.x, here))
        # If the last search has in truth gone uphill, the basis misleads it.
        is_misled = here.failure or (self._lowest and cost > 1.1 * self._lowest[0])
        if is_misled or self._rounds == _MOST_ROUNDS:
            model.give_up_basis()
        if not is_misled:
            self._lowest = cost, best.x
        return self._lowest[1] if self._lowest else misfit.unknowns.start

    def _shifts(self, x: Array) -> Array:
        """Return a row for each coordinate. The sizes are random, so that their effects cannot cancel."""
        below, above = x - self._misfit.unknowns.lower, self._misfit.unknowns.upper - x
        sizes = np.minimum(SHIFT * self._random.uniform(0.6, 1.4, len(x)), np.maximum(below, above))
        return np.diag(np.where(above >= below, sizes, -sizes))

    def _trial(self, x: Array) -> Trial:
        assert self._misfit.best
        return Trial(self._misfit.unknowns.values(x), self._misfit.best.response.steps, 4.0, self._tolerance)

    def _allowed_error(self, shifts: Array) -> float:
        """Return the error that moves neither a value nor its standard error by much."""
        misfit, best = self._misfit, self._misfit.best
        assert best
        effect = np.linalg.svd(misfit.jacobian(best) @ shifts, compute_uv=False).min(initial=np.inf)
        scatter = np.sqrt(misfit.cost(best) / len(misfit.readings))
        floor = _SHARE_OF_TOLERANCE * self._tolerance * np.linalg.norm(best.response.values / misfit.sigma)
        return float(max(min(_SHARE_OF_EFFECT * effect, _SHARE_OF_ERROR * scatter), floor))
