"""Steps chosen to meet a tolerance."""

import math

import numpy as np
import pytest
from slab import STEP_DATA, slab, slab_problem, tolerance_study

import fracpde as fp

TOLERANCES = [1e-3, 1e-6]


def relative_error(values, exact):
    """The largest over the frames, each relative to the solution's size at that time."""
    return (np.abs(values - exact).max(axis=1) / np.abs(exact).max(axis=1)).max()


@pytest.mark.parametrize("order", [0.3, 0.6, 0.9])
def test_ten_decades_take_few_steps_and_factorisations(order):
    problem = slab_problem(order=order, initial=STEP_DATA)
    solution = fp.solve(problem, end=1e6, tolerance=1e-4, per_decade=4, first=1e-4)
    assert solution.times[1:] == pytest.approx(np.logspace(-4, 6, 41))
    exact = [slab(t, lambda s: s**order, initial=STEP_DATA) for t in solution.times[1:]]
    assert relative_error(solution["u"][1:], exact) < 1e-4
    assert solution.steps <= 300
    assert solution.factorisations <= 25


@pytest.mark.parametrize("name", ["step", "late source", "reaction"])
def test_the_error_falls_with_the_tolerance_and_stays_near_it(name):
    problem, times, exact = tolerance_study(name)
    runs = (
        fp.solve(problem, end=times[-1], tolerance=tol, times=times, series_every=1000) for tol in TOLERANCES
    )
    errors = np.array([relative_error(run["u"][1:], exact) for run in runs])
    assert (errors <= 3 * np.array(TOLERANCES)).all()
    assert (errors[1:] < errors[:-1] / 30).all()


@pytest.mark.parametrize("pace", [{"tolerance": 1e-3}, {"steps": 100}, {"steps": 101}])
@pytest.mark.parametrize("switch", ["t > 5", "t >= 5"])
def test_a_frame_at_a_jump_shows_the_moment_before_it(switch, pace):
    problem = slab_problem(order=0.3, initial=0.0, source=f"where({switch}, 1, 0)")
    assert not fp.solve(problem, end=10, times=[5], **pace).frame(5)["u"].any()


@pytest.mark.parametrize("onset", np.random.default_rng(0).uniform(1, 9, 8))
def test_no_step_strides_over_a_jump_wherever_it_falls(onset):
    ode = fp.solve_ode(
        lambda t, y: 1.0 * (t > onset),
        [1.0],
        order=0.6,
        linear=-1,
        end=10,
        tolerance=1e-3,
        times=[onset + 1e-4],
    )
    exact = fp.mittag_leffler(-((onset + 1e-4) ** 0.6), 0.6) + 1 - fp.mittag_leffler(-(1e-4**0.6), 0.6)
    assert ode.y[0, 0] == pytest.approx(exact, rel=1e-3)


def test_steps_shrink_when_the_data_change_late():
    problem, _, _ = tolerance_study("late source")
    t = np.array([snapshot.time for snapshot in fp.iterate(problem, end=100, tolerance=1e-3)])
    steps = np.diff(t)
    assert steps[(t[1:] > 50) & (t[1:] < 51)].min() < 1e-2 * steps[t[1:] < 49].max()


@pytest.mark.parametrize(
    "source", ["where((t > 70) & (t < 70.02), 1, 0)", "0.2/sqrt(pi)*exp(-100*(t - 70)**2)", "table"]
)
def test_a_short_late_pulse_is_not_stepped_over(source, tmp_path):
    if source == "table":
        (tmp_path / "pulse.csv").write_text("t,rate\n0,0\n70,0\n70.01,2\n70.02,0\n100,0\n")
        source = {"table": str(tmp_path / "pulse.csv")}
    problem = slab_problem(order=1, initial=1.0, source=source, boundary={})
    assert fp.solve(problem, end=100, tolerance=1e-4).frame()["u"] == pytest.approx(1.02, abs=1e-4)


def test_a_field_that_rests_on_a_jump_of_its_reaction_is_told_a_remedy_that_works():
    with pytest.raises((fp.FracpdeWarning, fp.ComputationError), match=r"smooth it"):
        fp.solve_ode(lambda t, y: -np.sign(y), [1.0], order=0.6, end=100, tolerance=0.03, times=[100])
    ode = fp.solve_ode(
        lambda t, y: -y / (abs(y) + 0.001), [1.0], order=0.6, end=100, tolerance=0.03, times=[100]
    )
    # In the tail, the reaction balances the memory of the initial drop.
    rate = 100**-0.6 / math.gamma(0.4)
    assert ode.y[0, -1] == pytest.approx(0.001 * rate / (1 - rate), rel=0.03)


def test_a_blow_up_ends_the_run_at_its_time():
    # u' = u² from 1 blows up at t = 1.
    with pytest.raises(fp.ComputationError, match=r"collapsed .* t = (0\.999|1\.000).*blows up"):
        fp.solve(slab_problem(order=1, initial=1.0, reaction="u**2", boundary={}), end=2, tolerance=1e-4)


@pytest.mark.parametrize(
    "option",
    [
        {"weights": "bdf"},
        {"weight_order": 3},
        {"history": "direct"},
        {"corrections": [0.5]},
        {"start": "implicit"},
    ],
)
def test_options_of_the_fixed_step_are_refused_by_name(option):
    with pytest.raises(fp.InputError, match=f"method.{next(iter(option))}.*tolerance"):
        fp.solve(slab_problem(order=0.5, initial=1.0), end=1, tolerance=1e-4, method=fp.Method(**option))
