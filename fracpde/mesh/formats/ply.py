"""PLY, as text or binary. Further properties of vertices and faces become arrays."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.mesh.formats.common.cursor import Cursor, Fields
from fracpde.mesh.formats.common.elements import add_cells, add_note, check_open_end, merge_points
from fracpde.mesh.formats.common.materials import add_material_groups
from fracpde.mesh.formats.common.polygons import add_pieces
from fracpde.mesh.formats.common.text import damaged, decode, plain_bytes, whole
from fracpde.mesh.raw import RawMesh

_KINDS = {
    "char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4", "float": "f4",
    "double": "f8", "int8": "i1", "uint8": "u1", "int16": "i2", "uint16": "u2", "int32": "i4", "uint32": "u4",
    "int64": "i8", "uint64": "u8", "float32": "f4", "float64": "f8",
}  # fmt: skip
_BYTE_ORDERS = {"binary_little_endian": "<", "binary_big_endian": ">", "ascii": None}


@dataclass
class _Element:
    name: str
    count: int
    properties: list[tuple[str, str, str | None]] = field(default_factory=list)
    """The name, the kind and, for a list, the kind of its length."""


def read(path: Path) -> RawMesh:
    data = plain_bytes(path.read_bytes())
    if not data.lstrip().startswith(b"ply"):
        raise InputError('this is no PLY file: it does not begin with "ply". Save it again.')
    if not (end := re.search(rb"end_header[ \t]*(\r\n|\n|\r)", data)):
        raise damaged("its header has no end")
    byte_order, elements = _header(data[: end.start()])
    body = data[end.end() :]
    cursor = Cursor(body, "its data", byte_order) if byte_order else Cursor.from_text(body, "its data")
    tables = {element.name: _tables(cursor, element) for element in elements if element.count}
    cursor.finish()
    mesh = _vertices(tables.pop("vertex", []))
    for name, parts in tables.items():
        for table in parts:
            _add_element(mesh, name, table)
    add_material_groups(mesh)
    if not byte_order:
        check_open_end(mesh, ends_in_line=not body[-1:].isspace(), ends_in_cells=False)
    merge_points(mesh)  # Exporters repeat the vertices along creases and texture seams.
    return mesh


def _header(text: bytes) -> tuple[str | None, list[_Element]]:
    byte_order, elements = None, []
    for line in text.splitlines():
        match decode(line).split():
            case ["format", name, _] if name in _BYTE_ORDERS:
                byte_order = _BYTE_ORDERS[name]
            case ["element", name, count] if count.isdecimal():
                elements.append(_Element(name, int(count)))
            case ["property", "list", length, kind, name] if elements and {length, kind} <= _KINDS.keys():
                elements[-1].properties.append((name, _KINDS[kind], _KINDS[length]))
            case ["property", kind, name] if elements and kind in _KINDS:
                elements[-1].properties.append((name, _KINDS[kind], None))
            case ["format" | "element" | "property", *_]:
                raise damaged(f"the line {decode(line)[:60]!r} of its header makes no sense")
    return byte_order, elements


def _tables(cursor: Cursor, element: _Element) -> list[dict[str, Array]]:
    """The properties by name, in one table for each combination of list lengths."""

    def describe() -> tuple[Fields, list[int]]:
        fields: list[tuple[str, int]] = []
        for _, kind, length_kind in element.properties:
            width = len(cursor.counted(length_kind, kind) if length_kind else cursor.take(1, kind))
            fields += [(length_kind or kind, 1 if length_kind else 0), (kind, width)]
        return fields, [index for index in range(0, len(fields), 2) if fields[index][1]]

    if not element.properties:
        raise damaged(f"its element {element.name} has no properties")
    return [
        {
            name: values if length_kind else values[:, 0]
            for (name, _, length_kind), values in zip(element.properties, table[1::2], strict=True)
        }
        for _, table in cursor.records(element.count, describe)
    ]


def _vertices(tables: list[dict[str, Array]]) -> RawMesh:
    if len(tables) != 1 or not {"x", "y"} <= tables[0].keys():
        raise InputError("it has no plain list of vertices with x and y. Save the mesh again.")
    (table,) = tables
    points = np.column_stack([table.pop(axis) for axis in "xyz" if axis in table]).astype(float)
    return RawMesh(points, point_data=table)


def _add_element(mesh: RawMesh, name: str, table: dict[str, Array]) -> None:
    key = next((key for key in ("vertex_indices", "vertex_index") if key in table), None)
    if name == "face" and key:
        pieces = add_pieces(mesh, "polygon", whole(table.pop(key), "a face"))
    elif name == "edge" and {"vertex1", "vertex2"} <= table.keys():
        ends = whole(np.column_stack([table.pop("vertex1"), table.pop("vertex2")]), "an edge")
        pieces = [(add_cells(mesh, "line", ends), np.arange(len(ends)))]
    elif name in ("face", "tristrips"):
        raise InputError(f'its "{name}" element cannot be read. Save the faces as lists of vertex_indices.')
    else:
        add_note(mesh, f'its "{name}" elements were not read.')
        return
    for block, rows in pieces:
        # Lists on faces are texture coordinates.
        block.data = {key: values[rows] for key, values in table.items() if values.ndim == 1}
