"""Coefficients, sources and initial values, in every way that they can be given."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import Delaunay
from spatial_samples import DIMENSIONS, from_cells, inflows, solve, steady, unit, warped

import fracpde as fp
from fracpde.fem import space

BASE = {"order": 0.7, "diffusivity": 1, "initial": "cos(x + y)", "boundary": {"left": fp.Robin(1, 2)}}


def with_arrays(mesh):
    level = np.where(mesh.points[mesh.cells, 0].mean(axis=1) < 0.5, 2.0, 0.5)
    return replace(mesh, cell_data={"level": level}, point_data={"height": 1 + mesh.points[:, 1]})


def final(mesh, **changes):
    return solve(mesh, 0.2, 5, **BASE | changes)["u"][-1]


@pytest.mark.parametrize("mass", ["consistent", "lumped"])
@pytest.mark.parametrize("key", ["diffusivity", "capacity", "source", "initial"])
def test_regions_expressions_functions_and_arrays_agree(key, mass):
    mesh = with_arrays(unit("triangle", 4))
    expected = final(mesh, mass=mass, **{key: {"near": 2, "far": 0.5}})
    assert np.abs(expected - final(mesh, mass=mass)).max() > 0.01
    ways = ["where(x < 0.5, 2, 0.5)", lambda x: np.where(x < 0.5, 2, 0.5), "level", {"array": "level"}]
    for way in [*ways, mesh.cell_data["level"], {"near": "level", "default": 0.5}]:
        assert final(mesh, mass=mass, **{key: way}) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("key", ["diffusivity", "capacity", "source", "initial", "reaction"])
def test_an_array_on_the_nodes_is_interpolated(key, degree):
    mesh = with_arrays(unit("quad", 2))
    expected = final(mesh, degree=degree, **{key: "1 + y"})
    assert final(mesh, degree=degree, **{key: "height"}) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(
    "reaction",
    [
        {"near": "-2*u", "far": "-0.5*u"},
        "-level*u",
        "-where(x < 0.5, 2, 0.5)*u",
        "-where(level == 2, 2, 0.5)*u",
        "-where(t > 1, level, 0)*u",
        lambda x, u: -np.where(x <= 0.5, 2, 0.5) * u,
    ],
)
@pytest.mark.parametrize("degree", [1, 2])
def test_a_reaction_that_jumps_between_cells_keeps_second_order(reaction, degree):
    fast, slow = np.sqrt([2, 0.5])
    ratio = slow / fast * np.tanh(slow / 2)
    exact = -fast * (np.tanh(fast / 2) + ratio) / (1 + ratio * np.tanh(fast / 2))
    data = {"diffusivity": 1, "reaction": reaction, "boundary": {"left": fp.Dirichlet(-1)}}
    solution = steady(with_arrays(unit("line", 40)), degree=degree, **data)
    assert inflows(solution)["left"][-1] == pytest.approx(exact, rel=2e-4)


def test_with_lumped_mass_a_reaction_is_the_same_however_its_jump_is_given():
    mesh = with_arrays(warped(unit("triangle", 4)))
    expected = final(mesh, mass="lumped", reaction={"near": "-exp(2)*u**2", "far": "-exp(0.5)*u**2"})
    for way in ("-exp(level)*u**2", {"near": "-exp(level)*u**2", "far": "-exp(where(x > 0.5, 0.5, 9))*u**2"}):
        assert final(mesh, mass="lumped", reaction=way) == pytest.approx(expected, rel=2e-3)


def test_vectors_and_tensors_come_from_arrays():
    mesh = unit("triangle", 4)
    rows = np.ones((len(mesh.cells), 1))
    mesh = replace(mesh, cell_data={"flow": rows * [1, -2, 0], "K": rows * [2, 1, 7, 0.5, 0, 0]})
    walls = {"left": fp.Dirichlet(1), "default": fp.Flux(0)}
    expected = final(mesh, velocity=[1, -2], diffusivity=[[2, 0.5], [0.5, 1]], boundary=walls)
    found = final(mesh, velocity={"array": "flow"}, diffusivity={"array": "K"}, boundary=walls)
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("mass", ["consistent", "lumped"])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell_type", DIMENSIONS)
def test_initial_values_by_region_keep_their_mass_and_their_range(cell_type, degree, mass):
    mesh = warped(unit(cell_type, 4, 2)).with_degree(degree)
    data = {"order": 1, "diffusivity": 1, "initial": {"near": 3, "far": 1}, "mass": mass}
    solution = solve(mesh, 1, 1, **data)
    assert solution.series["u:total"] == pytest.approx(2, rel=1e-12)
    assert [solution["u"][0].min(), solution["u"][0].max()] == [1, 3]
    stored = solve(mesh, 1, 1, capacity={"near": 0.1, "far": 1}, **data).series["u:stored"]
    assert stored == pytest.approx(0.65, rel=1e-12)


def test_an_immobile_field_keeps_every_node_to_itself():
    solution = solve(unit("triangle", 4), order=0.5, diffusivity=0, initial="1 + x", reaction="-y*u")
    x, y, _ = solution.points.T
    assert solution["u"][-1] == pytest.approx((1 + x) * fp.mittag_leffler(-y, 0.5), rel=5e-5)


def test_nothing_diffuses_into_a_region_without_diffusivity():
    data = {"order": 0.5, "diffusivity": {"near": 1, "far": 0}, "boundary": {"left": fp.Dirichlet(1)}}
    solution = solve(unit("quad", 4), 1, 10, mass="lumped", **data)
    assert np.array_equal(solution["u"][-1] > 0, solution.points[:, 0] <= 0.5)


@pytest.mark.parametrize("order", [0.3, 0.8, 1])
def test_a_step_stays_non_negative_with_lumped_mass_on_a_delaunay_mesh(order):
    """The points keep half a spacing from the walls, so that no obtuse angle faces one."""
    edge = np.linspace(0, 1, 21)
    walls = [np.c_[edge, 0 * edge + side][:, ::turn] for side in (0, 1) for turn in (1, -1)]
    inside = 0.03 + 0.94 * np.random.default_rng(0).random((400, 2))
    points = np.unique(np.vstack([*walls, inside]), axis=0)
    mesh = from_cells(points, "triangle", Delaunay(points).simplices)
    field = fp.Field(order=order, diffusivity=0.01, initial="where(x < 0.5, 1, 0)")

    def lowest(mass):
        steps = fp.iterate(fp.Problem(mesh, {"u": field}, mass=mass), end=0.01, steps=50)
        return min(snapshot["u"].min() for snapshot in steps)

    assert lowest("lumped") >= 0
    with pytest.warns(fp.FracpdeWarning, match="thinner than a cell") if order > 0.7 else nullcontext():
        assert lowest("consistent") < -1e-3


@pytest.mark.parametrize("shape", [fp.interval, fp.rectangle, fp.box])
@pytest.mark.parametrize(("order", "stretch"), [(0.47, 1e3), (0.47, 30), (0.7, 1), (0.9, 1), (1, 1)])
def test_even_a_spike_stays_non_negative_within_the_documented_limits(shape, order, stretch):
    """`stretch` is step^order over its limit, which low orders need not keep."""
    mesh = shape(4, 4)
    spike = 1.0 * (mesh.points[:, : mesh.dimension] == 1).all(axis=1)
    data = {"diffusivity": stretch / (4 * mesh.dimension), "boundary": {"default": fp.Dirichlet(0)}}
    assert (
        solve(mesh, 30, 30, order=order, mass="lumped", initial=spike, run={"every": 1}, **data)["u"].min()
        >= 0
    )


def test_a_source_is_the_same_whether_or_not_it_separates():
    mesh, source = unit("triangle", 4), "sin(x)*cos(t) - cos(x)*sin(t)"
    assert final(mesh, source="sin(x - t)") == pytest.approx(final(mesh, source=source), abs=1e-13)


def test_a_separable_source_costs_no_quadrature_in_a_step(monkeypatch):
    field = fp.Field(**BASE, source="mittag_leffler(-t**0.5, 0.5)**2*sin(x) + t*y")
    steps = fp.iterate(fp.Problem(fp.rectangle(1, 4), {"u": field}), end=1, steps=5)
    next(steps)
    monkeypatch.setattr("fracpde.pointdata.load._Unseparated.add_to", None)
    monkeypatch.setattr("fracpde.fem.basis.Basis.__init__", None)
    assert len(list(steps)) == 5


def test_the_size_of_the_batches_does_not_matter(monkeypatch):
    boundary = {"left": fp.Robin("1 + t", "sin(y - t)"), "top": fp.Dirichlet("x*t"), "default": fp.Flux("y")}
    data = {"diffusivity": [["1 + u**2", 0.1], [0.1, "1 + x"]], "source": "sin(x - t)", "velocity": ["y", 1]}
    data |= {
        "order": 0.7,
        "capacity": "level",
        "reaction": "-level*u",
        "initial": "level",
        "boundary": boundary,
    }

    def run():
        solution = solve(with_arrays(unit("triangle", 6)), 1, 4, run={"probes": {"p": [0.9, 0.8]}}, **data)
        return np.array(list(solution.series.values()))

    expected = run()
    monkeypatch.setattr(space, "_BATCH_ENTRIES", 20)
    assert run() == pytest.approx(expected, abs=1e-9)


def test_a_distant_origin_costs_no_accuracy():
    mesh = fp.rectangle(8, 8)
    data = {"order": 0.5, "diffusivity": 9, "velocity": [1, 0], "boundary": {"left": fp.Dirichlet(1)}}
    near, far = (
        solve(
            replace(mesh, points=mesh.points + np.append(origin, 0)),
            1,
            5,
            run={"probes": {"p": origin + 2.25}},
            **data,
        )
        for origin in np.array([[0, 0], [5e5, 6e6]])
    )
    assert far.series["u@p"] == pytest.approx(near.series["u@p"], rel=1e-10)


def test_a_tilted_plane_behaves_like_a_flat_one():
    flat = unit("quad", 4)
    turn = np.array([[2, -2, 1], [2, 1, -2], [1, 2, 2]]) / 3
    data = {"order": 0.5, "boundary": {"left": fp.Dirichlet(1), "top": fp.Robin(2, -1), "bottom": fp.Flux(0)}}
    tensor, velocity = np.diag([1, 2, 5]), np.array([1, 0.5, 3])
    tilted = solve(
        replace(flat, points=flat.points @ turn.T),
        diffusivity=(turn @ tensor @ turn.T).tolist(),
        velocity=(turn @ velocity).tolist(),
        steps=5,
        **data,
    )
    expected = solve(flat, diffusivity=[1, 2], velocity=[1, 0.5], steps=5, **data)
    for name, column in expected.series.items():
        assert tilted.series[name] == pytest.approx(column, abs=1e-10)


@pytest.mark.parametrize("timing", [{"steps": 100}, {"tolerance": 1e-2}])
def test_a_small_and_brief_source_in_a_function_is_not_missed(timing):
    def spill(x, y, t):
        return 1.0 * ((x < 0.05) & (y < 0.05) & (0.503 < t < 0.507))

    problem = fp.Problem(fp.rectangle(1, 40), {"u": fp.Field(order=1, diffusivity=1, source=spill)})
    total = fp.solve(problem, end=1, **timing).series["u:total"][-1]
    assert total == pytest.approx(0.05**2 * 0.004, rel=1e-2)
