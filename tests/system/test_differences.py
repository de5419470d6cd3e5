"""Clay in gravel, at a contrast of 1e10: a last digit of the head is worth more than the flow."""

import pytest

import fracpde as fp

FLOW = 0.1 / (4 / 1e-12 + 96 / 1e-2)


def aquifer(datum, **others):
    ends = {"left": fp.Dirichlet(datum + 0.1), "right": fp.Dirichlet(datum)}
    conductivity = {"clay": 1e-12, "default": 1e-2}
    head = fp.Field(order=1, capacity=1e-5, diffusivity=conductivity, initial=datum, boundary=ends)
    return fp.Problem(fp.interval(100, 500), {"head": head} | others, regions={"clay": "40 < x < 44"})


@pytest.mark.parametrize("datum", [0, 1800])
@pytest.mark.parametrize(
    "options", [{}, {"steps": 40}, {"steps": 40, "method": fp.Method(scheme="implicit")}]
)
def test_a_run_in_time_reaches_the_flow_through_resistances_in_series(datum, options):
    series = fp.solve(aquifer(datum), end=1e10, **options).series
    inflows = [series[f"head:inflow:{side}"][-1] / FLOW for side in ("left", "right")]
    assert inflows == pytest.approx([1, -1], rel=1e-4)


def test_a_changing_head_that_rounding_swamps_warns_the_field_that_it_carries():
    solute = fp.Field(order=1, diffusivity=1e-3, carried_by="head", boundary={"left": {"incoming": 0}})
    with pytest.warns(fp.FracpdeWarning, match="Measure it from a datum near that level"):
        fp.solve(aquifer(1800, c=solute), end=1e10, steps=4)
    fp.solve(aquifer(0, c=solute), end=1e10, steps=4)
