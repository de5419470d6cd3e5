"""The refinement of some cells of a mesh of simplices.

scikit-fem refines triangles. It cannot keep periodic sides alike, and its bisection of tetrahedra loses
their groups and reseeds NumPy's random numbers, so in those cases the longest edges are bisected here.
"""

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.subdivision import Edges, Periodic, Subdivision


def refined_locally(mesh: Mesh, pieces: Array, periodic: Periodic = ()) -> Mesh:
    """Divide each cell into about so many pieces, and its neighbours as far as conformity needs."""
    by_library = mesh.dimension == 2 and not periodic
    # A marked cell gets 4 or 2 children, which is the nearer to its target from this many pieces on.
    while len(marked := np.flatnonzero(pieces > (2 if by_library else np.sqrt(2)))):
        edges = Edges(mesh, periodic)
        finer = _red_green_blue(edges, marked) if by_library else _bisected(edges, marked)
        shares = np.abs(np.linalg.det(finer.corners[:, 1:] - finer.corners[:, :1]))
        mesh, pieces = finer.mesh, pieces[finer.parents] * shares
    return mesh


def graded(mesh: Mesh, coarse: Mesh, point: Array, divisions: float, periodic: Periodic = ()) -> Mesh:
    """Refine towards a point, until the cells there are so many times as short as those of `coarse`."""

    def nearest(mesh: Mesh) -> tuple[Array, float]:
        offsets = mesh.points[mesh.cells, : len(point)] - point
        sizes = np.linalg.norm(np.ptp(offsets, axis=1), axis=1)
        distances = np.linalg.norm(offsets.mean(axis=1), axis=1) / sizes
        return distances <= max(distances.min(), 0.5), float(sizes[distances.argmin()])

    for _ in range(round(np.log2(divisions * nearest(mesh)[1] / nearest(coarse)[1]))):
        mesh = refined_locally(mesh, np.where(nearest(mesh)[0], 2**mesh.dimension, 1), periodic)
    return mesh


def _bisected(edges: Edges, marked: Indices) -> Subdivision:
    """A cell is always cut at its longest edge first, which keeps its angles from degenerating."""
    is_split, longest = np.zeros(len(edges.twin), dtype=bool), edges.twin[edges.of_cells.min(axis=1)]
    while not is_split[longest[marked]].all():
        is_split[longest[marked]] = True
        is_split = is_split[edges.twin]
        marked = np.flatnonzero(is_split[edges.of_cells].any(axis=1))
    return edges.split(0.5 * is_split)


def _red_green_blue(edges: Edges, marked: Indices) -> Subdivision:
    from skfem import MeshTri

    mesh, count = edges.mesh, len(edges.mesh.points)
    # scikit-fem carries subdomains over, so one for each binary digit of a cell's number tells the parents.
    numbers = np.arange(len(mesh.cells))
    digits = {str(k): np.flatnonzero(numbers >> k & 1) for k in range(int(numbers[-1]).bit_length())}
    coarse = MeshTri(np.ascontiguousarray(mesh.points.T), np.ascontiguousarray(mesh.cells[:, :3].T))
    fine = coarse.with_subdomains(digits).refined(marked)
    cells, parents = fine.t.T.astype(np.intp), np.zeros(fine.t.shape[1], dtype=np.intp)
    for k in digits:
        parents[fine.subdomains[k]] += 2 ** int(k)
    is_new = cells >= count
    candidates = edges.of_cells[parents[np.nonzero(is_new)[0]]]
    offsets = mesh.points[edges.nodes[candidates, :2]].mean(axis=2) - fine.p.T[cells[is_new], None]
    halved = candidates[np.arange(len(candidates)), np.abs(offsets).sum(axis=2).argmin(axis=1)]
    shares = np.zeros(len(edges.twin))
    shares[halved] = 0.5
    cells[is_new] = count + np.cumsum(shares > 0)[halved] - 1
    return edges.split(shares, (cells, parents))
