"""The intervals of the parameters and of the predictions, at the best point of a search."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fracpde.arrays import Array
from fracpde.studies.fitting.forward import ForwardModel, Response, Trial
from fracpde.studies.fitting.intervals.linearity import poorly_linearised
from fracpde.studies.fitting.intervals.predictions import Predictor
from fracpde.studies.fitting.intervals.profile import End, Profile
from fracpde.studies.fitting.least_squares.likelihood import scatter
from fracpde.studies.fitting.least_squares.misfit import Misfit
from fracpde.studies.fitting.least_squares.statistics import Uncertainty
from fracpde.studies.fitting.readings import DataSet
from fracpde.studies.fitting.report.diagnostics import joined
from fracpde.studies.fitting.report.prediction import Prediction
from fracpde.studies.fitting.report.result import FittedParameter
from fracpde.studies.workers import Workers

_NOTICEABLE_WIDENING = 1.005


class Assessment:
    """Construction needs no run. The methods make those that add predictions and better intervals."""

    def __init__(self, misfit: Misfit, data: Sequence[DataSet], is_sigma_known: bool) -> None:
        assert misfit.best
        self._misfit, self._best, unknowns = misfit, misfit.best, misfit.unknowns
        values, limits = unknowns.values(self._best.x), misfit.is_below_limit
        residuals = (self._best.response.values - misfit.readings) / misfit.sigma
        # After an interrupt, the last Jacobian may be that of an earlier point, or there may be none.
        known = self._best if self._best.has_jacobian else misfit.differentiated
        self._jacobian = misfit.jacobian(known) if known else np.zeros((len(residuals), len(values)))
        self._slopes = unknowns.slopes((known or self._best).x)
        starts, count = np.cumsum([0, *(len(part.values) for part in data)]), int(np.sum(~limits))
        curves = [
            [start + rows[~part.is_below_limit[rows]] for rows in part.replicates]
            for start, part in zip(starts, data, strict=False)
        ]
        squares = count * scatter(residuals, limits) ** 2
        self.errors = errors = Uncertainty(
            self._jacobian / self._slopes, residuals * ~limits, is_sigma_known, curves, (squares, count)
        )
        self.parameters: dict[str, FittedParameter] = {}
        for k, (name, value) in enumerate(values.items()):
            (low, high), half = unknowns.bounds[name], float(errors.half_widths[k])
            interval = max(value - half, low), min(value + half, high)
            self.parameters[name] = FittedParameter(value, float(errors.standard_errors[k]), interval)
        self.widening = dict(zip(values, errors.widening.tolist(), strict=True))
        self.predictions: dict[str, Prediction] = {}
        self.doubts, self.runs, self.is_profiled = list[str](), 0, False
        self._predictor: Predictor | None = None
        self._poor, self._open = list[str](), list[str]()

    @property
    def notes(self) -> list[str]:
        """Say how the intervals are to be read."""
        notes, factors = [], self.widening.values()
        if max(factors, default=1) > _NOTICEABLE_WIDENING:
            span = " to ".join(dict.fromkeys(f"{factor:.1f}" for factor in (min(factors), max(factors))))
            notes.append(
                "Neighbouring residuals are alike. For this serial correlation the intervals have been "
                f"widened {span} times; the standard errors are those of independent noise."
            )
        if self.is_profiled:
            bands = any(each.band is not None for each in self.predictions.values())
            of_bands = ", and the bands over time from the linearisation" * bands
            notes.append(f"The intervals come from the profile likelihood{of_bands}.")
            if self._open:
                notes[-1] += f" The readings set no limit to {joined(self._open)}: these ends are open."
        elif self._poor:
            notes.append(
                f"The linearisation is poor for {joined(self._poor)}, so those intervals are only rough. "
                "Give --profile for better ones."
            )
        return notes

    def predict(self, predictor: Predictor, verify: bool | None, processes: int) -> None:
        response = predictor.linearise(self._misfit.unknowns, self._best.x, self.errors, processes)
        if response.failure:
            self.predictions = dict.fromkeys(predictor.names, Prediction(None, None))
            self.doubts.append(f"Nothing is predicted, since the fitted case fails. {response.failure}")
            return
        self._predictor, self.predictions = predictor, predictor.predictions()
        factors = predictor.widening[predictor.rows]
        self.widening |= zip(predictor.names, factors.tolist(), strict=True)
        self.doubts += [*response.warnings, *predictor.doubts(verify, processes)]

    def check_linearity(self) -> None:
        self._poor = poorly_linearised(self._misfit, self._best, self._jacobian, self.errors, self._predictor)
        self.runs += self._predictor.runs.runs if self._predictor else 0

    def profile(self, model: ForwardModel, processes: int, show: Callable[[str], None]) -> None:
        """Replace the intervals by those of the profile likelihood."""
        unknowns, profiles = self._misfit.unknowns, self._profiles()
        for each in (model, *([self._predictor.model] if self._predictor else [])):
            each.give_up_basis()  # It holds only near the minimum.
        ends: dict[tuple[str, int], End] = {}

        def find(key: tuple[str, int]) -> End:
            return profiles[key].end(model, self._misfit, self._best)

        show(f"Profiling: 0 of {len(profiles)} ends found")
        with Workers(find, processes) as workers:
            for key, end in workers.as_completed(list(profiles)):
                ends[key] = end = end or find(key)
                self.runs += end.runs
                show(f"Profiling: {len(ends)} of {len(profiles)} ends found")
        for name in dict.fromkeys(name for name, _ in profiles):
            low, high = ends[name, -1], ends[name, 1]
            self._open += [f"{name} {side}" for side, end in (("below", low), ("above", high)) if end.is_open]
            if name in self.predictions:
                self.predictions[name] = replace(self.predictions[name], interval=(low.value, high.value))
                continue
            lower, upper = (
                bound if end.is_open else unknowns.values(np.full(len(self._slopes), end.value))[name]
                for end, bound in zip((low, high), unknowns.bounds[name], strict=True)
            )
            self.parameters[name] = replace(self.parameters[name], interval=(lower, upper))
        if lower_points := [end.lowest for end in ends.values() if end.lowest]:
            values = unknowns.values(min(lower_points, key=self._misfit.cost).x)
            listed = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
            self.doubts.append(f"The profile has met values that fit better: {listed}. Fit again from them.")
        self.is_profiled = True

    def _profiles(self) -> dict[tuple[str, int], Profile]:
        unknowns, errors = self._misfit.unknowns, self.errors
        upward: dict[str, tuple[Callable[[Trial], Response], float, float, Array]] = {}
        for k, (name, unit) in enumerate(zip(unknowns.names, np.eye(len(self._slopes)), strict=True)):
            direction = errors.direction(unit) / self._slopes * self._slopes[k]
            half = errors.half_widths[k] / self._slopes[k]
            upward[name] = partial(_coordinate, unknowns.coordinates, k), self._best.x[k], half, direction
        if predictor := self._predictor:
            for k, (name, row) in enumerate(zip(predictor.names, predictor.rows, strict=True)):
                value, half = predictor.values[row], predictor.half_widths[row]
                if math.isfinite(value) and predictor.gradients[row].any():
                    direction = errors.direction(predictor.gradients[row]) / self._slopes
                    upward[name] = predictor.alone(k), value, half, direction
        return {
            (name, side): Profile(function, value, side * half, way, errors.threshold * self.widening[name])
            for name, (function, value, half, way) in upward.items()
            for side in (-1, 1)
            if half and math.isfinite(errors.threshold)
        }


def _coordinate(coordinates: Callable, number: int, trial: Trial) -> Response:
    return Response(coordinates(np.array(list(trial.values.values())))[[number]])
