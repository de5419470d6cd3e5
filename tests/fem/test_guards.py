"""What would give a plausible wrong answer is refused, or draws a warning."""

from dataclasses import replace

import numpy as np
import pytest
from spatial_samples import DIMENSIONS, ball, disc, from_cells, inflows, solve, sphere, steady, unit, warped

import fracpde as fp

WET = {"left": fp.Dirichlet(1)}


def run(mesh=None, **changes):
    return solve(mesh or unit("triangle", 4), **{"steps": 10, "order": 0.8, "diffusivity": 1} | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"diffusivity": -1}, "diffusivity: -1 is negative"),
        ({"diffusivity": "x - 0.3"}, r"diffusivity: it is negative, -0.2\d* at \("),
        ({"diffusivity": {"near": 1, "far": "-x"}}, "diffusivity.far: it is negative"),
        ({"diffusivity": np.r_[-1e-3, np.ones(31)]}, "diffusivity: it is negative"),
        ({"diffusivity": "t - 0.1"}, "diffusivity: it is negative"),
        ({"diffusivity": "u", "initial": "x - 0.05"}, "diffusivity: it is negative, -0.05"),
        ({"diffusivity": "1 - 1.1*u", "boundary": WET}, "diffusivity: it is negative, -0.1"),
        ({"diffusivity": [[1, 2], [2, 1]]}, "diffusivity: the matrix is indefinite"),
        ({"diffusivity": [[1, "2*x"], ["2*x", 1]]}, "diffusivity: it has the negative eigenvalue"),
        ({"diffusivity": [1, "-1e-9*x"]}, "diffusivity: it has the negative eigenvalue"),
        ({"diffusivity": [[1, "x"], [0, 1]]}, "diffusivity: it is not symmetric"),
        ({"diffusivity": "sqrt(x - 0.5)"}, "diffusivity: it is nan"),
        ({"capacity": "x - 0.5"}, "capacity: .* must be positive"),
        ({"capacity": "where(x < 0.5, 0, 1)"}, "capacity: it is 0 .* must be positive"),
        ({"velocity": [1, 0, 1]}, "velocity: it has 3 components"),
        ({"initial": "1/x"}, "initial: it is inf"),
        ({"source": "log(x - 0.5)*t"}, "source: it is nan"),
        ({"reaction": "log(u)"}, "reaction: it is -inf"),
        ({"exact": "1/x"}, "exact: it is inf"),
        ({"boundary": {"left": fp.Robin("y - 0.5")}}, "left.transfer: it is negative"),
        ({"boundary": {"left": fp.Dirichlet("1/y")}}, "left.value: it is inf"),
        ({"wells": {"w": fp.Well([1.2, 0.5], 1)}}, r"wells.w.at: the point \(1.2, 0.5\) lies outside"),
        ({"run": {"probes": {"p": [0.5, -0.01]}}}, "probes.p: .* outside the mesh, about 0.01 away"),
        ({"run": {"probes": {"p": [0.5, 0.5, 0.1]}}}, "probes.p: .* outside the mesh"),
        ({"run": {"probes": {"p": [0.5]}}}, "probes.p: .* 2 "),
    ],
)
def test_bad_data_are_refused_before_the_run(changes, message):
    with pytest.raises(fp.InputError, match=message):
        run(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"diffusivity": "0.55 - t"}, "diffusivity: at t = 0.6 it is negative"),
        ({"diffusivity": [[1, "1.8*t"], ["1.8*t", 1]]}, "at t = 0.6 it has the negative eigenvalue"),
        ({"boundary": {"left": fp.Robin("0.55 - t")}}, "transfer: at t = 0.6 it is negative"),
        ({"source": "sqrt(0.55 - t)*x"}, "source: at t = 0.6 it is nan"),
        ({"source": "sqrt(x + 0.5 - t)"}, "source: at t = 0.6 it is nan at"),
    ],
)
def test_data_that_turn_bad_end_the_run(changes, message):
    with pytest.raises(fp.ComputationError, match=message):
        run(**changes)


def test_a_field_that_drives_its_diffusivity_negative_is_reported_and_then_stopped():
    warning = pytest.warns(fp.FracpdeWarning, match=r"diffusivity: at t = 0\.6 it falls to -0\.1")
    with warning, pytest.raises(fp.ComputationError, match="is negative"):
        run(order=1, diffusivity="u", initial=1, source=-1.85)


