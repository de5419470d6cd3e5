"""The case as it stands, with the fitted values: its columns and events, and their 95% intervals."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from fracpde.arrays import Array
from fracpde.casefile.case import Case
from fracpde.casefile.fit_table import DataEntry
from fracpde.studies.fitting.accuracy import AccuracyCheck
from fracpde.studies.fitting.forward import ForwardModel, Response, Trial
from fracpde.studies.fitting.least_squares.misfit import Misfit
from fracpde.studies.fitting.least_squares.statistics import Uncertainty
from fracpde.studies.fitting.least_squares.unknowns import Unknowns
from fracpde.studies.fitting.projection import SHIFT
from fracpde.studies.fitting.readings import DataSet
from fracpde.studies.fitting.report.prediction import Prediction
from fracpde.studies.refinement import variants
from fracpde.studies.workers import Workers, run_all

# A band has times for a linear axis and for a logarithmic one, which begins at this share of the run.
_LINEAR_TIMES, _LOGARITHMIC_TIMES, _EARLIEST = 201, 60, 1e-3
# A numerical error counts if it exceeds this share of the interval's half-width, and that of the value.
_NOTICEABLE_ERROR, _NEGLIGIBLE_SHARE = 0.3, 1e-3


class Predictor:
    """Its model gives each column at the times of its band, and each event as one value, NaN if it fails."""

    def __init__(self, case: Case, entries: Sequence[DataEntry]) -> None:
        end = case.schedule.end
        shares = np.r_[np.linspace(0, 1, _LINEAR_TIMES), np.geomspace(_EARLIEST, 0.1, _LOGARITHMIC_TIMES)]
        shares = np.union1d(shares, case.recording.frame_times(case.schedule) / (end or 1))
        if steps := case.schedule.steps:  # Between fixed steps there is only a straight line.
            shares = np.round(shares * steps) / steps
        self._times = end * shares
        self._times = self._times[np.diff(self._times, append=np.inf) > 1e-9 * end]
        self.names = [str(entry.series) for entry in entries]
        self._is_event = [name in case.recording.events for name in self.names]
        data = [
            DataSet.at(entry, case, (self._times[-1:] if is_event else self._times)[:, None])
            for entry, is_event in zip(entries, self._is_event, strict=True)
        ]
        self.model = ForwardModel(case, data)
        self.rows = np.cumsum([len(part.values) for part in data]) - 1
        """The place of each prediction among the model's values. Those of its band come before it."""

    def linearise(self, unknowns: Unknowns, x: Array, errors: Uncertainty, processes: int) -> Response:
        """Compute the values and their derivatives by the coordinates. Return the run, which may fail."""
        count = self.rows[-1] + 1
        with Workers(self.model) as workers:
            self.runs = runs = Misfit(unknowns, workers, np.zeros(count), np.ones(count))
            point = runs.evaluate(x)
            if point.response.failure:
                return point.response
            if self.model.is_projected:  # The basis must also hold the change with each parameter.
                for shift in SHIFT * np.diag(np.where(unknowns.upper - x > x - unknowns.lower, 1, -1)):
                    self.model.extend_basis(Trial(unknowns.values(x + shift)))
                runs.restart(None)
                point = runs.evaluate_all([x])[0]
            workers.size = processes
            slopes = runs.jacobian(point) / unknowns.slopes(x)
            workers.size = 1
        self.values, self.gradients = point.response.values, np.nan_to_num(slopes)
        self.half_widths, self.widening = errors.intervals(self.gradients)
        self.half_widths[np.isnan(slopes).any(axis=1)] = np.inf
        self._trial = Trial(unknowns.values(x), point.response.steps, np.inf)
        return point.response

    def predictions(self) -> dict[str, Prediction]:
        found = {}
        table = self.values + np.outer([0, -1, 1], np.nan_to_num(self.half_widths, posinf=0))
        table[1:, np.isinf(self.half_widths)] = [[-np.inf], [np.inf]]
        for name, row, is_event in zip(self.names, self.rows, self._is_event, strict=True):
            value, low, high = table[:, row].tolist()
            if is_event:
                found[name] = (
                    Prediction(None, None) if math.isnan(value) else Prediction(value, (max(low, 0), high))
                )
            else:
                band = np.vstack([self._times, table[:, row + 1 - len(self._times) : row + 1]])
                found[name] = Prediction(value, (low, high), band)
        return found

    def doubts(self, verify: bool | None, processes: int) -> Iterator[str]:
        """Name the predictions that are missing, that no reading bears on, or that are inaccurate."""
        check = AccuracyCheck(self.model, self._trial, verify)
        results = run_all(check.runs, processes)
        self.runs.runs += len(results)
        for name, row, is_event in zip(self.names, self.rows, self._is_event, strict=True):
            value, half, own = self.values[row], self.half_widths[row], row + 1 - len(self._times)
            if math.isnan(value):
                yield f"{name} does not occur by t = {self._times[-1]:g}. To predict it, raise time.end."
                continue
            if self.gradients.size and not self.gradients[row if is_event else own : row + 1].any():
                yield (
                    f"{name} depends on no fitted parameter, so its interval has no width. It is predicted "
                    "with the values in [parameters], and with no `set`."
                )
            for source, other in results.items():
                error = abs(variants.error_of(self.values, other.values, check.ratios[source])[row])
                if not error <= max(_NOTICEABLE_ERROR * half, self.resolution(row)):
                    size = "unknown" if math.isnan(error) else f"about {error:.2g}"
                    yield (
                        f"The error of the {source} in the prediction of {name} is {size}, and its interval "
                        f"of ± {half:.2g} leaves that out. {check.remedy(source)}, and fit again."
                    )

    def resolution(self, row: int) -> float:
        """Return the change of a prediction that is of no concern."""
        return _NEGLIGIBLE_SHARE * abs(self.values[row])

    def alone(self, number: int) -> ForwardModel:
        """Return the model of one prediction without its band."""
        data = self.model.data[number]
        return self.model.variant([DataSet.at(data.entry, data.case, data.positions[-1:])])
