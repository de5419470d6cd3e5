"""The check of a finished run's mesh: whether it is affordable, what it finds, and what it tells the user."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from math import log2

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import ComputationError, FracpdeError
from fracpde.mesh.mesh import Mesh
from fracpde.request import Request
from fracpde.solution import Snapshot, Solution
from fracpde.studies.refinement import variants
from fracpde.studies.refinement.comparison import Comparison, fronts_of
from fracpde.studies.refinement.diagnosis import unbounded_columns
from fracpde.support import limits

_LARGEST_ERROR = 0.05
_MOST_NAMED = 4
# Unless it is asked for, a check may take this many seconds, or this multiple of the run.
_FREE_SECONDS, _FREE_MULTIPLE = 5.0, 1.5
_MOST_STEPS_MULTIPLE, _SPARE_STEPS = 5, 200
# The peak memory of a run under a tolerance, by dimension, with room for the run that it checks.
_BYTES_AN_UNKNOWN = (3e3, 8e3, 25e3)
_HOW_TO_ASK = "To ask for it, give the same command with --resume --set output.mesh_error=true."

FAILURES = (FracpdeError, MemoryError, ArithmeticError, np.linalg.LinAlgError)


@dataclass
class Findings:
    """What goes into the report. `details` is its `mesh_check`."""

    errors: dict[str, float | None] | None = None
    details: dict[str, object] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    cell_errors: Array | None = None


def check(request: Request, solution: Solution, at_any_cost: bool) -> Findings:
    """Estimate the error of the mesh, or say why not. A failure of the check is no failure of the run."""
    if solution.ranks > 1:
        return _omitted(
            f"each rank would need the whole mesh. {_HOW_TO_ASK[:-1]}, without mpiexec.", at_any_cost
        )
    if not isinstance(solution.grid, Mesh):
        return _omitted("its cells are those of MODFLOW, which cannot be refined.", at_any_cost)
    dimension, omission = solution.mesh.dimension, f"that would take longer than the run. {_HOW_TO_ASK}"
    seconds = _seconds(request, solution, 2**dimension)
    is_cheap = seconds <= max(_FREE_SECONDS, _FREE_MULTIPLE * _seconds(request, solution, 1))
    most_steps = np.inf if at_any_cost else _MOST_STEPS_MULTIPLE * solution.steps + _SPARE_STEPS
    try:
        if (at_any_cost or is_cheap) and room_to_grow(request, solution) >= 1:
            return findings(against_finer(request, solution, most_steps=most_steps))
        if coarser := variants.coarser(request.problem):
            return findings(Comparison(request, solution, coarser, most_steps=most_steps))
        if room_to_grow(request, solution) < 1:
            omission = "a run on a finer mesh would not fit in memory. Check a coarser mesh instead."
    except FAILURES as error:
        omission = f"the run that it is compared with failed. {error or 'The memory ran out.'}"
    result = _omitted(omission, at_any_cost)
    result.warnings += [
        each.warning(solution.mesh) for each in fronts_of(request, solution, solution.times[-1:])
    ]
    return result


def _omitted(cause: str, was_asked_for: bool) -> Findings:
    warning = f"output.mesh_error: the error of the mesh is unknown, since {cause}"
    return Findings(details={"omission": cause}, warnings=[warning] * was_asked_for)


def against_finer(
    request: Request,
    solution: Solution,
    watcher: Callable[[], Callable[[Comparison, Snapshot], None] | None] = lambda: None,
    most_steps: float = np.inf,
) -> Comparison:
    """Compare with degree 2 if that serves, and otherwise, or if it fails, with cells half as long."""
    if quadratic := variants.quadratic(request.problem):
        try:
            return Comparison(request, solution, quadratic, watcher(), most_steps)
        except ComputationError:
            pass  # Degree 2 undershoots more, which some reactions do not survive.
    return Comparison(request, solution, variants.halved(request.problem), watcher(), most_steps)


def findings(comparison: Comparison, *, advises: bool = True) -> Findings:
    request, solution = comparison.request, comparison.solution
    unbounded = without_limit(comparison)
    errors = {name: None if name in unbounded else error for name, error in comparison.errors.items()}
    result = Findings(errors, {"compared_with": comparison.other.name}, [], comparison.cell_errors)
    if unbounded:
        result.details["unbounded"] = unbounded
    # A probe records every field, and one in a pump is there for what the water carries.
    heads = tuple(f"{model.carrier}@" for model in request.problem.models.values() if model.carrier)
    result.warnings += [
        f"{name}: this column cannot converge as the cells shrink, since {cause}"
        for name, cause in unbounded.items()
        if not name.startswith(heads)
    ]
    result.warnings += {front.field: front.warning(solution.mesh) for front in comparison.fronts}.values()
    if comparison.fronts:
        result.details["thin_fronts"] = sorted({front.field for front in comparison.fronts})
    if advises and (large := {name: x for name, x in errors.items() if x and x > _LARGEST_ERROR}):
        result.warnings.append(
            f"mesh: it is too coarse. It leaves an error of {', '.join(listed_errors(large))}, relative to "
            "the largest change in the run. Set mesh.tolerance = 1e-2, which refines it where that is needed."
        )
    return result


def without_limit(comparison: Comparison) -> dict[str, str]:
    request = comparison.request
    found = unbounded_columns(request.problem, request.recording, request.schedule.end)
    return {name: cause for name, cause in found.items() if name in comparison.errors}


def listed_errors(errors: dict[str, float]) -> Iterator[str]:
    names = sorted(errors, key=errors.__getitem__, reverse=True)
    for name in names[:_MOST_NAMED]:
        yield (
            f"{errors[name]:.0%} in {name}"
            if errors[name] > _LARGEST_ERROR
            else f"{errors[name]:.1e} in {name}"
        )
    if len(names) > _MOST_NAMED:
        yield f"less in {len(names) - _MOST_NAMED} more"


def room_to_grow(request: Request, solution: Solution) -> float:
    """Return the factor by which the mesh may grow, if the run that checks it is to fit in memory."""
    dimension = solution.mesh.dimension
    needed = solution.unknowns * 2**dimension * _BYTES_AN_UNKNOWN[dimension - 1]
    return limits.machine_memory() / needed


def _seconds(request: Request, solution: Solution, growth: float) -> float:
    """Predict the time of a run with `growth` times the unknowns from the counts, so that it is reproducible.

    The constants are those of one core of a laptop, to a factor of about 2.
    """
    n, dimension = growth * solution.unknowns, request.problem.mesh.dimension
    fill = (2, log2(n), 2 * n ** (1 / 3))[dimension - 1]
    factorisation = (3e-7 * n, 2e-8 * n**1.5, 2e-9 * n**2)[dimension - 1]
    # A step under a tolerance has complex stages, and far more to do besides.
    step, solve = (3e-3, 2e-8 * n * fill) if request.schedule.tolerance else (1e-4, 5e-9 * n * fill)
    work = solution.steps * step + solution.solves * solve + solution.factorisations * factorisation
    return float(2e-5 * n * dimension + work)
