"""A mesh as a viewer sees it: x to the right, y up, z towards the eye."""

from dataclasses import dataclass

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.mesh.mesh import Mesh

_FLAT = 1e-9
_EYE = np.array([1.0, 0.75, 0.65])
# Beyond this, whole cells are left out in place of being cut, which is quicker and looks the same.
_MOST_CELLS_TO_CUT = 200_000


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
    if mesh.dimension == 3 and grid.n_cells <= _MOST_CELLS_TO_CUT:
        grid = grid.triangulate().clip_box((1e-6, 1, 1e-6, 1, 1e-6, 1), invert=True)
    elif mesh.dimension == 3:
        grid = grid.extract_cells((grid.cell_centers().points < 0).any(axis=1))
    surface = pyvista.wrap(_outer_surface(grid)).triangulate()
    points = (np.asarray(surface.points, dtype=float) * size + centre) @ view.basis.T
    shown = np.asarray(surface.point_data["values"]).reshape(len(points), -1).T
    return Scene(points, np.array(surface.regular_faces), shown)


def _outer_surface(grid: object) -> object:
    from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter

    surface = vtkDataSetSurfaceFilter()
    surface.SetInputData(grid)
    surface.Update()
    return surface.GetOutput()
