"""Quantities and events agree with closed forms, however a run steps and is resumed."""

import json
from itertools import islice

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import erfcx

import fracpde as fp

ZERO = {"default": fp.Dirichlet(0)}
STEPPING = [{"tolerance": 1e-5}, {"tolerance": 1e-5, "method": {"projection": True}}, {"steps": 400}]


def mode(order=1.0):
    """sin(πx) E_α(−t^α)."""
    u = fp.Field(order=order, diffusivity="1/pi^2", initial="sin(pi*x)", boundary=ZERO)
    regions = {"half": "x < 0.5"}
    return fp.Problem(fp.interval(1, 32), {"u": u}, degree=2, regions=regions, parameters={"level": 0.5})


def last(problem, quantities, **options):
    series = fp.solve(problem, quantities=quantities, **options).series
    return {name: series[name][-1] for name in quantities}


@pytest.mark.parametrize("mesh", [fp.rectangle((2, 1), 4), fp.box((2, 1, 1), 2)], ids=["2D", "3D"])
def test_integrals_means_and_extremes_of_a_parabola_are_exact(mesh):
    u = fp.Field(steady=True, diffusivity=1, source=-2, boundary={"default": fp.Dirichlet("x^2 + y")})
    problem = fp.Problem(mesh, {"u": u}, degree=2, regions={"near": "x < 1"}, parameters={"k": 3})
    expected = [
        ({"integral": "k*u*x + 1"}, 17),
        ({"mean": "u", "over": "near"}, 5 / 6),
        ({"mean": "u^2", "over": "right"}, 61 / 3),
        ({"integral": "u_x^2 + u_y^2 + u_z^2"}, 38 / 3),
        ({"integral": "u_x", "over": "right"}, 4),
        ({"max": "u", "over": "near"}, 2),
        ({"min": "-u_x"}, -4),
        ("q0 - k*q1 + u:total", 14.5 + 11 / 3),
    ]
    found = last(problem, {f"q{k}": stated for k, (stated, _) in enumerate(expected)})
    assert list(found.values()) == pytest.approx([value for _, value in expected], rel=1e-9)


def test_a_ball_weighs_by_its_radius_and_a_compartment_can_be_read():
    u = fp.Field(order=1, diffusivity=1, initial=1, boundary={"right": fp.Contact("bath")})
    bath = {"bath": fp.Compartment(volume=5, order=1)}
    problem = fp.Problem(fp.interval(1, 20), {"u": u}, spherical=True, mass="lumped", compartments=bath)
    quantities = {"inside": {"integral": "u"}, "all": "inside + 5*bath", "gap": {"max": "abs(u - bath)"}}
    series = fp.solve(problem, end=3, quantities=quantities).series
    assert series["inside"] == pytest.approx(series["u:total"], rel=1e-12)
    assert series["all"] == pytest.approx(4 * np.pi / 3, rel=1e-6) and series["gap"][-1] < 1e-5


def test_the_energy_of_a_front_of_allen_cahn_is_its_surface_tension():
    u = fp.Field(order=0.7, diffusivity=0.01, reaction="u - u^3", initial="tanh((x - 1)/0.3)")
    energy = {"energy": {"integral": "0.01/2*u_x^2 + (1 - u^2)^2/4"}}
    found = last(fp.Problem(fp.interval(2, 50), {"u": u}, degree=2), energy, end=1e4, tolerance=1e-3)
    assert found["energy"] == pytest.approx(0.1 * 2 * np.sqrt(2) / 3, rel=1e-4)


@pytest.mark.parametrize("stepping", STEPPING)
def test_cumulative_quantities_and_events_follow_an_exponential(stepping):
    quantities = {
        "left": {"mean": "u*pi/2", "over": "half"},
        "exposure": {"cumulative": "u@mid"},
        "twice": {"cumulative": "exposure"},
        "long": {"cumulative": "left > level"},
        "peak": "t*left",
    }
    events = {
        "half": {"series": "left", "below": "level"},
        "dose": {"series": "exposure", "above": 0.9},
        "rise": {"series": "peak", "above": 0.367},
        "fall": {"series": "peak", "below": 0.367},
        "never": {"series": "u@mid", "above": 2},
        "always": {"series": "u@mid", "below": 2},
    }
    options = {"end": 4, "probes": {"mid": [0.5]}, **stepping}
    solution = fp.solve(mode(), quantities=quantities, events=events, **options)
    series, t, error = solution.series, solution.series["t"], 2e-4 if "steps" in stepping else 1e-5
    assert bool(solution.basis_size) == ("method" in stepping)
    assert series["left"][2:] == pytest.approx(np.exp(-t[2:]), abs=error)
    assert series["exposure"] == pytest.approx(1 - np.exp(-t), abs=error)
    assert series["twice"] == pytest.approx(t - 1 + np.exp(-t), abs=2 * error)
    assert series["long"][-1] == pytest.approx(np.log(2), abs=0.005 if "steps" in stepping else 3 * error)
    rise, fall = (brentq(lambda t: t * np.exp(-t) - 0.367, 1, end) for end in (0, 4))
    expected = {"half": np.log(2), "dose": np.log(10), "always": 0}
    found = dict(solution.events)
    assert found.pop("never") is None
    assert [found.pop("rise"), found.pop("fall")] == pytest.approx([rise, fall], abs=40 * error)
    assert found == pytest.approx(expected, rel=4 * error)


