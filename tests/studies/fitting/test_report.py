"""The intervals hold the truth, and the report names what is doubtful."""

import numpy as np
import pytest
from fit_samples import decay_case

import fracpde as fp
from fracpde.studies.fitting.least_squares.statistics import Uncertainty

pytestmark = pytest.mark.filterwarnings("ignore::fracpde.errors.FracpdeWarning")


@pytest.mark.parametrize(("is_sigma_known", "low", "high"), [(False, 0.935, 0.965), (True, 0.95, 0.985)])
def test_the_intervals_of_a_straight_line_hold_the_truth_as_often_as_they_say(is_sigma_known, low, high):
    design = np.column_stack([np.ones(8), np.arange(8)])
    noise = np.random.default_rng(0).normal(size=(8, 2000))
    misses = np.linalg.lstsq(design, noise)[0]
    widths = [Uncertainty(design, r, is_sigma_known).half_widths for r in (noise - design @ misses).T]
    shares = np.mean(np.abs(misses.T) < widths, axis=0)
    assert (low < shares).all() and (shares < high).all()


def only_warning(found):
    (message,) = found.warnings
    return message


def test_a_parameter_on_its_bound_is_named(tmp_path):
    found = fp.fit(decay_case(tmp_path, {"fit.parameters.alpha": [0.55, 1]}))
    assert found.values["alpha"] == found.parameters["alpha"].interval[0] == 0.55
    assert "alpha ended on its lower bound, 0.55" in only_warning(found)


@pytest.mark.parametrize("size", [0.005, 0])
def test_parameters_of_which_only_the_ratio_counts_are_named(tmp_path, size):
    changes = {"fields.u.capacity": "S", "parameters.S": 2, "fit.parameters.S": [0.01, 100]}
    found = fp.fit(decay_case(tmp_path, changes, size))
    assert "cannot tell apart D and S:" in only_warning(found)
    assert found.values["D"] / found.values["S"] == pytest.approx(0.1, rel=0.02)
    assert found.parameters["alpha"].standard_error < 0.01


def test_a_parameter_that_acts_after_the_last_reading_is_named(tmp_path):
    changes = {
        "time.end": 6,
        "fields.u.source": "q*(t > 5)",
        "parameters.q": 1,
        "fit.parameters": {"q": [0, 9]},
    }
    found = fp.fit(decay_case(tmp_path, changes), fix={"alpha": 0.5, "D": 0.1})
    assert "No reading depends on q" in only_warning(found)
    assert found.parameters["q"].standard_error == np.inf


@pytest.mark.parametrize(
    ("changes", "source"), [({"mesh.degree": 1, "mesh.cells": 4}, "mesh"), ({"time.steps": 20}, "steps")]
)
def test_a_numerical_error_that_is_not_small_is_named(tmp_path, changes, source):
    found = fp.fit(decay_case(tmp_path, changes | {"fit.verify": None}))
    assert [text[:22].strip() for text in found.warnings if "The error of" in text] == [
        f"The error of the {source}"
    ]


def test_a_coarser_mesh_gives_the_error_of_a_large_one(tmp_path, monkeypatch):
    changes = {"mesh.degree": 1, "mesh.cells": 16, "fit.verify": None}
    fixed = {"alpha": 0.5, "D": 0.1}
    by_finer = fp.fit(decay_case(tmp_path, changes, size=0), fix=fixed)
    monkeypatch.setattr("fracpde.studies.fitting.accuracy._LARGE_MESH", 10)
    by_coarser = fp.fit(decay_case(tmp_path, changes, size=0), fix=fixed)
    # Without noise, the residuals are the error.
    assert [found.numerical_errors["mesh"] for found in (by_finer, by_coarser)] == pytest.approx(
        [1, 1], abs=0.05
    )


@pytest.mark.parametrize(("sigma", "words", "ratio"), [(0.05, "are only", 11.5), (0.0005, "enlarged", 1)])
def test_a_sigma_that_the_residuals_contradict_is_named(tmp_path, sigma, words, ratio):
    data = {"file": "middle.csv", "series": "u@middle"}
    plain, found = (
        fp.fit(decay_case(tmp_path, {"fit.data": [data | more], "parameters.D": 0.1}), fix={"alpha": 0.5})
        for more in ({}, {"sigma": sigma})
    )
    assert words in only_warning(found)
    errors = [fit.parameters["D"].standard_error for fit in (found, plain)]
    assert errors[0] / errors[1] == pytest.approx(ratio, rel=0.05)
    assert found.aic == pytest.approx(plain.aic, abs=0.01)


def test_readings_of_the_wrong_sign_are_noticed(tmp_path):
    data = [{"file": "middle.csv", "series": "u@middle", "scale": -1}]
    found = fp.fit(decay_case(tmp_path, {"fit.data": data}), fix={"alpha": 0.5})
    assert any("explains only 0%" in text for text in found.warnings)
