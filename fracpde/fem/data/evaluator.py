"""A coefficient at the points of a batch, for any time and any values of the fields."""

from collections.abc import Mapping

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.expressions.formula import Formula
from fracpde.fem.basis import Basis
from fracpde.fem.data.sampling import Sample, Variables
from fracpde.model.resolved import Coefficient, Piece

Fields = Mapping[str, Array]
"""The values of fields at the mesh's nodes, by name."""


class Evaluator:
    """Evaluates a coefficient to an array (..., points, elements), which is zero where it has no piece.

    `span` is the number of components that are kept along each axis of a vector or tensor. If only some
    pieces are tensors, the scalar ones become multiples of the identity.
    """

    def __init__(self, coefficient: Coefficient, basis: Basis, span: int = 0) -> None:
        rank = max((len(piece.shape) for piece in coefficient), default=0)
        self._shape, self._span = (span,) * rank + basis.shape, span
        self._parts: list[tuple[Indices | slice, _PieceValues]] = []
        for piece in coefficient:
            if piece.cells is None:
                self._parts.append((slice(None), _PieceValues(piece, basis)))
            elif len(inside := np.flatnonzero(np.isin(basis.elements.owners, piece.cells))):
                self._parts.append((inside, _PieceValues(piece, Basis(basis.elements[inside], basis.X))))

    @classmethod
    def of(cls, formula: Formula, basis: Basis) -> "Evaluator":
        return cls((Piece(None, (formula,)),), basis)

    def __call__(self, fields: Fields, t: float) -> Array:
        result = np.zeros(self._shape)
        for elements, part in self._parts:
            values = part(fields, t)
            if values.ndim < result.ndim:
                values = np.eye(self._span)[:, :, None, None] * values
            # A flat mesh with noise in z spans three coordinates, and its data may have only two.
            kept = tuple(slice(min(self._span, length)) for length in values.shape[:-2])
            result[kept][..., elements] = values[kept]
        return result


class _PieceValues:
    def __init__(self, piece: Piece, basis: Basis) -> None:
        self._piece, self._basis = piece, basis
        self._names = frozenset().union(*(entry.names for entry in piece.entries))
        if self._names:
            self._sample = Sample.of(basis, piece.entries)
            self._functions = [self._sample.bind(entry) for entry in piece.entries]

    def __call__(self, fields: Fields, t: float) -> Array:
        shape, entries = self._piece.shape, self._piece.entries
        if not self._names:
            return np.reshape(np.array([entry.constant for entry in entries]), (*shape, 1, 1))
        local: Variables = {
            name: self._basis.interpolate(u).ravel() for name, u in fields.items() if name in self._names
        }
        with np.errstate(all="ignore"):
            if t == 0:
                values = [self._sample.at_start(entry, local) for entry in entries]
            else:
                values = [function({**local, "t": np.float64(t)}) for function in self._functions]
                for entry, part in zip(entries, values, strict=True):
                    self._sample.require_finite(part, entry.place, t)
        return np.reshape(values, shape + self._basis.shape)
