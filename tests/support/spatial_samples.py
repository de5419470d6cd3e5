"""Meshes with named groups, and answers from the Laplace domain."""

from dataclasses import replace

import meshio
import mpmath
import numpy as np
import skfem

import fracpde as fp
from fracpde.mesh.read import as_mesh

DIMENSIONS = {"line": 1, "triangle": 2, "quad": 2, "tetra": 3, "hexahedron": 3}
SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))

_CLASSES = {
    "line": skfem.MeshLine1,
    "triangle": skfem.MeshTri1,
    "quad": skfem.MeshQuad1,
    "tetra": skfem.MeshTet1,
    "hexahedron": skfem.MeshHex1,
}


def unit(cell_type, cells, across=None):
    """The unit line, square or cube. Its regions "near" and "far" meet at the boundary "middle", x = 1/2."""
    dimension = DIMENSIONS[cell_type]
    counts = [cells, *[across or cells] * (dimension - 1)]
    mesh = _CLASSES[cell_type].init_tensor(*(np.linspace(0, 1, count + 1) for count in counts))
    planes = {name: (axis, end) for axis in range(dimension) for end, name in enumerate(SIDES[axis])}
    facets = {
        name: mesh.facets_satisfying(lambda x, axis=axis, at=at: np.isclose(x[axis], at))
        for name, (axis, at) in (planes | {"middle": (0, 0.5)}).items()
    }
    regions = {"near": lambda x: x[0] < 0.5, "far": lambda x: x[0] > 0.5}
    return as_mesh(mesh.with_boundaries(facets).with_subdomains(regions))


def warped(mesh):
    """The same body and groups, with cells that are distorted inside it, and at degree 2 curved."""
    points, dimension = mesh.points.copy(), mesh.dimension
    for axis in range(dimension):
        along, beside = mesh.points[:, axis], mesh.points[:, (axis + 1) % dimension]
        points[:, axis] += 0.03 * np.sin(2 * np.pi * along) * np.cos(1 + 2 * beside)
    return replace(mesh, points=points)


def disc(refinements):
    return as_mesh(skfem.MeshTri2.init_circle(refinements))


def ball(cells_along_radius):
    """Curved tetrahedra: a cube whose concentric shells are blown up to spheres."""
    # Mirroring the diagonals in each octant keeps every cell from having two faces on the sphere.
    octant = fp.box(1.0, cells_along_radius).with_degree(2)
    signs = np.array(list(np.ndindex(2, 2, 2))) * 2 - 1
    points = (signs[:, None] * octant.points).reshape(-1, 3) + 0.0
    cells = np.concatenate([octant.cells + k * len(octant.points) for k in range(8)])
    points, numbers = np.unique(points, axis=0, return_inverse=True)
    lengths = np.linalg.norm(points, axis=1, keepdims=True)
    shells = np.abs(points).max(axis=1, keepdims=True)
    points = points * (1 - shells + shells**2 / np.where(lengths > 0, lengths, 1))
    return from_cells(points, "tetra10", numbers.ravel()[cells])


def sphere(refinements):
    """The unit sphere's surface, in curved triangles."""
    solid = ball(1)
    surface = from_cells(solid.points, "triangle6", solid.outer_facets.nodes, trim=True).refine(refinements)
    return replace(surface, points=surface.points / np.linalg.norm(surface.points, axis=1, keepdims=True))


def from_cells(points, cell_type, cells, trim=False, **groups):
    if trim:
        used, numbers = np.unique(cells, return_inverse=True)
        points, cells = points[used], numbers.reshape(cells.shape)
    return as_mesh(meshio.Mesh(points, [(cell_type, cells)], **groups))


def invert(transform, t):
    with mpmath.workdps(20):
        return float(mpmath.invertlaplace(transform, t))


def solve(mesh, end=1.0, steps=200, *, degree=None, mass="consistent", axisymmetric=False, run=None, **field):
    """Solve for the one field u. `run` has further keywords of `fp.solve`."""
    problem = fp.Problem(mesh, {"u": fp.Field(**field)}, degree=degree, mass=mass, axisymmetric=axisymmetric)
    return fp.solve(problem, end=end, **({"steps": steps} if steps else {}), **(run or {}))


def steady(mesh, **keywords):
    """Steps so long that the time derivative vanishes."""
    return solve(mesh, 1e14, 4, order=1, run={"times": [1e14]}, **keywords)


def inflows(solution):
    return {name.split(":")[2]: column for name, column in solution.series.items() if ":inflow:" in name}
