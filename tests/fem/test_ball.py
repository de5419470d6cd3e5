"""Spherical symmetry, against the series for release from a ball into a perfect sink."""

import numpy as np
import pytest
from runs import write_case
from slab import invert, observed_order

import fracpde as fp

END, VOLUME = 0.05, 4 * np.pi / 3
BALL = """
[mesh]
shape = "interval"
cells = 30
growth = 0.9
degree = 2
spherical = true

[fields.u]
order = 0.6
diffusivity = 1
initial = 1
boundary.right = { value = 0 }

[time]
end = 0.05
tolerance = 1e-5
"""


def remaining(order, t=END):
    """The share of the load that is left. At order 1 it is the sum of 6 exp(−n²π²t)/(nπ)²."""
    if order == 1:
        rates = (np.pi * np.arange(1, 200)) ** 2
        return np.sum(6 * np.exp(-rates * t) / rates)

    def transform(s):
        q = np.sqrt(s**order)
        return (1 - 3 * (1 / np.tanh(q) - 1 / q) / q) / s

    return invert(transform, t)


def ball(order, cells, **keys):
    field = fp.Field(order=order, diffusivity=1, initial=1, boundary={"right": fp.Dirichlet(0)})
    return fp.Problem(fp.interval(1, cells), {"u": field}, spherical=True, **keys)


def error(order, cells, steps, **keys):
    series = fp.solve(ball(order, cells, **keys), end=END, steps=steps, series_every=steps).series
    return series["u:total"][-1] / VOLUME - remaining(order)


@pytest.mark.parametrize("order", [1, 0.6])
@pytest.mark.parametrize("mass", ["consistent", "lumped"])
def test_release_converges_at_second_order(order, mass):
    errors = [error(order, cells, 4 * cells, mass=mass) for cells in (16, 32, 64)]
    assert observed_order(errors) == pytest.approx([2, 2], abs=0.1)
    assert abs(errors[-1]) < 2e-4


@pytest.mark.parametrize("order", [1, 0.6])
def test_release_converges_at_fourth_order_with_quadratic_elements(order):
    # Richardson's extrapolation removes the error in time.
    errors = [
        (4 * error(order, cells, 1000, degree=2) - error(order, cells, 500, degree=2)) / 3
        for cells in (8, 16, 32)
    ]
    assert observed_order(errors) == pytest.approx([4, 4], abs=0.15)


def test_a_graded_ball_under_a_tolerance_resumes_only_as_a_ball(tmp_path):
    path, output = write_case(tmp_path, BALL), tmp_path / "run"
    fp.solve(fp.load_case(path, ["time.end=0.01"]), output=output)
    with pytest.raises(fp.InputError, match=r"mesh\.spherical"):
        fp.solve(fp.load_case(path, ["mesh.spherical=false"]), output=output, resume=True)
    series = fp.solve(fp.load_case(path), output=output, resume=True).series
    assert series["u:total"][-1] / VOLUME == pytest.approx(remaining(0.6), rel=5e-5)


@pytest.mark.parametrize("keys", [{}, {"degree": 2}, {"degree": 2, "mass": "lumped"}])
def test_inflows_are_those_of_the_whole_ball(keys):
    wells = {"centre": fp.Well(0, 0.25), "shell": fp.Well(0.7, 0.5)}
    field = fp.Field(order=1, diffusivity=1, boundary={"default": fp.Flux(3)}, wells=wells)
    series = fp.solve(
        fp.Problem(fp.interval(2, 8), {"u": field}, spherical=True, **keys), end=1, steps=8
    ).series
    assert series["u:inflow:right"][-1] == pytest.approx(3 * 16 * np.pi)
    assert series["u:total"][-1] == pytest.approx(3 * 16 * np.pi + 0.75)


def test_verify_weighs_the_error_by_the_shells():
    exact = "sin(pi*x)/max(pi*x, 1e-300) + (x == 0)"
    field = fp.Field(
        order=0.6,
        diffusivity=1,
        initial=exact,
        exact=f"({exact})*mittag_leffler(-pi^2*t^0.6, 0.6)",
        boundary={"right": fp.Dirichlet(0)},
    )
    problem = fp.Problem(fp.interval(1, 12), {"u": field}, spherical=True)
    true = fp.solve(problem, end=END, steps=100).errors["u"]["l2"]
    assert fp.verify(problem, end=END, steps=100).space["u"].end.l2 == pytest.approx(true, rel=0.15)


def test_what_is_no_ball_is_refused_and_the_centre_takes_no_condition():
    fields = {"u": fp.Field(order=1, diffusivity=1, boundary={"left": fp.Dirichlet(1)})}
    with pytest.raises(fp.InputError, match=r"mesh\.spherical: it needs a line"):
        fp.Problem(fp.rectangle(1, 2), fields, spherical=True)
    with pytest.raises(fp.InputError, match="axisymmetric and spherical exclude each other"):
        fp.Problem(fp.interval(), fields, spherical=True, axisymmetric=True)
    with pytest.warns(fp.FracpdeWarning, match="centre of the ball"):
        assert not fp.solve(fp.Problem(fp.interval(1, 4), fields, spherical=True), end=1, steps=2)["u"].any()
