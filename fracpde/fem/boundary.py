"""Which condition holds on which facet and node."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError, warn
from fracpde.fem.basis import Basis, bases
from fracpde.fem.space import NEGLIGIBLE, Elements, Space
from fracpde.mesh.joints import Joints
from fracpde.model.resolved import Condition, FieldModel

DEFAULT = "default"


@dataclass(frozen=True, eq=False)
class Surface:
    """Every facet of the outer boundary or of a named one, once."""

    facets: Elements
    outer: Indices
    named: dict[str, Indices]

    @classmethod
    def of(cls, space: Space, joints: Joints | None = None) -> "Surface":
        """The facets of `joints` lie inside the body, although each has only one cell."""
        mesh = space.mesh
        sets = [mesh.outer_facets, *mesh.boundaries.values(), *(joints or ())]
        nodes = np.concatenate([facets.nodes for facets in sets])
        owners = np.concatenate([facets.owners for facets in sets])
        _, first, numbers = np.unique(np.sort(nodes, axis=1), axis=0, return_index=True, return_inverse=True)
        ends = np.cumsum([len(facets.nodes) for facets in sets])
        outer, *named = map(np.unique, np.split(numbers.ravel(), ends[:-1]))
        facets = space.facets(nodes[first], owners[first])
        if joints:
            *named, one, other = named
            outer = np.setdiff1d(outer, np.r_[one, other])
            # A periodic side is no part of a larger boundary either. A named cut can still carry a source.
            apart = [space.coordinates[:, side.nodes[:, 0]] for side in joints]
            is_periodic = (apart[0] != apart[1]).any(axis=0)
            periodic = numbers.ravel()[ends[-3] :][np.tile(is_periodic, 2)]
            named = [np.setdiff1d(part, periodic) for part in named]
        return cls(facets, outer, dict(zip(mesh.boundaries, named, strict=True)))

    def on(self, space: Space) -> "Surface":
        return replace(self, facets=replace(self.facets, space=space))

    @cached_property
    def on_axis(self) -> Array:
        """Which facets lie on the axis or at the centre of symmetry, and so inside the body."""
        space = self.facets.space
        radii = space.coordinates[0][self.facets.nodes]
        return (radii <= NEGLIGIBLE * space.extent[0]).all(axis=1) & (space.radial_power > 0)

    def off_axis(self, facets: Indices) -> Indices:
        return facets[~self.on_axis[facets]]


@dataclass(frozen=True, eq=False)
class Patch:
    """A condition and where it holds."""

    name: str
    condition: Condition
    facets: Indices
    """Numbers in the `Surface`; none for a node group."""
    fixed: Indices
    """The nodes that take their value from it."""


def of_kind(patches: list[Patch], kind: str) -> list[Patch]:
    return [patch for patch in patches if patch.condition.kind == kind]


def place_conditions(surface: Surface, model: FieldModel) -> list[Patch]:
    mesh = surface.facets.space.mesh
    facets = _facets_by_condition(surface, model)
    nowhere = np.empty(0, dtype=np.intp)
    # Of two values at a node the later one wins, and the default never does.
    names = sorted(model.boundary, key=lambda name: name != DEFAULT)
    winner = np.full(len(mesh.points), -1)
    for number, name in enumerate(names):
        if model.boundary[name].kind == "value":
            winner[surface.facets.nodes[facets[name]] if name in facets else mesh.node_groups[name]] = number
    return [
        Patch(name, model.boundary[name], facets.get(name, nowhere), np.flatnonzero(winner == number))
        for number, name in enumerate(names)
    ]


def _facets_by_condition(surface: Surface, model: FieldModel) -> dict[str, Indices]:
    place = f"fields.{model.name}.boundary"
    sets = {name: surface.named[name] for name in model.boundary if name in surface.named}
    names = sorted(sets, key=lambda name: len(sets[name]))
    holder = np.full(len(surface.facets), -1)
    for number, name in enumerate(names):
        facets = surface.off_axis(sets[name])
        for inner in (names[other] for other in np.unique(holder[facets]) if other >= 0):
            if len(sets[inner]) == len(sets[name]) or not np.isin(sets[inner], sets[name]).all():
                raise InputError(
                    f'{place}: "{inner}" and "{name}" overlap, and neither is a part of the other, so it is '
                    "unclear which condition holds on the facets that they share. "
                    "Remove one, or give the mesh boundaries that do not overlap."
                )
        holder[facets[holder[facets] < 0]] = number
        if not len(sets[name]):
            raise InputError(
                f"{place}.{name}: all of it is periodic, so it is no boundary. Remove the entry."
            )
        if not len(facets) and not _is_no_flux(model.boundary[name]):
            what = "centre of the ball" if surface.facets.space.radial_power == 2 else "axis of symmetry"
            warn(
                f"{place}.{name}: this is the {what}, which lies inside the body, "
                "so the condition is ignored. Remove it."
            )
    result: dict[str, Indices] = {name: np.flatnonzero(holder == number) for number, name in enumerate(names)}
    if DEFAULT in model.boundary and DEFAULT not in result:
        result[DEFAULT] = surface.off_axis(surface.outer[holder[surface.outer] < 0])
        if not len(surface.outer) and not _is_no_flux(model.boundary[DEFAULT]):
            warn(
                f"{place}.default: the mesh is closed and has no boundary, so this has no effect. Remove it."
            )
    return result


def _is_no_flux(condition: Condition) -> bool:
    return condition.kind != "value" and condition.data.constant == 0


def facet_order(facets: Elements) -> int:
    """Return the quadrature order of all terms on facets. With one rule, u = ambient gives no inflow."""
    return facets.order(values=2, data=1)


def facet_bases(facets: Elements) -> Iterator[Basis]:
    return bases(facets, facet_order(facets), lumped=facets.space.lumped)


def facet_basis(facets: Elements) -> Basis:
    """Return one basis for all these facets, with Gauss points even if the masses are lumped."""
    return Basis(facets, *facets.kind.quadrature(facet_order(facets)))
