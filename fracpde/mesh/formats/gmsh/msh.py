"""Gmsh's MSH 2.2, 4.0 and 4.1, as text or binary."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.mesh.formats.common.cursor import Cursor, Fields
from fracpde.mesh.formats.common.elements import (
    DIMENSIONS,
    Numbering,
    add_cells,
    add_note,
    add_to_group,
    rows_by_value,
)
from fracpde.mesh.formats.common.text import damaged, decode, plain_bytes
from fracpde.mesh.formats.gmsh.omissions import note_omissions
from fracpde.mesh.raw import RawMesh

# Gmsh's element type -> number of nodes. Types above 19 are of third order and up.
_NODE_COUNTS = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 137: 16},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 99: 32, 100: 44, 101: 56},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 111: 24, 112: 33, 113: 42},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 120: 91, 125: 21, 126: 29, 127: 37},
}
_ELEMENTS = {code: (shape, count) for shape, counts in _NODE_COUNTS.items() for code, count in counts.items()}
_SECTION = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
_NAME = re.compile(rb'\s*(\d+)\s+(-?\d+)\s+(?:"(.*)"[^"]*|"?(.*?)\s*)')
# With NumPy 2, meshio writes the values of arrays as np.float64(0.5).
_NUMPY_REPR = re.compile(rb"np\.\w+\(([^()]*)\)")

Entity = tuple[int, int]
"""The dimension and the tag of a part of the geometry, or of a physical group."""


@dataclass
class _Elements:
    tags: Indices
    nodes: Indices
    physical: dict[int, Indices]


def read(path: Path) -> RawMesh:
    data = plain_bytes(path.read_bytes())
    if data.lstrip().startswith((b"(", b"$NOD")):
        kind = "Fluent" if data.lstrip().startswith(b"(") else "MSH 1"
        raise InputError(f"{kind} files cannot be read. Save the mesh as MSH 4.1, VTU or Abaqus.")
    if b"$MeshFormat" not in data:
        raise InputError("this is no Gmsh mesh, or it is cut short: it has no $MeshFormat. Save it again.")
    reader = _Reader()
    for name, body in _sections(data):
        reader.read_section(name, body)
    return reader.mesh()


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    position = data.index(b"$MeshFormat")
    while match := _SECTION.match(data, position):
        closing = b"$End" + match[1]
        end = data.find(closing, match.end())
        if end < 0:
            raise damaged(f"${match[1].decode()} has no {closing.decode()}")
        yield match[1].decode(), data[match.end() : end]
        position = end + len(closing)
    if data[position:].strip():
        raise damaged("it has text outside its sections")


def _element(code: int) -> tuple[str, int]:
    if code not in _ELEMENTS:
        raise InputError(
            f"Gmsh's element type {code} (of an order above 5, or a polygon) cannot be read. "
            "Save the mesh with Mesh.ElementOrder = 1 or 2."
        )
    return _ELEMENTS[code]


class _Reader:
    def __init__(self) -> None:
        self.version, self.binary, self.byte_order = 0.0, False, "<"
        self.aliases: dict[str, str] = {}
        self.names: dict[Entity, str] = {}
        self.geometry: set[Entity] = set()
        self.meshed: set[Entity] = set()
        self.physical: dict[Entity, list[int]] = {}
        self.parents: dict[Entity, Entity] = {}
        self.ghosts: set[int] = set()
        self.partitions = 0
        self.partitions_of: dict[Entity, list[int]] = {}
        self.nodes: list[tuple[Indices, Array]] = []
        self.elements: dict[int, list[_Elements]] = defaultdict(list)
        self.views: dict[tuple[str, str], dict[int, list[list[Array]]]] = defaultdict(dict)
        self.notes: list[str] = []

    def read_section(self, name: str, body: bytes) -> None:
        legacy = self.version < 3
        match name:
            case "MeshFormat":
                self._read_format(body)
            case "PhysicalNames":
                self._read_names(body)
            case "Entities" | "PartitionedEntities" if not legacy:
                self._read_entities(self._cursor(name, body), partitioned=name != "Entities")
            case "Nodes" | "ParametricNodes" if legacy:
                self._read_legacy_nodes(name, body)
            case "Nodes":
                self._read_nodes(self._cursor(name, body))
            case "Elements" if legacy:
                self._read_legacy_elements(body)
            case "Elements":
                self._read_elements(self._cursor(name, body, np.int64))
            case "NodeData" | "ElementData":
                self._read_view(name, body)
            case "ElementNodeData":
                self.notes.append("its $ElementNodeData were not read. Save them as node or element data.")

    def _cursor(self, name: str, body: bytes, dtype: type = np.float64) -> Cursor:
        if self.binary:
            return Cursor(body, f"${name}", self.byte_order, self.aliases)
        return Cursor.from_text(body, f"${name}", dtype)

    def _read_format(self, body: bytes) -> None:
        line, _, one = body.partition(b"\n")
        version, binary, size = Cursor.from_text(line, "$MeshFormat").take(3, "f8")
        if not (2 <= version < 3 or version in (4, 4.1)):
            raise InputError(f"MSH version {version:g} cannot be read. Save the mesh as MSH 4.1 or 2.2.")
        self.version, self.binary = version, binary != 0
        self.byte_order = "<" if one.startswith(b"\1") else ">"
        if self.binary and (size not in (4, 8) or one[:4] not in (b"\1\0\0\0", b"\0\0\0\1")):
            raise damaged("$MeshFormat does not describe its binary numbers")
        self.aliases = {"size": f"i{size:.0f}", "tag": f"i{size:.0f}" if version == 4.1 else "i4"}

    def _read_names(self, body: bytes) -> None:
        count, *lines = body.strip().splitlines() or [b""]
        matches = [_NAME.fullmatch(line) for line in lines if line.strip()]
        if count.strip() != b"%d" % len(matches) or not all(matches):
            raise damaged("$PhysicalNames does not list the names that it announces")
        self.names.update({(int(m[1]), abs(int(m[2]))): decode(m[3] or m[4] or b"") for m in matches if m})

    def _read_entities(self, cursor: Cursor, *, partitioned: bool) -> None:
        if partitioned:
            self.partitions, ghosts = cursor.integers("size", "size")
            self.ghosts = set(cursor.table(ghosts, [("i4", 2)])[0][:, 0].tolist())
        for dimension, count in enumerate(cursor.take(4, "size").tolist()):
            for _ in range(count):
                entity = (dimension, *cursor.integers("i4"))
                self._read_entity(cursor, (entity[0], entity[1]), partitioned=partitioned)
        cursor.finish()

    def _read_entity(self, cursor: Cursor, entity: Entity, *, partitioned: bool) -> None:
        if partitioned:
            dimension, tag = cursor.integers("i4", "i4")
            self.parents[entity] = (dimension, tag)
            self.partitions_of[entity] = cursor.counted("size", "i4").tolist()
        else:
            self.geometry.add(entity)
        cursor.take(3 if entity[0] == 0 and self.version == 4.1 else 6, "f8")
        # A negative tag only turns the orientation.
        self.physical[entity] = np.abs(cursor.counted("size", "i4")).tolist()
        if entity[0] > 0:
            cursor.counted("size", "i4")

    def _blocks(self, cursor: Cursor) -> Iterator[tuple[Entity, int, int]]:
        """The entity, the kind and the length of each block of nodes or elements."""
        blocks, total = cursor.take(4 if self.version == 4.1 else 2, "size").tolist()[:2]
        for _ in range(blocks):
            first, second, kind, count = cursor.integers("i4", "i4", "i4", "size")
            yield (first, second) if self.version == 4.1 else (second, first), kind, count
            total -= count
        cursor.finish()
        if total:
            raise damaged(f"{cursor.what} does not hold as many items as it announces")

    def _read_nodes(self, cursor: Cursor) -> None:
        for (dimension, _), parametric, count in self._blocks(cursor):
            coordinates = [("f8", 3), ("f8", dimension if parametric else 0)]
            if self.version == 4.1:
                tags, (points, _) = cursor.take(count, "tag"), cursor.table(count, coordinates)
            else:
                tags, points, _ = cursor.table(count, [("tag", 1), *coordinates])
            self.nodes.append((tags.ravel(), points))

    def _read_elements(self, cursor: Cursor) -> None:
        for entity, code, count in self._blocks(cursor):
            shape, width = _element(code)
            tags, nodes = cursor.table(count, [("tag", 1), ("tag", width)])
            if DIMENSIONS[shape] != entity[0]:
                raise damaged(f"a {shape} lies in a part of dimension {entity[0]}")
            parent = self.parents.get(entity, entity)
            is_ghost = entity[1] in self.ghosts and entity not in self.physical
            # Interfaces between partitions inherit groups of a higher dimension, and are left out.
            if is_ghost or parent[0] > entity[0] or not count:
                continue
            self.meshed |= {entity, parent}
            physical = self.physical.get(entity) or self.physical.get(parent, [])
            self.elements[code].append(
                _Elements(tags[:, 0], nodes, dict.fromkeys(physical, np.arange(count)))
            )

    def _legacy_cursor(self, name: str, body: bytes, dtype: type) -> tuple[int, Cursor]:
        count, _, rest = body.lstrip().partition(b"\n")
        return Cursor.from_text(count, f"${name}").integers("i4")[0], self._cursor(name, rest, dtype)

    def _read_legacy_nodes(self, name: str, body: bytes) -> None:
        count, cursor = self._legacy_cursor(name, body, np.float64)
        fields = [("i4", 1), ("f8", 3)]

        def parametric() -> tuple[Fields, list[int]]:
            dimension = int(cursor.table(1, [*fields, ("i4", 1)])[2][0, 0])
            return [*fields, ("i4", 1), ("i4", 1), ("f8", dimension % 3)], [2]

        if name == "Nodes":
            tables = [cursor.table(count, fields)]
        else:
            tables = [table for _, table in cursor.records(count, parametric)]
        self.nodes += [(table[0][:, 0], table[1]) for table in tables]
        cursor.finish()

    def _read_legacy_elements(self, body: bytes) -> None:
        count, cursor = self._legacy_cursor("Elements", body, np.int64)

        def text_record() -> tuple[Fields, list[int]]:
            _, code, labels = cursor.take(3, "i4").tolist()
            return [("i4", 1), ("i4", 2), ("i4", labels), ("i4", _element(code)[1])], [1]

        def binary_record() -> tuple[Fields, list[int]]:
            code, length, labels = cursor.take(3, "i4").tolist()
            if length < 1 or labels < 0:
                raise damaged("$Elements holds an impossible count")
            return [("i4", 3), ("i4", length * (1 + labels + _element(code)[1]))], [0]

        for _, table in cursor.records(None, binary_record if self.binary else text_record):
            if self.binary:
                code, _, width = table[0][0].tolist()
                tags, labels, nodes = np.hsplit(
                    table[1].reshape(-1, 1 + width + _element(code)[1]), [1, 1 + width]
                )
            else:
                code, (tags, _, labels, nodes) = int(table[1][0, 0]), table
            physical = dict(rows_by_value(np.abs(labels[:, 0]))) if labels.size else {}
            physical.pop(0, None)
            self.elements[code].append(_Elements(tags[:, 0], nodes, physical))
            count -= len(tags)
        cursor.finish()
        if count:
            raise damaged("$Elements does not hold as many items as it announces")

    def _read_view(self, section: str, body: bytes) -> None:
        header = []
        for _ in ("strings", "reals", "integers"):
            line, _, body = body.partition(b"\n")
            count = Cursor.from_text(line, f"${section}").integers("i4")[0]
            *lines, body = body.split(b"\n", max(count, 0))
            header.append(lines)
        name = decode(header[0][0].strip().strip(b'"')) if header[0] else section
        step, components, count = Cursor.from_text(b" ".join(header[2]), f"${section}").take(3, "i4").tolist()
        if not self.binary:
            body = _NUMPY_REPR.sub(rb"\1", body)
        cursor = self._cursor(section, body)
        # Tags take four bytes here even in MSH 4.1, though not every writer knows.
        wide = self.binary and len(body) >= count * 8 * (1 + components)
        table = cursor.table(count, [("i8" if wide else "i4", 1), ("f8", components)])
        cursor.finish()
        if count:
            self.views[section, name].setdefault(step, []).append(table)

    def mesh(self) -> RawMesh:
        if not self.nodes or not self.elements:
            raise InputError(
                "it holds no elements: it is cut short, or was saved before meshing. "
                "Mesh the geometry (gmsh -2 or -3) and save it again."
            )
        tags, points = (np.concatenate(column) for column in zip(*self.nodes, strict=True))
        numbering = Numbering(tags, "node")
        mesh = RawMesh(points, notes=self.notes)
        element_tags = [
            self._add_block(mesh, code, parts, numbering) for code, parts in self.elements.items()
        ]
        self._add_views(mesh, tags, element_tags)
        present = {number for entity in self.meshed for number in self.partitions_of.get(entity, [])}
        if 0 < len(present) < self.partitions:
            mesh.notes.append(
                f"it holds only {len(present)} of the mesh's {self.partitions} partitions. "
                "Save the mesh with Mesh.PartitionSplitMeshFiles = 0."
            )
        note_omissions(mesh, self.geometry, self.meshed, set(self.names.values()))
        return mesh

    def _add_block(self, mesh: RawMesh, code: int, parts: list[_Elements], numbering: Numbering) -> Indices:
        shape = _element(code)[0]
        nodes = numbering[np.concatenate([part.nodes for part in parts])]
        block = add_cells(mesh, shape, nodes, high_order=code > 19)
        members, offset = defaultdict(list), 0
        for part in parts:
            for tag, rows in part.physical.items():
                members[tag].append(rows + offset)
            offset += len(part.tags)
        for tag in sorted(members):
            name = self.names.get((DIMENSIONS[shape], tag)) or str(tag)
            add_to_group(block.groups, name, np.concatenate(members[tag]))
        return np.concatenate([part.tags for part in parts])

    def _add_views(self, mesh: RawMesh, node_tags: Indices, element_tags: list[Indices]) -> None:
        for (section, name), steps in self.views.items():
            if len(steps) > 1:
                add_note(mesh, f'the array "{name}" has {len(steps)} time steps; the last one was read.')
            tags, values = (np.concatenate(column) for column in zip(*steps[max(steps)], strict=True))
            tags, first = np.unique(tags, return_index=True)  # Partitions repeat the nodes that they share.
            numbering = Numbering(tags, "item")
            # The extra row serves the items that have no value.
            values = np.vstack([values[first], np.full(values.shape[1], np.nan)])
            values = values[:, 0] if values.shape[1] == 1 else values
            if section == "NodeData":
                mesh.point_data[name] = values[numbering.find(node_tags)]
                continue
            for block, block_tags in zip(mesh.blocks, element_tags, strict=True):
                if (rows := numbering.find(block_tags)).max() >= 0:
                    block.data[name] = values[rows]
