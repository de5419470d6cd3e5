"""The cost of a fit, and how often its intervals hold the truth."""

import os
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
from scipy.optimize import brentq
from scipy.signal import lfilter
from tables import Table

import fracpde as fp

CASES = Path(__file__).with_name("measured")
READINGS = Path(os.environ.get("FRACPDE_MEASUREMENTS", Path(__file__).parents[2] / "shared" / "data"))
FAR_STARTS = {
    "korendijk": {"alpha": 0.3, "T": 36, "S": 7.4e-3},
    "tritium": {"alpha": 0.3, "P": 6, "R": 10},
    "two-regions": {"P": 720, "beta": 0.08, "omega": 0.087},
    "release": {"alpha": 0.3, "k": 0.42},
    "tempered": {"P": 12, "R": 4.3, "b": 6.4, "gamma": 0.3, "lam": 0.13},
}
SYNTHETIC = """
parameters = { alpha = 0.5, D = 0.1 }
fields.u = { order = "alpha", diffusivity = "D" }
time.end = 4
fit.parameters = { alpha = [0.1, 1], D = [1e-3, 100] }
fit.data = [{ file = "readings.csv", series = "u@probe" }]
"""
TIMES = np.geomspace(0.02, 4, 25)
TURNS, DRAWS = 3, 250


def measured() -> Table | str:
    if not READINGS.is_dir():
        return "Skipped the measured fits: set FRACPDE_MEASUREMENTS to the folder of their readings.\n"
    table = Table(
        "Fits to measurements", "case", "start", "parameters", "runs", "RMSE", "s", "in forward runs"
    )
    for name, far in FAR_STARTS.items():
        path = CASES / f"{name}.toml"
        entries = tomllib.loads(path.read_text(encoding="utf-8"))["fit"]["data"]
        data = {"fit.data": [entry | {"file": READINGS / entry["file"]} for entry in entries]}
        for title, start in (("as in the file", {}), ("10 times off", far)):
            case = fp.load_case(path, data | {f"parameters.{key}": value for key, value in start.items()})
            found, seconds, ratios = _in_turns(case, 1 if len(far) > 3 else TURNS)
            table.add(name, title, len(far), found.runs, f"{found.rmse:.4g}", _range(seconds), _range(ratios))
    return table


def large() -> Table:
    table = Table("A linear fit on a large mesh", "nodes", "start", "runs", "s", "in forward runs")
    changes = {
        "mesh": {"shape": "rectangle", "cells": 316},
        "fields.u.boundary.left.value": "4*y*(1 - y)",
        "output.probes.probe": [0.2, 0.4],
    }
    with TemporaryDirectory() as folder:
        path = _write(Path(folder), np.zeros(len(TIMES)))
        series = fp.solve(fp.load_case(path, changes), times=TIMES).series
        clean = np.interp(TIMES, series["t"], series["u@probe"])
        _write(Path(folder), clean + np.random.default_rng(0).normal(0, 0.005, len(TIMES)))
        for alpha, factor in ((0.7, 2), (1, 10)):
            case = fp.load_case(path, changes | {"parameters.alpha": alpha, "parameters.D": 0.1 * factor})
            found, seconds, ratios = _in_turns(case, TURNS)
            start = f"order {alpha}, {factor} times the diffusivity"
            table.add(len(case.problem.mesh.points), start, found.runs, _range(seconds), _range(ratios))
    return table


def coverage() -> Table:
    """The readings are E_0.7(−t^0.7), the exact solution on two lumped cells, with noise of 0.01."""
    changes = {
        "mesh": {"shape": "interval", "cells": 2, "mass": "lumped"},
        "fields.u.initial": "sin(pi*x)",
        "fields.u.boundary.default.value": 0,
        "output.probes.probe": [0.5],
        "output.events.low": {"series": "u@probe", "below": 0.1},
        "parameters": {"alpha": 0.72, "D": 0.13},
        "time": {"end": 40, "tolerance": 1e-2},
        "method.threads": 1,
        "fit.predict": ["u@probe", "low"],
        "fit.verify": False,
    }

    def exact(t: np.ndarray | float) -> np.ndarray:
        return fp.mittag_leffler(-(t**0.7), 0.7)

    times, random = np.linspace(0.1, 4, 40), np.random.default_rng(0)
    truth = {"alpha": 0.7, "D": 0.125, "u@probe": exact(40.0), "low": brentq(lambda t: exact(t) - 0.1, 1, 40)}
    table = Table("95% intervals that hold the truth", "correlation", "fits", *truth, "band", "widened")
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.FracpdeWarning)
        for rho in (0, 0.8):
            hits = []
            for _ in range(DRAWS):
                noise = lfilter([np.sqrt(1 - rho**2)], [1, -rho], random.normal(0, 0.01, 100))[-len(times) :]
                found = fp.fit(fp.load_case(_write(Path(folder), exact(times) + noise, times), changes))
                ends = {name: each.interval for name, each in (found.parameters | found.predictions).items()}
                t, _, low, high = found.predictions["u@probe"].band[:, 1:]
                band = np.mean((low < exact(t)) & (exact(t) < high))
                held = [ends[name][0] < value < ends[name][1] for name, value in truth.items()]
                hits.append([*held, band, max(found.widening.values()) > 1])
            table.add(rho, DRAWS, *(f"{share:.1%}" for share in np.mean(hits, axis=0)))
    return table


def _write(folder: Path, readings: np.ndarray, times: np.ndarray = TIMES) -> Path:
    np.savetxt(folder / "readings.csv", np.column_stack([times, readings]), delimiter=",")
    (folder / "case.toml").write_text(SYNTHETIC, encoding="utf-8")
    return folder / "case.toml"


def _in_turns(case: fp.Case, turns: int) -> tuple[fp.Fit, list[float], list[float]]:
    """Time the fit, and after each a solve of the fitted case. A first solve loads what both need."""
    seconds, ratios, fit = [], [], fp.fit
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fp.FracpdeWarning)
        fp.solve(case)
        for _ in range(turns):
            found, taken = _timed(fit, case)
            seconds.append(taken)
            ratios.append(taken / _timed(fp.solve, found.case)[1])
    return found, seconds, ratios


def _timed(function: Callable, case: fp.Case) -> tuple:
    start = perf_counter()
    return function(case), perf_counter() - start


def _range(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.1f}" for value in (min(values), max(values))))
