"""Small cases, and ways to run them and to look at their folders, for the tests of whole runs."""

import csv
import json
import subprocess
import sys

import numpy as np
from click.testing import CliRunner

import fracpde as fp
from fracpde.cli.main import main

COMMAND = [sys.executable, "-m", "fracpde"]
CASE = """
[mesh]
shape = "interval"
cells = 20

[parameters]
d = 0.1

[fields.u]
order = 0.6
diffusivity = "d"
reaction = "u - u**3"
initial = "where(x < 0.5, 1, 0)"
boundary = { left = { value = "cos(3*t)" }, right = { transfer = 2 } }

[time]
end = 1.0
step = 0.02

[output]
every = 0.25
probes = { middle = [0.5] }
"""


def write_case(folder, text=CASE):
    path = folder / "case.toml"
    path.write_text(text, encoding="utf-8")
    return path


def decay(cells=16, **field):
    """u = sin(πx) E_0.5(−π² √t)."""
    field = {
        "order": 0.5,
        "diffusivity": 1,
        "initial": "sin(pi*x)",
        "boundary": {"default": fp.Dirichlet(0)},
    } | field
    return fp.Problem(fp.interval(1.0, cells), {"u": fp.Field(**field)})


def invoke(*arguments):
    """A command in this process."""
    return CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)


def launch(*arguments, **options):
    """A command in a process of its own."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    return subprocess.Popen([*COMMAND, *map(str, arguments)], **options)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def strict_loads(text):
    def refuse(constant):
        raise AssertionError(f"{constant} is not JSON")

    return json.loads(text, parse_constant=refuse)


def report(folder):
    return strict_loads((folder / "run.json").read_text())


def series(folder):
    with (folder / "series.csv").open(encoding="utf-8", newline="") as file:
        columns, *rows = csv.reader(file)
    return columns, np.array(rows, dtype=float).reshape(-1, len(columns))


def frames(folder):
    """Time -> grid, as VTK's own readers see them."""
    import pyvista

    reader = pyvista.get_reader(folder / "solution.pvd")
    grids = {}
    for time in reader.time_values:
        reader.set_active_time_value(time)
        grids[time] = reader.read()[0]
        assert grids[time].n_cells
    return grids


def assert_same_results(folder, reference, tolerance=1e-12):
    (columns, rows), (expected_columns, expected_rows) = series(folder), series(reference)
    assert columns == expected_columns
    np.testing.assert_allclose(rows, expected_rows, rtol=tolerance, atol=tolerance)
    found, expected = fp.read_solution(folder), fp.read_solution(reference)
    np.testing.assert_array_equal(found.times, expected.times)
    for name in expected.fields:
        np.testing.assert_allclose(found[name], expected[name], rtol=0, atol=tolerance)
    assert len(list(folder.glob("*.vtu"))) == len(expected.times)
