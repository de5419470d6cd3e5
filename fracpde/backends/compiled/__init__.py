"""Loops over long vectors that numba compiles. One process and the ranks of an MPI run use them alike."""
