"""All the pictures of a run, as files."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import numpy as np
from matplotlib.figure import Figure

from fracpde.output.curves import plot_series
from fracpde.output.folder import Folder
from fracpde.output.pictures import FieldPicture, save_animation, save_png
from fracpde.output.run_folder import refusing_unusable
from fracpde.output.text import file_stem

if TYPE_CHECKING:
    from fracpde.solution import Solution

_MOST_ANIMATED_FRAMES = 100


def write_album(
    solution: "Solution",
    path: Path,
    fields: Sequence[str],
    *,
    time: float | None,
    animate: bool,
    log_time: bool,
    log_values: bool,
) -> Iterator[Path]:
    """Yields each file as it is written. Pictures that we drew before are replaced, and no others."""
    taken = {"series"}
    stems = {name: file_stem(name, taken) for name in solution.fields}
    suffix = "" if time is None else f"-t{time:.6g}".replace("+", "")
    with refusing_unusable(path):
        folder = Folder(path)
    with closing(folder):
        for name in fields:
            picture = _picture(solution, name, [solution.times[-1] if time is None else time])
            figure = Figure(picture.inches, layout="constrained")
            picture.lay_out(ax := figure.subplots())
            picture.draw(ax, 0)
            yield _write(folder, f"{stems[name]}{suffix}.png", partial(save_png, figure))
            if animate:
                count = min(len(solution.times), _MOST_ANIMATED_FRAMES)
                chosen = np.linspace(0, len(solution.times) - 1, count).round().astype(int)
                picture = _picture(solution, name, solution.times[chosen].tolist())
                yield _write(folder, f"{stems[name]}.gif", partial(save_animation, picture, count))
        figure = plot_series(solution.series, solution.fields, log_time, log_values)
        name = "series-log.png" if log_time or log_values else "series.png"
        yield _write(folder, name, partial(save_png, figure))


def _picture(solution: "Solution", name: str, times: Sequence[float]) -> FieldPicture:
    values = np.array([solution.frame(time)[name] for time in times])
    return FieldPicture(solution.mesh, name, np.array(times), values)


def _write(folder: Folder, name: str, save: Callable[[BinaryIO], None]) -> Path:
    def writer(path: Path) -> None:
        with path.open("wb") as file:
            save(file)

    with refusing_unusable(folder.path):
        folder.create()
        folder.write(name, writer)
    return folder.path / name
