"""Whole runs against closed forms and against Laplace inversion."""

from dataclasses import replace
from math import gamma, pi

import numpy as np
import pytest
from mpmath import besseli, besselk, cosh, exp, sinh, sqrt
from scipy.spatial.transform import Rotation
from spatial_samples import ball, disc, from_cells, inflows, invert, solve, sphere, unit

import fracpde as fp

DRAINED = {"order": 0.6, "diffusivity": 1, "initial": 1, "boundary": {"default": fp.Dirichlet(0)}}
MEAN_IN_DISC, MEAN_IN_BALL = 0.225416576998, 0.126366087042


def probed(solution):
    return solution.series["u@p"][-1]


def at(*point):
    return {"probes": {"p": list(point)}}


def final_mean(solution):
    return solution.series["u:total"][-1] / solution.series["u:total"][0]


def test_a_disc_drains_to_the_known_mean():
    assert final_mean(solve(disc(3), 0.1, **DRAINED)) == pytest.approx(MEAN_IN_DISC, rel=2e-4)


def test_an_axisymmetric_radius_drains_like_the_disc():
    solution = solve(fp.interval(1, 20), 0.1, degree=2, axisymmetric=True, **DRAINED)
    assert solution.series["u:total"][[0, -1]] == pytest.approx([pi, pi * MEAN_IN_DISC], rel=2e-5)


def test_a_ball_drains_to_the_known_mean():
    assert final_mean(solve(ball(3), 0.1, 100, **DRAINED)) == pytest.approx(MEAN_IN_BALL, rel=3e-3)


def test_an_axisymmetric_half_disc_drains_like_the_ball():
    whole = disc(3)
    cells = whole.cells[whole.points[whole.cells, 0].mean(axis=1) > 0]
    solution = solve(
        from_cells(whole.points, "triangle6", cells, trim=True), 0.1, axisymmetric=True, **DRAINED
    )
    assert solution.series["u:total"][0] == pytest.approx(4 * pi / 3, rel=1e-5)
    assert final_mean(solution) == pytest.approx(MEAN_IN_BALL, rel=2e-4)


@pytest.mark.filterwarnings("ignore:.*thinner than a cell")  # The total is right all the same.
@pytest.mark.parametrize("mass", ["consistent", "lumped"])
@pytest.mark.parametrize(
    ("length", "diffusivity", "end", "flux"),
    [(1, 1, 1, 2), (1e-5, 1e-14, 1e4, 1e-12), (1e4, 1e-3, 3e9, 1e-6)],
)
def test_a_constant_inflow_fills_as_a_power_of_time_in_any_units(length, diffusivity, end, flux, mass):
    data = {"order": 0.7, "diffusivity": diffusivity, "boundary": {"left": fp.Flux(flux)}}
    solution = solve(fp.box(length, 3), end, mass=mass, run=at(0, length / 3, length / 2), **data)
    inflow = flux * length**2
    assert inflows(solution)["left"] == pytest.approx(inflow, rel=1e-12, abs=0)
    assert solution.series["u:total"][-1] == pytest.approx(inflow * end**0.7 / gamma(1.7), rel=2e-5, abs=0)


def test_a_harmonic_decays_on_the_sphere():
    data = {"order": 0.6, "diffusivity": 1, "initial": "z", "exact": "z*mittag_leffler(-2*t**0.6, 0.6)"}
    solution = solve(sphere(3), run=at(0.6, 0, 0.8), **data)
    assert solution.errors["u"]["max"] < 1e-4
    assert probed(solution) == pytest.approx(0.8 * fp.mittag_leffler(-2, 0.6), rel=3e-4)


