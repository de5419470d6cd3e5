"""Nonlinear time-fractional transport equations on your own mesh."""

from fracpde.calculus import fractional_derivative, fractional_integral
from fracpde.errors import ComputationError, FracpdeError, FracpdeWarning, InputError
from fracpde.model.method import Method
from fracpde.temporal import stability

__version__ = "0.1.0"

__all__ = [
    "ComputationError",
    "FracpdeError",
    "FracpdeWarning",
    "InputError",
    "Method",
    "fractional_derivative",
    "fractional_integral",
    "stability",
]
