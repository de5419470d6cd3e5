import errno
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from runs import assert_same_results, contents, decay, frames, invoke, launch, report, series, write_case

import fracpde as fp
from fracpde.output.folder import Folder


def run(folder, **options):
    return fp.solve(decay(), **{"end": 1, "steps": 4, "output": folder} | options)


def test_earlier_results_are_replaced_only_on_request(tmp_path):
    run(tmp_path, steps=10)
    before = contents(tmp_path)
    with pytest.raises(fp.InputError, match=r"--overwrite.*--resume"):
        run(tmp_path)
    assert contents(tmp_path) == before
    run(tmp_path, overwrite=True)
    assert len(list(tmp_path.glob("*.vtu"))) == len(frames(tmp_path)) == 5


@pytest.mark.parametrize("flag", ["overwrite", "resume"])
@pytest.mark.parametrize(
    "name", ["solution.pvd", "series.csv", "run.json", "checkpoint.npz", "fracpde-files.txt"]
)
def test_a_file_of_the_user_with_one_of_our_names_stops_the_run(tmp_path, name, flag):
    (tmp_path / name).write_text("mine")
    with pytest.raises(fp.InputError, match=f"{name}: fracpde did not write"):
        run(tmp_path, **{flag: True})
    assert contents(tmp_path) == {name: b"mine"}


def test_files_of_the_user_outlive_every_run(tmp_path):
    mine = ["notes.txt", "solution_000001.vtu", "solution_000099.vtu"]
    for name in mine:
        (tmp_path / name).write_text("mine")
    run(tmp_path)
    mine.append("solution_000002.vtu")
    (tmp_path / mine[-1]).write_text("mine")
    run(tmp_path, overwrite=True)
    assert all((tmp_path / name).read_text() == "mine" for name in mine)
    assert len(frames(tmp_path)) == 5


def test_two_runs_cannot_share_a_folder(tmp_path):
    first = fp.iterate(decay(), end=1, steps=4, output=tmp_path)
    next(first)
    with pytest.raises(fp.InputError, match="another run is using"):
        run(tmp_path, overwrite=True)
    first.close()
    run(tmp_path, overwrite=True)


def test_a_folder_that_another_run_filled_during_the_set_up_is_refused(tmp_path):
    slow = Folder(tmp_path)
    run(tmp_path)
    with pytest.raises(fp.InputError, match="another run"):
        slow.create()
    slow.close()


@pytest.mark.parametrize("below", ["", "deeper"])
def test_a_folder_that_cannot_be_made_is_bad_input(tmp_path, below):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(fp.InputError, match="cannot be written to"):
        run(tmp_path / "file" / below)


def test_frames_that_would_not_fit_on_the_disk_are_refused(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=10**6))
    with pytest.raises(fp.InputError, match=r"1001 frames.* 0\.001 GB free"):
        run(tmp_path / "run", every=1e-3)
    assert not (tmp_path / "run").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="needs RLIMIT_FSIZE")
def test_a_series_that_outgrows_the_disk_ends_on_a_whole_row(tmp_path):
    import resource

    case, folder = write_case(tmp_path), tmp_path / "results" / "case"
    arguments = ["run", case, "--set", "time.step=5e-4"]
    process = launch(*arguments, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (150_000,) * 2))
    message = process.communicate()[1]
    assert process.returncode == 1
    assert "cannot be written: File too large" in message
    assert (folder / "series.csv").read_bytes().endswith(b"\n")
    assert len(series(folder)[1]) > 1
    assert len(frames(folder)) > 1
    assert report(folder)["status"] == "failed"
    assert invoke(*arguments, "--resume").exit_code == 0
    assert len(series(folder)[1]) == 2001


