"""Reactions, evaluated at the nodes. Where one jumps between cells, a node takes the mean of its sides."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.sparse import csr_array

from fracpde.arrays import Array, Indices, Matrix
from fracpde.errors import FracpdeError
from fracpde.expressions.formula import Formula
from fracpde.fem.assembly import mass_matrix, tidy
from fracpde.fem.basis import NodalBasis, at_centres, bases
from fracpde.fem.data.coefficients import is_zero
from fracpde.fem.data.functionals import scattered
from fracpde.fem.data.sampling import Sample, is_jump
from fracpde.fem.domain import Domain
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.pointwise import PointwiseRate, integration_weights
from fracpde.fem.space import Elements
from fracpde.fem.terms.interface import Term
from fracpde.model.resolved import Piece
from fracpde.pointdata.reaction import Guard, Overwrite, nodal_reaction
from fracpde.pointdata.undershoot import lower_limits
from fracpde.system.terms import Reaction, Support

_TRIAL_TIMES = (0.0, 0.7, 1e3)


class Reactions(Term):
    def add_to(self, equation: EquationBuilder) -> None:
        for piece in self.model.reaction:
            if piece.entries[0].names.intersection(self.domain.compartments):
                # A `Reaction` reads the state at one node alone, and a compartment has a node of its own.
                cells = self.space.cells(piece.cells)
                for basis in bases(cells, cells.order(values=2), lumped=self.space.lumped):
                    rate = PointwiseRate(self.domain, piece.entries[0], basis)
                    rate.add_to(equation, self.model.name, integration_weights(basis))
            elif not is_zero(piece.entries):
                equation.reactions.append(_reaction(self.domain, piece))
                equation.depends_on(piece.entries, self.space.cells(piece.cells))


def _reaction(domain: Domain, piece: Piece) -> Reaction:
    space, initial = domain.space, domain.initial
    formula, cells = piece.entries[0], space.cells(piece.cells)
    if piece.cells is None and not space.extra:
        support, unknowns = None, np.arange(space.size)
    else:
        unknowns = np.unique(cells.unknowns)
        support = Support(unknowns, tidy(mass_matrix(cells)[:, unknowns]))
    nodes = space.node_of(unknowns)
    rows = {name: row for row, name in enumerate(initial) if name in formula.names}
    sample = Sample.of(at_centres(cells.vertices(nodes)), [formula])
    sample.at_start(formula, {name: initial[name][nodes] for name in rows})

    def sample_of(other: Piece) -> Sample:
        return scattered(other.entries[0], space.cells(other.cells))

    lowest = lower_limits(piece, domain.models, initial, sample_of, domain.compartments)
    on_jump = _nodes_on_jumps(formula, cells, list(rows))
    if has_jumps := on_jump.any():
        sides, side_nodes, weights = _sides(formula, cells, on_jump)
        sides.at_start(formula, {name: initial[name][side_nodes] for name in rows})
        columns = np.searchsorted(unknowns, space.unknown_of_node[side_nodes])
        targets, mean = _means(columns, weights)

        def on_jumps(part: Formula, guard: Guard) -> Overwrite:
            at_sides = guard(sides.bind(part))

            def overwrite(values: Array, state: Array, t: float) -> None:
                fields = {name: state[row, columns] for name, row in rows.items()}
                values[targets] = mean @ at_sides({"t": t, **fields})

            return overwrite

    return nodal_reaction(formula, sample, initial, lowest, support, on_jumps if has_jumps else None)


def _nodes_on_jumps(formula: Formula, cells: Elements, fields: Sequence[str]) -> Array:
    """For each node of the mesh, whether the cells around it disagree on the formula or on its arrays."""
    on_jump = np.zeros(cells.space.size, dtype=bool)
    if not formula.names - {"t", *fields}:
        return on_jump
    vertices = cells.vertices()
    on_nodes = Sample.of(at_centres(vertices), [formula])
    position = np.empty(len(on_jump), dtype=np.intp)
    position[vertices.nodes[:, 0]] = np.arange(len(vertices))
    on = _trials(formula, on_nodes, fields)
    for batch in cells.batches(1):
        nodes = batch.nodes.T
        inside, middle = (
            _trials(formula, Sample.of(points, [formula]), fields)
            for points in (NodalBasis(batch), at_centres(batch))
        )
        for key in on.keys() & inside.keys() & middle.keys():
            differs = is_jump(on[key][position[nodes]], inside[key].reshape(nodes.shape), middle[key])
            on_jump[nodes[differs]] = True
    return on_jump


def _trials(formula: Formula, sample: Sample, fields: Sequence[str]) -> dict[str | float, Array]:
    """Evaluate its arrays, and itself for trial fields. The initial ones are often zero and hide a jump."""
    trials: dict[str | float, Array] = {name: sample.variables[name] for name in formula.arrays}
    bound = sample.bind(formula)
    levels = {name: np.full(len(sample), 0.9 / (k + np.e)) for k, name in enumerate(fields)}
    for t in _TRIAL_TIMES if "t" in formula.names else _TRIAL_TIMES[:1]:
        with suppress(FracpdeError):  # A user's function need not be defined there.
            trials[t] = bound({**levels, "t": t}).copy()
    return trials


def _sides(formula: Formula, cells: Elements, on_jump: Array) -> tuple[Sample, Indices, Array]:
    """A point just inside each cell at each node on a jump, with that node and the point's weight."""
    samples, nodes, weights = [], [], []
    for batch in cells[np.flatnonzero(on_jump[cells.nodes].any(axis=1))].batches(1):
        basis, around = NodalBasis(batch), batch.nodes.T.ravel()
        variables = Sample.of(basis, [formula]).variables
        samples.append(Sample({name: values[on_jump[around]] for name, values in variables.items()}))
        nodes.append(around[on_jump[around]])
        weights.append(basis.weights.ravel()[on_jump[around]])
    return Sample.joined(samples), np.concatenate(nodes), np.concatenate(weights)


def _means(groups: Indices, weights: Array) -> tuple[Indices, Matrix]:
    """The distinct groups, and the matrix that takes the weighted mean of each."""
    distinct, rows = np.unique(groups, return_inverse=True)
    shares = weights / np.bincount(rows, weights)[rows]
    return distinct, tidy(csr_array((shares, (rows, np.arange(len(rows))))))
