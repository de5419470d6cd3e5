"""What the commands print. Names go in as plain text, never as markup."""

import os
import shlex
import subprocess
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Column, Table
from rich.text import Text

from fracpde.launcher import is_first
from fracpde.output.report import strict_json
from fracpde.output.text import printable
from fracpde.tables.readings import described

if TYPE_CHECKING:
    from fracpde.mesh.mesh import Mesh
    from fracpde.model.options.schedule import Schedule
    from fracpde.solution import Solution
    from fracpde.studies.verification import Verification

_MEASURES = ("points", "length", "area", "volume")
_EARLY_ERROR = 10


def show_line(text: str) -> None:
    _write(printable(text) + "\n")


def show_json(value: object) -> None:
    _write(strict_json(value) + "\n")


def show_next_step(case_file: Path) -> None:
    show_line(f"Wrote {case_file}. Solve it with: fracpde run {quoted(case_file)}")


def show_run(solution: "Solution", folder: Path) -> None:
    for columns in solution.tables:
        show_line(described(columns))
    seconds = solution.seconds
    # Under a tolerance all steps are implicit.
    implicit = 0 if solution.error_estimate else solution.implicit_steps
    counts = {"rejected": solution.rejected, "implicit": implicit}
    unusual = ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)
    steps = count(solution.steps, "step") + (unusual and f" ({unusual})")
    reached = f"to t = {solution.times[-1]:.6g}: {steps}," if solution.steps else "the steady problem:"
    show_line(
        f"Solved {reached} "
        f"{count(solution.unknowns, 'unknown')}, {count(solution.factorisations, 'factorisation')}"
        + (f", on {solution.ranks} ranks." if solution.ranks > 1 else ".")
    )
    extra = solution.mesh_check.get("seconds")
    each = 1e3 * seconds["stepping"] / max(solution.steps, 1)
    stepping = f"stepping {seconds['stepping']:.2f} ({each:.3g} ms a step), " if solution.steps else ""
    show_line(
        f"Took {sum(seconds.values()):.2f} s: set-up {seconds['setup']:.2f}, "
        f"{stepping}output {seconds['output']:.2f}."
        + (f" The study of the mesh took {extra:.2f} s more." if extra else "")
    )
    ranges = solution.ranges or {
        name: [u.min(), u.max()] for name, u in solution.frame().items() if u.ndim == 1
    }
    rows = [
        [name, f"{low:.6g}", f"{high:.6g}", *_errors(solution.errors, name)]
        for name, (low, high) in ranges.items()
    ]
    show_table(["at the end", "min", "max", *(["L2 error", "max error"] if solution.errors else [])], rows)
    times = ([name, "none" if t is None else f"{t:.6g}"] for name, t in solution.events.items())
    show_table(["event", "t"], times)
    for line in _accuracy(solution, folder):
        show_line(line)
    if solution.warnings:
        show_line(f"This run has {count(len(solution.warnings), 'warning')}; see {folder / 'run.json'}.")
    show_line(f"{count(len(solution.times), 'frame')}: open {folder / 'solution.pvd'} in ParaView,")
    show_line(f"or draw the results with: fracpde plot {quoted(folder)}")


def _accuracy(solution: "Solution", folder: Path) -> Iterator[str]:
    """Tell the errors of the mesh and of the steps, the larger first."""
    check, errors = solution.mesh_check, []
    if known := {name: error for name, error in (solution.mesh_error or {}).items() if error is not None}:
        name = max(known, key=known.__getitem__)
        # A front that sticks does so on both meshes.
        size = "at least" if check.get("thin_fronts") else "about"
        errors.append(
            (known[name], f"The mesh left a relative error of {size} {known[name]:.1e}, in {name}.")
        )
    if solution.error_estimate:
        worst = max(solution.error_estimate.values())
        errors.append((worst, f"The steps left a relative error of about {worst:.0e}."))
    if "omission" in check:
        yield f"The error of the mesh was not estimated: {check['omission']}"
    elif not known:
        yield "The error of the mesh was not estimated. Ask for it with output.mesh_error = true."
    for name, number in solution.peclet.items():
        yield f"The cell Peclet number of {name} reaches {number:.3g}; above 1, the cells smear its fronts."
    yield from (line for _, line in sorted(errors, reverse=True))
    if solution.steps and not solution.error_estimate:
        remedy = (
            "Compare with a tolerance in its place" if solution.peclet else "Check it with fracpde verify"
        )
        yield f"The error of a fixed step is not controlled. {remedy}."
    if "unbounded" in check:
        yield f"These columns cannot converge, and do not count: {', '.join(check['unbounded'])}."
    if "file" in check:
        runs = count(len(check["unknowns"]), "run")
        yield f"The mesh took {runs}. It is saved, scaled and refined, as {folder / check['file']}."


