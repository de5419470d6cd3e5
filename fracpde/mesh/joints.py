"""Pairs of facets that touch: the two sides of a cut through the mesh, or two periodic sides."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.mesh.cells import CELL_TYPES
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.topology import (
    Facets,
    connected_parts,
    distinct,
    first_equal,
    mask_of,
    parts_at,
    sorted_facets,
)

_MISMATCH = 1e-3
"""How far a periodic node may be from its image, as a share of the shortest edge in its cell."""

_MESHING_ADVICE = (
    "Mesh one side as a copy of the other. In Gmsh, write Periodic Curve {2} = {4} Translate {1, 0, 0}; "
    "with your own curves and shift, or Periodic Surface in 3D. The built-in shapes match as they are."
)


class Joints(NamedTuple):
    """Each node of a facet in `first` touches the node at the same position in `second`."""

    first: Facets
    second: Facets

    @classmethod
    def joined(cls, parts: "list[Joints]") -> "Joints":
        def side(facets: list[Facets]) -> Facets:
            nodes, owners = [part.nodes for part in facets], [part.owners for part in facets]
            return Facets(np.concatenate(nodes), np.concatenate(owners))

        return cls(side([part.first for part in parts]), side([part.second for part in parts]))

    def chosen(self, which: Array) -> "Joints":
        return Joints(*(Facets(side.nodes[which], side.owners[which]) for side in self))

    def swapped(self) -> "Joints":
        return Joints(self.second, self.first)


def shared_facets(mesh: Mesh, cells: Indices) -> Joints:
    """Return a joint for each two of these cells that share a facet."""
    kind, nodes = CELL_TYPES[mesh.cell_type], mesh.cells[cells]
    pairs = [np.empty((2, 0), dtype=np.intp)]
    for numbers, _, starts in sorted_facets(nodes, kind) if len(cells) else ():
        runs, gap = np.cumsum(starts), 1
        # More than two cells share a facet where lines or sheets branch.
        while (same := runs[:-gap] == runs[gap:]).any():
            pairs.append(np.array([numbers[:-gap][same], numbers[gap:][same]]))
            gap += 1
    first, second = np.concatenate(pairs, axis=1)
    facets = parts_at(nodes, kind.facets, first)
    others = cells[second // len(kind.facets)]
    return Joints(Facets(facets.nodes, cells[facets.owners]), Facets(facets.nodes, others))


def cut(mesh: Mesh, shared: Joints, is_cut: Array) -> Mesh:
    """Give each side of some facets its own nodes. The new nodes come last, and cells keep their numbers.

    `shared` must have all facets around the nodes of the cut. At the edge of a cut, nodes stay single.
    """
    on_cut = mask_of(shared.first.nodes[is_cut], len(mesh.points))
    corners = np.flatnonzero(on_cut[mesh.cells])
    ends = []
    for side in shared.chosen(~is_cut):
        places = side.owners[:, None] * mesh.cells.shape[1] + _positions(mesh, side)
        ends.append(np.searchsorted(corners, places[on_cut[side.nodes]]))
    count, labels = connected_parts(ends[0], ends[1], len(corners))
    original = np.empty(count, dtype=np.intp)
    original[labels] = mesh.cells.ravel()[corners]
    is_new = ~mask_of(np.unique(original, return_index=True)[1], count)
    numbers = np.where(is_new, len(mesh.points) + np.cumsum(is_new) - 1, original)
    cells = mesh.cells.copy()
    cells.flat[corners] = numbers[labels]
    source = np.r_[np.arange(len(mesh.points)), original[is_new]]
    return replace(
        mesh,
        points=mesh.points[source],
        cells=cells,
        boundaries={name: carried_over(mesh, cells, facets) for name, facets in mesh.boundaries.items()},
        node_groups={name: np.flatnonzero(np.isin(source, old)) for name, old in mesh.node_groups.items()},
        node_group_edges={},
        point_data={name: values[source] for name, values in mesh.point_data.items()},
    )


def carried_over(mesh: Mesh, cells: Indices, facets: Facets) -> Facets:
    """Return facets of the mesh with the nodes that their owners have in `cells`."""
    return Facets(cells[facets.owners[:, None], _positions(mesh, facets)], facets.owners)


def periodic_joints(mesh: Mesh, first: str, second: str, place: str) -> Joints:
    """Match two boundaries of which one is a shifted copy of the other, or refuse them."""
    from scipy.spatial import KDTree

    one, other = mesh.boundaries[first], mesh.boundaries[second]
    nodes, images = distinct(one.nodes), distinct(other.nodes)
    sides = f'{place}: the nodes of "{first}" and "{second}" do not match'
    if len(nodes) != len(images):
        raise InputError(f"{sides}: one has {len(nodes)} and the other {len(images)}. {_MESHING_ADVICE}")
    if not len(nodes):
        raise InputError(f'{place}: "{first}" and "{second}" have no facets. Name two sides of the mesh.')
    low, other_low = (mesh.points[part].min(axis=0) for part in (nodes, images))
    distances, nearest = KDTree(mesh.points[images]).query(mesh.points[nodes] + (other_low - low))
    allowed = np.full(len(mesh.points), np.inf)
    np.minimum.at(allowed, one.nodes, _MISMATCH * _shortest_edges(mesh, one)[:, None])
    if (excess := distances / allowed[nodes]).max() > 1:
        worst = int(excess.argmax())
        point = ", ".join(f"{x:.6g}" for x in np.trim_zeros(mesh.points[nodes[worst]], "b")) or "0"
        raise InputError(
            f"{sides}: shifted onto the other side, the node at ({point}) is {distances[worst]:.3g} away "
            f"from the nearest one. The sides must differ by a shift, not by a rotation. {_MESHING_ADVICE}"
        )
    image = np.empty(len(mesh.points), dtype=np.intp)
    image[nodes] = images[nearest]
    partners = first_equal(np.concatenate([other.nodes, image[one.nodes]]))[len(other) :]
    if len(one) != len(other) or partners.max() >= len(other):
        raise InputError(
            f'{place}: the facets of "{first}" and "{second}" do not match, although their nodes do. '
            f"{_MESHING_ADVICE}"
        )
    return Joints(one, Facets(image[one.nodes], other.owners[partners]))


def _positions(mesh: Mesh, facets: Facets) -> Indices:
    """Return where each node of each facet stands in its owner."""
    return (facets.nodes[:, :, None] == mesh.cells[facets.owners][:, None, :]).argmax(axis=2)


def _shortest_edges(mesh: Mesh, facets: Facets) -> Array:
    """Return the least distance between two nodes of each facet, or of its cell if the facet is a point."""
    points = mesh.points[facets.nodes if facets.nodes.shape[1] > 1 else mesh.cells[facets.owners]]
    first, second = np.triu_indices(points.shape[1], 1)
    return np.linalg.norm(points[:, first] - points[:, second], axis=2).min(axis=1)
