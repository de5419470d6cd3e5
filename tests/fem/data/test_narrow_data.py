"""Sources, fluxes and initial values keep their integrals however narrow they are, and say so."""

import warnings
from dataclasses import replace
from itertools import product
from math import erf, pi, sqrt

import numpy as np
import pytest
from spatial_samples import DIMENSIONS, disc, unit, warped

import fracpde as fp
from fracpde.fem.data.adaptive import loads
from fracpde.fem.discretise import discretise

NARROW = "narrower than the cells"
ignoring_narrowness = pytest.mark.filterwarnings(f"ignore:.*{NARROW}")


def problem(mesh, options=None, **keys):
    return fp.Problem(mesh, {"u": fp.Field(**{"order": 1, "diffusivity": 1} | keys)}, **options or {})


def equation(mesh, options=None, **keys):
    return discretise(problem(mesh, options, **keys)).system.equations[0]


def assert_integrals(mesh, formula, integral, rel=0.01, **options):
    built = equation(mesh, options, source=formula, initial=formula)
    assert built.load(0.0).sum() == pytest.approx(integral, rel=rel)
    assert (built.mass @ built.initial).sum() == pytest.approx(integral, rel=rel)
    assert built.initial.min() >= 0


def square_distance(centre):
    return " + ".join(f"({axis} - {at})^2" for axis, at in zip("xyz", centre, strict=False))


@pytest.mark.parametrize("cells", [200, 201])
def test_a_narrow_hat_spreads_as_a_point_release(cells):
    hat = problem(fp.interval(20, cells), diffusivity=0.2, initial="1e4*max(0, 1 - abs(x - 10)/0.01)")
    with pytest.warns(fp.FracpdeWarning, match=f"fields.u.initial: near x = (10|9.99).* {NARROW}"):
        series = fp.solve(hat, end=10, steps=200, probes={"centre": [10]}).series
    assert series["u:total"][-1] == pytest.approx(100, rel=1e-4)
    assert series["u@centre"][-1] == pytest.approx(100 / sqrt(8 * pi), rel=2e-3)


@pytest.mark.parametrize("cells", [30, 60])
@ignoring_narrowness
def test_a_heater_of_about_one_cell_gives_its_power(cells):
    room = problem(fp.rectangle(2, cells), source="1000*(0.37 <= x <= 0.43 and 0.27 <= y <= 0.33)")
    assert fp.solve(room, end=1, steps=10).series["u:total"][-1] == pytest.approx(3.6, rel=1e-3)


@pytest.mark.parametrize("cells", [100, 1000])
def test_an_implantation_of_nanometres_is_delivered(cells):
    source = "1e15*(t < 100)*exp(-0.5*((x - 5e-9)/2e-9)^2)/(2e-9*sqrt(2*pi))"
    foil = problem(fp.interval(20e-6, cells), diffusivity=1e-13, source=source)
    with pytest.warns(fp.FracpdeWarning, match=rf"fields.u.source: near x = [456].*e-09 .* {NARROW}"):
        total = fp.solve(foil, end=200, tolerance=1e-4).series["u:total"][-1]
    assert total == pytest.approx(0.5e17 * (1 + erf(2.5 / sqrt(2))), rel=1e-3)


@pytest.mark.parametrize(
    ("cell_type", "options"),
    [
        *product(["line", "triangle", "quad"], [{}, {"degree": 2}, {"mass": "lumped"}]),
        ("tetra", {"degree": 2}),
        ("hexahedron", {}),
    ],
    ids=str,
)
@ignoring_narrowness
def test_a_small_ball_and_a_peak_on_a_node_keep_their_integrals(cell_type, options):
    dimension = DIMENSIONS[cell_type]
    mesh = warped(unit(cell_type, 4))
    ball = f"({square_distance([0.37, 0.52, 0.61][:dimension])} < 1e-6)"
    peak = f"exp(-({square_distance([0, 0, 1][:dimension])})/4e-6)"
    integral = [2, pi, 4 * pi / 3][dimension - 1] * 1e-3**dimension + (pi * 1e-6) ** (dimension / 2)
    assert_integrals(mesh, f"{ball} + {peak}", integral, **options)


@pytest.mark.parametrize(
    ("cell_type", "formula", "integral"),
    [
        ("line", "1/sqrt(abs(x - 0.36))", 2.8),
        ("line", "1 + sin(1000*pi*x)^2", 1.5),
        ("triangle", "abs(hypot(x - 0.4, y - 0.5) - 0.3) < 1e-3", 1.2e-3 * pi),
        ("tetra", "exp(-z/1e-6)", 1e-6),
        ("tetra", "hypot(x - 0.37, y - 0.52) < 2e-3", 4e-6 * pi),
    ],
)
@ignoring_narrowness
def test_poles_waves_sheets_and_wires_keep_their_integrals(cell_type, formula, integral):
    assert equation(unit(cell_type, 4), source=formula).load(0.0).sum() == pytest.approx(integral, rel=0.01)


@pytest.mark.parametrize("degree", [1, 2])
@ignoring_narrowness
def test_narrow_data_on_an_axis_and_at_the_centre_of_a_ball(degree):
    peak = "exp(-(x^2 + (y - 0.4)^2)/1e-6)"
    assert_integrals(unit("quad", 4), peak, (pi * 1e-6) ** 1.5, axisymmetric=True, degree=degree)
    assert_integrals(fp.interval(1, 10), "x < 1e-3", 4e-9 * pi / 3, spherical=True, degree=degree)