def test_a_junction_of_three_pipes_shares_the_flow():
    """The first pipe is fed at its far end, and the others are closed."""
    lengths, count = [1.0, 0.5, 0.75], 10
    ends = np.array([[0.6, 0, 0.8], [0, -1, 0], [-2 / 3, 2 / 3, 1 / 3]]) * np.c_[lengths]
    points = np.vstack([np.zeros(3), *(np.linspace(0, end, count + 1)[1:] for end in ends)])
    lines = [[k * count + j if j else 0, k * count + j + 1] for k in range(3) for j in range(count)]
    mesh = from_cells(points, "line", np.array(lines), point_sets={"feed": [count]})
    data = {"order": 0.5, "diffusivity": 1, "boundary": {"feed": fp.Dirichlet(1)}}
    solution = solve(mesh, degree=2, run=at(0, 0, 0), **data)

    def junction(s):
        k = s**0.25
        return 1 / (s * sinh(k) * (cosh(k) / sinh(k) + sum(sinh(k * a) / cosh(k * a) for a in lengths[1:])))

    assert probed(solution) == pytest.approx(invert(junction, 1), rel=2e-5)


@pytest.mark.parametrize(("cell_type", "steps"), [("line", 200), ("triangle", 200), ("line", None)])
def test_diffusivity_may_be_the_field_itself(cell_type, steps):
    u = "exp(x)*mittag_leffler(sqrt(t), 0.5)"
    data = {"order": 0.5, "diffusivity": "u", "reaction": "u - 2*u**2", "initial": "exp(x)"}
    ends = dict.fromkeys(["left", "right"], fp.Dirichlet(u))
    run = at(0.5, 0) | ({} if steps else {"tolerance": 1e-4})
    solution = solve(unit(cell_type, 20, 2), 1, steps, degree=2, run=run, boundary=ends, **data)
    assert probed(solution) == pytest.approx(8.25841200366602, rel=1e-4)
    assert not steps or solution.factorisations <= 12


def test_a_degenerate_diffusivity_spreads_as_barenblatt_says():
    u = "max(0, (t + 1)**(-1/3) - (x**2/6)/(t + 1))"
    data = {"order": 1, "diffusivity": "u", "initial": "max(0, 1 - x**2/6)", "exact": u}
    solution = solve(fp.interval(5, 200), 3, 300, mass="lumped", **data)
    assert solution.errors["u"]["l2"] < 1e-3
    assert np.ptp(solution.series["u:total"]) < 1e-12


@pytest.mark.parametrize(
    ("diffusivity", "potential"), [("0.3*u**3", 0.075), ("exp(6*u - 7)", (np.exp(-1) - np.exp(-7)) / 6)]
)
def test_a_wetting_front_starts_from_a_jump(diffusivity, potential):
    """Until the front arrives, the first moment grows by the Kirchhoff potential of the boundary value."""
    data = {"order": 0.6, "diffusivity": diffusivity, "boundary": {"left": fp.Dirichlet(1)}}
    solution = solve(fp.interval(1, 100), **data)
    x, u = solution.points[:, 0], solution["u"][-1]
    assert np.trapezoid(x * u, x) == pytest.approx(potential / gamma(1.6), rel=3e-3)


@pytest.mark.parametrize(
    ("diffusivity", "integral"), [("0.1 + t", 0.6), ("t", 0.5), ("exp(-5*t)", (1 - np.exp(-5)) / 5)]
)
def test_a_diffusivity_in_time_rescales_the_clock(diffusivity, integral):
    data = {"order": 1, "diffusivity": diffusivity, "initial": "cos(x)"}
    solution = solve(fp.interval(pi, 20), 1, 400, degree=2, run=at(0), **data)
    assert probed(solution) == pytest.approx(np.exp(-integral), rel=2e-4)


