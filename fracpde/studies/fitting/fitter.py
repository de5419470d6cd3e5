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
from fracpde.studies.fitting.forward import ForwardModel, Trial, case_of
from fracpde.studies.fitting.intervals.assessment import Assessment
from fracpde.studies.fitting.intervals.predictions import Predictor
from fracpde.studies.fitting.least_squares import search
from fracpde.studies.fitting.least_squares.gauss_newton import approach, converge
from fracpde.studies.fitting.least_squares.likelihood import Weights, akaike, scatter
from fracpde.studies.fitting.least_squares.misfit import Misfit, Point
from fracpde.studies.fitting.least_squares.unknowns import Unknowns, require_smooth_use
from fracpde.studies.fitting.meshes import ROUGH, refine_meshes
from fracpde.studies.fitting.projection import BasisCheck
from fracpde.studies.fitting.readings import read_data
from fracpde.studies.fitting.report.diagnostics import about_parameters, about_scatter
from fracpde.studies.fitting.report.fitted_data import FittedData
from fracpde.studies.fitting.report.result import Fit
from fracpde.studies.workers import Workers, process_count, run_all
from fracpde.tables.reader import columns_read

_ROUGH_TOLERANCE = 1e-2
_LARGE_MESH = 2500
_VERY_POOR_FIT = 0.5
_MOST_RESCALINGS, _MOST_REFINEMENTS = 3, 5
_MOST_REWEIGHTINGS, _LEAST_CHANGE = 8, 0.02


