import numpy as np
import pytest
from mesh_samples import (
    assert_conforming_unit_cell,
    assert_owners_have_their_facets,
    bulge,
    facets_on,
    grid,
    jacobians,
)

import fracpde as fp
from fracpde.mesh.cleanup.clean import clean
from fracpde.mesh.raw import Block, RawMesh
from fracpde.mesh.read import read_mesh

# Wedges lie with quadrilateral faces towards x, so these slabs all fit together.
MIXTURES = {
    "line line3": "line3",
    "quad8": "quad9",
    "quad quad8 quad9": "quad9",
    "triangle triangle6": "triangle6",
    "triangle quad": "triangle",
    "quad8 triangle quad": "triangle6",
    "hexahedron20": "hexahedron27",
    "hexahedron hexahedron27 hexahedron20": "hexahedron27",
    "wedge": "tetra",
    "pyramid": "tetra",
    "hexahedron wedge pyramid": "tetra",
    "hexahedron20 wedge15 pyramid13": "tetra10",
    "pyramid14 wedge18 hexahedron": "tetra10",
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("types", "expected"), MIXTURES.items())
def test_any_mixture_becomes_one_conforming_type(types, expected, seed):
    raw = grid(types.split(), 3, seed)
    for block in raw.blocks:
        block.data["slab"] = np.floor(3 * raw.points[block.cells, 0].mean(axis=1))
    raw.blocks += facets_on(raw, 0, 1, "end") + facets_on(raw, 0, 1 / 3, "interface")
    raw.point_data["x"] = raw.points[:, 0]
    mesh = clean(raw, "grid")
    assert mesh.cell_type == expected
    assert_conforming_unit_cell(mesh)
    assert_owners_have_their_facets(mesh)
    assert mesh.describe()["boundaries"] == pytest.approx({"end": 1, "interface": 1})
    assert np.array_equal(mesh.cell_data["slab"], np.floor(3 * mesh.points[mesh.cells, 0].mean(axis=1)))
    assert np.array_equal(mesh.regions["first"], np.flatnonzero(mesh.cell_data["slab"] == 0))
    assert np.allclose(mesh.point_data["x"], mesh.points[:, 0])


@pytest.mark.parametrize(
    "types", ["quad8", "quad8 triangle6", "hexahedron20", "hexahedron20 wedge15 pyramid13"]
)
def test_completing_and_splitting_keep_quadratic_geometry(types):
    raw = grid(types.split(), 3)
    raw.points = bulge(raw.points)
    mesh = clean(raw, "grid")
    assert mesh.measure == pytest.approx(1.25, rel=1e-13)
    assert mesh.describe()["regions"]["first"] == pytest.approx(1 / 3 + 1 / 36, rel=1e-13)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("name", "filling"),
    [
        ("quad", "0122 0233"),
        ("quad8", "0122 0023"),
        ("hexahedron", "01224566 02334677"),
        ("hexahedron20", "01224566 02334677"),
        ("hexahedron", "01238888 45678888 01548888 32678888 03748888 12658888"),
        ("hexahedron20", "01226666 01556666 03226666 03776666 04556666 04776666"),
    ],
)
def test_cells_collapsed_by_repeated_nodes_work(name, filling, seed):
    raw = grid([name], 2, seed, {name.rstrip("028"): filling})
    raw.blocks += facets_on(raw, 1, 0, "side")
    mesh = clean(raw, "grid")
    assert_conforming_unit_cell(mesh)
    assert mesh.describe()["boundaries"] == pytest.approx({"side": 1})


@pytest.mark.parametrize("seed", range(6))
def test_distorted_solids_split_into_positive_tetrahedra(seed):
    raw = grid(["hexahedron", "hexahedron", "hexahedron", "wedge"], 4, seed)
    inner = (np.abs(raw.points - 0.5) < 0.3).all(axis=1) & (raw.points[:, 0] < 0.6)
    raw.points[inner] += np.random.default_rng(seed).uniform(-0.075, 0.075, (inner.sum(), 3))
    for block in raw.blocks:
        block.groups.clear()
    assert_conforming_unit_cell(clean(raw, "grid"))


def test_a_split_that_changes_a_measure_warns():
    points = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0.2), (0, 1, 0), (0.5, 0.5, 1)])
    with pytest.warns(fp.FracpdeWarning, match="split into simplices.*the mesh from 0.31666"):
        clean(RawMesh(points, [Block("pyramid", np.arange(5)[None])]), "warped")


