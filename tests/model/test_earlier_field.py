"""A run that starts from a frame of an earlier one."""

import numpy as np
import pytest
from runs import write_case

import fracpde as fp
from fracpde.mesh.interpolation import Interpolator

HEAT = {"order": 1, "diffusivity": 0.1, "initial": "sin(3*x)*(1 + y^2)"}


@pytest.fixture
def earlier(tmp_path):
    problem = fp.Problem(fp.rectangle(1.0, 6), {"c": HEAT}, degree=2)
    return fp.solve(problem, end=1, tolerance=1e-7, times=[0.5], output=tmp_path / "spinup")


def test_an_ordinary_run_goes_on_from_a_frame_as_if_unbroken(earlier, tmp_path):
    text = """
    mesh = { shape = "rectangle", cells = 6, degree = 2 }
    fields.c = { order = 1, diffusivity = 0.1, initial = { result = "spinup", time = 0.5 } }
    fields.d = { order = 1, diffusivity = 0, initial = { result = "spinup/solution.pvd", field = "c" } }
    time = { end = 0.5, tolerance = 1e-7 }
    """
    solution = fp.solve(fp.load_case(write_case(tmp_path, text)))
    assert np.array_equal(solution["c"][0], earlier["c"][1])
    assert np.array_equal(solution["d"][0], earlier["c"][-1])
    assert solution["c"][-1] == pytest.approx(earlier["c"][-1], abs=1e-6)


def test_another_mesh_takes_the_earlier_function_at_its_nodes(earlier, tmp_path):
    field = HEAT | {"initial": {"result": tmp_path / "spinup", "time": 0}}
    solution = fp.solve(fp.Problem(fp.rectangle((0.9, 1), 11), {"c": field}), end=1, steps=20)
    x, y, _ = solution.points.T
    assert solution["c"][0] == pytest.approx(np.sin(3 * x) * (1 + y**2), abs=3e-3)


@pytest.mark.parametrize(
    ("keys", "size", "complaint"),
    [
        ({"result": "elsewhere"}, 1, "fields.c.initial: there is no run in"),
        ({"field": "cc"}, 1, 'fields.c.initial: cc: there is no such field. Did you mean "c"'),
        ({"time": 0.6}, 1, "fields.c.initial: time: there is no frame at t = 0.6. The nearest is at t = 0.5"),
        ({}, 1.5, r"fields.c.initial: the point \(.*\) lies outside the mesh of the earlier run"),
    ],
)
def test_a_frame_that_does_not_serve_is_refused(earlier, tmp_path, keys, size, complaint):
    field = HEAT | {"initial": {"result": tmp_path / "spinup"} | keys}
    with pytest.raises(fp.InputError, match=complaint):
        fp.solve(fp.Problem(fp.rectangle(size, 4), {"c": field}), end=1, steps=20)


@pytest.mark.parametrize("mesh", [fp.rectangle((100, 1), 9, growth=1.5), fp.box(1.0, 4, growth=2)])
def test_interpolation_is_exact_for_a_quadratic_on_slender_cells(mesh):
    def quadratic(points):
        return (1 + points @ [0.01, 2, 3]) ** 2

    mesh = mesh.with_degree(2)
    targets = np.random.default_rng(0).random((500, 3)) * mesh.points.max(axis=0)
    values, gaps = Interpolator(mesh.points, mesh.cell_type, mesh.cells)(quadratic(mesh.points), targets)
    assert values == pytest.approx(quadratic(targets), rel=1e-9)
    assert gaps.max() < 1e-9
