"""What other platforms tell a process about itself, with stand-ins for Slurm, Windows and control groups."""

import ctypes
import os
import struct
from types import SimpleNamespace

import pytest
from runs import decay

import fracpde as fp
from fracpde.launcher import is_first, launched
from fracpde.support import limits

BARE_SRUN = {"SLURM_PROCID": "3", "SLURM_STEP_NUM_TASKS": "4", "SLURM_NTASKS": "4"}


def test_the_tasks_of_a_bare_srun_are_refused_with_the_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", os.environ | BARE_SRUN)
    assert not is_first()
    with pytest.raises(fp.InputError, match=r"4 tasks.*srun --mpi=pmix.*FRACPDE_MPI=0"):
        fp.solve(decay(), end=1, steps=2, output=tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"SLURM_PROCID": "0", "SLURM_NTASKS": "4"}, None),  # The script of a batch job runs once.
        ({"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "1"}, None),
        (BARE_SRUN | {"SLURM_PTY_PORT": "1"}, None),
        (BARE_SRUN | {"FRACPDE_MPI": "0"}, None),
        (BARE_SRUN | {"PMIX_RANK": "3"}, (3, 4, True)),
        (BARE_SRUN | {"OMPI_COMM_WORLD_RANK": "9", "OMPI_COMM_WORLD_SIZE": "16"}, (9, 16, True)),
    ],
)
def test_other_starts_under_slurm_are_told_from_it(monkeypatch, variables, expected):
    monkeypatch.setattr(os, "environ", os.environ | variables)
    assert launched() == expected


@pytest.fixture
def groups(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "_GROUPS", tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "files",
    [
        {"own": "0::/job/step/task\n", "job/step/task/memory.max": "max\n", "job/memory.max": "5000000\n"},
        {"own": "0::/job/step\n", "job/step/memory.max": "5000000\n", "other/memory.max": "1\n"},
        {
            "own": "5:cpu:/a\n4:memory,hugetlb:/job/step\n0::/\n",
            "memory/job/memory.limit_in_bytes": "5000000\n",
        },
        {"own": "4:memory:/only/on/the/host\n", "memory/memory.limit_in_bytes": "5000000\n"},
        {"memory.max": "5000000\n"},
    ],
)
def test_the_least_limit_of_nested_control_groups_counts(groups, files):
    for name, text in files.items():
        (groups / name).parent.mkdir(parents=True, exist_ok=True)
        (groups / name).write_text(text)
    assert limits.machine_memory() == 5_000_000


def test_the_limit_of_the_address_space_counts(groups, monkeypatch):
    resource = pytest.importorskip("resource")
    unlimited = resource.RLIM_INFINITY
    monkeypatch.setattr(
        resource, "getrlimit", lambda kind: (10**8 if kind == resource.RLIMIT_AS else unlimited, unlimited)
    )
    with pytest.raises(fp.InputError, match=r"allows 0\.1 GB"):
        fp.box(1.0, 60)


def test_windows_is_asked_for_its_memory(groups, monkeypatch):
    def memory_status(pointer):
        assert struct.unpack_from("<I", pointer._obj) == (ctypes.sizeof(pointer._obj),) == (64,)
        ctypes.memmove(pointer, struct.pack("<IIQQ", 64, 50, 2**36, 2**35), 24)
        return 1

    monkeypatch.delattr(os, "sysconf", raising=False)
    windows = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=memory_status))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    assert limits.machine_memory() == 2**36
