"""Where the water of a head's equation comes from and goes to: boundaries, wells, sources and storage.

Water that enters is clean or has an `incoming` value, and water that leaves takes the field along. So each
flow is split by its sign before it is added to any other.
"""

from collections.abc import Callable, Iterator
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array, Indices
from fracpde.errors import InputError, warn
from fracpde.fem.basis import Basis, NodalBasis, at_centres, bases
from fracpde.fem.boundary import DEFAULT, Patch, facet_basis, of_kind
from fracpde.fem.data.evaluator import Evaluator, Fields
from fracpde.fem.domain import Domain
from fracpde.fem.space import concatenate
from fracpde.fem.transport.held_boundary import HeldBoundary
from fracpde.fem.transport.interface import Exchange, Inlet, Opening
from fracpde.fem.transport.recharge import Assembler, Recharge, positive_part
from fracpde.mesh.topology import connected_parts
from fracpde.model.resolved import FieldModel

_NO_FACETS = np.empty(0, dtype=np.intp)


class _Precedence(IntEnum):
    """Of the openings at a node, the highest takes the water that the given rates do not explain."""

    SOURCE = 1
    GIVEN_RATE = 2
    STORAGE = 3
    VALUE_ON_FACETS = 4
    VALUE_ON_NODES = 5


class _Water(NamedTuple):
    """What the data say of an opening. Each array has a value for each of its entries."""

    stated: Array
    entering: Array | None
    """The part that has the incoming value. None stands for whatever enters in the end."""
    weights: Array
    """The entries at one node share its unexplained water in this proportion."""


class _Part(NamedTuple):
    opening: Opening
    precedence: _Precedence
    water: Callable[[Fields, float, float], _Water]
    """Takes the fields, t, and the share of the carried field's mass matrices that is lumped."""
    reported: Callable[[Array], Array] = np.asarray
    """Shares the water of each node between its entries, for the columns."""


