"""Fits to closed forms give what least squares on those forms gives."""

import numpy as np
import pytest
from fit_samples import TIMES, TRUTH, decay, decay_case, noise, write_table
from scipy.optimize import curve_fit

import fracpde as fp


def closed_form(t, alpha, diffusivity, x=0.5):
    return np.sin(np.pi * x) * fp.mittag_leffler(-diffusivity * np.pi**2 * t**alpha, alpha)


def assert_agrees(found, values, covariance, share=0.1):
    for parameter, value, error in zip(
        found.parameters.values(), values, np.diag(covariance) ** 0.5, strict=True
    ):
        assert parameter.value == pytest.approx(value, abs=share * error)
        assert parameter.standard_error == pytest.approx(error, rel=0.02)


def test_values_errors_and_aic_are_those_of_a_fit_to_the_closed_form(tmp_path):
    found = fp.fit(decay_case(tmp_path, {"method.threads": 2, "fit.verify": True}))
    readings = found.data[0].readings
    values, covariance = curve_fit(closed_form, TIMES, readings, [0.5, 0.1])
    assert_agrees(found, values, covariance)
    squares = np.mean((closed_form(TIMES, *values) - readings) ** 2)
    assert (found.rmse, found.aic) == pytest.approx((squares**0.5, 25 * np.log(squares) + 4), rel=2e-3)
    assert found.correlation[0, 1] == pytest.approx(
        covariance[0, 1] / np.diag(covariance).prod() ** 0.5, abs=0.01
    )
    alpha = found.parameters["alpha"]
    assert np.ptp(alpha.interval) == pytest.approx(2 * 2.0687 * alpha.standard_error, rel=1e-4)  # t with 23
    assert found.status == "converged" and max(found.numerical_errors.values()) < 0.05
    times, curve = found.data[0].curve
    assert curve == pytest.approx(closed_form(times, *found.values.values()), abs=2e-4)


def test_series_and_profiles_with_weights_gaps_and_repeats_work_together(tmp_path):
    t = np.r_[TIMES[::-1], TIMES[:5]]
    x, sd = np.array([0.7, 0.1, 0.33, 0.5, 0.33, 0.9]), np.linspace(0.005, 0.02, 30)
    signal = 3 + 2 * decay(t) + 2 * sd * noise(1, 30)
    profile = decay(1.3, x) + noise(0.004, 6)
    write_table(tmp_path / "sensor.csv", time=60 * t, sd=sd, volts=signal)
    write_table(tmp_path / "profile.csv", x=x, u=profile)
    with (tmp_path / "sensor.csv").open("a") as file:
        file.write("100,0.01,\n")
    data = [
        {"file": "sensor.csv", "series": "u@middle", "time_scale": "1/60", "scale": "gain", "offset": 3},
        {"file": "profile.csv", "field": "u", "time": 1.3, "sigma": 0.002},
    ]
    data[0]["sigma"] = {"column": "sd"}
    case = decay_case(tmp_path, {"fit.data": data, "parameters.gain": 1, "fit.parameters.gain": [0, np.inf]})
    with pytest.warns(fp.FracpdeWarning, match="1 of its 31 rows has a gap"):
        found = fp.fit(case)

    def model(_, alpha, diffusivity, gain):
        return np.r_[3 + gain * closed_form(t, alpha, diffusivity), closed_form(1.3, alpha, diffusivity, x)]

    expected = curve_fit(model, None, np.r_[signal, profile], [0.5, 0.1, 2], np.r_[sd, np.full(6, 0.002)])
    assert_agrees(found, *expected, share=0.2)
    assert [axes.get_xlabel() for axes in found.plot().axes] == ["", "t", "", "x"]


def test_a_set_without_sigma_beside_one_with_it_is_weighted_by_its_own_scatter(tmp_path):
    write_table(tmp_path / "total.csv", time=TIMES, total=2000 / np.pi * decay(TIMES) + noise(20, 25, seed=3))
    data = [
        {"file": "middle.csv", "series": "u@middle", "sigma": 0.005},
        {"file": "total.csv", "series": "u:total", "scale": 1000},
    ]
    found = fp.fit(decay_case(tmp_path, {"fit.data": data}))
    assert found.data[1].sigma == pytest.approx(found.data[1].rmse, rel=0.03)
    assert found.values == pytest.approx(TRUTH, rel=0.02)


def test_a_fixed_step_fits_a_nonlinear_rate_and_the_time_of_a_switch(tmp_path):
    # u' = -k u² from 1, until the reaction stops.
    t = np.linspace(0.03, 2, 15)
    write_table(tmp_path / "rate.csv", time=t, u=1 / (1 + 1.5 * np.minimum(t, 1.23)) + noise(0.005, 15))
    changes = {
        "mesh": {"shape": "interval", "cells": 2},
        "parameters": {"k": 1, "stop": 1},
        "fields.u": {"order": 1, "diffusivity": 1, "initial": 1, "reaction": "-k*u^2*(t < stop)"},
        "fit.parameters": {"k": [0.1, 10], "stop": [0.5, 1.9]},
        "fit.data": [{"file": "rate.csv", "series": "u:total"}],
    }
    for time, share in (({"end": 2, "steps": 100}, 0.5), ({"end": 2, "tolerance": 1e-4}, 0.1)):
        found = fp.fit(decay_case(tmp_path, changes | {"time": time}))
        readings = found.data[0].readings
        values, covariance = curve_fit(
            lambda t, k, s: 1 / (1 + k * np.minimum(t, s)), t, readings, [1.5, 1.23]
        )
        errors = np.diag(covariance) ** 0.5
        assert np.abs(list(found.values.values()) - values).max() < share * errors.min()
        assert [p.standard_error for p in found.parameters.values()] == pytest.approx(errors, rel=0.1)


