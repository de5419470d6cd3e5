"""The Darcy flux: at the points of a batch, and for the frames at the nodes."""

import numpy as np

from fracpde.arrays import Array
from fracpde.fem.basis import Basis, bases
from fracpde.fem.data.evaluator import Evaluator, Fields
from fracpde.fem.domain import REMAINDER, Domain
from fracpde.fem.transport.interface import Vectors
from fracpde.model.resolved import FieldModel


class NodalFlux:
    """The mean of −diffusivity ∇head over the cells around each node, weighted by their volumes.

    Args:
        domain: The domain of all fields.
        head: The name of a field that carries others.
    """

    def __init__(self, domain: Domain, head: str) -> None:
        self._domain, self._head = domain.solved.get(head, domain), head
        self._is_constant = head in domain.solved
        self._last: Array | None = None

    def __call__(self, fields: Fields, t: float) -> Array:
        """Return the vectors, with shape (nodes, 3). The result is read, never written to."""
        if self._last is None or not self._is_constant:
            self._last = self._mean(self._domain.initial if self._is_constant else fields, t)
        return self._last

    @np.errstate(all="ignore")
    def _mean(self, fields: Fields, t: float) -> Array:
        space, model = self._domain.space, self._domain.models[self._head]
        sums, volumes = np.zeros((3, len(space.mesh.points))), np.zeros(len(space.mesh.points))
        for basis in bases(space.cells(), 1, lumped=True):
            nodes = basis.elements.nodes.T
            for total, component in zip(sums, darcy_flux(model, basis)(fields, t), strict=False):
                np.add.at(total, nodes, basis.weights * component)
            np.add.at(volumes, nodes, basis.weights)
        return np.ascontiguousarray((sums / np.where(volumes > 0, volumes, 1)).T)


def darcy_flux(head: FieldModel, basis: Basis) -> Vectors:
    """Return the function that gives −diffusivity ∇head at the points of a batch."""
    conductivity = Evaluator(head.diffusivity, basis, basis.space.span)

    def flux(fields: Fields, t: float) -> Array:
        nodes = basis.elements.nodes.T
        parts = (fields[name][nodes] for name in (head.name, head.name + REMAINDER) if name in fields)
        # Differences keep their digits where the head is large and nearly level.
        gradient = np.einsum("kcqm,km->cqm", basis.gradients, sum(nodal - nodal[0] for nodal in parts))
        values = conductivity(fields, t)
        if values.ndim == 2:
            return -np.maximum(values, 0) * gradient
        return -np.einsum("ab...,b...->a...", values, gradient)

    return flux
