"""The matrix of all that carries and disperses one field, at one time."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array, Indices, Matrix
from fracpde.fem.assembly import neighbours
from fracpde.fem.basis import bases
from fracpde.fem.data.coefficients import reads
from fracpde.fem.data.evaluator import Fields
from fracpde.fem.domain import Domain
from fracpde.fem.transport.interface import Exchange, Flow
from fracpde.fem.transport.local import LocalFlows
from fracpde.fem.transport.peclet import RESOLVED, Peclet, PecletNumbers
from fracpde.pointdata.pattern import Pattern
from fracpde.pointdata.upwinding import EdgeGeometry, Upwinding, discrete_upwinding

_FULL_UPWINDING = 1.25
"""In a changing flow, upwinding begins at a Péclet number of 1 and is complete at this one."""
_TRANSVERSE_WEIGHT = 2 / 3
"""Up to a transverse Péclet number of 3/2, the side of a plume undershoots by less than 2%."""
_DIFFERENCE = 1e-4


class Assembled(NamedTuple):
    matrix: Matrix
    """Advection, dispersion, openings and upwinding, for the left side."""
    upwinding: Upwinding | None
    """The added diffusion, or None if there is none."""
    exchanges: list[Exchange]
    peclet: Peclet
    is_final: bool


class Integrals(NamedTuple):
    """The costly part of an assembly, as entries of the pattern."""

    dispersion: Array
    advection: list[Array]
    """∫ φ_i v · ∇φ_j for each flow."""
    peclet: Peclet


class TransportOperator:
    """`others` is the rest of the field's constant matrix if the operator is to be stabilised, else None."""

    is_lumped = False

    def __init__(self, domain: Domain, name: str, flows: list[Flow], others: Matrix | None) -> None:
        self._domain, self._model, self._flows = domain, domain.models[name], flows
        self.pattern = Pattern(neighbours(domain.space.cells()))
        self._others = None if others is None else self.pattern.entries(others)
        # The Péclet number knows neither a diffusivity that changes nor the speed of a nonlinear wave.
        self.is_nonlinear = any(reads(piece, [name]) for piece in self._model.drift)
        self.is_always_limited = self.is_nonlinear or any(
            reads(piece, ["t", *domain.models]) for piece in self._model.diffusivity
        )
        self.bounds_a_well = others is not None and any(flow.injects for flow in flows)
        """Whether it is to keep the plume of a well bounded, which is as narrow as the mesh allows."""
        across = 0.0 if others is None else 1.0 if self.bounds_a_well else _TRANSVERSE_WEIGHT
        self._batches: Iterable[tuple[LocalFlows, Indices]] = self._local_flows()
        self._peclet: Iterable[PecletNumbers] = (
            PecletNumbers(batch, flows, self._model, domain.initial, across=across)
            for batch in domain.space.cells().batches(1)
        )
        # A constant operator is assembled once, and holds only one batch at a time.
        if not all(flow.is_constant for flow in flows):
            self._batches, self._peclet = list(self._batches), list(self._peclet)

    def integrate(self, fields: Fields, t: float) -> Integrals:
        pattern = self.pattern
        entries, *advective = np.zeros((1 + len(self._flows), pattern.count))
        for local, positions in self._batches:
            vectors, dispersion = local(fields, t)
            for target, flow_vectors in zip(advective, vectors, strict=True):
                pattern.add(target, positions, local.advection(flow_vectors))
            if dispersion is not None:
                pattern.add(entries, positions, local.diffusion(dispersion))
        largest = [each.largest(fields, t) for each in self._peclet]
        along = ranks.maximum(max(each.along for each in largest))
        return Integrals(entries, advective, max(ranks.gathered(max(largest)))._replace(along=along))

    def full_share(self, peclet: Peclet) -> float:
        """Return the share of the upwinding that the Péclet number alone asks for."""
        if self._others is None or not (peclet.number > RESOLVED or self.is_always_limited):
            return 0.0
        if self.is_always_limited or all(flow.is_constant for flow in self._flows):
            return 1.0
        return min(1.0, (peclet.number - 1) / (_FULL_UPWINDING - 1))

    def assemble(self, fields: Fields, t: float) -> Assembled:
        integrals = self.integrate(fields, t)
        return self.with_upwinding(integrals, self.full_share(integrals.peclet), fields, t)

    def with_upwinding(self, integrals: Integrals, share: float, fields: Fields, t: float) -> Assembled:
        pattern, upwinding, lumping = self.pattern, None, max(share, self.is_lumped)
        pairs = zip(self._flows, integrals.advection, strict=True)
        parts = [flow.operator(advective, pattern, fields, t, lumping) for flow, advective in pairs]
        entries = sum((part.entries for part in parts), integrals.dispersion)
        if share and self._others is not None:
            added = discrete_upwinding(pattern, entries + self._others)
            if self.is_nonlinear:
                added = np.maximum(
                    added, discrete_upwinding(pattern, self._others + self._rusanov(fields, t))
                )
            added *= share
            upwinding = self._geometry.upwinding(added, entries)
            entries -= added
            entries[pattern.diagonal] += pattern.row_sums(added)
        exchanges, is_final = [each for p in parts for each in p.exchanges], all(p.is_final for p in parts)
        return Assembled(pattern.matrix(entries), upwinding, exchanges, integrals.peclet, is_final)

    @cached_property
    def _geometry(self) -> EdgeGeometry:
        space, ties, pattern = self._domain.space, self._domain.ties.get(self._model.name), self.pattern
        cells, leaders = space.cells(), ties.equals(space) if ties else np.arange(space.size)
        weights, offsets = np.zeros((2, max(space.span, 2), pattern.count))
        volumes = np.zeros(space.size)
        for basis in bases(cells, cells.order(values=1, gradients=1)):
            positions = pattern.positions(basis.element_dofs)
            np.add.at(volumes, leaders[basis.element_dofs], basis.moments())
            for axis in range(space.span):
                moments = basis.values @ (basis.gradients[:, axis] * basis.weights)
                pattern.add(weights[axis], positions, moments.swapaxes(0, 1))
                x = space.coordinates[axis, basis.elements.nodes.T]
                offsets[axis, positions] = (x[:, None] - x).ravel()
        weights /= np.where(volumes > 0, volumes, 1)[leaders[pattern.rows]]
        return EdgeGeometry(pattern, weights, offsets, leaders)

    def _rusanov(self, fields: Fields, t: float) -> Array:
        """Return Rusanov's diffusion for a drift that depends on u, whose waves move at v + u ∂v/∂u."""
        pattern, name, entries = self.pattern, self._model.name, np.zeros(self.pattern.count)
        less = {**fields, name: fields[name] * (1 - _DIFFERENCE)}
        for local, positions in self._batches:
            flow, slower = (np.sum(local(values, t)[0], axis=0) for values in (fields, less))
            pattern.add(entries, positions, local.crossing(flow + (flow - slower) / _DIFFERENCE))
        # The mean speed in a cell may be half of that at one of its nodes.
        return 2 * entries

    def _local_flows(self) -> Iterator[tuple[LocalFlows, Indices]]:
        cells, order = self._domain.space.cells(), max(flow.order for flow in self._flows)
        if self._flows[0].key == "carried_by":
            order = self._flows[0].order  # The water balances only with the head's own quadrature.
        elif self._model.dispersivity:
            order = max(order, cells.order(gradients=2, data=1))
        for basis in bases(cells, order):
            yield LocalFlows(self._flows, self._model, basis), self.pattern.positions(basis.element_dofs)
