"""The errors that the steps and the mesh leave in the model of the readings, by refinement."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from fracpde.analysis.fitting.forward import ForwardModel, Prediction, Trial
from fracpde.arrays import Array
from fracpde.casefile.case import Case
from fracpde.mesh.mesh import require_room
from fracpde.model.schedule import TOLERANCES

# If a refinement divides the error by 4, as at second order, the error is 4/3 of the change.
_ERROR_PER_CHANGE = 4 / 3
# The sizes of step differ by factors of 4, so a smaller change of the tolerance may change no step.
_TOLERANCE_DIVISOR = 100
_NOT_SMALL = 0.2
_NEGLIGIBLE = 1e-9


def refined_runs(model: ForwardModel, trial: Trial) -> dict[str, Callable[[], Prediction]]:
    """Return, by the source of error, the runs with which the trial is to be compared."""
    runs = {"mesh": partial(ForwardModel(model.case, model.data, change=_finer_mesh), trial)}
    if any(field.memory for field in model.case.problem.models.values()):
        finer = ForwardModel(model.case, model.data, model.reuse, change=_finer_steps)
        runs["steps"] = partial(finer, Trial(trial.values))
    return dict(runs)


def numerical_errors(
    fitted: Array, readings: Array, sigma: Array, refined: Mapping[str, Prediction]
) -> dict[str, float]:
    """Return each error as a share of the residuals, both in the weighted norm."""
    residuals = np.linalg.norm((fitted - readings) / sigma) + _NEGLIGIBLE * np.linalg.norm(readings / sigma)
    return {
        source: float(_ERROR_PER_CHANGE * np.linalg.norm((other.values - fitted) / sigma) / (residuals or 1))
        for source, other in refined.items()
        if not other.failure
    }


def about_accuracy(
    case: Case, errors: Mapping[str, float], refined: Mapping[str, Prediction]
) -> Iterator[str]:
    """Warn of the errors that are not small beside the residuals, and of those that are unknown."""
    remedies = {
        "mesh": "Refine the mesh (mesh.refine, or mesh.degree = 2)",
        "steps": "Halve time.step, or give time.tolerance" if case.schedule.steps else "Lower time.tolerance",
    }
    for source, other in refined.items():
        if other.failure:
            yield f"The error of the {source} is unknown, since the finer run failed. {other.failure}"
        elif errors[source] > _NOT_SMALL:
            yield (
                f"The error of the {source} is about {errors[source]:.2g} times the residuals, so the "
                f"parameters may be making up for it. {remedies[source]}, and fit again."
            )


def _finer_mesh(case: Case) -> Case:
    mesh = case.problem.mesh
    place, remedy = "fit.verify: it refines the mesh once", "Set fit.verify = false."
    require_room(len(mesh.cells) * 2**mesh.dimension, mesh.cell_type, place, remedy)
    return replace(case, problem=case.problem.refined())


def _finer_steps(case: Case) -> Case:
    schedule = case.schedule
    if schedule.tolerance:
        tolerance = max(schedule.tolerance / _TOLERANCE_DIVISOR, TOLERANCES[0])
        return replace(case, schedule=replace(schedule, tolerance=tolerance))
    return replace(case, schedule=replace(schedule, step=None, steps=2 * (schedule.steps or 0)))
