"""Which arrays of a checkpoint hold values at nodes, and at which. All others are the same on every rank."""

import re

import numpy as np

from fracpde.arrays import Indices
from fracpde.system.equation import System
from fracpde.system.terms import nodes_of

_OF_A_TERM = r"\.(\w+\.)?(rows|values|starting_values|errors|velocity)"
_OF_NODES = re.compile(r"integrator\.(states?|implicit\.point|origin\d+\.\d+)")
_OF_ALL_FIELDS = re.compile(
    r"integrator\.(matrices\.points|transport\.(error|increments|slope)|piece\.(start|increments))"
)
AT_QUADRATURE_POINTS = re.compile(r"integrator\.bound\d+\.\d+")
"""Many ranks leave these out, since they can be computed from the states that are saved beside them."""


def columns_of(key: str, system: System) -> list[Indices]:
    """Return the unknowns to which the array's last axis belongs, in one list for each of its stretches."""
    equations = system.equations
    everything = np.arange(len(equations[0].initial))
    if found := re.fullmatch(r"integrator\.field(\d+)\.term(\d+)" + _OF_A_TERM, key):
        return [everything[nodes_of(equations[int(found[1])].memory[int(found[2])].support)]]
    if found := re.fullmatch(r"integrator\.term(\d+)" + _OF_A_TERM, key):
        terms = [term for equation in equations for term in equation.memory]
        return [everything[nodes_of(terms[int(found[1])].support)]]
    if key == "integrator.residuals":
        return [equation.prescribed for equation in equations]
    if _OF_ALL_FIELDS.fullmatch(key):
        return [everything] * len(equations)
    return [everything] if _OF_NODES.fullmatch(key) else []
