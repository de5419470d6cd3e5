"""VTK's legacy and XML formats, through VTK's own readers."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkOutputWindow, vtkStringOutputWindow, vtkVersion
from vtkmodules.vtkFiltersCore import vtkAppendFilter
from vtkmodules.vtkIOLegacy import vtkDataSetReader
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.mesh.formats.common.elements import add_note, check_open_end, merge_points, rows_by_value
from fracpde.mesh.formats.common.materials import add_material_groups
from fracpde.mesh.formats.common.text import damaged, decode, plain_bytes
from fracpde.mesh.formats.common.vtk_cells import add_vtk_cells
from fracpde.mesh.raw import RawMesh
from fracpde.support.limits import require_memory

_LEGACY_COUNTS = re.compile(
    rb"\n(?:POINTS|CELLS|CELL_TYPES|POLYGONS|LINES|VERTICES|TRIANGLE_STRIPS) +(\d+)(?: +(\d+))?"
)
_REAL_ARRAY = re.compile(
    rb"\n[ \t]*(?:(?:POINT|CELL)_DATA +(?P<items>\d+)|[A-Z_].* (?:float|double)\b.*)", re.I
)
_XML_COUNTS = re.compile(rb'NumberOf(?:Points|Cells|Polys|Lines|Verts|Strips)="\s*(\d+)')
_MOST_COMPRESSION = 10_000
_BYTES_PER_CELL = 500
_DUPLICATE_OR_HIDDEN = 1 | 32
_EMPTY_CELL = 0


def read(path: Path) -> RawMesh:
    original = path.read_bytes()
    data = plain_bytes(original).lstrip()
    is_legacy = data[:14].lower() == b"# vtk datafile"
    if not is_legacy and b"<VTKFile" not in data[:4096]:
        raise InputError("this is no VTK file, or it is cut short within its header. Save it again.")
    if not is_legacy and b"</VTKFile>" not in data[-4096:]:
        raise damaged("it does not end with </VTKFile>")
    counts = [b"0", *sum(_LEGACY_COUNTS.findall(data), ())] if is_legacy else _XML_COUNTS.findall(data)
    largest = max((int(count[:30] or 0) for count in counts), default=0)
    if largest > len(data) * (1 if is_legacy else _MOST_COMPRESSION):
        raise damaged(f"it announces {largest} items in {len(data)} bytes")
    is_legacy_text = is_legacy and bool(re.search(rb"\n\s*ASCII", data[:1024], re.I))
    if is_legacy_text:
        _check_last_array(data)
    with tempfile.TemporaryDirectory() as folder:
        if data != original:
            path = Path(folder) / path.name
            path.write_bytes(re.sub(rb"\A<\?xml.*?\?>", b"", data))  # It may name the old encoding.
        mesh = _convert(_load(path, is_legacy))
    if not is_legacy and data.count(b"<Piece") > 1:
        merge_points(mesh)
    if is_legacy_text and not data[-1:].isspace():
        check_open_end(mesh, ends_in_line=True, ends_in_cells=False)
    return mesh


def _check_last_array(text: bytes) -> None:
    """VTK does not notice when the text ends within an array of reals, and makes up the rest."""
    items, last = 0, None
    for mark in _REAL_ARRAY.finditer(text):
        items, last = (int(mark["items"]), None) if mark["items"] else (items, mark)
    if last is None:
        return
    match last[0].upper().split():
        case [b"POINTS", count, _]:
            expected = 3 * int(count)
        case [b"X_COORDINATES" | b"Y_COORDINATES" | b"Z_COORDINATES", count, _]:
            expected = int(count)
        case [b"VECTORS" | b"NORMALS", _, _]:
            expected = 3 * items
        case [b"TENSORS", _, _]:
            expected = 9 * items
        case [b"SCALARS", _, _, *components]:
            expected = items * int(components[0] if components else 1) + 2  # with its LOOKUP_TABLE line
        case [_, components_each, count, _] if components_each.isdigit() and count.isdigit():
            expected = int(components_each) * int(count)
        case _:
            return
    if len(text[last.end() :].split(None, expected)) < expected:
        raise damaged(f'it ends within the array "{decode(last[0])}"')


def _load(path: Path, is_legacy: bool) -> Any:
    """The file as an unstructured grid. VTK reports faults only in its output, and goes on."""
    window, previous = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    vtkOutputWindow.SetInstance(window)
    try:
        reader: Any = vtkDataSetReader() if is_legacy else vtkXMLGenericDataObjectReader()
        for kind in ("Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields"):
            if is_legacy:
                getattr(reader, f"ReadAll{kind}On")()
        reader.SetFileName(str(path))
        reader.Update()
    finally:
        vtkOutputWindow.SetInstance(previous)
    if output := window.GetOutput():
        lines = (decode(output) if isinstance(output, bytes) else output).strip().splitlines()
        complaint = re.sub(r"^vtk\w+ \(\w+\): ", "", lines[min(1, len(lines) - 1)])
        raise damaged(f"VTK says {complaint[:200].strip()!r}")
    grid = reader.GetOutputDataObject(0)
    if grid is None or not grid.IsA("vtkDataSet") or not grid.GetNumberOfCells():
        raise InputError("it holds no single mesh with cells, or is cut short. Save it again as VTU.")
    if grid.IsA("vtkUnstructuredGrid"):
        return grid
    cells = grid.GetNumberOfCells()
    require_memory(cells * _BYTES_PER_CELL, f"its {cells} cells", "Use a coarser mesh.")
    append = vtkAppendFilter()
    append.AddInputData(grid)
    append.Update()
    return append.GetOutput()


def _convert(grid: Any) -> RawMesh:
    mesh = RawMesh(vtk_to_numpy(grid.GetPoints().GetData()).astype(float))
    mesh.point_data = _arrays(mesh, grid.GetPointData(), len(mesh.points))
    mesh.point_data.pop("vtkGhostType", None)
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray()).astype(np.int64)
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    is_renamed = (vtkVersion.GetVTKMajorVersion(), vtkVersion.GetVTKMinorVersion()) >= (9, 6)
    types = grid.GetCellTypes() if is_renamed else grid.GetCellTypesArray()
    codes, lengths = vtk_to_numpy(types).astype(np.int64), np.diff(offsets)
    if len(codes) != len(lengths) or lengths.min() < 0 or offsets[0] != 0 or offsets[-1] != len(nodes):
        raise damaged("its cells do not match their types or offsets")
    data = _arrays(mesh, grid.GetCellData(), len(codes))
    ghosts = data.pop("vtkGhostType", np.zeros(len(codes))).astype(int) & _DUPLICATE_OR_HIDDEN
    real = np.flatnonzero((ghosts == 0) & ((codes != _EMPTY_CELL) | (lengths > 0)))
    if len(real) < len(codes):
        add_note(
            mesh, f"{len(codes) - len(real)} cells that it marks as ghosts, hidden or empty are left out."
        )
    for key, chosen in rows_by_value(lengths[real] * 256 + codes[real]):
        length, code = divmod(key, 256)
        cells = nodes[offsets[real[chosen], None] + np.arange(length)]
        for block, rows in add_vtk_cells(mesh, code, cells):
            block.data = {name: values[real[chosen[rows]]] for name, values in data.items()}
    add_material_groups(mesh)
    return mesh


def _arrays(mesh: RawMesh, attributes: Any, count: int) -> dict[str, Array]:
    arrays = {}
    for index in range(attributes.GetNumberOfArrays()):
        array = attributes.GetAbstractArray(index)
        name = array.GetName() or f"array{index}"
        name = decode(name) if isinstance(name, bytes) else name
        if array.GetNumberOfTuples() != count:
            raise damaged(f'the array "{name}" has {array.GetNumberOfTuples()} values in place of {count}')
        if array.IsNumeric() and not array.IsA("vtkBitArray"):
            arrays[name] = vtk_to_numpy(array).copy()
        else:
            add_note(mesh, f'the array "{name}" is left out: it does not hold numbers.')
    return arrays
