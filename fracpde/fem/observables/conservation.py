"""The warning that memory in the storage has changed the total of a closed system."""

from collections.abc import Sequence

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.errors import warn
from fracpde.fem.data.coefficients import uniform_value
from fracpde.fem.domain import Domain
from fracpde.fem.observables.balance import Balance
from fracpde.model.resolved import FieldModel
from fracpde.system.equation import System
from fracpde.system.terms import nodes_of

_NOTICEABLE_CHANGE, _BALANCE_ROUNDING = 0.01, 1e-12


class ConservationCheck:
    """Looks at each field with its compartments, and then at all together. `volumes` integrate a field."""

    def __init__(self, system: System, domain: Domain, balances: Sequence[Balance], volumes: Array) -> None:
        self._system, self._domain, self._balances, self._volumes = system, domain, balances, volumes

    @np.errstate(all="ignore")
    def __call__(self, fields: Array, t: float) -> None:
        equations, start = self._system.equations, self._system.initial_state()
        stored = [row for row, equation in enumerate(equations) if equation.memory]
        for rows in (*([row] for row in stored), stored):
            names = [equations[row].name for row in rows]
            models = [self._domain.models[name] for name in names]
            models += [each.model for each in self._domain.compartments.values() if each.host in names]
            if not (_has_mixed_orders(models) and all(map(_may_be_closed, models))):
                continue
            before, after = (np.array([self._amounts(row, x[row]) for row in rows]) for x in (start, fields))
            change = ranks.total(float((after - before).sum())) / ranks.total(
                float(np.abs(before).sum()) + 1e-300
            )
            if abs(change) > _NOTICEABLE_CHANGE and all(self._is_closed(rows, x) for x in (start, fields)):
                warn(
                    f"fields.{names[0]}: nothing enters or leaves, but by t = {t:g} the total of "
                    f"{', '.join(model.name for model in models)} has changed by {change:+.1%}. Where the "
                    "memory acts on the storage, parts of different orders make or lose mass. To keep it, "
                    'set memory_acts_on = "flux" in each field, and order = 1 in any compartment.'
                )
                return

    def _amounts(self, row: int, u: Array) -> Array:
        equation = self._system.equations[row]
        capacity = uniform_value(self._domain.models[equation.name].capacity) or 1.0
        weights = self._balances[row].integrals.get("stored", capacity * self._volumes).copy()
        for name, (node, _) in equation.singles.items():
            weights[node] = self._domain.compartments[name].model.settings["volume"]
        return ranks.without_ghosts(weights) * (equation.storage.stored(u) if equation.storage else u)

    def _is_closed(self, rows: list[int], fields: Array) -> bool:
        """Tell whether what the terms take from one place they give to another."""
        net = gross = 0.0
        for row in rows:
            equation, u = self._system.equations[row], fields[row]
            parts = [equation.stiffness @ u, *(term.residual(fields, 0.0) for term in equation.nonlinear)]
            for each in equation.reactions:
                parts.append(
                    -(each.support or equation).mass @ each.evaluate(fields[:, nodes_of(each.support)], 0.0)
                )
            net += ranks.total(float(ranks.own(np.array(parts)).sum()))
            gross += ranks.total(float(ranks.own(np.abs([*parts, abs(equation.stiffness) @ u])).sum()))
            if ranks.anywhere(equation.load is not None and equation.load(0.0).any()):
                return False
        return abs(net) <= _BALANCE_ROUNDING * gross


def _has_mixed_orders(models: Sequence[FieldModel]) -> bool:
    """Laws that all have a term of order 1 keep the total too, if their immobile parts are counted."""
    laws = [law for model in models if not model.has_flux_memory for law in model.memory]
    if all(any(order == 1 for order, _, _ in law.powers) for law in laws):
        return False
    formulas = [[formula for term in law.varying for formula in term[:2]] for law in laws]
    keys = {
        (*law[1:3], *(each.fingerprint() for each in own)) for law, own in zip(laws, formulas, strict=True)
    }
    by_position = any(formula.names - {"t"} for own in formulas for formula in own)
    return len(keys) > 1 or by_position or any(model.has_flux_memory for model in models)


def _may_be_closed(model: FieldModel) -> bool:
    """Rule out what the rates at one time would not show."""
    rates = [entry for piece in (*model.source, *model.reaction) for entry in piece.entries]
    rates += [rate for _, rate in model.wells.values()]
    rates += [each for entry in model.boundary.values() for each in (entry.data, entry.ambient) if each]
    return not (
        model.decay
        or model.carrier
        or model.initial_rate
        or any(entry.kind in ("value", "outflow", "incoming") for entry in model.boundary.values())
        or any("t" in formula.names for formula in rates)
    )
