"""The flows of one field on a batch of cells, and their element matrices."""

import numpy as np

from fracpde.arrays import Array
from fracpde.fem.basis import Basis
from fracpde.fem.data.evaluator import Fields
from fracpde.fem.transport.dispersion import Dispersion
from fracpde.fem.transport.interface import Flow
from fracpde.model.resolved import FieldModel


class LocalFlows:
    def __init__(self, flows: list[Flow], model: FieldModel, basis: Basis) -> None:
        self.basis, self._vectors = basis, [flow.vectors(basis) for flow in flows]
        self._dispersion = Dispersion(model.dispersivity, basis) if model.dispersivity else None
        # A drift beside a flow of water, such as settling, does not stir the water.
        self._stirring = [k for k, flow in enumerate(flows) if flow.key != "drift"] or [0]

    def __call__(self, fields: Fields, t: float) -> tuple[list[Array], Array | None]:
        """Return the vectors of each flow at the points, and the tensor of dispersion if there is one."""
        vectors = [function(fields, t) for function in self._vectors]
        if self._dispersion is None:
            return vectors, None
        return vectors, self._dispersion.tensor(np.sum([vectors[k] for k in self._stirring], axis=0))

    def advection(self, vectors: Array) -> Array:
        """Return ∫ φ_i v · ∇φ_j for each element, shape (i, j, elements)."""
        basis = self.basis
        if basis.gradients.shape[2] == 1:
            moments = basis.values @ (vectors * basis.weights)
            return np.einsum("cim,jcm->ijm", moments, basis.gradients[:, :, 0])
        slopes = np.einsum("jcqm,cqm->jqm", basis.gradients, vectors * basis.weights)
        return (basis.values @ slopes).swapaxes(0, 1)

    def crossing(self, vectors: Array) -> Array:
        """Return ∫ φ_i |v · ∇φ_j| for each element."""
        basis = self.basis
        slopes = np.abs((basis.gradients * vectors).sum(axis=1)) * basis.weights
        return (basis.values @ slopes).swapaxes(0, 1)

    def diffusion(self, tensor: Array) -> Array:
        """Return ∫ ∇φ_i · tensor ∇φ_j for each element."""
        gradients, weighted = self.basis.gradients, tensor * self.basis.weights
        if gradients.shape[2] == 1:
            weighted = weighted.sum(axis=2, keepdims=True)
        return np.einsum("iaqm,jaqm->ijm", gradients, np.einsum("abqm,jbqm->jaqm", weighted, gradients))
