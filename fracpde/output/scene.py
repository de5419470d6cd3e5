"""A mesh as a viewer sees it: x to the right, y up, z towards the eye."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.mesh.mesh import Mesh

if TYPE_CHECKING:
    import pyvista

_FLAT = 1e-9
_EYE = np.array([1.0, 0.75, 0.65])
# Just off the centre, where many meshes have a plane of nodes.
_CORNER = (1e-5, 1e-5, 1e-5)


@dataclass(frozen=True)
class View:
    basis: Array
    """Rows: right, up, towards the eye."""
    axes: str
    """The coordinates that vary, if the mesh lies along one axis or in the plane of two. Else empty."""

    @classmethod
    def of(cls, mesh: Mesh) -> "View":
        extent = np.ptp(mesh.points, axis=0)
        varies = extent > _FLAT * extent.max()
        if not varies.all():
            return cls(np.eye(3)[np.argsort(~varies, kind="stable")], "".join(np.array(list("xyz"))[varies]))
        spread, directions = np.linalg.eigh(np.cov(mesh.points.T / extent.max()))
        is_flat = spread[0] < 1e-4 * spread[2] and abs(directions[:, 0] @ _EYE) < 0.5
        eye = _EYE + np.copysign(1, directions[:, 0] @ _EYE) * directions[:, 0] if is_flat else _EYE
        right = np.cross([0.0, 0.0, 1.0], eye)
        basis = np.array([right, np.cross(eye, right), eye])
        return cls(basis / np.linalg.norm(basis, axis=1, keepdims=True), "")


@dataclass(frozen=True)
class Scene:
    points: Array
    """In the coordinates of the view."""
    cells: Indices
    """Segments or triangles."""
    values: Array
    """Shape (frames, points)."""


def make_scene(mesh: Mesh, view: View, values: Array) -> Scene:
    """Lines and surfaces are shown whole; a solid loses the corner that is nearest to the eye."""
    if mesh.dimension == 1:
        pairs = [[0, 1]] if mesh.degree == 1 else [[0, 2], [2, 1]]
        return Scene(mesh.points @ view.basis.T, mesh.cells[:, pairs].reshape(-1, 2), values)
    import meshio
    import pyvista

    # VTK's filters have absolute tolerances, so they get a mesh of unit size about the origin.
    size = np.ptp(mesh.points, axis=0).max()
    centre = (mesh.points.min(axis=0) + mesh.points.max(axis=0)) / 2
    grid = pyvista.from_meshio(meshio.Mesh((mesh.points - centre) / size, [(mesh.cell_type, mesh.cells)]))
    grid.point_data["values"] = values.T
    surface = (_cut_away(grid) if mesh.dimension == 3 else _outer_surface(grid)).triangulate()
    points = (np.asarray(surface.points, dtype=float) * size + centre) @ view.basis.T
    shown = np.asarray(surface.point_data["values"]).reshape(len(points), -1).T
    return Scene(points, np.array(surface.regular_faces), shown)


def _cut_away(grid: "pyvista.UnstructuredGrid") -> "pyvista.PolyData":
    """The faces of a solid without its octant of positive x, y and z."""
    pieces, rest = [], _outer_surface(grid)
    for axis in "xyz":
        pieces.append(_side(rest, axis, below=True))
        rest = _side(rest, axis, below=False)
        face = grid.slice(axis, origin=_CORNER, generate_triangles=True)
        for other in "xyz".replace(axis, ""):
            face = _side(face, other, below=False)
        pieces.append(face)
    first, *others = (piece for piece in pieces if piece.n_cells)
    return first.append_polydata(*others).clean(tolerance=1e-9, polys_to_lines=False)


def _side(surface: "pyvista.PolyData", axis: str, below: bool) -> "pyvista.PolyData":
    return surface.clip(axis, origin=_CORNER, invert=below) if surface.n_cells else surface


def _outer_surface(grid: "pyvista.UnstructuredGrid") -> "pyvista.PolyData":
    """Through VTK itself, because the options of pyvista's method differ between its releases."""
    import pyvista
    from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter

    surface = vtkDataSetSurfaceFilter()
    surface.SetInputData(grid)
    surface.Update()
    return pyvista.PolyData(surface.GetOutput())