def test_a_disk_that_fills_at_any_write_leaves_a_run_that_can_be_read_and_resumed(tmp_path, monkeypatch):
    options = {"steps": 2, "checkpoint_seconds": 0}
    replace, room = os.replace, [0]

    def replace_while_there_is_room(source, target):
        room[0] -= 1
        if room[0] < 0:
            raise OSError(errno.ENOSPC, "full")
        replace(source, target)

    run(tmp_path / "unbroken", **options)
    for writes in range(1, 17):
        folder, room[0] = tmp_path / str(writes), writes
        with monkeypatch.context() as patch:
            patch.setattr(os, "replace", replace_while_there_is_room)
            with pytest.raises(fp.ComputationError, match=os.strerror(errno.ENOSPC)):
                run(folder, **options)
        if (folder / "solution.pvd").exists():
            assert all(np.isfinite(grid["u"]).all() for grid in frames(folder).values())
        assert not list(folder.glob("*.tmp"))
        assert run(folder, resume=True, **options).status == report(folder)["status"] == "done"
        assert_same_results(folder, tmp_path / "unbroken")


def test_a_file_that_is_held_open_for_a_moment_does_not_end_the_run(tmp_path, monkeypatch):
    refusals = {"replace": 3, "unlink": 2}

    def refusing(name, change):
        def refuse(*paths):
            if str(paths[-1]).endswith(".pvd") and refusals[name]:
                refusals[name] -= 1
                raise PermissionError(errno.EACCES, "in use")
            change(*paths)

        return refuse

    run(tmp_path)
    for name in refusals:
        monkeypatch.setattr(os, name, refusing(name, getattr(os, name)))
    assert run(tmp_path, overwrite=True).status == "done"
    assert (len(frames(tmp_path)), refusals) == (5, {"replace": 0, "unlink": 0})


@pytest.mark.parametrize("flag", ["overwrite", "resume"])
def test_only_our_own_unfinished_file_is_removed(tmp_path, monkeypatch, flag):
    mine = {"fracpde-unfinished.tmp", "fracpde-unfinished-0123abcd.tmp"}
    for name in mine:
        (tmp_path / name).write_text("mine")
    killed = Folder(tmp_path)
    killed.create()
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", lambda source, target: None)
        killed.write("run.json", lambda path: path.write_text("half"))
    killed.close()
    assert len(list(tmp_path.glob("*.tmp"))) == 3
    run(tmp_path, **{flag: True})
    assert {path.name: path.read_text() for path in tmp_path.glob("*.tmp")} == dict.fromkeys(mine, "mine")


FORKING = """
import os, sys
from pathlib import Path
from fracpde.output.folder import Folder

folder = Folder(Path(sys.argv[1]))
folder.create()
if os.fork() == 0:
    print("forked", flush=True)
    sys.stdin.read()
elif sys.argv[2] == "closed":
    folder.close()
os._exit(0)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
@pytest.mark.parametrize("ending", ["closed", "killed"])
def test_a_forked_worker_does_not_keep_the_lock(tmp_path, ending):
    command = [sys.executable, "-c", FORKING, tmp_path, ending]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"forked\n"
        process.wait()
        assert run(tmp_path).status == "done"


def test_headings_are_no_formulas_and_come_back_as_they_were(tmp_path):
    names = ["=1+1", "+u", "-u", "@u", "'=u", "'u", " =u"]
    fields = {name: fp.Field(order=1, diffusivity=1, initial=k) for k, name in enumerate(names)}
    fp.solve(fp.Problem(fp.interval(1, 2), fields), end=1, steps=2, output=tmp_path)
    headings = (tmp_path / "series.csv").read_text().partition("\n")[0].split(",")
    assert all(heading.startswith("'") for heading in headings[1:])
    found = fp.read_solution(tmp_path).series
    assert [found[f"{name}:total"][-1] for name in names] == pytest.approx(range(len(names)))


def test_a_notebook_without_widgets_shows_progress(monkeypatch, capsys, recwarn):
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    run(None, progress=True)
    assert "\rt = 0" in capsys.readouterr().out
    assert not recwarn
