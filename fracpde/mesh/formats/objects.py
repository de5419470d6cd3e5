"""Meshes that meshio and scikit-fem hold in memory."""

from typing import TYPE_CHECKING

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.mesh.formats.common.elements import (
    CORNERS,
    SIDE_SHAPES,
    add_cells,
    add_note,
    add_to_group,
    shape_of,
)
from fracpde.mesh.formats.common.materials import add_material_groups
from fracpde.mesh.formats.common.polygons import Pieces, add_pieces
from fracpde.mesh.formats.common.text import whole
from fracpde.mesh.formats.common.vtk_cells import add_vtk_cells
from fracpde.mesh.raw import RawMesh

if TYPE_CHECKING:
    import meshio
    import skfem

_VTK_CODES = {
    "pixel": 8, "voxel": 11, "VTK_LAGRANGE_CURVE": 68, "VTK_LAGRANGE_TRIANGLE": 69,
    "VTK_LAGRANGE_QUADRILATERAL": 70, "VTK_LAGRANGE_TETRAHEDRON": 71, "VTK_LAGRANGE_HEXAHEDRON": 72,
    "VTK_LAGRANGE_WEDGE": 73,
}  # fmt: skip
_SKFEM_SHAPES = {
    "RefLine": ("line", [0, 1]),
    "RefTri": ("triangle", [0, 1, 2]),
    "RefQuad": ("quad", [0, 1, 2, 3]),
    "RefTet": ("tetra", [0, 1, 2, 3]),
    "RefWedge": ("wedge", [0, 1, 2, 3, 4, 5]),
    "RefHex": ("hexahedron", [0, 3, 6, 2, 1, 5, 7, 4]),
}


def from_meshio(source: "meshio.Mesh") -> RawMesh:
    mesh = RawMesh(_points(np.asarray(source.points)))
    mesh.point_data = _arrays(mesh, source.point_data, len(mesh.points))
    mesh.point_data.pop("gmsh:dim_tags", None)
    for name, nodes in source.point_sets.items():
        add_to_group(mesh.node_sets, str(name), _members(nodes, len(mesh.points), name))
    for index, cells in enumerate(source.cells):
        if not len(cells):
            continue
        data = _arrays(mesh, {name: parts[index] for name, parts in source.cell_data.items()}, len(cells))
        groups = _cell_sets(source, index)
        for block, rows in _add_meshio_cells(mesh, cells.type, cells.data):
            block.data = {name: values[rows] for name, values in data.items()}
            for name, members in groups.items():
                add_to_group(block.groups, name, np.flatnonzero(np.isin(rows, members)))
    # meshio keeps the names of Gmsh's groups as name -> (tag, dimension).
    names = {
        (int(value[1]), int(value[0])): str(name)
        for name, value in source.field_data.items()
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu"
    }
    if not hasattr(source, "cell_tags"):
        add_material_groups(mesh, names)
    for family, groups_of_family in getattr(source, "point_tags", {}).items():
        for name in groups_of_family:
            add_to_group(mesh.node_sets, name, np.flatnonzero(source.point_data["point_tags"] == family))
    return mesh


def _cell_sets(source: "meshio.Mesh", index: int) -> dict[str, Indices]:
    """The sets of one block, and the groups of its families if it came from a MED file."""
    groups: dict[str, Indices] = {}
    for name, parts in source.cell_sets.items():
        if not str(name).startswith("gmsh:") and index < len(parts) and parts[index] is not None:
            add_to_group(groups, str(name), _members(parts[index], len(source.cells[index]), name))
    for family, names in getattr(source, "cell_tags", {}).items():
        for name in names:
            add_to_group(groups, name, np.flatnonzero(source.cell_data["cell_tags"][index] == family))
    return groups


def _add_meshio_cells(mesh: RawMesh, cell_type: str, cells: Array) -> Pieces:
    shape = shape_of(cell_type)
    if shape not in CORNERS and shape != "polygon" and cell_type not in _VTK_CODES:
        raise InputError(f"cells of the type {cell_type} cannot be used. Split them into tetrahedra.")
    cells = whole(np.asarray(cells), "a cell")
    if cell_type in _VTK_CODES:
        return add_vtk_cells(mesh, _VTK_CODES[cell_type], cells)
    if shape == "polygon":
        return add_pieces(mesh, shape, cells)
    return [(add_cells(mesh, shape, cells), np.arange(len(cells)))]


def from_skfem(source: "skfem.Mesh") -> RawMesh:
    if source.refdom.__name__ not in _SKFEM_SHAPES or type(source).__name__.endswith("DG"):
        raise InputError(f"a {type(source).__name__} cannot be used. Give a mesh whose cells share nodes.")
    shape, corners = _SKFEM_SHAPES[source.refdom.__name__]
    mesh = RawMesh(_points(source.doflocs.T))
    nodes = source.dofs.element_dofs.T
    block = add_cells(mesh, shape, nodes[:, [*corners, *range(len(corners), nodes.shape[1])]])
    for name, cells in (source.subdomains or {}).items():
        add_to_group(block.groups, str(name), _members(cells, len(nodes), name))
    for name, members in (source.boundaries or {}).items():
        facets = source.facets.T[_members(members, source.facets.shape[1], name)]
        for part in _faces(mesh.points, facets) if facets.shape[1] == 4 else [facets]:
            if len(part):
                side = add_cells(mesh, SIDE_SHAPES[part.shape[1] - 1], part)
                side.groups[str(name)] = np.arange(len(part))
    return mesh


def _faces(points: Array, facets: Indices) -> list[Indices]:
    """Triangles and quads from rows of four nodes in any order. The triangles of a wedge repeat a node."""
    facets = np.sort(facets)
    repeated = np.diff(facets, prepend=-1) == 0
    triangular = repeated.any(axis=1)
    # Of the three ways round four corners, the shortest does not cross itself.
    ways = facets[~triangular][:, [[0, 1, 2, 3], [0, 1, 3, 2], [0, 2, 1, 3]]]
    lengths = np.linalg.norm(points[ways] - points[np.roll(ways, 1, axis=2)], axis=3).sum(axis=2)
    quads = ways[np.arange(len(ways)), lengths.argmin(axis=1)]
    return [facets[triangular][~repeated[triangular]].reshape(-1, 3), quads]


def _points(points: Array) -> Array:
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or points.dtype.kind not in "iuf":
        raise InputError(f"its points have the shape {points.shape}. Give a row of 1 to 3 numbers for each.")
    return np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])


def _members(members: Array, count: int, name: str) -> Indices:
    members = np.asarray(members)
    members = (
        np.flatnonzero(members) if members.dtype == bool else whole(members.ravel(), f'the set "{name}"')
    )
    if members.size and not 0 <= members.min() <= members.max() < count:
        raise InputError(f'the set "{name}" has members that are not in the mesh. Number them from 0.')
    return members


def _arrays(mesh: RawMesh, arrays: dict[str, Array], count: int) -> dict[str, Array]:
    usable = {}
    for name, given in arrays.items():
        values = np.array(given)
        if values.dtype.kind in "biuf" and values.shape[:1] == (count,) and values.size:
            usable[str(name)] = values.reshape(count, -1) if values.size > count else values.ravel()
        else:
            add_note(mesh, f'the array "{name}" was left out: it does not give real numbers for every item.')
    return usable
