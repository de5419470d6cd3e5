"""What a tolerance delivers and costs. `work_precision` draws docs/images/work-precision.png."""

import sys
import time
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
from matplotlib.figure import Figure
from tables import Table

import fracpde as fp

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests" / "support"))
import tolerance_problems as problems  # noqa: E402
from slab import tolerance_study  # noqa: E402

TOLERANCES = (1e-3, 1e-5, 1e-7)
UNIFORM_STEPS = (100, 400, 1600, 6400, 25_600)
TITLES = {
    "step": "step data, α = 0.9, t = 1e-4 to 1e6",
    "reaction": "with u − u³, α = 0.8, t = 0.001 to 1",
    "late source": "source from t = 50, α = 0.6, to t = 100",
}


def work_precision() -> Table:
    table = Table("Under a tolerance", "problem", "error over tolerance", "steps", "factorisations")
    for name in ("box", "pulse", "fisher", "brusselator", "robertson"):
        study = getattr(problems, name)()
        outcomes = {tolerance: study.solve(tolerance) for tolerance in TOLERANCES}
        table.add(
            name,
            ", ".join(f"{study.error(found) / tolerance:.2g}" for tolerance, found in outcomes.items()),
            ", ".join(str(found.run.steps) for found in outcomes.values()),
            ", ".join(str(found.run.factorisations) for found in outcomes.values()),
        )
    _draw()
    return table


def error_estimates() -> Table:
    heads = ("problem", "tolerance", "error over tolerance", "estimate over error", "time over that without")
    table = Table("The estimate of the accumulated error", *heads)
    warnings.simplefilter("ignore", fp.FracpdeWarning)
    for name in ("long_front", "limit_cycle", "fitzhugh_nagumo_front"):
        study = getattr(problems, name)()
        for tolerance in (1e-3, 1e-4):
            ratios = []
            for _ in range(5):
                with patch("fracpde.integrators.radau.integrator.ErrorTransport", return_value=None):
                    without = _timed(study, tolerance)[0]
                seconds, outcome = _timed(study, tolerance)
                ratios.append(seconds / without)
            error = study.error(outcome)
            table.add(name, tolerance, error / tolerance, outcome.estimate / error, float(np.median(ratios)))
    return table


def _timed(study: problems.Study, tolerance: float) -> tuple[float, problems.Outcome]:
    begun = time.process_time()
    outcome = study.solve(tolerance)
    return time.process_time() - begun, outcome


def _attempt(problem: fp.Problem, times: np.ndarray, exact: np.ndarray, **pace: float) -> tuple[int, float]:
    solution = fp.solve(problem, end=times[-1], times=times, series_every=1000, **pace)
    errors = np.abs(solution["u"][1:] - exact).max(axis=1) / np.abs(exact).max(axis=1)
    return solution.steps, float(errors.max())


def _draw() -> None:
    figure, digits = Figure(figsize=(11, 3.6), layout="constrained"), (3, 5, 7)
    for ax, (name, title) in zip(figure.subplots(1, 3, sharey=True), TITLES.items(), strict=True):
        study = tolerance_study(name)
        adaptive = [_attempt(*study, tolerance=10.0**-n) for n in digits]
        with warnings.catch_warnings(action="ignore"):  # Outputs within the first step are the point.
            uniform = [_attempt(*study, steps=steps) for steps in UNIFORM_STEPS]
        for label, runs in (("fixed step", uniform), ("tolerance", adaptive)):
            ax.loglog(*zip(*runs, strict=True), "o-", label=label)
        for n, point in zip(digits, adaptive, strict=True):
            ax.annotate(f"1e-{n}", point, (6, 0), textcoords="offset points", size=8)
        ax.set(title=title, xlabel="steps")
        ax.title.set_size(10)
        ax.grid(alpha=0.3)
    figure.axes[0].set_ylabel("largest relative error of a frame")
    figure.axes[0].legend()
    figure.savefig(ROOT / "docs" / "images" / "work-precision.png", dpi=100)
