"""`fracpde fit`: its files, its refusals, and Ctrl-C."""

import csv
import json
import os
import signal
from functools import partial

import numpy as np
import pytest
from fit_samples import TIMES, decay_case, decay_file, write_table
from runs import invoke

import fracpde as fp
from fracpde.integrators.time_integration import TimeIntegration
from fracpde.studies.workers import Workers, process_count


def test_the_files_agree_and_the_fitted_case_runs_as_it_is(tmp_path):
    write_table(tmp_path / "wall.csv", time=[0, 4], value=[0, 0])
    wall = 'fields.u.boundary.default.value={table="wall.csv"}'
    result = invoke("fit", decay_file(tmp_path), "--set", wall, "--json")
    folder = tmp_path / "results" / "case-fit"
    report = json.loads(result.stdout)
    assert report == json.loads((folder / "fit.json").read_text())
    assert report.keys() >= {"parameters", "correlation", "rmse", "aic", "runs", "warnings"}
    assert report["parameters"]["D"].keys() == {"value", "standard_error", "interval"}
    assert (folder / "fit.png").read_bytes().startswith(b"\x89PNG")
    rows, curve = (
        list(csv.DictReader((folder / n).read_text().splitlines())) for n in ("fit.csv", "curves.csv")
    )
    assert np.sqrt(np.mean([float(row["residual"]) ** 2 for row in rows])) == pytest.approx(report["rmse"])
    assert float(curve[-1]["fitted"]) == pytest.approx(float(rows[-1]["fitted"]), rel=1e-6)
    series = fp.solve(fp.load_case(folder / "fitted.toml"), times=TIMES).series
    fitted = [float(row["fitted"]) for row in rows]
    assert np.interp(TIMES, series["t"], series["u@middle"]) == pytest.approx(fitted, abs=1e-4)

    ordinary = invoke("fit", tmp_path / "case.toml", "--fix", "alpha=1")
    assert ordinary.exit_code == 0 and "fixed" in ordinary.stdout and "95% interval" in ordinary.stdout
    assert json.loads((folder / "fit.json").read_text())["aic"] > report["aic"] + 10
    again = fp.load_case(folder / "fitted.toml")
    assert (again.problem.parameters["alpha"], list(again.fit.bounds)) == (1, ["D"])


def data(**keys):
    entries = {"file": "middle.csv", **keys}
    return ["--set", "fit.data=[{" + ",".join(f"{k}={json.dumps(v)}" for k, v in entries.items()) + "}]"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (data(series="u@midle"), 'Did you mean "u@middle"'),
        (data(series="u@middle", time_scale=2), "line 26: the reading at t = 8 is after the end"),
        (data(series="u@middle", file="one.csv"), "fewer readings (1) than parameters (2)"),
        (data(series="u@middle", file="early.csv"), "line 2: the reading at t = -1 is before"),
        (data(series="u@middle", file="none.csv"), "no such file"),
        (
            [
                "--set",
                'fit.data=[{file="one.csv",series="u:total",sigma=1},{file="one.csv",series="u:total"}]',
            ],
            "fit.data[1].sigma: other sets have one",
        ),
        (data(series="u@middle", file="zero.csv", residuals="log"), "line 3: the reading -0.1 has no log"),
        (["--set", 'fit.data=[{file="middle.csv",series="u:total",set={DD=1}}]'], "data[0].set.DD: "),
        (["--set", 'fit.data=[{file="middle.csv",series="u:total",set={D="E"}}]'], "data[0].set: "),
        (["--set", 'fit.data=[{file="middle.csv",series="u:total",set={D=1}}]'], "every experiment replaces"),
        (["--set", 'fit.predict=["u:totl"]'], 'fit.predict: the run has no series "u:totl"'),
        (data(field="v", time=1), 'no field "v"'),
        (data(field="u"), "time: it is missing"),
        (data(field="u", time=5), "after the end"),
        (data(field="u", time=1), "lies outside the mesh"),
        (["--set", "fields.u.diffusivity=1"], 'nothing in the model uses "D"'),
        (["--set", "time.end=20*D"], "time.end depends on it"),
        (["--set", 'mesh.regions={a="x<D"}'], "changes by whole cells"),
        (["--set", "parameters.D=20"], "outside the bounds"),
        (["--fix", "alfa=1"], 'Did you mean "alpha"'),
        (["--fix", "alpha"], "write NAME=VALUE"),
        (["--fix", "alpha=3"], "fields.u.order"),
    ],
)
def test_bad_input_is_refused_before_a_step_and_leaves_no_folder(tmp_path, monkeypatch, arguments, words):
    monkeypatch.delattr(TimeIntegration, "steps")
    write_table(tmp_path / "one.csv", time=[1], u=[0.5])
    write_table(tmp_path / "early.csv", time=[-1, 1], u=[1, 0.5])
    write_table(tmp_path / "zero.csv", time=[1, 2], u=[1, -0.1])
    result = invoke("fit", decay_file(tmp_path), *arguments)
    assert result.exit_code == 2 and words in result.stderr
    assert not (tmp_path / "results").exists()


def test_a_file_of_the_user_is_not_replaced(tmp_path):
    (tmp_path / "fit.csv").write_text("mine")
    result = invoke("fit", decay_file(tmp_path), "--output", tmp_path)
    assert result.exit_code == 2 and "did not write this file" in result.stderr
    assert (tmp_path / "fit.csv").read_text() == "mine"


@pytest.mark.filterwarnings("ignore::fracpde.errors.FracpdeWarning")
@pytest.mark.parametrize("runs", [1, 8])
def test_an_interrupt_leaves_the_best_so_far(tmp_path, monkeypatch, capsys, runs):
    steps, calls = TimeIntegration.steps, []

    def interrupting(self, recorders):
        calls.append(self)
        if len(calls) % (runs + 1) == 0:
            raise KeyboardInterrupt
        return steps(self, recorders)

    monkeypatch.setattr(TimeIntegration, "steps", interrupting)
    monkeypatch.setattr("fracpde.output.progress._LOG_SECONDS", 0)
    found = fp.fit(decay_case(tmp_path), progress=True)
    assert found.status == "interrupted" and (found.rmse < 0.05) == (runs > 1)
    assert f"RMSE {found.rmse:.4g} at alpha = " in capsys.readouterr().err
    with pytest.raises(KeyboardInterrupt, match="go on from the best so far"):
        fp.fit(decay_case(tmp_path), output=tmp_path / "out")
    assert fp.load_case(tmp_path / "out" / "fitted.toml").problem.parameters == found.values


@pytest.mark.skipif(process_count(2) < 2, reason="Processes cannot be forked here.")
def test_the_work_of_a_process_that_dies_is_done_by_its_parent(request):
    parent = os.getpid()

    def square(number):
        if number < 0 and os.getpid() != parent:
            os._exit(1)
        return number**2, os.getpid() == parent

    request.addfinalizer(
        partial(signal.signal, signal.SIGPIPE, signal.signal(signal.SIGPIPE, signal.SIG_DFL))
    )
    with Workers(square, 2) as workers:
        assert workers.map([1, 2, 3]) == [(1, True), (4, False), (9, True)]
        assert workers.map([1, -2]) == workers.map([1, 2]) == [(1, True), (4, True)]
