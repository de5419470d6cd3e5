"""Files that another program holds open, with a stand-in for the locks of Windows."""

import errno
import json
import os
from pathlib import Path

import pytest
from fit_samples import decay_file
from runs import assert_same_results, contents, invoke, report, write_case

import fracpde as fp
from fracpde.output import folder

QUICK_FIT = (
    "--set=method.threads=1",
    "--set=fit.verify=false",
    "--set=time.tolerance=1e-2",
    "--fix=alpha=0.5",
)


@pytest.fixture
def held(monkeypatch):
    """The names of the files that can be read, but not replaced, removed or written to."""
    names, path_open = set(), Path.open

    def refuse(*paths):
        for path in map(Path, paths):
            if path.name in names and path.exists():
                raise PermissionError(errno.EACCES, "used by another process", str(path))

    def opening(path, mode="r", *more, **keys):
        if set(mode) & set("wa+"):
            refuse(path)
        return path_open(path, mode, *more, **keys)

    def guarded(change):
        return lambda *paths: refuse(*paths) or change(*paths)

    monkeypatch.setattr(os, "replace", guarded(os.replace))
    monkeypatch.setattr(os, "unlink", guarded(os.unlink))
    monkeypatch.setattr(Path, "open", opening)
    monkeypatch.setattr(folder, "_RETRY_SECONDS", (0,))
    return names


@pytest.mark.parametrize(
    ("flag", "name"),
    [
        *(("--overwrite", name) for name in ("series.csv", "solution_000002.vtu", "run.json", "u.png")),
        *(("--resume", name) for name in ("series.csv", "checkpoint.npz")),
    ],
)
def test_a_run_is_refused_before_anything_is_touched(tmp_path, held, flag, name):
    command, out = ("run", write_case(tmp_path), "-o", tmp_path / "out"), tmp_path / "out"
    invoke(*command)
    pictures = folder.Folder(out / "pictures")
    pictures.create()
    pictures.write_all({"series.png": "one", "u.png": "another"})
    pictures.close()
    before = contents(out), contents(out / "pictures")
    held.add(name)
    result = invoke(*command, flag, "--set=time.end=2")
    assert result.exit_code == 2
    assert f"{name} is held open" in result.stderr
    assert (contents(out), contents(out / "pictures")) == before
    held.clear()
    assert invoke(*command, flag, "--set=time.end=2").exit_code == 0


@pytest.mark.parametrize("name", ["solution.pvd", "run.json", "checkpoint.npz"])
def test_a_run_finishes_although_a_file_is_opened_meanwhile(tmp_path, held, name):
    case, out = fp.load_case(write_case(tmp_path), {"time.end": 0.1}), tmp_path / "out"
    fp.solve(case, output=tmp_path / "undisturbed")
    spare = name.replace(".", ".new.")
    with pytest.warns(fp.FracpdeWarning, match=f"the new one is {spare}"):
        for snapshot in fp.iterate(case, output=out, checkpoint_seconds=0):
            held.update([name] * (snapshot.number == 2))
    held.clear()
    os.replace(out / spare, out / name)
    assert report(out)["status"] == "done"
    assert fp.solve(case, output=out, resume=True).steps == 5
    assert_same_results(out, tmp_path / "undisturbed")


def test_a_fit_is_printed_and_written_beside_a_file_that_is_open(tmp_path, held):
    command, out = ("fit", decay_file(tmp_path), "-o", tmp_path / "out", *QUICK_FIT), tmp_path / "out"
    invoke(*command)
    before = contents(out)
    held.add("fit.csv")
    result = invoke(*command, "--fix=alpha=0.55")
    assert (result.exit_code, "Fitted 1 parameter" in result.stdout) == (0, True)
    assert "the new one is fit.new.csv" in result.stderr
    after = contents(out)
    assert json.loads(after["fit.json"])["fixed"] == {"alpha": 0.55}
    assert after["fit.csv"] == before["fit.csv"] != after["fit.new.csv"]
    held.clear()
    invoke(*command)
    assert contents(out).keys() == before.keys()


def test_a_fit_is_printed_and_the_old_one_kept_if_the_disk_is_full(tmp_path, monkeypatch):
    command, out = ("fit", decay_file(tmp_path), "-o", tmp_path / "out", *QUICK_FIT), tmp_path / "out"
    earlier = folder.Folder(out)
    earlier.create()
    earlier.write_all({"fit.json": "earlier"})
    earlier.close()

    def refuse(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", refuse)
    result = invoke(*command)
    assert (result.exit_code, "Fitted 1 parameter" in result.stdout) == (1, True)
    assert "No space left" in result.stderr
    assert (out / "fit.json").read_text() == "earlier"


def test_a_file_that_was_saved_over_ours_meanwhile_stays(tmp_path, held):
    results = folder.Folder(tmp_path)
    results.create()
    results.write_all({"fit.csv": "old", "curves.csv": "old"})
    (tmp_path / "fit.csv").write_text("edited")
    (tmp_path / "fit.new.csv").write_text("mine")
    held.add("curves.csv")
    with pytest.warns(fp.FracpdeWarning) as caught:
        results.write_all({"fit.csv": "new", "curves.csv": None})
    results.close()
    assert "outdated file stays, because curves.csv is held open" in str(caught[1].message)
    texts = [(tmp_path / name).read_text() for name in ("fit.csv", "fit.new.csv", "fit.new2.csv")]
    assert texts == ["edited", "mine", "new"]
