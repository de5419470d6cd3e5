import json

import numpy as np
import pytest
import skfem
from mesh_samples import assert_conforming_unit_cell, assert_owners_have_their_facets
from skfem.models.poisson import laplace

import fracpde as fp
from fracpde.mesh.mesh import require_room
from fracpde.support import limits


@pytest.mark.parametrize("shape", [fp.interval, fp.rectangle, fp.box])
def test_shapes_are_conforming_and_positive(shape):
    assert_conforming_unit_cell(shape(cells=3))
    assert_owners_have_their_facets(shape(cells=3))


def test_a_box_names_its_six_sides():
    mesh = fp.box((2, 3.0, 5), np.array([2, 1, 3]))
    described = json.loads(json.dumps(mesh.describe()))
    assert (described["dimension"], described["nodes"], described["cells"]) == (3, 24, 36)
    assert described["measure"] == pytest.approx(30)
    planes = {
        "left": (0, 0),
        "right": (0, 2),
        "bottom": (1, 0),
        "top": (1, 3),
        "back": (2, 0),
        "front": (2, 5),
    }
    for name, (axis, value) in planes.items():
        assert (mesh.points[mesh.boundaries[name].nodes, axis] == value).all()
        assert described["boundaries"][name] == pytest.approx((15, 10, 6)[axis])


def test_the_ends_of_an_interval_count_as_one_each():
    assert fp.interval([2.0], [1]).describe()["boundaries"] == {"left": 1, "right": 1}


@pytest.mark.parametrize("refine", [0, 1, 2])
@pytest.mark.parametrize(("shape", "skfem_mesh"), [(fp.rectangle, skfem.MeshTri), (fp.box, skfem.MeshTet)])
def test_the_stiffness_matrix_is_the_finite_difference_stencil(shape, skfem_mesh, refine):
    mesh = shape(cells=8 >> refine).refine(refine)
    d = mesh.dimension
    theirs = skfem_mesh(mesh.points[:, :d].T.copy(), mesh.cells.T.copy())
    rows = laplace.assemble(skfem.Basis(theirs, theirs.elem())).toarray()[theirs.interior_nodes()]
    stencil = np.sort(rows, axis=1) * 8 ** (d - 2)
    assert np.allclose(stencil, [-1] * 2 * d + [0] * (len(mesh.points) - 2 * d - 1) + [2 * d])


def test_outer_facets_are_found_across_batches():
    mesh = fp.box(cells=(30, 30, 26))
    sides = np.concatenate([facets.nodes for facets in mesh.boundaries.values()])
    assert len(mesh.outer_facets) == len(sides) == 4 * (900 + 2 * 780)
    assert set(map(tuple, mesh.outer_facets.nodes.tolist())) == set(map(tuple, sides.tolist()))


@pytest.mark.parametrize(
    "size", [0, -1, np.nan, np.inf, 1e-200, 10**400, "1", None, True, [1], [1, 2, 3], [[1], 2]]
)
def test_a_bad_size_is_refused(size):
    with pytest.raises(fp.InputError, match=r"^mesh\.size: "):
        fp.rectangle(size, 2)


@pytest.mark.parametrize("cells", [0, [2, -1], 2.5, "4", None, True, [], [2, 2, 2], {"x": 2}, 10**400])
def test_bad_cell_counts_are_refused(cells):
    with pytest.raises(fp.InputError, match=r"^mesh\.cells: "):
        fp.rectangle(1, cells)


def test_eight_gigabytes_admit_a_million_unknowns_and_refuse_ten_billion(monkeypatch):
    monkeypatch.setattr(limits, "machine_memory", lambda: 8e9)
    require_room(6e6, "tetra", "mesh.cells", "")
    with pytest.raises(fp.InputError, match=r"mesh.cells: .*2e\+10 cells.*1e\+04 GB"):
        fp.rectangle(cells=[100000, 100000])


@pytest.mark.parametrize("growth", [1.15, 0.8, [1.3, 1, 0.5]])
def test_each_cell_is_longer_than_the_last_by_the_growth(growth):
    mesh = fp.box([3, 2, 1], [6, 5, 4], growth=growth)
    for coordinates, size, ratio in zip(mesh.points.T, [3, 2, 1], np.broadcast_to(growth, 3), strict=True):
        grid = np.unique(coordinates)
        assert (grid[0], grid[-1]) == (0, size)
        np.testing.assert_allclose(np.diff(grid)[1:] / np.diff(grid)[:-1], ratio, rtol=1e-12)


@pytest.mark.parametrize("growth", [0, -1, "1.1", [1.1, 1.1], 2, 0.5, 1e200])
def test_a_growth_that_gives_no_usable_cells_is_refused(growth):
    with pytest.raises(fp.InputError, match=r"mesh\.growth"):
        fp.interval(1, 100, growth=growth)


def test_layers_have_their_own_cells_and_growth():
    line = fp.interval(edges=[-1, 0, 7], cells=[2, 3], growth=[1, 2])
    assert line.points[:, 0].tolist() == [-1, -0.5, 0, 1, 3, 7]
    brick = fp.box(edges=[[0.1, 1, 2], [0, 3], np.array([5, 6, 8])], cells=[[1, 2], 1, 2])
    assert [np.unique(x).tolist() for x in brick.points.T] == [[0.1, 1, 1.5, 2], [0, 3], [5, 5.5, 6, 7, 8]]
    assert brick.boundary_measures()["left"] == pytest.approx(9)


@pytest.mark.parametrize(
    ("shape", "keys", "words"),
    [
        (fp.interval, {"edges": [0, 2, 1]}, "do not increase"),
        (fp.interval, {"edges": [0, 0]}, "do not increase"),
        (fp.interval, {"edges": [1]}, "the start"),
        (fp.interval, {"edges": [0, np.nan]}, "the start"),
        (fp.interval, {"edges": [0, 1], "size": 2}, "one of the two"),
        (fp.interval, {"edges": [0, 1, 2], "cells": [1, 2, 3]}, "one for each layer"),
        (fp.rectangle, {"edges": [0, 1, 2]}, "of each axis"),
        (fp.rectangle, {"edges": [[0, 1], [0, 1]], "cells": [1, 2, 3]}, "one for each axis"),
    ],
)
def test_bad_layers_are_refused(shape, keys, words):
    with pytest.raises(fp.InputError, match=words):
        shape(**keys)


def test_a_result_is_smooth_in_a_parameter_of_the_edges(tmp_path):
    """Steady flow to a well through a skin: two resistances in series."""
    (tmp_path / "skin.toml").write_text("""
        parameters.r = 0.2
        [mesh]
        shape = "interval"
        axisymmetric = true
        edges = [0.076, "r", 5]
        cells = [10, 40]
        growth = [1.1, 1.08]
        degree = 2
        regions.skin = "x < r"
        [fields.h]
        steady = true
        diffusivity = { skin = 0.1, default = 1 }
        boundary = { left = { value = 1 }, right = { value = 0 } }
    """)
    radii = 0.2 + 1e-3 * np.arange(3)
    cases = [fp.load_case(tmp_path / "skin.toml", {"parameters.r": r}) for r in radii]
    rates = [fp.solve(case).series["h:inflow:left"][-1] for case in cases]
    exact = 2 * np.pi / (np.log(radii / 0.076) / 0.1 + np.log(5 / radii))
    assert rates == pytest.approx(exact, rel=1e-6)
    assert np.diff(rates, 2) == pytest.approx(np.diff(exact, 2), rel=1e-3)
