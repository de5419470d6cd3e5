import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from runs import (
    CASE,
    assert_same_results,
    contents,
    decay,
    frames,
    invoke,
    launch,
    report,
    series,
    write_case,
)
from scipy.special import erfcx

import fracpde as fp

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def stop_after(problem, number, **options):
    for snapshot in fp.iterate(problem, **options):
        if snapshot.number == number:
            break


def wait_for(path, process):
    while not path.exists():
        assert process.poll() is None, process.stderr.read()
        time.sleep(0.001)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.parametrize("pace", ["step = 0.005", "tolerance = 1e-3"])
def test_a_run_killed_at_several_moments_resumes_to_the_unbroken_one(tmp_path, pace):
    case = write_case(tmp_path, CASE.replace("step = 0.02", pace).replace("every = 0.25", "every = 0.111"))
    unbroken = fp.solve(fp.load_case(case), output=tmp_path / "unbroken")
    subprocess.run([sys.executable, Path(__file__).parent / "support/killed_runs.py", case], check=True)
    killed = sorted(tmp_path.glob("killed-*"))
    assert {(folder / "checkpoint.npz").exists() for folder in killed} == {False, True}
    for folder in killed:
        assert report(folder)["status"] == "running"
        assert all(np.isfinite(grid["u"]).all() for grid in frames(folder).values())
        assert np.all(np.diff(series(folder)[1][:, 0]) > 0)
        assert invoke("run", case, "-o", folder, "--resume").exit_code == 0
        assert_same_results(folder, tmp_path / "unbroken")
        assert report(folder)["steps"] == unbroken.steps


@posix_only
@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGHUP", 129)])
def test_a_signal_saves_the_run_and_says_how_to_go_on(tmp_path, name, status):
    number = getattr(signal, name)
    if name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN:
        pytest.skip("nohup ignores it")
    case, folder = write_case(tmp_path), tmp_path / "results" / "case"
    process = launch("run", case, "--set", "time.end=2e4", "--set", "output.every=1")
    wait_for(folder / "solution_000001.vtu", process)
    second = invoke("run", case, "--overwrite")
    process.send_signal(number)
    message = process.communicate()[1]
    assert (second.exit_code, "another run is using" in second.stderr) == (2, True)
    assert (process.returncode, report(folder)["status"]) == (status, "interrupted")
    assert "--resume" in message
    assert "Traceback" not in message
    assert len(series(folder)[1]) == report(folder)["steps"] + 1
    end = np.ceil(report(folder)["time"]) + 1
    fp.solve(fp.load_case(case), end=end, every=1, output=folder, resume=True)
    # The history is fitted for the end that a run is begun with, so the reference begins with the same.
    stop_after(fp.load_case(case), 0, end=2e4, every=1, output=tmp_path / "unbroken")
    fp.solve(fp.load_case(case), end=end, every=1, output=tmp_path / "unbroken", resume=True)
    assert_same_results(folder, tmp_path / "unbroken")


@posix_only
def test_in_python_a_signal_is_raised_again_and_the_handlers_are_restored(tmp_path):
    pending = [signal.SIGINT]

    def source(t):
        if t > 0.45 and pending and (tmp_path / "run").exists():
            os.kill(os.getpid(), pending.pop())
        return 1.0

    options = {"end": 1, "steps": 20, "series_every": 3}
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt, match="resume=True"):
            fp.solve(decay(source=source), output=tmp_path / "run", **options)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, earlier)
    assert (report(tmp_path / "run")["status"], report(tmp_path / "run")["steps"]) == ("interrupted", 10)


@pytest.mark.parametrize("number", [0, 1, 2, 3, 17])
@pytest.mark.parametrize("pace", [{"step": 0.02}, {"tolerance": 1e-3}])
def test_a_run_stopped_at_any_step_resumes_to_the_unbroken_one(tmp_path, pace, number):
    case, pace = fp.load_case(write_case(tmp_path)), pace | {"series_every": 2}
    stop_after(case, number, output=tmp_path / "run", **pace)
    assert (report(tmp_path / "run")["status"], report(tmp_path / "run")["steps"]) == ("stopped", number)
    stopped = fp.read_solution(tmp_path / "run")
    assert stopped.times[-1] == stopped.series["t"][-1] == report(tmp_path / "run")["time"]
    resumed, unbroken = fp.solve(case, output=tmp_path / "run", resume=True, **pace), fp.solve(case, **pace)
    np.testing.assert_allclose(resumed["u"], unbroken["u"], rtol=0, atol=1e-12)
    for column, values in unbroken.series.items():
        np.testing.assert_allclose(resumed.series[column], values, rtol=1e-12, atol=1e-12)
    assert resumed.factorisations >= unbroken.factorisations


