"""Direct solvers: LAPACK and SuperLU for small problems, our multifrontal factor for large ones."""
