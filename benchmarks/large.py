"""Set-up, step and memory up to a million unknowns, with the solver that fracpde chooses."""

from tables import Table
from workloads import case_ii, run

SIDES = {2: (250, 500, 1000), 3: (39, 63, 99)}
STEPS = 100


def scaling() -> Table:
    table = Table(
        f"One field, {STEPS} steps", "mesh", "unknowns", "solver", "set-up, s", "ms a step", "peak memory, GB"
    )
    for dimension, sides in SIDES.items():
        for cells in sides:
            result = run(case_ii(cells, STEPS, dimension=dimension, orders=(0.8,)), "output.times=[1.0]")
            report = result.report
            table.add(
                f"{cells}{'²³'[dimension - 2]}",
                report["unknowns"],
                report["solver"],
                report["seconds"]["setup"],
                1e3 * result.step_seconds,
                result.peak_bytes / 1e9,
            )
    return table
