"""Initial values whose interpolant would not have their mass: they are narrow, or jump within cells."""

from typing import NamedTuple

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array, Indices
from fracpde.fem.basis import Basis, bases
from fracpde.fem.data.adaptive.common_rule import common_rule
from fracpde.fem.data.adaptive.integrand import Integrand, is_analysable
from fracpde.fem.data.adaptive.loads import NODAL_ERROR, NODAL_LIMIT, SEEN_LIMIT, exceeds, moments
from fracpde.fem.data.adaptive.quadrature import AdaptiveRule
from fracpde.fem.data.adaptive.resolution import check_data, check_equalities
from fracpde.fem.data.sampling import evaluate, finite_values
from fracpde.fem.space import Elements, Space, common_cells
from fracpde.model.resolved import Coefficient

_SAMPLED_CELLS = 2**11


class _Integrals(NamedTuple):
    """Integrals over each cell, weighted by the capacity. ψ is a shape function of degree 1."""

    data: Array
    """∫ f ψ, with the shape (corners, cells)."""
    volumes: Array
    """∫ ψ, likewise."""
    weights: Array
    """What each nodal value counts in the mass, with the shape (nodes, cells)."""


def with_true_mass(space: Space, data: Coefficient, capacity: Coefficient, values: Array) -> Array:
    """Return the nodal values, or if their mass is off, ones that are local averages where that arises."""
    rules: list[tuple[Integrand, AdaptiveRule]] = []
    is_steep = False
    for piece in data:
        formula, cells = piece.entries[0], space.cells(piece.cells)
        check_equalities(formula, cells)
        if not is_analysable(formula, cells) or ranks.everywhere(
            _is_gentle(integrand := Integrand(formula, cells))
        ):
            continue
        if ranks.anywhere(len(integrand.suspects(0, 0, NODAL_LIMIT))):
            is_steep = True
            if rule := common_rule(integrand, integrand.suspects(0, 0)):
                check_data(integrand, rule)
                rules.append((integrand, rule))
    if not is_steep:
        return values

    integrals, nodes = _integrals(space, data, capacity, rules), space.mesh.cells.T
    masses, volumes = integrals.data.sum(axis=0), integrals.volumes.sum(axis=0)
    errors = masses - np.sum(integrals.weights * values[nodes], axis=0)
    share, middle = _own_share(space), np.median(ranks.gathered(np.median(masses / volumes)))
    scale = min(ranks.total(share @ np.abs(masses - level * volumes)) for level in (0, middle))
    sums = ranks.total(np.array([share @ errors, share @ np.abs(errors), share @ np.abs(masses)]))
    if not exceeds(sums[0], sums[1], max(scale, 1e-9 * sums[2])):
        return values
    chosen = np.zeros(len(errors), dtype=bool)
    for integrand, rule in rules:
        chosen[integrand.elements.owners[rule.elements]] = True
    if abs(ranks.total(share[~chosen] @ errors[~chosen])) > NODAL_ERROR * scale:
        chosen[:] = True
    return _averaged(space, values, integrals, np.flatnonzero(chosen & (np.abs(errors) > 1e-12 * scale)))


def _own_share(space: Space) -> Array:
    """Return a weight for each cell. Those of all the ranks that hold it sum to 1."""
    return space.owned[space.mesh.cells[:, 0]]


def _is_gentle(integrand: Integrand) -> bool:
    """Tell from a sample of cells whether the data are wide and interpolation keeps their mass."""
    cells = integrand.elements
    if len(cells) < 4 * _SAMPLED_CELLS or (extremes := integrand.range_if_wide(SEEN_LIMIT)) is None:
        return False
    cells = cells[np.random.default_rng(0).integers(len(cells), size=_SAMPLED_CELLS)]
    gauss = Basis(cells, *cells.kind.quadrature(cells.order(values=1, data=2)))
    values, nodal = (
        finite_values(integrand.formula, basis) for basis in (gauss, Basis(cells, cells.kind.nodes.T))
    )
    if np.ptp(nodal) < (extremes[1] - extremes[0]) / 2:  # The sample has missed the peak.
        return False
    errors = np.sum((values - gauss.values.T @ nodal) * gauss.weights, axis=0)
    scale = min(np.sum(np.abs(values - level) * gauss.weights) for level in (0, np.median(values)))
    return bool(abs(errors.sum()) + 3 * np.linalg.norm(errors) < NODAL_ERROR * scale)


