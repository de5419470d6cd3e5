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
from fracpde.frame_files import FLUX, frame_number, read_frame, read_index, require_field, scalar_arrays
from fracpde.mesh.mesh import Mesh
from fracpde.output.frames import mesh_of, remaining
from fracpde.output.report import Report, read_report
from fracpde.output.results import OnDisk, Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Solution:
    """The frames, the series and the figures of a run. Those in a folder are read when asked for."""

    def __init__(
        self, mesh: Mesh | Callable[[], Mesh], fields: tuple[str, ...], results: Results, report: Report
    ) -> None:
        self._mesh = mesh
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
        self.errors = report.errors
        self.error_estimate = report.error_estimate
        self.warnings = report.warnings
        self.seconds = report.seconds
        self._results = results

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
    def mesh(self) -> Mesh:
        """The whole mesh, which at degree 2 has the mid nodes too."""
        return self._mesh() if callable(self._mesh) else self._mesh

    @property
    def points(self) -> Array:
        """The coordinates of the nodes, with shape (points, 3)."""
        return self.mesh.points

    @cached_property
    def series(self) -> dict[str, Array]:
        """The columns of series.csv."""
        return self._results.series()

    def frame(self, time: float | None = None) -> dict[str, Array]:
        """Each field at one of `times`; by default the last."""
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
    ) -> "Axes":
        """Draw a field at one of `times`: into `ax`, into a picture `file`, or else on the screen.

        `limits` are the ends of the scale; by default the least and the greatest value. A mesh in space is
        seen from the direction `eye`, and a solid has its nearest corner `cut` away. A flat mesh shows the
        `flow_lines` of a head.
        """
        from fracpde.plotting.flow_lines import flux_for
        from fracpde.plotting.pictures import FieldFrames, plot_field
        from fracpde.plotting.scene import View

        require_field(field, self.fields)
        number = frame_number(self.times, time)
        values = self._results.frame(number)[field]
        flux = flux_for(field, self.fluxes(time)) if flow_lines else None
        subject = FieldFrames(field, self.times[[number]], values[None], limits, flux)
        return plot_field(self.mesh, View.of(self.mesh, eye, cut), subject, file, ax)


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The fields after one step of `iterate`. Its arrays are the caller's to keep."""

    number: int
    time: float
    mesh: Mesh
    values: Mapping[str, Array]

    def __getitem__(self, field: str) -> Array:
        require_field(field, tuple(self.values))
        return self.values[field]


def read_solution(folder: str | os.PathLike[str]) -> Solution:
    """The results in the folder of a run, which need not have finished."""
    path = Path(folder)
    report = read_report(path)
    frames = remaining(path, read_index(path))
    if not frames:
        raise InputError(f"{path}: there is no frame here. Run the case again.")
    grid = read_frame(path / frames[0].file)
    mesh = mesh_of(grid, report.regions)
    return Solution(
        mesh, tuple(scalar_arrays(grid.point_data)), OnDisk(path, report.id, frames, np.inf), report
    )
