"""Stabilised advection keeps fronts sharp and within the range of their data."""

import numpy as np
import pytest
from flow_samples import aquifer, front
from slab import invert

import fracpde as fp
from fracpde.backends.serial import limiter

INJECTED = {"wells": {"injector": fp.Incoming(1)}}


def extremes(problem, **options):
    """Over all steps, not only the frames."""
    states = np.array([snapshot["c"] for snapshot in fp.iterate(problem, **options)])
    return states.min(), states.max()


@pytest.mark.parametrize(
    ("keys", "time"),
    [
        ({}, {"steps": 400}),
        ({}, {"tolerance": 1e-3}),
        ({"carried_by": None, "drift": 1}, {"steps": 400}),
        ({"carried_by": None, "velocity": 1, "stabilise": True}, {"steps": 400}),
    ],
)
def test_a_front_at_a_peclet_number_of_1000_is_bounded_and_sharp(keys, time):
    c = fp.solve(front(**keys), end=0.5, **time)["c"]
    assert -0.002 < c.min() < c.max() < 1.002
    assert c[-1, 90] > 0.999
    assert c[-1, 110] < 0.001


@pytest.mark.parametrize(
    ("along", "time"),
    [(0.002, {"steps": 200}), (0.1, {"steps": 200}), (0.3, {"steps": 200}), (0.03, {"tolerance": 1e-3})],
)
def test_an_injected_plume_keeps_the_range_of_its_data(along, time):
    problem = aquifer(fp.rectangle(1.0, 20), {"c": INJECTED | {"dispersivity": [along, along / 10]}})
    low, high = extremes(problem, end=0.2, **time)
    assert -0.02 < low < high < 1.02


def test_a_step_that_is_too_long_draws_a_warning_whose_advice_serves():
    with pytest.warns(fp.FracpdeWarning, match=r"time.step: c overshot by 2\d\.\d% .* step of 0.001 or less"):
        assert fp.solve(front(), end=0.5, steps=100)["c"].max() > 1.1
    assert fp.solve(front(), end=0.5, step=0.001)["c"].max() < 1.001


@pytest.mark.parametrize(
    "keys",
    [
        {"boundary": {"left": fp.Incoming("3*(abs(t - 0.1) < 0.004) - (t > 0.3)")}},
        {"boundary": {"left": fp.Dirichlet("sin(30*t)")}},
        {"source": "(t < 0.2)*(x < 0.3)"},
        {"reaction": "3*c"},
        {"carried_by": None, "drift": "1 - x"},
    ],
)
def test_what_the_data_explain_draws_no_warning(keys):
    assert not fp.solve(front(100, **keys), end=0.5, steps=200).warnings


@pytest.mark.parametrize("time", [{"steps": 400}, {"tolerance": 1e-4}], ids=str)
@pytest.mark.parametrize("order", [0.3, 0.7])
def test_at_a_low_order_every_step_passes_many_cells_and_the_answer_is_right(order, time):
    solution = fp.solve(front(100, order=order), end=0.5, **time)
    x = solution.points[5:-10, 0]
    exact = invert(lambda s: np.exp(-x * s**order) / s, 0.5)
    assert solution["c"][-1][5:-10] == pytest.approx(exact, abs=3e-4)


def test_a_steady_plume_is_bounded_and_balances():
    solution = fp.solve(aquifer(fp.rectangle(1.0, 30), {"c": INJECTED | {"order": None, "steady": True}}))
    assert -1e-9 < solution["c"].min() < solution["c"].max() < 1 + 1e-9
    left = [solution.series[f"c:inflow:{name}"][0] for name in ("pump", "right", "left")]
    assert sum(left) == pytest.approx(-0.3)
    assert solution.factorisations == 2


def test_a_resolved_problem_stays_linear():
    ones, others = (
        fp.solve(front(diffusivity=0.01, initial=initial, boundary={}), end=0.2, steps=40)["c"]
        for initial in ("x < 0.3", "sin(9*x)")
    )
    both = fp.solve(front(diffusivity=0.01, initial="(x < 0.3) + sin(9*x)", boundary={}), end=0.2, steps=40)
    assert both["c"] == pytest.approx(ones + others, abs=1e-6)


@pytest.mark.parametrize("mesh", [fp.rectangle(1.0, 10), fp.box(1.0, 5)])
def test_the_compiled_limiter_agrees_with_numpy(mesh, monkeypatch):
    problem = aquifer(mesh, {"c": {"initial": "sin(9*x*y)"}})
    plain = fp.solve(problem, end=0.02, steps=20)["c"]
    monkeypatch.setattr(limiter, "_COMPILED_FROM", 0)
    assert fp.solve(problem, end=0.02, steps=20)["c"] == pytest.approx(plain, abs=1e-9)


def test_degree_2_is_refused_by_name():
    field = {"order": 1, "drift": 1, "diffusivity": 1, "stabilise": True}
    with pytest.raises(fp.InputError, match=r"fields\.c\.stabilise: .* degree 1"):
        fp.solve(fp.Problem(fp.interval(1.0, 4), {"c": field}, degree=2), end=1, steps=20)


def test_a_limiter_that_lags_behind_long_steps_draws_a_warning_whose_advice_serves():
    problem, x = front(boundary={}, initial="exp(-(x - 0.25)^2/0.01)"), np.linspace(0, 1, 201)
    exact = np.exp(-((x - 0.65) ** 2) / 0.01)
    with pytest.warns(fp.FracpdeWarning, match=r"c ends at least 0\.7% .* lags .* step of 0.001 or less"):
        assert np.abs(fp.solve(problem, end=0.4, steps=40)["c"][-1] - exact).max() > 0.05
    assert fp.solve(problem, end=0.4, step=0.001)["c"][-1] == pytest.approx(exact, abs=0.02)
