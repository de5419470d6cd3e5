"""How good the estimate of the mesh's error is, and what a mesh tolerance saves and costs."""

import sys
import time
import warnings
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from tables import Table, span

import fracpde as fp
from fracpde.studies.refinement.comparison import Comparison

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
import mesh_problems as problems

# Each is a function of the cells along a side, with a tolerance.
REFINED = {
    "early layer": (partial(problems.tablet, first=1e-4), 1e-2),
    "well": (problems.well, 1e-2),
    "plume": (partial(problems.plume, size=1.5), 1e-2),
}
START, UNIFORM = 16, (64, 128)


def estimates() -> Table:
    table = Table("The error of the mesh", "problem", "largest true error", "estimate / true", "warns")
    warnings.simplefilter("ignore", fp.FracpdeWarning)
    for name, make in problems.PROBLEMS.items():
        solution = (known := make()).solve()
        errors = known.true_errors(solution)
        ratios = [solution.mesh_error[key] / error for key, error in errors.items() if error < 0.3]
        warns = any("too coarse" in text for text in solution.warnings)
        table.add(name, max(errors.values()), span(ratios) if ratios else "", "yes" if warns else "no")
    return table


def refinement() -> Table:
    """The uniform mesh with the same true L² error is extrapolated from two, at the rate that they show."""
    heads = "unknowns", "true error", "uniform unknowns", "ratio", "CPU / last check", "CPU / last run"
    table = Table("A mesh tolerance", "problem", *heads)
    warnings.simplefilter("ignore", fp.FracpdeWarning)
    for name, (make, tolerance) in REFINED.items():
        runs = [make(cells).solve(mesh_error=False) for cells in UNIFORM]  # These also warm up.
        errors = [make(START).true_errors(run)["u"] for run in runs]
        known, marks = make(START).but(tolerance=tolerance), [time.process_time()]
        with patch.object(Comparison, "__init__", _timed(Comparison.__init__, marks)):
            solution = known.solve()
        total, error = marks[-1] - marks[0], known.true_errors(solution)["u"]
        slope, offset = np.polyfit(np.log(errors), np.log([run.unknowns for run in runs]), 1)
        uniform, start = float(np.exp(offset) * error**slope), time.process_time()
        fp.solve(fp.Problem(solution.mesh, {"u": known.keys}, **make(START).options), **known.run)
        costs = total / (marks[-1] - marks[-2]), total / (time.process_time() - start)
        table.add(name, solution.unknowns, error, uniform, uniform / solution.unknowns, *costs)
    return table


def _timed(function, marks):
    def timed(*arguments):
        marks.append(time.process_time())
        function(*arguments)
        marks.append(time.process_time())

    return timed
