"""Error against steps, under a tolerance and at a fixed step. Draws docs/images/work-precision.png."""

import sys
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tables import Table

import fracpde as fp

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))
from slab import STEP_DATA, slab, slab_problem, tolerance_study  # noqa: E402

TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6)
UNIFORM_STEPS = (100, 400, 1600, 6400, 25_600, 102_400)
TITLES = {
    "step": "step data, α = 0.9, t = 1e-4 to 1e6",
    "reaction": "with u − u³, α = 0.8, t = 0.001 to 1",
    "late source": "source from t = 50, α = 0.6, to t = 100",
}


def attempt(
    problem: fp.Problem, times: np.ndarray, exact: np.ndarray, **pace: float
) -> tuple[fp.Solution, float]:
    solution = fp.solve(problem, end=times[-1], times=times, series_every=1000, **pace)
    return solution, float((np.abs(solution["u"][1:] - exact).max(axis=1) / np.abs(exact).max(axis=1)).max())


def work_precision() -> Table:
    table = Table("Under a tolerance", "problem", "tolerance", "steps", "factorisations", "error")
    times = np.logspace(-4, 6, 41)
    for order in (0.3, 0.6, 0.9):
        exact = np.array([slab(t, lambda s, a=order: s**a, initial=STEP_DATA) for t in times])
        solution, error = attempt(slab_problem(order=order, initial=STEP_DATA), times, exact, tolerance=1e-4)
        table.add(f"step data, α = {order}", 1e-4, solution.steps, solution.factorisations, error)

    figure = Figure(figsize=(11, 3.6), layout="constrained")
    for ax, (name, title) in zip(figure.subplots(1, 3, sharey=True), TITLES.items(), strict=True):
        study = tolerance_study(name)
        adaptive = [attempt(*study, tolerance=tolerance) for tolerance in TOLERANCES]
        with warnings.catch_warnings(action="ignore"):  # Outputs within the first step are the point.
            uniform = [attempt(*study, steps=steps) for steps in UNIFORM_STEPS]
        for label, runs in (("fixed step", uniform), ("tolerance", adaptive)):
            ax.loglog([run.steps for run, _ in runs], [error for _, error in runs], "o-", label=label)
        for tolerance, (run, error) in zip(TOLERANCES, adaptive, strict=True):
            ax.annotate(
                f"1e{np.log10(tolerance):.0f}",
                (run.steps, error),
                (-26, -9),
                textcoords="offset points",
                size=8,
            )
            table.add(title, tolerance, run.steps, run.factorisations, error)
        ax.set(title=title, xlabel="steps")
        ax.title.set_size(10)
        ax.grid(alpha=0.3)
    figure.axes[0].set_ylabel("largest relative error of a frame")
    figure.axes[0].legend()
    figure.savefig(ROOT / "docs" / "images" / "work-precision.png", dpi=100)
    return table
