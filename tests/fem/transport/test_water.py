"""A solute stays with its water: each flow is split by its sign, and evaporation leaves it behind."""

import numpy as np
import pytest
from flow_samples import inflow

import fracpde as fp

HALVES = {"low": "y < 0.5", "high": "y > 0.5"}
CLOSED = {"steady": True, "diffusivity": 10, "initial": 6}
SOLUTE = {"order": 1, "capacity": 0.25, "carried_by": "h", "dispersivity": 1, "initial": 1}


def random_mix(seed):
    """All water that enters holds c = 1: recharge and leakage bring it as a source and a reaction."""
    rng = np.random.default_rng(seed)
    a, b, stage, level = rng.uniform(0.2, 2, 4)
    recharge = {"low": f"{a}*(x - 0.43)", "high": f"{rng.normal()}"}
    leakage = f"{b}*({stage} - h)"
    sides = [
        fp.Dirichlet(f"{level} + y"),
        fp.Flux(f"{a}*(x + y - 1.2)"),
        fp.Robin(b, "2*x*y"),
        fp.Dirichlet("x"),
    ]
    at = rng.uniform(0.1, 0.4, 2)
    head = {
        "diffusivity": {"low": 10 ** rng.uniform(-5, 0), "high": 1},
        "source": recharge,
        "reaction": leakage,
        "boundary": dict(
            zip(rng.permutation(["left", "right", "bottom", "top"]).tolist(), sides, strict=True)
        ),
        "wells": {"in": fp.Well(at, a / 10), "out": fp.Well(at, -b / 10)},
        **({"order": 0.8, "capacity": {"low": a, "high": 0.1}} if seed % 3 == 0 else {"steady": True}),
    }
    degree = 2 if seed % 4 == 3 else 1
    solute = SOLUTE | {
        "dispersivity": [0.3, 0.03],
        "diffusivity": 10 * (degree - 1),
        "source": {region: f"max({rate}, 0)" for region, rate in recharge.items()},
        "reaction": f"max({leakage}, 0)",
        "boundary": {"default": fp.Incoming(1)},
        "wells": {"in": fp.Incoming(1)},
    }
    if seed % 2:
        head["interfaces"] = solute["interfaces"] = [fp.Interface(("low", "high"), permeability=0)]
    elif seed % 4:
        head["interfaces"] = [fp.Interface(("low", "high"), permeability=b)]
    return fp.Problem(fp.rectangle(1.0, 4), {"h": head, "c": solute}, regions=HALVES, degree=degree)


@pytest.mark.parametrize("seed", range(8))
def test_water_that_all_enters_at_one_concentration_keeps_it(seed):
    assert fp.solve(random_mix(seed), end=0.1, steps=20)["c"] == pytest.approx(1, abs=1e-7)


def test_recharge_flushes_a_field_whose_drain_takes_all_of_it():
    head = CLOSED | {"source": 0.001, "reaction": "-0.01*max(h - 5, 0)"}
    solution = fp.solve(fp.Problem(fp.interval(100, 10), {"h": head, "c": SOLUTE}), end=1000)
    assert solution["c"][-1] == pytest.approx(np.exp(-4), rel=1e-4)


def test_sand_takes_the_inflow_at_the_node_that_it_shares_with_sealed_clay():
    ends = {"left": fp.Dirichlet(1), "right": fp.Dirichlet(0)}
    head = {"steady": True, "diffusivity": {"low": 1e-7, "high": 1}, "boundary": ends}
    solute = SOLUTE | {"initial": 0, "dispersivity": [0.1, 0.01], "boundary": {"left": fp.Incoming(1)}}
    solute["interfaces"] = [fp.Interface(("low", "high"), permeability=1e-12)]
    problem = fp.Problem(fp.rectangle(1.0, [10, 2]), {"h": head, "c": solute}, regions=HALVES)
    series = fp.solve(problem, end=2, tolerance=1e-3, probes={"sand": [0.5, 0.8], "clay": [0, 0.45]}).series
    assert (series["c@sand"][-1], series["c@clay"][-1]) == pytest.approx((1, 0), abs=1e-3)


def test_water_may_enter_on_one_side_of_a_corner_and_leave_on_the_other():
    """In a flow along the diagonal, two corners have no net inflow. Each side brings in 1."""
    head = {"steady": True, "diffusivity": 1, "boundary": {"default": fp.Dirichlet("-x - y")}}
    solute = SOLUTE | {"initial": 0, "dispersivity": [1, 1], "boundary": {"default": fp.Incoming(1)}}
    series = fp.solve(fp.Problem(fp.rectangle(1.0, 2), {"h": head, "c": solute}), end=1e-3, steps=20).series
    assert inflow(series, "c")[0] == pytest.approx(2)


@pytest.mark.parametrize("rate", [0.5, "0.5 + 0*t", "0.5*min(1, 10 + h)"])
def test_evaporation_concentrates_the_solute_and_takes_none(rate):
    """With q = 1 − x/2, q c stays that of the inlet."""
    head = CLOSED | {"evaporation": rate, "boundary": {"left": fp.Flux(1), "right": fp.Dirichlet(0)}}
    solute = SOLUTE | {"dispersivity": 0, "diffusivity": 0, "boundary": {"left": fp.Incoming(1)}}
    solution = fp.solve(fp.Problem(fp.interval(1.0, 40), {"h": head, "c": solute}), end=2, tolerance=1e-2)
    assert solution["c"][-1] == pytest.approx(1 / (1 - solution.points[:, 0] / 2), rel=0.015)
    last = {name: column[-1] for name, column in solution.series.items()}
    assert (last["h:inflow:right"], last["c:inflow:right"]) == pytest.approx((-0.5, -1), rel=1e-3)
    assert last["c:inflow:h.evaporation"] == 0 and "c:inflow:h.source" not in last


