"""The errors in time and in space of a run, estimated by refining one at a time."""

from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.casefile.case import Case
from fracpde.errors import ComputationError, InputError
from fracpde.mesh.cells import CELL_TYPES
from fracpde.mesh.geometry import radial_weight
from fracpde.mesh.mesh import Mesh
from fracpde.model.options.recording import Recording
from fracpde.model.options.schedule import MAX_STEPS
from fracpde.model.problem import Problem
from fracpde.request import Numerics, Request, make_request
from fracpde.simulation import Simulation
from fracpde.solution import Solution
from fracpde.studies.refinement.variants import HALVED, error_of, finer_mesh, finer_steps

_COMPARABLE = 3
_NEGLIGIBLE = 1e-11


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
    times = request.recording.frame_times(request.schedule)
    recording = Recording(times=times.tolist(), series_every=MAX_STEPS)  # Only the frames are compared.
    request = replace(request, recording=recording)
    refined = finer_mesh(request, "mesh: verify refines it once", "Verify the case on a coarser mesh.")

    as_given = _run(request, "")
    in_time = _run(finer_steps(request), "with finer steps")
    # Under a tolerance each mesh gets its own steps, whose error must not pass for that of the mesh.
    coarse, refined = (as_given, refined) if request.schedule.steps else (in_time, finer_steps(refined))
    in_space = _run(refined, "on the finer mesh")

    radial_power = request.problem.radial_power
    time_norms = _Norms(as_given.mesh, radial_power, slice(None))
    ratio = HALVED if request.schedule.steps else 0.0  # A far lower tolerance leaves next to no error.
    time = {
        name: _estimate(as_given[name], in_time[name], times, time_norms, ratio) for name in as_given.fields
    }
    interpolated, shared = _interpolate(coarse, in_space.mesh)
    space_norms = _Norms(in_space.mesh, radial_power, shared)
    space = {
        name: _estimate(interpolated[name], in_space[name], times, space_norms, HALVED)
        for name in coarse.fields
    }
    return Verification(time, space, _advice(time, space), as_given.warnings)


def _run(request: Request, which: str) -> Solution:
    try:
        with Simulation(request) as simulation:
            simulation.advance()
    except (InputError, ComputationError) as error:
        raise type(error)(
            f"{error} (This is the run {which} that verify makes.)" if which else error
        ) from None
    return simulation.solution()


class _Norms:
    """The L² norm of a finite-element function, and its largest size at some of the nodes."""

    def __init__(self, mesh: Mesh, radial_power: int, nodes: Indices | slice) -> None:
        cell = CELL_TYPES[mesh.cell_type]
        places, weights = cell.quadrature(2 * mesh.degree)
        self._shapes, gradients = cell.shape(places)
        self._cells, self._nodes = mesh.cells, nodes
        corners = mesh.points[mesh.cells]
        self._weights = np.empty((len(corners), len(weights)))
        for q, weight in enumerate(weights):
            tangents = corners.transpose(0, 2, 1) @ gradients[:, :, q]
            self._weights[:, q] = weight * np.sqrt(
                np.abs(np.linalg.det(tangents.transpose(0, 2, 1) @ tangents))
            )
        if radial_power:
            self._weights *= radial_weight(corners[..., 0] @ self._shapes, radial_power)

    def __call__(self, values: Array) -> Array:
        squares = self._weights * (values[self._cells] @ self._shapes) ** 2
        return np.array([np.sqrt(abs(squares.sum())), np.abs(values[self._nodes]).max()])


def _estimate(coarse: Array, fine: Array, times: Array, norms: _Norms, ratio: float) -> Estimate:
    errors, first = [], min(1, len(times) - 1)  # The start is given, unless the problem is steady.
    for time, rough, better in zip(times[first:].tolist(), coarse[first:], fine[first:], strict=True):
        error = norms(error_of(rough, better, ratio))
        size = norms(better) if better.any() else norms(rough)
        errors.append(Error(time, *error.tolist(), *(error / np.where(size > 0, size, 1)).tolist()))
    return Estimate(errors[-1], max(errors, key=lambda error: error.l2))


def _interpolate(coarse: Solution, fine: Mesh) -> tuple[dict[str, Array], Indices]:
    """The frames at the nodes of the fine mesh, and those of its nodes that the coarse one has too."""
    from scipy.spatial import KDTree

    frames = {name: coarse[name].T for name in coarse.fields}
    refined = replace(coarse.mesh, point_data=frames, cell_data={}).refine()
    source = KDTree(_landmarks(refined)).query(_landmarks(fine))[1]
    shared = KDTree(fine.points).query(coarse.points)[1]
    return {name: refined.point_data[name][source].T for name in frames}, shared


def _landmarks(mesh: Mesh) -> Array:
    """The nodes, drawn a little into their cells, which tells apart the two sides of a slit."""
    centres = np.zeros_like(mesh.points)
    np.add.at(centres, mesh.cells, mesh.points[mesh.cells].mean(axis=1, keepdims=True))
    return 0.9 * mesh.points + 0.1 * centres / np.bincount(mesh.cells.ravel())[:, None]


def _advice(time: dict[str, Estimate], space: dict[str, Estimate]) -> str:
    in_time, in_space = (max(field.end.relative_l2 for field in source.values()) for source in (time, space))
    if max(in_time, in_space) < _NEGLIGIBLE:
        in_time, in_space = (
            max(field.worst.relative_l2 for field in source.values()) for source in (time, space)
        )
    if max(in_time, in_space) < _NEGLIGIBLE:
        return "neither"
    if in_time > _COMPARABLE * in_space:
        return "time"
    return "space" if in_space > _COMPARABLE * in_time else "both"
