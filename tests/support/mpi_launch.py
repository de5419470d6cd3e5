"""Starts ranks on this machine, which talk through shared memory and the loopback interface alone."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

HAS_MPI = bool(shutil.which("mpiexec") and find_spec("mpi4py") and find_spec("petsc4py"))
needs_mpi = pytest.mark.skipif(not HAS_MPI, reason="MPI or PETSc is missing; see docs/parallel.md")

OPEN_MPI = {
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_oob_tcp_if_include": "lo",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_orte_execute_quiet": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OPENBLAS_NUM_THREADS": "1",
}
if hasattr(os, "geteuid") and os.geteuid() == 0:
    OPEN_MPI |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}


def mpiexec(ranks, *arguments, **environment):
    """Run Python with these arguments. A run that hangs fails the test."""
    paths = os.pathsep.join([str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])])
    return subprocess.run(
        ["mpiexec", "-n", str(ranks), sys.executable, *map(str, arguments)],
        env=os.environ | OPEN_MPI | {"PYTHONPATH": paths} | environment,
        capture_output=True,
        text=True,
        timeout=900,
        stdin=subprocess.DEVNULL,
    )
