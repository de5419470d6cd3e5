"""The errors that the steps and the mesh leave in the model of the readings, from runs with others."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fracpde.arrays import Array
from fracpde.casefile.case import Case, build_case
from fracpde.mesh.mesh import require_room
from fracpde.model import checks
from fracpde.model.options.schedule import TOLERANCES
from fracpde.studies.fitting.forward import ForwardModel, Prediction, Trial

# If a refinement divides the error by 4, as at second order, the error is these multiples of the change.
_AGAINST_FINER, _AGAINST_COARSER = 4 / 3, 1 / 3
# The sizes of step differ by factors of 4, so a smaller change of the tolerance may change no step.
_TOLERANCE_DIVISOR = 100
_NOT_SMALL = 0.2
_NEGLIGIBLE = 1e-9
# A mesh of more nodes is compared with a coarser one, and one of far more is not refined unless asked.
_LARGE, _MOST_REFINED_NODES = 20_000, 10**6
_FEWEST_CELLS = 8


class AccuracyCheck:
    """Plans the runs with which the fitted model is compared. `verify` is that key of [fit].

    The caller makes the `runs`, and puts what they give into `results`.
    """

    def __init__(self, model: ForwardModel, case: Case, trial: Trial, verify: bool | None) -> None:
        self.runs: dict[str, Callable[[], Prediction]] = {}
        self.results: dict[str, Prediction] = {}
        self._case, self._factors = case, {"mesh": _AGAINST_FINER, "steps": _AGAINST_FINER}
        self._is_wanted = verify is not False
        if not self._is_wanted:
            return
        mesh = case.problem.mesh
        is_large = verify is None and len(mesh.points) > _LARGE
        is_costly = model.is_projected or len(mesh.points) * 2**mesh.dimension > _MOST_REFINED_NODES
        if is_large and _coarser_table(case):
            self.runs["mesh"] = partial(ForwardModel(model.case, model.data, _coarser_mesh), trial)
            self._factors["mesh"] = _AGAINST_COARSER
        elif not (is_large and is_costly):
            self.runs["mesh"] = partial(ForwardModel(model.case, model.data, _finer_mesh), trial)
        if not case.schedule.is_steady:
            self.runs["steps"] = partial(model.variant(model.data, _finer_steps), Trial(trial.values))

    def errors(self, fitted: Array, readings: Array, sigma: Array) -> dict[str, float]:
        """Return each error as a share of the residuals, both in the weighted norm."""
        size = np.linalg.norm((fitted - readings) / sigma) + _NEGLIGIBLE * np.linalg.norm(readings / sigma)
        return {
            source: float(
                self._factors[source] * np.linalg.norm((other.values - fitted) / sigma) / (size or 1)
            )
            for source, other in self.results.items()
            if not other.failure
        }

    def doubts(self, errors: Mapping[str, float]) -> Iterator[str]:
        """Warn of the errors that are not small beside the residuals, and of those that are unknown."""
        steps = (
            "Halve time.step, or give time.tolerance" if self._case.schedule.steps else "Lower time.tolerance"
        )
        remedies = {"mesh": "Refine the mesh (mesh.refine, or mesh.degree = 2)", "steps": steps}
        if self._is_wanted and "mesh" not in self.runs:
            yield (
                "The error of the mesh is unknown, since a run on a finer one would take longer than the "
                "fit. Set fit.verify = true to make it all the same, or false to do without."
            )
        for source, other in self.results.items():
            if other.failure:
                yield f"The error of the {source} is unknown, since its check failed. {other.failure}"
            elif errors[source] > _NOT_SMALL:
                yield (
                    f"The error of the {source} is about {errors[source]:.2g} times the residuals, so the "
                    f"parameters may be making up for it. {remedies[source]}, and fit again."
                )


def _coarser_table(case: Case) -> dict[str, Any] | None:
    """Return the [mesh] with cells twice as long, if the mesh is refined or a built-in shape."""
    table, parameters = dict(checks.named(case.stated["mesh"], "mesh")), case.problem.parameters
    if refine := checks.whole(table.get("refine", 0), "mesh.refine", parameters, least=0):
        return table | {"refine": refine - 1}
    cells = checks.numbers_in(table.get("cells", 0), "mesh.cells", parameters)
    if min(cells) < _FEWEST_CELLS:
        return None
    growth = checks.numbers_in(table.get("growth", 1), "mesh.growth", parameters)
    changes: dict[str, list[float]] = {
        "cells": [round(count / 2) for count in cells],
        "growth": [ratio**2 for ratio in growth],
    }
    return table | {key: values if len(values) > 1 else values[0] for key, values in changes.items()}


def _coarser_mesh(case: Case) -> Case:
    return build_case({**case.stated, "mesh": _coarser_table(case)}, case.path)


def _finer_mesh(case: Case) -> Case:
    mesh = case.problem.mesh
    place, remedy = "fit.verify: it refines the mesh once", "Set fit.verify = false."
    require_room(len(mesh.cells) * 2**mesh.dimension, mesh.cell_type, place, remedy)
    return replace(case, problem=case.problem.refined())


def _finer_steps(case: Case) -> Case:
    schedule = case.schedule
    if schedule.tolerance:
        tolerance = max(schedule.tolerance / _TOLERANCE_DIVISOR, TOLERANCES[0])
        # Where the longest step binds, a lower tolerance alone would repeat the same steps.
        return replace(
            case, schedule=replace(schedule, tolerance=tolerance, max_step=schedule.longest_step / 2)
        )
    return replace(case, schedule=replace(schedule, step=None, steps=2 * (schedule.steps or 0)))
