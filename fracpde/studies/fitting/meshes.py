"""The meshes of a fit under mesh.tolerance. They change between searches, so each has a smooth misfit."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fracpde.casefile.case import Case
from fracpde.casefile.variation import RefinedCase
from fracpde.model.problem import bare_mesh
from fracpde.request import make_request
from fracpde.studies.fitting.forward import ForwardModel, case_of
from fracpde.studies.refinement.adaptation import adapt
from fracpde.studies.refinement.comparison import in_memory
from fracpde.studies.refinement.estimate import FAILURES

ROUGH = 0.1
"""The tolerance of the meshes for the starting values, which may be far from the best."""


def refine_meshes(
    model: ForwardModel, values: Mapping[str, float], least_tolerance: float = 0.0, at_frames: bool = False
) -> tuple[bool, list[str]]:
    """Give each experiment a mesh that meets its tolerance with these values, at the times of its readings.

    Return whether any mesh has changed, and the warnings.
    """
    cases: dict[Case, Case] = {}
    warnings: list[str] = []
    for old in (case for case in model.experiments if case.problem.tolerance):
        data = [part for part in model.data if part.case is old]
        case = case_of(data[0], model.case, values)
        request = make_request(case, {})
        times = np.unique(np.concatenate([part.times(case) for part in data]))
        times = request.recording.frame_times(case.schedule) if at_frames else times
        stated, start = (
            (case.unrefined, case.base) if isinstance(case, RefinedCase) else (bare_mesh(case.problem), None)
        )
        try:
            adapted = adapt(
                in_memory(request, times), start, max(old.problem.tolerance or 0, least_tolerance)
            )
        except FAILURES as error:  # The search may find values with which the case runs.
            warnings.append(f"mesh.tolerance: the mesh was not refined, since its run failed. {error}")
            continue
        warnings += adapted.findings.warnings
        if adapted.base is not start:
            cases[old] = RefinedCase.of(case, adapted.request.problem, stated, adapted.base)
    if cases:
        model.use([replace(part, case=cases.get(part.case, part.case)) for part in model.data])
    return bool(cases), warnings
