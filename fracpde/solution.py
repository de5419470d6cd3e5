"""What a run hands back."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.frame_files import (
    FLUX,
    Grid,
    arrays_of,
    frame_number,
    grid_of,
    read_frame,
    read_index,
    require_field,
    scalar_arrays,
)
from fracpde.mesh.mesh import Mesh
from fracpde.output.frames import remaining
from fracpde.output.report import Report, read_report
from fracpde.output.results import OnDisk, Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Solution:
    """The results of a run. Those that are in a folder are read when they are asked for.

    `solution["u"]` has all frames of the field u, with shape (times, points).

    Attributes:
        fields: The names of the fields.
        times: The times of the frames, from 0 to the end.
        status: "done" for a run that reached its end.
        steps: The number of accepted steps.
        rejected: The number of steps that a tolerance tried and threw away.
        implicit_steps: The number of steps that solved nonlinear equations by iteration.
        solver: The linear solver, "direct" or "krylov".
        factorisations: How often a matrix of the size of the mesh was factorised.
        solves: The number of linear solves of that size.
        basis_size: The size of the basis, if the problem was projected.
        unknowns: The number of nodes times the number of fields.
        errors: For each field with an `exact` solution, the "l2" and the "max" error at the end.
        error_estimate: Under a tolerance, each field's largest relative error in time over the frames.
        mesh_error: The error that the mesh leaves in each field and column, relative to its largest change in
            the run. It is None if no estimate was made, as is the entry of a column that cannot converge.
        mesh_check: How that error was estimated, or why it was not.
        events: The time of each event, or None if it has not occurred.
        ranges: The least and the greatest value of each field at the end, for a run with a folder.
        run_id: The `id` of run.json, which tells one run from another.
        peclet: On a MODFLOW model, the largest cell Péclet number of each field that it carries.
        ranks: The number of MPI processes.
        tables: For each table over time, its file and the columns that were read.
        warnings: The text of each warning.
        seconds: The wall time of the "setup", the "stepping" and the "output".

    Example:
        >>> import fracpde as fp
        >>> u = fp.Field(order=0.5, diffusivity=1, initial=1, boundary={"right": fp.Dirichlet(0)})
        >>> problem = fp.Problem(fp.interval(1.0, 20), {"u": u})
        >>> solution = fp.solve(problem, end=1, times=[0.1])
        >>> solution.times.tolist(), solution["u"].shape
        ([0.0, 0.1, 1.0], (3, 21))
    """

    def __init__(
        self, mesh: Grid | Callable[[], Grid], fields: tuple[str, ...], results: Results, report: Report
    ) -> None:
        self._grid = mesh
        self.ranks, self.ranges = report.ranks, report.ranges
        self.fields = fields
        self.times: Array = results.times
        self.status = report.status
        self.steps = report.steps
        self.rejected = report.rejected
        self.implicit_steps = report.implicit_steps
        self.solver = report.solver
        self.factorisations = report.factorisations
        self.solves, self.basis_size = report.solves, report.basis_size
        self.unknowns = report.unknowns
        self.errors, self.peclet = report.errors, report.peclet
        self.error_estimate = report.error_estimate
        self.mesh_error, self.mesh_check = report.mesh_error, report.mesh_check
        self.warnings, self.tables = report.warnings, report.tables
        self.events = report.events
        self.seconds = report.seconds
        self._results, self.run_id = results, report.id

    def __getitem__(self, field: str) -> Array:
        """All frames of a field, with shape (times, points)."""
        require_field(field, self.fields)
        return self._results.field(field)

    def __contains__(self, field: object) -> bool:
        return field in self.fields

    def __repr__(self) -> str:
        return (
            f"<Solution of {', '.join(self.fields)} at {len(self.points)} points: "
            f"{len(self.times)} frames up to t = {self.times[-1]:.6g}>"
        )

    @cached_property
    def grid(self) -> Grid:
        """Where the values lie: the `mesh`, or else the cells of finite volumes."""
        return self._grid() if callable(self._grid) else self._grid

    @cached_property
    def mesh(self) -> Mesh:
        """The whole mesh, which at degree 2 has the mid nodes too."""
        if not isinstance(self.grid, Mesh):
            raise InputError("This needs values on the nodes of a mesh, and those of this run lie on cells.")
        return self.grid

    @property
    def points(self) -> Array:
        """The coordinates of the nodes, or of the centres of finite volumes, with shape (points, 3)."""
        return self.grid.points

    @cached_property
    def series(self) -> dict[str, Array]:
        """The columns of series.csv by name, such as "t", "u@probe", "u:total" and "u:inflow:left"."""
        return self._results.series()

    def frame(self, time: float | None = None) -> dict[str, Array]:
        """Look up the fields at one time.

        Args:
            time: One of `times`. By default it is the last.

        Returns:
            For each field, its values at the `points`.

        Example:
            >>> import fracpde as fp
            >>> u = fp.Field(order=0.5, diffusivity=1, initial=1, boundary={"right": fp.Dirichlet(0)})
            >>> problem = fp.Problem(fp.interval(1.0, 20), {"u": u})
            >>> fp.solve(problem, end=1, times=[0.1]).frame(0.1)["u"].shape
            (21,)
        """
        return scalar_arrays(self._results.frame(frame_number(self.times, time)))

    def fluxes(self, time: float | None = None) -> dict[str, Array]:
        """Return the Darcy flux of each head that carries a field.

        Args:
            time: One of `times`; by default the last.

        Returns:
            For each head, the vectors at the `points`, with shape (points, 3).

        Example:
            >>> import fracpde as fp
            >>> ends = {"left": fp.Dirichlet(1), "right": fp.Dirichlet(0)}
            >>> head = fp.Field(steady=True, diffusivity=3, boundary=ends)
            >>> salt = fp.Field(order=0.8, diffusivity=1, carried_by="head")
            >>> problem = fp.Problem(fp.interval(2.0, 4), {"head": head, "salt": salt})
            >>> fp.solve(problem, end=1, steps=20).fluxes()["head"][0].round(9)
            array([1.5, 0. , 0. ])
        """
        arrays = self._results.frame(frame_number(self.times, time))
        vectors = {name: arrays.get(name + FLUX) for name in self.fields}
        return {name: array.copy() for name, array in vectors.items() if array is not None and array.ndim > 1}

    def plot(
        self,
        field: str,
        time: float | None = None,
        *,
        limits: tuple[float, float] | None = None,
        eye: Sequence[float] | None = None,
        cut: bool = True,
        flow_lines: bool = True,
        file: str | os.PathLike[str] | None = None,
        ax: "Axes | None" = None,
        layer: int | None = None,
    ) -> "Axes":
        """Draw a field into matplotlib axes, into a picture file, or else on the screen.

        Args:
            field: The name of the field.
            time: One of `times`. By default it is the last.
            limits: The ends of the scale. By default they are the least and the greatest value.
            eye: The direction from which a mesh in space is seen.
            cut: Whether a solid has its nearest corner cut away.
            flow_lines: Whether a flat mesh shows the flow lines of a head.
            file: The picture file to write.
            ax: The axes to draw into.
            layer: The layer of a MODFLOW model, from 1. By default it is that of the field's peak.

        Returns:
            The axes.

        Example:
            >>> import fracpde as fp
            >>> u = fp.Field(order=0.5, diffusivity=1, initial=1, boundary={"right": fp.Dirichlet(0)})
            >>> problem = fp.Problem(fp.interval(1.0, 20), {"u": u})
            >>> ax = fp.solve(problem, end=1).plot("u", limits=(0, 1), file="u.png")
        """
        from fracpde.plotting.flow_lines import flux_for
        from fracpde.plotting.layers import drawn_mesh
        from fracpde.plotting.pictures import FieldFrames, plot_field
        from fracpde.plotting.scene import View

        require_field(field, self.fields)
        number = frame_number(self.times, time)
        values = self._results.frame(number)[field]
        flux = flux_for(field, self.fluxes(time)) if flow_lines else None
        subject = FieldFrames(field, self.times[[number]], values[None], limits, flux)
        mesh = drawn_mesh(self.grid, lambda: values, layer)
        return plot_field(mesh, View.of(mesh, eye, cut), subject, file, ax)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The fields after one step of `iterate`. `snapshot["u"]` is an array that is yours to keep.

    Attributes:
        number: The number of the step, which is 0 at the start.
        time: The time that the step reached.
        mesh: The mesh on whose nodes the values lie, or else the cells of finite volumes.
        values: The values of each field, by name.

    Example:
        >>> import fracpde as fp
        >>> u = fp.Field(order=0.5, diffusivity=1, initial=1, boundary={"right": fp.Dirichlet(0)})
        >>> problem = fp.Problem(fp.interval(1.0, 20), {"u": u})
        >>> *_, last = fp.iterate(problem, end=1, steps=20)
        >>> last.number, last.time, last["u"].shape
        (20, 1.0, (21,))
    """

    number: int
    time: float
    mesh: Grid
    values: Mapping[str, Array]

    def __getitem__(self, field: str) -> Array:
        require_field(field, tuple(self.values))
        return self.values[field]


def read_solution(folder: str | os.PathLike[str]) -> Solution:
    """Open the results of a run, which need not have finished.

    Args:
        folder: The folder that `fracpde run` or `solve` wrote.

    Returns:
        The solution. Its mesh is that of the frames, and has no boundaries.

    Example:
        >>> import fracpde as fp
        >>> u = fp.Field(order=0.5, diffusivity=1, initial=1, boundary={"right": fp.Dirichlet(0)})
        >>> problem = fp.Problem(fp.interval(1.0, 20), {"u": u})
        >>> _ = fp.solve(problem, end=1, times=[0.1], output="results/slab")
        >>> fp.read_solution("results/slab")
        <Solution of u at 21 points: 3 frames up to t = 1>
    """
    path = Path(folder)
    report = read_report(path)
    frames = remaining(path, read_index(path))
    if not frames:
        raise InputError(f"{path}: there is no frame here. Run the case again.")
    first = read_frame(path / frames[0].file)
    fields = tuple(scalar_arrays(arrays_of(first)))
    return Solution(grid_of(first, report.regions), fields, OnDisk(path, report.id, frames, np.inf), report)