def test_a_steady_profile_gives_the_diffusivity_of_a_region_and_a_boundary_value(tmp_path):
    points = np.random.default_rng(0).uniform(0, 1, (12, 2))
    x = points[:, 0]
    write_table(tmp_path / "heads.csv", x=x, y=points[:, 1], h=np.interp(x, [0, 0.5, 1], [0, -1.6, -2]))
    changes = {
        "mesh": {"shape": "rectangle", "cells": 4, "regions": {"clay": "x < 0.5", "sand": "x > 0.5"}},
        "parameters": {"K": 1, "outlet": 0},
        "fields.u": {"steady": True, "diffusivity": {"clay": 1, "sand": "K"}},
        "fields.u.boundary": {"left": {"value": 0}, "right": {"value": "outlet"}},
        "time": None,
        "output": None,
        "fit.parameters": {"K": [0.01, 100], "outlet": [-np.inf, np.inf]},
        "fit.data": [{"file": "heads.csv", "field": "u"}],
    }
    found = fp.fit(decay_case(tmp_path, changes))
    assert found.values == pytest.approx({"K": 4, "outlet": -2}, rel=1e-6)
    assert found.plot().axes[1].get_xlabel() == "reading"


@pytest.mark.parametrize("start", [0, 0.01])
def test_a_value_far_below_its_start_and_its_upper_bound_gets_the_right_error(tmp_path, start):
    found = fp.fit(
        decay_case(
            tmp_path, {"parameters.D": start, "fields.u.diffusivity": "1e6*D", "fit.parameters.D": [0, 1e5]}
        ),
        fix={"alpha": 0.5},
    )
    expected = curve_fit(lambda t, d: closed_form(t, 0.5, 1e6 * d), TIMES, found.data[0].readings, [1e-7])
    assert_agrees(found, *expected)


def test_the_size_of_the_body_can_be_found(tmp_path):
    changes = {"mesh.size": "L", "parameters.L": 1.5, "fields.u.initial": "sin(pi*x/L)"}
    changes |= {"output.probes.middle": ["L/2"], "fit.parameters": {"L": [0.1, 10]}}
    found = fp.fit(decay_case(tmp_path, changes, size=0.001), fix=TRUTH)
    assert found.values["L"] == pytest.approx(1, abs=0.002)


def test_a_memory_law_that_is_given_by_its_symbol_can_be_fitted(tmp_path):
    found = fp.fit(decay_case(tmp_path, {"fields.u.memory": [{"laplace": "s^alpha"}]}))
    assert_agrees(found, *curve_fit(closed_form, TIMES, found.data[0].readings, [0.5, 0.1]))


@pytest.mark.parametrize("start", [0.15, 1.0], ids=["on the way", "at the start"])
def test_the_search_steps_back_from_runs_that_fail(tmp_path, start):
    """The solution of u' = k u² is 1/(1 − k t), which blows up before the end if k > 1/4."""
    tried = []

    def growth(u, k):
        tried.append(k)
        return k * u**2

    write_table(tmp_path / "growth.csv", time=TIMES, u=1 / (1 - 0.22 * TIMES))
    changes = {
        "mesh": {"shape": "interval", "cells": 1},
        "parameters": {"k": start},
        "fields.u": {"order": 1, "diffusivity": 1, "initial": 1, "reaction": growth},
        "fit.parameters": {"k": [0.01, 10]},
        "fit.data": [{"file": "growth.csv", "series": "u:total"}],
    }
    found = fp.fit(decay_case(tmp_path, changes))
    assert max(tried) > 0.26 and found.values["k"] == pytest.approx(0.22, rel=1e-4)


@pytest.mark.parametrize("unknown", ["K", "at"])
def test_a_frozen_basis_gives_the_values_and_errors_of_the_mesh(tmp_path, unknown):
    """Neither a contrast nor the place of a source changes the solution within the span of one basis."""
    changes = {
        "mesh": {"shape": "rectangle", "cells": 14, "regions": {"a": "x + y < 0.9", "b": "x + y >= 0.9"}},
        "parameters": {"K": 0.05, "at": 0.3},
        "fields.u": {"order": 0.7, "diffusivity": {"a": 1, "b": "K"}, "initial": 0},
        "fields.u.source": "exp(-30*((x - at)^2 + (y - 0.4)^2))",
        "fields.u.boundary": {"top": {"value": 0}},
        "output.probes.middle": [0.7, 0.6],
        "fit.parameters": {unknown: [0.01, 1]},
        "fit.data": [{"file": "probe.csv", "series": "u@middle"}],
        "method.projection": False,
    }
    series = fp.solve(decay_case(tmp_path, changes), times=TIMES).series
    clean = np.interp(TIMES, series["t"], series["u@middle"])
    write_table(tmp_path / "probe.csv", time=TIMES, u=clean + noise(0.005 * clean.max(), 25))
    on_mesh = fp.fit(decay_case(tmp_path, changes)).parameters[unknown]
    changes |= {f"parameters.{unknown}": 0.2, "method.projection": True}
    projected = fp.fit(decay_case(tmp_path, changes)).parameters[unknown]
    assert projected.value == pytest.approx(on_mesh.value, abs=0.2 * on_mesh.standard_error)
    assert projected.standard_error == pytest.approx(on_mesh.standard_error, rel=0.05)
