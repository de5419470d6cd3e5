"""The matrix of all that carries and disperses one field, at one time."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array, Indices, Matrix
from fracpde.fem.basis import bases
from fracpde.fem.data.coefficients import reads
from fracpde.fem.data.evaluator import Fields
from fracpde.fem.domain import Domain
from fracpde.fem.transport.interface import Exchange, Flow
from fracpde.fem.transport.limiter import EdgeGeometry, Upwinding
from fracpde.fem.transport.local import LocalFlows
from fracpde.fem.transport.pattern import Pattern
from fracpde.fem.transport.peclet import RESOLVED, Peclet, PecletNumbers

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


class TransportOperator:
    """`others` is the rest of the field's constant matrix if the operator is to be stabilised, else None."""

    is_lumped = False

    def __init__(self, domain: Domain, name: str, flows: list[Flow], others: Matrix | None) -> None:
        self._domain, self._model, self._flows = domain, domain.models[name], flows
        self.pattern = Pattern(domain.space)
        self._others = None if others is None else self.pattern.entries(others)
        # The Péclet number knows neither a diffusivity that changes nor the speed of a nonlinear wave.
        self._is_nonlinear = any(reads(piece, [name]) for piece in self._model.drift)
        self._is_always_limited = self._is_nonlinear or any(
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

    def assemble(self, fields: Fields, t: float) -> Assembled:
        pattern = self.pattern
        entries, *advective = np.zeros((1 + len(self._flows), pattern.count))
        for local, positions in self._batches:
            vectors, dispersion = local(fields, t)
            for target, flow_vectors in zip(advective, vectors, strict=True):
                pattern.add(target, positions, local.advection(flow_vectors))
            if dispersion is not None:
                pattern.add(entries, positions, local.diffusion(dispersion))
        peclet = max(ranks.gathered(max(numbers.largest(fields, t) for numbers in self._peclet)))
        is_limited = self._others is not None and (peclet.number > RESOLVED or self._is_always_limited)
        exchanges = []
        for flow, part in zip(self._flows, advective, strict=True):
            matrix, through_openings = flow.operator(
                part, pattern, fields, t, float(self.is_lumped or is_limited)
            )
            entries = entries + matrix
            exchanges += through_openings
        upwinding = None
        if self._others is not None and (peclet.number > RESOLVED or self._is_always_limited):
            is_abrupt = self._is_always_limited or all(flow.is_constant for flow in self._flows)
            share = 1.0 if is_abrupt else min(1.0, (peclet.number - 1) / (_FULL_UPWINDING - 1))
            added = self._discrete_upwinding(entries + self._others)
            if self._is_nonlinear:
                added = np.maximum(added, self._discrete_upwinding(self._others + self._rusanov(fields, t)))
            added *= share
            upwinding = self._geometry.upwinding(added, entries)
            entries -= added
            entries[pattern.diagonal] += pattern.row_sums(added)
        return Assembled(pattern.matrix(entries), upwinding, exchanges, peclet)

    @cached_property
    def _geometry(self) -> EdgeGeometry:
        space, ties = self._domain.space, self._domain.ties.get(self._model.name)
        return EdgeGeometry(space, self.pattern, ties.equals(space) if ties else np.arange(space.size))

    def _rusanov(self, fields: Fields, t: float) -> Array:
        """Return Rusanov's diffusion for a drift that depends on u, whose waves move at v + u ∂v/∂u."""
        pattern, name, entries = self.pattern, self._model.name, np.zeros(self.pattern.count)
        less = {**fields, name: fields[name] * (1 - _DIFFERENCE)}
        for local, positions in self._batches:
            flow, slower = (np.sum(local(values, t)[0], axis=0) for values in (fields, less))
            pattern.add(entries, positions, local.crossing(flow + (flow - slower) / _DIFFERENCE))
        # The mean speed in a cell may be half of that at one of its nodes.
        return 2 * entries

    def _discrete_upwinding(self, entries: Array) -> Array:
        """Return d_ij = max(a_ij, a_ji, 0), the least diffusion that leaves no coupling positive."""
        upwinding = np.maximum(np.maximum(entries, entries[self.pattern.transposed]), 0)
        upwinding[self.pattern.diagonal] = 0
        return upwinding

    def _local_flows(self) -> Iterator[tuple[LocalFlows, Indices]]:
        cells, order = self._domain.space.cells(), max(flow.order for flow in self._flows)
        if self._flows[0].key == "carried_by":
            order = self._flows[0].order  # The water balances only with the head's own quadrature.
        elif self._model.dispersivity:
            order = max(order, cells.order(gradients=2, data=1))
        for basis in bases(cells, order):
            yield LocalFlows(self._flows, self._model, basis), self.pattern.positions(basis)
