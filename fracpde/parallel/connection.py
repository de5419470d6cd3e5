"""Connects to the other ranks, if there are any. Only then are MPI and PETSc imported."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from fracpde import ranks
from fracpde.errors import InputError
from fracpde.launcher import launched


def connect() -> ranks.Ranks:
    """Return the ranks for a new run. A single rank without the extra `mpi` runs as one process does."""
    launch = launched()
    if launch is None or (launch.ranks == 1 and not all(map(find_spec, ("mpi4py", "petsc4py")))):
        return ranks.ALONE
    remedy = "See docs/parallel.md for the installation. For independent runs, set FRACPDE_MPI=0."
    if not launch.has_mpi:  # MPI might abort the process, or start each rank by itself.
        raise InputError(
            f"srun has started {launch.ranks} tasks that MPI cannot connect. Use `srun --mpi=pmix` (or pmi2; "
            f"see `srun --mpi=list`) or mpiexec, or `srun --ntasks=1` for one process. {remedy}"
        )
    try:
        from fracpde.backends.petsc.communicator import MpiRanks
    except (ImportError, RuntimeError) as error:
        raise InputError(f"A run on {launch.ranks} ranks needs the extra `mpi` ({error}). {remedy}") from None
    found = MpiRanks()
    if found.count != launch.ranks:
        raise InputError(
            f"The launcher has started {launch.ranks} ranks, but MPI sees {found.count}. Use the mpiexec of "
            f"the MPI library with which mpi4py and PETSc were built. {remedy}"
        )
    return found


@contextmanager
def connected() -> Iterator[None]:
    """Make an error on any rank within this context an error on all."""
    with ranks.among(connect()), ranks.together():
        yield
