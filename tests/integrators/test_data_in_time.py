"""Switches and brief pulses of the data, at a fixed step and under a tolerance."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from model_samples import seeded

import fracpde as fp
from fracpde.expressions.table import Table

DAY = 86400
DAILY = "where(mod(t, 86400) < 10, 1, 0)"


def closed(order=1, cells=4, **data):
    return fp.Problem(fp.interval(1, cells), {"u": fp.Field(**{"order": order, "diffusivity": 1e-3} | data)})


def total(problem, **options):
    return fp.solve(problem, **options).series["u:total"][-1]


def entering(kind, datum):
    if kind == "source":
        return {"source": datum}
    return {"boundary": {"left": fp.Flux(datum)}} if kind == "flux" else {"wells": {"w": fp.Well(0.3, datum)}}


@pytest.mark.parametrize(
    "timing", [{"tolerance": 1e-3}, {"steps": 1000}, {"steps": 30}, {"steps": 7}, {"steps": 1}]
)
def test_ten_seconds_a_day_are_delivered(timing):
    assert total(closed(source=DAILY), end=30 * DAY, times=[30 * DAY], **timing) == pytest.approx(
        300, rel=1e-3
    )


def test_ten_minutes_a_day_are_delivered_by_hourly_steps():
    assert total(closed(source="mod(t, 86400) < 600"), end=20 * DAY, step=3600) == pytest.approx(
        12000, rel=1e-6
    )


@pytest.mark.parametrize("timing", [{"tolerance": 1e-3}, {"steps": 50}])
@pytest.mark.parametrize(
    ("source", "amount"),
    [
        ("where(abs(t - 1e6) < 2.5, 1, 0)", 5),
        ("max(0, 1 - abs(t - 1e6))", 1),
        ("exp(-(t - 1.234e6)^2)", math.sqrt(math.pi)),
        ("exp(-t)", 1),
    ],
)
def test_one_brief_pulse_in_a_long_run_is_delivered(source, amount, timing):
    assert total(closed(source=source), end=3e6, **timing) == pytest.approx(amount, rel=1e-3)


@pytest.mark.parametrize(
    ("source", "amount", "timing"),
    [
        ("where(abs(t - 1e6 - x) < 2.5, 1, 0)", 5, {"steps": 50}),
        ("exp(-(t - 1e6 - x)^2)", math.sqrt(math.pi), {"tolerance": 1e-3}),
    ],
)
def test_one_brief_pulse_that_passes_through_the_mesh_is_delivered(source, amount, timing):
    assert total(closed(source=source), end=3e6, **timing) == pytest.approx(amount, rel=1e-3)


SPELLINGS = [
    "where(mod(t - s, p) < w, 1, 0)",
    "(t - s) - p*floor((t - s)/p) < w",
    "floor((t - s)/p) - floor((t - s - w)/p)",
    "cos(2*pi*(t - s - w/2)/p) > cos(pi*w/p)",
    "heaviside(w/2 - abs((t - s) % p - w/2))",
]


@seeded(40)
@given(
    st.sampled_from(SPELLINGS),
    st.sampled_from(["source", "flux", "well"]),
    st.floats(-3, -0.3),
    st.floats(-4, -0.1),
    st.floats(0, 0.99),
    st.integers(1, 25),
)
def test_every_step_shows_the_amount_that_a_random_schedule_has_delivered(
    text, kind, period, duty, phase, steps
):
    p = 10**period
    w, s = p * 10**duty, p * phase
    field = fp.Field(order=1, diffusivity=1, **entering(kind, text))
    problem = fp.Problem(fp.interval(1, 3), {"u": field}, parameters={"p": p, "w": w, "s": s})
    series = fp.solve(problem, end=1, steps=steps, times=[1]).series
    periods, rest = np.divmod(series["t"] - s, p)
    amounts = periods * w + np.minimum(rest, w)
    amounts -= amounts[0]
    assert series["u:total"] == pytest.approx(amounts, abs=1e-3 * amounts[-1])
    if kind == "flux":
        assert series["u:inflow:left"][1:].sum() / steps == pytest.approx(amounts[-1], rel=1e-3)


@seeded(4)
@given(st.sampled_from(SPELLINGS), st.floats(0.15, 0.5), st.floats(-4, -0.1), st.floats(0, 0.99))
def test_a_tolerance_lands_on_each_switch_of_a_random_schedule(text, p, duty, phase):
    w, s = p * 10**duty, p * phase
    field = fp.Field(order=1, diffusivity=1, source=text)
    problem = fp.Problem(fp.interval(1, 2), {"u": field}, parameters={"p": p, "w": w, "s": s})
    series = fp.solve(problem, end=1, tolerance=1e-3, times=[1]).series
    periods, rest = np.divmod(np.array([0, 1]) - s, p)
    assert series["u:total"][-1] == pytest.approx(np.diff(periods * w + np.minimum(rest, w))[0], rel=1e-3)
    for switch in np.arange(s, 1, p)[1:]:
        assert np.abs(series["t"] - switch).min() < 1e-9


@pytest.mark.parametrize("order", [0.3, 0.7, 1.0, 1.5])
@pytest.mark.parametrize("onset", [0.0, 0.2871])
def test_a_pulse_far_shorter_than_a_step_keeps_second_order(order, onset):
    data = {"reaction": "-2*u", "source": f"1e7*({onset} < t < {onset} + 1e-7)"}
    problem, age = closed(order, **data, **({"initial_rate": 0} if order > 1 else {})), 1 - onset - 5e-8
    exact = age ** (order - 1) * fp.mittag_leffler(-2 * age**order, order, order)
    errors = [abs(total(problem, end=1, steps=steps) / exact - 1) for steps in (50, 400)]
    assert errors[0] < 2e-2
    assert errors[1] < 2e-2 / 64


@pytest.mark.parametrize("order", [0.3, 0.7])
def test_many_pulses_in_a_step_are_delivered_at_a_fractional_order(order):
    starts = np.arange(20000) / 20000
    exact = ((1 - starts) ** order - (1 - starts - 2.5e-5) ** order).sum() / math.gamma(1 + order)
    assert total(closed(order, source="mod(t, 5e-5) < 2.5e-5"), end=1, steps=20) == pytest.approx(
        exact, rel=0.03 if order < 0.5 else 1e-3
    )


def test_a_pulse_at_a_well_leaves_no_negative_values_and_nothing_before_it():
    problem = closed(diffusivity=1, cells=20, wells={"w": fp.Well(0.5, "1e4*(0.5099 < t < 0.51)")})
    u = fp.solve(problem, end=1, step=0.01, every=0.01)["u"]
    assert not u[:51].any()
    assert u.min() == 0
    assert u.max() < 10


def test_fast_modes_follow_a_switch_at_once():
    problem = closed(diffusivity=1e4, boundary={"left": fp.Flux("1e4*(t > 0.43)"), "right": fp.Dirichlet(0)})
    solution = fp.solve(problem, end=1, step=0.1, every=0.1)
    assert solution["u"][:, 0] == pytest.approx([0] * 5 + [1] * 6, abs=1e-3)


@pytest.mark.parametrize(
    ("data", "place"),
    [
        ({"boundary": {"left": fp.Dirichlet("300 + 50*(mod(t, 0.3) > 0.299)")}}, "boundary.left.value"),
        ({"boundary": {"left": fp.Dirichlet("exp(-((t - 0.55)/1e-5)^2)")}}, "boundary.left.value"),
        ({"boundary": {"left": fp.Robin(1, "sin(20*pi*t)")}}, "boundary.left.ambient"),
        ({"diffusivity": "1 + 100*(abs(t - 0.55) < 0.01)"}, "diffusivity"),
        ({"reaction": "where(mod(t, 0.1) < 0.01, -u*u, sin(u*t))"}, "reaction"),
    ],
)
def test_other_data_that_the_step_cannot_follow_draw_a_warning(data, place):
    with pytest.warns(
        fp.FracpdeWarning, match=f"fields.u.{place}: .*between the steps of 0.1,.*smaller step"
    ):
        fp.solve(closed(**data), end=1, step=0.1)


def dose(t):
    return 1.0 if abs(t - 1e6) < 2.5 else 0.0


@pytest.mark.parametrize("timing", [{"tolerance": 1e-3}, {"steps": 50}])
def test_a_python_function_needs_its_breakpoints_and_says_so(timing):
    with pytest.warns(fp.FracpdeWarning, match="fields.u.source: .*zero at all.*`breakpoints`"):
        total(closed(source=dose), end=2.9e6, **timing)
    with pytest.warns(fp.FracpdeWarning, match="fields.u.source: near t = 10 .*`breakpoints`"):
        total(closed(source=lambda t: float(t % DAY < 10)), end=2 * DAY - 1, **timing)
    found = total(closed(source=dose), end=2.9e6, breakpoints=[1e6 - 2.5, 1e6 + 2.5], **timing)
    assert found == pytest.approx(5, rel=1e-3)


def test_an_ode_takes_breakpoints():
    options = {"order": 1, "end": 3e6, "times": [3e6], "breakpoints": [1e6 - 2.5, 1e6 + 2.5]}
    assert fp.solve_ode(lambda t, y: dose(t), [0.0], tolerance=1e-4, **options).y[0, 0] == pytest.approx(
        5, rel=1e-4
    )
    with pytest.warns(fp.FracpdeWarning, match="rhs: .*between the steps"):
        assert fp.solve_ode(lambda t, y: dose(t), [0.0], steps=100, **options).y[0, 0] == pytest.approx(
            5, rel=1e-3
        )


def test_verify_keeps_the_breakpoints():
    problem = closed(source=dose, reaction="-1e-6*u")
    found = fp.verify(problem, end=3e6, steps=40, breakpoints=[1e6 - 2.5, 1e6 + 2.5]).time["u"].end.max
    true = abs(total(problem, end=3e6, steps=40, breakpoints=[1e6 - 2.5, 1e6 + 2.5]) - 5 * math.exp(-2))
    assert true / 3 < found < 3 * true


@pytest.mark.parametrize("source", ["mod(t, 1) < 0.001", lambda t: float(2 < t < 2.03)])
def test_a_run_that_is_continued_just_before_a_pulse_delivers_it(source, tmp_path):
    problem = closed(0.6, source=source)
    fp.solve(problem, end=2, step=0.1, output=tmp_path)
    continued = total(problem, end=3, step=0.1, output=tmp_path, resume=True)
    assert continued == pytest.approx(total(problem, end=3, step=0.1), rel=1e-9)


def test_a_pulse_that_starts_at_the_end_is_not_delivered_early():
    problem, starts = closed(source=lambda t: float(t % 1 < 0.001)), np.arange(3)
    found = total(problem, end=3, steps=300, breakpoints=np.r_[starts, starts + 0.001])
    assert found == pytest.approx(0.003, rel=1e-3)


def test_the_brief_pumping_of_a_head_that_carries_a_field_draws_a_warning():
    pump = {"w": fp.Well(0.1, "0.1*(mod(t, 0.1) < 0.001)")}
    head = fp.Field(order=1, diffusivity=1, boundary={"right": fp.Dirichlet(0)}, wells=pump)
    tracer = fp.Field(order=1, diffusivity=1e-4, carried_by="h", wells={"w": fp.Incoming(1)})
    with pytest.warns(fp.FracpdeWarning, match=r"fields.h.wells.w.rate: .*between the steps"):
        fp.solve(fp.Problem(fp.interval(1, 20), {"h": head, "c": tracer}), end=1, steps=7)


@seeded(25)
@given(st.integers(0, 2**16), st.integers(2, 12), st.integers(1, 60))
def test_a_random_table_is_delivered_by_any_number_of_steps(seed, rows, steps):
    random = np.random.default_rng(seed)
    table = Table(np.r_[0, np.sort(random.random(rows - 2)), 1], random.random(rows), "")
    expected = np.trapezoid(table.values, table.times)
    assert total(closed(source=table), end=1, steps=steps) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("steps", [3, 10, 40])
def test_a_source_that_is_smooth_between_its_switches_is_delivered_by_long_steps(steps):
    found = total(closed(source="(t < 0.2 or t > 0.47)*exp(3*t)"), end=1, steps=steps)
    assert found == pytest.approx((math.exp(0.6) - 1 + math.exp(3) - math.exp(1.41)) / 3, rel=1e-3)
