"""The two things that a velocity needs beside its matrix: a fine enough mesh, and its flow across facets."""

from collections.abc import Mapping
from itertools import product

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import warn
from fracpde.fem import coefficients
from fracpde.fem.basis import Basis, at_centres, centre, dot, dual_basis, tangents_at
from fracpde.fem.sampling import position
from fracpde.fem.space import NEGLIGIBLE, Elements, Space, common_cells
from fracpde.model.resolved import FieldModel, Piece


def check_peclet_number(space: Space, model: FieldModel, initial: Mapping[str, Array]) -> None:
    """Warn where Galerkin's method will oscillate."""
    worst, point = 0.0, np.zeros(3)
    for flow, diffusivity in product(model.velocity, model.diffusivity or (None,)):
        cells = space.cells(common_cells(flow.cells, diffusivity.cells if diffusivity else None))
        for batch in cells.batches(1):
            numbers = _peclet_numbers(batch, flow, diffusivity, initial)
            if numbers.max() > worst:
                worst, point = numbers.max(), at_centres(batch).x[:, 0, numbers.argmax()]
    if worst > 1 + 1e-6:
        remedy = (
            f"Make the cells there {worst:.3g} times shorter along the flow (mesh.refine halves them), "
            "or raise the diffusivity as much."
            if np.isfinite(worst)
            else "Nothing diffuses along the flow there: give a diffusivity of at least |velocity| h / 2, "
            "where h is the length of a cell."
        )
        warn(
            f"fields.{model.name}.velocity: the cell Peclet number reaches {worst:.3g} at {position(point)}. "
            f"Above 1, the solution may oscillate around fronts. {remedy}"
        )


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


def inward_speed(flow: Piece, basis: Basis) -> Array:
    """−velocity · n at the points of some facets, where n leaves the owner and is tangent to it."""
    facets, space = basis.elements, basis.space
    owners = space.cells(facets.owners)
    local = (facets.nodes[:, :, None] == owners.nodes[:, None, :]).argmax(axis=2)
    X = np.einsum("jq,mja->aqm", basis.values, owners.kind.nodes[local])
    outward = np.einsum("ac...,a...->c...", tangents_at(owners, X), X - centre(owners.kind)[:, :, None])
    for tangent, dual in zip(basis.tangents, dual_basis(basis.tangents)[0], strict=True):
        outward = outward - tangent * dot(dual, outward)
    return -dot(coefficients.components(flow, basis), outward[: space.span]) / np.sqrt(dot(outward, outward))
