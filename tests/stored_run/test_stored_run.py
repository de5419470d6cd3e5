"""The runs that store.py wrote, in this format and in every earlier one."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from runs import contents, frames, report, series

import fracpde as fp
from fracpde.output.report import FORMAT

HERE = Path(__file__).parent


@pytest.fixture(params=[f"format{n + 1}/{pace}" for n in range(FORMAT) for pace in ("step", "tolerance")])
def folder(request, tmp_path):
    return shutil.copytree(HERE / request.param, tmp_path / "run")


def test_a_stored_run_opens_whole(folder):
    ledger = (folder / "fracpde-files.txt").read_text().splitlines()[1:]
    assert {line.split()[0] for line in ledger if "unfinished" not in line} == set(contents(folder)) - {
        "fracpde-files.txt"
    }
    solution, grids, (columns, rows) = fp.read_solution(folder), frames(folder), series(folder)
    assert (solution.status, solution.fields) == ("done", ("u", "v"))
    assert solution.times.tolist() == list(grids) == rows[[0, -1], 0].tolist() == [0, 1]
    np.testing.assert_equal(solution.series, dict(zip(columns, rows.T, strict=True)))
    for name in solution.fields:
        np.testing.assert_array_equal(solution[name], [grid[name] for grid in grids.values()])
        total = grids[1].integrate_data()[name][0]
        assert solution.series[f"{name}:total"][-1] == pytest.approx(total, rel=1e-12)


def test_a_stored_run_goes_on_from_its_checkpoint_as_accurately_as_a_new_one(folder):
    """Not to the last digit, since a later release may take its steps a little differently."""
    stored, before = report(folder), contents(folder)
    case = fp.load_case(HERE / "case.toml", {"time": stored["case"]["time"]})
    resumed = fp.solve(case, end=2, output=folder, resume=True)
    assert report(folder)["id"] == stored["id"]
    assert contents(folder)["series.csv"].startswith(before["series.csv"])
    assert resumed.times.tolist() == list(frames(folder)) == [0, 1, 2]
    new, fine = fp.solve(case, end=2), fp.solve(case, end=2, tolerance=1e-8)
    for name in fine.fields:
        error, usual = (np.abs(run[name][-1] - fine[name][-1]).max() for run in (resumed, new))
        # The stored part of a run with a tolerance may be less accurate than a later release would make it.
        inherited = np.abs(resumed[name][1] - fine[name][1]).max()
        assert error < 2 * max(usual, inherited) < 2e-3
