"""The back end for many processes: MPI through mpi4py, and PETSc through petsc4py."""
