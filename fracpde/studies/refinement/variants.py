"""The variants of a run that show its errors: with finer steps, or on another mesh."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fracpde.arrays import Array
from fracpde.casefile.case import Case, build_case
from fracpde.mesh import grid
from fracpde.mesh.mesh import require_room
from fracpde.mesh.subdivision import Subdivision
from fracpde.model import checks
from fracpde.model.options.schedule import TOLERANCES
from fracpde.model.problem import Problem, bare_mesh, borders_of, remeshed, unrefined
from fracpde.request import Request
from fracpde.support.values import items

Run = TypeVar("Run", Case, Request)

# Ratios of a variant's error to that of the run. At second order, halving divides an error by 4.
HALVED, DOUBLED = 1 / 4, 4.0
# A corner or a jump lowers the order of a mesh to 1 or less, and smoothness raises that of degree 2 to 4.
# These ratios lie between, for degree 1 and 2, so that the estimate is within a factor of 2 or 3 of each.
_FINER_RATIOS, _COARSER_RATIOS = (0.4, 0.3), (3.0, 5.0)
# The sizes of step differ by factors of 4, so a smaller change of the tolerance may change no step.
_TOLERANCE_DIVISOR = 100
_FEWEST_CELLS = 8


class OtherMesh(NamedTuple):
    """The problem on another mesh, whose error is about `ratio` times that of the given one."""

    name: str
    problem: Problem
    nesting: Subdivision
    """The finer of the two meshes within the coarser."""
    ratio: float

    @property
    def is_finer(self) -> bool:
        return self.ratio < 1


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


def finer_mesh(run: Case, place: str, remedy: str) -> Case:
    return replace(run, problem=halved(run.problem, place, remedy).problem)


def halved(problem: Problem, place: str = "mesh", remedy: str = "") -> OtherMesh:
    """Halve every edge, and follow the borders that conditions state."""
    require_room(len(problem.mesh.cells) * 2**problem.mesh.dimension, problem.mesh.cell_type, place, remedy)
    nesting = Subdivision.uniform(bare_mesh(problem))
    nesting = nesting.then(borders_of(problem).followed(nesting.mesh))
    ratio = _FINER_RATIOS[problem.degree - 1]
    return OtherMesh("cells half as long", remeshed(problem, nesting.mesh), nesting, ratio)


def quadratic(problem: Problem) -> OtherMesh | None:
    """Raise the degree to 2, unless that changes the scheme, or leaves a curved border as rough as it is."""
    is_bounded = any(
        model.settings.get("stabilise", model.carrier or model.drift) for model in problem.models.values()
    )
    if problem.degree == 2 or problem.mass == "lumped" or is_bounded:
        return None
    borders = borders_of(problem)
    nesting = borders.followed(bare_mesh(problem))
    if borders.are_missed(nesting.mesh):
        return None
    return OtherMesh("degree 2", remeshed(problem, nesting.mesh, degree=2), nesting, 0.0)


def coarser(problem: Problem) -> OtherMesh | None:
    """Undo a refinement, or leave out every other plane of a grid, if no border moves."""
    mesh, borders = bare_mesh(problem), borders_of(problem)
    if (coarse := unrefined(problem)) is not None:
        nesting = Subdivision.uniform(coarse)
    elif (planes := grid.planes_of(mesh)) and max(map(len, planes)) > _FEWEST_CELLS:
        coarse, nesting = grid.coarsened(mesh, planes)
    else:
        return None
    if borders.are_missed(coarse) or not np.array_equal(nesting.mesh.cells, mesh.cells):
        return None
    return OtherMesh(
        "cells twice as long", remeshed(problem, coarse), nesting, _COARSER_RATIOS[problem.degree - 1]
    )


def coarser_mesh(case: Case) -> Case:
    return build_case({**case.stated, "mesh": coarser_table(case)}, case.path)


def coarser_table(case: Case) -> dict[str, Any] | None:
    """Return the [mesh] with cells twice as long, if the mesh is refined or a built-in shape."""
    table, parameters = dict(checks.named(case.stated["mesh"], "mesh")), case.problem.parameters
    if case.problem.tolerance:  # Its mesh is no longer the stated one.
        return None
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
