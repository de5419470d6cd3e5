"""The nodes at which a field follows another node: across a joint, or in perfect contact with a compartment.

Nodes that joints tie together form a group. If one of them has a boundary value or touches a compartment,
the others follow it, and otherwise the first one leads.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from fracpde.arrays import Array, Indices, Matrix
from fracpde.errors import InputError, warn
from fracpde.fem.boundary import Patch, Surface, of_kind
from fracpde.fem.contacts.cut_mesh import CutMesh
from fracpde.fem.data.sampling import position
from fracpde.fem.space import Space, concatenate
from fracpde.mesh.joints import Joints
from fracpde.mesh.topology import connected_parts, mask_of
from fracpde.model.resolved import FieldModel
from fracpde.system.constraints import Ties

_PARTITION_ROUNDING = 1e-6
"""How far a product of partitions may be from 1."""


class Placed(NamedTuple):
    """A compartment is one more node of the field `host`. The other fields are zero at that node.

    Without a host, all are. The residual in that node's row then reports a rate that only the step knows.
    """

    model: FieldModel
    host: str
    node: int


class _Links(NamedTuple):
    """At rest, u[second] = ratio · u[first]."""

    first: Indices
    second: Indices
    ratio: Array

    @classmethod
    def of(cls, first: Indices, second: Indices | int, ratio: float) -> "_Links":
        return cls(first.ravel(), np.broadcast_to(second, first.shape).ravel(), np.full(first.size, ratio))

    @classmethod
    def across(cls, joints: Joints, ratio: float) -> "_Links":
        return cls.of(joints.first.nodes, joints.second.nodes, ratio)

    @classmethod
    def joined(cls, parts: "list[_Links]") -> "_Links":
        none = cls.of(np.empty(0, dtype=np.intp), 0, 1.0)
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))


@dataclass(frozen=True, eq=False)
class NodeTies:
    """One field's ties, in the mesh's numbers of the nodes. Each array has an entry for each node."""

    leader: Indices
    """The node of its group that it follows, which may be itself."""
    ratio: Array
    """Its value over that of its leader."""
    master: Indices
    """The node that it follows in the end: its leader, or the compartment that the leader touches."""
    scale: Array
    is_given: Array
    """Whether it has a boundary value, follows one, or stands for another field's compartment."""

    @property
    def is_tied(self) -> Array:
        return (self.master != np.arange(len(self.master))) & ~self.is_given

    def of_unknowns(self, space: Space) -> Ties | None:
        tied, unknowns = np.flatnonzero(self.is_tied), space.unknown_of_node.astype(np.intp)
        if not len(tied) and (self.scale == 1).all():
            return None
        scale = self.scale[space.node_of_unknown]
        return Ties(unknowns[tied], unknowns[self.master[tied]], scale)

    def following(self, space: Space, factors: Array | float) -> Matrix:
        """Return the matrix that gives each unknown its own value, plus `factors` times its leader's."""
        nodes, unknowns = np.arange(space.size), space.unknown_of_node
        data = np.r_[np.ones(space.size), factors * (self.leader != nodes)]
        places = (np.tile(unknowns, 2), np.r_[unknowns, unknowns[self.leader]])
        return csr_array((data, places), shape=(space.size,) * 2)

    def equals(self, space: Space) -> Indices:
        """Return for each unknown its leader if that has the same value, and else itself."""
        is_equal = np.abs(self.ratio - 1) < _PARTITION_ROUNDING
        nodes = space.node_of_unknown
        return space.unknown_of_node[np.where(is_equal, self.leader, np.arange(space.size))[nodes]]


def tie_nodes(
    cut: CutMesh, surface: Surface, name: str, patches: list[Patch], compartments: Mapping[str, Placed]
) -> NodeTies:
    space = surface.facets.space
    nodes = np.arange(space.size)
    perfect = [_Links.across(cut.continuous[name], 1.0)] if cut.joints else []
    others: list[_Links] = []
    for interface, joints in cut.membranes[name]:
        (others if interface.permeability else perfect).append(_Links.across(joints, interface.partition))
    groups, level, conflict = _levels(_Links.joined(perfect), space.size)
    if conflict is not None:
        raise InputError(
            f"fields.{name}.interfaces: regions in perfect contact meet at "
            f"{position(space.coordinates[:, conflict])}, and their partitions round that place do not "
            "multiply to 1. Between two regions without an entry the partition is 1. Add the missing "
            "interface: if a to b has 2 and b to c has 3, then a to c needs 6."
        )

    touched, partition = nodes.copy(), np.ones(space.size)
    for patch in patches:
        if (bath := patch.condition.compartment) is not None:
            around, node = surface.facets.nodes[patch.facets], compartments[bath].node
            others.append(_Links.of(around, node, patch.condition.partition))
            if patch.condition.kind == "compartment":
                touched[around], partition[around] = node, patch.condition.partition
    is_fixed = mask_of(concatenate(patch.fixed for patch in of_kind(patches, "value")), space.size)
    is_fixed[[placed.node for placed in compartments.values() if placed.host != name]] = True
    rank = np.where(is_fixed, 2, touched != nodes)
    by_rank = np.lexsort((-rank, groups))
    first = by_rank[np.unique(groups[by_rank], return_index=True)[1]][groups]
    leader = np.where((rank > 0) & (rank == rank[first]), nodes, first)
    ratio, is_given = level / level[leader], is_fixed[leader]
    master = np.where(is_given, nodes, touched[leader])

    scale = _scale(cut, space, name, _Links.joined([*perfect, *others]))
    scale = np.where(is_given, scale, scale[master] * ratio / partition[leader])
    return NodeTies(leader, ratio, master, scale, is_given)


def _scale(cut: CutMesh, space: Space, name: str, links: _Links) -> Array:
    """Return a state of rest, in whose units the matrices are symmetric."""
    if (links.ratio == 1).all():
        return np.ones(space.size)
    cells = cut.mesh.cells
    count, parts = connected_parts(cells[:, 0].repeat(cells.shape[1]), cells.ravel(), space.size)
    table = np.unique(np.c_[parts[links.first], parts[links.second], links.ratio], axis=0)
    first, second = table[:, :2].T.astype(np.intp)
    _, level, conflict = _levels(_Links(first, second, table[:, 2]), count)
    if conflict is not None:
        warn(
            f"fields.{name}: the partitions of its interfaces and compartments do not multiply to 1 along "
            "some closed path, so there is no state of rest and the field circulates for ever. Between two "
            "regions without an entry the partition is 1. Unless a pump is meant, make them agree."
        )
    return level[parts]


def _levels(links: _Links, size: int) -> tuple[Indices, Array, int | None]:
    """Return the groups of linked nodes, values that obey the links, and a node where they cannot."""
    first, second, ratio = links
    groups, level = connected_parts(first, second, size)[1], np.zeros(size)
    level[np.unique(groups, return_index=True)[1]] = 1
    sources, targets, factors = np.r_[first, second], np.r_[second, first], np.r_[ratio, 1 / ratio]
    while (new := (level[sources] > 0) & (level[targets] == 0)).any():
        level[targets[new]] = level[sources[new]] * factors[new]
    conflicts = first[np.abs(ratio * level[first] / level[second] - 1) > _PARTITION_ROUNDING]
    return groups, level, int(conflicts[0]) if len(conflicts) else None