@pytest.mark.parametrize("cell_type", DIMENSIONS)
def test_probes_find_their_place_in_distorted_and_curved_cells(cell_type):
    mesh = warped(unit(cell_type, 2).with_degree(2))
    points = np.vstack([np.random.default_rng(0).random((4, 3)), [0, 0, 0], [1, 0.3, 0.6]])[
        :, : mesh.dimension
    ]
    probes = {f"p{k}": point for k, point in enumerate(points)}
    series = run(mesh, steps=1, initial="x + 2*y + 4*z", run={"probes": probes}).series
    assert [series[f"u@{name}"][0] for name in probes] == pytest.approx(points @ [1, 2, 4][: mesh.dimension])


@pytest.mark.filterwarnings("ignore:.*straightens")
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("shape", "point"), [(disc, [0.6, 0.8]), (ball, [2 / 3, 2 / 3, 1 / 3]), (sphere, [0.6, 0, 0.8])]
)
def test_a_probe_may_lie_on_the_true_curved_wall_but_not_beyond(shape, point, degree):
    data = {"steps": 1, "degree": degree, "initial": "x"}
    assert run(shape(2), run={"probes": {"p": point}}, **data).series["u@p"][0] == pytest.approx(
        point[0], abs=0.05
    )
    with pytest.raises(fp.InputError, match="outside the mesh"):
        run(shape(2), run={"probes": {"p": 1.15 * np.array(point)}}, **data)


def test_a_probe_in_a_hole_is_outside():
    square = fp.rectangle(3, 3)
    solid = np.abs(square.points[square.cells].mean(axis=1)[:, :2] - 1.5).max(axis=1) > 0.5
    with pytest.raises(fp.InputError, match=r"outside the mesh, about 0\.1 away"):
        run(from_cells(square.points, "triangle", square.cells[solid]), run={"probes": {"p": [1.1, 1.5]}})


def test_a_mesh_too_coarse_for_the_flow_draws_a_warning_whose_remedy_works():
    data = {"diffusivity": 0.01, "velocity": 1, "boundary": WET | {"right": fp.Dirichlet(0)}}
    with pytest.warns(fp.FracpdeWarning, match="Peclet number reaches 5 .* 5 times shorter"):
        assert steady(fp.interval(1, 10), **data)["u"][-1].max() > 1.5
    assert steady(fp.interval(1, 50), **data)["u"][-1].max() < 1 + 1e-9


@pytest.mark.parametrize("diffusivity", [0, [0, 1], {"near": 1, "far": 0}])
def test_a_flow_without_diffusion_along_it_draws_a_warning(diffusivity):
    with pytest.warns(fp.FracpdeWarning, match="Nothing diffuses along the flow"):
        run(diffusivity=diffusivity, velocity=[1, 0], boundary={"left": fp.Dirichlet(0)})


def test_a_condition_on_the_axis_is_ignored_with_a_warning():
    with pytest.warns(fp.FracpdeWarning, match="left: this is the axis"):
        assert not run(axisymmetric=True, boundary=WET)["u"].any()


def test_a_condition_on_a_closed_surface_draws_a_warning():
    with pytest.warns(fp.FracpdeWarning, match="the mesh is closed"):
        run(sphere(0), boundary={"default": fp.Dirichlet(1)})


def test_a_radius_must_not_lie_on_the_axis():
    with pytest.raises(fp.InputError, match="whole mesh lies on the axis"):
        run(from_cells(np.array([[0.0, 0], [0, 1]]), "line", np.array([[0, 1]])), axisymmetric=True)


def joined(mesh, **unions):
    def union(names):
        parts = [mesh.boundaries[name] for name in names]
        return type(parts[0])(
            *(np.concatenate([getattr(p, key) for p in parts]) for key in ("nodes", "owners"))
        )

    return replace(mesh, boundaries=mesh.boundaries | {name: union(names) for name, names in unions.items()})


def test_a_boundary_inside_another_wins_and_a_partial_overlap_is_refused():
    mesh = joined(fp.rectangle(1, 2), lower=["left", "bottom"], sides=["left", "right"])
    found = inflows(run(mesh, boundary={"left": fp.Flux(1), "lower": fp.Flux(10)}))
    assert [found[name][-1] for name in ("left", "bottom", "lower")] == pytest.approx([1, 10, 11])
    with pytest.raises(fp.InputError, match='"lower" and "sides" overlap'):
        run(mesh, boundary={"lower": fp.Flux(1), "sides": fp.Flux(2)})


def test_at_a_corner_the_later_value_wins_and_the_default_never():
    values = {"left": 1, "bottom": 2, "default": 3}
    solution = run(fp.rectangle(1, 1), boundary={name: fp.Dirichlet(value) for name, value in values.items()})
    assert solution["u"][-1].tolist() == [2, 2, 1, 3]
