"""Where the water of a head's equation comes from and goes to: boundaries, wells, sources and storage."""

from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError, warn
from fracpde.fem.assembly import mass_matrix, neighbours
from fracpde.fem.basis import Basis, NodalBasis, at_centres
from fracpde.fem.boundary import DEFAULT, Patch, facet_basis, of_kind
from fracpde.fem.data.evaluator import Evaluator, Fields
from fracpde.fem.domain import Domain
from fracpde.fem.equation import EquationBuilder
from fracpde.fem.space import concatenate
from fracpde.fem.transport.interface import Exchange, Inlet, Opening
from fracpde.model.resolved import FieldModel
from fracpde.system.terms import Support

Recharge = Callable[[Domain, str], EquationBuilder]
"""Returns an equation that holds only the source and the reaction of a head."""

_NO_FACETS = np.empty(0, dtype=np.intp)


class _Precedence(IntEnum):
    """Of the openings at a node, the highest takes the water that the given rates do not explain."""

    SOURCE = 1
    GIVEN_RATE = 2
    STORAGE = 3
    VALUE_ON_FACETS = 4
    VALUE_ON_NODES = 5


class _Part(NamedTuple):
    opening: Opening
    precedence: _Precedence
    weights: Array
    """The entries at one node share its unexplained water in this proportion."""
    given: Callable[[Fields, float], Array] | None = None
    """Returns the water at each entry, if the head's data state it."""
    nearby: Callable[[Array], Array] = np.asarray
    """Maps the water at each entry to the net amount around it, whose sign says whether water enters."""