@ignoring_narrowness
def test_a_spot_in_the_bulge_of_a_curved_cell_is_found():
    centre = 0.99 * np.cos(pi / 8), 0.99 * np.sin(pi / 8)
    assert_integrals(disc(1), f"{square_distance(centre)} < 1e-6", 1e-6 * pi, degree=2)


@ignoring_narrowness
def test_the_integral_is_kept_on_top_of_a_background_and_with_a_capacity():
    built = equation(
        fp.rectangle(1, 8), initial="300 + 1e4*(hypot(x - 0.3, y - 0.6) < 1e-3)", capacity="1 + x"
    )
    excess = built.memory[0].support.mass @ (built.initial - 300)
    assert excess.sum() == pytest.approx(1.3e-2 * pi, rel=0.01)


@ignoring_narrowness
def test_a_narrow_source_may_read_an_array_of_the_mesh():
    mesh = fp.rectangle(1, 8)
    mesh = replace(mesh, point_data={"gain": 1 + mesh.points[:, 1]})
    assert_integrals(mesh, "gain*(hypot(x - 0.3, y - 0.6) < 1e-3)", 1.6e-6 * pi)


@pytest.mark.parametrize("width", [0.3, 0.7, 1, 1.5, 2, 3, 5])
@ignoring_narrowness
def test_no_width_falls_between_the_fixed_rule_and_the_adaptive_one(width):
    length = width / 100
    for options in ({}, {"mass": "lumped"}):
        assert_integrals(fp.interval(1, 100), f"exp(-x/{length})", length, **options)
        assert_integrals(
            fp.interval(1, 100), f"exp(-(x/{length})^2)", pi**1.5 * length**3, spherical=True, **options
        )


def test_a_flux_through_a_spot_enters_the_field_and_its_column_alike():
    spot = {"left": fp.Flux("1e6*(hypot(y - 0.3, z - 0.6) < 1e-3)")}
    with pytest.warns(fp.FracpdeWarning, match=r"left.flux: near \(0, 0\.(3|29)\d*, 0\.(6|59)"):
        series = fp.solve(problem(unit("tetra", 4), boundary=spot), end=1, steps=4).series
    assert series["u:total"][-1] == pytest.approx(pi, rel=0.01)
    assert series["u:inflow:left"][-1] == pytest.approx(series["u:total"][-1], rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"mass": "lumped"}], ids=str)
def test_a_moving_spot_keeps_its_power_and_its_centre(options):
    mesh = fp.rectangle(1, 8)
    built = equation(mesh, options, source="exp(-((x - 0.1 - 0.8*t)^2 + (y - 0.4)^2)/1e-6)/(pi*1e-6)")
    with pytest.warns(fp.FracpdeWarning, match=f"source: near .* at t = 0 .* {NARROW}") as caught:
        loads_in_time = {t: built.load(t) for t in (0.0, 0.31, 0.5, 1.0)}
    assert len(caught) == 1
    for t, load in loads_in_time.items():
        assert load.sum() == pytest.approx(1, rel=1e-3)
        assert load @ mesh.points[:, 0] == pytest.approx(0.1 + 0.8 * t, rel=1e-3)


@ignoring_narrowness
def test_a_spot_that_enters_later_is_found():
    built = equation(fp.interval(1, 10), source="exp(-((x + 5 - t)/1e-4)^2)")
    totals = [built.load(t).sum() for t in np.arange(0.03, 7, 0.5)]
    assert totals == pytest.approx([0] * 10 + [1e-4 * sqrt(pi)] * 2 + [0] * 2, rel=1e-3)


def test_smooth_data_are_left_to_the_fixed_rule(monkeypatch):
    monkeypatch.setattr(loads, "common_rule", None)
    mesh = fp.rectangle(1, 8)
    x, y = mesh.points.T[:2]
    built = equation(mesh, source="sin(3*x - t)*y + (x < 0.5)", initial="sin(pi*x)*sin(pi*y)")
    assert built.load(0.0).sum() == pytest.approx((1 - np.cos(3)) / 6 + 0.5, rel=1e-4)
    assert built.initial == pytest.approx(np.sin(pi * x) * np.sin(pi * y), abs=1e-15)


def test_a_wide_disc_keeps_its_area_and_draws_no_warning():
    assert_integrals(fp.rectangle(1, 12), "hypot(x - 0.47, y - 0.52) < 0.3", 0.09 * pi)


def test_an_integral_that_cannot_be_found_is_reported():
    with pytest.warns(fp.FracpdeWarning, match="source: near .* could not be found to 1%"):
        equation(unit("tetra", 2), source="hypot(x - 0.37, y - 0.52) < 1e-8")


@pytest.mark.parametrize("bump", ["0", "3000*exp(-((x - 0.4)^2 + (y - 0.6)^2)/0.003^2)", "50*exp(-400*x)"])
def test_on_a_large_mesh_a_sample_of_cells_does_not_hide_narrow_initial_values(bump):
    extra = {"0": 0, "3": 3000 * np.pi * 0.003**2, "5": 50 / 400}[bump[0]]
    field = fp.Field(order=1, diffusivity=1, initial=f"exp(-4*x) + {bump}")
    with warnings.catch_warnings(action="ignore"):
        series = fp.solve(fp.Problem(fp.rectangle(1, 70), {"u": field}), end=1, steps=1).series
    assert series["u:total"][0] == pytest.approx((1 - np.exp(-4)) / 4 + extra, rel=5e-3)
