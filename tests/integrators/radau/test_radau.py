"""The accuracy and the cost of a tolerance, and the estimate of the error that a run accumulates."""

import math
import warnings

import numpy as np
import pytest
import tolerance_problems as problems
from scipy.linalg import expm
from slab import NODES

import fracpde as fp

# Steps and factorisations of a plain implementation of the same method, with three stages.
PLAIN = {
    ("box", 1e-3): (89, 14),
    ("box", 1e-5): (245, 15),
    ("box", 1e-7): (750, 15),
    ("pulse", 1e-5): (183, 15),
    ("fisher", 1e-3): (72, 12),
    ("fisher", 1e-5): (271, 5),
    ("brusselator", 1e-5): (686, 8),
    ("robertson", 1e-5): (254, 21),
}


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize("name", ["box", "pulse", "fisher", "brusselator", "robertson"])
def test_every_frame_meets_the_tolerance_at_little_cost(name, tolerance):
    study = getattr(problems, name)()
    outcome = study.solve(tolerance)
    assert study.error(outcome) < 3 * tolerance
    steps, factorisations = PLAIN.get((name, tolerance), (700, 25))
    assert outcome.run.steps <= 1.5 * steps
    assert outcome.run.factorisations <= 1.5 * factorisations


@pytest.mark.parametrize("tolerance", [1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize("name", ["box", "pulse"])
def test_the_series_meets_the_tolerance_from_the_first_frame_on_and_is_smooth(name, tolerance):
    run = getattr(problems, name)().solve(tolerance).run
    rows = np.flatnonzero(run.series["t"] >= run.times[1])
    exact = np.array([getattr(problems, f"{name}_at")(t) for t in run.series["t"][rows[::3]]])
    size = np.abs(exact).max(axis=1)
    assert (np.abs(run.series["u@p"][rows[::3]] - exact[:, 50]) < 3 * tolerance * size).all()
    totals = np.trapezoid(exact, NODES)
    np.testing.assert_allclose(run.series["u:total"][rows[::3]], totals, rtol=3 * tolerance)
    between = (run.series["t"][rows[:-1:7]] + run.series["t"][rows[1::7]]) / 2
    drawn = np.interp(between, run.series["t"], run.series["u@p"])
    true = [getattr(problems, f"{name}_at")(t)[50] for t in between]
    assert np.abs(drawn - true).max() < 5e-3 * size.max()


@pytest.mark.parametrize("name", ["long_front", "limit_cycle"])
def test_the_estimate_sees_what_the_equation_amplifies_and_the_remedy_works(name):
    study = getattr(problems, name)()
    with pytest.warns(fp.FracpdeWarning, match=r"has grown .* Set tolerance = ") as caught:
        outcome = study.solve(1e-3)
    error = study.error(outcome)
    assert error > 3e-3
    assert error / 1.5 < outcome.estimate < 1.5 * error
    advised = float(str(caught[0].message).split("tolerance = ")[1].split(",")[0])
    with warnings.catch_warnings(action="ignore"):
        assert study.error(study.solve(advised)) < 1e-3


def test_the_estimate_follows_the_drift_of_an_excitable_front():
    study = problems.fitzhugh_nagumo_front()
    with warnings.catch_warnings(action="ignore"):
        outcome = study.solve(1e-4)
    assert study.error(outcome) > 5e-5
    assert outcome.estimate == pytest.approx(study.error(outcome), rel=0.3)


def test_a_decay_chain_over_eight_orders_of_rates_takes_few_steps_by_default():
    year = 365.25 * 86400
    rates = math.log(2) / np.array([2.455e5 * year, 7.54e4 * year, 1600 * year, 3.82 * 86400])
    names = ["U", "Th", "Ra", "Rn"]
    gains = ["", *(f"{rate}*{name}" for rate, name in zip(rates, names, strict=True))]
    fields = {
        name: fp.Field(
            order=1, diffusivity=1e-11, initial=float(not gain), reaction=f"{gain} - {rate}*{name}"
        )
        for name, rate, gain in zip(names, rates, gains, strict=False)
    }
    run = fp.solve(fp.Problem(fp.interval(20, 40), fields), end=1e6 * year)
    bateman = expm((np.diag(rates[:3], -1) - np.diag(rates)) * 1e6 * year)[:, 0]
    np.testing.assert_allclose([run.frame()[name][20] for name in names], bateman, rtol=1e-4)
    assert run.steps < 200


def dead_core(reaction):
    field = fp.Field(order=1, diffusivity=1, reaction=reaction, boundary={"left": fp.Dirichlet(1)})
    return fp.Problem(fp.interval(1, 100), {"u": field})


def test_a_sink_that_stops_at_zero_leaves_a_dead_core():
    u = fp.solve(dead_core("where(u > 0, -8, 0)"), end=2, tolerance=1e-3).frame()["u"]
    np.testing.assert_allclose(u, np.maximum(1 - 2 * np.linspace(0, 1, 101), 0) ** 2, atol=1e-3)


def test_a_field_that_rests_on_another_jump_ends_early_with_a_smooth_form_that_gives_the_answer():
    def problem(reaction):
        held = {"left": fp.Dirichlet(2)}
        field = fp.Field(order=1, diffusivity=1, initial=2, reaction=reaction, boundary=held)
        return fp.Problem(fp.interval(1, 100), {"u": field})

    steps = []
    with pytest.raises(fp.ComputationError, match=r"in place of where\(u > a, 1, 0\)"):
        steps.extend(step.time for step in fp.iterate(problem("where(u > 1, -8, 0)"), end=2, tolerance=1e-3))
    assert len(steps) < 1100
    smooth = fp.solve(problem("-8 * (u - 1) / (abs(u - 1) + 1e-5)"), end=2, tolerance=1e-3).frame()["u"]
    np.testing.assert_allclose(smooth, 1 + np.maximum(1 - 2 * np.linspace(0, 1, 101), 0) ** 2, atol=1e-3)


def test_a_reaction_that_drops_as_its_field_passes_a_level_is_crossed():
    ode = fp.solve_ode(lambda t, y: np.where(y > 0.5, 1, 2), [0.0], order=1, end=1, times=[1])
    assert ode.y[0, 0] == pytest.approx(1.25, rel=1e-4)


def test_the_factors_of_one_dose_serve_all_later_ones():
    field = fp.Field(order=0.7, diffusivity=1, source="mod(t, 24) < 1", reaction="-0.1*u")
    problem = fp.Problem(fp.interval(1, 10), {"u": field})
    options = {"tolerance": 1e-3, "every": 120, "method": problems.ON_THE_MESH}
    few, many = (fp.solve(problem, end=24 * doses, **options) for doses in (25, 100))
    assert many.factorisations <= few.factorisations + 4
    ages = 24.0 * np.arange(1, 101)
    response = [10 * (1 - fp.mittag_leffler(-0.1 * t**0.7, 0.7)) for t in (ages, ages - 1)]
    assert many.frame()["u"] == pytest.approx((response[0] - response[1]).sum(), rel=1e-3)


def test_krylov_solvers_meet_the_tolerance_too():
    field = fp.Field(order=0.7, diffusivity=1, reaction="u - u^3", boundary={"left": fp.Dirichlet(1)})
    problem = fp.Problem(fp.box(1, 6), {"u": field})
    truth = fp.solve(problem, end=1, tolerance=1e-8, method={"solver": "direct"})["u"]
    run = fp.solve(problem, end=1, tolerance=1e-5, method={"solver": "krylov"})
    assert run.solver == "krylov"
    assert np.abs(run["u"] - truth).max() < 3e-5


def test_an_end_alone_means_a_tolerance_of_1e_4():
    problem = dead_core("-u")
    np.testing.assert_array_equal(
        fp.solve(problem, end=1)["u"], fp.solve(problem, end=1, tolerance=1e-4)["u"]
    )


@pytest.mark.parametrize("options", [{"scheme": "taylor"}, {"kappa": 3.0}, {"iteration": "fixed-point"}])
def test_the_choices_of_a_semi_implicit_step_are_accepted_and_change_nothing(options):
    problem = dead_core("-u^2")
    with pytest.warns(fp.FracpdeWarning, match="no effect"):
        solution = fp.solve(problem, end=1, method=options)
    np.testing.assert_array_equal(solution["u"], fp.solve(problem, end=1)["u"])
