"""Nonlinear storage keeps mass, and moves fronts at the speed of the isotherm."""

import numpy as np
import pytest
from flow_samples import front
from scipy.optimize import brentq

import fracpde as fp

ISOTHERMS = {
    "0.3*c + 2*c/(1 + c)": lambda c: 0.3 * c + 2 * c / (1 + c),
    "0.3*c + 0.5*c^0.7": lambda c: 0.3 * c + 0.5 * c**0.7,
    "max(c, 0)^0.7": lambda c: c**0.7,
}
TIMES = [{"steps": 60}, {"tolerance": 1e-3}]


def column(storage, cells=40, **keys):
    field = {"order": 1, "storage": storage, "diffusivity": 0.05} | keys
    return fp.Problem(fp.interval(1.0, cells), {"c": field})


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("storage", ISOTHERMS)
def test_what_is_injected_into_a_clean_column_is_stored(storage, time):
    problem = column(storage, order=0.7, boundary={"left": {"flux": 0.2}})
    stored = fp.solve(problem, end=1, **time).series["c:stored"]
    assert stored[-1] == pytest.approx(0.2 / 0.9086387328532904, rel=1e-4)  # Q t^α / Γ(1 + α)


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("storage", ISOTHERMS)
def test_a_closed_column_keeps_its_mass_and_ends_at_the_level_of_the_isotherm(storage, time):
    solution = fp.solve(column(storage, 21, diffusivity=1, initial="2*(x < 0.5)"), end=6, **time)
    g = ISOTHERMS[storage]
    np.testing.assert_allclose(solution.series["c:stored"], g(2) / 2, rtol=1e-9)
    np.testing.assert_allclose(solution["c"][-1], brentq(lambda c: g(c) - g(2) / 2, 0, 2), rtol=1e-3)


@pytest.mark.parametrize("time", TIMES)
@pytest.mark.parametrize("storage", list(ISOTHERMS)[:2])
def test_a_front_moves_at_the_speed_that_the_isotherm_predicts(storage, time):
    """A favourable isotherm sharpens the front into a wave of the Rankine-Hugoniot speed v c / g(c)."""
    speed = 1 / ISOTHERMS[storage](1.0)
    problem = column(storage, 120, diffusivity=0.005, velocity=[1], boundary={"left": {"value": 1}})
    solution = fp.solve(problem, end=0.8 / speed, times=[0.6 / speed], **time)
    x = solution.points[:, 0]
    places = [np.interp(-0.5, -np.minimum.accumulate(c), x) for c in solution["c"][1:]]
    assert places[1] - places[0] == pytest.approx(0.2, rel=0.01)
    assert solution.series["c:inflow:left"][-1] == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("time", TIMES)
def test_a_linear_storage_is_a_capacity_also_for_the_fields_that_read_it(time):
    def run(**keys):
        u = {"order": 0.6, "diffusivity": "1 + u", "reaction": "-u*v", "initial": "x", **keys}
        u["boundary"] = {"left": {"transfer": "1 + t", "ambient": 2}, "right": {"value": 1}}
        v = {"order": 0.8, "diffusivity": 1, "reaction": "u - v"}
        problem = fp.Problem(fp.interval(1.0, 10), {"u": u, "v": v})
        return fp.solve(
            problem, end=1, method=None if "tolerance" in time else {"scheme": "implicit"}, **time
        )

    stored, plain = run(storage="3*u"), run(capacity=3)
    for name, column in plain.series.items():
        assert stored.series[name][-1] == pytest.approx(column[-1], rel=time.get("tolerance", 1e-9))


@pytest.mark.parametrize(
    "storage", [{"sand": "0.3*c", "clay": "c + c^0.7"}, "where(x < 0.5, 0.3*c, c + c^0.7)"]
)
def test_a_storage_may_differ_between_regions(storage):
    field = {"order": 1, "storage": storage, "diffusivity": 1, "source": "1.15*(t < 1)"}
    regions = {"sand": "x < 0.5", "clay": "x > 0.5"}
    solution = fp.solve(fp.Problem(fp.interval(1.0, 10), {"c": field}, regions=regions), end=8, steps=40)
    np.testing.assert_allclose(solution["c"][-1], 1, rtol=1e-6)


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"storage": "1 - c"}, r"fields.c.storage: it does not increase with c.*Give the amount"),
        ({"storage": 2}, r"fields.c.storage.*capacity"),
        ({"storage": "c - c^2", "initial": "x"}, r"storage: it does not increase with c.* at c = 1 at x = 1"),
        ({"storage": "c - c^2", "boundary": {"right": {"value": 0.7}}}, r"c = 0.7 at x = 1.* to 0.5"),
        ({"storage": "c*t"}, r"fields.c.storage"),
        ({"storage": "c", "capacity": 2}, "capacity.*storage|storage.*capacity"),
        ({"storage": "c", "order": 1.5, "initial_rate": 0}, "storage.*order above 1"),
    ],
)
def test_a_storage_that_makes_no_sense_is_refused(keys, complaint):
    with pytest.raises(fp.InputError, match=complaint):
        fp.solve(column(**keys), end=1, steps=2)


def test_a_run_ends_where_its_storage_stops_increasing():
    with pytest.raises(fp.ComputationError, match=r"storage: at t = 0.2\d* it does not increase"):
        fp.solve(column("c - c^2", source=1), end=1, steps=100, series_every=1000)


@pytest.mark.parametrize("time", [{"steps": 100}, {"tolerance": 1e-2}])
@pytest.mark.parametrize("storage", list(ISOTHERMS)[:2])
def test_water_brings_a_bounded_shock_as_far_as_its_mass_fills(storage, time):
    end = 0.5 * ISOTHERMS[storage](1.0)
    solution = fp.solve(front(40, storage=storage), end=end, **time)
    x, c = solution.points[:, 0], solution["c"]
    assert solution.series["c:stored"][-1] == pytest.approx(end, rel=1e-8)
    assert np.interp(-0.5, -np.minimum.accumulate(c[-1]), x) == pytest.approx(0.5, abs=0.01)
    assert -0.01 < c.min() < c.max() < 1.01


def test_an_interface_restores_second_order_where_isotherm_and_memory_both_jump():
    field = {
        "order": {"a": 1, "b": 0.5},
        "storage": {"a": "0.3*c", "b": "c + 2*c/(1 + c)"},
        "diffusivity": 0.1,
    }
    field |= {
        "boundary": {"left": {"value": 1}},
        "interfaces": [{"between": ["a", "b"], "permeability": 1e6}],
    }
    regions = {"a": "x < 0.5", "b": "x > 0.5"}
    problems = (fp.Problem(fp.interval(1.0, n), {"c": field}, regions=regions) for n in (20, 40, 80))
    changes = np.diff(
        [fp.solve(p, end=1, steps=10, probes={"p": [0.25]}).series["c@p"][-1] for p in problems]
    )
    assert changes[0] / changes[1] == pytest.approx(4, rel=0.1)
