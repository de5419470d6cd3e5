"""What the frames of a run hold, and reading them, for its results or for the start of another run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple
from xml.etree import ElementTree

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError, suggestion
from fracpde.mesh.mesh import Mesh

if TYPE_CHECKING:
    import meshio

INDEX = "solution.pvd"
FLUX = ":flux"
"""The array of a head's Darcy flux has the head's name with this ending."""
NODE_NUMBER, CELL_NUMBER = "node:number", "cell:number"
"""In a piece of a frame, these arrays give the places in the whole mesh."""
OF_CELLS, CELL_CENTRE = "cell:", "cell:centre"
"""The constant arrays of a `CellGrid` have this prefix, which tells them from the fields."""


@dataclass(frozen=True, eq=False)
class CellGrid:
    """Cells that hold one value each, as in finite volumes. Each is drawn as one or more hexahedra.

    A prism over a polygon is split into prisms over quadrilaterals, and a triangle repeats a corner. meshio
    has no other prisms but the wedge, and the versions of VTK disagree on its orientation.
    """

    points: Array
    """The centre of each cell, with shape (cells, 3)."""
    vertices: Array
    hexahedra: Indices
    """The vertices of each: the bottom, anticlockwise from above, and then the top."""
    owners: Indices
    """The cell to which each hexahedron belongs."""
    cell_data: Mapping[str, Array] = field(default_factory=dict)
    """Constant arrays, such as the layer of each cell."""


Grid = Mesh | CellGrid


class Frame(NamedTuple):
    time: float
    file: str


def read_index(folder: Path) -> list[Frame]:
    path = folder / INDEX
    try:
        entries = ElementTree.parse(path).iter("DataSet")
        return [Frame(float(entry.attrib["timestep"]), entry.attrib["file"]) for entry in entries]
    except (OSError, ElementTree.ParseError, KeyError, ValueError, LookupError) as error:
        raise InputError(
            f"{path}: the list of frames cannot be read ({error}). Run the case again."
        ) from None


def read_frame(path: Path) -> "meshio.Mesh":
    import meshio

    try:
        if pieces := pieces_of(path):
            return _joined([meshio.vtu.read(piece) for piece in pieces])
        return meshio.vtu.read(path)
    except MemoryError:
        raise
    except Exception as error:  # What meshio raises depends on where the damage is.
        raise InputError(
            f"{path}: this frame is missing or damaged ({type(error).__name__}). Run the case again."
        ) from None


def arrays_of(frame: "meshio.Mesh") -> dict[str, Array]:
    """Return the fields and vectors of a frame, with a row for each point of its grid."""
    if CELL_CENTRE in frame.cell_data:
        return {name: array for name, array in _by_cell(frame).items() if not name.startswith(OF_CELLS)}
    return {name: np.array(values) for name, values in frame.point_data.items()}


def grid_of(frame: "meshio.Mesh", region_numbers: Mapping[str, int]) -> Grid:
    cells = frame.cells[0].data.astype(np.intp)
    if CELL_CENTRE not in frame.cell_data:
        numbers = frame.cell_data["region"][0]
        regions: dict[str, Indices] = {
            name: np.flatnonzero(numbers == n) for name, n in region_numbers.items()
        }
        return Mesh(frame.points, frame.cells[0].type, cells, regions=regions)
    data = {
        name.removeprefix(OF_CELLS): a for name, a in _by_cell(frame).items() if name.startswith(OF_CELLS)
    }
    del data["number"]
    return CellGrid(data.pop("centre"), frame.points, cells, frame.cell_data[CELL_NUMBER][0], data)


def _by_cell(frame: "meshio.Mesh") -> dict[str, Array]:
    first_hexahedra = np.unique(frame.cell_data[CELL_NUMBER][0], return_index=True)[1]
    return {name: array[first_hexahedra] for name, (array,) in frame.cell_data.items()}


def pieces_of(path: Path) -> list[Path]:
    """Return the files that the ranks of a run wrote for this frame, or none if it is one file."""
    if path.suffix != ".pvtu":
        return []
    return [path.parent / piece.attrib["Source"] for piece in ElementTree.parse(path).iter("Piece")]


def _joined(pieces: list["meshio.Mesh"]) -> "meshio.Mesh":
    """Return the frame that one process would have written."""
    import meshio

    numbers = [piece.point_data.pop(NODE_NUMBER) for piece in pieces]
    nodes = np.unique(np.concatenate(numbers), return_index=True)[1]
    order = np.argsort(np.concatenate([piece.cell_data[CELL_NUMBER][0] for piece in pieces]), kind="stable")
    cells = np.concatenate([own[piece.cells[0].data] for own, piece in zip(numbers, pieces, strict=True)])
    return meshio.Mesh(
        np.concatenate([piece.points for piece in pieces])[nodes],
        [(pieces[0].cells[0].type, cells[order])],
        {name: np.concatenate([p.point_data[name] for p in pieces])[nodes] for name in pieces[0].point_data},
        {"region": [np.concatenate([piece.cell_data["region"][0] for piece in pieces])[order]]},
    )


def frame_number(times: Array, time: float | None) -> int:
    """The frame at a time that is given to at least the four digits with which we print it."""
    if time is None:
        return len(times) - 1
    if not isinstance(time, Real) or not np.isfinite(time):
        raise InputError(f"time: {time!r} is no time. Give a number.")
    nearest = int(np.argmin(np.abs(times - time)))
    if abs(times[nearest] - time) > 5e-4 * times[nearest]:
        raise InputError(
            f"time: there is no frame at t = {float(time):.6g}. The nearest is at t = {times[nearest]:.6g}; "
            "give that, or run again with this time among the output times."
        )
    return nearest


def require_field(name: str, fields: tuple[str, ...]) -> None:
    if name not in fields:
        raise InputError(
            f"{name}: there is no such field.{suggestion(str(name), fields)} The fields: {', '.join(fields)}."
        )


def scalar_arrays(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Return the fields among the arrays of a frame, which also holds vectors."""
    return {name: values for name, values in arrays.items() if values.ndim == 1}
