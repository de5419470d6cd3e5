"""Initial values at the nodes. Data that jump, or are narrower than a cell, keep their mass."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array, Indices
from fracpde.expressions import tree
from fracpde.expressions.formula import Formula
from fracpde.fem.basis import Basis, NodalBasis, at_centres, bases
from fracpde.fem.data.adaptive.initial import with_true_mass
from fracpde.fem.data.sampling import Sample, evaluate, is_jump
from fracpde.fem.space import Elements, Space, common_cells
from fracpde.model.resolved import Coefficient, Piece

_CONTINUOUS_OPERATIONS = {
    "sum", "product", "**", "sqrt", "exp", "sin", "cos", "sinh", "cosh", "abs", "hypot", "min", "max",
}  # fmt: skip


def nodal_values(space: Space, data: Coefficient, capacity: Coefficient) -> Array:
    """In the mesh's order. Where the cells around a node disagree, an average that keeps ∫ capacity · u."""
    if any(entry.names - {*"xyz", *entry.arrays} for piece in capacity for entry in piece.entries):
        capacity = (Piece(None, (Formula.of_number(1.0, ""),)),)  # It reads a head, which is not yet known.
    if space.extra:
        return np.pad(nodal_values(replace(space, extra=0, order=None), data, capacity), (0, space.extra))
    if not data:
        return np.zeros(space.size)
    if len(data) == 1 and data[0].cells is None and data[0].entries[0].constant is not None:
        return np.full(space.size, float(data[0].entries[0].constant))
    if len(data) == 1 and data[0].cells is None and _is_continuous(formula := data[0].entries[0]):
        values = Sample(dict(zip("xyz", space.coordinates, strict=True))).at_start(formula).copy()
        return _with_true_mass(space, data, capacity, values)
    low, high = np.full(space.size, np.inf), np.full(space.size, -np.inf)
    for piece, cells in _pieces(space, data):
        for batch in space.cells(cells).batches(1):
            nodes, limits = batch.nodes.T.ravel(), _limits(piece, batch).ravel()
            np.minimum.at(low, nodes, limits)
            np.maximum.at(high, nodes, limits)
    values = _average(space, data, capacity, low, high) if (low < high).any() else low
    return _with_true_mass(space, data, capacity, values)


def _with_true_mass(space: Space, data: Coefficient, capacity: Coefficient, values: Array) -> Array:
    """A rank lacks some of the cells around its outer ghosts, and takes their values from the owners."""
    ranks.update_ghost_nodes(values)
    ranks.update_ghost_nodes(values := with_true_mass(space, data, capacity, values))
    return values


def _is_continuous(formula: Formula) -> bool:
    """Tell whether all cells are sure to agree at a node, so that one evaluation there is enough."""
    steps = (node.operation.name for node in tree.walk(formula.node) if node.operation)
    return not formula.arrays and _CONTINUOUS_OPERATIONS.issuperset(steps)


def _pieces(space: Space, data: Coefficient) -> Iterator[tuple[Formula | None, Indices | None]]:
    """With None for the zero on cells that no piece covers."""
    covered = np.zeros(len(space.mesh.cells), dtype=bool)
    for piece in data:
        covered[slice(None) if piece.cells is None else piece.cells] = True
        yield piece.entries[0], piece.cells
    yield None, np.flatnonzero(~covered)


def _limits(formula: Formula | None, cells: Elements) -> Array:
    """The value at each node of each cell, approached from inside that cell."""
    basis = NodalBasis(cells)
    if formula is None or formula.constant is not None:
        return evaluate(formula, basis) if formula else np.zeros(basis.shape)
    on, inside, middle = (
        Sample.of(points, [formula]).at_start(formula).reshape(points.shape)
        for points in (basis.on_nodes(), basis, at_centres(cells))
    )
    return np.where(is_jump(on, inside, middle), inside, on)


def _average(space: Space, data: Coefficient, capacity: Coefficient, low: Array, high: Array) -> Array:
    jumps = low < high
    touching = np.flatnonzero(jumps[space.mesh.cells].any(axis=1))
    # Sums over the cells around each node, of the limits above `low`: with the positive weights
    # of lumping, and with the weights that the mass matrix really gives.
    weight, weighted, true_weight, true_mass = sums = np.zeros((4, space.size))
    for formula, cells in _pieces(space, data):
        for piece in capacity:
            elements = space.cells(common_cells(common_cells(cells, piece.cells), touching))
            for basis in bases(elements, elements.order(values=2, data=1), lumped=space.lumped):
                nodes = basis.elements.nodes.T
                above = _limits(formula, basis.elements) - low[nodes]
                positive, true = _weights(basis, piece.entries[0])
                for target, terms in zip(sums, (positive, positive * above, true, true * above), strict=True):
                    np.add.at(target, nodes.ravel(), terms.ravel())
    values = np.where(jumps, low + weighted / weight, low)

    # The two sets of weights are not in proportion on distorted cells of degree 2, and a little mass is
    # left over. All nodes on jumps take it, going the same part of the way to a bound.
    missing = np.sum(true_mass - true_weight * (values - low))
    to_bound = np.where(true_weight * missing > 0, high, low) - values
    to_bound[np.abs(true_weight) < 1e-6 * weight] = 0
    available = true_weight @ to_bound
    if available:
        values += min(1.0, missing / available) * to_bound
    return np.clip(values, low, high)


def _weights(basis: Basis, capacity: Formula) -> tuple[Array, Array]:
    density = evaluate(capacity, basis)
    true = basis.moments(density)
    if basis.space.lumped or basis.space.mesh.degree == 1:
        return true, true
    return NodalBasis(basis.elements).weights * density.mean(axis=0), true
