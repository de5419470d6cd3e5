"""Exodus II: blocks, element, side and node sets, attributes, and variables at the last time."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.mesh.cleanup.blocks import dimension_of
from fracpde.mesh.formats.common.elements import (
    SIDES,
    add_cells,
    add_note,
    add_sides,
    add_to_group,
    check_nodes,
    rows_by_value,
    shape_of,
)
from fracpde.mesh.formats.common.text import damaged, decode
from fracpde.mesh.raw import Block, RawMesh
from fracpde.support.limits import require_memory

_SHAPES = {
    "SPH": "vertex", "CIR": "vertex", "BAR": "line", "BEA": "line", "TRU": "line", "EDG": "line",
    "ROD": "line", "LIN": "line", "TRI": "triangle", "QUA": "quad", "SHE": "quad", "TET": "tetra",
    "PYR": "pyramid", "WED": "wedge", "HEX": "hexahedron",
}  # fmt: skip
_SOLID_SIDES = {
    "tetra": "013 123 032 021",
    "pyramid": "014 124 234 304 0321",
    "wedge": "0143 1254 0352 021 345",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
}
_PADDING = 2**16


def read(path: Path) -> RawMesh:
    with _open(path) as file:
        if "num_nodes" not in file.dimensions:
            raise InputError("this netCDF file holds no Exodus mesh. Save the mesh again.")
        return _Reader(file).read()


def _open(path: Path) -> netCDF4.Dataset:
    data = path.read_bytes()
    if not data.startswith((b"CDF", b"\x89HDF")):
        raise InputError("this is no Exodus file: it is not in netCDF. Save it again.")
    if data.startswith(b"CDF"):
        # Classic netCDF reads past the end of a file without complaint; truncation shows in the values.
        if _last_values(data + bytes(_PADDING)) != _last_values(data + b"\1" * _PADDING):
            raise damaged("it ends before its last variable")
        data += bytes(_PADDING)
    return _dataset(data)


def _dataset(data: bytes) -> netCDF4.Dataset:
    file = netCDF4.Dataset("mesh", memory=data)
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    return file


def _last_values(data: bytes) -> list[bytes]:
    try:
        with _dataset(data) as file:
            return [np.asarray(v[(-1,) * v.ndim]).tobytes() for v in file.variables.values() if v.size]
    except (OSError, RuntimeError, IndexError):
        raise damaged("it ends before its last variable") from None


@dataclass
class _Sides:
    """The same side of some elements of one block, in the side set `name`."""

    name: str
    block: Block
    kind: str
    rows: Indices
    side: int

    def corners(self, *, is_shell: bool) -> str | None:
        shape = shape_of(self.block.cell_type)
        table = (_SOLID_SIDES.get(shape) or SIDES[shape]).split()
        if is_shell:
            table = ["0123"[: len(table)]] * 2 + table
        return table[self.side - 1] if 1 <= self.side <= len(table) else None


class _Reader:
    def __init__(self, file: netCDF4.Dataset) -> None:
        self.file, self.variables = file, file.variables
        axes = [self._array(name) for name in ("coordx", "coordy", "coordz") if name in self.variables]
        points = np.column_stack(axes) if axes else self._array("coord").T
        self.dimension = points.shape[1]
        self.mesh = RawMesh(np.pad(points.astype(float), [(0, 0), (0, 3 - self.dimension)]))
        self.blocks: list[tuple[int, Block, str]] = []
        self.elements = 0

    def read(self) -> RawMesh:
        for number, name in self._entities("eb", "num_el_blk", "connect"):
            self._add_block(number, name)
        if "num_elem" in self.file.dimensions and self.elements != len(self.file.dimensions["num_elem"]):
            raise damaged("its blocks do not hold as many elements as it announces")
        for number, name in self._entities("els", "num_elem_sets", "elem_els"):
            for block, _, rows, _ in self._locate(self._array(f"elem_els{number}")):
                add_to_group(block.groups, name, rows)
        self._add_side_sets()
        for number, name in self._entities("ns", "num_node_sets", "node_ns"):
            check_nodes(self.mesh, nodes := self._array(f"node_ns{number}").astype(np.int64) - 1)
            add_to_group(self.mesh.node_sets, name, nodes)
        for number, name in enumerate(self._names("name_nod_var"), 1):
            if self._has(f"vals_nod_var{number}"):
                self.mesh.point_data[name] = self._last_step(f"vals_nod_var{number}")
            elif self._has("vals_nod_var"):
                self.mesh.point_data[name] = self._last_step("vals_nod_var")[number - 1]
        return self.mesh

    def _add_block(self, number: int, name: str) -> None:
        kind = str(self.variables[f"connect{number}"].getncattr("elem_type")).upper()
        if kind[:3] not in _SHAPES:
            raise InputError(f"Exodus elements of the type {kind} cannot be used. Split them into simplices.")
        cells, shape = self._array(f"connect{number}").astype(np.int64) - 1, _SHAPES[kind[:3]]
        if kind.startswith("SHE"):
            is_line = self.dimension == 2 and cells.shape[1] <= 3
            shape = "line" if is_line else "triangle" if cells.shape[1] in (3, 6) else "quad"
        block = add_cells(self.mesh, shape, cells)
        block.groups[name] = np.arange(len(cells))
        for column, attribute in enumerate(self._names(f"attrib_name{number}")):
            if attribute:
                block.data[attribute] = self._array(f"attrib{number}")[:, column]
        for index, variable in enumerate(self._names("name_elem_var"), 1):
            if self._has(f"vals_elem_var{index}eb{number}"):
                block.data[variable] = self._last_step(f"vals_elem_var{index}eb{number}")
        self.blocks.append((self.elements, block, kind))
        self.elements += len(cells)

    def _add_side_sets(self) -> None:
        found = []
        for number, name in self._entities("ss", "num_side_sets", "elem_ss"):
            numbers = self._array(f"side_ss{number}")
            for block, kind, rows, chosen in self._locate(self._array(f"elem_ss{number}")):
                for side, part in rows_by_value(numbers[chosen]):
                    found.append(_Sides(name, block, kind, rows[part], side))
        flat = [sides for sides in found if dimension_of(sides.block) == 2]
        kinds = {sides.kind for sides in flat}
        shells = {kind: self._counts_faces([sides for sides in flat if sides.kind == kind]) for kind in kinds}
        for sides in found:
            corners = sides.corners(is_shell=shells.get(sides.kind, False))
            if corners is None:
                raise damaged(f'the side set "{sides.name}" names side {sides.side} of a {sides.kind}')
            add_sides(self.mesh, sides.block, sides.rows, corners, sides.name)

    def _counts_faces(self, found: list[_Sides]) -> bool:
        """Whether sides 1 and 2 of this type of flat element are its faces, as a shell's, or edges.

        Writers disagree, above all on TRI3 in space. Where both readings are possible, the one holds
        that puts more of the sides on the rim of the mesh.
        """
        kind = found[0].kind
        if any(sides.corners(is_shell=False) is None for sides in found):
            return True
        if "SHE" in kind and self.dimension == 3:
            return True
        if "SHE" not in kind and (self.dimension == 2 or kind.startswith("QUA")):
            return False
        edges = [
            block.cells[:, list(map(int, edge))]
            for _, block, _ in self.blocks
            if dimension_of(block) == 2
            for edge in SIDES[shape_of(block.cell_type)].split()
        ]
        keys, counts = np.unique(self._edge_keys(np.concatenate(edges)), return_counts=True)
        rim = keys[counts == 1]

        def on_rim(is_shell: bool) -> int:
            tables = [(sides, sides.corners(is_shell=is_shell) or "") for sides in found]
            ends = [s.block.cells[s.rows][:, list(map(int, edge))] for s, edge in tables if len(edge) == 2]
            return sum(int(np.isin(self._edge_keys(part), rim).sum()) for part in ends)

        # A set of faces, read as edges, would lie mostly inside.
        inside = sum(len(sides.rows) for sides in found) - on_rim(False)
        if all(sides.side <= 2 for sides in found):
            return inside > 0 and self.dimension == 3 and bool(np.ptp(self.mesh.points[:, 2]))
        return on_rim(True) > on_rim(False)

    def _edge_keys(self, ends: Indices) -> Indices:
        return ends.min(axis=1) * len(self.mesh.points) + ends.max(axis=1)

    def _locate(self, elements: Indices) -> Iterator[tuple[Block, str, Indices, Array]]:
        """Each block that has some of `elements`, its type, their rows in it, and which they are."""
        if elements.min() < 1 or elements.max() > self.elements:
            raise damaged("a set refers to an element that is not there")
        for first, block, kind in self.blocks:
            chosen = (elements > first) & (elements <= first + len(block.cells))
            yield block, kind, elements[chosen].astype(np.int64) - first - 1, chosen

    def _entities(self, prefix: str, dimension: str, content: str) -> Iterator[tuple[int, str]]:
        """The position and the name (or else the id) of each block or set that is not empty."""
        count = len(self.file.dimensions.get(dimension, ()))
        ids = self._array(f"{prefix}_prop1").tolist() if self._has(f"{prefix}_prop1") else []
        names = dict(enumerate(self._names(f"{prefix}_names")))
        for index in range(min(count, len(ids) or len(self.variables))):
            if self._has(f"{content}{index + 1}"):
                yield index + 1, names.get(index) or str(ids[index] if ids else index + 1)

    def _has(self, name: str) -> bool:
        return name in self.variables and self.variables[name].size > 0

    def _array(self, name: str) -> Array:
        if name not in self.variables:
            raise damaged(f"it lacks the variable {name}")
        require_memory(8.0 * self.variables[name].size, f"its variable {name}", "Use a coarser mesh.")
        return self.variables[name][...]

    def _last_step(self, name: str) -> Array:
        if (steps := self.variables[name].shape[0]) > 1:
            add_note(self.mesh, f"its variables have {steps} time steps; the last one was read.")
        return self.variables[name][-1]

    def _names(self, name: str) -> list[str]:
        return [decode(row.tobytes()) for row in self._array(name)] if self._has(name) else []
