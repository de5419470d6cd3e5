"""The errors in time and in space of a run, estimated by refining one at a time."""

from dataclasses import dataclass, field
from typing import Unpack

import numpy as np

from fracpde.arrays import Array
from fracpde.casefile.case import Case
from fracpde.errors import ComputationError, InputError, warn
from fracpde.mesh.subdivision import Subdivision
from fracpde.model import compatibility
from fracpde.model.options.recording import MAX_FRAMES
from fracpde.model.packages import is_modflow
from fracpde.model.problem import Problem
from fracpde.request import Numerics, Request, make_request
from fracpde.simulation import Simulation
from fracpde.solution import Solution
from fracpde.studies.refinement.adaptation import adapt
from fracpde.studies.refinement.comparison import Comparison, in_memory
from fracpde.studies.refinement.estimate import findings
from fracpde.studies.refinement.variants import HALVED, OtherMesh, error_of, finer_steps, halved

_DOMINANT_RATIO = 3
_NEGLIGIBLE_ERROR = 1e-11


@dataclass(frozen=True)
class Error:
    """An estimated error of one field at one time.

    Attributes:
        time: The time.
        l2: The L² norm of the error.
        max: Its largest size at a node.
        relative_l2: `l2` over the same norm of the field at that time.
        relative_max: `max` over the same norm of the field at that time.
    """

    time: float
    l2: float
    max: float
    relative_l2: float
    relative_max: float


@dataclass(frozen=True)
class Estimate:
    """The error of one field that comes from one source, either the steps or the mesh.

    Attributes:
        end: The error at the end of the run.
        worst: The error at the output time where `l2` is largest.
    """

    end: Error
    worst: Error


@dataclass(frozen=True)
class Verification:
    """The result of `verify`.

    Attributes:
        time: For each field, the error that comes from the steps.
        space: For each field, the error that comes from the mesh.
        refine: Where more resolution pays: "time", "space", "both" or "neither".
        warnings: The warnings of the run as it was given.
        columns: For each column of the series, its errors in "time" and in "space", as in `mesh_error`.

    Example:
        >>> import fracpde as fp
        >>> u = fp.Field(order=0.5, diffusivity=1, initial=1, boundary={"right": fp.Dirichlet(0)})
        >>> problem = fp.Problem(fp.interval(1.0, 20), {"u": u})
        >>> error = fp.verify(problem, end=1, steps=100).time["u"].end
        >>> error.time, error.relative_l2 < 1e-4
        (1.0, True)
    """

    time: dict[str, Estimate]
    space: dict[str, Estimate]
    refine: str
    warnings: list[str]
    columns: dict[str, dict[str, float | None]] = field(default_factory=dict)


def verify(problem: Problem | Case, **options: Unpack[Numerics]) -> Verification:
    """Estimate the errors of a run, by repeating it with finer steps and on a finer mesh.

    Args:
        problem: A `Problem`, or a `Case` from `load_case`.
        **options: The keywords of `solve` for the steps and the times of the frames, and its `method` and
            `progress`.

    Returns:
        The errors in time and in space for each field, and advice on what to refine.

    Example:
        >>> import fracpde as fp
        >>> u = fp.Field(order=0.5, diffusivity=1, initial=1, boundary={"right": fp.Dirichlet(0)})
        >>> problem = fp.Problem(fp.interval(1.0, 20), {"u": u})
        >>> fp.verify(problem, end=1, tolerance=1e-5).refine
        'space'
    """
    request = make_request(problem, options, Numerics)
    if is_modflow(request.problem.mesh):
        compatibility.check({"verify": "verify"}, compatibility.MODFLOW)
    request = in_memory(request, request.recording.frame_times(request.schedule))
    if request.problem.tolerance:
        request = adapt(request).request
    finer = halved(request.problem, "mesh: verify refines it once", "Verify the case on a coarser mesh.")
    with Simulation(request) as simulation:
        simulation.advance()
    as_given = simulation.solution()

    ratio = HALVED if request.schedule.steps else 0.0  # A far lower tolerance leaves next to no error.
    same = OtherMesh("finer steps", request.problem, Subdivision.identity(as_given.mesh), ratio)
    in_time = _compared(finer_steps(request), as_given, same)
    # Under a tolerance each mesh gets its own steps, whose error must not pass for that of the mesh.
    coarse = (request, as_given) if request.schedule.steps else (in_time.request, in_time.companion)
    in_space = _compared(*coarse, finer)

    time, space = _estimates(in_time, ratio), _estimates(in_space, HALVED)
    found = findings(in_space, advises=False)
    for message in found.warnings:
        warn(message)
    columns = {
        name: {"time": in_time.errors[name], "space": error}
        for name, error in (found.errors or {}).items()
        if name not in as_given.fields
    }
    return Verification(time, space, _advice(time, space), as_given.warnings + found.warnings, columns)


def _compared(request: Request, solution: Solution, other: OtherMesh) -> Comparison:
    try:
        return Comparison(request, solution, other, most_frames=MAX_FRAMES + 2)
    except (InputError, ComputationError) as error:
        raise type(error)(f"{error} (This is the run with {other.name} that verify makes.)") from None


def _estimates(comparison: Comparison, ratio: float) -> dict[str, Estimate]:
    shared = comparison.shared_nodes()

    def norms(values: Array) -> Array:
        return np.array([comparison.norms.l2(values), np.abs(values[shared]).max()])

    def error_at(time: float, name: str) -> Error:
        rough = comparison.on_fine_mesh(comparison.solution.frame(time)[name], of_run=True)
        better = comparison.companion.frame(time)[name]
        error, size = norms(error_of(rough, better, ratio)), norms(better if better.any() else rough)
        return Error(time, *error.tolist(), *(error / np.where(size > 0, size, 1)).tolist())

    errors = {
        name: [error_at(time, name) for time in comparison.times.tolist()]
        for name in comparison.solution.fields
    }
    return {name: Estimate(each[-1], max(each, key=lambda error: error.l2)) for name, each in errors.items()}


def _advice(time: dict[str, Estimate], space: dict[str, Estimate]) -> str:
    in_time, in_space = (max(each.end.relative_l2 for each in source.values()) for source in (time, space))
    if max(in_time, in_space) < _NEGLIGIBLE_ERROR:
        in_time, in_space = (
            max(each.worst.relative_l2 for each in source.values()) for source in (time, space)
        )
    if max(in_time, in_space) < _NEGLIGIBLE_ERROR:
        return "neither"
    if in_time > _DOMINANT_RATIO * in_space:
        return "time"
    return "space" if in_space > _DOMINANT_RATIO * in_time else "both"
