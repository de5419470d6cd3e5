"""What a fixed quadrature rule gets wrong in the integrals ∫ f v, where f is narrow or jumps within cells."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array, Indices
from fracpde.expressions import tree
from fracpde.expressions.formula import Formula
from fracpde.fem.basis import Basis, NodalBasis, Scatter, bases
from fracpde.fem.data.adaptive.common_rule import common_rule
from fracpde.fem.data.adaptive.integrand import Integrand, is_analysable
from fracpde.fem.data.adaptive.quadrature import AdaptiveRule
from fracpde.fem.data.adaptive.resolution import check_data, check_equalities
from fracpde.fem.data.sampling import finite_values
from fracpde.fem.space import Elements

NODAL_LIMIT = 0.3
"""Where an exponent changes by no more than this in a cell, values at the nodes give the integral to 1%."""

NODAL_ERROR, _GAUSS_ERROR = 5e-3, 1e-3
"""A fixed rule is left alone as long as its error is below this fraction of the integral."""

_HIGH_ORDER, SEEN_LIMIT = 7, 8.0
"""A rule of this order sees data whose exponents change by no more than this in a cell."""

_NEGLIGIBLE_HEIGHT = 1e-5
_BATCH = 2**15

Deposit = Callable[[Indices, Array, Array], None]
"""`deposit(which, moments, out)` adds to `out` the moments (shape functions, elements) of some elements."""


class Integral:
    """The elements and the rule of an integral, noted as its batches pass.

    Without a `deposit` it is a load, whose moments go to the unknowns and whose flaws are reported.
    """

    def __init__(self, deposit: Deposit | None = None) -> None:
        self._deposit = deposit
        self._batches: list[Elements] = []

    def following(self, parts: Iterable[tuple[Basis, Scatter]]) -> Iterator[tuple[Basis, Scatter]]:
        for basis, scatter in parts:
            self._batches.append(basis.elements)
            self._rule = basis.on(basis.elements[:1])
            yield basis, scatter

    def correction(self, factors: Sequence[Formula]) -> "Correction | None":
        """Return the correction for the product of the factors, if it can have one.

        Of several factors the first is a transfer coefficient. It also stands in a matrix, and if it varies
        in space, only the matrix's own rule makes the inflow vanish at u = ambient.
        """
        if not self._batches or (len(factors) > 1 and factors[0].names & set("xyz")):
            return None
        arrays = {name: array for factor in factors for name, array in factor.arrays.items()}
        formula = replace(factors[-1], node=tree.product(factor.node for factor in factors), arrays=arrays)
        if not is_analysable(formula, self._batches[0]):
            return None
        nodes, owners = (
            np.concatenate([getattr(b, key) for b in self._batches]) for key in ("nodes", "owners")
        )
        elements = replace(self._batches[0], nodes=nodes, owners=owners)
        if self._deposit:
            return Correction(formula, elements, self._rule, self._deposit, warns=False)
        check_equalities(formula, elements)
        return Correction(formula, elements, self._rule, partial(_to_unknowns, elements), warns=True)


def _to_unknowns(elements: Elements, which: Indices, moments: Array, out: Array) -> None:
    np.add.at(out, elements[which].unknowns.T.ravel(), moments.ravel())


def moments(rule: AdaptiveRule, elements: Elements, factor: Array | float = 1.0) -> Array:
    """Return ∫ (f − baseline) · factor · φ on the rule's elements, for the shape functions of `elements`."""
    terms = (rule.values - rule.baseline[rule.owner]) * rule.weights * factor
    result = np.zeros((len(elements.kind.nodes), len(rule.elements)))
    for part in np.array_split(np.flatnonzero(terms), 1 + len(terms) // _BATCH):
        for row, values in zip(result, elements.kind.values(rule.X[:, part]), strict=True):
            row += np.bincount(rule.owner[part], values * terms[part], len(row))
    return result


def exceeds(net_error: float, gross_error: float, scale: float) -> bool:
    """Judge the errors of a nodal rule by element. For smooth data they largely cancel."""
    return bool(abs(net_error) > NODAL_ERROR * scale or gross_error > 0.25 * scale)


class Correction:
    """The difference between the adaptive rule and the rule of `basis`, for one formula on some elements."""

    def __init__(
        self, formula: Formula, elements: Elements, basis: Basis, deposit: Deposit, *, warns: bool
    ) -> None:
        self._integrand, self._on, self._deposit = Integrand(formula, elements), basis.on, deposit
        self._is_nodal, self._warns = isinstance(basis, NodalBasis), warns
        self.places = {formula.place}
        self._moves = "t" in formula.names
        self._resolved, self._window = (0.0, -1.0), 1.0

    def add_to(self, out: Array, t: float = 0.0, check: bool = True) -> None:
        """Add the correction at the time t. The fixed rule has checked that the data are finite."""
        integrand = self._integrand
        if ranks.everywhere(self._is_resolved(t)):
            return
        rule = common_rule(integrand, integrand.suspects(t, t), t)
        if self._warns:
            self._warns = not check_data(integrand, rule, t)
        which: Indices
        if self._is_nodal:
            which, (errors, size) = np.arange(len(integrand.elements)), self._nodal_errors(rule, t)
        elif rule:
            which, errors, size = rule.elements, self._errors(rule, t), 0.0
        else:
            which, errors, size = np.arange(0), np.zeros((1, 0)), 0.0
        # Data that move are always corrected, because a threshold would make them jump in time.
        is_needed = self._moves or self._is_needed(
            which, errors.sum(axis=0), rule.scale if rule else 0.0, size
        )
        if is_needed and len(which):
            self._deposit(which, errors, out)

    def _is_needed(self, which: Indices, errors: Array, of_rule: float, size: float) -> bool:
        elements = self._integrand.elements
        own = errors * elements.space.owned[elements.nodes[which, 0]]
        net, gross = ranks.total(np.array([own.sum(), np.abs(own).sum()]))
        scale = ranks.maximum(of_rule) or ranks.total(size)
        return exceeds(net, gross, scale) if self._is_nodal else bool(gross > _GAUSS_ERROR * scale)

    def _is_resolved(self, t: float) -> bool:
        """Clear a whole stretch of time at once if possible, so that smooth data are seldom examined."""
        if self._resolved[0] <= t <= self._resolved[1]:
            return True
        limit, floor = NODAL_LIMIT if self._is_nodal else 1.0, 0.0
        if len(suspects := self._integrand.suspects(t, t, limit)):
            if not self._moves:
                return False
            limit, floor = SEEN_LIMIT, _NEGLIGIBLE_HEIGHT * float(np.abs(self._integrand.at_centres(t)).max())
            if len(self._integrand.suspects(t, t, limit, floor)) or not self._agrees(suspects, t, floor):
                return False
        if self._moves:
            stretch = (max(t - self._window / 4, 0), t + self._window)
            passes = not len(self._integrand.suspects(*stretch, limit, floor))
            self._window = self._window * 2 if passes else max(self._window / 4, 1e-12 * t)
            self._resolved = stretch if passes else (t, t)
        return True

    def _agrees(self, suspects: Indices, t: float, floor: float) -> bool:
        """Compare the fixed rule with one of high order. That costs far less than to halve the cells."""
        integrand = self._integrand
        centres = np.abs(integrand.at_centres(t))
        elements = integrand.elements[suspects[centres[suspects] > floor / 100]]
        errors = [np.zeros(1)]
        for fine in bases(elements, _HIGH_ORDER):
            rules = (fine, self._on(fine.elements))
            errors.append(np.subtract(*(rule.moments(self._values(rule, t)).sum(axis=0) for rule in rules)))
        joined, scale = np.concatenate(errors), _GAUSS_ERROR / NODAL_ERROR * (centres @ integrand.volumes)
        return not exceeds(joined.sum(), np.abs(joined).sum(), scale)

    def _errors(self, rule: AdaptiveRule, t: float) -> Array:
        elements = self._integrand.elements[rule.elements]
        basis = self._on(elements)
        return moments(rule, elements) - basis.moments(self._values(basis, t) - rule.baseline)

    def _nodal_errors(self, rule: AdaptiveRule | None, t: float) -> tuple[Array, float]:
        """Compare on all elements, since a part of them would not share in the cancellation of errors."""
        elements = self._integrand.elements
        X, W = elements.kind.quadrature(elements.order(values=1, data=2))
        parts, size = [], 0.0
        for batch in elements.batches(len(W)):
            gauss, nodal = Basis(batch, X, W), NodalBasis(batch)
            values = self._values(gauss, t)
            parts.append(gauss.moments(values) - nodal.moments(self._values(nodal, t)))
            size += np.sum(np.abs(values) * gauss.weights)
        errors = np.hstack(parts)
        if rule:
            errors[:, rule.elements] = self._errors(rule, t)
        return errors, size

    def _values(self, basis: Basis, t: float) -> Array:
        return finite_values(self._integrand.formula, basis, t)