def test_a_finished_run_is_extended_a_hundredfold_as_if_it_had_been_one(tmp_path):
    first = fp.solve(decay(), end=1, step=0.05, every=0.5, output=tmp_path)
    longer = fp.solve(decay(), end=100, step=0.05, every=50, output=tmp_path, resume=True)
    assert longer.times.tolist() == [0, 0.5, 1, 50, 100]
    assert (len(first.series["t"]), len(longer.series["t"])) == (21, 2001)
    unbroken = fp.solve(decay(), end=100, step=0.05, method=fp.Method(history="direct"))
    np.testing.assert_allclose(longer["u"][-1], unbroken["u"][-1], rtol=1e-7, atol=1e-15)


def test_a_run_under_a_tolerance_is_extended_within_it(tmp_path):
    fp.solve(decay(), end=1, tolerance=1e-4, output=tmp_path)
    longer = fp.solve(decay(), end=100, tolerance=1e-4, output=tmp_path, resume=True)
    # The sine is a mode of the discrete problem too, so the error in time is seen alone.
    cosine = np.cos(np.pi / 16)
    rate = 6 * 16**2 * (1 - cosine) / (2 + cosine)
    np.testing.assert_allclose(longer["u"][-1], longer["u"][0] * erfcx(rate * 10), rtol=1e-4, atol=1e-15)


