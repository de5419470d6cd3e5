"""Warnings where data or a coefficient have a peak or a dip that no cell of the mesh can show."""

from dataclasses import replace

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import warn
from fracpde.expressions import tree
from fracpde.expressions.formula import Formula
from fracpde.expressions.intervals import bounds
from fracpde.fem.basis import Basis, NodalBasis, at_centres
from fracpde.fem.data.adaptive.integrand import Integrand, is_analysable
from fracpde.fem.data.adaptive.pieces import enclosure
from fracpde.fem.data.adaptive.quadrature import AdaptiveRule, adaptive_rule
from fracpde.fem.data.sampling import Sample, position
from fracpde.fem.space import Elements

_LOST_HEIGHT = 0.3
"""A feature is unresolved if the means of the cells around it lack this fraction of its height."""

_SMALLEST_RATIO = 1.2
"""A feature of a positive coefficient matters if it differs from these means by such a factor."""

_RINGS = 2


def check_data(integrand: Integrand, rule: AdaptiveRule | None, t: float = 0.0) -> bool:
    """Warn if a source, a flux or an initial value is unresolved, and tell whether it is."""
    formula = integrand.formula
    if rule is None:
        return False
    when = f" at t = {t:.6g}" if "t" in formula.names else ""
    if rule.uncertainty > 0.01 and not _equalities(formula):
        middle = at_centres(integrand.elements[rule.elements[[rule.hardest]]]).x[:, 0, 0]
        warn(
            f"{formula.place}: near {position(middle)}{when} it varies on so fine a scale that its integral "
            "could not be found to 1%. Make that feature wider and lower, with the same integral."
        )
        return True
    if feature := _unresolved(integrand, rule, t):
        warn(
            f"{formula.place}: near {feature}{when} it has a feature that is narrower than the cells. "
            "Its integral is kept, but it is spread over those cells, so the solution near it "
            "is not resolved. Refine the mesh there if that matters."
        )
    return feature is not None


def check_equalities(formula: Formula, elements: Elements) -> None:
    """Warn of a test such as x == 10, which holds only on a set that no integral sees."""
    if not (tests := _equalities(formula)) or not is_analysable(formula, elements):
        return
    integrand = Integrand(formula, elements)
    low, high = enclosure(integrand.kind, integrand.whole(np.arange(len(elements))).nodal)
    margin = 1e-8 * (high - low)
    box = dict(zip(integrand.names, zip(low - margin, high + margin, strict=True), strict=False))
    for test in tests:
        result = bounds(test, {**box, "t": (0.0, 0.0)})
        if (undecided := result.low != result.high).any() and np.all(
            undecided | (result.low == result.low.flat[0])
        ):
            if _fills_a_gap(formula, test, elements[np.flatnonzero(undecided)]):
                continue
            middle = at_centres(elements[np.array([undecided.argmax()])]).x[:, 0, 0]
            warn(
                f"{formula.place}: it tests a position for equality, near {position(middle)}. That holds "
                "only on a set without extent, which adds nothing to the solution. Give a narrow range like "
                '"abs(x - 10) < 0.01", whose integral is kept however narrow it is. A point source is a well.'
            )
            return


def _fills_a_gap(formula: Formula, test: tree.Node, elements: Elements) -> bool:
    """Tell whether a test holds on nodes and only continues the data there, as for sin(x)/x at x == 0."""
    inside, start = NodalBasis(elements), {"t": np.float64(0)}
    on, beside = (Sample.of(basis, [formula]) for basis in (inside.on_nodes(), inside))
    holds = on.bind(replace(formula, node=tree.as_number(test)))(start) > 0
    values, limits = (sample.bind(formula)(start) for sample in (on, beside))
    return bool(holds.any() and (np.abs(values - limits)[holds] <= 1e-3 * np.abs(limits).max()).all())


def check_coefficient(formula: Formula, elements: Elements, *, resists: bool = False) -> None:
    """Warn if the mesh misses a feature of a coefficient. If it `resists`, a thin dip matters too."""
    known = {*"xyz", *formula.arrays}
    at_start = tree.substitute(formula.node, {"t": tree.ZERO})
    for node in tree.walk(formula.node, at_start, stop=lambda node: node.names <= known):
        if not (node.operation and node.names <= known):
            continue
        part = replace(formula, node=tree.product([node]))
        if not is_analysable(part, elements):
            continue
        integrand = Integrand(part, elements)
        if not len(suspects := integrand.suspects(0, 0)):
            continue
        feature = _unresolved(integrand, adaptive_rule(integrand, suspects), 0.0, by_ratio=True)
        if resists and not feature and node == at_start and integrand.at_centres(0).min() > 0:
            inverse = Integrand(replace(part, node=tree.product([tree.inverse(part.node)])), elements)
            feature = _unresolved(inverse, adaptive_rule(inverse, suspects), 0.0, by_ratio=True)
        if feature:
            warn(
                f"{formula.place}: near {feature} it has a feature that is narrower than the cells, so the "
                "mesh misses or distorts it and the result may be far off. Refine the mesh there, or give "
                "the feature cells of its own."
            )
            return


