"""One fit, from its checked input to its result."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from fracpde.arrays import Array
from fracpde.casefile.case import Case
from fracpde.casefile.variation import with_parameters
from fracpde.errors import ComputationError, InputError
from fracpde.studies.fitting.accuracy import AccuracyCheck
from fracpde.studies.fitting.curves import dense_data
from fracpde.studies.fitting.forward import ForwardModel, Prediction, Trial
from fracpde.studies.fitting.least_squares import search
from fracpde.studies.fitting.least_squares.gauss_newton import approach, converge
from fracpde.studies.fitting.least_squares.misfit import Misfit, Point
from fracpde.studies.fitting.least_squares.statistics import akaike, uncertainty
from fracpde.studies.fitting.least_squares.unknowns import Unknowns, require_smooth_use
from fracpde.studies.fitting.projection import BasisCheck
from fracpde.studies.fitting.readings import Weights, read_data
from fracpde.studies.fitting.report.diagnostics import about_parameters, about_scatter
from fracpde.studies.fitting.report.fitted_data import FittedData
from fracpde.studies.fitting.report.result import Fit, FittedParameter
from fracpde.studies.workers import Workers, process_count

_ROUGH_TOLERANCE = 1e-2
_LARGE_MESH = 2500
_VERY_POOR = 0.5
_MOST_RESCALINGS = 3
_MOST_REWEIGHTINGS, _SETTLED = 8, 0.02


class Fitter:
    """Construction checks the input. After an interrupt, `result` gives the best so far."""

    def __init__(self, case: Case, fixed: Mapping[str, float], show: Callable[[str], None]) -> None:
        assert case.fit
        self._table, self._fixed, self._show = case.fit, dict(fixed), show
        bounds = {name: ends for name, ends in case.fit.bounds.items() if name not in fixed}
        case = with_parameters(case, fixed) if fixed else case
        self._unknowns = Unknowns(bounds, case.problem.parameters)
        self._case = case = with_parameters(case, {name: case.problem.parameters[name] for name in bounds})
        require_smooth_use(case, list(bounds))
        self._data = [read_data(entry, case) for entry in self._table.data]
        self._ends = np.cumsum([len(part.values) for part in self._data])[:-1]
        readings = np.concatenate([part.values for part in self._data])
        if len(readings) < len(bounds):
            raise InputError(
                f"fit.data: there are fewer readings ({len(readings)}) than parameters ({len(bounds)}). "
                "Add readings, or fix some parameters with --fix."
            )
        self._weights = Weights(self._data, len(bounds))
        self._model = ForwardModel(case, self._data)
        self._workers = Workers(self._model)
        sigma = self._weights.sigma()
        self._misfit = Misfit(self._unknowns, self._workers, readings, sigma, self._show_progress)
        self._status = "interrupted"
        self._accuracy: AccuracyCheck | None = None
        self._curves: dict[int, tuple[Array, Array]] = {}

    @property
    def has_result(self) -> bool:
        """Whether any run has succeeded."""
        return self._misfit.best is not None

    def begin(self) -> None:
        """Make the first run, which refuses before its first step what only the mesh shows to be wrong."""
        misfit, tolerance = self._misfit, self._case.schedule.tolerance
        rough = (
            _ROUGH_TOLERANCE if tolerance and tolerance < _ROUGH_TOLERANCE and self._unknowns.names else None
        )
        # On a large mesh the first run may build a basis, which is to serve to the end.
        is_large = len(self._case.problem.mesh.points) > _LARGE_MESH
        misfit.restart(None if is_large else rough)
        self._show("Fitting: the first run")
        failure = misfit.evaluate(self._unknowns.start).prediction.failure
        if isinstance(failure, InputError):
            raise failure
        if is_large and rough and not self._model.is_projected:
            misfit.restart(rough)
        self._workers.size = process_count(self._case.method.threads)

    def search(self) -> None:
        """Find the minimum: first at a loose tolerance, where runs are cheap, and then at the case's own."""
        misfit = self._misfit
        with self._workers:
            self._start_from(self._unknowns.start)
            search.find_basin(misfit)
            if misfit.tolerance:
                self._restart(approach(misfit))
            has_converged, basis = self._converge(), BasisCheck(self._model, misfit)
            for _ in range(_MOST_RESCALINGS):
                if misfit.rescale():
                    has_converged = self._converge()
            while (start := basis.next_start()) is not None:
                self._restart(start)
                search.find_basin(misfit)
                has_converged = self._converge()
        self._check()
        self._status = "converged" if has_converged else "not converged"

    def result(self) -> Fit:
        """Return the best point with its statistics."""
        misfit, unknowns, best = self._misfit, self._unknowns, self._best
        values, residuals = unknowns.values(best.x), misfit.residuals(best)
        case = with_parameters(self._case, values)
        # After an interrupt, the last Jacobian may be that of an earlier point, or there may be none.
        known = best if best.has_jacobian else misfit.differentiated
        jacobian = np.zeros((len(residuals), len(values)))
        if known:
            jacobian = misfit.jacobian(known) / unknowns.slopes(known.x)
        errors = uncertainty(jacobian, residuals, self._weights.are_known)
        parameters = {}
        for k, (name, value) in enumerate(values.items()):
            (low, high), half = unknowns.bounds[name], float(errors.half_widths[k])
            interval = max(value - half, low), min(value + half, high)
            parameters[name] = FittedParameter(value, float(errors.standard_errors[k]), interval)
        data = self._fitted_data(case)
        check = self._accuracy
        shares = check.errors(best.prediction.values, misfit.readings, misfit.sigma) if check else {}
        doubts = self._doubts_of_search()
        if self._status != "interrupted":
            doubts += best.prediction.warnings
            doubts += about_parameters(parameters, unknowns.bounds, errors)
            doubts += about_scatter(data, len(values), self._weights.are_known)
            doubts += check.doubts(shares) if check else []
        return Fit(
            parameters=parameters,
            fixed=self._fixed,
            correlation=errors.correlation,
            rmse=self._rmse(best),
            aic=akaike(residuals, misfit.sigma, len(values) + len(self._weights.estimated)),
            runs=misfit.runs,
            status=self._status,
            warnings=doubts,
            numerical_errors=shares,
            data=data,
            case=case,
        )

    @property
    def _best(self) -> Point:
        assert self._misfit.best
        return self._misfit.best

    def _converge(self) -> bool:
        """Go to the minimum, and again as long as the sigmas that come from the residuals change."""
        misfit = self._misfit
        has_converged = converge(misfit)
        for _ in range(_MOST_REWEIGHTINGS):
            sigma = self._weights.sigma(np.split(self._best.prediction.values - misfit.readings, self._ends))
            if np.allclose(sigma, misfit.sigma, rtol=_SETTLED, atol=0):
                break
            misfit.sigma = sigma
            has_converged = converge(misfit)
        return has_converged

    def _restart(self, start: Array) -> None:
        self._misfit.restart(None)
        self._start_from(start)

    def _start_from(self, start: Array) -> None:
        """Make sure that the best point is one of the present model."""
        misfit = self._misfit
        failure = misfit.evaluate(start).prediction.failure
        if failure and all(point.prediction.failure for point in search.scan(misfit, start)):
            raise ComputationError(
                f"The case cannot be run with {self._listed(start)}, nor with values around them. {failure}"
            )

    def _check(self) -> None:
        """Make the finer runs that show the numerical errors, and the one that gives the curves."""
        best = self._best
        trial = Trial(self._unknowns.values(best.x), best.prediction.steps, np.inf)
        case = with_parameters(self._case, trial.values)
        check = AccuracyCheck(self._model, case, trial, self._table.verify)
        runs = dict(check.runs)
        if dense := dense_data(self._data, case):
            runs["curves"] = partial(self._model.variant(list(dense.values())), trial)
        if self._model.is_projected and "mesh" in runs:
            # Of two processes, the second gets only the second run, which should be the longest.
            runs = {name: runs[name] for name in ("steps", "mesh", "curves") if name in runs}
        self._show(f"Fitting: checking the numerical errors at {self._listed(best.x)}")
        with Workers[str, Prediction](lambda name: runs[name](), self._workers.size) as workers:
            results = dict(zip(runs, workers.map(list(runs)), strict=True))
        self._misfit.runs += len(runs)
        if (curves := results.pop("curves", None)) and not curves.failure:
            ends = np.cumsum([len(part.values) for part in dense.values()])[:-1]
            for (k, part), values in zip(dense.items(), np.split(curves.values, ends), strict=True):
                self._curves[k] = part.times(case) if part.entry.series else part.positions[:, 0], values
        check.results, self._accuracy = results, check

    def _fitted_data(self, case: Case) -> list[FittedData]:
        fitted, sigma = (np.split(x, self._ends) for x in (self._best.prediction.values, self._misfit.sigma))
        results = []
        for k, part in enumerate(self._data):
            entry, times = part.entry, part.times(case)
            results.append(
                FittedData(
                    name=entry.series or f"{entry.field} at t = {times[0]:.6g}",
                    file=str(entry.file),
                    times=times,
                    points=None if entry.series else part.positions,
                    readings=part.values,
                    fitted=fitted[k],
                    sigma=sigma[k] if k in self._weights.estimated else part.sigma,
                    is_scaled=(entry.expressions["scale"], entry.expressions["offset"]) != (1, 0),
                    curve=self._curves.get(k),
                )
            )
        return results

    def _doubts_of_search(self) -> list[str]:
        misfit, doubts = self._misfit, []
        if self._status == "interrupted":
            return ["The fit was interrupted. These are the best values so far, and their errors are rough."]
        if self._status == "not converged":
            doubts.append(
                "The search ended without reaching a minimum, so these are only the best values that it "
                "met. Fit again from them, with fewer parameters or a lower time.tolerance."
            )
            if misfit.failures:
                last = misfit.failures[-1]
                doubts[-1] += f" The run with {self._listed(last.x)} failed: {last.prediction.failure}"
        if (share := search.unexplained(misfit, self._best)) > _VERY_POOR:
            doubts.append(
                f"The model explains only {max(1 - share, 0):.0%} of the variance of the readings. Look at "
                "the picture, check the units and signs, and try other starting values."
            )
        return doubts

    def _rmse(self, point: Point) -> float:
        return float(np.sqrt(np.mean((point.prediction.values - self._misfit.readings) ** 2)))

    def _listed(self, x: Array) -> str:
        return ", ".join(f"{name} = {value:.4g}" for name, value in self._unknowns.values(x).items())

    def _show_progress(self, misfit: Misfit) -> None:
        if best := misfit.best:
            self._show(f"Fitting: run {misfit.runs}, RMSE {self._rmse(best):.4g} at {self._listed(best.x)}")