def test_an_end_beyond_the_reach_of_the_history_is_refused(tmp_path):
    fp.solve(decay(), end=1, tolerance=1e-2, output=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(fp.InputError, match="accurate as far as"):
        fp.solve(decay(), end=1e30, tolerance=1e-2, output=tmp_path, resume=True)
    assert contents(tmp_path) == before


@pytest.mark.filterwarnings("ignore:.*does not divide")
@pytest.mark.parametrize("pace", ["steps = 30", "step = 0.03"])
def test_if_a_later_end_changes_the_step_the_remedy_works(tmp_path, pace):
    case = write_case(tmp_path, CASE.replace("step = 0.02", pace))
    invoke("run", case)
    refusal = invoke("run", case, "--resume", "--set", "time.end=2.51")
    assert refusal.exit_code == 2
    remedy = re.search("Keep the step with (.*?),", refusal.stderr)[1]
    assert invoke("run", case, "--resume", *remedy.split()).exit_code == 0
    assert report(tmp_path / "results" / "case")["time"] == pytest.approx(2.51, abs=0.02)


@pytest.mark.parametrize("removed", [[1], [0, 2], [0, 1, 2]])
def test_frames_that_were_removed_to_make_room_leave_the_index(tmp_path, removed):
    fp.solve(decay(), end=2, step=0.5, every=1, output=tmp_path)
    for number in removed:
        (tmp_path / f"solution_{number:06d}.vtu").unlink()
    with pytest.warns(fp.FracpdeWarning, match=f"{len(removed)} of 3 frames were removed"):
        resumed = fp.solve(decay(), end=4, step=0.5, every=1, output=tmp_path, resume=True)
    kept = [time for time in range(5) if time not in removed]
    assert list(frames(tmp_path)) == kept
    np.testing.assert_allclose(
        resumed["u"], fp.solve(decay(), end=4, step=0.5, every=1)["u"][kept], atol=1e-8
    )


def test_a_resumed_run_keeps_its_order_of_nodes_whatever_is_planned_now(tmp_path, monkeypatch):
    from fracpde.backends.serial.plan import SolvePlan

    problem = fp.Problem(
        fp.rectangle([1, 1], [5, 4]), {"u": fp.Field(order=0.5, diffusivity=1, initial="x*y*y")}
    )
    unbroken = fp.solve(problem, end=2, step=0.1)
    fp.solve(problem, end=1, step=0.1, output=tmp_path)
    other = SolvePlan("direct", np.random.default_rng(0).permutation(30))
    monkeypatch.setattr("fracpde.parallel.whole.plan_solves", lambda *_, **__: other)
    resumed = fp.solve(problem, end=2, step=0.1, output=tmp_path, resume=True)
    np.testing.assert_allclose(resumed["u"][-1], unbroken["u"][-1], rtol=1e-8)


def test_resuming_a_finished_run_changes_nothing(tmp_path):
    first = fp.solve(decay(), end=1, steps=5, output=tmp_path)
    before = contents(tmp_path)
    again = fp.solve(decay(), end=1, steps=5, output=tmp_path, resume=True)
    assert contents(tmp_path) == before
    np.testing.assert_array_equal(again["u"], first["u"])


@pytest.mark.parametrize("has_checkpoint", [True, False])
@pytest.mark.parametrize(
    ("setting", "named"),
    [
        ("mesh.cells=21", "mesh.cells was 20 and is now 21; the mesh has other nodes"),
        ("parameters.d=0.2", "parameters.d was 0.1 and is now 0.2; fields.u.diffusivity differs"),
        ("mesh.mass=lumped", "mass"),
        ("fields.u.order=0.7", "fields.u.order was 0.6 and is now 0.7"),
        ("fields.u.reaction=u - u**2", "fields.u.reaction"),
        ("fields.u.boundary.right.transfer=3", "fields.u.boundary.right"),
        ("method.weights=bdf", "method.weights was newton-gregory and is now bdf"),
        ("time.step=0.01", "time.step was 0.02 and is now 0.01"),
        ("output.probes.middle=[0.6]", "output.probes.middle"),
        ("time.end=0.5", "already reached t = 1"),
    ],
)
def test_a_changed_case_is_not_resumed_and_the_change_is_named(tmp_path, has_checkpoint, setting, named):
    case, folder = write_case(tmp_path), tmp_path / "results" / "case"
    assert invoke("run", case, "--quiet").exit_code == 0
    if not has_checkpoint:
        (folder / "checkpoint.npz").unlink()
    before = contents(folder)
    result = invoke("run", case, "--resume", "--set", setting)
    assert result.exit_code == 2
    assert named in result.stderr.partition("cannot be resumed")[2]
    assert contents(folder) == before


def rewritten(path, **changes):
    with np.load(path) as arrays:
        content = dict(arrays) | changes
    np.savez(path, **content)


def flipped(path):
    data = bytearray(path.read_bytes())
    data[data.index(b'"status"')] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("name", "damage", "complaint"),
    [
        ("checkpoint.npz", lambda path: path.write_bytes(path.read_bytes()[:500]), "damaged"),
        ("checkpoint.npz", lambda path: path.write_bytes(b""), "damaged"),
        ("checkpoint.npz", flipped, "damaged"),
        ("checkpoint.npz", lambda path: rewritten(path, order=np.array([{}], dtype=object)), "damaged"),
        ("checkpoint.npz", lambda path: rewritten(path, format=99), "newer fracpde"),
        ("series.csv", lambda path: path.write_bytes(path.read_bytes()[:-30]), "shortened"),
        ("series.csv", Path.unlink, "removed"),
        ("checkpoint.npz", Path.unlink, "finished, and its checkpoint.npz was removed"),
    ],
)
def test_damage_is_a_clear_error_that_overwriting_mends(tmp_path, name, damage, complaint):
    fp.solve(decay(), end=1, step=0.1, output=tmp_path)
    damage(tmp_path / name)
    with pytest.raises(fp.InputError, match=complaint):
        fp.solve(decay(), end=2, step=0.1, output=tmp_path, resume=True)
    assert fp.solve(decay(), end=2, step=0.1, output=tmp_path, overwrite=True).steps == 20


def test_a_frame_that_was_cut_short_is_left_out_of_the_index(tmp_path):
    fp.solve(decay(), end=1, step=0.1, every=0.5, output=tmp_path)
    os.truncate(tmp_path / "solution_000001.vtu", 400)
    with pytest.warns(fp.FracpdeWarning, match="1 of 3 frames were removed or cut short"):
        fp.solve(decay(), end=1.5, step=0.1, every=0.5, output=tmp_path, resume=True)
    assert list(frames(tmp_path)) == [0, 1, 1.5]
