"""A sweep gives the closed form for each combination, whatever happens to single runs."""

import csv
import os
import signal

import numpy as np
import pytest
from fit_samples import exponential_case, exponential_file
from runs import invoke

import fracpde as fp
from fracpde.output.folder import Folder
from fracpde.studies.workers import process_count

HALF = ["--set", 'output.events.half={series="u:total", below=0.5}']


def test_the_table_has_a_row_for_each_combination_even_if_its_run_fails(tmp_path):
    growth = [
        "--set",
        "fields.u.reaction=-k*u^2",
        "--set",
        "method.threads=2",
        "--set",
        "time.tolerance=1e-3",
    ]
    result = invoke(
        "sweep", exponential_file(tmp_path), "--vary", "k=-1,0.1,1", "--vary", "u0=1", *HALF, *growth
    )
    assert result.exit_code == 0 and "1 of 3 runs failed. With k = -1, u0 = 1:" in result.stderr
    folder = tmp_path / "results" / "case-sweep"
    rows = list(csv.DictReader((folder / "sweep.csv").read_text().splitlines()))
    assert [(row["k"], row["status"]) for row in rows] == [("-1", "failed"), ("0.1", "done"), ("1", "done")]
    assert [float(row["u:total"]) for row in rows[1:]] == pytest.approx([1 / 1.4, 1 / 5], rel=1e-3)
    assert (rows[0]["u:total"], rows[1]["half"]) == ("", "") and float(rows[2]["half"]) == pytest.approx(
        1, 1e-3
    )
    assert (folder / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_only_the_runs_that_are_missing_or_outdated_are_made_again(tmp_path, monkeypatch):
    vary, write = {"k": np.array([0.5, 1]), "mesh.cells": [1, 2]}, Folder.write_all

    def stopping(folder, files):
        write(folder, files)
        if len(folder.own_files()) == 3:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="after 3 of 4 runs"):
        patch.setattr(Folder, "write_all", stopping)
        fp.sweep(exponential_case(tmp_path), vary, output=tmp_path / "out")
    monkeypatch.setattr("fracpde.studies.sweeping.sweep.picture_writer", lambda plot: None)
    for u0, reused in ((0.8, 3), (2, 0)):
        swept = fp.sweep(exponential_case(tmp_path, {"parameters.u0": u0}), vary, output=tmp_path / "out")
        assert swept.reused == reused
        assert swept.table["u:total"] == pytest.approx(u0 * np.exp([-2, -2, -4, -4]), rel=1e-3)


@pytest.mark.skipif(process_count(2) < 2, reason="Processes cannot be forked here.")
def test_a_run_that_ends_its_process_is_one_that_failed(tmp_path):
    def reaction(u, k):
        if k == 2:
            os.kill(os.getpid(), signal.SIGKILL)
        return -k * u

    case = exponential_case(tmp_path, {"fields.u.reaction": reaction, "method.threads": 2})
    with pytest.warns(fp.FracpdeWarning, match="With k = 2: Its process was ended"):
        assert fp.sweep(case, {"k": [2, 1, 0.5]}).table["status"] == ["failed", "done", "done"]


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("kk=1,2", 'Did you mean "k"'),
        ("k=1,,2", "give each name once with its values"),
        ("k=1,two", 'vary.k: the name "two" is not known'),
        ("mesh.cels=1,2", 'Did you mean "cells"'),
    ],
)
def test_bad_input_is_refused_and_leaves_no_folder(tmp_path, option, words):
    result = invoke("sweep", exponential_file(tmp_path), "--vary", option)
    assert result.exit_code == 2 and words in result.stderr and not (tmp_path / "results").exists()
