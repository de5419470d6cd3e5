"""Flows that the user gives as a formula: `velocity` and `drift`."""

from collections.abc import Iterator

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.expressions.formula import Formula
from fracpde.fem.basis import Basis, centre, dual_basis, tangents_at
from fracpde.fem.boundary import facet_basis, of_kind
from fracpde.fem.data import coefficients
from fracpde.fem.data.evaluator import Evaluator, Fields
from fracpde.fem.domain import Domain
from fracpde.fem.space import Elements, concatenate
from fracpde.fem.transport.interface import Exchange, FlowMatrix, Opening, Vectors
from fracpde.mesh.geometry import dot
from fracpde.pointdata.pattern import Pattern


class _GivenFlow:
    key: str
    injects = False

    def __init__(self, domain: Domain, name: str, open_facets: Indices) -> None:
        space, surface = domain.space, domain.surface
        self._space, self._pieces = space, domain.models[name].coefficients[self.key]
        for piece in self._pieces:
            coefficients.check_components(piece, space)
        entries = [entry for piece in self._pieces for entry in piece.entries]
        names = frozenset().union(*(entry.names for entry in entries))
        self.reads = names.intersection(domain.models)
        self.is_constant = not self.reads and "t" not in names
        self.order = space.cells().order(values=1, gradients=1, data=coefficients.data_degree(entries, 2))
        self.columns: dict[str, Indices] = {}
        facets = np.intersect1d(open_facets, surface.outer)
        self._opening = Opening.of_facets(surface, facets, domain.patches[name])
        self.openings = [self._opening]
        if len(facets):
            elements = surface.facets[facets]
            self._boundary = facet_basis(elements)
            self._normals = outward_normals(self._boundary)
            self._on_boundary = self.vectors(self._boundary)

    def data(self) -> Iterator[tuple[Formula, Elements]]:
        for piece in self._pieces:
            yield from ((entry, self._space.cells(piece.cells)) for entry in piece.entries)

    def formulas(self) -> Iterator[Formula]:
        return (formula for formula, _ in self.data())

    def vectors(self, basis: Basis) -> Vectors:
        return Evaluator(self._pieces, basis, self._space.span)

    def _through_boundary(self, fields: Fields, t: float) -> tuple[Array, Array]:
        """Return ∫ −v·n φ for each entry of the opening, and the same over the part where v enters."""
        if not self._opening.unknowns.size:
            return np.zeros(0), np.zeros(0)
        basis = self._boundary
        inward = -dot(self._on_boundary(fields, t), self._normals) * basis.weights
        return (basis.values @ inward).ravel(), (basis.values @ np.maximum(inward, 0)).ravel()


class Velocity(_GivenFlow):
    """The term v · ∇u. It crosses every boundary, and without `incoming` brings in the u that is there."""

    key = "velocity"

    def __init__(self, domain: Domain, name: str) -> None:
        super().__init__(domain, name, domain.surface.outer)
        self._interfaces = []
        for side in (side for _, joints in domain.cut.membranes[name] for side in joints):
            facets = domain.space.facets(side.nodes, side.owners)
            basis = facet_basis(facets)
            self._interfaces.append((basis, outward_normals(basis), self.vectors(basis)))

    def operator(
        self, advective: Array, pattern: Pattern, fields: Fields, t: float, lumping: float
    ) -> FlowMatrix:
        water, inward = self._through_boundary(fields, t)
        entering, advective = np.zeros_like(water), advective.copy()
        for inlet in self._opening.inlets:
            entering[inlet.entries] = inward[inlet.entries]
        advective[pattern.diagonal] += self._opening.to_nodes(entering, pattern.size)
        # The law of an interface concerns the total flux. Without this term, a jump would make or lose mass.
        for basis, normals, vectors in self._interfaces:
            outward = basis.moments(dot(vectors(fields, t), normals))
            advective[pattern.diagonal] -= np.bincount(
                basis.element_dofs.ravel(), outward.ravel(), pattern.size
            )
        return FlowMatrix(advective, [Exchange(self._opening, water, entering)], not self.reads)


class Drift(_GivenFlow):
    """The term ∇·(v u). It crosses only the boundaries that have `outflow` or `incoming`."""

    key = "drift"

    def __init__(self, domain: Domain, name: str) -> None:
        patches = [*of_kind(domain.patches[name], "outflow"), *of_kind(domain.patches[name], "incoming")]
        super().__init__(domain, name, concatenate(patch.facets for patch in patches))

    def operator(
        self, advective: Array, pattern: Pattern, fields: Fields, t: float, lumping: float
    ) -> FlowMatrix:
        water, entering = self._through_boundary(fields, t)
        matrix = -advective[pattern.transposed]
        matrix[pattern.diagonal] += self._opening.to_nodes(entering - water, pattern.size)
        return FlowMatrix(matrix, [Exchange(self._opening, water, entering)], not self.reads)


def outward_normals(basis: Basis) -> Array:
    """Return the unit normal on some facets. It leaves each facet's cell and is tangent to that cell."""
    facets, space = basis.elements, basis.space
    owners = space.cells(facets.owners)
    local = (facets.nodes[:, :, None] == owners.nodes[:, None, :]).argmax(axis=2)
    X = np.einsum("jq,mja->aqm", basis.values, owners.kind.nodes[local])
    outward = np.einsum("ac...,a...->c...", tangents_at(owners, X), X - centre(owners.kind)[:, :, None])
    for tangent, dual in zip(basis.tangents, dual_basis(basis.tangents)[0], strict=True):
        outward = outward - tangent * dot(dual, outward)
    return outward[: space.span] / np.sqrt(dot(outward, outward))
