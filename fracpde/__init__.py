"""Nonlinear time-fractional transport equations on your own mesh.

State a `Problem`, which is a mesh with a `Field` for each unknown, and pass it to `solve`. `load_case` reads
the same from a case file, `verify` estimates the error of a run, and `fit` finds parameters from readings.

Example:
    >>> import fracpde as fp
    >>> drug = fp.Field(order=0.7, diffusivity=1, initial=1, boundary={"right": fp.Dirichlet(0)})
    >>> solution = fp.solve(fp.Problem(fp.interval(1.0), {"drug": drug}), end=1)
    >>> print(solution.series["drug:total"][-1].round(2))  # This much is left.
    0.14
"""

from typing import TYPE_CHECKING

from fracpde.errors import ComputationError, FracpdeError, FracpdeWarning, InputError
from fracpde.version import __version__ as __version__

if TYPE_CHECKING:
    from fracpde.analysis import stability
    from fracpde.analysis.calculus import fractional_derivative, fractional_integral
    from fracpde.casefile.case import Case, load_case
    from fracpde.expressions.special import mittag_leffler
    from fracpde.mesh.mesh import Mesh
    from fracpde.mesh.read import read_mesh
    from fracpde.mesh.shapes import box, interval, rectangle
    from fracpde.model.field import (
        Compartment,
        Contact,
        Dirichlet,
        Field,
        Flux,
        Incoming,
        Interface,
        Outflow,
        Robin,
        Well,
    )
    from fracpde.model.laws.terms import Term
    from fracpde.model.options.method import Method
    from fracpde.model.problem import Problem
    from fracpde.modflow.mesh import read_modflow
    from fracpde.ode.solve import OdeSolution, solve_ode
    from fracpde.simulation import iterate
    from fracpde.solution import Snapshot, Solution, read_solution
    from fracpde.studies.fitting.comparison import compare
    from fracpde.studies.fitting.fit import fit
    from fracpde.studies.fitting.report.result import Fit
    from fracpde.studies.refinement.solve import solve
    from fracpde.studies.sweeping.result import Sweep
    from fracpde.studies.sweeping.sweep import sweep
    from fracpde.studies.verification import Verification, verify
    from fracpde.tables.reader import read_table

__all__ = [
    "Case",
    "Compartment",
    "ComputationError",
    "Contact",
    "Dirichlet",
    "Field",
    "Fit",
    "Flux",
    "FracpdeError",
    "FracpdeWarning",
    "Incoming",
    "InputError",
    "Interface",
    "Mesh",
    "Method",
    "OdeSolution",
    "Outflow",
    "Problem",
    "Robin",
    "Snapshot",
    "Solution",
    "Sweep",
    "Term",
    "Verification",
    "Well",
    "box",
    "compare",
    "fit",
    "fractional_derivative",
    "fractional_integral",
    "interval",
    "iterate",
    "load_case",
    "mittag_leffler",
    "read_mesh",
    "read_modflow",
    "read_solution",
    "read_table",
    "rectangle",
    "solve",
    "solve_ode",
    "stability",
    "sweep",
    "verify",
]

# The imports above, made on first use, so that `fracpde --help` does not wait for NumPy and SciPy.
_MODULES = {
    "analysis.calculus": ("fractional_derivative", "fractional_integral"),
    "mesh.mesh": ("Mesh",),
    "mesh.read": ("read_mesh",),
    "modflow.mesh": ("read_modflow",),
    "mesh.shapes": ("box", "interval", "rectangle"),
    "casefile.case": ("Case", "load_case"),
    "model.field": (
        "Compartment",
        "Contact",
        "Dirichlet",
        "Field",
        "Flux",
        "Incoming",
        "Interface",
        "Outflow",
        "Robin",
        "Well",
    ),
    "model.laws.terms": ("Term",),
    "model.options.method": ("Method",),
    "model.problem": ("Problem",),
    "expressions.special": ("mittag_leffler",),
    "tables.reader": ("read_table",),
    "ode.solve": ("OdeSolution", "solve_ode"),
    "simulation": ("iterate",),
    "studies.refinement.solve": ("solve",),
    "solution": ("Snapshot", "Solution", "read_solution"),
    "analysis": ("stability",),
    "studies.fitting.comparison": ("compare",),
    "studies.fitting.fit": ("fit",),
    "studies.sweeping.result": ("Sweep",),
    "studies.sweeping.sweep": ("sweep",),
    "studies.fitting.report.result": ("Fit",),
    "studies.verification": ("Verification", "verify"),
}


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(__import__(f"fracpde.{module}", fromlist=[name]), name)
    raise AttributeError(f"module 'fracpde' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
