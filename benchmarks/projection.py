"""Linear problems under a tolerance: the work of a projection, and what a failed attempt costs."""

import time
import warnings

import numpy as np
from tables import Table, span
from workloads import block, run

import fracpde as fp

PULSE = "exp(-200*((x - 0.3)**2 + (y - 0.5)**2))"
HARD = {
    "a wave": lambda cells: {"order": 2, "initial_rate": 0, "diffusivity": 1},
    "order 1.7": lambda cells: {"order": 1.7, "initial_rate": 0, "diffusivity": 1},
    "a flow with memory": lambda cells: {"order": 0.8, "diffusivity": 0.56 / cells, "velocity": [1, 0]},
    "a flow at a cell Péclet number of 0.9": lambda cells: {"diffusivity": 0.56 / cells, "velocity": [1, 0]},
}
REPEATS = 3


def eight_decades() -> Table:
    return _work("Eight decades by projection", [(128, 2), (256, 2), (512, 2), (49, 3)])


def a_million_in_a_cube() -> Table:
    return _work("Eight decades in a cube", [(99, 3)])


def _work(title: str, meshes: list[tuple[int, int]]) -> Table:
    heads = ("mesh", "unknowns", "factorisations", "solves", "error estimate", "seconds", "CPU seconds")
    table = Table(title, *heads, "peak memory, GB")
    run(block(176))  # This compiles the kernels.
    for cells, dimension in meshes:
        result = run(block(cells, dimension=dimension))
        report, costs = result.report, (result.wall_seconds, result.cpu_seconds, result.peak_bytes / 1e9)
        counts = (report[key] for key in ("unknowns", "factorisations", "solves"))
        table.add(f"{cells}{'²³'[dimension - 2]}", *counts, report["error_estimate"]["u"], *costs)
    return table


def cost_of_trying() -> Table:
    heads = ("problem", "mesh", "vectors", "CPU seconds on the mesh", "with the attempt, times that")
    table = Table("Problems that are hard to project", *heads)
    warnings.simplefilter("ignore", fp.FracpdeWarning)
    for cells in (64, 144):
        for name, keys in HARD.items():
            field = fp.Field(
                **{"order": 1, "initial": PULSE} | keys(cells), boundary={"left": fp.Dirichlet(0)}
            )
            problem = fp.Problem(fp.rectangle(1, cells), {"u": field})
            rounds = [[_timed(problem, choice) for choice in (False, "auto")] for _ in range(REPEATS)]
            ratios = [tried / plain for (plain, _), (tried, _) in rounds]
            table.add(name, f"{cells}²", rounds[0][1][1] or "none", rounds[-1][0][0], span(ratios))
    return table


def _timed(problem: fp.Problem, projection: bool | str) -> tuple[float, int]:
    begun = time.process_time()
    solution = fp.solve(problem, end=1, times=np.linspace(0.1, 1, 10), method={"projection": projection})
    return time.process_time() - begun, solution.basis_size