def test_a_diffusivity_in_time_converges_at_second_order_with_memory():
    source = "(2*t**1.5/gamma(2.5) + (2 + sin(3*t))*t**2)*cos(x)"
    data = {"order": 0.5, "diffusivity": "2 + sin(3*t)", "source": source, "exact": "t**2*cos(x)"}
    errors = [solve(fp.interval(pi, 60), 1, n, degree=2, **data).errors["u"]["max"] for n in (100, 200)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("factor", ["1", "(1 + 1e-30*u)", "(1 + 1e-30*t)"])
def test_a_tensor_acts_along_its_own_axes(factor):
    turn = Rotation.from_euler("z", 0.5).as_matrix()
    mesh = fp.rectangle(pi, 12)
    tensor = turn[:2, :2] @ np.diag([2, 0.25]) @ turn[:2, :2].T
    along, across = (f"({turn[0, k]}*x + {turn[1, k]}*y)" for k in range(2))
    mode = f"cos({along})*cos({across})"
    data = {"order": 0.7, "initial": mode, "exact": f"{mode}*mittag_leffler(-2.25*t**0.7, 0.7)"}
    entries = [[f"{entry}*{factor}" for entry in row] for row in tensor]
    solution = solve(replace(mesh, points=mesh.points @ turn.T), degree=2, diffusivity=entries, **data)
    assert solution.errors["u"]["l2"] < 4e-4


@pytest.mark.parametrize("capacity", [4, "4 + 1e-30*x", {"near": 4, "far": 4.0}])
def test_a_capacity_slows_the_decay(capacity):
    data = {"order": 0.7, "diffusivity": 1, "initial": "cos(pi*x)", "capacity": capacity}
    solution = solve(unit("line", 20), degree=2, run=at(0), **data)
    assert probed(solution) == pytest.approx(fp.mittag_leffler(-(pi**2) / 4, 0.7), rel=5e-5)


@pytest.mark.parametrize("cell_type", ["line", "quad", "tetra"])
def test_a_slab_of_two_layers_with_a_robin_end(cell_type):
    order, diffusivity, capacity, transfer, ambient = 0.6, (1, 0.1), (1, 3), 2, 0.25

    def layers(s):
        """The value in the middle and the inflow on the left, by the transfer matrix of each layer."""
        matrices = []
        for d, c in zip(diffusivity, capacity, strict=True):
            k = sqrt(c * s**order / d)
            matrices.append(
                np.array([[cosh(k / 2), -sinh(k / 2) / (d * k)], [-d * k * sinh(k / 2), cosh(k / 2)]])
            )
        of_value, of_flux = np.array([-transfer, 1]) @ matrices[1] @ matrices[0]
        flux = (-transfer * ambient - of_value) / (s * of_flux)
        return matrices[0][0] @ [1 / s, flux], flux

    solution = solve(
        unit(cell_type, 20, 1),
        degree=2,
        order=order,
        diffusivity=dict(zip(("near", "far"), diffusivity, strict=True)),
        capacity=dict(zip(("near", "far"), capacity, strict=True)),
        boundary={"left": fp.Dirichlet(1), "right": fp.Robin(transfer, ambient)},
        run=at(0.5, 0, 0),
    )
    assert probed(solution) == pytest.approx(invert(lambda s: layers(s)[0], 1), rel=5e-5)
    assert inflows(solution)["left"][-1] == pytest.approx(invert(lambda s: layers(s)[1], 1), rel=5e-5)


@pytest.mark.parametrize(("cell_type", "velocity"), [("line", 1), ("triangle", [1, 0])])
def test_an_advected_front_and_its_breakthrough(cell_type, velocity):
    def front(s, x, diffusivity=0.02):
        slow, fast = ((1 + sign * sqrt(1 + 4 * diffusivity * s**0.8)) / (2 * diffusivity) for sign in (-1, 1))
        echo = slow / fast * exp(slow)
        return (exp(slow * x) - echo * exp(fast * (x - 1))) / (s * (1 - echo * exp(-fast)))

    data = {"order": 0.8, "diffusivity": 0.02, "velocity": velocity, "boundary": {"left": fp.Dirichlet(1)}}
    solution = solve(unit(cell_type, 50, 2), 0.5, degree=2, run=at(0.5, 0), **data)
    assert probed(solution) == pytest.approx(invert(lambda s: front(s, 0.5), 0.5), rel=1e-4)
    assert -inflows(solution)["right"][-1] == pytest.approx(invert(lambda s: front(s, 1), 0.5), rel=1e-3)


def test_a_transfer_at_the_speed_of_the_flow_fixes_the_total_flux():
    data = {"order": 0.6, "diffusivity": 0.1, "velocity": 2, "boundary": {"left": fp.Robin(2, 0.75)}}
    assert inflows(solve(fp.interval(1, 20), 1, 10, **data))["left"] == pytest.approx(1.5)


def test_a_well_in_a_line_between_two_nodes():
    data = {"order": 0.5, "diffusivity": 1, "wells": {"w": fp.Well([0.333], "2*t")}}
    solution = solve(fp.interval(1, 50), run=at(0.8), **data)

    def response(s):
        k = s**0.25
        return 2 / s**2 * cosh(0.333 * k) * cosh(0.2 * k) / (k * sinh(k))

    assert probed(solution) == pytest.approx(invert(response, 1), rel=1e-4)


def test_a_well_in_a_disc_and_on_the_axis_of_its_radius():
    def response(s):
        k = s**0.3
        return 3 / (2 * pi * s) * (besselk(0, k / 2) - besselk(0, k) * besseli(0, k / 2) / besseli(0, k))

    data = {"order": 0.6, "diffusivity": 1, "boundary": {"default": fp.Dirichlet(0)}}
    plane = solve(disc(3), run=at(0.3, 0.4), wells={"w": fp.Well([0, 0], 3)}, **data)
    radius = solve(fp.interval(1, 100), axisymmetric=True, run=at(0.5), wells={"w": fp.Well(0, 3)}, **data)
    assert [probed(plane), probed(radius)] == pytest.approx([invert(response, 1)] * 2, rel=1e-3)


def test_an_immobile_species_exchanges_with_a_mobile_one():
    fields = {
        "u": fp.Field(order=1, diffusivity=1, reaction="3*(v - u)", boundary={"left": fp.Dirichlet(1)}),
        "v": fp.Field(order=0.5, diffusivity=0, capacity=2, reaction="3*(u - v)"),
    }
    solution = fp.solve(fp.Problem(fp.interval(1, 20), fields, degree=2), end=1, steps=400, **at(0.5))

    def trapped(s):
        share = 3 / (3 + 2 * sqrt(s))
        k = sqrt(s + 3 * (1 - share))
        return share * cosh(k / 2) / (s * cosh(k))

    assert solution.series["v@p"][-1] == pytest.approx(invert(trapped, 1), rel=2e-4)


def test_a_table_drives_a_boundary_value_and_a_source(tmp_path):
    (tmp_path / "ramp.csv").write_text("t,c\n0,0\n0.4,2\n1,2\n")
    (tmp_path / "case.toml").write_text("""
        mesh = { shape = "interval", cells = 20, degree = 2 }
        time = { end = 1, steps = 200 }
        output = { probes = { p = [0.5] } }
        fields.u = { order = 0.5, diffusivity = 1, boundary.left.value.table = "ramp.csv" }
        fields.v = { order = 0.5, diffusivity = 1, source.table = "ramp.csv" }
    """)
    series = fp.solve(fp.load_case(tmp_path / "case.toml")).series

    def of_ramp(response):
        return sum(sign * invert(lambda s: 5 * response(s) / s**2, t) for sign, t in ((1, 1), (-1, 0.6)))

    assert series["u@p"][-1] == pytest.approx(of_ramp(lambda s: cosh(s**0.25 / 2) / cosh(s**0.25)), rel=2e-5)
    assert series["v@p"][-1] == pytest.approx(of_ramp(lambda s: s**-0.5), rel=2e-5)
