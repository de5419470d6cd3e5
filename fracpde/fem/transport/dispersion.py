"""Mechanical dispersion: the tensor a_T |v| I + (a_L − a_T) v vᵀ / |v|."""

import numpy as np

from fracpde.arrays import Array
from fracpde.fem.basis import Basis
from fracpde.fem.data.coefficients import locator, place_of
from fracpde.fem.data.evaluator import Evaluator
from fracpde.fem.data.sampling import refusal
from fracpde.mesh.geometry import dot
from fracpde.model.resolved import Coefficient


class Dispersion:
    """The dispersivities at the points of a batch of cells."""

    def __init__(self, dispersivity: Coefficient, basis: Basis) -> None:
        self._basis, values = basis, Evaluator(dispersivity, basis, 2)({}, 0.0)
        if (lowest := values.min(axis=0)).min() < 0:
            finding = f"is negative, {lowest.min():.6g} at {locator(basis)(int(lowest.argmin()))}"
            raise refusal(place_of(dispersivity[0]), finding, None, "Give lengths of 0 or more.")
        self._along, self._across = values

    def tensor(self, flow: Array) -> Array:
        """Return the tensor (coordinates, coordinates, points, elements) for these vectors."""
        flow = tangential(flow, self._basis)
        speed = np.sqrt(dot(flow, flow))
        direction = flow / np.where(speed > 0, speed, 1)
        identity = np.eye(len(flow))[:, :, None, None]
        return identity * (self._across * speed) + (self._along - self._across) * flow[:, None] * direction


def tangential(vectors: Array, basis: Basis) -> Array:
    """Project vectors onto the cells, which changes them only on a surface or a line in space."""
    span = basis.space.span
    if basis.elements.kind.dimension == span:
        return vectors
    return np.einsum("ac...,ad...,d...->c...", basis.tangents[:, :span], basis.metric[0][:, :span], vectors)
