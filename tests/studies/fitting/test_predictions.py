"""Intervals of predictions, of correlated readings and of profiles, and the comparison of models."""

import csv
import json

import numpy as np
import pytest
from fit_samples import exponential_case, exponential_file, noise, write_table
from runs import invoke
from scipy import optimize, signal, stats

import fracpde as fp
from fracpde.studies.fitting.least_squares.statistics import Uncertainty

T = np.linspace(0.1, 2, 15)
EVENT = {"output.events.clean": {"series": "u:total", "below": 0.1}, "fit.predict": ["u:total", "clean"]}


def exponential(t, u0, k):
    return u0 * np.exp(-k * t)


def test_predictions_have_the_intervals_of_the_closed_form(tmp_path):
    readings = exponential(T, 1, 0.7) + noise(0.01, 15, seed=3)
    write_table(tmp_path / "u.csv", t=T, u=readings)
    found = fp.fit(exponential_case(tmp_path, EVENT), output=tmp_path / "out")
    (u0, k), covariance = optimize.curve_fit(exponential, T, readings)

    def interval(value, *gradient):
        half = stats.t.ppf(0.975, 13) * np.einsum("i...,ij,j...->...", gradient, covariance, gradient) ** 0.5
        return np.array([value - half, value + half])

    report = json.loads((tmp_path / "out" / "fit.json").read_text())
    clean = np.log(10 * u0) / k
    assert report["predictions"]["clean"]["interval"] == pytest.approx(
        interval(clean, 1 / (u0 * k), -clean / k), rel=1e-3
    )
    t, _, *band = np.loadtxt(tmp_path / "out" / "bands.csv", delimiter=",", skiprows=1).T
    u = exponential(t, u0, k)
    assert np.array(band) == pytest.approx(interval(u, u / u0, -t * u), rel=2e-3)
    assert report["predictions"]["u:total"]["interval"] == [band[0][-1], band[1][-1]]
    assert not found.notes and len(found.plot().axes) == 3


def test_the_profile_gives_lopsided_intervals_where_the_linearisation_is_poor(tmp_path):
    t = np.linspace(0.3, 1.5, 8)
    readings = exponential(t, 1, 2) + noise(0.08, 8, seed=1)
    write_table(tmp_path / "u.csv", t=t, u=readings)
    case = exponential_case(tmp_path, EVENT | {"time.tolerance": 1e-3})
    assert "The linearisation is poor for" in fp.fit(case).notes[0]
    found = fp.fit(case, profile=True)
    assert found.notes == [
        "The intervals come from the profile likelihood, and the bands over time from the linearisation."
    ]
    least = np.sum((found.data[0].residuals) ** 2)
    threshold = least * (1 + stats.t.ppf(0.975, 6) ** 2 / 6)
    models = {
        "u0": lambda u0, k: exponential(t, u0, k),
        "k": lambda k, u0: exponential(t, u0, k),
        "clean": lambda time, k: 0.1 * np.exp(k * (time - t)),
        "u:total": lambda last, k: last * np.exp(k * (4 - t)),
    }
    for name, each in (found.parameters | found.predictions).items():
        for end in each.interval:
            fitted = optimize.least_squares(
                lambda p, f, end: f(end, *p) - readings, [2], args=(models[name], end)
            )
            assert (2 * fitted.cost - least) / (threshold - least) == pytest.approx(1, abs=0.06)


@pytest.mark.filterwarnings("ignore::fracpde.errors.FracpdeWarning")
def test_an_interval_is_open_where_the_readings_set_no_limit(tmp_path):
    write_table(tmp_path / "u.csv", t=[1, 2, 3, 4], u=[0.012, -0.01, 0.008, -0.011])
    found = fp.fit(exponential_case(tmp_path, {"time.tolerance": 1e-2}), fix={"u0": 1}, profile=True)
    assert found.parameters["k"].interval == pytest.approx((-np.log(0.012 + 3.182 * 0.00974), 100), rel=0.02)
    assert "no limit to k above" in found.notes[0]


def test_an_event_that_does_not_occur_is_named(tmp_path):
    write_table(tmp_path / "u.csv", t=T, u=exponential(T, 1, 0.3) + noise(0.01, 15))
    with pytest.warns(fp.FracpdeWarning, match="clean does not occur by t = 4"):
        found = fp.fit(exponential_case(tmp_path, EVENT | {"time.steps": 40}))
    assert found.summary()["predictions"]["clean"] == {"value": None, "interval": None}


@pytest.mark.parametrize("rho", [0, 0.8])
def test_the_intervals_of_a_line_hold_the_truth_under_serial_correlation(rho):
    design = np.column_stack([np.ones(50), np.linspace(0, 1, 50)])
    errors = signal.lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=(400, 90)))[:, 40:]
    misses = np.linalg.lstsq(design, errors.T)[0].T
    widths = [
        Uncertainty(design, r, False, [[np.arange(50)]]).half_widths for r in errors - misses @ design.T
    ]
    assert np.mean(np.abs(misses) < widths, axis=0) == pytest.approx(0.95, abs=0.03)


def test_a_logger_gets_wider_intervals_and_says_so(tmp_path):
    t = np.linspace(0.001, 4, 4000)
    drift = signal.lfilter([1], [1, -0.99], noise(0.001, 5000))[1000:]
    write_table(tmp_path / "u.csv", t=t, u=exponential(t, 1, 0.7) + drift)
    found = fp.fit(exponential_case(tmp_path))
    # A known ρ would give this factor. The readings are worth 20 independent ones, so ρ is in doubt.
    assert 0.9 < found.widening["k"] / (1.99 / 0.01) ** 0.5 < 1.6
    assert "have been widened" in found.notes[0]


def test_models_of_the_same_readings_are_ranked(tmp_path):
    write_table(tmp_path / "u.csv", t=T, u=exponential(T, 1, 0.7) + noise(0.01, 15))
    first, second = exponential_file(tmp_path), tmp_path / "second-order.toml"
    second.write_text(first.read_text().replace("-k*u", "-k*u^2"))
    result = invoke("compare", first, second, "--fix", "u0=1,k=0.7", "--output", tmp_path / "out")
    rows = list(csv.DictReader((tmp_path / "out" / "comparison.csv").read_text().splitlines()))
    assert [(row["model"], row["parameters"]) for row in rows[::2]] == [
        ("case, u0 = 1, k = 0.7", "0"),
        ("second-order", "2"),
    ]
    assert float(rows[0]["aic"]) == pytest.approx(15 * np.log(np.mean(noise(0.01, 15) ** 2)), abs=0.05)
    assert result.exit_code == 0 and "above the best" in result.stdout
    write_table(tmp_path / "other.csv", t=T, u=exponential(T, 1, 0.7))
    second.write_text(first.read_text().replace("u.csv", "other.csv"))
    assert "cannot be compared" in invoke("compare", first, second).stderr
