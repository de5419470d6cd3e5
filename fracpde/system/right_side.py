"""The part of a right side that depends on the state:  Σ_r M_r f_r − Σ_k A_k u − Σ_n N_n."""

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from fracpde.arrays import Array
from fracpde.backends.interface import Backend
from fracpde.system.equation import System
from fracpde.system.terms import FluxCorrection

ReactionValues = tuple[Array, ...]
"""A field's reactions: nothing; their values at the nodes; or these and the integrals of those by region."""


class RightSide:
    """Evaluates the state-dependent terms of the field in row `row` of the state."""

    def __init__(self, system: System, row: int, backend: Backend) -> None:
        self.equation, self._row = system.equations[row], row
        self._multiply_by_mass = backend.multiplier(self.equation.mass)

    def add_to(self, out: Array, state: Array, t: float) -> None:
        """Add all the terms to `out`, in weak form. The load is not among them."""
        if values := self.reactions(state, t):
            out += self.integrate(values)
        for product in self.varying_products(state, t):
            out -= product
        for term in self.equation.nonlinear:
            out -= term.residual(state, t)

    def reactions(self, state: Array, t: float) -> ReactionValues:
        nodal, weak = [], []
        for reaction in self.equation.reactions:
            if reaction.support is None:
                nodal.append(reaction.evaluate(state, t))
            else:
                weak.append(reaction.support.mass @ reaction.evaluate(state[:, reaction.support.nodes], t))
        if weak:
            return sum(nodal, np.zeros_like(state[0])), reduce(add, weak)
        return (reduce(add, nodal),) if nodal else ()

    def integrate(self, parts: ReactionValues) -> Array:
        """Return the mass matrix times the first part, plus the others."""
        total = np.empty_like(self.equation.initial)
        self._multiply_by_mass(parts[0], total)
        for part in parts[1:]:
            total += part
        return total

    def varying_products(self, state: Array, t: float) -> tuple[Array, ...]:
        """Return A_k(state, t) u for each varying operator."""
        u = state[self._row]
        return tuple(operator.apply(operator.coefficients(state, t), u) for operator in self.equation.varying)


def without_corrections(system: System) -> System:
    """Return the system less its flux corrections, or the same object if it has none."""
    kept = [
        tuple(term for term in each.nonlinear if not isinstance(term, FluxCorrection))
        for each in system.equations
    ]
    pairs = list(zip(system.equations, kept, strict=True))
    if all(len(terms) == len(equation.nonlinear) for equation, terms in pairs):
        return system
    return replace(system, equations=tuple(replace(equation, nonlinear=terms) for equation, terms in pairs))
