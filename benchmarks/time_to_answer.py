"""The time to an answer of the same accuracy, at a fixed step, by Radau on the mesh, and by projection."""

import time
import warnings
from collections.abc import Iterable
from statistics import median

import numpy as np
from tables import Table
from workloads import block, case_ii, load

import fracpde as fp

CELLS, ERROR, REPEATS = 128, 1e-4, 3
TOLERANCES = (3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5)
STEPS = [round(100 * 2 ** (k / 2)) for k in range(14)]
# Name, case, frames, whether it is linear, and whether a fixed step can reach the first frame.
PROBLEMS = [
    ("linear, eight decades", block(CELLS), np.logspace(-5, 3, 17), True, False),
    ("linear, two decades", block(CELLS), np.logspace(-2, 0, 5), True, True),
    ("nonlinear, ten even frames", case_ii(CELLS, 1), np.linspace(1, 10, 10), False, True),
]


def at_equal_error() -> Table:
    heads = ("problem", "method", "steps", "factorisations", "solves", "error", "seconds", "CPU seconds")
    table = Table(f"The time to an error of {ERROR:g} at {CELLS}²", *heads)
    warnings.simplefilter("ignore", fp.FracpdeWarning)  # The first attempts are meant to be too coarse.
    for name, text, times, is_linear, has_fixed_step in PROBLEMS:
        case, frames = load(text), {"end": times[-1], "times": times}
        truth = fp.solve(case, tolerance=ERROR / 1000, method={"projection": False}, **frames)
        ladders = {"fixed step": [{"steps": steps} for steps in STEPS]} if has_fixed_step else {}
        for method, projects in {"Radau": False, **({"projection": True} if is_linear else {})}.items():
            ladders[method] = [{"tolerance": each, "method": {"projection": projects}} for each in TOLERANCES]
        chosen = {
            key: _cheapest(case, (frames | each for each in own), truth) for key, own in ladders.items()
        }
        rounds = [
            {key: _timed(case, options) for key, (options, _) in chosen.items()} for _ in range(REPEATS)
        ]
        for method, (_, solution) in chosen.items():
            work = (solution.steps, solution.factorisations, solution.solves, _error(solution, truth))
            table.add(name, method, *work, *map(median, zip(*(each[method] for each in rounds), strict=True)))
    return table


def _cheapest(case: fp.Case, ladder: Iterable[dict], truth: fp.Solution) -> tuple[dict, fp.Solution]:
    """Return the first options that reach the error, or else the last."""
    for options in ladder:
        if _error(solution := fp.solve(case, **options), truth) <= ERROR:
            break
    return options, solution


def _error(solution: fp.Solution, truth: fp.Solution) -> float:
    pairs = [(solution[name][1:], truth[name][1:]) for name in truth.fields]
    return max(
        float((np.abs(own - true).max(axis=1) / np.abs(true).max(axis=1)).max()) for own, true in pairs
    )


def _timed(case: fp.Case, options: dict) -> tuple[float, float]:
    begun, used = time.perf_counter(), time.process_time()
    fp.solve(case, **options)
    return time.perf_counter() - begun, time.process_time() - used
