"""Regions and boundaries by a condition."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from model_samples import layers
from runs import write_case
from spatial_samples import disc

import fracpde as fp

LAYERS = """
[mesh]
shape = "interval"
cells = 10
regions = { core = "x < a", shell = "x >= a" }
boundaries = { outlet = "x > 0.5" }

[parameters]
a = 0.4

[fields.u]
order = 1
diffusivity = { core = 1, shell = 3 }
boundary = { left = { value = 0 }, outlet = { value = 1 } }

[time]
end = 10
step = 0.1
"""


def problem(mesh, **keys):
    return fp.Problem(mesh, {"u": fp.Field(order=1, diffusivity=1)}, **keys)


def test_layers_conduct_in_series(tmp_path):
    solution = fp.solve(fp.load_case(write_case(tmp_path, LAYERS)))
    assert solution.series["u:inflow:outlet"][-1] == pytest.approx(1 / (0.4 + 0.6 / 3), rel=1e-8)


def test_a_resumed_run_notices_a_moved_border(tmp_path):
    path = write_case(tmp_path, LAYERS)
    fp.solve(fp.load_case(path, ["time.end=1"]), output=tmp_path / "run")
    with pytest.raises(fp.InputError, match=r"parameters\.a was 0\.4 and is now 0\.6"):
        fp.solve(fp.load_case(path, ["parameters.a=0.6"]), output=tmp_path / "run", resume=True)
    resumed = fp.solve(fp.load_case(path), output=tmp_path / "run", resume=True)
    np.testing.assert_allclose(resumed.frame()["u"], fp.solve(fp.load_case(path)).frame()["u"], atol=1e-13)


def test_verify_sees_a_border_that_the_mesh_misplaces(tmp_path):
    path = write_case(tmp_path, LAYERS)
    fitted = fp.verify(fp.load_case(path, {"parameters.a": 0.4}))
    with pytest.warns(fp.FracpdeWarning, match="the length 0.[46], where the condition states 0.(44|56)"):
        misplaced = fp.verify(fp.load_case(path, {"parameters.a": 0.44}))
    assert fitted.space["u"].end.max < 1e-8
    assert misplaced.space["u"].end.max > 0.01


@pytest.mark.parametrize("degree", [1, 2])
def test_groups_have_the_stated_measures(degree):
    mesh = fp.box([0.1, 1, 1], [3, 4, 2]).with_degree(degree)
    stated = problem(
        mesh,
        parameters={"h": 0.25},
        regions={"low": lambda y, h: y < h},
        boundaries={"end": "x == 0.1", "inlet": "x < 1e-9 and y < h", "top": "y > 0.999"},
    )
    for found in (stated, stated.refined()):
        assert found.mesh.region_measures() == pytest.approx({"low": 0.025})
        measures = found.mesh.boundary_measures()
        assert [measures[name] for name in ("end", "inlet", "top", "left")] == pytest.approx(
            [1, 0.25, 0.1, 1]
        )
    assert not mesh.regions


def test_curved_facets_have_their_centres_on_the_curve():
    mesh = problem(disc(1), boundaries={"rim": "hypot(x, y) > 0.999"}).mesh
    assert len(mesh.boundaries["rim"]) == len(mesh.outer_facets)


def test_conditions_read_arrays_and_stand_beside_the_groups_of_a_file():
    mesh = replace(layers(), cell_data={"K": np.arange(8.0)}, point_data={"depth": np.arange(9.0)})
    stated = pickle.loads(pickle.dumps(problem(mesh, regions={"fast": "K > 4 and depth < 7"})))
    assert list(stated.mesh.regions) == ["sand", "clay", "lens", "fast"]
    assert stated.mesh.regions["fast"].tolist() == [5, 6]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"regions": {"a": "x > 2"}}, r"regions\.a: .* no cell.* x from 0\.0625 to 0\.9375"),
        ({"boundaries": {"a": "x == 0.5"}}, r"boundaries\.a: .* no outer facet"),
        ({"regions": {"a": "x - 0.4"}}, "not true or false"),
        ({"regions": {"a": "x < t"}}, "dependence on the time"),
        ({"regions": {"a": "u > 0"}}, 'the field "u"'),
        ({"regions": {"a": [0, 1]}}, "Give a condition"),
        ({"regions": "x < 1"}, "expected a table"),
        ({"regions": {"default": "x < 1"}}, "Choose another name"),
        ({"regions": {"sand": "x < 0.2"}}, "already has another region"),
        ({"boundaries": {"left": "x > 0.5"}}, "already has another boundary"),
    ],
)
def test_bad_conditions_are_refused(keys, message):
    with pytest.raises(fp.InputError, match=message):
        problem(layers(), **keys)
