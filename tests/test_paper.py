"""The quick form of cases/paper/reproduce.py against the published tables."""

import csv
import math
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[1] / "cases" / "paper" / "reproduce.py"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    command = [sys.executable, "-X", "utf8", SCRIPT, "--quick", "--output", folder]
    done = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    assert "Warning" not in done.stderr
    return folder


def read_table(folder, name):
    """{(row, column): (ours, the paper's)}"""
    with (folder / f"table-{name}.csv").open(encoding="utf-8") as file:
        rows = list(csv.reader(file))[1:]
    return {(float(row), column): (float(ours), float(paper or "nan")) for row, column, ours, paper in rows}


def test_the_stability_table_agrees_to_its_last_digit(folder):
    entries = read_table(folder, "2.1").values()
    assert len(entries) == 44
    for ours, paper in entries:
        unit = 10.0 ** (math.floor(math.log10(paper)) - 2) if paper < math.inf else 0
        assert ours == pytest.approx(paper, rel=0, abs=0.501 * unit)


@pytest.mark.parametrize(
    ("name", "count", "tolerance"),
    [("4.1", 4, 0.01), ("4.2", 4, 0.01), ("4.3", 6, 0.01), ("4.4", 1, 0.03), ("4.5", 2, 0.1)],
)
def test_the_errors_are_the_published_ones(folder, name, count, tolerance):
    ours, paper = zip(*read_table(folder, name).values(), strict=True)
    assert len(ours) == count
    assert ours == pytest.approx(paper, rel=tolerance, abs=0)


@pytest.mark.parametrize("history", ["modes", "talbot"])
def test_the_fast_histories_give_the_2d_errors_of_the_direct_one(folder, history):
    fast, direct = (
        [ours for ours, _ in read_table(folder, f"4.6-{name}").values()] for name in (history, "direct")
    )
    assert len(direct) == 2
    assert fast == pytest.approx(direct, rel=0, abs=1e-9)


def test_all_ten_figures_are_drawn(folder):
    assert len(list(folder.glob("figure-*.png"))) == 10
