"""Reactions, evaluated at the nodes."""

from collections.abc import Mapping

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.model.formula import Formula
from fracpde.model.resolved import Piece
from fracpde.spatial.assembly import mass_matrix, tidy
from fracpde.spatial.basis import at_centres, bases
from fracpde.spatial.sampling import Sample
from fracpde.spatial.space import Elements, Space
from fracpde.temporal.system import Reaction, Support


def reaction(space: Space, piece: Piece, initial: Mapping[str, Array]) -> Reaction:
    """`initial` has every field, in the order of a state's rows."""
    formula, cells = piece.entries[0], space.cells(piece.cells)
    if piece.cells is None:
        support, unknowns = None, np.arange(space.size)
    else:
        unknowns = np.unique(cells.unknowns)
        support = Support(unknowns, tidy(mass_matrix(cells)[:, unknowns]))
    nodes = space.node_of(unknowns)
    sample = _at_nodes(formula, cells, nodes)
    rows = [(name, row) for row, name in enumerate(initial) if name in formula.names]
    sample.at_start(formula, {name: initial[name][nodes] for name, _ in rows})
    bound = formula.bind(sample.variables)

    def evaluate(state: Array, t: float) -> Array:
        variables: dict[str, Array | float] = {name: state[row] for name, row in rows}
        variables["t"] = np.float64(t)
        values = np.empty(len(nodes))
        values[:] = bound(variables)
        return values

    return Reaction(evaluate, tuple(row for _, row in rows), support)


def _at_nodes(formula: Formula, cells: Elements, nodes: Indices) -> Sample:
    """With cell arrays averaged over those of `cells` that lie around each node."""
    space = cells.space
    sample = Sample.of(at_centres(cells.vertices(nodes)), [formula])
    names = [name for name, (array, _) in formula.arrays.items() if array not in space.mesh.point_data]
    if not names:
        return sample
    weight, *sums = np.zeros((1 + len(names), space.size))
    for basis in bases(cells, 1, lumped=True):
        around, weights = basis.elements.nodes.T.ravel(), basis.weights.ravel()
        variables = Sample.of(basis, [formula]).variables
        np.add.at(weight, around, weights)
        for name, target in zip(names, sums, strict=True):
            np.add.at(target, around, weights * variables[name])
    averages = {name: target[nodes] / weight[nodes] for name, target in zip(names, sums, strict=True)}
    return Sample(sample.variables | averages)
