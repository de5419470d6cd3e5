"""Frames as VTU files, and the PVD index that makes them a time series."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import warn
from fracpde.frame_files import INDEX, Frame, pieces_of
from fracpde.mesh.mesh import Mesh
from fracpde.output.folder import Folder
from fracpde.output.vtu import VtuWriter, index_of_pieces

if TYPE_CHECKING:
    import meshio

_INDEX_START = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
_INDEX_END = "</Collection>\n</VTKFile>\n"
# Rewriting the index only when it has grown by a share keeps the total cost linear in the frames.
_INDEX_GROWTH = 1.05
_BASE64_GROWTH, _MARKUP_BYTES = 4 / 3, 1200


class FrameWriter:
    """Adds to the list `frames`. The index names a frame only once it is whole."""

    def __init__(self, folder: Folder, mesh: Mesh, frames: list[Frame]) -> None:
        self._frames = frames
        self._folder = folder
        self._mesh = mesh
        self._entries = [_entry(frame) for frame in self._frames]
        self._indexed = -1
        self._synced = len(self._frames)

    def add(self, time: float, values: Mapping[str, Array]) -> None:
        frame = Frame(float(time), self._free_name(".vtu") + ".vtu")
        self._folder.write(frame.file, lambda path: self._writer.write(path, values))
        self._list(frame)

    def add_pieces(self, time: float, unfinished: Sequence[Path], values: Mapping[str, Array]) -> None:
        """Make a frame of the pieces that the ranks have written."""
        endings = [f".{rank:04d}.vtu" for rank in range(len(unfinished))]
        stem = self._free_name(".pvtu", *endings)
        for path, ending in zip(unfinished, endings, strict=True):
            self._folder.put_in_place(path, stem + ending)
        index = index_of_pieces([stem + ending for ending in endings], values)
        self._folder.write(stem + ".pvtu", lambda path: path.write_bytes(index))
        self._list(Frame(float(time), stem + ".pvtu"))

    def _list(self, frame: Frame) -> None:
        self._frames.append(frame)
        self._entries.append(_entry(frame))
        if len(self._frames) >= _INDEX_GROWTH * self._indexed:
            self.flush()

    def flush(self) -> None:
        if self._indexed != len(self._frames):
            text = _INDEX_START + "".join(self._entries) + _INDEX_END
            self._folder.write(INDEX, lambda path: path.write_bytes(text.encode()))
            self._indexed = len(self._frames)

    def sync(self) -> None:
        self.flush()
        self._folder.sync([INDEX, *files_of(self._folder.path, self._frames[self._synced :])])
        self._synced = len(self._frames)

    @cached_property
    def _writer(self) -> VtuWriter:
        return VtuWriter(self._mesh)

    def _free_name(self, *endings: str) -> str:
        # The number follows the last frame's, since the user may have removed some frames.
        number = int(re.sub(r"\D", "", self._frames[-1].file)) + 1 if self._frames else 0
        names = (f"solution_{number:06d}{'-' * clashes}" for clashes in count())
        return next(name for name in names if not any(self._folder.is_foreign(name + end) for end in endings))


def frame_bytes(mesh: Mesh, fields: int) -> float:
    """About the size of one frame on disk. That of a regular grid is smaller, since it compresses well."""
    arrays = 8 * len(mesh.points) * (3 + fields) + 3 * mesh.cells.size + 2 * len(mesh.cells)
    return _MARKUP_BYTES + _BASE64_GROWTH * arrays


def remaining(folder: Path, frames: list[Frame]) -> list[Frame]:
    """Leave out the frames that were removed to make room on a full disk, or truncated in copying."""
    found = [frame for frame in frames if _is_whole(folder / frame.file)]
    if lost := len(frames) - len(found):
        warn(f"{folder}: {lost} of {len(frames)} frames were removed or cut short, and are left out.")
    return found


def _is_whole(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 64, 0))
        return b"</VTKFile>" in file.read() and all(map(_is_whole, pieces_of(path)))


def files_of(folder: Path, frames: Sequence[Frame]) -> list[str]:
    """Return the names of the files of these frames, with their pieces."""
    paths = [folder / frame.file for frame in frames]
    return [each.name for path in paths if path.is_file() for each in (path, *pieces_of(path))]


def mesh_of(grid: "meshio.Mesh", region_numbers: Mapping[str, int]) -> Mesh:
    numbers = grid.cell_data["region"][0]
    regions: dict[str, Indices] = {name: np.flatnonzero(numbers == n) for name, n in region_numbers.items()}
    return Mesh(grid.points, grid.cells[0].type, grid.cells[0].data.astype(np.intp), regions=regions)


def _entry(frame: Frame) -> str:
    return f'<DataSet timestep="{frame.time!r}" part="0" file="{frame.file}"/>\n'
