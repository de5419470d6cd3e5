"""Nonlinear time-fractional transport equations on your own mesh."""

from importlib import import_module
from typing import TYPE_CHECKING

from fracpde.errors import ComputationError, FracpdeError, FracpdeWarning, InputError
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.read import read_mesh
from fracpde.mesh.shapes import box, interval, rectangle
from fracpde.model.case import Case, load_case
from fracpde.model.field import Dirichlet, Field, Flux, Robin, Well
from fracpde.model.memory import Term
from fracpde.model.method import Method
from fracpde.model.problem import Problem
from fracpde.model.special import mittag_leffler
from fracpde.model.table_reader import read_table
from fracpde.temporal import stability

if TYPE_CHECKING:
    from fracpde.calculus import fractional_derivative, fractional_integral
    from fracpde.simulation import iterate, solve
    from fracpde.solution import Snapshot, Solution, read_solution
    from fracpde.verification import Verification, verify

__version__ = "0.1.0"

__all__ = [
    "Case",
    "ComputationError",
    "Dirichlet",
    "Field",
    "Flux",
    "FracpdeError",
    "FracpdeWarning",
    "InputError",
    "Mesh",
    "Method",
    "Problem",
    "Robin",
    "Snapshot",
    "Solution",
    "Term",
    "Verification",
    "Well",
    "box",
    "fractional_derivative",
    "fractional_integral",
    "interval",
    "iterate",
    "load_case",
    "mittag_leffler",
    "read_mesh",
    "read_solution",
    "read_table",
    "rectangle",
    "solve",
    "stability",
    "verify",
]

_MODULES = {
    "calculus": ("fractional_derivative", "fractional_integral"),
    "simulation": ("iterate", "solve"),
    "solution": ("Snapshot", "Solution", "read_solution"),
    "verification": ("Verification", "verify"),
}


def __getattr__(name: str) -> object:
    """Import a name when it is first used, so that `fracpde --help` does not wait for SciPy."""
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"fracpde.{module}"), name)
    raise AttributeError(f"module 'fracpde' has no attribute {name!r}")