def test_a_quad_is_cut_through_its_flat_corner():
    points = np.array([(0, 0), (1, 0), (2, 0), (1, 5), (-1, 1)])
    raw = RawMesh(points, [Block("quad", np.array([[0, 1, 2, 3]])), Block("triangle", np.array([[0, 3, 4]]))])
    assert clean(raw, "kite").measure == pytest.approx(8)


def test_curvature_that_would_fold_a_piece_is_dropped_with_a_warning():
    points = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0.3), (1, 0.5), (0.5, 0.9), (0, 0.7), (2, 0.5)])
    raw = RawMesh(points, [Block("quad8", np.arange(8)[None]), Block("triangle", np.array([[1, 8, 2]]))])
    with pytest.warns(fp.FracpdeWarning, match=r"split into simplices.*from 1\.233333 to 1\.5"):
        assert (jacobians(clean(raw, "bent")) > 0).all()


def twisted_wedge(twist):
    angles = (np.arange(3) * 2 * np.pi / 3 + [[0], [twist]]).ravel()
    points = np.stack([np.cos(angles), np.sin(angles), [0, 0, 0, 1, 1, 1]], axis=1)
    return RawMesh(points, [Block("wedge", np.arange(6)[None])])


def test_a_solid_too_twisted_for_any_split_is_refused():
    with pytest.raises(fp.InputError, match="too distorted to be split"):
        clean(twisted_wedge(1.5), "twisted")


def test_a_solid_that_its_lowest_corner_does_not_see_whole_is_cut_from_inside():
    corners = [(1, 0, -1), (5, 0, 0), (4, 3, 1), (-1, 4, 0), (-1, -1, 4), (3, 0, 4), (3, 5, 3), (0, 3, 3)]
    hexahedron = Block("hexahedron", np.arange(8)[None])
    raw = RawMesh(
        np.vstack([corners, np.eye(4, 3) + 50]), [hexahedron, Block("tetra", np.arange(8, 12)[None])]
    )
    with pytest.warns(fp.FracpdeWarning, match="split into simplices"):
        mesh = clean(raw, "twisted")
    assert (jacobians(mesh) > 0).all()
    assert (len(mesh.points), len(mesh.cells), len(mesh.outer_facets)) == (8 + 1 + 4, 12 + 1, 12 + 4)


@pytest.fixture
def gmsh():
    try:
        import gmsh
    except (ImportError, OSError):
        pytest.skip("Gmsh does not load")
    gmsh.initialize(interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield gmsh
    gmsh.finalize()


@pytest.mark.parametrize("incomplete", [0, 1])
def test_a_curved_ring_of_hexahedra_and_wedges_keeps_the_measures_that_gmsh_gives(gmsh, incomplete, tmp_path):
    section = gmsh.model.occ.addRectangle(1, 0, 0, 1, 1)
    gmsh.model.occ.revolve([(2, section)], 0, 0, 0, 0, 1, 0, 2, [4], recombine=True)
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.setRecombine(2, section)
    for key, value in {
        "RecombinationAlgorithm": 0,
        "MeshSizeMax": 0.3,
        "SecondOrderIncomplete": incomplete,
    }.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.setOrder(2)
    expected = {2: 0, 3: 0}
    for dimension in expected:
        gmsh.model.addPhysicalGroup(
            dimension, [tag for _, tag in gmsh.model.getEntities(dimension)], name="all"
        )
        for kind in gmsh.model.mesh.getElementTypes(dimension):
            X, weights = gmsh.model.mesh.getIntegrationPoints(kind, "Gauss7")
            expected[dimension] += (
                gmsh.model.mesh.getJacobians(kind, X)[1].reshape(-1, len(weights)) @ weights
            ).sum()
    gmsh.write(str(tmp_path / "ring.msh"))
    mesh = read_mesh(tmp_path / "ring.msh")
    assert (mesh.cell_type, len(mesh.boundaries["all"])) == ("tetra10", len(mesh.outer_facets))
    assert (mesh.describe()["boundaries"]["all"], mesh.measure) == pytest.approx((expected[2], expected[3]))


def test_triangles_against_a_quadrilateral_face_are_reported():
    with pytest.warns(fp.FracpdeWarning, match=r"quadrilateral faces, the first at \(0.5, .*pyramids"):
        clean(grid(["hexahedron", "tetra"], 2, seed=1), "grid")