@pytest.mark.parametrize("stepping", STEPPING)
def test_the_cumulative_of_an_unbounded_inflow_is_what_has_come_in(stepping):
    u = fp.Field(order=1, diffusivity=1, boundary={"left": fp.Dirichlet("t < 0.5031")})
    problem = fp.Problem(fp.interval(1, 50), {"u": u})
    series = fp.solve(problem, end=1, quantities={"come": {"cumulative": "u:inflow:left"}}, **stepping).series
    later = (series["t"] > 0.1) & (abs(series["t"] - 0.55) > 0.05)
    assert series["come"][later] == pytest.approx(series["u:total"][later], abs=2e-4)


def test_an_event_long_before_the_first_frame_is_located_with_memory():
    options = {"probes": {"mid": [0.5]}, "events": {"early": {"series": "u@mid", "below": 0.7}}}
    exact = brentq(lambda t: erfcx(t**0.5) - 0.7, 0, 1)
    assert fp.solve(mode(0.5), end=1e4, **options).events["early"] == pytest.approx(exact, rel=3e-4)
    with pytest.warns(fp.FracpdeWarning, match="too early to be located"):
        fp.solve(mode(0.5), end=1e7, **options)
    assert fp.solve(mode(0.5), end=1e7, times=[0.01], **options).events["early"] == pytest.approx(exact, 3e-4)


@pytest.mark.parametrize("stepping", [*STEPPING[:2], {"steps": 40}])
def test_a_resumed_run_has_the_quantities_and_events_of_an_unbroken_one(tmp_path, stepping):
    quantities = {"out": {"cumulative": "-u:inflow:left"}, "top": {"max": "u"}, "rest": "level - out"}
    events = {"soon": {"series": "out", "above": 0.01}, "late": {"series": "top", "below": 0.3}}
    options = {"end": 4, "quantities": quantities, "events": events, **stepping}
    whole = fp.solve(mode(0.7), **options)
    for snapshot in islice(fp.iterate(mode(0.7), output=tmp_path, **options), 1000):
        if snapshot.time > 0.2:
            break
    assert json.loads((tmp_path / "run.json").read_text())["events"]["late"] is None
    with pytest.raises(fp.InputError, match=r"output.quantities.rest differs"):
        fp.solve(
            mode(0.7), output=tmp_path, resume=True, **options | {"quantities": quantities | {"rest": "1"}}
        )
    resumed = fp.solve(mode(0.7), output=tmp_path, resume=True, **options)
    assert resumed.events == pytest.approx(whole.events, rel=1e-12) == fp.read_solution(tmp_path).events
    for name in quantities:
        assert resumed.series[name] == pytest.approx(whole.series[name], rel=1e-12)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"quantities": {"a": "b + 1", "b": {"cumulative": "a"}}}, r"quantities.a: it is defined by itself"),
        ({"quantities": {"left": {"mean": "u"}, "a": "lefft"}}, r'quantities.a: .*Did you mean "left"'),
        ({"quantities": {"a": {"cumulative": "u:totl"}}}, r'a.cumulative: .*Did you mean "u:total"'),
        ({"quantities": {"a": "2*u"}}, r'quantities.a: "u" varies in space'),
        ({"quantities": {"a": {"mean": "u", "over": "halve"}}}, r'a.over: .*Did you mean "half"'),
        ({"quantities": {"a": {"mean": "u", "max": "u"}}}, "exclude each other"),
        ({"quantities": {"a": {"integral": "grad(u)^2"}}}, "written u_x, u_y and u_z"),
        ({"quantities": {"level": "1"}}, "already a parameter"),
        ({"quantities": {"u": "1"}}, "already a field"),
        ({"events": {"e": {"series": "u@well", "above": 1}}}, r"events.e.series: the run has no series"),
        ({"events": {"e": {"series": "u:total"}}}, "needs above or below"),
    ],
)
def test_bad_quantities_are_refused_with_their_place(tmp_path, options, words):
    with pytest.raises(fp.InputError, match=words):
        fp.solve(mode(), end=1, output=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_an_event_brings_no_warning_of_an_undershoot_that_no_frame_shows():
    u = fp.Field(order=0.9, diffusivity=0.2, boundary={"left": fp.Dirichlet(1)})
    events = {"half": {"series": "u:total", "above": 0.5}}
    solution = fp.solve(fp.Problem(fp.interval(1, 8), {"u": u}), end=40, tolerance=1e-2, events=events)
    assert solution.events["half"] and not solution.warnings