def _equalities(formula: Formula) -> list[tree.Node]:
    tests = (node for node in tree.walk(formula.node) if node.operation and node.operation.name == "==")
    return [node for node in tests if node.names & set("xyz") and node.names <= {*"xyzt", *formula.arrays}]


def _unresolved(
    integrand: Integrand, rule: AdaptiveRule | None, t: float, by_ratio: bool = False
) -> str | None:
    """Locate the sample that lies farthest outside the range of the means of the elements around it."""
    if rule is None or not len(rule.values):
        return None
    means = integrand.at_centres(t).copy()
    means[rule.elements] = rule.baseline + rule.sums() / integrand.volumes[rule.elements]
    # The volumes are approximate, and a mean lies within the range of the samples.
    lowest, highest = rule.baseline.copy(), rule.baseline.copy()
    np.minimum.at(lowest, rule.owner, rule.values)
    np.maximum.at(highest, rule.owner, rule.values)
    means[rule.elements] = np.clip(means[rule.elements], lowest, highest)
    values = rule.values
    if by_ratio and min(means.min(), values.min()) > 0:
        means, values, least = np.log(means), np.log(values), np.log(_SMALLEST_RATIO)
    else:
        ends = min(means.min(), values.min()), max(means.max(), values.max())
        least = max((0.05 if by_ratio else 1e-3) * (ends[1] - ends[0]), 1e-9 * max(-ends[0], ends[1]))
    around = rule.elements[rule.owner]
    low, high = (sign * _spread_maximum(integrand.elements, sign * means)[around] for sign in (-1, 1))
    lost = np.maximum(values - high, low - values)
    lost[(lost <= _LOST_HEIGHT * (lost + high - low)) | (lost <= least)] = 0
    if not lost.any():
        return None
    worst = lost == lost.max()
    worst &= rule.owner == rule.owner[worst.argmax()]
    point = Basis(integrand.elements[around[worst][:1]], rule.X[:, worst].mean(axis=1, keepdims=True))
    is_passing = not by_ratio and _is_passing(
        integrand, point, t, values[worst][0], low[worst][0], high[worst][0]
    )
    return None if is_passing else position(_rounded(point))


def _is_passing(integrand: Integrand, point: Basis, t: float, value: float, low: float, high: float) -> bool:
    """Tell whether a feature is only the edge of wide data that move into or out of the mesh.

    Then the data continue on one side of it, and reach the other side at some time. `low` and `high` bound
    the means of the cells around it.
    """
    formula, sign = integrand.formula, 1 if value > high else -1
    if "t" not in formula.names or formula.arrays:
        return False
    size = np.ptp(point.space.coordinates[:, point.elements.nodes[0]], axis=1).max()
    sides = point.x[:, 0] + _RINGS * size * np.c_[np.eye(3), -np.eye(3)]
    now = integrand.values(sides[["xyz".index(name) for name in integrand.names]], t)
    box = {axis: (x, x) for axis, x in zip("xyz", sides, strict=True)}
    ever = bounds(formula.node, box | {"t": (0.0, np.inf)})
    level = sign * (value + (high if sign > 0 else low)) / 2
    continues, is_reached = sign * now >= level, sign * (ever.high if sign > 0 else ever.low) >= level
    return bool((np.roll(continues, 3) & ~continues & is_reached).any())


def _spread_maximum(elements: Elements, values: Array) -> Array:
    """Return for each element the largest value within a few rings of neighbours."""
    corners = elements.straight().nodes.T
    for _ in range(_RINGS):
        nodal = np.full(elements.space.size, -np.inf)
        for nodes in corners:
            np.maximum.at(nodal, nodes, values)
        values = nodal[corners].max(axis=0)
    return values


def _rounded(point: Basis) -> Array:
    """Round a position to about a hundredth of its element."""
    size = np.ptp(point.space.coordinates[:, point.elements.nodes[0]], axis=1).max()
    return np.round(point.x[:, 0, 0], 2 - int(np.floor(np.log10(size))))
