"""Walls, wells and cross-diffusion that depend on the fields."""

import numpy as np
import pytest
from coated_body import balance_defect, inflow, rate
from scipy.optimize import brentq

import fracpde as fp


@pytest.mark.parametrize(
    ("condition", "law"),
    [
        (fp.Flux("-2*u^2"), lambda u: -2 * u**2),
        (fp.Flux(lambda u: -2 * u**2), lambda u: -2 * u**2),
        (fp.Flux("-5*sqrt(u)"), lambda u: -5 * u**0.5),
        (fp.Flux("-3*u/(1e-4 + u)"), lambda u: -3 * u / (1e-4 + u)),
        (fp.Robin("1 + u^3", 2), lambda u: (1 + u**3) * (2 - u)),
        (fp.Robin(4, "u^2/2"), lambda u: 4 * (u**2 / 2 - u)),
    ],
)
@pytest.mark.parametrize("stepping", [{"steps": 30}, {"tolerance": 1e-2}])
def test_a_wall_comes_to_rest_where_its_law_meets_diffusion(condition, law, stepping):
    field = fp.Field(order=1, diffusivity=1, boundary={"left": fp.Dirichlet(1), "right": condition})
    solution = fp.solve(fp.Problem(fp.interval(1, 4), {"u": field}), end=15, **stepping)
    at_wall = brentq(lambda u: law(u) - (u - 1), 0, 2, xtol=1e-15)
    assert solution["u"][-1, -1] == pytest.approx(at_wall, rel=1e-4)
    assert solution.series["u:inflow:right"][-1] == pytest.approx(at_wall - 1, rel=1e-4)


def test_a_linear_flux_is_a_transfer_with_one_solve_a_step():
    def solve(condition):
        field = fp.Field(order=0.6, diffusivity=1, boundary={"top": condition})
        return fp.solve(fp.Problem(fp.rectangle(1, 5), {"u": field}), end=1, steps=20)

    flux, transfer = solve(fp.Flux("(1 + x)*(t - u)")), solve(fp.Robin("1 + x", "t"))
    np.testing.assert_allclose(flux["u"], transfer["u"], atol=1e-13)
    np.testing.assert_allclose(flux.series["u:inflow:top"], transfer.series["u:inflow:top"], atol=1e-13)
    assert (flux.factorisations, flux.solves) == (1, transfer.solves)


@pytest.mark.parametrize("options", [{}, {"degree": 2}, {"mass": "lumped"}])
def test_the_balance_closes_with_walls_wells_and_cross_diffusion(options):
    fields = {
        "u": fp.Field(
            order=1,
            diffusivity=1,
            initial="1 + x",
            cross_diffusivity={"v": "-0.3*u"},
            boundary={
                "top": fp.Flux("t - u*v + v"),
                "left": fp.Dirichlet(1),
                "right": fp.Robin("v^2", "t*v"),
            },
        ),
        "v": fp.Field(
            order=1,
            diffusivity=1,
            initial="y",
            boundary={"top": fp.Flux("0.5*v")},
            wells={"feed": fp.Well([0.3, 0.4], "1 + u + u^2")},
        ),
    }
    series = fp.solve(fp.Problem(fp.rectangle(1, 4), fields, **options), end=0.1, steps=8).series
    for name in fields:
        assert balance_defect(series, series[f"{name}:total"], inflow(series, name)) < 1e-8


def test_a_well_that_reads_its_own_singular_field_draws_a_warning():
    field = fp.Field(order=1, diffusivity=1, wells={"w": fp.Well([0.5, 0.5], "1 - u")})
    with pytest.warns(fp.FracpdeWarning, match="wells.w.rate.*changes with the mesh"):
        fp.solve(fp.Problem(fp.rectangle(1, 4), {"u": field}), end=1, steps=2)


def test_chemotaxis_comes_to_rest_at_boltzmann_s_distribution():
    """Without a flux, ∇u = 2 u ∇v, so u is in proportion to exp(2v)."""
    fields = {
        "u": fp.Field(order=1, diffusivity=1, initial=1, cross_diffusivity={"v": "-2*u"}),
        "v": fp.Field(order=1, diffusivity=0, initial="x*y"),
    }
    spreads = []
    for cells in (8, 16):
        solution = fp.solve(fp.Problem(fp.rectangle(1, cells), fields), end=4, steps=20)
        np.testing.assert_allclose(solution.series["u:total"], 1, rtol=1e-10)
        spreads.append(np.std(solution["u"][-1] * np.exp(-2 * solution["v"][-1])))
    assert spreads[1] < 1e-3 and rate(spreads) == pytest.approx(2, abs=0.3)


def pair(first, second):
    return {
        "u": {"order": 1, "diffusivity": 1, "source": 1, "cross_diffusivity": first},
        "v": {"order": 1, "diffusivity": 1, "cross_diffusivity": second},
    }


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (pair({"w": 1}, {}), 'cross_diffusivity.w: there is no field "w"'),
        (pair({"u": 1}, {}), "this is the field itself"),
        (pair(0.5, {}), "expected a table"),
        (pair({"v": 2}, {"u": 0.6}), "diffuses backwards"),
        ({"u": {"order": 1, "diffusivity": 1, "boundary": {"left": {"transfer": "u - 1"}}}}, "is negative"),
        ({"u": {"order": 1, "diffusivity": 1, "boundary": {"left": {"flux": "1/u"}}}}, "flux: it is inf"),
    ],
)
def test_bad_input_is_refused(fields, message):
    with pytest.raises(fp.InputError, match=message):
        fp.solve(fp.Problem(fp.interval(1, 4), fields), end=1, steps=2)


def test_cross_diffusion_that_turns_backward_draws_a_warning():
    with pytest.warns(fp.FracpdeWarning, match="at t = 0.6 .*diffuses backwards"):
        fp.solve(fp.Problem(fp.interval(1, 2), pair({"v": "2*u"}, {"u": 0.9})), end=0.6, steps=6)


def test_chemotaxis_that_is_too_steep_for_the_mesh_draws_a_warning():
    fields = {
        "u": fp.Field(order=1, diffusivity=1, initial=1, cross_diffusivity={"v": "-40*u"}),
        "v": fp.Field(order=1, diffusivity=0, initial="x"),
    }
    assert fp.solve(fp.Problem(fp.interval(1, 20), fields), end=1, steps=20)["u"][-1].min() > -1e-6
    with pytest.warns(fp.FracpdeWarning, match="cross_diffusivity.v: .*may oscillate"):
        assert fp.solve(fp.Problem(fp.interval(1, 5), fields), end=1, steps=20)["u"][-1].min() < -1