class Fitter:
    """Construction checks the input. After an interrupt, `result` gives the best so far."""

    def __init__(
        self, case: Case, fixed: Mapping[str, float], show: Callable[[str], None] = lambda text: None
    ) -> None:
        assert case.fit
        self._table, self._fixed, self._show = case.fit, dict(fixed), show
        bounds = {name: ends for name, ends in case.fit.bounds.items() if name not in fixed}
        case = with_parameters(case, fixed) if fixed else case
        self._unknowns = Unknowns(bounds, case.problem.parameters)
        self._case = case = with_parameters(case, {name: case.problem.parameters[name] for name in bounds})
        self.data = data = read_data(self._table.data, case)
        require_smooth_use(data, case, list(bounds))
        self._ends = np.cumsum([len(part.values) for part in data])[:-1]
        readings = np.concatenate([part.compared(part.values) for part in data])
        limits = np.concatenate([part.is_below_limit for part in data])
        if (count := int(np.sum(~limits))) < max(len(bounds), 1):
            raise InputError(
                f"fit.data: there are fewer readings ({count}) than parameters ({max(len(bounds), 1)})"
                + ", apart from those below a limit" * bool(limits.any())
                + ". Add readings, or fix some parameters with --fix."
            )
        self._weights = Weights(data, len(bounds))
        self._model = ForwardModel(case, data)
        self._predictor = Predictor(case, self._table.predict) if self._table.predict else None
        self._workers = Workers(self._model)
        sigma = self._weights.sigma()
        self._misfit = Misfit(self._unknowns, self._workers, readings, sigma, limits, self._show_progress)
        self._assessment: Assessment | None = None
        self._status, self._mesh_doubts = "interrupted", list[str]()
        self._accuracy: AccuracyCheck | None = None
        self._curves: dict[int, tuple[Array, Array]] = {}

    @property
    def has_result(self) -> bool:
        """Whether any run has succeeded."""
        return self._misfit.best is not None

    def check(self) -> None:
        """Refuse what is wrong with any experiment or prediction, without taking a step."""
        for model in (self._model, *([self._predictor.model] if self._predictor else [])):
            model.check()

    def begin(self) -> None:
        """Make the first run, which refuses before its first step what only the mesh shows to be wrong."""
        if self._predictor or len(self._model.experiments) > 1:
            self.check()
        self._refine_meshes(self._unknowns.start, ROUGH)
        misfit = self._misfit
        tolerance = min(case.schedule.tolerance or 1 for case in self._model.experiments)
        rough = _ROUGH_TOLERANCE if tolerance < _ROUGH_TOLERANCE and self._unknowns.names else None
        # On a large mesh the first run may build a basis, which is to serve to the end.
        is_large = any(len(case.problem.mesh.points) > _LARGE_MESH for case in self._model.experiments)
        misfit.restart(None if is_large else rough)
        self._show("Fitting: the first run")
        failure = misfit.evaluate(self._unknowns.start).response.failure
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
            has_converged = self._minimise()
            for _ in range(_MOST_REFINEMENTS):
                if not self._refine_meshes(self._best.x):
                    break
                self._restart(self._best.x)
                has_converged = self._minimise()
            assessment = Assessment(misfit, self.data, self._weights.are_known)
            if self._predictor:
                self._show("Fitting: predicting")
                values = self._unknowns.values(self._best.x)
                self._mesh_doubts += refine_meshes(self._predictor.model, values, at_frames=True)[1]
                assessment.predict(self._predictor, self._table.verify, self._workers.size)
            assessment.check_linearity()
        self._check()
        self._assessment, self._status = assessment, "converged" if has_converged else "not converged"

    def profile(self) -> None:
        """After the search, replace the intervals by those of the profile likelihood."""
        assert self._assessment
        self._assessment.profile(self._model, self._workers.size, self._show)

    def result(self) -> Fit:
        """Return the best point with its statistics."""
        misfit, unknowns, best = self._misfit, self._unknowns, self._best
        # After an interrupt there is no assessment yet.
        found = self._assessment or Assessment(misfit, self.data, self._weights.are_known)
        data, check, size = self._fitted_data(), self._accuracy, len(unknowns.names)
        shares = check.errors(misfit, best) if check else {}
        doubts = self._doubts_of_search()
        if self._status != "interrupted":
            doubts += [*best.response.warnings, *self._mesh_doubts]
            doubts += about_parameters(found.parameters, unknowns.bounds, found.errors, found.is_profiled)
            doubts += about_scatter(data, size, self._weights.are_known)
            doubts += [*(check.doubts(shares) if check else []), *found.doubts]
        residuals = (best.response.values - misfit.readings) / misfit.sigma
        return Fit(
            parameters=found.parameters,
            fixed=self._fixed,
            correlation=found.errors.correlation,
            rmse=self._rmse(best),
            aic=akaike(residuals, misfit.sigma, self.data, size + len(self._weights.estimated)),
            runs=misfit.runs + found.runs,
            status=self._status,
            warnings=doubts,
            numerical_errors=shares,
            data=data,
            case=with_parameters(self._case, unknowns.values(best.x)),
            predictions=found.predictions,
            widening=found.widening,
            notes=found.notes,
            tables=columns_read(each for case in self._model.experiments for each in case.problem.formulas()),
        )

    @property
    def _best(self) -> Point:
        assert self._misfit.best
        return self._misfit.best

    def _minimise(self) -> bool:
        misfit = self._misfit
        has_converged, basis = self._converge(), BasisCheck(self._model, misfit)
        for _ in range(_MOST_RESCALINGS):
            if misfit.rescale():
                has_converged = self._converge()
        while (start := basis.next_start()) is not None:
            self._restart(start)
            search.find_basin(misfit)
            has_converged = self._converge()
        return has_converged

    def _refine_meshes(self, x: Array, least_tolerance: float = 0.0) -> bool:
        """Under mesh.tolerance, refine the meshes for these values, and tell whether any has changed."""
        has_changed, self._mesh_doubts = refine_meshes(self._model, self._unknowns.values(x), least_tolerance)
        if has_changed:
            self.data = list(self._model.data)
            self._workers.stop()  # They have the former meshes.
        return has_changed

    def _converge(self) -> bool:
        """Go to the minimum, and again as long as the sigmas that come from the residuals change."""
        misfit = self._misfit
        has_converged = converge(misfit)
        for _ in range(_MOST_REWEIGHTINGS):
            sigma = self._weights.sigma(np.split(self._best.response.values - misfit.readings, self._ends))
            s = misfit.scatter
            if misfit.is_below_limit.any():
                s = scatter((self._best.response.values - misfit.readings) / sigma, misfit.is_below_limit)
                s = max(s, float(self._weights.are_known)) or misfit.scatter
            if np.allclose(np.r_[sigma, s], np.r_[misfit.sigma, misfit.scatter], rtol=_LEAST_CHANGE, atol=0):
                break
            misfit.sigma, misfit.scatter = sigma, s
            has_converged = converge(misfit)
        return has_converged

    def _restart(self, start: Array) -> None:
        self._misfit.restart(None)
        self._start_from(start)

    def _start_from(self, start: Array) -> None:
        """Make sure that the best point is one of the present model."""
        misfit = self._misfit
        failure = misfit.evaluate(start).response.failure
        if failure and all(point.response.failure for point in search.scan(misfit, start)):
            raise ComputationError(
                f"The case cannot be run with {self._listed(start)}, nor with values around them. {failure}"
            )

    def _check(self) -> None:
        """Make the finer runs that show the numerical errors, and the one that gives the curves."""
        best = self._best
        trial = Trial(self._unknowns.values(best.x), best.response.steps, np.inf)
        cases = self._fitted_cases()
        check = AccuracyCheck(self._model, trial, self._table.verify)
        runs = dict(check.runs)
        if dense := dense_data(self.data, cases):
            runs["curves"] = partial(self._model.variant(list(dense.values())), trial)
        if self._model.is_projected and "mesh" in runs:
            # Of two processes, the second gets only the second run, which should be the longest.
            runs = {name: runs[name] for name in ("steps", "mesh", "curves") if name in runs}
        self._show(f"Fitting: checking the numerical errors at {self._listed(best.x)}")
        results = run_all(runs, self._workers.size)
        self._misfit.runs += len(runs)
        if (curves := results.pop("curves", None)) and not curves.failure:
            ends = np.cumsum([len(part.values) for part in dense.values()])[:-1]
            for (k, part), values in zip(dense.items(), np.split(curves.values, ends), strict=True):
                at = part.times(cases[part.case]) if part.entry.series else part.positions[:, 0]
                self._curves[k] = at, values
        check.results, self._accuracy = results, check

    def _fitted_cases(self) -> dict[Case, Case]:
        """Return the case of each experiment with the best values."""
        values, members = self._unknowns.values(self._best.x), {part.case: part for part in self.data}
        return {case: case_of(part, self._case, values) for case, part in members.items()}

    def _fitted_data(self) -> list[FittedData]:
        fitted, sigma = (np.split(x, self._ends) for x in (self._best.response.values, self._misfit.sigma))
        results, cases = [], self._fitted_cases()
        for k, part in enumerate(self.data):
            entry, times = part.entry, part.times(cases[part.case])
            experiment = ", ".join(f"{key} = {value}" for key, value in entry.settings.items())
            name = entry.series or f"{entry.field} at t = {times[0]:.6g}"
            results.append(
                FittedData(
                    name=entry.name or name + f" ({experiment})" * bool(experiment),
                    file=str(entry.file),
                    times=times,
                    points=None if entry.series else part.positions,
                    readings=part.values,
                    fitted=part.measured(fitted[k]),
                    sigma=sigma[k] if k in self._weights.estimated else part.sigma,
                    is_scaled=(entry.expressions.get("scale", 1), entry.expressions.get("offset", 0))
                    != (1, 0),
                    curve=self._curves.get(k),
                    quantity=str(entry.series or entry.field),
                    experiment=experiment,
                    is_log=entry.is_log,
                    is_below_limit=part.is_below_limit,
                    replicates=part.replicates,
                    columns=part.columns,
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
                doubts[-1] += f" The run with {self._listed(last.x)} failed: {last.response.failure}"
        if (share := search.unexplained(misfit, self._best)) > _VERY_POOR_FIT:
            doubts.append(
                f"The model explains only {max(1 - share, 0):.0%} of the variance of the readings. Look at "
                "the picture, check the units and signs, and try other starting values."
            )
        return doubts

    def _rmse(self, point: Point) -> float:
        parts = zip(self.data, np.split(point.response.values, self._ends), strict=True)
        excess = np.concatenate([part.measured(values) - part.values for part, values in parts])
        return float(np.sqrt(np.mean(np.where(self._misfit.is_below_limit & (excess < 0), 0, excess) ** 2)))

    def _listed(self, x: Array) -> str:
        return ", ".join(f"{name} = {value:.4g}" for name, value in self._unknowns.values(x).items())

    def _show_progress(self, misfit: Misfit) -> None:
        if best := misfit.best:
            self._show(f"Fitting: run {misfit.runs}, RMSE {self._rmse(best):.4g} at {self._listed(best.x)}")
