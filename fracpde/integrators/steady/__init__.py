"""Steady fields: the solution of  A u = f(u, t)  for the equations that have no memory term."""

from fracpde.integrators.steady.solve import solve_steady, with_steady_start

__all__ = ["solve_steady", "with_steady_start"]
