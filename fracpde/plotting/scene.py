"""The visible part of a mesh, in camera coordinates: x to the right, y up, z towards the eye."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.mesh.geometry import varying_axes
from fracpde.mesh.mesh import Mesh
from fracpde.model.checks import numbers_in

if TYPE_CHECKING:
    import pyvista

_LEAST_TILT = 1e-9
_EYE = np.array([1.0, 0.75, 0.85])
# Just off the centre, where many meshes have a plane of nodes.
_OFF_CENTRE = 1e-5
_LIGHT, _DARKEST = np.array([-0.35, 0.55, 0.76]), 0.66
_CREASE_DEGREES = 35
_PARTING = 1e-3
_MOST_SMOOTHED_CELLS = 30_000
_PIECES_OF_A_LINE = 8


@dataclass(frozen=True)
class View:
    basis: Array
    """Rows: right, up, towards the eye."""
    axes: str
    """The coordinates that vary, if the mesh lies along one axis or in the plane of two. Else empty."""
    cut: bool = True
    """Whether a solid loses the corner that is nearest to the eye."""

    @classmethod
    def of(cls, mesh: Mesh, eye: Sequence[float] | None = None, cut: bool = True) -> "View":
        """`eye` is the direction from which a mesh in space is seen, with z up."""
        extent = np.ptp(mesh.points, axis=0)
        varies = varying_axes(mesh.points, mesh.dimension)
        if not varies.all():
            return cls(np.eye(3)[np.argsort(~varies, kind="stable")], "".join(np.array(list("xyz"))[varies]))
        towards = (
            _default_eye(mesh.points / extent.max()) if eye is None else np.array(numbers_in(eye, "eye"))
        )
        if len(towards) != 3 or not towards.any():
            raise InputError(f"eye: {eye!r} is no direction. Give three numbers, such as 1, 1, 1.")
        towards = towards / np.abs(towards).max()
        right = np.cross([0, 0, 1] if np.abs(towards[:2]).max() > _LEAST_TILT else [0, 1, 0], towards)
        basis = np.array([right, np.cross(towards, right), towards])
        return cls(basis / np.linalg.norm(basis, axis=1, keepdims=True), "", cut)

    @property
    def is_graph(self) -> bool:
        """Whether a field is drawn as a curve over one axis."""
        return len(self.axes) == 1


def _default_eye(points: Array) -> Array:
    """Look from above a corner, but never along a plane that holds the mesh."""
    spread, directions = np.linalg.eigh(np.cov(points.T))
    slant = directions[:, 0] @ _EYE
    is_edge_on = spread[0] < 1e-4 * spread[2] and abs(slant) < 0.5
    return _EYE + np.copysign(1, slant) * directions[:, 0] if is_edge_on else _EYE


@dataclass(frozen=True)
class Scene:
    points: Array
    """In the coordinates of the view."""
    cells: Indices
    """Segments or triangles."""
    values: Array
    """Shape (frames, points)."""
    shade: Array
    """The brightness of each point, from 0 to 1."""


def make_scene(mesh: Mesh, view: View, values: Array) -> Scene:
    """What can be seen of some frames of values, with shape (frames, nodes)."""
    if mesh.dimension == 1:
        ends = _segments(mesh.cells, np.column_stack([mesh.points @ view.basis.T, values.T]))
        ends = ends.reshape(-1, ends.shape[-1])
        return Scene(ends[:, :3], np.arange(len(ends)).reshape(-1, 2), ends[:, 3:].T, np.ones(len(ends)))
    import meshio
    import pyvista

    mesh = _smoothed(mesh, values)
    # VTK's filters have absolute tolerances, so they get a mesh of unit size about the origin.
    size = np.ptp(mesh.points, axis=0).max()
    centre = (mesh.points.min(axis=0) + mesh.points.max(axis=0)) / 2
    points = _parted(mesh) if mesh.dimension == 3 and view.cut else mesh.points
    grid = pyvista.from_meshio(meshio.Mesh((points - centre) / size, [(mesh.cell_type, mesh.cells)]))
    grid.point_data["values"] = mesh.point_data["values"]
    surface = _outer_surface(grid)
    if mesh.dimension == 3:
        surface = _front_faces(surface, view.basis[2])
        surface = _cut_away(grid, surface, view.basis[2]) if view.cut else surface
    if view.axes:
        shade = np.ones(surface.n_points)
    else:
        surface = surface.compute_normals(
            cell_normals=False, split_vertices=True, feature_angle=_CREASE_DEGREES
        )
        facing = np.abs(np.asarray(surface.point_data["Normals"]) @ view.basis.T @ _LIGHT)
        shade = _DARKEST + (1 - _DARKEST) * np.minimum(facing, 1)
    points = (np.asarray(surface.points, dtype=float) * size + centre) @ view.basis.T
    shown = np.asarray(surface.point_data["values"]).reshape(len(points), -1).T
    return Scene(points, np.array(surface.regular_faces), shown, shade)


def outlines(mesh: Mesh, view: View) -> tuple[Array, Array]:
    """The outer edges of a flat mesh, and those between its regions, each with shape (segments, 2, 2)."""
    parts = [mesh, *(replace(mesh, cells=mesh.cells[cells]) for cells in mesh.regions.values() if len(cells))]
    edges = np.concatenate([part.outer_facets.nodes for part in parts])
    first = np.unique(np.sort(edges[:, :2], axis=1), axis=0, return_index=True)[1]
    outer, points = mesh.outer_facets.nodes, mesh.points @ view.basis[:2].T
    return _segments(outer, points), _segments(edges[first[first >= len(outer)]], points)


def _segments(lines: Indices, data: Array) -> Array:
    """The nodes' data at both ends of straight pieces that follow lines of either degree."""
    if lines.shape[1] == 2:
        return data[lines]
    s = np.linspace(0, 1, _PIECES_OF_A_LINE + 1)
    along = np.column_stack([(1 - s) * (1 - 2 * s), s * (2 * s - 1), 4 * s * (1 - s)]) @ data[lines]
    return np.stack([along[:, :-1], along[:, 1:]], axis=2).reshape(-1, 2, data.shape[1])


