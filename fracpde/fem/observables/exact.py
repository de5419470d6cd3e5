"""Errors against an exact solution."""

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array
from fracpde.expressions.formula import Formula
from fracpde.fem.basis import Basis, at_centres, bases
from fracpde.fem.contacts.placement import on_own_side
from fracpde.fem.data.functionals import random_centres
from fracpde.fem.data.sampling import Sample, evaluate
from fracpde.fem.domain import Domain
from fracpde.fem.space import Space
from fracpde.model.resolved import Coefficient


def check_exact(space: Space, exact: Coefficient) -> None:
    """Evaluate the exact solution once, so that a mistake in it is reported before the run."""
    for piece in exact:
        cells = space.cells(piece.cells)
        if len(cells):
            evaluate(piece.entries[0], random_centres(cells))
            evaluate(piece.entries[0], at_centres(cells.vertices()))


def error_norms(domain: Domain, field: str, exact: Coefficient, u: Array, t: float) -> dict[str, float]:
    """The L² norm of the error, and the largest error at a node. `u` is in the mesh's order."""
    space, square, largest = domain.space, 0.0, 0.0
    for piece in exact:
        formula, cells = piece.entries[0], space.cells(piece.cells)
        if len(cells):
            nodes = on_own_side(domain.cut, field, cells)
            largest = max(largest, np.abs(_error(formula, nodes, u, t)).max())
        for basis in bases(cells, 2 * space.mesh.degree + 2 + space.radial_power):
            square += np.sum(
                _error(formula, basis, u, t) ** 2 * basis.weights * basis.interpolate(space.owned)
            )
    return {"l2": float(np.sqrt(ranks.total(square))), "max": ranks.maximum(float(largest))}


def _error(formula: Formula, basis: Basis, u: Array, t: float) -> Array:
    if t == 0:
        return basis.interpolate(u) - evaluate(formula, basis)
    sample = Sample.of(basis, [formula])
    values = sample.bind(formula)({"t": np.float64(t)})
    sample.require_finite(values, formula.place, t)
    return basis.interpolate(u) - values.reshape(basis.shape)
