"""Meshes that are nested in others, and the division of simplices at points on their edges."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from fracpde.arrays import Array, Indices, Matrix
from fracpde.mesh import refinement
from fracpde.mesh.cells import CELL_TYPES
from fracpde.mesh.joints import periodic_joints
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.nodes import weighted_mean
from fracpde.mesh.topology import first_equal, mask_of

Periodic = Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Subdivision:
    """A mesh, each of whose cells lies in one cell of a coarser mesh."""

    mesh: Mesh
    parents: Indices
    corners: Array
    """The reference coordinates of each cell's corners in its parent: (cells, corners, dimension)."""

    @classmethod
    def identity(cls, mesh: Mesh) -> "Subdivision":
        corners = CELL_TYPES[mesh.cell_type].with_degree(1).nodes
        return cls(
            mesh, np.arange(len(mesh.cells)), np.broadcast_to(corners, (len(mesh.cells), *corners.shape))
        )

    @classmethod
    def uniform(cls, mesh: Mesh) -> "Subdivision":
        """Halve every edge. The children's corners are the nodes of their parents at degree 2."""
        fine, kind = mesh.refine(), CELL_TYPES[mesh.cell_type].with_degree(2)
        parents = np.arange(len(fine.cells)) // 2**mesh.dimension
        places = fine.cells[:, : kind.corners, None] == mesh.with_degree(2).cells[parents][:, None]
        return cls(fine, parents, kind.nodes[places.argmax(axis=2)])

    def then(self, finer: "Subdivision") -> "Subdivision":
        """Return a subdivision of this mesh as one of the coarser mesh."""
        kind = CELL_TYPES[self.mesh.cell_type].with_degree(1)
        weights = kind.values(finer.corners.reshape(-1, kind.dimension).T).T
        corners = weights.reshape(-1, kind.corners, kind.corners) @ self.corners[finer.parents]
        return Subdivision(finer.mesh, self.parents[finer.parents], corners)

    def shape_functions(self, coarse: Mesh, fine: Mesh) -> tuple[Indices, Array]:
        """Return for each node of `fine` the nodes of its cell in `coarse`, and their weights.

        The two meshes have the cells of this subdivision, but may have any degree, and slits.
        """
        kind, place = CELL_TYPES[fine.cell_type], np.zeros(len(fine.points), dtype=np.intp)
        place[fine.cells.ravel()] = np.arange(fine.cells.size)
        cells, local = np.divmod(place, fine.cells.shape[1])
        X = np.einsum("cn,ncd->dn", kind.with_degree(1).values(kind.nodes.T)[:, local], self.corners[cells])
        return coarse.cells[self.parents[cells]], CELL_TYPES[coarse.cell_type].values(X).T

    def prolongation(self, coarse: Mesh, fine: Mesh) -> Matrix:
        """Return the matrix that interpolates from the nodes of `coarse` to those of `fine`."""
        nodes, weights = self.shape_functions(coarse, fine)
        starts = np.arange(0, nodes.size + 1, nodes.shape[1])
        return csr_array((weights.ravel(), nodes.ravel(), starts), (len(fine.points), len(coarse.points)))


