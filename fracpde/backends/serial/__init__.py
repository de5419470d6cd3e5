"""The back end for one process: SciPy's factorisations and our own compiled sweeps."""
