"""Mechanical dispersion on a batch of cells."""

import numpy as np

from fracpde.arrays import Array
from fracpde.fem.basis import Basis
from fracpde.fem.data.coefficients import locator, place_of
from fracpde.fem.data.evaluator import Evaluator
from fracpde.fem.data.sampling import refusal
from fracpde.model.dispersion import dispersion_tensor
from fracpde.model.resolved import Coefficient


class Dispersion:
    """The dispersivities at the points of a batch of cells."""

    def __init__(self, dispersivity: Coefficient, basis: Basis) -> None:
        triples = tuple(
            piece._replace(entries=(*piece.entries[:2], piece.entries[-1]), shape=(3,))
            for piece in dispersivity
        )
        self._basis, values = basis, Evaluator(triples, basis, 3)({}, 0.0)
        if (lowest := values.min(axis=0)).min() < 0:
            finding = f"is negative, {lowest.min():.6g} at {locator(basis)(int(lowest.argmin()))}"
            raise refusal(place_of(dispersivity[0]), finding, None, "Give lengths of 0 or more.")
        self._lengths = values

    def tensor(self, flow: Array) -> Array:
        """Return the tensor (coordinates, coordinates, points, elements) for these vectors."""
        return dispersion_tensor(tangential(flow, self._basis), self._lengths)


def tangential(vectors: Array, basis: Basis) -> Array:
    """Project vectors onto the cells, which changes them only on a surface or a line in space."""
    span = basis.space.span
    if basis.elements.kind.dimension == span:
        return vectors
    return np.einsum("ac...,ad...,d...->c...", basis.tangents[:, :span], basis.metric[0][:, :span], vectors)
