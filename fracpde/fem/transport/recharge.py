"""The water that some terms of a head's equation add at each node: sources, reactions and membranes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.expressions import tree
from fracpde.expressions.operations import FUNCTIONS
from fracpde.fem.assembly import mass_matrix
from fracpde.fem.data.evaluator import Fields
from fracpde.fem.domain import Domain
from fracpde.fem.equation import EquationBuilder
from fracpde.model.resolved import Coefficient
from fracpde.system.terms import Support

Assembler = Callable[[Domain, str], EquationBuilder]
"""Returns an equation with only the source, reaction, membranes and boundary values of a field."""


class Recharge:
    """The right side of the head's equation, if it had only these terms."""

    def __init__(
        self,
        assembler: Assembler,
        domain: Domain,
        head: str,
        source: Coefficient = (),
        reaction: Coefficient = (),
        *,
        membranes: bool = False,
    ) -> None:
        model, self._domain, self._head = domain.models[head], domain, head
        model = replace(
            model,
            coefficients=model.coefficients | {"source": source, "reaction": reaction},
            interfaces=model.interfaces if membranes else (),
        )
        self._equation = equation = assembler(replace(domain, models={**domain.models, head: model}), head)
        self._load = equation.load.finish()
        equation.prescribed_values.finish()
        self._supports = [
            each.support or Support(slice(None), mass_matrix(domain.space.cells()))
            for each in equation.reactions
        ]

    def __call__(self, fields: Fields, t: float, lumping: float = 0.0) -> Array:
        """`lumping` is the share of the reactions' mass matrices that stands on the diagonal."""
        equation, nodes = self._equation, self._domain.space.node_of_unknown
        state = np.array([fields[name][nodes] for name in self._domain.models])
        water = -(equation.stiffness @ fields[self._head][nodes])
        if self._load:
            water += self._load(t, check=False)
        for term in equation.nonlinear:
            water -= term.residual(state, t)
        for reaction, support in zip(equation.reactions, self._supports, strict=True):
            rates = reaction.evaluate(state[:, support.nodes], t)
            water += (1 - lumping) * (support.mass @ rates)
            if lumping:
                water[support.nodes] += lumping * support.mass.sum(axis=0) * rates
        return water

    def has_values(self, fields: Fields, t: float) -> bool:
        """Tell whether the head has its boundary values of this time."""
        equation, head = self._equation, fields[self._head][self._domain.space.node_of_unknown]
        misses = np.zeros_like(head)
        misses[equation.prescribed] = head[equation.prescribed] - equation.prescribed_values(t, check=False)
        if equation.ties:
            misses[equation.ties.nodes] = 0
        return bool(np.abs(ranks.own(misses)).max() <= 8 * np.finfo(float).eps * np.abs(head).max())


def positive_part(coefficient: Coefficient) -> Coefficient:
    """Return max(coefficient, 0), so that inflow and outflow are told apart before any integral adds them."""
    maximum = FUNCTIONS["max"].operation
    return tuple(
        piece._replace(entries=(replace(rate, node=tree.apply(maximum, rate.node, tree.ZERO)),))
        for piece in coefficient
        for rate in piece.entries
    )