class WaterBalance:
    """Divides the water that `head` supplies to each node between the openings of a carried field."""

    def __init__(
        self, domain: Domain, head: str, carried: FieldModel, patches: list[Patch], recharge: Recharge
    ) -> None:
        self._domain, self._space, self._head = domain, domain.space, domain.models[head]
        self._carried, self._patches = carried, patches
        self.columns: dict[str, Indices] = {}
        self._parts = [*self._boundaries(), *self._wells(), *self._sources(recharge), *self._storage()]
        self.openings = [part.opening for part in self._parts]
        self._groups = domain.joined_unknowns
        self._shares = _shares(self._parts, self._groups)
        self._warn_of_closed_inlets()

    def divide(self, supply: Array, fields: Fields, t: float) -> list[Exchange]:
        given = [part.given(fields, t) if part.given else np.zeros_like(part.weights) for part in self._parts]
        pairs = zip(self._parts, given, strict=True)
        unexplained = supply - sum(part.opening.to_nodes(water, len(supply)) for part, water in pairs)
        if self._domain.layout.joints:
            unexplained = np.bincount(self._groups, unexplained).astype(float)[self._groups]
        exchanges = []
        for part, stated, share in zip(self._parts, given, self._shares, strict=True):
            water = stated + share * unexplained[part.opening.unknowns]
            # Shape functions of degree 2 change sign, so there the sign at one node means nothing.
            enters = (part.nearby(water) > 0) & ((water > 0) | (self._space.mesh.degree == 2))
            exchanges.append(Exchange(part.opening, water.ravel(), (water * enters).ravel()))
        return exchanges

    def without_joints(self, supply: Array, exchanges: list[Exchange]) -> Array:
        """Return the supply less the water that only crosses a periodic side or an interface."""
        if not self._domain.layout.joints:
            return supply
        water = sum(part.opening.to_nodes(part.water, len(supply)) for part in exchanges)
        return water + (np.bincount(self._groups, supply - water) / np.bincount(self._groups))[self._groups]

    def _boundaries(self) -> Iterator[_Part]:
        surface, space = self._domain.surface, self._space
        for patch in self._domain.patches[self._head.name]:
            is_value = patch.condition.kind == "value"
            if len(patch.facets) and (is_value or patch.condition.data.constant != 0):
                if patch.name != DEFAULT:
                    self.columns[patch.name] = surface.named[patch.name]
                yield self._on_facets(patch)
            elif is_value and len(patch.fixed):
                self.columns[patch.name] = _NO_FACETS
                points, entries = at_centres(space.cells().vertices(patch.fixed)), np.arange(len(patch.fixed))
                own = [other for other in of_kind(self._patches, "incoming") if other.name == patch.name]
                inlets = tuple(Inlet(entries, points, other.condition.data) for other in own)
                opening = Opening(space.unknown_of_node[patch.fixed][None], patch.name, inlets)
                yield _Part(opening, _Precedence.VALUE_ON_NODES, np.ones(opening.unknowns.shape))

    def _on_facets(self, patch: Patch) -> _Part:
        surface, condition = self._domain.surface, patch.condition
        opening = Opening.of_facets(surface, patch.facets, self._patches)
        facets = surface.facets[patch.facets]
        nodal = NodalBasis(facets)

        def nearby(water: Array) -> Array:
            by_facet = np.broadcast_to(water.sum(axis=0), water.shape)
            return opening.to_nodes(by_facet, self._space.size)[opening.unknowns]

        if condition.kind == "value":
            return _Part(opening, _Precedence.VALUE_ON_FACETS, nodal.weights, None, nearby)
        basis = nodal if self._space.lumped else facet_basis(facets)
        rate = Evaluator.of(condition.data, basis)
        ambient = condition.ambient and Evaluator.of(condition.ambient, basis)

        def given(fields: Fields, t: float) -> Array:
            density = rate(fields, t)
            if ambient:
                density *= ambient(fields, t) - basis.interpolate(fields[self._head.name])
            return basis.values @ (density * basis.weights)

        return _Part(opening, _Precedence.GIVEN_RATE, nodal.weights, given, nearby)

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
            given = _scaled(point.values, Evaluator.of(rate, point))
            yield _Part(opening, _Precedence.GIVEN_RATE, np.abs(point.values), given, np.sum)

    def _sources(self, recharge: Recharge) -> Iterator[_Part]:
        """Recharge and leakage: the head's `source` and `reaction`."""
        domain, space, head = self._domain, self._space, self._head
        if not (head.source or head.reaction):
            return
        equation = recharge(domain, head.name)
        load, nodes = equation.load.finish(), space.node_of_unknown
        everywhere = Support(slice(None), mass_matrix(space.cells()))

        def given(fields: Fields, t: float) -> Array:
            water = load(t, check=False) if load else np.zeros(space.size)
            for reaction in equation.reactions:
                support = reaction.support or everywhere
                state = np.array([fields[name][nodes[support.nodes]] for name in domain.initial])
                water = water + support.mass @ reaction.evaluate(state, t)
            return water[None]

        part = _Part(self._everywhere("source"), _Precedence.SOURCE, np.ones((1, space.size)), given)
        if space.mesh.degree == 2:
            graph = neighbours(space.cells())
            part = part._replace(nearby=lambda water: water @ graph)
        yield part

    def _storage(self) -> Iterator[_Part]:
        """Water that goes into storage or comes out of it has the value of the field at its place."""
        if self._head.memory:
            weights = np.ones((1, self._space.size))
            yield _Part(self._everywhere("storage"), _Precedence.STORAGE, weights, None, np.zeros_like)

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


def _scaled(factors: Array, function: Evaluator) -> Callable[[Fields, float], Array]:
    return lambda fields, t: factors * function(fields, t)


def _shares(parts: list[_Part], groups: Indices) -> list[Array]:
    """Return each entry's share of the unexplained water at its node. Joined nodes count as one."""
    size, places = len(groups), {part.opening: groups[part.opening.unknowns] for part in parts}
    highest = np.zeros(size)
    for part in parts:
        np.maximum.at(highest, places[part.opening], part.precedence * (part.weights > 0))
    weights = [part.weights * (highest[places[part.opening]] == part.precedence) for part in parts]
    unknowns = concatenate(places[part.opening].ravel() for part in parts)
    sums = np.bincount(unknowns, np.concatenate([[], *(part.ravel() for part in weights)]), size)
    sums[sums == 0] = 1
    return [weight / sums[places[part.opening]] for part, weight in zip(parts, weights, strict=True)]