class WaterBalance:
    """Divides the water that `head` supplies to each node between the openings of a carried field."""

    def __init__(
        self, domain: Domain, head: str, carried: FieldModel, patches: list[Patch], assembler: Assembler
    ) -> None:
        self._domain, self._space, self._head = domain, domain.space, domain.models[head]
        self._carried, self._patches, self._assembler = carried, patches, assembler
        self.columns: dict[str, Indices] = {}
        self._parts = [*self._boundaries(), *self._wells(), *self._sources(), *self._storage()]
        self.openings = [part.opening for part in self._parts]
        self._membranes = Recharge(assembler, domain, head, membranes=True) if self._head.interfaces else None
        self._groups = self._tied_unknowns()
        self._warn_of_closed_inlets()

    def divide(self, supply: Array, fields: Fields, t: float, lumping: float) -> tuple[list[Exchange], float]:
        """Also return the most water at a node that neither the data nor a boundary value explain."""
        size, parts = len(supply), [(part, part.water(fields, t, lumping)) for part in self._parts]
        unexplained = supply - sum(part.opening.to_nodes(water.stated, size) for part, water in parts)
        if self._membranes:
            unexplained -= self._membranes(fields, t)
        unexplained = np.bincount(self._groups, unexplained).astype(float)[self._groups]
        exchanges, is_held = [], np.zeros(size, dtype=bool)
        for (part, (stated, entering, _)), share in zip(parts, _shares(parts, self._groups), strict=True):
            water = stated + share * unexplained[part.opening.unknowns]
            if entering is None:
                is_held[self._groups[part.opening.unknowns]] = True
                # Shape functions of degree 2 change sign, so there the sign at one node means nothing.
                entering = water * ((water.sum(axis=0) > 0) & ((water > 0) | (self._space.mesh.degree == 2)))
            exchanges.append(Exchange(part.opening, part.reported(water).ravel(), entering.ravel()))
        return exchanges, float(np.abs(ranks.own(unexplained * ~is_held[self._groups])).max())

    def without_joints(self, supply: Array, exchanges: list[Exchange]) -> Array:
        """Return the supply less the water that only crosses a periodic side or an interface."""
        if not self._domain.cut.joints:
            return supply
        water = sum(part.opening.to_nodes(part.water, len(supply)) for part in exchanges)
        groups = self._domain.joined_unknowns
        return water + (np.bincount(groups, supply - water) / np.bincount(groups))[groups]

    def _tied_unknowns(self) -> Indices:
        """Return a number for each unknown. Those between which water passes without a law share theirs."""
        cut, name = self._domain.cut, self._head.name
        if not cut.joints:
            return np.arange(self._space.size)
        perfect = [joints for each, joints in cut.membranes[name] if not each.permeability]
        joints = [cut.continuous[name], *perfect]
        first, second = (concatenate(each[side].nodes.ravel() for each in joints) for side in (0, 1))
        return connected_parts(first, second, self._space.size)[1][self._space.node_of_unknown]

    def _boundaries(self) -> Iterator[_Part]:
        surface, space = self._domain.surface, self._space
        for patch in (patches := self._domain.patches[self._head.name]):
            is_value = patch.condition.kind == "value"
            if len(patch.facets) and (is_value or patch.condition.data.constant != 0):
                if patch.name != DEFAULT:
                    self.columns[patch.name] = surface.named[patch.name]
                if not is_value:
                    yield self._with_rate(patch)
            elif is_value and len(patch.fixed):
                self.columns[patch.name] = _NO_FACETS
                points, entries = at_centres(space.cells().vertices(patch.fixed)), np.arange(len(patch.fixed))
                own = [other for other in of_kind(self._patches, "incoming") if other.name == patch.name]
                inlets = tuple(Inlet(entries, points, other.condition.data) for other in own)
                opening = Opening(space.unknown_of_node[patch.fixed][None], patch.name, inlets)
                ones = np.ones(opening.unknowns.shape)
                yield _Part(opening, _Precedence.VALUE_ON_NODES, _fixed(_Water(0 * ones, None, ones)))
        if len(facets := concatenate(p.facets for p in of_kind(patches, "value"))):
            held = HeldBoundary(surface, facets, self._head)

            def water(fields: Fields, t: float, lumping: float) -> _Water:
                return _Water(held.estimate(fields, t), None, held.conductances(fields, t))

            opening = Opening.of_facets(surface, facets, self._patches)
            yield _Part(opening, _Precedence.VALUE_ON_FACETS, water, held.by_area)

    def _with_rate(self, patch: Patch) -> _Part:
        surface, condition = self._domain.surface, patch.condition
        opening = Opening.of_facets(surface, patch.facets, self._patches)
        facets = surface.facets[patch.facets]
        nodal = NodalBasis(facets)
        basis = nodal if self._space.lumped else facet_basis(facets)
        rate = Evaluator.of(condition.data, basis)
        ambient = condition.ambient and Evaluator.of(condition.ambient, basis)

        def water(fields: Fields, t: float, lumping: float) -> _Water:
            density = rate(fields, t)
            if ambient:
                density *= ambient(fields, t) - basis.interpolate(fields[self._head.name])
            return _Water(basis.moments(density), basis.moments(np.maximum(density, 0)), nodal.weights)

        return _Part(opening, _Precedence.GIVEN_RATE, water)

    def _wells(self) -> Iterator[_Part]:
        mesh, head = self._space.mesh, self._head
        for name, (at, rate) in head.wells.items():
            place = f"fields.{head.name}.wells.{name}"
            if name in (*mesh.boundaries, *self.columns, DEFAULT):
                raise InputError(
                    f"{place}: a boundary has this name too, and both would have the column "
                    f"{self._carried.name}:inflow:{name}. Rename the well."
                )
            self.columns[name] = _NO_FACETS
            point = self._domain.locate(at, f"{place}.at")
            count, incoming = len(point.values), self._carried.incoming.get(name)
            repeated = Basis(point.elements, point.X.repeat(count, axis=1))
            inlets = (Inlet(np.arange(count), repeated, incoming),) if incoming else ()
            if incoming and rate.constant is not None and rate.constant < 0:
                warn(
                    f"{incoming.place}: this well only pumps water out, so the value has no effect. "
                    f"Remove it, or make {rate.place} positive to inject."
                )
            opening = Opening(point.elements.unknowns.T, name, inlets)
            yield _Part(opening, _Precedence.GIVEN_RATE, partial(_of_well, point, Evaluator.of(rate, point)))

    def _sources(self) -> Iterator[_Part]:
        """The head's `source` and `reaction`, among whose pieces are those of its `evaporation`."""
        head, ones = self._head, np.ones((1, self._space.size))
        build = partial(Recharge, self._assembler, self._domain, head.name)
        places = {piece.entries[0].place for piece in head.evaporation}
        keys = head.source, head.reaction
        rates = [tuple(p for p in key if p.entries[0].place not in places) for key in keys]
        losses = [tuple(p for p in key if p.entries[0].place in places) for key in keys]
        own = float(self._domain.is_water_table(head.name) and self._space.mesh.degree == 1)  # Its lumping.
        if any(rates):
            net, inward = build(*rates), build(*map(positive_part, rates))

            # Lumped as the field's own reactions are, the inflow meets one that gives this water a value.
            def recharge(fields: Fields, t: float, lumping: float) -> _Water:
                return _Water(net(fields, t, own)[None], inward(fields, t, lumping)[None], ones)

            yield _Part(self._everywhere("source"), _Precedence.SOURCE, recharge)
        if any(losses):
            loss = build(*losses)

            def evaporation(fields: Fields, t: float, lumping: float) -> _Water:
                water = loss(fields, t, own)[None]
                return _Water(water, water, 0 * ones)

            yield _Part(self._everywhere("evaporation"), _Precedence.SOURCE, evaporation)

    def _storage(self) -> Iterator[_Part]:
        """Water that goes into storage or comes out of it has the value of the field at its place."""
        if self._head.memory:
            opening, capacities = self._everywhere("storage"), np.zeros(self._space.size)
            for basis in bases(self._space.cells(), 1, lumped=True):
                weights = basis.weights * Evaluator(self._head.capacity, basis)({}, 0.0)
                np.add.at(capacities, basis.element_dofs, weights)
            nothing = np.zeros(opening.unknowns.shape)
            yield _Part(opening, _Precedence.STORAGE, _fixed(_Water(nothing, nothing, capacities[None])))

    def _everywhere(self, key: str) -> Opening:
        name = f"{self._head.name}.{key}"
        self.columns[name] = _NO_FACETS
        return Opening(np.arange(self._space.size)[None], name)

    def _warn_of_closed_inlets(self) -> None:
        if self._carried.velocity or self._carried.drift:
            return
        used = [inlet.incoming for opening in self.openings for inlet in opening.inlets]
        for patch in of_kind(self._patches, "incoming"):
            if patch.condition.data not in used and patch.name != DEFAULT:
                warn(
                    f"{patch.condition.data.place}: no water passes here, so this has no effect. "
                    f"Give fields.{self._head.name}.boundary.{patch.name} a value, a flux or a transfer."
                )


def _fixed(water: _Water) -> Callable[[Fields, float, float], _Water]:
    return lambda fields, t, lumping: water


def _of_well(point: Basis, rate: Evaluator, fields: Fields, t: float, lumping: float) -> _Water:
    value = rate(fields, t)
    return _Water(point.values * value, point.values * np.maximum(value, 0), np.abs(point.values))


def _shares(parts: list[tuple[_Part, _Water]], groups: Indices) -> list[Array]:
    """Return each entry's share of the unexplained water at its node. A group counts as one node."""
    highest, sums = np.zeros((2, len(groups)))
    places = [groups[part.opening.unknowns] for part, _ in parts]
    for (part, water), place in zip(parts, places, strict=True):
        taking = place[water.weights > 0]
        highest[taking] = np.maximum(highest[taking], part.precedence)
    weights = [
        w.weights * (highest[at] == part.precedence) for (part, w), at in zip(parts, places, strict=True)
    ]
    for weight, place in zip(weights, places, strict=True):
        sums += np.bincount(place.ravel(), weight.ravel(), len(groups))
    sums[sums == 0] = 1
    return [weight / sums[place] for weight, place in zip(weights, places, strict=True)]
