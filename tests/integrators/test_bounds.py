"""Fields stay within what their data explain, or the run says that they have not."""

import numpy as np
import pytest

import fracpde as fp

HELD = {"left": fp.Dirichlet(1)}


def solved(mesh=None, degree=1, compartments=None, **keys):
    field = fp.Field(**{"order": 0.6, "diffusivity": 0.1, "boundary": HELD} | keys)
    mesh, regions = mesh or fp.interval(1, 30), {"b": "x > 0.6"}
    problem = fp.Problem(mesh, {"u": field}, degree=degree, regions=regions, compartments=compartments)
    return fp.solve(problem, end=1)["u"]


THIN_LAYERS = {
    "reaction": {"reaction": "-1e4*u"},
    "tight region": {"diffusivity": {"b": 5e-5, "default": 0.5}},
    "tight region that grows": {"diffusivity": {"b": 5e-5, "default": 0.5}, "reaction": "2*u*(1 - u)"},
}


@pytest.mark.parametrize("mesh", [fp.interval(1, 30), fp.rectangle([1, 0.1], [30, 3])])
@pytest.mark.parametrize("name", THIN_LAYERS)
def test_a_layer_that_is_thinner_than_a_cell_keeps_the_maximum_principle(name, mesh):
    u = solved(mesh, **THIN_LAYERS[name])
    assert u.min() > -1e-4
    assert u.max() < 1 + 1e-4


@pytest.mark.parametrize(
    "keys",
    [
        {"reaction": "-1e5*u"},
        {"diffusivity": 1e-6},
        {"diffusivity": 1e-6, "initial": 1800, "boundary": {"left": fp.Dirichlet(1799.9)}},
        {
            "diffusivity": 1e-6,
            "boundary": {"left": fp.Contact("bath")},
            "compartments": {"bath": fp.Compartment(volume=1, order=0.6, initial=1, reaction="-bath")},
        },
    ],
)
def test_what_cannot_be_lumped_draws_a_warning(keys):
    with pytest.warns(
        fp.FracpdeWarning, match=r"u reaches .* keep it (above 0|below 1800)\..* thinner than a cell"
    ):
        solved(degree=2, **keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"reaction": "-1 - u"},
        {"source": "-300*(0.41 < t < 0.42)"},
        {"boundary": {"left": fp.Flux("-sin(9*t)")}},
    ],
)
def test_data_that_make_a_field_negative_draw_none(keys):
    assert solved(**keys).min() < -0.1


def test_a_sink_of_half_order_reaches_its_dead_core_in_few_steps():
    field = fp.Field(order=1, diffusivity=1, reaction="-100*sqrt(u)", boundary=HELD)
    solution = fp.solve(fp.Problem(fp.interval(1, 50), {"u": field}, mass="lumped"), end=1)
    exact = np.maximum(1 - solution.points[:, 0] / 0.12**0.5, 0) ** 4
    assert solution.frame()["u"] == pytest.approx(exact, abs=1e-3)
    assert solution.steps < 150
    assert solution.error_estimate["u"] < 1e-4
