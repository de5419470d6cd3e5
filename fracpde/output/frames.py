"""Frames as VTU files, which meshio writes, and the PVD index that makes them a time series."""

import re
from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import warn
from fracpde.frame_files import CELL_NUMBER, INDEX, OF_CELLS, CellGrid, Frame, Grid, pieces_of
from fracpde.output.folder import Folder

_INDEX_START = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
_INDEX_END = "</Collection>\n</VTKFile>\n"
# Rewriting the index only when it has grown by a share keeps the total cost linear in the frames.
_INDEX_GROWTH = 1.05
_BASE64_GROWTH, _MARKUP_BYTES = 4 / 3, 1200


class FrameWriter:
    """Adds to the list `frames`. The index names a frame only once it is whole."""

    def __init__(self, folder: Folder, grid: Grid, frames: list[Frame], compress: bool = False) -> None:
        self._folder, self._grid, self._frames, self._compress = folder, grid, frames, compress
        self._entries = [_entry(frame) for frame in self._frames]
        self._indexed = -1
        self._synced = len(self._frames)

    def add(self, time: float, values: Mapping[str, Array]) -> None:
        frame = Frame(float(time), self._free_name(".vtu") + ".vtu")
        self._folder.write(frame.file, lambda path: write_frame(path, self._grid, values, self._compress))
        self._list(frame)

    def add_pieces(self, time: float, unfinished: Sequence[Path], values: Mapping[str, Array]) -> None:
        """Make a frame of the pieces that the ranks have written."""
        endings = [f".{rank:04d}.vtu" for rank in range(len(unfinished))]
        stem = self._free_name(".pvtu", *endings)
        for path, ending in zip(unfinished, endings, strict=True):
            self._folder.put_in_place(path, stem + ending)
        index = _index_of_pieces([stem + ending for ending in endings], values)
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

    def _free_name(self, *endings: str) -> str:
        # The number follows the last frame's, since the user may have removed some frames.
        number = int(re.sub(r"\D", "", self._frames[-1].file)) + 1 if self._frames else 0
        names = (f"solution_{number:06d}{'-' * clashes}" for clashes in count())
        return next(name for name in names if not any(self._folder.is_foreign(name + end) for end in endings))


def write_frame(
    path: Path, grid: Grid, values: Mapping[str, Array], compress: bool, cell_numbers: Array | None = None
) -> None:
    """Write arrays that have a row for each point of the grid. A rank's piece has its `cell_numbers`."""
    import meshio

    if isinstance(grid, CellGrid):
        constants = {"centre": grid.points, "number": np.arange(len(grid.points)), **grid.cell_data}
        on_points, on_cells = {}, {**values, **{OF_CELLS + name: array for name, array in constants.items()}}
        vertices, kind, cells, owners = grid.vertices, "hexahedron", grid.hexahedra, grid.owners
    else:
        on_points, on_cells = dict(values), {"region": grid.region_numbers()[0].astype(np.int32)}
        on_cells |= {} if cell_numbers is None else {CELL_NUMBER: cell_numbers}
        vertices, kind, cells, owners = grid.points, grid.cell_type, grid.cells, np.arange(len(grid.cells))
        if kind == "line3":  # VTK's integrals skip quadratic lines, so each goes as its two halves.
            kind, cells, owners = "line", cells[:, [0, 2, 2, 1]].reshape(-1, 2), owners.repeat(2)
    frame = meshio.Mesh(
        vertices,
        [(kind, cells.astype(np.int32 if cells.size < 2**31 else np.int64))],
        {_escaped(name): array for name, array in on_points.items()},
        {_escaped(name): [array[owners]] for name, array in on_cells.items()},
    )
    meshio.vtu.write(path, frame, compression="zlib" if compress else None, header_type="UInt64")


def frame_bytes(grid: Grid, arrays: int) -> float:
    """Return about the size of a compressed frame. A plain one is less than twice as large."""
    if isinstance(grid, CellGrid):
        size = 24 * len(grid.vertices) + len(grid.owners) * (56 + 8 * (arrays + len(grid.cell_data)))
    else:
        size = 8 * len(grid.points) * (3 + arrays) + 3 * grid.cells.size + 2 * len(grid.cells)
    return _MARKUP_BYTES + _BASE64_GROWTH * size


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


def _index_of_pieces(pieces: Sequence[str], fields: Mapping[str, Array]) -> bytes:
    """Return a PVTU file, which makes one frame of these files. `fields` are like their arrays."""
    arrays = "".join(
        f'<PDataArray type="Float64" Name="{_escaped(name)}" NumberOfComponents="{values[0].size}"/>\n'
        for name, values in fields.items()
    )
    sources = "".join(f'<Piece Source="{piece}"/>\n' for piece in pieces)
    return (
        '<?xml version="1.0"?>\n<VTKFile type="PUnstructuredGrid" version="0.1" byte_order="LittleEndian">\n'
        '<PUnstructuredGrid GhostLevel="0">\n'
        '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>\n'
        '<PCellData><PDataArray type="Int32" Name="region"/></PCellData>\n'
        f"<PPointData>\n{arrays}</PPointData>\n{sources}</PUnstructuredGrid>\n</VTKFile>\n"
    ).encode()


def _escaped(name: str) -> str:
    """meshio puts a name into the XML as it is, in the platform's encoding."""
    return re.sub(r"[^\w:]", lambda found: f"&#{ord(found[0])};", name, flags=re.ASCII)


def _entry(frame: Frame) -> str:
    return f'<DataSet timestep="{frame.time!r}" part="0" file="{frame.file}"/>\n'
