"""XDMF 2 and 3: unstructured grids, their sets, and further grids that tag cells or facets."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.mesh.formats.common.cursor import Cursor, Fields
from fracpde.mesh.formats.common.elements import (
    add_cells,
    add_note,
    add_numbered_groups,
    add_to_group,
    merge_points,
)
from fracpde.mesh.formats.common.materials import add_material_groups
from fracpde.mesh.formats.common.polygons import Pieces, add_pieces
from fracpde.mesh.formats.common.text import are_whole, damaged, parse_numbers, plain_bytes, whole
from fracpde.mesh.raw import RawMesh
from fracpde.support.limits import require_memory

# Topology -> its code in a mixed list, the shape, and the number of nodes (0: the file tells).
_TOPOLOGIES = {
    "polyvertex": (1, "polyvertex", 0), "polyline": (2, "polyline", 0), "polygon": (3, "polygon", 0),
    "triangle": (4, "triangle", 3), "quadrilateral": (5, "quad", 4), "tetrahedron": (6, "tetra", 4),
    "pyramid": (7, "pyramid", 5), "wedge": (8, "wedge", 6), "hexahedron": (9, "hexahedron", 8),
    "edge3": (34, "line", 3), "quadrilateral9": (35, "quad", 9), "triangle6": (36, "triangle", 6),
    "quadrilateral8": (37, "quad", 8), "tetrahedron10": (38, "tetra", 10), "pyramid13": (39, "pyramid", 13),
    "wedge15": (40, "wedge", 15), "wedge18": (41, "wedge", 18), "hexahedron20": (48, "hexahedron", 20),
    "hexahedron27": (50, "hexahedron", 27),
}  # fmt: skip
_BY_CODE = {code: (shape, width) for code, shape, width in _TOPOLOGIES.values()}
_SHORT_NAMES = {
    "tri6": "triangle6", "quad8": "quadrilateral8", "quad9": "quadrilateral9", "tet10": "tetrahedron10",
    "hex20": "hexahedron20", "hex27": "hexahedron27",
}  # fmt: skip
_INCLUDE = "{*}include"


def read(path: Path) -> RawMesh:
    root = ElementTree.fromstring(plain_bytes(path.read_bytes()))
    if root.tag != "Xdmf":
        raise InputError("this is no XDMF file: its root is not <Xdmf>. Save it again.")
    _resolve_positions(root)
    reader = _Reader(root, path.parent)
    for domain in root.findall("Domain"):
        for grid in reader.grids(domain):
            reader.add_grid(grid)
    if len(reader.offsets) > 1:
        merge_points(reader.mesh)
    return reader.mesh


def _resolve_positions(root: Element) -> None:
    """Replace each include that counts its way to a part of a grid, as in element(/1/1/2), by that part."""
    found = []
    for parent in root.iter():
        for position, include in enumerate(parent):
            pointer = re.fullmatch(r"element\(/1((?:/\d+)+)\)", include.get("xpointer", "").strip())
            if pointer and not include.get("href"):
                target = root
                for number in map(int, pointer[1].split("/")[1:]):
                    if not 1 <= number <= len(target):
                        raise damaged(f"it refers to {pointer[0]}, which is not there")
                    target = target[number - 1]
                found.append((parent, position, target))
    for parent, position, target in found:
        if target.tag in ("Geometry", "Topology", "Attribute", "Set", "DataItem"):
            parent[position] = target


class _Reader:
    def __init__(self, root: Element, folder: Path) -> None:
        self.root, self.folder = root, folder
        self.mesh = RawMesh(np.empty((0, 3)))
        self.offsets: dict[bytes, int] = {}
        self.topologies: dict[tuple[int, Element], Pieces] = {}

    def grids(self, parent: Element) -> Iterator[Element]:
        grids = parent.findall("Grid")
        if parent.get("CollectionType", "").lower() == "temporal" and len(grids) > 1:
            add_note(self.mesh, f"it has {len(grids)} time steps; the last one was read.")
            grids = grids[-1:]
        for grid in grids:
            yield from self.grids(grid) if grid.find("Grid") is not None else [grid]

    def add_grid(self, grid: Element) -> None:
        points = self._points(self._part(grid, "Geometry"))
        if points.tobytes() not in self.offsets:
            self.offsets[points.tobytes()] = len(self.mesh.points)
            self.mesh.points = np.vstack([self.mesh.points, points])
            for name, values in self.mesh.point_data.items():
                padding = np.full((len(points), *values.shape[1:]), np.nan)
                self.mesh.point_data[name] = np.concatenate([values, padding])
        offset, topology = self.offsets[points.tobytes()], self._part(grid, "Topology")
        is_tagging = (
            bool(self.topologies) and len(self.offsets) == 1 and (offset, topology) not in self.topologies
        )
        if (offset, topology) not in self.topologies:
            self.topologies[offset, topology] = self._add_topology(topology, offset, len(points))
        pieces = self.topologies[offset, topology]
        for attribute in grid.findall("Attribute"):
            self._add_attribute(attribute, pieces, slice(offset, offset + len(points)), is_tagging)
        add_material_groups(RawMesh(points, [block for block, _ in pieces if not block.groups]))
        for number, subset in enumerate(grid.findall("Set"), 1):
            self._add_set(subset, subset.get("Name", str(number)), pieces, offset)

    def _add_set(self, subset: Element, name: str, pieces: Pieces, offset: int) -> None:
        kind = subset.get("SetType", subset.get("Type", "")).lower()
        members = whole(self._values(subset).ravel(), f'the set "{name}"')
        if kind == "node":
            add_to_group(self.mesh.node_sets, name, members + offset)
        elif kind == "cell":
            if not np.isin(members, np.concatenate([rows for _, rows in pieces])).all():
                raise damaged(f'the set "{name}" refers to a cell that is not there')
            for block, rows in pieces:
                add_to_group(block.groups, name, np.flatnonzero(np.isin(rows, members)))
        else:
            add_note(self.mesh, f'the {kind} set "{name}" was not read. Save it as a grid of facets.')

    def _add_attribute(self, attribute: Element, pieces: Pieces, nodes: slice, is_tagging: bool) -> None:
        name, centre = attribute.get("Name", "array"), attribute.get("Center", "Node").lower()
        if centre not in ("node", "cell"):
            add_note(self.mesh, f'the array "{name}" is left out: it lies neither on nodes nor on cells.')
            return
        count = nodes.stop - nodes.start if centre == "node" else 1 + max(rows.max() for _, rows in pieces)
        values = self._values(attribute)
        if values.size % count or not values.size:
            raise damaged(f'the array "{name}" has {values.size} values for {count} items')
        values = values.ravel() if values.size == count else values.reshape(count, -1)
        if centre == "node":
            empty = np.full((len(self.mesh.points), *values.shape[1:]), np.nan)
            self.mesh.point_data.setdefault(name, empty)[nodes] = values
            return
        for block, rows in pieces:
            block.data[name] = values[rows]
            # FEniCS saves tags, under any name, as a further grid on the same points.
            if is_tagging and values.ndim == 1 and are_whole(values):
                add_numbered_groups(block, values[rows].astype(np.int64))

    def _part(self, grid: Element, tag: str) -> Element:
        """The grid's own Topology or Geometry, or the one that it points to."""
        if (own := grid.find(tag)) is not None:
            return self._follow(own)
        for include in grid.findall(_INCLUDE):
            if tag in (pointer := include.get("xpointer", "")) and not include.get("href"):
                path = pointer.removeprefix("xpointer(").removesuffix(")")
                return self._find(re.sub(r"\*\[self::.*\]$", tag, path))
        raise damaged(f"a grid has no {tag}")

    def _follow(self, element: Element) -> Element:
        reference = element.get("Reference")
        return self._find((element.text or "") if reference == "XML" else reference) if reference else element

    def _find(self, path: str) -> Element:
        found = self.root.find("." + path.strip().removeprefix("/Xdmf"))
        if found is None:
            raise damaged(f"it refers to {path.strip()}, which is not there")
        return found

    def _points(self, geometry: Element) -> Array:
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        if kind in ("X_Y", "X_Y_Z"):
            points = np.column_stack([self._item(item).ravel() for item in geometry.findall("DataItem")])
        elif kind in ("X", "XY", "XYZ"):
            points = self._values(geometry).reshape(-1, len(kind))
        else:
            raise InputError(f"XDMF's structured geometry {kind} cannot be read. Save the mesh as VTU.")
        return np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])

    def _add_topology(self, topology: Element, offset: int, points: int) -> Pieces:
        kind = topology.get("TopologyType", topology.get("Type", "")).lower().replace("_", "")
        kind = _SHORT_NAMES.get(kind, kind)
        if kind != "mixed" and kind not in _TOPOLOGIES:
            raise InputError(f'XDMF\'s topology "{kind}" cannot be read. Save the mesh as VTU.')
        values = whole(self._values(topology), "a topology")
        if kind == "mixed":
            parts = _split_mixed(values)
        else:
            _, shape, width = _TOPOLOGIES[kind]
            cells = values.reshape(-1, width or int(topology.get("NodesPerElement") or values.shape[-1]))
            parts = [(shape, cells, np.arange(len(cells)))]
        count = sum(len(rows) for *_, rows in parts)
        if count != int(topology.get("NumberOfElements", count)):
            raise damaged("a topology does not hold as many cells as it announces")
        pieces = []
        for shape, cells, rows in parts:
            cells = cells - int(topology.get("BaseOffset", 0))
            if cells.size and not 0 <= cells.min() <= cells.max() < points:
                raise damaged("a cell refers to a node that is not there")
            if shape.startswith("poly"):
                pieces += [(block, rows[own]) for block, own in add_pieces(self.mesh, shape, cells + offset)]
            else:
                pieces.append((add_cells(self.mesh, shape, cells + offset), rows))
        return pieces

    def _values(self, parent: Element) -> Array:
        if (item := parent.find("DataItem")) is None:
            raise damaged(f"a {parent.tag} has no DataItem")
        return self._item(item)

    def _item(self, item: Element) -> Array:
        item = self._follow(item)
        if (form := item.get("ItemType", "Uniform")).lower() != "uniform":
            raise InputError(f"XDMF's {form} items cannot be read. Save the mesh as VTU.")
        shape = [int(length) for length in item.get("Dimensions", "").split()]
        kind = item.get("NumberType", item.get("DataType", "Float")).lower()
        text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
        if storage == "XML":
            values = parse_numbers(text.encode(), "a DataItem")
            values = values if kind == "float" else whole(values, "a DataItem")
        elif storage == "HDF":
            values = self._from_hdf(text)
        else:
            byte_order = ">" if item.get("Endian") == "Big" else "<"
            code = "f" if kind == "float" else "u" if kind.startswith("u") else "i"
            size = item.get("Precision", "1" if "char" in kind else "4")
            data = self._beside(text).read_bytes()[int(item.get("Seek", 0)) :]
            values = Cursor(data, text, byte_order).take(int(np.prod(shape)), code + size)
        if shape and values.size != np.prod(shape):
            raise damaged(f"a DataItem has {values.size} values, but announces {item.get('Dimensions')}")
        return values.reshape(shape or values.shape)

    def _from_hdf(self, text: str) -> Array:
        """Read "file:dataset", or the part of it that "|starts:strides:counts:shape" selects."""
        address, _, selection = text.partition("|")
        name, _, key = address.rpartition(":")
        axes = zip(*(map(int, part.split()) for part in selection.split(":")[:3]), strict=True)
        slab = tuple(slice(start, start + stride * count, stride) for start, stride, count in axes)
        import h5py  # It may be missing, and a file without HDF5 data needs none.

        with h5py.File(self._beside(name), "r") as file:
            dataset = file[key]
            size = np.broadcast_to(0, dataset.shape)[slab].size
            require_memory(size * dataset.dtype.itemsize, f"the array {key}", "Use a coarser mesh.")
            return dataset[slab]

    def _beside(self, name: str) -> Path:
        for path in (self.folder / name, self.folder / Path(name).name):
            if path.is_file():
                return path
        raise InputError(f"its data file {name} is missing. Keep that file beside this one.")


def _split_mixed(values: Indices) -> list[tuple[str, Indices, Indices]]:
    """The shape, the nodes and the positions in the list, for each form of cell."""
    cursor = Cursor.from_numbers(values.ravel(), "a mixed topology")

    def describe() -> tuple[Fields, list[int]]:
        (code,) = cursor.integers("i8")
        if code not in _BY_CODE:
            raise InputError(f"XDMF's cell type {code} cannot be read. Use cells of order 1 or 2.")
        width = _BY_CODE[code][1]
        return [("i8", 1 if width else 2), ("i8", width or cursor.integers("i8")[0])], [0]

    forms = list(cursor.records(None, describe))
    starts = np.sort(np.concatenate([own for own, _ in forms]))
    return [(_BY_CODE[head[0, 0]][0], cells, np.searchsorted(starts, own)) for own, (head, cells) in forms]
