from dataclasses import replace

import numpy as np
import pytest
from mesh_samples import (
    MESH_TYPES,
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


def named_grid(name):
    raw = grid([name])
    raw.blocks += facets_on(raw, 0, 1, "end") + facets_on(raw, 0, 0.5, "interface")
    return clean(raw, "grid")


@pytest.mark.parametrize("name", MESH_TYPES)
def test_refinement_keeps_groups_and_data(name):
    mesh = named_grid(name)

    def field(points):
        return np.stack([(points @ [1, 2, 3]) ** mesh.degree, points[:, 0]], axis=1)

    def slab(mesh):
        return (mesh.points[mesh.cells, 0].mean(axis=1) > 0.5).astype(int)

    fine = replace(mesh, point_data={"f": field(mesh.points)}, cell_data={"slab": slab(mesh)}).refine(2)
    assert (fine.cell_type, len(fine.cells)) == (name, len(mesh.cells) * 4**mesh.dimension)
    assert_conforming_unit_cell(fine)
    assert_owners_have_their_facets(fine)
    assert fine.describe()["boundaries"] == pytest.approx({"end": 1, "interface": 1})
    assert (fine.points[fine.boundaries["interface"].nodes, 0] == 0.5).all()
    assert np.array_equal(fine.regions["first"], np.flatnonzero(slab(fine) == 0))
    assert np.array_equal(fine.cell_data["slab"], slab(fine))
    assert np.allclose(fine.point_data["f"], field(fine.points), rtol=0, atol=1e-13)


@pytest.mark.parametrize("name", ["triangle6", "quad9", "tetra10", "hexahedron27"])
def test_refined_cells_follow_their_curved_parents(name):
    mesh = named_grid(name)
    curved = replace(mesh, points=bulge(mesh.points)).refine()
    assert curved.measure == pytest.approx(1.25, rel=1e-13)
    straightened = curved.points.copy()
    straightened[:, mesh.dimension - 1] /= 1 + curved.points[:, 0] / 2
    assert np.allclose(16 * straightened, np.rint(16 * straightened))


def test_tetrahedra_do_not_degenerate_under_refinement():
    def worst_quality(mesh):
        corners = mesh.points[mesh.cells]
        longest = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
        return (jacobians(mesh)[:, 0] / longest**3).min()

    for points in np.random.default_rng(1).random((5, 4, 3)):
        mesh = clean(RawMesh(points, [Block("tetra", np.arange(4)[None])]), "one")
        assert worst_quality(mesh.refine(4)) >= 0.999 * worst_quality(mesh.refine(1))


@pytest.mark.parametrize("degree", [1, 2])
def test_curves_and_node_sets_grow_but_named_points_do_not(degree):
    cube = fp.box(cells=1)
    lower = [
        Block("line", np.array([[0, 1], [1, 3]]), {"bend": np.arange(2)}),
        Block("vertex", np.array([[0], [1]]), {"pins": np.arange(2)}),
    ]
    raw = RawMesh(cube.points, [Block("tetra", cube.cells), *lower], {"diagonal": np.array([0, 7])})
    mesh = clean(raw, "cube").with_degree(degree).refine(2)
    assert mesh.describe()["node_groups"] == {"bend": 8 * degree + 1, "pins": 2, "diagonal": 4 * degree + 1}
    x, y, z = mesh.points[mesh.node_groups["bend"]].T
    assert ((z == 0) & ((y == 0) | (x == 1))).all()
    assert mesh.with_degree(1).refine().describe()["node_groups"] == {"bend": 17, "pins": 2, "diagonal": 9}


@pytest.mark.parametrize("name", ["line", "triangle", "quad", "tetra", "hexahedron"])
def test_mid_nodes_come_after_the_others_and_can_be_dropped_again(name):
    mesh = named_grid(name)
    quadratic = mesh.with_degree(2)
    assert len(quadratic.points) == 5**mesh.dimension
    assert np.array_equal(quadratic.points[: len(mesh.points)], mesh.points)
    assert_owners_have_their_facets(quadratic)
    assert quadratic.with_degree(1).fingerprint() == mesh.fingerprint()


def test_dropping_curvature_warns_with_both_measures():
    points = np.array([(0, 0), (1, 0), (0, 1), (0.5, -0.15), (0.5, 0.5), (0, 0.5)])
    mesh = clean(RawMesh(points, [Block("triangle6", np.arange(6)[None])]), "arch")
    with pytest.warns(fp.FracpdeWarning, match=r"mesh.degree: .*from 0\.6 to 0\.5"):
        assert len(mesh.with_degree(1).warnings) == 1


def test_scaling_scales_each_measure_by_its_dimension():
    described = named_grid("hexahedron").scale(1e-6).describe()
    assert described["regions"]["first"] / 1e-18 == pytest.approx(0.5)
    assert described["boundaries"]["end"] / 1e-12 == pytest.approx(1)


@pytest.mark.parametrize(
    ("method", "place", "values"),
    [
        ("refine", "refine", [-1, 1.5, "1", True, None, 30, 10**30]),
        ("scale", "scale", [0, -1, np.nan, np.inf, 1e-200, 1e200, "2", [1, 2]]),
        ("with_degree", "degree", [0, 3, 1.5, "2", True]),
    ],
)
def test_bad_arguments_are_refused_by_their_key(method, place, values):
    for value in values:
        with pytest.raises(fp.InputError, match=rf"^mesh\.{place}: "):
            getattr(fp.rectangle(cells=2), method)(value)


def test_a_cell_takes_the_number_of_its_smallest_region():
    regions = {"core": np.array([1]), "1": np.array([0, 1, 2]), "70": np.array([2, 3])}
    of_cell, numbers = replace(fp.interval(cells=5), regions=regions).region_numbers()
    assert numbers == {"core": 2, "1": 1, "70": 70}
    assert of_cell.tolist() == [1, 2, 70, 70, -1]


def test_a_fingerprint_names_what_differs_and_ignores_how_numbers_are_stored():
    mesh = replace(fp.rectangle(cells=2), cell_data={"K": np.ones(8)})
    same = replace(mesh, cells=np.asfortranarray(mesh.cells.astype(">i4")), points=-(0.0 - mesh.points))
    assert same.fingerprint() == mesh.fingerprint()
    other = replace(mesh, cell_data={"K": np.full(8, 2.0)}).scale(1 + 1e-12)
    changed = dict(other.fingerprint().items() - mesh.fingerprint().items())
    assert changed.keys() == {"mesh.points", "mesh.cell_data.K"}
