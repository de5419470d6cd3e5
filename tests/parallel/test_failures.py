"""Whatever goes wrong on one rank ends all of them, with one message."""

import json
import subprocess
import sys

import pytest
from mpi_launch import mpiexec, needs_mpi
from runs import invoke

CASE = """
mesh = { shape = "rectangle", size = [4, 1], cells = [24, 6] }
fields.u = { order = 0.6, diffusivity = 0.1, initial = 1 }
time = { end = 1, steps = 20 }
"""
SCRIPT = """
import os, signal, sys
import numpy as np
import fracpde as fp
from mpi4py import MPI

rank = MPI.COMM_WORLD.rank
def problem(order=0.6, **keys):
    field = fp.Field(order=order, diffusivity=1, initial=1, **keys)
    return fp.Problem(fp.rectangle([4, 1], [24, 6]), {"u": field})
"""


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path / "case.toml"


@needs_mpi
@pytest.mark.parametrize(
    ("setting", "status", "message"),
    [
        ("fields.u.difusivity=1", 2, "Did you mean"),
        ("fields.u.capacity=3.9 - x - y/100 + (y > 0.6)", 2, "A capacity must be positive"),
        ("output.probes.p=[5, 0.5]", 2, "lies outside the mesh"),
        ('mesh.periodic=[["left", "right"]]', 2, "mesh.periodic: it does not go with a run on several ranks"),
        ("fields.u.source=sqrt(4.4 - x - t)", 1, "fields.u.source"),
    ],
)
def test_a_fault_on_any_rank_gives_one_message_and_the_usual_status(case, setting, status, message):
    result = mpiexec(3, "-m", "fracpde", "run", case, "--set", setting)
    assert result.returncode == status
    assert result.stderr.count("Error") == result.stderr.count(message) == 1
    if status == 1:
        assert json.loads((case.parent / "results/case/run.json").read_text())["status"] == "failed"


@needs_mpi
def test_a_petsc_with_other_scalars_or_too_narrow_indices_is_refused():
    script = (
        SCRIPT
        + """
from petsc4py import PETSc
from unittest.mock import patch
large = fp.Problem(fp.rectangle(1, 120), {"u": fp.Field(order=0.5, diffusivity=1)})
for name, kind, stated in [
    ("ScalarType", np.complex128, problem()), ("IntType", np.int8, problem()), ("IntType", np.int16, large)
]:
    try:
        with patch.object(PETSc, name, kind):
            fp.solve(stated, end=1, steps=2)
    except fp.FracpdeError as error:
        rank or print(error)
"""
    )
    scalars, unknowns, entries = mpiexec(2, "-c", script).stdout.splitlines()
    assert "computes with complex128" in scalars
    assert "175 unknowns, too many for the 8-bit" in unknowns
    assert "entries of a matrix on one rank, too many for the 16-bit" in entries


@needs_mpi
def test_a_warning_that_each_rank_finds_at_its_own_place_comes_once(case):
    result = mpiexec(3, "-m", "fracpde", "run", case, "--set", "fields.u.diffusivity=1.1 + sin(300*x)")
    assert result.returncode == 0
    assert result.stderr.count("Warning: fields.u.diffusivity") == result.stderr.count("Warning") == 1
    assert len(json.loads((case.parent / "results/case/run.json").read_text())["warnings"]) == 1


@needs_mpi
def test_scripts_survive_errors_signals_and_ranks_that_differ(tmp_path):
    script = """
def reaction(u, t):
    if rank == 1 and 0.5 < t < 0.6 and os.path.exists(sys.argv[1]):
        raise ZeroDivisionError("only here")
    return -u
def interrupting(u, t):
    if rank == 1 and 0.5 < t < 0.56 and os.path.exists(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGTERM)
    return -u
for attempt in (
    lambda: fp.solve(problem(reaction=reaction), end=1, steps=20, output=sys.argv[1]),
    lambda: fp.solve(problem(order=0.5 + rank / 10), end=1),
    lambda: fp.solve(problem(reaction=interrupting), end=1, steps=20, output=sys.argv[2]),
    lambda: print(f"steps {[step.number for step in fp.iterate(problem(), end=1, steps=2)]}"),
    lambda: rank or fp.solve(problem(), end=1),
):
    try:
        attempt()
    except (Exception, KeyboardInterrupt) as error:
        print(str(error) + "\\n", end="", flush=True)
"""
    result = mpiexec(2, "-c", SCRIPT + script, tmp_path / "failed", tmp_path / "stopped")
    assert result.returncode == 0, result.stderr
    for text in (
        "only here",
        "differs between the ranks",
        "SIGTERM stopped the run at t = 0.55",
        "[0, 1, 2]",
    ):
        assert result.stdout.count(text) == 2, text
    assert result.stdout.count("no longer at the same place") == 1


@needs_mpi
def test_petsc_options_override_the_defaults(case):
    options = "-pc_type jacobi -ksp_type cg -ksp_converged_reason"
    result = mpiexec(2, "-m", "fracpde", "run", case, "--set=fields.u.source=x", PETSC_OPTIONS=options)
    assert result.returncode == 0
    assert "converged due to CONVERGED_RTOL" in result.stdout
    result = mpiexec(2, "-m", "fracpde", "run", case, "--overwrite", PETSC_OPTIONS="-pc_type nonsense")
    assert result.returncode == 1
    assert result.stderr.count("change PETSC_OPTIONS") == 1


def test_without_mpiexec_nothing_imports_mpi(case):
    check = "assert not {'mpi4py', 'petsc4py'} & set(sys.modules)"
    script = f"import sys, fracpde as fp; fp.solve(fp.load_case(sys.argv[1])); {check}"
    subprocess.run([sys.executable, "-c", script, case], check=True)


def test_ranks_without_the_extra_are_told_what_to_do(case, monkeypatch):
    monkeypatch.setenv("PMI_RANK", "0")
    monkeypatch.setenv("PMI_SIZE", "4")
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    result = invoke("run", case)
    assert result.exit_code == 2
    assert "needs the extra `mpi`" in result.stderr
    monkeypatch.setenv("FRACPDE_MPI", "0")
    assert invoke("run", case).exit_code == 0
