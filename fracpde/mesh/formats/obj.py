"""Wavefront OBJ. Groups, and several objects or materials, become regions."""

import re
from collections import defaultdict
from pathlib import Path

import numpy as np

from fracpde.errors import InputError
from fracpde.mesh.formats.common.elements import add_to_group, check_open_end, merge_points, rows_by_value
from fracpde.mesh.formats.common.polygons import add_pieces
from fracpde.mesh.formats.common.text import damaged, decode, leading_columns, load_text, parse_rows, whole
from fracpde.mesh.raw import RawMesh

_KINDS = {b"f": "polygon", b"fo": "polygon", b"l": "polyline", b"p": "polyvertex"}
_LABELS = (b"g", b"o", b"usemtl")
_FREE_FORM = {b"curv", b"curv2", b"surf", b"call"}
_IGNORED = {
    b"vt", b"vn", b"vp", b"vc", b"s", b"mg", b"mtllib", b"maplib", b"usemap", b"lod", b"bevel", b"c_interp",
    b"d_interp", b"shadow_obj", b"trace_obj", b"cstype", b"deg",
}  # fmt: skip
_FACE_COUNT = re.compile(rb"^# Faces: (\d+)$", re.M)
_CLOSING = re.compile(rb"#.*\b(end|faces|polygons|triangles|elements)\b", re.I)

_Labels = dict[bytes, list[str]]
"""The names in force, by the keyword that gave them."""

_Statement = tuple[bytes, int, int]
"""An element's text, the number of vertices before it, and which of the `_Labels` it has."""


def read(path: Path) -> RawMesh:
    text = load_text(path)
    vertices, elements, labels = _statements(text)
    values, lengths = parse_rows(b"\n".join(vertices), "a vertex")
    if len(lengths) != len(vertices) or (lengths < 3).any():
        raise damaged("a vertex has fewer than three coordinates")
    mesh = RawMesh(leading_columns(values, lengths, 3))
    # A single object or material makes no region.
    used = [labels[index] for index in {element[2] for listed in elements.values() for element in listed}]
    telling = [key for key in _LABELS if key == b"g" or len({tuple(given[key]) for given in used}) > 1]
    names = [[name for key in telling for name in given[key]] for given in labels]
    for kind, listed in elements.items():
        _add_elements(mesh, kind, listed, names)
    announced = _FACE_COUNT.search(text[:1000])
    if announced and 0 < len(elements["polygon"]) < int(announced[1]) and b"# End of File" not in text:
        raise damaged(f"it announces {int(announced[1])} faces and holds {len(elements['polygon'])}")
    if mesh.blocks:
        last_line = text.rstrip().rpartition(b"\n")[2].lstrip()
        is_open = not _CLOSING.match(last_line)
        ends_in_line = not last_line.startswith(b"#") and not text.rstrip(b" \t").endswith(b"\n")
        if ends_in_line and len({word.count(b"/") for word in last_line.split()[1:]}) > 1:
            raise damaged("its last face is unfinished")
        check_open_end(mesh, ends_in_line=ends_in_line, ends_in_cells=is_open, closing="# end")
        merge_points(mesh)  # Exporters repeat the vertices along creases and texture seams.
    return mesh


def _statements(text: bytes) -> tuple[list[bytes], dict[str, list[_Statement]], list[_Labels]]:
    vertices: list[bytes] = []
    elements: dict[str, list[_Statement]] = defaultdict(list)
    labels: list[_Labels] = [{key: [] for key in _LABELS}]
    for line in re.sub(rb"(?<!\S)#.*", b"", text).replace(b"\\\n", b" ").replace(b"\t", b" ").split(b"\n"):
        keyword, _, rest = line.strip().partition(b" ")
        if keyword == b"v":
            vertices.append(rest)
        elif keyword in _KINDS:
            elements[_KINDS[keyword]].append((rest, len(vertices), len(labels) - 1))
        elif keyword in _LABELS:
            names = decode(rest).split() if keyword == b"g" else [decode(rest)]
            labels.append({**labels[-1], keyword: [name for name in names if name not in ("", "default")]})
        elif keyword in _FREE_FORM:
            raise InputError(f'its "{decode(keyword)}" statements cannot be read. Export it as polygons.')
        elif keyword and keyword not in _IGNORED:
            raise damaged(f"{decode(keyword[:20])!r} is no statement of OBJ")
    return vertices, elements, labels


def _add_elements(mesh: RawMesh, kind: str, elements: list[_Statement], names: list[list[str]]) -> None:
    texts, known, labels = zip(*elements, strict=True)
    values, lengths = parse_rows(re.sub(rb"/\S*", b"", b"\n".join(texts)), "a face")
    if len(lengths) != len(texts):
        raise damaged("a face has no vertices")
    nodes = whole(values, "a face")
    # Negative numbers count back from the latest vertex.
    nodes = np.where(nodes < 0, nodes + np.repeat(known, lengths), nodes - 1)
    starts, label_of = np.cumsum(lengths) - lengths, np.array(labels)
    for length, chosen in rows_by_value(lengths):
        for block, rows in add_pieces(mesh, kind, nodes[starts[chosen, None] + np.arange(length)]):
            members = defaultdict(list)
            for label, part in rows_by_value(label_of[chosen[rows]]):
                for name in names[label]:
                    members[name].append(part)
            for name, parts in members.items():
                add_to_group(block.groups, name, np.concatenate(parts))
