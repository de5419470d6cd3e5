from itertools import product
from math import factorial, prod

import numpy as np
import pytest
from mesh_samples import MESH_TYPES
from vtkmodules import vtkCommonDataModel as vtk

from fracpde.mesh.cells import ALL_TYPES, CELL_TYPES

VTK_CELLS = {
    "line": vtk.vtkLine,
    "line3": vtk.vtkQuadraticEdge,
    "triangle": vtk.vtkTriangle,
    "triangle6": vtk.vtkQuadraticTriangle,
    "quad": vtk.vtkQuad,
    "quad9": vtk.vtkBiQuadraticQuad,
    "tetra": vtk.vtkTetra,
    "tetra10": vtk.vtkQuadraticTetra,
    "hexahedron": vtk.vtkHexahedron,
    "hexahedron27": vtk.vtkTriQuadraticHexahedron,
    "wedge": vtk.vtkWedge,
    "wedge18": vtk.vtkBiQuadraticQuadraticWedge,
}


@pytest.mark.parametrize("name", VTK_CELLS)
def test_shape_functions_are_those_of_vtk(name):
    kind, point = ALL_TYPES[name], np.array([0.13, 0.29, 0.41])
    expected = [0.0] * len(kind.nodes)
    VTK_CELLS[name]().InterpolateFunctions(point, expected)
    assert kind.shape(point[: kind.dimension, None])[0][:, 0] == pytest.approx(expected, abs=1e-14)


@pytest.mark.parametrize("name", ALL_TYPES)
def test_shape_functions_are_nodal_and_have_their_gradients(name):
    kind = ALL_TYPES[name]
    assert np.array_equal(kind.shape(kind.nodes.T)[0], np.eye(len(kind.nodes)))
    X = kind.quadrature(3)[0]
    for axis, step in enumerate(1e-4 * np.eye(kind.dimension)[:, :, None]):
        difference = (kind.shape(X + step)[0] - kind.shape(X - step)[0]) / 2e-4
        assert kind.shape(X)[1][:, axis] == pytest.approx(difference, abs=1e-9)


@pytest.mark.parametrize("name", ["vertex", "line", "triangle", "quad", "tetra", "hexahedron"])
@pytest.mark.parametrize("order", range(8))
def test_quadrature_integrates_monomials_up_to_its_order(name, order):
    kind = CELL_TYPES[name]
    X, weights = kind.quadrature(order)
    assert (weights > 0).all()
    for powers in product(range(order + 1), repeat=kind.dimension):
        if not kind.is_simplex:
            exact = 1 / prod(power + 1 for power in powers)
        elif sum(powers) <= order:
            exact = prod(map(factorial, powers)) / factorial(sum(powers) + kind.dimension)
        else:
            continue
        assert np.prod(X.T ** np.array(powers), axis=1) @ weights == pytest.approx(exact, rel=1e-12)


@pytest.mark.parametrize("name", [name for name in MESH_TYPES if not name.startswith("line")])
def test_facets_are_cells_of_their_type_that_face_outwards(name):
    kind = CELL_TYPES[name]
    facet = CELL_TYPES[kind.facet_type]
    values, gradients = facet.with_degree(1).shape(facet.nodes.T)
    for nodes in kind.nodes[kind.facets]:
        corners = nodes[: facet.corners]
        assert np.array_equal(values.T @ corners, nodes)
        outwards = nodes.mean(axis=0) - kind.nodes.mean(axis=0)
        assert np.linalg.det(np.vstack([outwards, gradients[:, :, 0].T @ corners])) > 0
