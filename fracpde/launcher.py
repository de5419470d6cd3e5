"""Whether mpiexec or srun has started this process. This is known without importing MPI."""

import os
from typing import NamedTuple

# The variables by which Open MPI, MPICH and Slurm tell a process its rank and the number of ranks.
_VARIABLES = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("PMI_RANK", "PMI_SIZE"),
    ("PMIX_RANK", "SLURM_STEP_NUM_TASKS"),
)


class Launch(NamedTuple):
    rank: int
    ranks: int
    has_mpi: bool = True
    """Whether the launcher offers MPI a way to connect the ranks, which Slurm by default does not."""


def launched() -> Launch | None:
    """Return None for an ordinary process, or if FRACPDE_MPI=0 asks that each rank run by itself."""
    if os.environ.get("FRACPDE_MPI") == "0":
        return None
    for rank, ranks in _VARIABLES:
        if rank in os.environ and ranks in os.environ:
            return Launch(int(os.environ[rank]), int(os.environ[ranks]))
    # In the shell of `srun --pty`, a command runs once, however many tasks there are.
    tasks = 1 if "SLURM_PTY_PORT" in os.environ else int(os.environ.get("SLURM_STEP_NUM_TASKS") or 1)
    if tasks > 1 and "SLURM_PROCID" in os.environ:
        return Launch(int(os.environ["SLURM_PROCID"]), tasks, has_mpi=False)
    return None


def is_first() -> bool:
    """Tell whether this is the process that speaks to the user."""
    return not ((launch := launched()) and launch.rank)
