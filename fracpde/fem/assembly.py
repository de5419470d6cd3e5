"""Sparse matrices from scikit-fem forms, summed batch by batch."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.sparse import csr_array, diags_array, sparray

from fracpde.arrays import Array, Indices, Matrix
from fracpde.fem.basis import Basis, at_centres, bases
from fracpde.fem.data import coefficients
from fracpde.fem.forms import ShapeFunction, assemble
from fracpde.fem.space import Elements, Space
from fracpde.mesh.geometry import dot
from fracpde.model.resolved import Piece
from fracpde.support.reuse import reused

Density = Callable[[Basis], Array]


def mass_matrix(elements: Elements, density: Density | None = None, order: int | None = None) -> Matrix:
    """∫ density u v, lumped if the space is."""
    order = order or elements.order(values=2, data=int(density is not None))
    if density is None:
        return reused("mass", (order, *elements.identity), lambda: _mass_matrix(elements, None, order))
    return _mass_matrix(elements, density, order)


def _mass_matrix(elements: Elements, density: Density | None, order: int) -> Matrix:
    space = elements.space
    batches = bases(elements, order, lumped=space.lumped)
    if space.lumped:
        diagonal = np.zeros(space.size)
        for basis in batches:
            weights = basis.weights * density(basis) if density else basis.weights
            np.add.at(diagonal, basis.element_dofs.ravel(), weights.ravel())
        return tidy(diags_array(diagonal))

    def part(basis: Basis) -> Matrix:
        factor = density(basis).T if density else 1.0
        return assemble(lambda u, v: u.value * v.value * factor, basis)

    return _symmetric(total(map(part, batches), space.size))


def carrier_order(space: Space) -> int:
    """Return the order of quadrature that a head shares with the fields that it carries."""
    return space.cells().order(values=1, gradients=2, data=int(space.mesh.degree == 1))


def diffusion_matrix(space: Space, piece: Piece | None = None, order: int | None = None) -> Matrix:
    """∫ ∇v · D ∇u over the piece; without one, D = 1 everywhere."""
    elements = space.cells(piece.cells if piece else None)
    order = order or elements.order(gradients=2, data=coefficients.data_degree(piece.entries) if piece else 0)
    value = coefficients.uniform_value((piece._replace(cells=None),)) if piece else 1.0
    if value is None or value <= 0:
        return _diffusion_matrix(elements, piece, order)
    unit = reused("diffusion", (order, *elements.identity), lambda: _diffusion_matrix(elements, None, order))
    return value * unit if piece else unit


def _diffusion_matrix(elements: Elements, piece: Piece | None, order: int) -> Matrix:
    def part(basis: Basis) -> Matrix:
        diffusivity = coefficients.diffusivity(piece, basis).mT if piece else np.ones(())
        return assemble(lambda u, v: diffusion_form(diffusivity, u, v), basis)

    return without_rounding(_symmetric(total(map(part, bases(elements, order)), elements.space.size)))


def diffusion_form(diffusivity: Array, u: ShapeFunction, v: ShapeFunction) -> Array:
    if diffusivity.ndim < 4:
        return diffusivity * dot(u.grad, v.grad)
    return dot(np.einsum("ab...,b...->a...", diffusivity, u.grad), v.grad)


def neighbours(elements: Elements) -> Matrix:
    """A positive entry for each pair of nodes that share an element."""
    incidences = (at_centres(batch).spread(np.ones((1, 1, 1))) for batch in elements.batches(1))
    space = elements.space
    graph = total((incidence @ incidence.T for incidence in incidences), space.size)
    return tidy(graph + at_extra_nodes(space, np.ones(space.extra))) if space.extra else graph


def at_extra_nodes(space: Space, values: Array) -> Matrix:
    """Return the diagonal matrix with these values at the nodes of the compartments."""
    unknowns = space.unknown_of_node[len(space.mesh.points) :]
    return csr_array((values, (unknowns, unknowns)), shape=(space.size, space.size))


def total(parts: Iterable[sparray], size: int) -> Matrix:
    """Sum the matrices pairwise, which bounds both time and memory."""
    stack: list[Matrix] = []
    for count, part in enumerate(parts, start=1):
        stack.append(csr_array(part))
        while count % 2 == 0:
            stack.append(stack.pop() + stack.pop())
            count //= 2
    while len(stack) > 1:
        stack.append(stack.pop() + stack.pop())
    return tidy(stack[0] if stack else csr_array((size, size)))


def tidy(matrix: sparray) -> Matrix:
    """Compressed rows with sorted 32-bit indices."""
    result = csr_array(matrix)
    result.sum_duplicates()
    if max(result.nnz, *result.shape) < 2**31:
        result.indices = result.indices.astype(np.int32, copy=False)
        result.indptr = result.indptr.astype(np.int32, copy=False)
    return result


def renumbered(matrix: Matrix, order: Indices) -> Matrix:
    def positions() -> Matrix:
        numbered = csr_array((np.arange(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
        return tidy(numbered[order][:, order])

    moved = reused("renumbering", (matrix.indptr, matrix.indices, order), positions)
    return csr_array((matrix.data[moved.data], moved.indices.copy(), moved.indptr.copy()), matrix.shape)


def _symmetric(matrix: Matrix) -> Matrix:
    """Remove the asymmetry that rounding leaves, so that solvers recognise a symmetric matrix."""
    return tidy((matrix + matrix.T) * 0.5)


def without_rounding(matrix: Matrix) -> Matrix:
    """Drop couplings below the rounding of both their diagonal entries, as across right angles."""
    floor = 16 * np.finfo(float).eps * matrix.diagonal()
    limit = np.minimum(np.repeat(floor, np.diff(matrix.indptr)), floor[matrix.indices])
    matrix.data[np.abs(matrix.data) <= limit] = 0
    matrix.eliminate_zeros()
    return matrix.copy()
