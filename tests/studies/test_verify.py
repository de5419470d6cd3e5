import re
from pathlib import Path

import numpy as np
import pytest
from runs import decay, invoke, strict_loads, write_case
from scipy.special import erfcx

import fracpde as fp

MODES = np.pi * np.arange(1, 2001)
DOCS = (Path(__file__).parents[2] / "docs" / "running.md").read_text(encoding="utf-8")
LOW, HIGH = map(float, re.search(r"([\d.]+)\s+to\s+([\d.]+)\s+times\s+the\s+true\s+error", DOCS).groups())


def rough(x, t):
    """D^0.5 u = u_xx with zero ends, from 1 on (0, 1/2) and 0 beyond."""
    amplitudes = 2 * (1 - np.cos(MODES / 2)) / MODES * erfcx(MODES**2 * np.sqrt(t))
    return np.sin(np.multiply.outer(x, MODES)) @ amplitudes


def smooth(cells):
    return decay(cells, exact="sin(pi*x) * mittag_leffler(-pi**2 * t**0.5, 0.5)")


def step_in_the_initial_value(cells):
    return decay(cells, initial="where(x < 0.5, 1, 0)", exact=rough)


def oscillating_source(cells):
    field = fp.Field(order=1, diffusivity=0, source="2 + 60 * cos(60*t)", exact="2*t + sin(60*t)")
    return fp.Problem(fp.interval(1.0, cells), {"u": field})


def nonlinear_square(cells):
    shape = "sin(pi*x) * sin(pi*y)"
    source = f"(6 * t**2.3 / gamma(3.3) + 0.2 * pi**2 * t**3) * {shape} + (t**3 * {shape})**2"
    field = fp.Field(
        order=0.7,
        diffusivity=0.1,
        reaction="-u**2",
        source=source,
        boundary={"default": fp.Dirichlet(0)},
        exact=f"t**3 * {shape}",
    )
    return fp.Problem(fp.rectangle([1, 1], [cells, cells]), {"u": field}, degree=2)


@pytest.mark.parametrize(
    ("problem", "cells", "pace", "culprit"),
    [
        (smooth, 400, {"steps": 10}, "time"),
        (smooth, 8, {"steps": 200}, "space"),
        (step_in_the_initial_value, 400, {"steps": 10}, "time"),
        (step_in_the_initial_value, 10, {"steps": 200}, "space"),
        (oscillating_source, 1, {"tolerance": 0.1}, "time"),
        (oscillating_source, 1, {"tolerance": 1e-4}, "time"),
        (step_in_the_initial_value, 10, {"tolerance": 1e-4}, "space"),
        (nonlinear_square, 12, {"steps": 10}, "time"),
        (nonlinear_square, 4, {"steps": 200}, "space"),
    ],
)
def test_the_estimate_lies_in_the_range_that_the_docs_state(problem, cells, pace, culprit):
    true = fp.solve(problem(cells), end=1, **pace).errors["u"]
    verification = fp.verify(problem(cells), end=1, **pace)
    estimate = getattr(verification, culprit)["u"].end
    assert verification.refine == culprit
    assert LOW < estimate.l2 / true["l2"] < HIGH
    assert LOW < estimate.max / true["max"] < HIGH


def test_the_error_of_steps_that_a_loose_tolerance_leaves_at_their_bound_is_seen():
    field = fp.Field(order=1, diffusivity=0, source="8 * t**7", exact="t**8")
    problem, options = fp.Problem(fp.interval(1.0, 1), {"u": field}), {"end": 1, "tolerance": 0.1}
    true = fp.solve(problem, **options).errors["u"]["max"]
    assert LOW < fp.verify(problem, **options).time["u"].end.max / true < HIGH


def test_the_worst_output_time_and_the_relative_error_are_found():
    options = {"end": 1, "steps": 100, "times": [0.05, 0.5]}
    solution = fp.solve(step_in_the_initial_value(400), **options)
    expected = rough(solution.points[:, 0], 0.05)
    true = np.abs(solution.frame(0.05)["u"] - expected).max()
    worst = fp.verify(step_in_the_initial_value(400), **options).time["u"].worst
    assert worst.time == 0.05
    assert LOW < worst.max / true < HIGH
    assert worst.max / worst.relative_max == pytest.approx(expected.max(), rel=0.05)


def test_a_field_that_stays_zero_needs_no_refinement():
    assert fp.verify(decay(initial=0), end=1, steps=4).refine == "neither"


def test_the_command_reports_and_writes_nothing(tmp_path):
    case = write_case(tmp_path)
    assert "Refine" in invoke("verify", case).stdout
    found = strict_loads(invoke("verify", case, "--json", "--set", "time.step=0.002").stdout)
    assert found["refine"] == "space"
    assert found["space"]["u"]["end"]["l2"] > found["time"]["u"]["end"]["l2"] > 0
    assert list(tmp_path.iterdir()) == [case]


def test_a_mesh_that_is_too_large_to_refine_is_refused_as_such(monkeypatch):
    problem = decay(100)
    monkeypatch.setattr("fracpde.support.limits.machine_memory", lambda: 75_000)
    with pytest.raises(fp.InputError, match=r"verify refines it once: a run on 200 cells"):
        fp.verify(problem, end=1, steps=2)
