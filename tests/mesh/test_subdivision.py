from dataclasses import replace

import numpy as np
import pytest
from mesh_samples import assert_conforming_unit_cell, assert_owners_have_their_facets

import fracpde as fp
from fracpde.mesh.joints import periodic_joints
from fracpde.mesh.local_refinement import refined_locally
from fracpde.mesh.write import write_mesh
from fracpde.model.problem import bare_mesh, borders_of, remeshed

SHAPES = [fp.interval, fp.rectangle, fp.box]
FIELD = {"u": {"order": 1, "diffusivity": 1}}


def polynomial(mesh):
    return (mesh.points @ [1, 2, 3]) ** mesh.degree


def with_groups_and_data(shape, degree):
    mesh = shape(1, 2).with_degree(degree)
    centres = mesh.points[mesh.cells].mean(axis=1)
    return replace(
        mesh,
        regions={"near": np.flatnonzero(centres[:, 0] < 0.5), "all": np.arange(len(centres))},
        node_groups={"axis": np.flatnonzero(~mesh.points[:, 1:].any(axis=1))} if mesh.dimension > 1 else {},
        point_data={"p": polynomial(mesh)},
        cell_data={"side": np.outer(centres[:, 0] < 0.5, [1.0, 2.0])},
    )


def towards_the_origin(mesh, periodic=()):
    for _ in range(2):
        mesh = refined_locally(
            mesh, np.where((mesh.points[mesh.cells] == 0).all(axis=2).any(axis=1), 12, 1), periodic
        )
    return mesh


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("shape", SHAPES)
def test_local_refinement_and_its_file_keep_groups_and_data(shape, degree, tmp_path):
    coarse = with_groups_and_data(shape, degree)
    write_mesh(fine := towards_the_origin(coarse), tmp_path / "fine.msh")
    assert fine.cell_measures.min() < coarse.cell_measures.min() / 100
    for mesh in (fine, fp.read_mesh(tmp_path / "fine.msh")):
        assert len(mesh.cells) == len(fine.cells)
        assert_conforming_unit_cell(mesh)
        assert_owners_have_their_facets(mesh)
        assert mesh.region_measures() == pytest.approx({"near": 0.5, "all": 1})
        assert mesh.boundary_measures() == pytest.approx(coarse.boundary_measures())
        assert mesh.point_data["p"] == pytest.approx(polynomial(mesh), abs=1e-13)
        assert mesh.cell_measures @ mesh.cell_data["side"] == pytest.approx([0.5, 1])
        if mesh.dimension > 1:
            assert np.array_equal(mesh.node_groups["axis"], np.flatnonzero(~mesh.points[:, 1:].any(axis=1)))


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_periodic_sides_stay_alike(shape):
    pairs = [("left", "right"), ("bottom", "top")]
    mesh = towards_the_origin(shape([1, 2, 3][: SHAPES.index(shape) + 1], 3), pairs)
    assert all(len(periodic_joints(mesh, *pair, "").first) > 4 for pair in pairs)


def test_curved_cells_keep_their_shape():
    disc = fp.read_mesh("meshes/dish.msh")
    fine = refined_locally(disc, np.random.default_rng(0).choice([1, 9], len(disc.cells)))
    assert fine.measure == pytest.approx(disc.measure, rel=1e-12)


@pytest.mark.parametrize(
    ("mesh", "condition", "measure", "accuracy"),
    [
        (fp.interval(1, 5), "0.41 < x < 0.43", 0.02, 1e-12),
        (fp.rectangle(1, 7), "0.3 < x + 0.4*y - 0.2 < 0.33", 0.03, 0.02),
        (fp.rectangle(1, 16), "hypot(x - 0.5, y - 0.5) < 0.3", np.pi * 0.09, 0.01),
        (fp.box(1, 3), "x + y + z < 0.77", 0.77**3 / 6, 1e-12),
    ],
)
def test_cuts_follow_the_border_of_a_condition(mesh, condition, measure, accuracy):
    problem = fp.Problem(mesh, FIELD, regions={"part": condition}, tolerance=1e-2)
    cut = remeshed(problem, borders_of(problem).followed(bare_mesh(problem)).mesh).mesh
    assert_conforming_unit_cell(cut)
    assert cut.region_measures()["part"] == pytest.approx(measure, rel=accuracy)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_region_warns_only_if_its_cells_miss_its_measure_by_over_two_percent(shape):
    fp.Problem(shape(1, 10), FIELD, regions={"part": "x < 0.505"})
    with pytest.warns(fp.FracpdeWarning, match=r"regions\.part.* 0\.5, where the condition states 0\.51"):
        fp.Problem(shape(1, 10), FIELD, regions={"part": "x < 0.514"})
