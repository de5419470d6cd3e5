"""Experiments, logarithms, lags and limits give what the likelihood of the closed form gives."""

import numpy as np
import openpyxl
import pytest
from fit_samples import exponential_case, noise, write_table
from scipy.optimize import curve_fit, minimize
from scipy.stats import norm

import fracpde as fp

SLAB = """
mesh = { shape = "interval", size = "L", cells = 6, degree = 2 }
parameters = { D = 0.2, L = 1, dose = 1, dose_thick = 1 }
fields.u = { order = 1, diffusivity = "D", initial = "dose*sin(pi*x/L)", boundary.default.value = 0 }
time = { end = 4, tolerance = 1e-3 }
output.quantities = { left = { mean = "u" }, released = "100*(dose - left*pi/2)" }
method.threads = 1
fit.verify = false
fit.parameters = { D = [0.001, 10], dose_thick = [0.1, 10] }
"""
T = np.linspace(0.25, 4, 12)


def assert_agrees(found, values, covariance):
    errors = np.diag(covariance) ** 0.5
    assert (np.abs(list(found.values.values()) - values) < 0.1 * errors).all()
    assert [each.standard_error for each in found.parameters.values()] == pytest.approx(errors, rel=0.03)


def test_slabs_of_two_sizes_share_one_unknown_and_not_another(tmp_path):
    def released(_, diffusivity, dose):
        curves = [size * (1 - np.exp(-diffusivity * (np.pi / L) ** 2 * T)) for size, L in ((1, 1), (dose, 2))]
        return 100 * np.concatenate([curves[0], curves[0], curves[1]])

    readings = released(None, 0.1, 1.5) + noise(1, 36)
    book = openpyxl.Workbook()
    book.active.title = "notes"
    sheet = book.create_sheet("PBS")
    for row in [["No", "Elapsed", "A1", "A2", "B"], *np.c_[range(12), T, readings.reshape(3, -1).T].tolist()]:
        sheet.append(row)
    book.save(tmp_path / "lab.xlsx")
    (tmp_path / "case.toml").write_text(SLAB)
    common = {"file": "lab.xlsx", "sheet": "PBS", "time_column": "Elapsed", "series": "released"}
    data = [
        {"name": "thin", "column": ["A1", "A2"], **common},
        {"column": "B", "set": {"L": "2*L", "dose": "dose_thick", "mesh": {"cells": 8}}, **common},
    ]
    found = fp.fit(fp.load_case(tmp_path / "case.toml", {"fit.data": data}), output=tmp_path / "out")
    assert_agrees(found, *curve_fit(released, None, readings, [0.1, 1.5]))
    legend = [text.get_text().strip() for text in found.plot().axes[0].get_legend().get_texts()]
    assert legend == ["thin", "released (L = 2*L, dose = dose_thick, mesh.cells = 8)"]
    assert fp.load_case(tmp_path / "out" / "fitted.toml").problem.parameters["L"] == 1


def test_the_thickness_of_a_coat_is_found_through_the_edges(tmp_path):
    # Steady flux through two layers, for two diffusivities of the core.
    for name, core in (("a", 1), ("b", 3)):
        write_table(tmp_path / f"{name}.csv", t=[0], flux=[1 / (0.77 / core + 0.23 / 0.1)])
    changes = {
        "mesh": {"shape": "interval", "edges": [0, "1 - coat", 1], "cells": [3, 2]},
        "mesh.regions": {"core": "x < 1 - coat", "shell": "x > 1 - coat"},
        "parameters": {"coat": 0.5, "D": 1},
        "fields.u": {"steady": True, "diffusivity": {"core": "D", "shell": 0.1}},
        "fields.u.boundary": {"left": {"value": 1}, "right": {"value": 0}},
        "time": None,
        "fit.parameters": {"coat": [0.01, 0.9]},
        "fit.data": [
            {"file": "a.csv", "series": "u:inflow:left"},
            {"file": "b.csv", "series": "u:inflow:left", "set": {"D": 3}},
        ],
    }
    assert fp.fit(exponential_case(tmp_path, changes)).values["coat"] == pytest.approx(0.23, rel=1e-5)


def test_logarithms_and_a_lag_are_fitted(tmp_path):
    def logarithm(t, k, lag):
        return -k * np.maximum(t - lag, 0)

    readings = logarithm(T, 2, 0.6) + noise(0.05, 12)
    write_table(tmp_path / "u.csv", t=T, u=np.exp(readings))
    changes = {"parameters.u0": 1, "parameters.lag": 0.1, "fit.parameters": {"k": [0.01, 100], "lag": [0, 2]}}
    changes["fit.data"] = [{"file": "u.csv", "series": "u:total", "residuals": "log", "time_offset": "-lag"}]
    found = fp.fit(exponential_case(tmp_path, changes))
    values, covariance = curve_fit(logarithm, T, readings, [2, 0.6])
    assert_agrees(found, values, covariance)
    assert found.data[0].fitted == pytest.approx(np.exp(logarithm(T, *values)), rel=2e-3)
    squares = np.mean((logarithm(T, *values) - readings) ** 2)
    assert found.aic == pytest.approx(12 * np.log(squares) + 2 * readings.sum() + 4, abs=0.05)
    assert found.plot().axes[0].get_yscale() == "log"


@pytest.mark.parametrize(("kind", "scale"), [("linear", np.asarray), ("log", np.log)])
def test_readings_below_a_limit_count_by_their_probability(tmp_path, kind, scale):
    t = np.linspace(0.1, 4, 30)
    readings = np.exp(-0.7 * t + noise(0.3, 30)) if kind == "log" else np.exp(-0.7 * t) + noise(0.08, 30)
    is_below = readings < 0.2
    cells = np.where(is_below, "<0.2", readings.astype(str))
    (tmp_path / "u.csv").write_text("t,u\n" + "".join(map("{},{}\n".format, t, cells)))

    def deviance(p):
        model, s = scale(p[0] * np.exp(-p[1] * t)), np.exp(p[2])
        measured = norm.logpdf(scale(readings[~is_below]), model[~is_below], s)
        return -2 * (measured.sum() + norm.logcdf(scale(0.2), model[is_below], s).sum())

    best = minimize(deviance, [1, 0.7, -2], method="Nelder-Mead", options={"xatol": 1e-6}).x
    data = [{"file": "u.csv", "series": "u:total", "residuals": kind}]
    found = fp.fit(exponential_case(tmp_path, {"fit.data": data}))
    for parameter, value in zip(found.parameters.values(), best, strict=False):
        assert parameter.value == pytest.approx(value, abs=0.1 * parameter.standard_error)
    assert found.summary()["data"][0]["below_limit"] == is_below.sum() > 10
