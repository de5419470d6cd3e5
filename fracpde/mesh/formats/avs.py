"""AVS UCD, as LaGriT and FEHM write it. The material numbers become groups."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.mesh.formats.common.elements import Numbering, add_cells, add_note, add_numbered_groups
from fracpde.mesh.formats.common.text import damaged, decode, load_text, parse_numbers, whole
from fracpde.mesh.raw import RawMesh

_CELLS = {
    b"pt": ("vertex", 1), b"line": ("line", 2), b"tri": ("triangle", 3), b"quad": ("quad", 4),
    b"tet": ("tetra", 4), b"pyr": ("pyramid", 5), b"prism": ("wedge", 6), b"hex": ("hexahedron", 8),
}  # fmt: skip


def read(path: Path) -> RawMesh:
    text = load_text(path)
    lines = (line for line in text.split(b"\n") if line.strip() and not line.lstrip().startswith(b"#"))
    (counts,) = whole(_table(_take(lines, 1), 5, "the first line"), "the first line").tolist()
    nodes = _table(_take(lines, counts[0]), 4, "the list of nodes")
    numbering = Numbering(whole(nodes[:, 0], "the list of nodes"), "node")
    rows_of_kind = defaultdict(list)
    for line in _take(lines, counts[1]):
        label, material, kind, corners = line.split(None, 3)
        rows_of_kind[kind.lower()].append(b" ".join([label, material, corners]))
    mesh, labels = RawMesh(nodes[:, 1:]), []
    for kind, rows in rows_of_kind.items():
        if kind not in _CELLS:
            raise InputError(f'the cell type "{decode(kind)}" cannot be read. Save first-order cells.')
        shape, width = _CELLS[kind]
        table = whole(_table(rows, 2 + width, "the list of cells"), "the list of cells")
        # A pyramid lists its apex first.
        block = add_cells(mesh, shape, numbering[np.roll(table[:, 2:], -(shape == "pyramid"), axis=1)])
        add_numbered_groups(block, table[:, 1])
        labels.append(table[:, 0])
    if counts[2]:
        mesh.point_data = _arrays(lines, whole(nodes[:, 0], "the list of nodes"))
    if counts[3]:
        ends = np.cumsum([len(part) for part in labels])[:-1]
        for name, values in _arrays(lines, np.concatenate(labels)).items():
            for block, part in zip(mesh.blocks, np.split(values, ends), strict=True):
                block.data[name] = part
    if not text[-1:].isspace():
        add_note(mesh, "the file may be cut short: its last line does not end in a line break.")
    return mesh


def _take(lines: Iterator[bytes], count: int) -> list[bytes]:
    if len(taken := list(islice(lines, count))) < count:
        raise damaged("it has fewer lines than it announces")
    return taken


def _table(rows: list[bytes], width: int, what: str) -> Array:
    values = parse_numbers(b" ".join(rows), what)
    if len(values) != len(rows) * width:
        raise damaged(f"a line of {what} does not have {width} numbers")
    return values.reshape(-1, width)


def _arrays(lines: Iterator[bytes], labels: Indices) -> dict[str, Array]:
    """Read the widths of the arrays, a line "name, unit" for each, and a line for each of `labels`."""
    _, *widths = whole(parse_numbers(_take(lines, 1)[0], "the data"), "the data").tolist()
    names = [decode(line.partition(b",")[0]) for line in _take(lines, len(widths))]
    table = _table(_take(lines, len(labels)), 1 + sum(widths), "the data")
    table = table[Numbering(whole(table[:, 0], "the data"), "row of data")[labels], 1:]
    parts = np.split(table, np.cumsum(widths)[:-1], axis=1)
    return {name: part if part.shape[1] > 1 else part[:, 0] for name, part in zip(names, parts, strict=True)}
