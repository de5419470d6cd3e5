"""Divides a mesh between the ranks, and then refines each part.

Nodes and cells keep the numbers that they have if one process refines the whole mesh. So results and
checkpoints do not depend on the number of ranks.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array, csr_array

from fracpde.arrays import Array, Indices
from fracpde.backends.petsc.communicator import MpiRanks
from fracpde.backends.petsc.layout import RankLayout
from fracpde.errors import InputError
from fracpde.mesh import refinement
from fracpde.mesh.cells import CELL_TYPES
from fracpde.mesh.mesh import Mesh, require_room
from fracpde.mesh.part import MeshPart, restricted
from fracpde.mesh.topology import mask_of, outer_facet_numbers
from fracpde.parallel.overlap import held_cells

_FEWEST_CELLS = 512
"""The whole mesh is refined until it has so many cells for each rank, so that the parts can be even."""


class Partition:
    """One rank's share of a mesh that is refined `refinements` times, with elements of this `degree`.

    Attributes:
        mesh: Its cells, of the degree of the given mesh.
        cell_numbers: The number of each in the whole mesh.
        is_own: Whether each cell is its own, or else a ghost.
        node_numbers: The number in the whole mesh of each node, with the mid nodes that `degree` adds.
        nodes: How many nodes the whole mesh has.
        order: The node of each unknown. The owned ones come first.
        layout: The place of the unknowns in PETSc's vectors.
    """

    def __init__(
        self, ranks: MpiRanks, mesh: Mesh, refinements: int, degree: int, layers: int, points: Sequence[Array]
    ) -> None:
        self._ranks, self._layers, self._points = ranks, layers, points
        while refinements and len(mesh.cells) < _FEWEST_CELLS * ranks.count:
            mesh, refinements = mesh.refine(), refinements - 1
        cells = len(mesh.cells) * 2.0 ** min(mesh.dimension * refinements, 900) / ranks.count
        require_room(
            cells, mesh.cell_type, "mesh.refine, on each rank", "Refine fewer times, or take more ranks."
        )
        self._owners = ranks.from_first(None if ranks.rank else _owners(mesh, ranks.count))
        self.nodes, self._cells = len(mesh.points), len(mesh.cells)
        self.node_numbers, self.cell_numbers = np.arange(self.nodes), np.arange(self._cells)
        self._regions, numbers_of_regions = mesh.region_numbers()
        mesh = self._trimmed(mesh, _outer(mesh))
        for _ in range(refinements):
            mesh = self._refined(mesh)
            mesh = self._trimmed(mesh, self._from_owners(_outer(mesh)))
        self.mesh = MeshPart.of(mesh, self._is_outer, self.cell_numbers, (self._regions, numbers_of_regions))
        if degree > mesh.degree:
            mesh = self._numbered(refinement.with_mid_nodes(mesh))
        self.order, self.layout = self._laid_out(mesh)

    @property
    def is_own(self) -> Array:
        return self._owners == self._ranks.rank

    def _trimmed(self, mesh: Mesh, is_outer: Array) -> Mesh:
        cells = held_cells(mesh, is_outer, self.is_own, self._layers, self._points)
        mesh, nodes = restricted(mesh, cells)
        self.node_numbers, self.cell_numbers = self.node_numbers[nodes], self.cell_numbers[cells]
        self._owners, self._regions = self._owners[cells], self._regions[cells]
        self._is_outer = is_outer[cells]
        return mesh

    def _refined(self, mesh: Mesh) -> Mesh:
        if is_linear := mesh.degree == 1:
            mesh = refinement.children(self._numbered(refinement.with_mid_nodes(mesh)))
        count = 2**mesh.dimension
        self.cell_numbers = (count * self.cell_numbers[:, None] + np.arange(count)).ravel()
        self._owners, self._regions = self._owners.repeat(count), self._regions.repeat(count)
        self._cells *= count
        return mesh if is_linear else self._numbered(refinement.refined(mesh))

    def _numbered(self, mesh: Mesh) -> Mesh:
        """Number the new mid nodes as `mesh.nodes.complete` does: by their first place in any cell.

        Places are ordered by the kind of node, then by its position in a cell, and then by the cell.
        """
        kind, known = CELL_TYPES[mesh.cell_type], len(self.node_numbers)
        slots = sorted(range(kind.corners, len(kind.supports)), key=lambda node: len(kind.supports[node]))
        places = np.full(len(mesh.points), np.iinfo(np.int64).max)
        for position, slot in enumerate(slots):
            np.minimum.at(places, mesh.cells[:, slot], position * self._cells + self.cell_numbers)
        # Only the nodes of own cells are sure to have all their cells here.
        new = known + np.flatnonzero(mask_of(mesh.cells[self.is_own], len(places))[known:])
        numbers = np.r_[self.node_numbers, np.zeros(len(places) - known, np.int64)]
        positions, count = positions_in_union(self._ranks, places[new], len(slots) * self._cells)
        numbers[new], self.nodes = self.nodes + positions, self.nodes + count
        self.node_numbers = self._at_ghosts(mesh, numbers)
        # A last bit of a coordinate can decide how a tetrahedron is cut, and all ranks must agree on that.
        return replace(mesh, points=self._at_ghosts(mesh, mesh.points))

    def _laid_out(self, mesh: Mesh) -> tuple[Indices, RankLayout]:
        """A node belongs to the owner of its first cell. The order of the cells keeps neighbours close."""
        ranks, first = self._ranks, np.full(len(mesh.points), len(mesh.cells))
        for column in mesh.cells.T:
            np.minimum.at(first, column, np.arange(len(column)))
        is_ghost = ~self.is_own[first]
        order, owned = np.lexsort((first, is_ghost)), int((~is_ghost).sum())
        counts = ranks.gathered(owned)
        if min(counts) < 2:
            raise InputError(f"mesh: its {self.nodes} nodes are too few for {ranks.count} ranks. Take fewer.")
        indices = np.full(len(order), -1)
        indices[order[:owned]] = sum(counts[: ranks.rank]) + np.arange(owned)
        # The owner of a cell learns the indices of its nodes first, and then tells others.
        for _ in range(2):
            indices = self._at_ghosts(mesh, indices)
        return order, RankLayout(ranks.comm, owned, indices[order])

    def _at_ghosts(self, mesh: Mesh, values: Array) -> Array:
        """Complete nodal values by those that the owners of the ghost cells have, unless these are −1."""
        ghosts, values = np.flatnonzero(~self.is_own), values.copy()
        found = self._asked(ghosts, lambda cells: values[mesh.cells[cells]])
        is_known = found != -1 if found.ndim == 2 else np.ones(found.shape[:2], bool)
        values[mesh.cells[ghosts][is_known]] = found[is_known]
        return values

    def _from_owners(self, values: Array) -> Array:
        ghosts = np.flatnonzero(~self.is_own)
        values[ghosts] = self._asked(ghosts, values.__getitem__)
        return values

    def _asked(self, ghosts: Indices, answer: Callable[[Indices], Array]) -> Array:
        """Return what the owner of each of these cells answers for it."""
        ranks, owners = self._ranks, self._owners[ghosts]
        questions = ranks.exchanged(
            [self.cell_numbers[ghosts[owners == rank]] for rank in range(ranks.count)]
        )
        answers = ranks.exchanged([answer(np.searchsorted(self.cell_numbers, each)) for each in questions])
        return np.concatenate(answers)[np.argsort(np.argsort(owners, kind="stable"))]


def positions_in_union(ranks: MpiRanks, members: Indices, bound: int) -> tuple[Indices, int]:
    """Return the place of each member among the distinct members of all ranks, and the number of those."""
    bits = np.zeros(-(-bound // 8), np.uint8)
    np.bitwise_or.at(bits, members >> 3, (1 << (members & 7)).astype(np.uint8))
    ranks.unite(bits)
    counts = np.bitwise_count(bits)
    before = np.cumsum(counts, dtype=np.int64)[members >> 3] - counts[members >> 3]
    within = np.bitwise_count(bits[members >> 3] & ((1 << (members & 7)) - 1))
    return before + within, int(counts.sum(dtype=np.int64))


def _outer(mesh: Mesh) -> Array:
    kind = CELL_TYPES[mesh.cell_type]
    numbers = outer_facet_numbers(mesh.cells, kind)
    return mask_of(numbers, len(mesh.cells) * len(kind.facets)).reshape(len(mesh.cells), -1)


def _owners(mesh: Mesh, count: int) -> Indices:
    """Let METIS divide the graph of the corners, weighted by their cells. A cell follows its first corner."""
    import pymetis

    if count == 1:
        return np.zeros(len(mesh.cells), np.int32)
    kind = CELL_TYPES[mesh.cell_type].with_degree(1)
    corners, cells = np.unique(mesh.cells[:, : kind.corners], return_inverse=True)
    cells, graph = cells.reshape(len(mesh.cells), -1), csr_array((len(corners),) * 2, dtype=bool)
    for first, second in kind.edges[:, :2]:
        graph += coo_array((np.ones(len(cells), bool), (cells[:, first], cells[:, second])), graph.shape)
    graph, leaders = csr_array(graph + graph.T), cells.min(axis=1)
    adjacency = pymetis.CSRAdjacency(graph.indptr, graph.indices)
    weights = np.bincount(leaders, minlength=len(corners))
    parts = pymetis.part_graph(count, adjacency, vweights=weights, options=pymetis.Options(seed=0))
    return np.array(parts.vertex_part, np.int32)[leaders]
