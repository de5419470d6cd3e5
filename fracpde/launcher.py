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


def launched() -> Launch | None:
    """Return None for an ordinary process, or if FRACPDE_MPI=0 asks that each rank run by itself."""
    if os.environ.get("FRACPDE_MPI") != "0":
        for rank, ranks in _VARIABLES:
            if rank in os.environ and ranks in os.environ:
                return Launch(int(os.environ[rank]), int(os.environ[ranks]))
    return None


def is_first() -> bool:
    """Tell whether this is the process that speaks to the user."""
    return not ((launch := launched()) and launch.rank)