def test_a_capacity_that_reads_a_steady_head_gives_dupuit_s_travel_time():
    ends = {"left": fp.Dirichlet(10), "right": fp.Dirichlet(5)}
    head = {"steady": True, "diffusivity": "10*h", "initial": 8, "boundary": ends}
    for keys in ({"capacity": "0.25*h"}, {"capacity": None, "storage": "0.25*h*c"}):
        solute = SOLUTE | {"initial": 0, "dispersivity": 3, "boundary": {"left": fp.Incoming(1)}} | keys
        problem = fp.Problem(fp.interval(100, 25), {"h": head, "c": solute})
        series = fp.solve(problem, end=200, tolerance=1e-3).series
        mean_time = np.trapezoid(1 + series["c:inflow:right"] / 3.75, series["t"])
        assert mean_time == pytest.approx(0.25 * (1000 - 125) / 1.125 / 3.75, rel=1e-3)


@pytest.mark.parametrize(
    ("head", "keys", "complaint"),
    [
        ({}, {"evaporation": 1}, "fields.c.evaporation: .* key of the head"),
        ({"evaporation": -1}, {}, "fields.h.evaporation: -1 is negative"),
        ({}, {"capacity": "c"}, 'fields.c.capacity: it cannot depend on the field "c".* as storage'),
        ({"source": "t"}, {"capacity": "h"}, "h is steady but changes"),
        ({"steady": None, "order": 0.5}, {"capacity": "h"}, "Give h order = 1 or the memory law of c"),
        ({}, {"capacity": "h - 7"}, "fields.c.capacity.* is -1 at"),
        ({}, {"dispersivity": [1, 1, 1]}, "fields.c.dispersivity: found 3 values"),
    ],
)
def test_what_makes_no_sense_is_refused(head, keys, complaint):
    fields = {"h": CLOSED | {"boundary": {"left": fp.Dirichlet(6)}} | head, "c": SOLUTE | keys}
    with pytest.raises(fp.InputError, match=complaint):
        fp.solve(fp.Problem(fp.interval(1.0, 4), fields), end=1, steps=20)


@pytest.mark.parametrize(
    ("keys", "stored", "last", "time"),
    [
        ({"capacity": "0.2*h"}, 100, 0.5, {"tolerance": 1e-4, "series_every": 100}),
        (
            {"storage": "0.2*h*c", "order": None, "memory": [{"order": 1}, {"order": 0.5}]},
            100,
            0.5,
            {"steps": 10},
        ),
        ({"storage": "0.2*h*c + 2*c/(1 + c)", "order": 0.7}, 200, (5**0.5 - 1) / 2, {"steps": 10}),
    ],
)
def test_a_rising_water_table_dilutes_the_solute_and_keeps_its_mass(keys, stored, last, time):
    head = {"order": 1, "capacity": 0.2, "diffusivity": "10*h", "initial": 5, "source": 0.01}
    solute = SOLUTE | {"capacity": None} | keys
    solution = fp.solve(fp.Problem(fp.interval(100, 4), {"h": head, "c": solute}), end=100, **time)
    assert solution.series["c:stored"] == pytest.approx(stored, rel=1e-6)
    assert solution["c"][-1] == pytest.approx(last, rel=1e-6)


@pytest.mark.parametrize("porosity", [0.2, 0.3])
def test_a_uniform_solute_stays_so_while_a_river_and_a_pump_move_the_water_table(porosity):
    head = {
        "order": 1,
        "capacity": 0.2,
        "diffusivity": "10*h",
        "initial": 5,
        "wells": {"w": fp.Well([70], -1)},
    }
    head["boundary"] = {"left": fp.Dirichlet("6 + sin(t/3)")}
    solute = SOLUTE | {"capacity": f"{porosity}*h", "boundary": {"left": fp.Incoming(1)}}
    solution = fp.solve(fp.Problem(fp.interval(100, 10), {"h": head, "c": solute}), end=10, steps=20)
    series = solution.series
    assert solution["c"] == pytest.approx(1, abs=1e-5)
    assert (np.abs(series["c:inflow:h.storage"]).max() < 1e-8) == (porosity == 0.2)
    stored = series["c:stored"]
    rates = (1.5 * stored[4:] - 2 * stored[3:-1] + 0.5 * stored[2:-2]) / 0.5
    assert inflow(series, "c")[4:] == pytest.approx(rates, abs=1e-5)


def test_an_aquifer_that_runs_dry_says_so():
    head = {"order": 1, "capacity": 0.2, "diffusivity": 10, "initial": 5, "source": -0.1}
    problem = fp.Problem(fp.interval(100, 4), {"h": head, "c": SOLUTE | {"capacity": "0.2*h"}})
    with pytest.raises(fp.ComputationError, match=r"fields.c.capacity: .* has run dry"):
        fp.solve(problem, end=21, steps=20)
