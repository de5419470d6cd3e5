"""The integral, the mean or an extreme of a formula, over cells or facets."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.sparse import csr_array

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.expressions.linear import linear_parts
from fracpde.expressions.operations import Values
from fracpde.expressions.reduction import Reduction
from fracpde.expressions.tree import ZERO
from fracpde.fem.basis import Basis, bases
from fracpde.fem.domain import Domain
from fracpde.fem.space import Elements
from fracpde.pointdata.sample import Sample
from fracpde.system.equation import System
from fracpde.system.projected import Subspace
from fracpde.system.step import ProjectedStep, Step


class Reducer:
    """Takes a step to the value of a quantity. Extremes are those over the nodes."""

    def __init__(self, reduction: Reduction, domain: Domain, system: System) -> None:
        self._reduction, self._system, self._space = reduction, system, domain.space
        self._solved = {name: own.initial[name] for name, own in domain.solved.items()}
        self._rows = {equation.name: row for row, equation in enumerate(system.equations)}
        elements, formula = _elements(reduction, domain), reduction.formula
        self._is_integral = reduction.kind in ("integral", "mean")
        self._bases = list(self._points(elements))
        self._functions = [Sample.of(basis, [formula]).bind(formula) for basis in self._bases]
        self._projected: tuple[Subspace, Array] | None = None
        self._functional: Array | None = None
        if self._is_integral:
            # The shares of the ranks form a partition of unity, so cells that several hold count once.
            self._weights = [(b.weights * b.interpolate(self._space.owned)).ravel() for b in self._bases]
            measure = ranks.total(float(sum(map(np.sum, self._weights)))) if reduction.kind == "mean" else 1.0
            if not measure:
                raise InputError(
                    f'{reduction.place}.over: "{reduction.over}" has no extent. Use max instead.'
                )
            self._weights = [weights / measure for weights in self._weights]
            self._linearise(measure)

    @np.errstate(all="ignore")
    def __call__(self, step: Step) -> float:
        if self._functional is not None:
            return ranks.total(self._constant + self._linear_part(self._functional, step))
        parts = self._values(self._system.field_values(step.state), step.data_time)
        if self._is_integral:
            return ranks.total(float(sum(map(np.dot, self._weights, parts))))
        sign = 1 if self._reduction.kind == "max" else -1
        return sign * ranks.maximum(float(np.max([-np.inf, *((sign * part).max() for part in parts)])))

    def _points(self, elements: Elements) -> Iterator[Basis]:
        space, reduction = self._space, self._reduction
        if not len(elements):
            return
        if self._is_integral:  # With lumped masses, the integral of a field must still equal its total.
            order = 2 * space.mesh.degree + 2 + space.radial_power
            yield from bases(elements, order, lumped=space.lumped and not reduction.gradients)
        elif reduction.gradients or reduction.formula.arrays:  # These differ between the cells at a node.
            yield from (Basis(part, part.kind.nodes.T) for part in elements.batches(elements.nodes.shape[1]))
        else:
            yield from bases(elements.vertices(), 0)

    def _values(self, state: Array, t: float) -> Iterator[Array]:
        """Yield the formula at the points of each basis."""
        names, gradients = self._reduction.formula.names, self._reduction.gradients
        read = names | {field for field, _ in gradients.values()}
        order = self._space.unknown_of_node
        fields = self._solved | {name: state[row][order] for name, row in self._rows.items() if name in read}
        uniform = {name: state.ravel()[place.node] for name, place in self._system.components.singles.items()}
        for basis, function in zip(self._bases, self._functions, strict=True):
            local: dict[str, Values] = {"t": np.float64(t), **uniform}
            local |= {name: basis.interpolate(u).ravel() for name, u in fields.items() if name in names}
            local |= {name: _derivative(basis, fields[u], axis) for name, (u, axis) in gradients.items()}
            yield function(local)

    def _linearise(self, measure: float) -> None:
        """Turn an integral that is linear in the state into one product, which a projection keeps small."""
        formula, system = self._reduction.formula, self._system
        others = {"t", *system.components.singles, *self._solved, *self._reduction.gradients}
        _, slopes, rest = linear_parts(formula.node, self._rows)
        if formula.names & others or rest != ZERO or any(each.storage for each in system.equations):
            return
        functional = np.zeros((len(self._rows), self._space.size))
        for basis, (name, node) in product(self._bases, slopes.items()):
            density = Sample.of(basis, [formula]).bind(replace(formula, node=node))({}).reshape(basis.shape)
            np.add.at(functional[self._rows[name]], basis.element_dofs, basis.moments(density / measure))
        self._constant = float(sum(map(np.dot, self._weights, self._values(0 * functional, 0.0))))
        self._functional = np.concatenate([ranks.without_ghosts(row) for row in functional])
        self._bases, self._functions, self._weights = [], [], []

    def _linear_part(self, functional: Array, step: Step) -> float:
        if not isinstance(step, ProjectedStep):
            return float(functional @ step.state.ravel())
        subspace = step.combination.subspace
        if self._projected is None or self._projected[0] is not subspace:
            self._projected = subspace, subspace.products(csr_array(functional[None]))[0]
        return float(self._projected[1] @ np.concatenate(step.combination.coefficients))


def _elements(reduction: Reduction, domain: Domain) -> Elements:
    regions: Mapping = domain.space.mesh.regions
    if reduction.over is None or reduction.over in regions:
        return domain.space.cells(regions.get(reduction.over))
    facets = domain.space.mesh.boundaries[reduction.over]
    return domain.space.facets(facets.nodes, facets.owners)


def _derivative(basis: Basis, u: Array, axis: int) -> Array:
    """Return a component of the gradient at the points. On a facet it is that of the cell beside it."""
    space, elements = basis.space, basis.elements
    if axis >= space.span:
        return np.zeros(basis.shape).ravel()
    if elements.kind.name == space.mesh.cell_type:
        slopes = np.einsum("kqm,km->qm", basis.gradients[:, axis], u[elements.nodes.T])
        return np.broadcast_to(slopes, basis.shape).ravel()
    cells = space.cells(elements.owners)
    at_nodes = Basis(cells, cells.kind.nodes.T)
    slopes = _derivative(at_nodes, u, axis).reshape(at_nodes.shape)
    places = (cells.nodes[:, None, :] == elements.nodes[:, :, None]).argmax(axis=2)
    return (basis.values.T @ np.take_along_axis(slopes, places.T, axis=0)).ravel()
