"""Nonlinear time-fractional transport equations on your own mesh."""

from fracpde.errors import ComputationError, FracpdeError, FracpdeWarning, InputError

__version__ = "0.1.0"

__all__ = [
    "ComputationError",
    "FracpdeError",
    "FracpdeWarning",
    "InputError",
]
