"""The errors that the steps and the mesh leave in the model of the readings, from runs with others."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from fracpde.model.packages import is_modflow
from fracpde.studies.fitting.forward import ForwardModel, Response, Trial
from fracpde.studies.fitting.least_squares.misfit import Misfit, Point
from fracpde.studies.refinement import variants

_NOTICEABLE_ERROR = 0.2
_MISFIT_FLOOR = 1e-9
# A mesh of more nodes is compared with a coarser one, and one of far more is not refined unless asked.
_LARGE_MESH, _MOST_REFINED_NODES = 20_000, 10**6
_finer_mesh = partial(
    variants.finer_mesh, place="fit.verify: it refines the mesh once", remedy="Set fit.verify = false."
)


class AccuracyCheck:
    """Plans the runs with which the fitted model is compared. `verify` is that key of [fit].

    The caller makes the `runs`, and puts what they give into `results`.
    """

    def __init__(self, model: ForwardModel, trial: Trial, verify: bool | None) -> None:
        self.runs: dict[str, Callable[[], Response]] = {}
        self.results: dict[str, Response] = {}
        case = max(model.experiments, key=lambda each: len(each.problem.mesh.points))
        self._case, self.ratios = case, dict.fromkeys(("mesh", "steps"), variants.HALVED)
        self._is_wanted = verify is not False
        if not self._is_wanted:
            return
        mesh = case.problem.mesh
        is_large = verify is None and len(mesh.points) > _LARGE_MESH
        is_costly = model.is_projected or len(mesh.points) * 2**mesh.dimension > _MOST_REFINED_NODES
        if is_modflow(mesh):  # Its cells cannot be refined, so only the steps are checked.
            self._is_wanted = False
        elif is_large and all(map(variants.coarser_table, model.experiments)):
            self.runs["mesh"] = partial(ForwardModel(model.case, model.data, variants.coarser_mesh), trial)
            self.ratios["mesh"] = variants.DOUBLED
        elif not (is_large and is_costly):
            self.runs["mesh"] = partial(ForwardModel(model.case, model.data, _finer_mesh), trial)
        if not all(each.schedule.is_steady for each in model.experiments):
            self.runs["steps"] = partial(model.variant(model.data, variants.finer_steps), Trial(trial.values))

    def errors(self, misfit: Misfit, best: Point) -> dict[str, float]:
        """Return each error as a share of the residuals, both in the weighted norm."""
        residuals = misfit.residuals(best)
        size = np.linalg.norm(residuals) + _MISFIT_FLOOR * np.linalg.norm(misfit.readings / misfit.sigma)
        runs = {
            name: misfit.residuals(Point(best.x, run))
            for name, run in self.results.items()
            if not run.failure
        }
        errors = {name: variants.error_of(residuals, runs[name], self.ratios[name]) for name in runs}
        return {name: float(np.linalg.norm(error) / (size or 1)) for name, error in errors.items()}

    def remedy(self, source: str) -> str:
        if source == "mesh":
            return "Refine the mesh (mesh.refine, or mesh.degree = 2)"
        return (
            "Halve time.step, or give time.tolerance" if self._case.schedule.steps else "Lower time.tolerance"
        )

    def doubts(self, errors: Mapping[str, float]) -> Iterator[str]:
        """Warn of the errors that are not small beside the residuals, and of those that are unknown."""
        if self._is_wanted and "mesh" not in self.runs:
            yield (
                "The error of the mesh is unknown, since a run on a finer one would take longer than the "
                "fit. Set fit.verify = true to make it all the same, or false to do without."
            )
        for source, other in self.results.items():
            if other.failure:
                yield f"The error of the {source} is unknown, since its check failed. {other.failure}"
            elif errors[source] > _NOTICEABLE_ERROR:
                yield (
                    f"The error of the {source} is about {errors[source]:.2g} times the residuals, so the "
                    f"parameters may be making up for it. {self.remedy(source)}, and fit again."
                )