def _smoothed(mesh: Mesh, values: Array) -> Mesh:
    """Cells are drawn as a few flat pieces, so those that are curved or bilinear are split while few."""
    mesh = Mesh(mesh.points, mesh.cell_type, mesh.cells, point_data={"values": values.T})
    for _ in range(0 if mesh.cell_type in ("triangle", "tetra") else 2):
        if len(mesh.cells) * 2**mesh.dimension <= _MOST_SMOOTHED_CELLS:
            mesh = mesh.refine()
    return mesh


def _parted(mesh: Mesh) -> Array:
    """Draw nodes that coincide a little into their cells. VTK's clipping would merge them and blur a jump."""
    _, places, counts = np.unique(mesh.points, axis=0, return_inverse=True, return_counts=True)
    is_double, points = counts[places.ravel()] > 1, mesh.points.copy()
    cells, corners = np.nonzero(is_double[mesh.cells])
    nodes = mesh.cells[cells, corners]
    points[nodes] += _PARTING * (mesh.points[mesh.cells[cells]].mean(axis=1) - points[nodes])
    return points


def _front_faces(surface: "pyvista.PolyData", eye: Array) -> "pyvista.PolyData":
    """Drop a solid's back faces, which could show through in the painter's algorithm."""
    faces: Array = surface.regular_faces
    a, b, c = np.asarray(surface.points)[faces].transpose(1, 0, 2)
    faces = faces[np.cross(b - a, c - a) @ eye > 0]
    used = np.unique(faces)
    renumbered: Array = np.searchsorted(used, faces)
    front = surface.from_regular_faces(surface.points[used], renumbered)
    front.point_data["values"] = surface.point_data["values"][used]
    return front


def _cut_away(
    grid: "pyvista.UnstructuredGrid", boundary: "pyvista.PolyData", eye: Array
) -> "pyvista.PolyData":
    """Remove the octant nearest to the eye from a solid's boundary, and add the three cut faces."""
    signs = np.where(eye < 0, -1.0, 1.0)
    normals, corner = np.diag(signs), _OFF_CENTRE * signs

    def side(surface: "pyvista.PolyData", normal: Array) -> "pyvista.PolyData":
        return surface.clip(normal, origin=corner, invert=False) if surface.n_cells else surface

    pieces = []
    for axis, normal in enumerate(normals):
        pieces.append(side(boundary, -normal))
        boundary = side(boundary, normal)
        face = grid.slice(normal, origin=corner, generate_triangles=True)
        pieces.append(side(side(face, normals[axis - 1]), normals[axis - 2]))
    first, *others = (piece for piece in pieces if piece.n_cells)
    return first.append_polydata(*others).clean(tolerance=1e-9, polys_to_lines=False).triangulate()


def _outer_surface(grid: "pyvista.UnstructuredGrid") -> "pyvista.PolyData":
    """Call VTK directly, because the options of pyvista's method differ between its releases."""
    import pyvista
    from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter

    surface = vtkDataSetSurfaceFilter()
    surface.SetInputData(grid)
    surface.Update()
    return pyvista.PolyData(surface.GetOutput()).triangulate()
