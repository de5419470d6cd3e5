"""This version against a checkout of an earlier one, in turns on one host."""

from functools import cache, partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np
from tables import Table, span
from workloads import Run, block, case_ii, command, run

import fracpde as fp

REPEATS = 5
HEADS = ("earlier", "now", "earlier over now")


def fixed_step(earlier: Path) -> Table:
    table = Table("A step of Case II, in ms", "mesh", *HEADS)
    _in_turns(earlier, case_ii(256, 40), 1)  # This compiles the kernels.
    for cells, steps in ((128, 4000), (512, 600)):
        rounds = _in_turns(earlier, case_ii(cells, steps), REPEATS, "output.times=[]")
        _add(table, f"{cells}²", [[1e3 * each.step_seconds for each in pair] for pair in rounds])
    return table


def setting_up(earlier: Path) -> Table:
    table = Table("Case II at 512², in seconds", "phase", *HEADS)
    _in_turns(earlier, case_ii(256, 40), 1)
    rounds = _in_turns(earlier, case_ii(512, 20), REPEATS, "output.every=0.01")
    for name, phase in (("set-up", "setup"), ("20 frames and the checkpoint", "output")):
        _add(table, name, [[each.report["seconds"][phase] for each in pair] for pair in rounds])
    return table


def eight_decades(earlier: Path) -> Table:
    table = Table("A linear problem over eight decades, at 512²", "count", *HEADS)
    with TemporaryDirectory() as folder:
        for cells in (16, 512):  # The small one shows soon whether both can run it.
            _write_square(mesh_file := Path(folder) / "square.msh", cells)
            (pair,) = _in_turns(earlier, block(cells, mesh_file=mesh_file), 1)
    for key in ("steps", "factorisations"):
        table.add(key, *(each.report[key] for each in pair), "")
    for name, key in (("seconds", "wall_seconds"), ("CPU seconds", "cpu_seconds")):
        before, now = (getattr(each, key) for each in pair)
        table.add(name, before, now, before / now)
    return table


def nonlinear(earlier: Path) -> Table:
    """Each run of the earlier version is set against the same tolerance, and against an equal error."""
    heads = ("earlier: error, s", "now: error, s", "ratio", "at equal error: tolerance, error, s", "ratio")
    table = Table("Case II under a tolerance, from t = 0.01 to 10", "mesh", "tolerance", *heads)
    frames = ("time.end=10", "output.first=0.01", "output.per_decade=2")
    for name, case in (("128²", case_ii(128, 1)), ("24³", case_ii(24, 1, dimension=3))):
        attempt = cache(partial(_frames, case, frames))
        truth = attempt(1e-9, None)[0]

        def measured(tolerance: float, version: Path | None = None, attempt=attempt, truth=truth) -> tuple:
            values, seconds = attempt(tolerance, version)
            return float((np.abs(values - truth).max(axis=2) / np.abs(truth).max(axis=2)).max()), seconds

        _frames(case, frames, 0.1, earlier)  # This compiles the kernels.
        for tolerance in (1e-3, 1e-5):
            before, now = measured(tolerance, earlier), measured(tolerance)
            lower = next(x for x in (tolerance / 10**k for k in range(5)) if measured(x)[0] <= before[0])
            equal = measured(lower)
            texts = [f"{error:.1e}, {seconds:.1f}" for error, seconds in (before, now, equal)]
            ratios = before[1] / now[1], before[1] / equal[1]
            table.add(name, tolerance, *texts[:2], ratios[0], f"{lower:.0e}, {texts[2]}", ratios[1])
    return table


def _frames(case: str, settings: tuple[str, ...], tolerance: float, version: Path | None) -> tuple:
    """Return the frames after the start, and the wall time of the whole command."""
    with TemporaryDirectory() as folder:
        (path := Path(folder) / "case.toml").write_text(case)
        changes = [f"--set={each}" for each in (*settings, f"time.tolerance={tolerance}")]
        seconds = command(["run", str(path), "-q", *changes], version and {"PYTHONPATH": str(version)})[0]
        solution = fp.read_solution(Path(folder) / "results" / "case")
        return np.array([solution[name][1:] for name in solution.fields]), seconds


def _in_turns(earlier: Path, case: str, repeats: int, *settings: str) -> list[list[Run]]:
    versions = ({"PYTHONPATH": str(earlier)}, None)
    return [[run(case, *settings, environment=version) for version in versions] for _ in range(repeats)]


def _add(table: Table, name: str, pairs: list[list[float]]) -> None:
    table.add(name, *map(median, zip(*pairs, strict=True)), span([before / now for before, now in pairs]))


def _write_square(path: Path, cells: int) -> None:
    """An earlier version can only have half a side as a boundary if a file names it."""
    mesh = fp.rectangle(1, cells)
    edges = mesh.boundaries["left"].nodes
    edges = edges[mesh.points[edges, 1].mean(axis=1) < 0.5]
    with path.open("w") as file:
        file.write(
            '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n1 1 "inlet"\n$EndPhysicalNames\n'
        )
        file.write(f"$Nodes\n{len(mesh.points)}\n")
        np.savetxt(file, np.c_[1 : len(mesh.points) + 1, mesh.points], "%.17g")
        file.write(f"$EndNodes\n$Elements\n{len(edges) + len(mesh.cells)}\n")
        for kind, first, nodes in ((1, 1, edges), (2, 1 + len(edges), mesh.cells)):
            tags = np.tile([kind, 2, kind, kind], (len(nodes), 1))
            np.savetxt(file, np.c_[first : first + len(nodes), tags, nodes + 1], "%d")
        file.write("$EndElements\n")