def show_mesh(mesh: "Mesh", file: Path) -> None:
    facts = mesh.describe()
    measure, facet_measure = _MEASURES[mesh.dimension], _MEASURES[mesh.dimension - 1]
    show_line(
        f"{file}: {mesh.dimension}D, {count(len(mesh.points), 'node')}, "
        f"{count(len(mesh.cells), 'cell')} ({mesh.cell_type}), {measure} {mesh.measure:.8g}"
    )
    ranges = zip("xyz", mesh.points.min(axis=0), mesh.points.max(axis=0), strict=True)
    show_line(", ".join(f"{axis} from {low:.6g} to {high:.6g}" for axis, low, high in ranges if low or high))
    if not mesh.boundaries and not mesh.regions:
        show_line('It has no named boundaries or regions. The boundary "default" is all of the outer one.')
    boundaries, regions = facts["boundaries"], facts["regions"]
    rows = [[name, f"{len(part):,}", f"{boundaries[name]:.8g}"] for name, part in mesh.boundaries.items()]
    show_table(["boundary", "facets", facet_measure], rows)
    rows = [[name, f"{len(cells):,}", f"{regions[name]:.8g}"] for name, cells in mesh.regions.items()]
    show_table(["region", "cells", measure], rows)
    rows = [[name, f"{len(nodes):,}"] for name, nodes in mesh.node_groups.items()]
    show_table(["group of nodes", "nodes"], rows)
    arrays = (("nodes", mesh.point_data), ("cells", mesh.cell_data))
    rows = [[name, place, str(values[0].size)] for place, data in arrays for name, values in data.items()]
    show_table(["array", "on", "components"], rows)


def show_verification(verification: "Verification", schedule: "Schedule") -> None:
    sources = {"steps": verification.time, "mesh": verification.space}
    for when, title in (("end", "at the end"), ("worst", "at the worst output time")):
        show_line(f"Estimated errors {title}:")
        rows = []
        for name, source in product(verification.time, sources):
            e = getattr(sources[source][name], when)
            norms = (f"{x:.2e}" for x in (e.l2, e.max, e.relative_l2, e.relative_max))
            rows.append([name, source, f"{e.time:.4g}", *norms])
        show_table(["field", "from the", "t", "L2", "max", "relative L2", "relative max"], rows)
    if verification.columns:
        show_line("Estimated errors of the series, relative to each column's largest change:")
    rows = [
        [name, *("no limit" if error is None else f"{error:.2e}" for error in errors.values())]
        for name, errors in verification.columns.items()
    ]
    show_table(["column", "from the steps", "from the mesh"], rows)
    steps = "halve time.step" if schedule.steps else "lower time.tolerance"
    mesh = "give or lower mesh.tolerance"
    advice = {
        "time": f"Refine the time steps: {steps}. They cause most of the error at the end.",
        "space": f"Refine the mesh: {mesh}. It causes most of the error at the end.",
        "both": f"Refine both: {steps}, and {mesh}. Their errors are alike.",
        "neither": "Refine neither: both errors are at the level of rounding.",
    }
    show_line(advice[verification.refine])
    if schedule.steps and any(
        by_steps.worst.l2 > _EARLY_ERROR * by_steps.end.l2
        and by_steps.worst.l2 > verification.space[name].worst.l2
        for name, by_steps in verification.time.items()
        if by_steps.worst.relative_l2 > 1e-6
    ):
        show_line("If the earlier output times matter, give time.tolerance in place of a fixed step.")


def _errors(errors: Mapping[str, Mapping[str, float]], name: str) -> list[str]:
    return [f"{errors[name][norm]:.3e}" for norm in ("l2", "max")] if name in errors else []


def show_table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    columns = [
        Column(title, justify="right" if i else "left", overflow="fold") for i, title in enumerate(titles)
    ]
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False)
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    if table.row_count:
        console = Console()
        with console.capture() as captured:
            console.print(table)
        _write(f"\n{captured.get()}\n")


def _write(text: str) -> None:
    if not is_first():
        return
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def quoted(path: Path) -> str:
    return subprocess.list2cmdline([path]) if os.name == "nt" else shlex.quote(str(path))
