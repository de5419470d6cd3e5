"""VTU files that share one mesh.

The format repeats the mesh in every frame, where it usually outweighs the fields. So it is compressed and
encoded once, which a general writer such as meshio's cannot do. Fields hardly shrink, so zlib only
wraps them.
"""

import zlib
from base64 import b64encode
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from fracpde.arrays import Array
from fracpde.mesh.mesh import Mesh

_VTK_TYPES = {
    "line": 3, "triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12, "wedge": 13, "pyramid": 14,
    "triangle6": 22, "tetra10": 24, "quad9": 28, "hexahedron27": 29, "wedge18": 32,
}  # fmt: skip
_BLOCK_BYTES = 2**20
_STORED, _FASTEST = 0, 1


class VtuWriter:
    """Writes fields on one mesh, with the number of each cell's region."""

    def __init__(self, mesh: Mesh, cell_data: Mapping[str, Array] | None = None) -> None:
        cell_type, of_cells = mesh.cell_type, {"region": mesh.region_numbers()[0].astype(np.int32)}
        of_cells |= cell_data or {}
        cells = mesh.cells.astype(np.int32 if mesh.cells.size < 2**30 else np.int64)
        if cell_type == "line3":  # VTK's integrals skip quadratic lines, so each goes as its two halves.
            cell_type, cells = "line", cells[:, [0, 2, 2, 1]].reshape(-1, 2)
            of_cells = {name: values.repeat(2) for name, values in of_cells.items()}
        elif cell_type == "wedge":  # VTK's triangles turn the other way.
            cells = cells[:, [0, 2, 1, 3, 5, 4]]
        topology = {
            "connectivity": cells.ravel(),
            "offsets": cells.shape[1] * np.arange(1, len(cells) + 1, dtype=cells.dtype),
            "types": np.full(len(cells), _VTK_TYPES[cell_type], np.uint8),
        }
        self._start = [
            b'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="0.1" '
            b'byte_order="LittleEndian" header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
            b"<UnstructuredGrid>\n",
            f'<Piece NumberOfPoints="{len(mesh.points)}" NumberOfCells="{len(cells)}">\n'.encode(),
            *_section("Points", {"Points": mesh.points}, _FASTEST),
            *_section("Cells", topology, _FASTEST),
            *_section("CellData", of_cells, _FASTEST),
        ]

    def write(self, path: Path, fields: Mapping[str, Array]) -> None:
        """Write arrays that have a number, or a row of components, for each node."""
        with path.open("wb") as file:
            file.writelines(self._start)
            file.writelines(_section("PointData", fields, _STORED))
            file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def index_of_pieces(pieces: Sequence[str], fields: Mapping[str, Array]) -> bytes:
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


def _section(tag: str, arrays: Mapping[str, Array], level: int) -> list[bytes]:
    parts = [f"<{tag}>\n".encode()]
    for name, array in arrays.items():
        kind = {"f": "Float", "i": "Int", "u": "UInt"}[array.dtype.kind] + str(8 * array.itemsize)
        components = f' NumberOfComponents="{array.shape[1]}"' if array.ndim == 2 else ""
        parts.append(
            f'<DataArray type="{kind}" Name="{_escaped(name)}"{components} format="binary">\n'.encode()
        )
        parts += [*_encoded(array, level), b"\n</DataArray>\n"]
    return [*parts, f"</{tag}>\n".encode()]


def _encoded(array: Array, level: int) -> tuple[bytes, bytes]:
    """The header (the count of blocks, their size, the remainder, their compressed sizes) and the blocks."""
    data = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).ravel().view(np.uint8).data
    blocks = [zlib.compress(data[at : at + _BLOCK_BYTES], level) for at in range(0, len(data), _BLOCK_BYTES)]
    header = np.array([len(blocks), _BLOCK_BYTES, len(data) % _BLOCK_BYTES, *map(len, blocks)], "<u8")
    return b64encode(header.tobytes()), b64encode(b"".join(blocks))


def _escaped(name: str) -> str:
    return "".join(c if c.isascii() and (c.isalnum() or c == "_") else f"&#{ord(c)};" for c in name)
