"""STL, as text or binary. Several named solids become regions."""

import re
from pathlib import Path

import numpy as np

from fracpde.errors import InputError
from fracpde.mesh.formats.common.cursor import Cursor
from fracpde.mesh.formats.common.elements import add_cells, add_to_group, merge_points
from fracpde.mesh.formats.common.text import damaged, decode, load_text, parse_numbers
from fracpde.mesh.raw import RawMesh

_HEADER, _RECORD = 84, 50
_SOLID = re.compile(rb"^[ \t]*(end[ \t]*)?solid\b(.*)", re.I | re.M)
_VERTEX = re.compile(rb"vertex\s+(\S+\s+\S+\s+\S+)")


def read(path: Path) -> RawMesh:
    data = path.read_bytes()
    count = int.from_bytes(data[_HEADER - 4 : _HEADER], "little")
    # Binary files may begin with "solid" too, but four characters of text never make so small a count.
    rest = data[_HEADER + count * _RECORD :]
    if count and len(data) >= _HEADER + count * _RECORD and len(rest) < _RECORD:
        _, corners, _ = Cursor(data[_HEADER:], "STL").table(count, [("f4", 3), ("f4", 9), ("u2", 1)])
        mesh = RawMesh(corners.reshape(-1, 3))
        add_cells(mesh, "triangle", np.arange(3 * count).reshape(-1, 3))
    elif re.match(rb"\s*solid[^\0]*\Z", text := load_text(path), re.I):
        mesh = _read_text(text)
    elif len(data) < _HEADER:
        raise InputError("this is no STL file, or it is cut short within its header. Save it again.")
    else:
        raise damaged(f"as binary STL it announces {count} triangles, but it has {len(data)} bytes")
    merge_points(mesh)
    return mesh


def _read_text(text: bytes) -> RawMesh:
    marks = list(_SOLID.finditer(text))
    if [bool(mark[1]) for mark in marks] != [False, True] * (len(marks) // 2):
        raise damaged("a solid has no endsolid")
    if not marks or text[marks[-1].end() :].strip():
        raise damaged("it does not end with endsolid")
    solids = []
    for opening, closing in zip(marks[::2], marks[1::2], strict=True):
        body = text[opening.end() : closing.start()].lower()
        corners = parse_numbers(b" ".join(_VERTEX.findall(body)), "a vertex")
        if len(corners) != 9 * body.count(b"endfacet") or body.count(b"facet") != 2 * body.count(b"endfacet"):
            raise damaged("a facet does not have three vertices")
        solids.append((decode(opening[2]), corners.reshape(-1, 3)))
    mesh = RawMesh(np.concatenate([corners for _, corners in solids]))
    block = add_cells(mesh, "triangle", np.arange(len(mesh.points)).reshape(-1, 3))
    ends = np.cumsum([len(corners) // 3 for _, corners in solids])
    for number, (name, corners) in enumerate(solids if len(solids) > 1 else ()):
        rows = np.arange(ends[number] - len(corners) // 3, ends[number])
        add_to_group(block.groups, name or str(number + 1), rows)
    return mesh
