"""The finite element space, and sets of its cells, facets or nodes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fracpde import ranks
from fracpde.arrays import Array, Indices
from fracpde.mesh.cells import CELL_TYPES, CellType
from fracpde.mesh.mesh import Mesh

NEGLIGIBLE = 1e-9
"""A length, relative to the mesh's extent, that is only the rounding of its coordinates."""

_BATCH_ENTRIES = 2**20


VERTEX = CELL_TYPES["vertex"]


@dataclass(frozen=True, eq=False)
class Space:
    """Isoparametric elements, with one unknown at each node of the mesh."""

    mesh: Mesh
    curved: bool = False
    """Whether the mid nodes shape the cells."""
    radial_power: int = 0
    """The power of x that weighs all integrals: 1 about an axis, 2 in a ball, and otherwise 0."""
    lumped: bool = False
    order: Indices | None = None
    """The node of each unknown, if they are renumbered."""
    extra: int = 0
    """So many nodes follow those of the mesh and belong to no cell. Each stands for a compartment."""

    @property
    def size(self) -> int:
        return len(self.mesh.points) + self.extra

    @cached_property
    def coordinates(self) -> Array:
        return np.ascontiguousarray(np.pad(self.mesh.points, ((0, self.extra), (0, 0)), "edge").T)

    @cached_property
    def extent(self) -> Array:
        return np.ptp(self.coordinates, axis=1)

    @cached_property
    def span(self) -> int:
        """The number of leading coordinates that it takes to describe the mesh."""
        varies = self.extent > NEGLIGIBLE * self.extent.max()
        return max(int(np.flatnonzero(varies)[-1]) + 1, self.mesh.dimension)

    @cached_property
    def unknown_of_node(self) -> Indices:
        unknowns = np.arange(self.size, dtype=np.int32)
        if self.order is not None:
            unknowns[self.order] = unknowns.copy()
        return unknowns

    @property
    def node_of_unknown(self) -> Indices:
        return self.node_of(np.arange(self.size))

    @cached_property
    def owned(self) -> Array:
        """At each node of the mesh, 1 if this rank owns it and otherwise 0. Over all ranks these sum to 1."""
        owned = np.ones(self.size)
        if (order := ranks.current().order) is not None:
            owned[order] = ranks.without_ghosts(owned)
        return owned

    def node_of(self, unknowns: Indices) -> Indices:
        return unknowns if self.order is None else self.order[unknowns]

    def cells(self, numbers: Indices | None = None) -> "Elements":
        everything = Elements(
            self, CELL_TYPES[self.mesh.cell_type], self.mesh.cells, np.arange(len(self.mesh.cells))
        )
        return everything if numbers is None else everything[numbers]

    def facets(self, nodes: Indices, owners: Indices) -> "Elements":
        return Elements(self, CELL_TYPES[self.mesh.facet_type], nodes, owners)


@dataclass(frozen=True, eq=False)
class Elements:
    """Some cells, facets or single nodes."""

    space: Space
    kind: CellType
    nodes: Indices
    """Shape (elements, nodes of each), in the mesh's numbers."""
    owners: Indices
    """For each, the cell whose data apply to it."""

    def __len__(self) -> int:
        return len(self.nodes)

    def __getitem__(self, which: Indices | slice) -> "Elements":
        return replace(self, nodes=self.nodes[which], owners=self.owners[which])

    @property
    def unknowns(self) -> Indices:
        return self.space.unknown_of_node[self.nodes]

    @property
    def identity(self) -> tuple[object, ...]:
        """All that an integral of shape functions over these elements depends on."""
        space = self.space
        options = space.curved, space.radial_power, space.lumped, space.extra
        return self.kind.name, *options, self.nodes, space.mesh.points, space.order

    def straight(self) -> "Elements":
        """The same elements with their corners only."""
        return replace(self, kind=self.kind.with_degree(1), nodes=self.nodes[:, : self.kind.corners])

    def vertices(self, nodes: Indices | None = None) -> "Elements":
        """Their nodes, or these ones among them, each with the cell data of one element that has it."""
        owners = np.full(self.space.size, -1)
        owners[self.nodes] = self.owners[:, None]
        nodes = np.flatnonzero(owners >= 0) if nodes is None else nodes
        return Elements(self.space, VERTEX, nodes[:, None], owners[nodes])

    def geometry(self) -> "Elements":
        """The same elements with the nodes that shape them."""
        return self if self.space.curved else self.straight()

    def order(self, *, values: int = 0, gradients: int = 0, data: int = 0) -> int:
        """The quadrature order for so many shape functions and gradients, times data of this degree."""
        degree, simplex = self.space.mesh.degree, self.kind.is_simplex
        order = values * degree + gradients * (degree - simplex) + data + self.space.radial_power
        if self.space.curved or not simplex:
            # The Jacobian varies. With gradients the integrand is rational, and no order is exact.
            order += 1 if gradients == 2 else 2
        return order

    def batches(self, points: int) -> Iterator["Elements"]:
        """Slices whose shape functions, at so many points each, take a few megabytes."""
        nodes = self.nodes.shape[1]
        size = max(1, _BATCH_ENTRIES // (nodes * max(nodes, points)))
        for start in range(0, len(self), size):
            yield self[start : start + size]


def concatenate(parts: Iterable[Indices]) -> Indices:
    """Join lists of indices, of which there may be none."""
    return np.concatenate([np.empty(0, dtype=np.intp), *parts])


def common_cells(first: Indices | None, second: Indices | None) -> Indices | None:
    """The intersection of two sets of cells, where None stands for all."""
    if first is None or second is None:
        return second if first is None else first
    return np.intersect1d(first, second, assume_unique=True)
