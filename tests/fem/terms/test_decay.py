"""`decay`, and the columns of all that a field holds."""

import mpmath
import numpy as np
import pytest

import fracpde as fp

ZONE = [{"order": 1}, {"order": 0, "weight": 6, "tempering": 3}]
"""An immobile zone of twice the mobile capacity, which exchanges at the rate 3."""


def problem(**keys):
    return fp.Problem(fp.interval(1, 10), {"c": {"diffusivity": 1} | keys})


@pytest.mark.parametrize(
    "law",
    [
        {"order": 0.4, "memory_acts_on": "flux"},
        {"order": "0.4 + x/9"},
        {"order": "0.5 + 0.4*t"},
        {"order": 1.3, "initial_rate": 0},
        {"memory": [{"laplace": "s/(1 + sqrt(s))"}]},
        {"order": 0.7, "storage": "2*c"},
    ],
)
def test_a_field_that_decays_is_the_exponential_times_one_that_does_not(law):
    keys = {"initial": "x < 0.5", "boundary": {"right": fp.Dirichlet(0)}} | law
    exact = fp.solve(problem(**keys), end=0.5, tolerance=1e-6)["c"][-1] * np.exp(-1)

    def error(**stepping):
        return (
            np.abs(fp.solve(problem(**keys, decay=2), end=0.5, **stepping)["c"][-1] - exact).max()
            / exact.max()
        )

    assert error(tolerance=1e-4) < 1e-5
    assert np.log2(error(steps=40) / error(steps=80)) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("form", ["storage", "flux"])
def test_a_field_stays_positive_and_accurate_as_it_falls_by_seven_decades(form):
    stated = problem(order=0.5, memory_acts_on=form, decay=8, initial="x < 0.3")
    for stepping, error in (
        ({"tolerance": 1e-5, "method": {"projection": True}}, 1e-4),
        ({"steps": 800}, 5e-3),
    ):
        solution = fp.solve(stated, end=2, **stepping)
        assert solution["c"][1:].min() > 0
        total, series = solution.series["c:total"], solution.series
        assert total[-1] == pytest.approx(total[0] * np.exp(-16), rel=error)
        np.testing.assert_allclose(series["c:inflow:decay"][2:], -8 * total[2:], atol=1e-3)


@pytest.mark.parametrize("law", [ZONE, [{"laplace": "s + 6*s/(s + 3)"}]])
def test_it_agrees_with_an_immobile_zone_that_decays(law):
    keys = {"capacity": 0.3, "initial": "x", "source": 0.2, "boundary": {"left": fp.Dirichlet(1)}}
    mobile = {"order": 1, "diffusivity": 1, "reaction": "-0.3*(6*(c - b) + 2*c)"} | keys
    immobile = {
        "order": 1,
        "diffusivity": 0,
        "capacity": 0.6,
        "initial": "x",
        "reaction": "1.8*(c - b) - 1.2*b",
    }
    both = fp.solve(fp.Problem(fp.interval(1, 10), {"c": mobile, "b": immobile}), end=1, tolerance=1e-7)
    amount = 0.3 * both.series["c:total"] + 0.6 * both.series["b:total"]
    for stepping, error in (
        ({"tolerance": 1e-5, "method": {"projection": True}}, 1e-5),
        ({"steps": 200}, 2e-3),
    ):
        solution = fp.solve(problem(memory=law, decay=2, **keys), end=1, **stepping)
        np.testing.assert_allclose(solution["c"][-1], both["c"][-1], rtol=error)
        assert solution.series["c:held"][-1] == pytest.approx(amount[-1] - amount[0], rel=error)
        assert solution.series["c:inflow:decay"][-1] == pytest.approx(-2 * amount[-1], rel=error)


def test_what_is_held_is_all_that_has_flowed_in():
    def transform(s):
        root = mpmath.sqrt(s + 2 * s**0.5)
        return root * mpmath.tanh(root) / s**2

    law = [{"order": 1}, {"order": 0.5, "weight": 2}]
    c = {"memory": law, "diffusivity": 1, "boundary": {"left": fp.Dirichlet(1)}}
    series = fp.solve(fp.Problem(fp.interval(1, 40), {"c": c}, degree=2), end=9, tolerance=1e-6).series
    rows = np.searchsorted(series["t"], [0.1, 1, 9])
    exact = [float(mpmath.invertlaplace(transform, t)) for t in series["t"][rows]]
    np.testing.assert_allclose(series["c:held"][rows], exact, rtol=1e-5)
    assert series["c:held"][-1] > 7 * series["c:total"][-1]


def test_the_rounding_of_what_a_closed_body_holds_is_no_error_of_its_mesh():
    solution = fp.solve(problem(memory=ZONE, initial="1 + cos(pi*x)"), end=1, steps=10, mesh_error=True)
    assert solution.mesh_error["c:held"] < 1e-8


def test_a_range_that_decay_explains_draws_no_warning():
    assert not fp.solve(problem(order=0.5, decay=3, initial="2 + x"), end=1, steps=20).warnings


def test_a_bath_does_not_decay_with_the_field():
    c = {"order": 0.5, "diffusivity": 1, "decay": 3, "initial": 1}
    stated = fp.Problem(
        fp.interval(1, 4), {"c": c}, compartments={"bath": {"volume": 2, "order": 0.5, "initial": 1}}
    )
    series = fp.solve(stated, end=1, tolerance=1e-5).series
    assert [series[name][-1] for name in ("bath", "c:held")] == pytest.approx([1, np.expm1(-3)], rel=1e-5)


def test_a_step_that_is_too_long_for_the_decay_warns():
    with pytest.warns(UserWarning, match="decays too fast.*step of 0.05"):
        fp.solve(problem(order=0.5, decay=10, initial=1), end=1, steps=10)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"order": 0.5, "decay": -1}, "decay.*negative"),
        ({"steady": True, "decay": 1}, "decay: it does not go with a steady field"),
        ({"order": 1.5, "initial_rate": 1, "decay": 1}, "decay: it does not go with an `initial_rate`"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(fp.InputError, match=message):
        problem(**keys)
