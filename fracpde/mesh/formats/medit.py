"""Medit's .mesh (text) and .meshb (binary). The references of cells become numbered groups."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fracpde.arrays import Indices
from fracpde.errors import InputError
from fracpde.mesh.cells import NODE_COUNTS
from fracpde.mesh.formats.common.cursor import Cursor
from fracpde.mesh.formats.common.elements import (
    DIMENSIONS,
    add_cells,
    add_note,
    add_numbered_groups,
    check_open_end,
    shape_of,
)
from fracpde.mesh.formats.common.text import damaged, load_text
from fracpde.mesh.raw import RawMesh

# Keyword -> its code in binary files, the shape and the number of nodes.
_CELLS = {
    "edges": (5, "line", 2), "triangles": (6, "triangle", 3), "quadrilaterals": (7, "quad", 4),
    "tetrahedra": (8, "tetra", 4), "prisms": (9, "wedge", 6), "hexahedra": (10, "hexahedron", 8),
    "pyramids": (49, "pyramid", 5), "edgesp2": (25, "line", 3), "trianglesp2": (24, "triangle", 6),
    "quadrilateralsq2": (27, "quad", 9), "tetrahedrap2": (30, "tetra", 10),
    "hexahedraq2": (33, "hexahedron", 27), "prismsp2": (86, "wedge", 18), "pyramidsp2": (87, "pyramid", 14),
}  # fmt: skip
_SYNONYMS = {"quadrangles": "quadrilaterals", "pentahedra": "prisms", "hexaedra": "hexahedra"}
_KEYWORDS = {3: "dimension", 4: "vertices", 54: "end"} | {cell[0]: name for name, cell in _CELLS.items()}
# Ridges, corners, normals and the like guide a mesher, and are no part of the mesh.
_HINT_CODES = {*range(11, 24), *range(34, 46), *range(50, 64)}
_HINTS = re.compile(
    r"meshversionformatted|corners|ridges|required|normal|tangent|identifier|geometr|subdomain|parallel"
    r"|.*ongeometric|.*ordering$|angleofcornerbound|boundingbox|time|iterations|solat"
)
_KEYWORD = re.compile(rb"(?<![\w.+-])[A-Za-z]\w\w+")
_BINARY_MARKS = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}


def read(path: Path) -> RawMesh:
    data = path.read_bytes()
    is_binary = data[:4] in _BINARY_MARKS
    text = b"" if is_binary else re.sub(rb'#.*|"[^"]*"', b"", load_text(path))
    mesh, dimension, keyword = RawMesh(np.empty((0, 3))), 3, ""
    tables = []
    for keyword, cursor in _binary_sections(data) if is_binary else _text_sections(text):
        if keyword == "end":
            break
        if keyword == "dimension":
            (dimension,) = cursor.integers("i4")
            if dimension not in (1, 2, 3):
                raise damaged(f"its dimension is {dimension}")
        elif keyword == "vertices":
            (count,) = cursor.integers("int")
            mesh.points, references = cursor.table(count, [("float", dimension), ("int", 1)])
            mesh.point_data["medit:ref"] = references[:, 0]
        elif keyword in _CELLS:
            tables.append(_cells(keyword, cursor, is_binary))
        else:
            add_note(
                mesh, f'its section "{keyword}" was not read. If it holds cells, save them at order 1 or 2.'
            )
            continue
        cursor.finish()
    for shape, nodes, references in tables:
        block = add_cells(mesh, shape, nodes - 1)
        block.data["medit:ref"] = references[:, 0]
    if any(block.data["medit:ref"].any() for block in mesh.blocks):
        for block in mesh.blocks:
            add_numbered_groups(block, block.data["medit:ref"])
    if keyword != "end" and mesh.blocks:
        _check_without_end(mesh, text)
    return mesh


def _cells(keyword: str, cursor: Cursor, is_binary: bool) -> tuple[str, Indices, Indices]:
    """The shape, the nodes and the references."""
    _, shape, width = _CELLS[keyword]
    (count,) = cursor.integers("int")
    if not is_binary:
        # Gmsh lists some second-order cells under the keyword of the first order.
        numbers = (len(cursor.data) - cursor.position) // 8
        fitting = (nodes for name, nodes in NODE_COUNTS.items() if shape_of(name) == shape)
        width = next((nodes for nodes in fitting if count * (nodes + 1) == numbers), width)
    nodes, references = cursor.table(count, [("int", width), ("int", 1)])
    return shape, nodes, references


def _check_without_end(mesh: RawMesh, text: bytes) -> None:
    """Some writers leave out End, so a truncated file must be recognised by other signs."""
    if not text[-1:].isspace():
        raise damaged("it stops within a line, and has no End")
    check_open_end(mesh, ends_in_line=False, ends_in_cells=True, closing="End")
    dimension = np.count_nonzero(np.ptp(mesh.points, axis=0))
    filling = tuple(shape for shape, own in DIMENSIONS.items() if own >= dimension)
    if not any(block.cell_type.startswith(filling) for block in mesh.blocks):
        raise damaged("it has no End, and only the cells of a boundary (if these are all, add a line End)")


def _text_sections(text: bytes) -> Iterator[tuple[str, Cursor]]:
    if text.lstrip().startswith(b"MFEM"):
        raise InputError("MFEM's own format cannot be read. Save the mesh as VTK or MSH.")
    marks = [mark for mark in _KEYWORD.finditer(text) if mark[0].lower() not in (b"nan", b"inf")]
    if not marks or marks[0][0].lower() != b"meshversionformatted":
        raise InputError("this is no Medit mesh: it does not begin with MeshVersionFormatted. Save it again.")
    for mark, end in zip(marks, [*(mark.start() for mark in marks[1:]), len(text)], strict=True):
        keyword, body = mark[0].decode().lower(), text[mark.end() : end]
        if not _HINTS.match(keyword):
            yield _SYNONYMS.get(keyword, keyword), Cursor.from_text(body, mark[0].decode())


def _binary_sections(data: bytes) -> Iterator[tuple[str, Cursor]]:
    byte_order = _BINARY_MARKS[data[:4]]
    cursor = Cursor(data, "the file", byte_order)
    _, version = cursor.integers("i4", "i4")
    if not 1 <= version <= 4:
        raise damaged(f"its version is {version}")
    aliases = {"float": "f4" if version == 1 else "f8", "int": "i8" if version == 4 else "i4"}
    while (code := cursor.integers("i4")[0]) != 54:
        (end,) = cursor.integers("i8" if version >= 3 else "i4")
        if not cursor.position <= end <= len(data):
            raise damaged("a section ends outside the file")
        if code not in _HINT_CODES:
            keyword = _KEYWORDS.get(code, f"number {code}")
            yield keyword, Cursor(data[cursor.position : end], keyword, byte_order, aliases)
        cursor.position = end
    yield "end", cursor
