"""Totals and inflows in the series close the mass balance."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.special import binom
from spatial_samples import DIMENSIONS, disc, from_cells, inflows, solve, steady, unit, warped

import fracpde as fp

MESHES = Path(__file__).parents[4] / "shared" / "meshes"
CORNERS = {
    "left": fp.Dirichlet("1 + y*sin(3*t)"),
    "bottom": fp.Robin("2 + x", "cos(t + x)"),
    "right": fp.Flux("y*t - 0.3"),
    "default": fp.Dirichlet("x*t"),
}


def rate_of_change(amounts, order, step):
    """The scheme's Caputo derivative at steps 2, 3, ..., by its generating function."""
    lags = np.arange(len(amounts))
    weights = np.convolve(binom(order, lags) * (-1.0) ** lags, [1 + order / 2, -order / 2])
    change = amounts - amounts[0]
    change[1] *= 1.5
    return np.convolve(weights, change)[2 : len(amounts)] / step**order


def assert_closes(solution, order=0.7, produced=0.0, column="u:total"):
    series = solution.series
    entering = (sum(inflows(solution).values()) + produced)[2:]
    assert np.abs(entering).max() > 0.01
    assert rate_of_change(series[column], order, series["t"][1]) == pytest.approx(entering, rel=0, abs=1e-8)


@pytest.mark.parametrize("mass", ["consistent", "lumped"])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell_type", list(DIMENSIONS)[1:])
def test_all_kinds_of_condition_meet_at_corners_under_a_flow(cell_type, degree, mass):
    mesh = warped(unit(cell_type, 2 if DIMENSIONS[cell_type] == 3 else 4).with_degree(degree))
    velocity = [0.5, -0.25, 0.1][: mesh.dimension]
    data = {"order": 0.7, "diffusivity": "1 + x", "velocity": velocity, "initial": "y", "boundary": CORNERS}
    assert_closes(solve(mesh, 1, 8, mass=mass, **data))


@pytest.mark.parametrize(
    "changes",
    [
        {"order": 1},
        {"diffusivity": "1 + t*x"},
        {"diffusivity": "1 + u**2"},
        {"diffusivity": [["2 + u**2", "t/2"], ["t/2", 1]]},
        {"velocity": ["0.5 - y", "x"]},
        {"velocity": {"near": [0, 1], "far": [0, -2]}},
        {"velocity": ["x", "-2*y"], "axisymmetric": True, "boundary": CORNERS | {"left": fp.Flux(0)}},
        {"boundary": CORNERS | {"bottom": fp.Robin("1 + t*x", "t"), "top": fp.Robin("exp(-t)", 2)}},
        {"boundary": CORNERS | {"middle": fp.Dirichlet(3)}},
        {"boundary": CORNERS | {"middle": fp.Robin(1, 3)}},
        {"boundary": {"default": fp.Robin(4, "sin(x - t)")}},
        {"run": {"method": {"scheme": "implicit"}}, "diffusivity": "1 + u**2"},
    ],
    ids=lambda changes: " ".join(changes),
)
def test_the_balance_closes_with(changes):
    data = {"order": 0.7, "diffusivity": 1, "initial": "y", "boundary": CORNERS} | changes
    assert_closes(solve(unit("triangle", 4), 1, 10, **data), data["order"])


def test_sources_and_wells_are_the_rest_of_the_balance():
    data = {"source": {"near": "4*x*t"}, "wells": {"w": fp.Well([0.3, 0.9], "cos(t)")}, "boundary": CORNERS}
    solution = solve(unit("quad", 4), 1, 10, order=0.7, diffusivity=1, **data)
    assert_closes(solution, produced=solution.series["t"] / 2 + np.cos(solution.series["t"]))


def test_a_capacity_that_varies_adds_the_stored_amount():
    data = {"order": 0.7, "diffusivity": 1, "initial": 1, "boundary": CORNERS}
    solution = solve(unit("triangle", 4), 1, 10, capacity={"near": 3, "far": "2*x"}, **data)
    assert [solution.series[column][0] for column in ("u:total", "u:stored")] == pytest.approx([1, 2.25])
    assert_closes(solution, column="u:stored")


def test_curved_walls_let_a_uniform_flow_through():
    data = {"order": 0.7, "diffusivity": 1, "velocity": [1, 0.5], "initial": "x"}
    assert_closes(solve(disc(1), 1, 8, boundary={"default": fp.Flux(0)}, **data))


def test_under_a_tolerance_the_inflows_integrate_to_the_change():
    data = {"order": 1, "diffusivity": 1, "velocity": [1, 0], "boundary": CORNERS}
    solution = solve(unit("triangle", 4), 1, None, run={"tolerance": 1e-4}, **data)
    series = solution.series
    entering = sum(inflows(solution).values())
    assert np.trapezoid(entering, series["t"]) == pytest.approx(series["u:total"][-1], rel=1e-3)


