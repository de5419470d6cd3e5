"""Fits to public measurements agree with independent fits of the exact Laplace transforms."""

import tomllib
from pathlib import Path

import pytest

import fracpde as fp

ROOT = Path(__file__).parents[3]
MEASURED = ROOT.parent / "shared" / "data"
pytestmark = pytest.mark.skipif(not MEASURED.is_dir(), reason="The measurements are not shipped.")

# The case, the start, what is fixed, each value with its standard error, and the RMSE.
FITS = [
    ("korendijk", {"T": 4626, "S": 1.8e-5}, {"alpha": 1}, [(462.6, 11), (1.779e-4, 1.7e-5)], 0.05006),
    (
        "korendijk",
        {"alpha": 0.3, "T": 36, "S": 7e-3},
        {},
        [(0.7732, 0.02), (359.1, 11), (7.425e-4, 9.7e-5)],
        0.03327,
    ),
    ("tritium", {"P": 2.3, "R": 0.1}, {"alpha": 1}, [(23.27, 1.6), (0.9908, 0.0067)], 0.02801),
    (
        "tritium",
        {"alpha": 1, "P": 600, "R": 10},
        {},
        [(0.953, 0.0034), (59.8, 6.2), (1.0016, 0.0034)],
        0.01321,
    ),
    (
        "two-regions",
        {"P": 7.2, "beta": 0.08, "omega": 8.7},
        {},
        [(72.4, 18), (0.822, 0.029), (0.872, 0.25)],
        0.0143,
    ),
    ("release", {"k": 0.0028}, {"alpha": 1}, [(0.02822, 0.0008)], 0.03431),
    ("release", {"alpha": 0.3, "k": 0.42}, {}, [(0.8694, 0.013), (0.04208, 0.0017)], 0.01511),
]


def load(name, start):
    path = ROOT / "benchmarks" / "measured" / f"{name}.toml"
    data = [
        entry | {"file": MEASURED / entry["file"]}
        for entry in tomllib.loads(path.read_text("utf-8"))["fit"]["data"]
    ]
    overrides = {f"parameters.{key}": value for key, value in start.items()}
    return fp.load_case(path, overrides | {"fit.data": data, "fit.verify": False})


@pytest.mark.parametrize(("name", "start", "fixed", "expected", "rmse"), FITS)
def test_the_fits_are_reproduced_from_starts_that_are_far_off(name, start, fixed, expected, rmse):
    found = fp.fit(load(name, start), fix=fixed)
    assert found.rmse == pytest.approx(rmse, rel=0.01)
    for parameter, (value, error) in zip(found.parameters.values(), expected, strict=True):
        assert parameter.value == pytest.approx(value, abs=error / 3)
        assert parameter.standard_error == pytest.approx(error, rel=0.2)


def test_the_parameters_of_the_tempered_law_cannot_be_told_apart():
    with pytest.warns(fp.FracpdeWarning, match="cannot tell apart P, R, b, gamma and lam"):
        found = fp.fit(load("tempered", {}))
    assert found.rmse == pytest.approx(0.00632, rel=0.01)
    expected = [(124, 84), (0.43, 0.87), (0.64, 0.83), (0.83, 0.28), (1.3, 0.5)]
    for parameter, (value, error) in zip(found.parameters.values(), expected, strict=True):
        assert parameter.value == pytest.approx(value, abs=error / 3)
        # Along the flat valley, the exact transform gives errors from these up to 1.8 times as much.
        assert 0.8 * error < parameter.standard_error < 1.9 * error