class Edges:
    """The edges of a mesh of simplices, longest first. Periodic images have one `twin` and one direction."""

    def __init__(self, mesh: Mesh, periodic: Periodic = ()) -> None:
        self.mesh, table = mesh, CELL_TYPES[mesh.cell_type].edges
        every = mesh.cells[:, table].reshape(-1, table.shape[1])
        first, numbers = np.unique(first_equal(every[:, :2]), return_inverse=True)
        nodes, classes = every[first], _periodic_classes(mesh, periodic)
        backwards = classes[nodes[:, 0]] > classes[nodes[:, 1]]
        nodes[backwards, :2] = nodes[backwards, 1::-1]
        twin = first_equal(classes[nodes[:, :2]])
        lengths = np.linalg.norm(mesh.points[nodes[twin, 0]] - mesh.points[nodes[twin, 1]], axis=1)
        order = np.lexsort((twin, -lengths))
        rank = np.argsort(order)
        self.nodes, self.owners, self.twin = nodes[order], first[order] // len(table), rank[twin[order]]
        self.of_cells = rank[numbers].reshape(len(mesh.cells), -1)

    def split(self, shares: Array, children: tuple[Indices, Indices] | None = None) -> Subdivision:
        """Put a node at this share of each edge, unless that is 0, and divide the cells at the new nodes.

        Groups and arrays carry over. A caller that has divided the cells gives the `children` and their
        parents, with the new nodes numbered in the order of the edges.
        """
        mesh, ends, shares = self.mesh, self.nodes[shares > 0, :2], shares[shares > 0]
        if not len(ends):
            return Subdivision.identity(mesh)
        kind, count = CELL_TYPES[mesh.cell_type].with_degree(1), len(mesh.points)
        cells, parents = children or _divided(mesh.cells[:, : kind.corners], ends, count)
        between = np.r_[np.arange(count).repeat(2).reshape(-1, 2), ends]
        weights = np.r_[np.tile([1.0, 0.0], (count, 1)), np.c_[1 - shares, shares]]
        is_corner = between[cells][..., None] == mesh.cells[parents, None, None, : kind.corners]
        corners = np.einsum("mce,mcep->mcp", weights[cells], is_corner) @ kind.nodes
        turned = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
        cells[turned], corners[turned] = cells[turned][:, kind.mirror], corners[turned][:, kind.mirror]
        facets = {
            name: _divided(part.nodes[:, : kind.dimension], ends, count)[0]
            for name, part in mesh.boundaries.items()
        }
        curves = {name: _divided(edges, ends, count)[0] for name, edges in mesh.node_group_edges.items()}
        fine = replace(
            mesh,
            points=np.zeros((len(between), 3)),
            cell_type=kind.name,
            cells=cells,
            regions={
                name: np.flatnonzero(mask_of(rows, len(mesh.cells))[parents])
                for name, rows in mesh.regions.items()
            },
            boundaries=refinement.located(cells, kind.facets, facets),
            node_groups={
                name: np.union1d(group, curves[name])
                if name in curves
                else np.flatnonzero(mask_of(group, count)[between].all(axis=1))
                for name, group in mesh.node_groups.items()
            },
            node_group_edges=curves,
            point_data={},
            cell_data={name: values[parents] for name, values in mesh.cell_data.items()},
        )
        if mesh.degree == 2:
            fine = refinement.without_unused_nodes(refinement.with_mid_nodes(fine))
        nodes, weights = Subdivision(fine, parents, corners).shape_functions(mesh, fine)
        data = {name: weighted_mean(values, nodes, weights) for name, values in mesh.point_data.items()}
        fine = replace(fine, points=weighted_mean(mesh.points, nodes, weights), point_data=data)
        return Subdivision(fine, parents, corners)


def _divided(simplices: Indices, ends: Indices, count: int) -> tuple[Indices, Indices]:
    """Bisect simplices at the edges `ends`, whose new nodes follow the `count` old ones. Return the children
    and their parents. All take the edges in one order, so neighbours divide their common facet alike."""
    parents, size = np.arange(len(simplices)), count + len(ends)
    if simplices.shape[1] < 2 or not len(simplices):
        return simplices, parents
    keys = ends.min(axis=1).astype(np.int64) * size + ends.max(axis=1)
    order, pairs = np.argsort(keys), np.array(list(combinations(range(simplices.shape[1]), 2)))
    done = []
    while len(simplices):
        own = simplices[:, pairs].min(axis=2).astype(np.int64) * size + simplices[:, pairs].max(axis=2)
        found = order[np.searchsorted(keys[order], own) % len(keys)]
        found[keys[found] != own] = len(ends)
        todo = found.min(axis=1) < len(ends)
        done.append((simplices[~todo], parents[~todo]))
        simplices, parents, found = np.tile(simplices[todo], (2, 1)), np.tile(parents[todo], 2), found[todo]
        moved = pairs[found.argmin(axis=1)].T.ravel()
        simplices[np.arange(len(simplices)), moved] = count + np.tile(found.min(axis=1), 2)
    simplices, parents = map(np.concatenate, zip(*done, strict=True))
    order = np.argsort(parents, kind="stable")
    return simplices[order], parents[order]


def _periodic_classes(mesh: Mesh, periodic: Periodic) -> Indices:
    """Return a number for each node, which periodic images have in common."""
    if not periodic:
        return np.arange(len(mesh.points))
    joints = [periodic_joints(mesh, *sides, f"mesh.periodic[{k}]") for k, sides in enumerate(periodic)]
    first, second = (np.concatenate([joint[side].nodes.ravel() for joint in joints]) for side in (0, 1))
    graph = csr_array((np.ones(len(first)), (first, second)), shape=(len(mesh.points),) * 2)
    return np.asarray(connected_components(graph, directed=False)[1])
