"""A term of a memory law whose order or weight depends on position or time, on elements."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.expressions.formula import Formula
from fracpde.fem.basis import Basis, at_centres, bases
from fracpde.fem.data.coefficients import locator
from fracpde.fem.data.sampling import Sample, evaluate
from fracpde.fem.space import Elements
from fracpde.memory.kernel import Kernel
from fracpde.model.resolved import VaryingTerm
from fracpde.pointdata.varying_law import interpolated_orders, is_uniform, kernel_in_time, require_in_range


def at_points(
    formula: Formula, cells: Elements, quadrature: int, *, is_order: bool, lumped: bool = True
) -> Array:
    """Return the checked values of an order or a weight at the quadrature points, shape (points, cells)."""
    parts = []
    for basis in bases(cells, quadrature, lumped=lumped and cells.space.lumped):
        parts.append(values := evaluate(formula, basis))
        require_in_range(formula, values, locator(basis), is_order=is_order)
    return np.hstack(parts)


def constant_orders(
    term: VaryingTerm, cells: Elements, quadrature: int
) -> Iterator[tuple[float, Indices, Callable[[Basis], Array]]]:
    """Yield each constant order α_j, the numbers of the cells where it acts, and its density weight · ℓ_j."""

    def density(of_values: Callable[[Array, Array], Array], basis: Basis) -> Array:
        return of_values(evaluate(term.order, basis), evaluate(term.weight, basis))

    orders = at_points(term.order, cells, quadrature, is_order=True)
    weights = at_points(term.weight, cells, quadrature, is_order=False)
    for order, inside, of_values in interpolated_orders(term, orders, weights):
        yield order, cells.owners[inside.any(axis=0)], partial(density, of_values)


def variable_kernel(term: VaryingTerm, cells: Elements, unknowns: Indices) -> Kernel:
    """Return the kernel of a term that changes with time, at these unknowns of the cells."""
    points = cells.vertices(cells.nodes[0, :1] if is_uniform(term) else cells.space.node_of(unknowns))
    return kernel_in_time(term, Sample.of(at_centres(points), [term.order, term.weight]))
