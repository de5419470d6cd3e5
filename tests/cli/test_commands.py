import errno
import os
import subprocess
import sys

import pytest
from runs import CASE, frames, invoke, launch, report, strict_loads, write_case

import fracpde as fp

ODD_NAMES = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "[bold]in\x1b[2Jlet[/]"
2 2 "[/red] :smile: sable é"
$EndPhysicalNames
$Nodes
3
1 0 0 0
2 2 0 0
3 0 1 0
$EndNodes
$Elements
2
1 1 2 1 1 1 2
2 2 2 2 1 1 2 3
$EndElements
"""


def test_help_and_version_import_nothing_heavy():
    script = (
        "import sys; from fracpde.cli.main import main\n"
        "for words in ('--help', '--version', 'run --help'): main(words.split(), standalone_mode=False)\n"
        "assert not {'numpy', 'scipy', 'rich'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True)
    assert f"fracpde {fp.__version__}" in done.stdout


def test_a_run_goes_beside_its_case_file_and_is_summarised(tmp_path):
    result = invoke("run", write_case(tmp_path), "--set", "time.step=0.01")
    folder = tmp_path / "results" / "case"
    assert (result.exit_code, result.stderr) == (0, "")
    assert "100 steps" in result.stdout
    assert list(frames(folder)) == [0, 0.25, 0.5, 0.75, 1]
    assert report(folder)["case"]["time"] == {"end": 1, "step": 0.01}
    assert report(folder)["case"]["fields"]["u"]["reaction"] == "u - u**3"


def test_a_quiet_run_prints_each_warning_once_and_nothing_else(tmp_path):
    result = invoke("run", write_case(tmp_path), "--quiet", "--set", "time.step=0.03")
    [warning] = report(tmp_path / "results" / "case")["warnings"]
    assert (result.exit_code, result.stdout, result.stderr) == (0, "", f"Warning: {warning}\n")


def test_a_terminal_gets_a_progress_bar(tmp_path, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    assert "t = 0 of 1, step 0" in invoke("run", write_case(tmp_path)).stderr


@pytest.mark.parametrize(
    ("setting", "complaint"),
    [
        ("fields.u.order=3", "case.toml: fields.u.order"),
        ("output.probes.middle=[7]", "case.toml: output.probes.middle"),
        ("time.stpe=1", 'Did you mean "step"'),
        ("nonsense", "nonsense"),
        ("parameters.q=2*w", 'parameters.q: the name "w" is not known'),
        ('fields."\beta".order=1', "which a VTK file cannot"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_no_folder(tmp_path, setting, complaint):
    result = invoke("run", write_case(tmp_path), "--set", setting)
    assert result.exit_code == 2
    assert complaint in result.stderr
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize("command", ["run", "verify", "mesh", "init", "plot"])
def test_a_missing_file_or_a_folder_in_its_place_exits_with_2(tmp_path, command):
    for path in (tmp_path / "missing.msh", tmp_path):
        result = invoke(command, path)
        assert result.exit_code == 2
        assert path.name in result.stderr


def test_an_empty_path_is_not_taken_for_this_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert invoke("run", write_case(tmp_path), "--output", "").exit_code == 2
    assert os.listdir() == ["case.toml"]


def test_a_solution_that_blows_up_exits_with_1_and_keeps_its_frames(tmp_path):
    case = write_case(tmp_path, CASE.replace("u - u**3", "where(t > 0.6, 1e6, 0) * exp(u**2)"))
    result = invoke("run", case)
    assert result.exit_code == 1
    assert "t = 0.6" in result.stderr
    assert report(tmp_path / "results" / "case")["status"] == "failed"
    assert list(frames(tmp_path / "results" / "case")) == [0, 0.25, 0.5]


@pytest.mark.parametrize(
    ("error", "complaint"),
    [
        (MemoryError(), "memory ran out"),
        (OSError(errno.EIO, "Input/output error", "frame"), "frame: Input/output error"),
        (ZeroDivisionError("oops"), "FRACPDE_TRACEBACK"),
    ],
)
def test_other_failures_end_in_a_message(tmp_path, monkeypatch, error, complaint):
    def fail(*_):
        raise error

    monkeypatch.delenv("FRACPDE_TRACEBACK", raising=False)
    monkeypatch.setattr("fracpde.integrators.time_integration.TimeIntegration.steps", fail)
    result = invoke("run", write_case(tmp_path))
    assert result.exit_code == 1
    assert complaint in result.stderr
    assert report(tmp_path / "results" / "case")["status"] == "failed"


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX pipes")
def test_a_broken_pipe_ends_quietly_and_harms_no_result(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    process = launch("run", write_case(tmp_path), stdout=writer)
    os.close(writer)
    assert (process.communicate()[1], process.returncode) == ("", 141)
    assert report(tmp_path / "results" / "case")["status"] == "done"


def test_the_names_of_a_mesh_are_neither_markup_nor_terminal_commands(tmp_path):
    path = tmp_path / "odd.msh"
    path.write_text(ODD_NAMES, encoding="utf-8")
    shown = invoke("mesh", path).stdout
    assert "[bold]in\\x1b[2Jlet[/]" in shown
    assert "[/red] :smile: sable é" in shown
    found = strict_loads(invoke("mesh", path, "--json").stdout)
    assert (found["dimension"], found["nodes"], found["cells"]) == (2, 3, 1)
    assert found["boundaries"] == {"[bold]in\x1b[2Jlet[/]": pytest.approx(2)}
    assert found["regions"] == {"[/red] :smile: sable é": pytest.approx(1)}