def _averaged(space: Space, values: Array, integrals: _Integrals, cells: Indices) -> Array:
    """Give the corners of these cells the means ∫ f ψ / ∫ ψ, which keep the mass and make no new extreme."""
    kind, nodes = space.cells().kind, space.mesh.cells.T
    corners = nodes[: kind.corners]
    changed = np.zeros(len(values), dtype=bool)
    changed[corners[:, cells]] = True
    above, below = (np.bincount(corners.ravel(), a.ravel(), len(values)) for a in integrals[:2])
    result = values.copy()
    result[changed] = above[changed] / below[changed]
    # Mid nodes follow linearly, because the shape functions of degree 2 are not positive.
    for middle, support in zip(nodes[kind.corners :], kind.supports[kind.corners :], strict=True):
        ends = corners[list(support)]
        touched = changed[ends].any(axis=0)
        result[middle[touched]] = result[ends[:, touched]].mean(axis=0)
        changed[middle[touched]] = True

    # The rim of the changed nodes leaves a little mass over. Those between the extremes take it.
    ranks.update_ghost_nodes(result)
    weights = space.owned * np.bincount(nodes.ravel(), integrals.weights.ravel(), len(values))
    mass = ranks.total(_own_share(space) @ integrals.data.sum(axis=0))
    missing = mass - ranks.total(weights @ result)
    low, high = ranks.minimum(min(values.min(), result.min())), ranks.maximum(max(values.max(), result.max()))
    room = changed * np.minimum(result - low, high - result)
    if abs(missing) > 1e-9 * abs(mass) and (available := ranks.total(weights @ room)) > 0:
        result += np.clip(missing / available, -1, 1) * room
    return result


def _integrals(
    space: Space, data: Coefficient, capacity: Coefficient, rules: list[tuple[Integrand, AdaptiveRule]]
) -> _Integrals:
    kind, count = space.cells().kind, len(space.mesh.cells)
    result = _Integrals(*(np.zeros((rows, count)) for rows in (kind.corners, kind.corners, len(kind.nodes))))
    for part in capacity:
        cells = space.cells(part.cells)
        for basis in bases(cells, cells.order(values=1, data=1), lumped=space.lumped):
            weights = basis.moments(evaluate(part.entries[0], basis))
            result.weights[:, basis.elements.owners] = weights
            result.volumes[:, basis.elements.owners] = kind.with_degree(1).values(kind.nodes.T) @ weights
        for piece in data:
            cells = space.cells(common_cells(part.cells, piece.cells))
            for basis in bases(cells, cells.order(values=1, data=2)):
                density = (
                    finite_values(piece.entries[0], basis) * evaluate(part.entries[0], basis) * basis.weights
                )
                result.data[:, basis.elements.owners] = kind.with_degree(1).values(basis.X) @ density
    for integrand, rule in rules:
        cells = integrand.elements[rule.elements]
        factor = _capacity_at_points(capacity, cells, rule)
        result.data[:, cells.owners] = (
            moments(rule, cells.straight(), factor) + rule.baseline * result.volumes[:, cells.owners]
        )
    return result


def _capacity_at_points(capacity: Coefficient, cells: Elements, rule: AdaptiveRule) -> Array:
    result = np.zeros(len(rule.owner))
    for part in capacity:
        formula = part.entries[0]
        points = slice(None) if part.cells is None else np.isin(cells.owners, part.cells)[rule.owner]
        if formula.constant is not None:
            result[points] = formula.constant
        elif len(owners := rule.owner[points]):
            integrand = Integrand(formula, cells)
            result[points] = integrand.values(integrand.whole(owners).at(rule.X[:, None, points]), 0)[0]
    return result