def test_at_a_fixed_step_the_inflows_integrate_to_the_change():
    data = {"order": 1, "diffusivity": 1, "initial": "sin(pi*x)", "boundary": {"default": fp.Dirichlet(0)}}
    series = solve(fp.interval(1, 200), 0.1, 100, **data).series
    assert series["u:inflow:left"][0] == pytest.approx(-np.pi, rel=1e-4)
    change = series["u:total"][-1] - series["u:total"][0]
    entering = series["u:inflow:left"] + series["u:inflow:right"]
    assert np.trapezoid(entering, series["t"]) == pytest.approx(change, rel=2e-4)


def test_after_a_jump_at_the_start_the_first_inflow_counts_one_and_a_half_times():
    series = solve(
        fp.interval(1, 50), 1, 200, order=1, diffusivity=1, boundary={"left": fp.Dirichlet(1)}
    ).series
    inflow = series["u:inflow:left"]
    inflow[0] = inflow[1]
    assert np.trapezoid(inflow, series["t"]) == pytest.approx(series["u:total"][-1], rel=1e-5)


def test_a_steady_state_has_its_inflows_from_the_first_row():
    boundary = {"left": fp.Dirichlet(0), "right": fp.Robin("1 + 1e-30*t", 3)}
    data = {
        "diffusivity": "1 + 1e-30*u",
        "initial": "x**2",
        "source": -1,
        "reaction": {"near": -1, "far": -1},
    }
    found = inflows(solve(unit("line", 4), 1, 4, degree=2, order=0.5, boundary=boundary, **data))
    assert found["left"] == pytest.approx(0, abs=1e-10)
    assert found["right"] == pytest.approx(2)


def test_a_row_on_a_jump_shows_the_inflow_of_its_own_step():
    data = {"order": 1, "diffusivity": 1, "boundary": {"left": fp.Robin(5, "where(t < 0.5, 0, 1)")}}
    solution = solve(fp.interval(1, 10), 1, 10, **data)
    assert not inflows(solution)["left"][:6].any()
    assert inflows(solution)["left"][6] > 0


def test_a_flux_that_is_singular_at_the_start_leaves_the_series_finite():
    boundary = {"left": fp.Flux("t**-0.25"), "right": fp.Flux("1 + t")}
    found = inflows(solve(fp.interval(1, 4), 1, 4, order=1, diffusivity=1, boundary=boundary))
    assert [found["left"][0], found["left"][-1], found["right"][0]] == [0, 1, 1]


def test_each_side_gets_its_own_inflow():
    boundary = {name: fp.Dirichlet("x + 2*y") for name in ("left", "right")}
    boundary |= {"bottom": fp.Flux(-2), "top": fp.Robin(4, "x + 2.5")}
    found = inflows(steady(fp.rectangle([3, 1], 4), diffusivity=1, boundary=boundary))
    expected = {"left": -1, "right": 1, "bottom": -6, "top": 6}
    assert {name: column[-1] for name, column in found.items()} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("entries", "columns"),
    [
        ([], {"left", "right", "bottom", "top"}),
        (["middle"], {"left", "right", "bottom", "top", "middle"}),
        (["default"], {"left", "right", "bottom", "top"}),
        (["top", "default"], {"left", "right", "bottom", "top"}),
    ],
)
def test_no_facet_counts_twice_and_no_column_is_idle(entries, columns):
    boundary = dict.fromkeys(entries, fp.Flux(1))
    assert set(inflows(solve(unit("quad", 2), 1, 2, order=1, diffusivity=1, boundary=boundary))) == columns


def test_a_group_of_nodes_has_its_inflow():
    square = fp.rectangle(1, 4)
    mesh = from_cells(square.points, "triangle", square.cells, point_sets={"pins": [0, 12]})
    boundary = {"pins": fp.Dirichlet(1), "default": fp.Robin(1)}
    solution = solve(mesh, 1, 8, order=0.7, diffusivity=1, boundary=boundary)
    assert set(inflows(solution)) == {"pins", "default"}
    assert_closes(solution)


def shared_meshes():
    for index in sorted(MESHES.glob("*/index.json")):
        yield from (path for path in sorted(index.parent.iterdir()) if path.is_file() and path != index)


@pytest.mark.parametrize("path", list(shared_meshes()), ids=lambda path: path.name)
def test_a_run_on_a_users_mesh_conserves_mass(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.FracpdeWarning)
        mesh = fp.read_mesh(path)
    low, size = mesh.points.min(axis=0), np.ptp(mesh.points, axis=0)
    axis = size.argmax()
    ramp = f"({'xyz'[axis]} - {low[axis]})/{size[axis]}"
    fields = {
        "u": fp.Field(order=0.7, diffusivity=size[axis] ** 2, initial=ramp),
        "one": fp.Field(order=1, diffusivity=size[axis] ** 2, initial=1),
    }
    solution = fp.solve(fp.Problem(mesh, fields), end=0.2, steps=4)
    totals = solution.series["u:total"]
    assert totals == pytest.approx(totals[0], rel=1e-10, abs=0)
    assert solution.series["one:total"] == pytest.approx(mesh.measure, rel=1e-4, abs=0)
    assert np.std(solution["u"][-1]) < 0.99 * np.std(solution["u"][0])
