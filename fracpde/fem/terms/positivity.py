"""The warning that a reaction's layer is thinner than a cell, which shows as values far below zero."""

from collections.abc import Mapping

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.errors import warn
from fracpde.fem.data.sampling import position
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.terms.interface import Term
from fracpde.system.terms import nodes_of

_NOTICEABLE = 0.05
_MAY_LOWER = ("source", "velocity", "drift")
_KEEP_THE_SIGN = ("value", "flux", "transfer")


class Positivity(Term):
    """Looks at the end of a run, since the undershoot beside a jump of the data passes by itself."""

    _starts_positive = False

    def add_to(self, equation: EquationBuilder) -> None:
        model = self.model
        data = [each for c in model.boundary.values() for each in (c.data, c.ambient) if each is not None]
        has_maximum_principle = (
            all(condition.kind in _KEEP_THE_SIGN for condition in model.boundary.values())
            and all(formula.constant is not None and formula.constant >= 0 for formula in data)
            and not (model.wells or model.carrier or model.cross_diffusivity)
            and not any(model.coefficients[key] for key in _MAY_LOWER)
            and not any("t" in piece.entries[0].names for piece in model.reaction)
            and all(term.kernel.order <= 1 for term in equation.memory)
        )
        if has_maximum_principle and equation.reactions:
            self._reactions = equation.reactions
            equation.final_checks.append(self._check)

    def check(self, start: Mapping[str, Array]) -> None:
        self._starts_positive = ranks.everywhere(start[self.model.name].min() >= 0)

    def _check(self, state: Array, t: float) -> None:
        name, row = self.model.name, list(self.domain.models).index(self.model.name)
        u = ranks.own(state[row])
        lowest, highest = ranks.minimum(float(u.min())), ranks.maximum(float(u.max()))
        if not (self._starts_positive and 0 < _NOTICEABLE * highest < -lowest):
            return
        emptied = state.copy()
        emptied[row] = 0
        with np.errstate(all="ignore"):
            rates = [each.evaluate(emptied[:, nodes_of(each.support)], t) for each in self._reactions]
        # What another field adds now says nothing about what it has taken before.
        pairs = zip(self._reactions, rates, strict=True)
        keeps_sign = all((rate == 0 if set(each.reads) - {row} else rate >= 0).all() for each, rate in pairs)
        if ranks.everywhere(keeps_sign) and u.min() == lowest:
            where = position(self.space.coordinates[:, self.space.node_of(np.array([u.argmin()]))[0]])
            warn(
                f"fields.{name}: it ends at {lowest:.3g} at {where}, although its data and its reaction "
                "keep it non-negative. A layer there is thinner than a cell, or a fixed step is too long. "
                'Refine the mesh, or set mass = "lumped" at degree 1. fracpde verify tells which it is.'
            )
