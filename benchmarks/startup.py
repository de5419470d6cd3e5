"""Whole commands, first with an empty cache of compiled kernels, and then again."""

from pathlib import Path
from tempfile import TemporaryDirectory

from tables import Table
from workloads import case_ii, command, run

FIRST_CASE = Path(__file__).parents[1] / "cases" / "tissue.toml"


def waiting() -> Table:
    table = Table("Whole commands", "command", "first run, s", "warm, s")
    commands = {
        "`fracpde --help`": lambda caches: command(["--help"], caches)[0],
        "`fracpde run cases/tissue.toml`": lambda caches: run(FIRST_CASE, environment=caches).wall_seconds,
        "Case II at 128², 1,000 steps": lambda caches: (
            run(case_ii(128, 1000), environment=caches).wall_seconds
        ),
    }
    for name, seconds in commands.items():
        with TemporaryDirectory() as folder:
            caches = {"NUMBA_CACHE_DIR": folder}
            table.add(name, seconds(caches), min(seconds(caches) for _ in range(3)))
    return table
