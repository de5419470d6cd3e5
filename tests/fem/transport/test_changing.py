"""Flows that change with time or with the fields."""

import numpy as np
import pytest

import fracpde as fp
from fracpde.fem.transport.operator import TransportOperator

TIMES = [{"steps": 100}, {"tolerance": 1e-4}]


@pytest.mark.parametrize("time", TIMES, ids=str)
@pytest.mark.parametrize("key", ["velocity", "drift"])
def test_a_tide_moves_a_gaussian_by_the_integral_of_its_speed(key, time):
    exact = "exp(-(x - 1.5 - sin(2*t)/2)^2/(0.08*(1 + t)))/sqrt(1 + t)"
    field = {"order": 1, key: "cos(2*t)", "diffusivity": 0.02, "initial": exact, "exact": exact}
    field["boundary"] = {"default": fp.Incoming(0)}
    solution = fp.solve(fp.Problem(fp.interval(4.0, 60), {"c": field}, degree=2), end=1, **time)
    assert solution.errors["c"]["max"] < 2e-3


@pytest.mark.parametrize("time", TIMES, ids=str)
def test_a_drift_of_half_the_field_gives_the_travelling_wave_of_burgers(time):
    exact = "1/(1 + exp((x - 0.3 - t/2)/0.04))"
    field = {"order": 1, "drift": "c/2", "diffusivity": 0.02, "initial": exact, "exact": exact}
    field["boundary"] = {"default": {"value": exact}}
    solution = fp.solve(fp.Problem(fp.interval(1.0, 100), {"c": field}), end=0.6, **time)
    assert solution.errors["c"]["max"] < 4e-3


@pytest.mark.parametrize("time", [{"steps": 80}, {"tolerance": 1e-2}], ids=str)
def test_hindered_settling_makes_a_shock_of_the_right_speed_and_keeps_its_mass(time):
    field = {"order": 1, "drift": "1 - c", "diffusivity": 0, "initial": 0.3}
    solution = fp.solve(fp.Problem(fp.interval(1.0, 40), {"c": field}), end=0.5, **time)
    x, c = solution.points[:, 0], solution["c"][-1]
    assert np.interp(0.15, c[:25], x[:25]) == pytest.approx(0.7 * 0.5, abs=0.01)
    assert solution.series["c:total"] == pytest.approx(0.3, rel=1e-6)
    assert -0.02 < c.min() < c.max() < 1.02


def test_a_steady_drift_that_reads_another_field_gives_boltzmann_s_distribution():
    fields = {
        "v": {"steady": True, "diffusivity": 1, "boundary": {"default": {"value": "2*x"}}},
        "c": {"steady": True, "diffusivity": 1, "drift": "-v", "boundary": {"left": {"value": 1}}},
    }
    solution = fp.solve(fp.Problem(fp.interval(1.0, 10), fields, degree=2))
    assert solution.frame()["c"] == pytest.approx(np.exp(-(solution.points[:, 0] ** 2)), abs=2e-5)


def test_a_flow_that_switches_is_assembled_for_its_distinct_values_alone(monkeypatch):
    """Water of speed 1 and 2 in turn has passed 0.6 by t = 0.4, as that of speed 1.5 has."""
    times, integrate = [], TransportOperator.integrate
    monkeypatch.setattr(
        TransportOperator, "integrate", lambda *given: times.append(given[2]) or integrate(*given)
    )

    def run(left):
        head = {
            "steady": True,
            "diffusivity": 1,
            "boundary": {"left": {"value": left}, "right": {"value": 0}},
        }
        c = {"order": 1, "carried_by": "head", "dispersivity": 0.002, "stabilise": True}
        problem = fp.Problem(
            fp.interval(1.0, 40), {"head": head, "c": c | {"boundary": {"left": fp.Incoming(1)}}}
        )
        return fp.solve(problem, end=0.4, tolerance=1e-3)["c"][-1]

    assert run("1 + (mod(t, 0.2) > 0.1)") == pytest.approx(run(1.5), abs=2e-3)
    assert len(times) < 12


def test_the_error_estimate_stays_true_when_a_pump_starts():
    head = {"steady": True, "diffusivity": 1, "wells": {"pump": fp.Well([0.6], "-0.5*(t > 2)")}}
    head["boundary"] = {"left": fp.Dirichlet(0.01), "right": fp.Dirichlet(0)}
    c = {"order": 1, "carried_by": "head", "dispersivity": 0.01, "source": "0.2 < x < 0.4"}
    problem = fp.Problem(fp.interval(1.0, 20), {"head": head, "c": c})
    rough, fine = (fp.solve(problem, end=8, tolerance=tolerance) for tolerance in (1e-2, 1e-4))
    error = (np.abs(rough["c"] - fine["c"]).max(axis=1)[1:] / fine["c"].max(axis=1)[1:]).max()
    assert error / 5 < rough.error_estimate["c"] < 5 * error
