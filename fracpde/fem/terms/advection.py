"""Advection by a given velocity: ∫ v (velocity · ∇u) on the left side."""

from collections.abc import Iterator, Mapping
from functools import partial
from itertools import product

import numpy as np

from fracpde.arrays import Array, Matrix
from fracpde.errors import warn
from fracpde.fem.assembly import total
from fracpde.fem.balance import Balance
from fracpde.fem.basis import Basis, at_centres, bases, centre, dot, dual_basis, tangents_at
from fracpde.fem.data import coefficients
from fracpde.fem.data.sampling import position
from fracpde.fem.forms import assemble
from fracpde.fem.space import NEGLIGIBLE, Elements, common_cells
from fracpde.fem.terms.interface import Term
from fracpde.model.resolved import Piece


class Advection(Term):
    def matrices(self) -> Iterator[Matrix]:
        for piece in self.model.velocity:
            coefficients.check_components(piece, self.space)
            cells = self.space.cells(piece.cells)
            order = cells.order(values=1, gradients=1, data=coefficients.data_degree(piece.entries, 2))
            yield total((_matrix(piece, basis) for basis in bases(cells, order)), self.space.size)

    def check(self, start: Mapping[str, Array]) -> None:
        """Warn where the mesh is too coarse for the flow, so that Galerkin's method oscillates."""
        worst, point = 0.0, np.zeros(3)
        for flow, diffusivity in product(self.model.velocity, self.model.diffusivity or (None,)):
            cells = self.space.cells(common_cells(flow.cells, diffusivity.cells if diffusivity else None))
            for batch in cells.batches(1):
                numbers = _peclet_numbers(batch, flow, diffusivity, self.domain.initial)
                if numbers.max() > worst:
                    worst, point = numbers.max(), at_centres(batch).x[:, 0, numbers.argmax()]
        if worst > 1 + 1e-6:
            remedy = (
                f"Make the cells there {worst:.3g} times shorter along the flow (mesh.refine halves them), "
                "or raise the diffusivity as much."
                if np.isfinite(worst)
                else "Nothing diffuses along the flow there: give a diffusivity of at least "
                "|velocity| h / 2, where h is the length of a cell."
            )
            warn(
                f"fields.{self.model.name}.velocity: the cell Peclet number reaches {worst:.3g} at "
                f"{position(point)}. Above 1, the solution may oscillate around fronts. {remedy}"
            )

    def add_to_balance(self, balance: Balance) -> None:
        for piece in self.model.velocity:
            outer = self.surface.outer
            if piece.cells is not None:
                outer = outer[np.isin(self.surface.facets.owners[outer], piece.cells)]
            balance.of_state += balance.weighted(outer, partial(_inward_speed, piece), lumped=False)


def _matrix(piece: Piece, basis: Basis) -> Matrix:
    velocity = coefficients.components(piece, basis).mT
    return assemble(lambda u, v: v.value * dot(velocity, u.grad), basis)


def _peclet_numbers(cells: Elements, flow: Piece, piece: Piece | None, initial: Mapping[str, Array]) -> Array:
    """|v| h / (2 D degree), with h and D taken along the flow."""
    basis, corners = at_centres(cells), at_centres(cells.straight())
    span = cells.space.span
    given = coefficients.components(flow, basis)
    tangents, dual = corners.tangents[:, :span], corners.metric[0][:, :span]
    along = np.einsum("ac...,ad...,d...->c...", tangents, dual, given)
    square = dot(along, along)
    crossings = np.abs(np.einsum("kc...,c...->k...", corners.gradients, along)).sum(axis=0)  # 2 |v| / h
    diffusivity = coefficients.diffusivity(piece, basis, initial) if piece else np.zeros(basis.shape)
    if diffusivity.ndim > 2:
        diffusivity = np.einsum("a...,ab...,b...->...", along, diffusivity, along) / square
    numbers = square / (crossings * np.abs(diffusivity) * cells.space.mesh.degree)
    return np.where(square > NEGLIGIBLE**2 * dot(given, given), numbers, 0)[0]


def _inward_speed(flow: Piece, basis: Basis) -> Array:
    """−velocity · n on some facets, where n is the outward normal within the facet's cell."""
    facets, space = basis.elements, basis.space
    owners = space.cells(facets.owners)
    local = (facets.nodes[:, :, None] == owners.nodes[:, None, :]).argmax(axis=2)
    X = np.einsum("jq,mja->aqm", basis.values, owners.kind.nodes[local])
    outward = np.einsum("ac...,a...->c...", tangents_at(owners, X), X - centre(owners.kind)[:, :, None])
    for tangent, dual in zip(basis.tangents, dual_basis(basis.tangents)[0], strict=True):
        outward = outward - tangent * dot(dual, outward)
    return -dot(coefficients.components(flow, basis), outward[: space.span]) / np.sqrt(dot(outward, outward))
