"""The variants of a run that show its errors: with finer steps, or on another mesh."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from fracpde.arrays import Array
from fracpde.casefile.case import Case, build_case
from fracpde.mesh.mesh import require_room
from fracpde.model import checks
from fracpde.model.options.schedule import TOLERANCES
from fracpde.request import Request
from fracpde.support.values import items

Run = TypeVar("Run", Case, Request)

# Ratios of a variant's error to that of the run. At second order, halving divides an error by 4.
HALVED, DOUBLED = 1 / 4, 4.0
# The sizes of step differ by factors of 4, so a smaller change of the tolerance may change no step.
_TOLERANCE_DIVISOR = 100
_FEWEST_CELLS = 8


def error_of(run: Array, variant: Array, ratio: float) -> Array:
    """Richardson's estimate of the error of a run, if that of its variant is `ratio` times as large."""
    return (run - variant) / (1 - ratio)


def finer_steps(run: Run) -> Run:
    schedule = run.schedule
    if schedule.tolerance:
        tolerance = max(schedule.tolerance / _TOLERANCE_DIVISOR, TOLERANCES[0])
        # Where the longest step binds, a lower tolerance alone would repeat the same steps.
        schedule = replace(schedule, tolerance=tolerance, max_step=schedule.longest_step / 2)
    elif schedule.steps:
        schedule = replace(schedule, step=None, steps=2 * schedule.steps)
    return replace(run, schedule=schedule)


def finer_mesh(run: Run, place: str, remedy: str) -> Run:
    mesh = run.problem.mesh
    require_room(len(mesh.cells) * 2**mesh.dimension, mesh.cell_type, place, remedy)
    return replace(run, problem=run.problem.refined())


def coarser_mesh(case: Case) -> Case:
    return build_case({**case.stated, "mesh": coarser_table(case)}, case.path)


def coarser_table(case: Case) -> dict[str, Any] | None:
    """Return the [mesh] with cells twice as long, if the mesh is refined or a built-in shape."""
    table, parameters = dict(checks.named(case.stated["mesh"], "mesh")), case.problem.parameters
    if refine := checks.whole(table.get("refine", 0), "mesh.refine", parameters, least=0):
        return table | {"refine": refine - 1}
    counts: list[float] = []

    def changed(value: object, change: Callable[[float], float]) -> object:
        if (entries := items(value)) is None:
            return change(checks.number(value, "mesh", parameters))
        return [changed(entry, change) for entry in entries]

    def halved(count: float) -> int:
        counts.append(count)
        return round(count / 2)

    table["cells"] = changed(table.get("cells", 0), halved)
    table["growth"] = changed(table.get("growth", 1), lambda ratio: ratio**2)
    return table if min(counts) >= _FEWEST_CELLS else None
