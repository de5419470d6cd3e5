"""Formulas, evaluated at the points of a basis and checked."""

from collections.abc import Mapping

import numpy as np

from fracpde.arrays import Array
from fracpde.expressions.formula import Formula
from fracpde.fem.basis import Basis, NodalBasis
from fracpde.pointdata.sample import Sample, Variables, position, refusal

__all__ = ["Sample", "Variables", "evaluate", "finite_values", "is_jump", "position", "refusal"]

_SMALLEST_JUMP = 1e-2
"""Relative to the variation within the cell. To miss a smaller one costs no more than interpolation does."""


def evaluate(formula: Formula, basis: Basis, fields: Mapping[str, Array] | None = None) -> Array:
    """Its checked values at the start, shape (points, elements). `fields` are values at the mesh's nodes."""
    if formula.constant is not None:
        return np.broadcast_to(float(formula.constant), basis.shape)
    local = {
        name: basis.interpolate(u).ravel() for name, u in (fields or {}).items() if name in formula.names
    }
    if isinstance(basis, NodalBasis):
        # A pole on a node would be finite just beside it, and absurdly large.
        Sample.of(basis.on_nodes(), [formula]).at_start(formula, local)
    return Sample.of(basis, [formula]).at_start(formula, local).reshape(basis.shape)


def finite_values(formula: Formula, basis: Basis, t: float = 0.0) -> Array:
    """Return its values without a check, with zeros for those that are not finite."""
    values = Sample.of(basis, [formula]).bind(formula)({"t": np.float64(t)}).reshape(basis.shape)
    return np.where(np.isfinite(values), values, 0)


def is_jump(on: Array, inside: Array, middle: Array) -> Array:
    """From values on the nodes of cells, just inside from them (both: nodes, cells), and at their centres."""
    variation = np.abs(inside - middle).max(axis=0)
    return np.abs(inside - on) > _SMALLEST_JUMP * variation + 8 * np.finfo(float).eps * np.abs(on)
