"""The cell Péclet number, |v| h / (2 D degree), with h and D taken along the flow."""

from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import warn_of_inaccuracy
from fracpde.fem.basis import at_centres
from fracpde.fem.data.evaluator import Evaluator, Fields
from fracpde.fem.data.sampling import position
from fracpde.fem.space import NEGLIGIBLE, Elements, Space
from fracpde.fem.transport.dispersion import tangential
from fracpde.fem.transport.interface import Flow
from fracpde.fem.transport.local import LocalFlows
from fracpde.mesh.geometry import dot
from fracpde.model.resolved import FieldModel

PECLET = "the cell Peclet number"
"""These words mark the warning."""

RESOLVED = 1 + 1e-6
"""The largest Péclet number at which Galerkin's method does not oscillate, with room for rounding."""


class Peclet(NamedTuple):
    number: float
    point: tuple[float, ...]
    along: float
    """The largest number without regard to the transverse dispersion."""


class PecletNumbers:
    """Evaluates it at the centres of a batch of cells. The diffusivity is that of the start.

    It is at least `across` times the number that the transverse dispersion would give.
    """

    def __init__(
        self, cells: Elements, flows: list[Flow], model: FieldModel, initial: Fields, *, across: float
    ) -> None:
        self._across = across if cells.kind.dimension > 1 else 0.0
        self._basis, self._corners = at_centres(cells), at_centres(cells.straight())
        self._flows = LocalFlows(flows, model, self._basis)
        self._diffusivity = Evaluator(model.diffusivity, self._basis, cells.space.span)(initial, 0.0)

    def largest(self, fields: Fields, t: float) -> Peclet:
        vectors, dispersion = self._flows(fields, t)
        given = np.sum(vectors, axis=0)
        flow = tangential(given, self._corners)
        square = dot(flow, flow)
        crossings = np.abs(np.einsum("kc...,c...->k...", self._corners.gradients, flow)).sum(axis=0)  # 2|v|/h
        with np.errstate(all="ignore"):
            diffusivities = np.array([np.abs(_along(self._diffusivity, flow))] * 2)
            if dispersion is not None:
                along = _along(dispersion, flow)
                sideways = (np.trace(dispersion) - along) / (len(flow) - 1)
                diffusivities[0] += along
                diffusivities[1] = np.fmin(
                    diffusivities[0], (diffusivities[1] + np.abs(sideways)) / self._across
                )
            numbers = square / (crossings * diffusivities * self._basis.space.mesh.degree)
        plain, numbers = np.where(square > NEGLIGIBLE**2 * dot(given, given), numbers, 0)[:, 0]
        return Peclet(float(numbers.max()), tuple(self._basis.x[:, 0, numbers.argmax()]), float(plain.max()))


def warn_if_unresolved(peclet: Peclet, model: FieldModel, key: str, space: Space) -> bool:
    """Warn if the mesh is too coarse for the flow `key` without stabilisation. Tell whether it is."""
    if peclet.number <= RESOLVED:
        return False
    remedy = (
        f"Make the cells there {peclet.number:.3g} times shorter along the flow (mesh.refine halves them), "
        "or raise the diffusivity as much."
        if np.isfinite(peclet.number)
        else "Nothing diffuses along the flow there: give a diffusivity of at least |velocity| h / 2, "
        "where h is the length of a cell."
    )
    if not model.has_flux_memory:
        remedy += f" Or set stabilise = true{' and mesh.degree = 1' if space.mesh.degree == 2 else ''}."
    warn_of_inaccuracy(
        f"fields.{model.name}.{key}: {PECLET} reaches {peclet.number:.3g} at "
        f"{position(peclet.point)}. Above 1, the solution may oscillate around fronts. {remedy}"
    )
    return True


def _along(tensor: Array, flow: Array) -> Array:
    if tensor.ndim == 2:
        return tensor
    return np.einsum("a...,ab...,b...->...", flow, tensor, flow) / dot(flow, flow)
