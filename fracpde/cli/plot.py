"""All the pictures of a run, as files."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fracpde.arrays import Array
from fracpde.frame_files import frame_number
from fracpde.output.folder import Folder
from fracpde.output.mesh_files import read_cell_errors
from fracpde.output.run_folder import refusing_unusable
from fracpde.output.text import file_stem
from fracpde.plotting.cells import plot_cells
from fracpde.plotting.curves import plot_series
from fracpde.plotting.flow_lines import flux_for
from fracpde.plotting.layers import drawn_mesh
from fracpde.plotting.pictures import FieldFrames, Pictures, save_animation, save_png
from fracpde.plotting.scene import View
from fracpde.solution import Solution

_MOST_CURVES, _MOST_ANIMATED_FRAMES = 6, 100


def write_pictures(
    solution: Solution,
    path: Path,
    fields: Sequence[str],
    *,
    eye: Sequence[float] | None,
    cut: bool,
    layer: int | None,
    time: float | None,
    limits: tuple[float, float] | None,
    animate: bool,
    flow_lines: bool,
    log_time: bool,
    log_values: bool,
) -> Iterator[Path]:
    """Yields each file as it is written. Pictures that we drew before are replaced, and no others."""
    taken = {"series"}
    stems = {name: file_stem(name, taken) for name in solution.fields}
    suffix = "" if time is None else f"-t{time:.6g}".replace("+", "")
    suffix += "" if layer is None else f"-layer{layer}"
    mesh = drawn_mesh(solution.grid, lambda: solution.frame(time)[fields[0]], layer)
    view = View.of(mesh, eye, cut)
    if time is None:
        shown = _sample_times(solution, _MOST_CURVES) if view.is_graph else solution.times[-1:]
    else:
        shown = solution.times[[frame_number(solution.times, time)]]
    with refusing_unusable(path):
        folder = Folder(path)
    with closing(folder):
        fluxes = solution.fluxes(shown[-1]) if flow_lines else {}
        subjects = [
            _field_frames(solution, name, shown, limits)._replace(flux=flux_for(name, fluxes))
            for name in fields
        ]
        stills = Pictures(mesh, view, subjects)
        for number, name in enumerate(fields):
            yield _write(folder, f"{stems[name]}{suffix}.png", partial(save_png, stills.figure(number)))
        if solution.steps or solution.status != "done":  # A steady problem has no curves.
            figure = plot_series(solution.series, solution.fields, log_time, log_values)
            name = "series-log.png" if log_time or log_values else "series.png"
            yield _write(folder, name, partial(save_png, figure))
        for name in fields if animate else ():
            frames = _field_frames(solution, name, _sample_times(solution, _MOST_ANIMATED_FRAMES), limits)
            yield _write(folder, f"{stems[name]}.gif", partial(save_animation, mesh, view, frames))


def write_mesh_picture(
    solution: Solution, results: Path, path: Path, eye: Sequence[float] | None, cut: bool
) -> Iterator[Path]:
    """Yield the picture of the cells, with the errors that the check of the mesh has left in `results`."""
    mesh, errors = solution.mesh, read_cell_errors(results) if solution.mesh_error else None
    if errors is not None:  # A quadratic line is written as its two halves.
        errors = errors.repeat(len(mesh.cells) // len(errors))
    figure = plot_cells(mesh, View.of(mesh, eye, cut), errors)
    with refusing_unusable(path):
        folder = Folder(path)
    with closing(folder):
        yield _write(folder, "mesh.png", partial(save_png, figure))


def _sample_times(solution: Solution, most: int) -> Array:
    """Some of the times of the frames, the first and the last among them."""
    count = len(solution.times)
    return solution.times[np.linspace(0, count - 1, min(count, most)).round().astype(int)]


def _field_frames(
    solution: Solution, name: str, times: Array, limits: tuple[float, float] | None
) -> FieldFrames:
    return FieldFrames(name, times, np.array([solution.frame(time)[name] for time in times]), limits)


def _write(folder: Folder, name: str, save: Callable[[BinaryIO], None]) -> Path:
    def writer(path: Path) -> None:
        with path.open("wb") as file:
            save(file)

    with refusing_unusable(folder.path):
        folder.create()
        folder.require_free([name])
        return folder.write(name, writer)
