"""A field of an earlier run, as the initial value or another datum of a new one."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError, warn
from fracpde.frame_files import INDEX, frame_number, read_frame, read_index, require_field, scalar_arrays
from fracpde.mesh.interpolation import Interpolator

_LARGEST_GAP = 0.25
"""How far outside the earlier mesh a point may lie, in sizes of a cell. Curved walls differ by less."""


@dataclass(frozen=True, eq=False)
class EarlierField:
    """A field of an earlier run, as a function of position."""

    place: str
    interpolator: Interpolator
    values: Array

    @classmethod
    def read(cls, folder: Path, field: str, time: float | None, place: str) -> "EarlierField":
        """Read one frame.

        Args:
            folder: The folder of the run, or its solution.pvd.
            field: The name of the field.
            time: The time of a frame, or None for the last.
            place: The key that errors name.

        Returns:
            The field, which can be called with x, y and z.

        Example:
            >>> EarlierField.read(Path("nowhere"), "c", None, "initial")
            Traceback (most recent call last):
            fracpde.errors.InputError: initial: there is no run in nowhere. Run the earlier case first.
        """
        folder = folder.parent if folder.name == INDEX else folder
        try:
            if not (folder / INDEX).is_file() or not (frames := read_index(folder)):
                raise InputError(f"there is no run in {folder}. Run the earlier case first.")
            frame = frames[frame_number(np.array([frame.time for frame in frames]), time)]
            grid = read_frame(folder / frame.file)
            if not grid.point_data:
                raise InputError(f"the values in {folder} lie on cells. Give a run on a mesh.")
            require_field(field, tuple(scalar_arrays(grid.point_data)))
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
        if time is None and not _has_finished(folder):
            warn(
                f"{place}: the run in {folder} did not finish. Its last frame is at t = {frame.time:.6g}. "
                "Resume it, or give that `time` if it is meant."
            )
        cells = grid.cells[0]
        return cls(place, Interpolator(grid.points, cells.type, cells.data), np.array(grid.point_data[field]))

    def __call__(self, x: Array, y: Array, z: Array) -> Array:
        targets = np.column_stack([x, y, z])
        values, gaps = self.interpolator(self.values, targets)
        if gaps.max(initial=0) > _LARGEST_GAP:
            point = ", ".join(f"{coordinate:.6g}" for coordinate in targets[gaps.argmax()])
            raise InputError(
                f"{self.place}: the point ({point}) lies outside the mesh of the earlier run. "
                "Use a result whose mesh covers this one, at the same scale."
            )
        return values


def _has_finished(folder: Path) -> bool:
    try:
        return bool(json.loads((folder / "run.json").read_bytes())["status"] == "done")
    except (OSError, ValueError, LookupError, TypeError):
        return True  # The frames alone may have been copied.
