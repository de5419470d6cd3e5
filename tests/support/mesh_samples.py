"""Small meshes of every cell type, and checks that several tests of meshes share."""

import warnings
from itertools import product

import numpy as np
import pytest

from fracpde.errors import FracpdeWarning
from fracpde.mesh.cells import ALL_TYPES, CELL_TYPES, NODE_COUNTS, full_type
from fracpde.mesh.raw import Block, RawMesh
from fracpde.mesh.read import as_mesh

MESH_TYPES = [name for name in CELL_TYPES if name != "vertex"]

_BRICK = np.array(
    [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1), (0.5, 0.5, 0.5)]
)
# Ways to fill a brick. The orientations vary on purpose.
_FILLINGS = {
    "line": "01",
    "triangle": "012 032",
    "quad": "0123",
    "tetra": "0126 0156 0326 0376 0456 0476",
    "hexahedron": "01234567",
    "wedge": "012456 032476",
    "pyramid": "01238 45678 01548 32678 03748 12658",
}


def bulge(points):
    """A quadratic map, which second-order cells follow exactly. It stretches the last axis by 1 + x/2."""
    bent = points.copy()
    axis = np.flatnonzero(np.ptp(points, axis=0))[-1]
    bent[:, axis] *= 1 + points[:, 0] / 2
    return bent


def grid(types, count=2, seed=0, fillings=None):
    """The unit line, square or cube with shuffled nodes. Slab i along x has cells of types[i % len(types)].

    The region "first" is the first slab.
    """
    dimension = full_type(types[0]).dimension
    blocks = []
    for origin in product(*[range(count)] * dimension, *[[0]] * (3 - dimension)):
        name = types[origin[0] % len(types)]
        kind = full_type(name)
        words = (_FILLINGS | (fillings or {}))[kind.with_degree(1).name].split()
        corners = (_BRICK[[list(map(int, word)) for word in words]] + origin) / count
        nodes = [corners[:, support].mean(axis=1) for support in kind.supports[: NODE_COUNTS[name]]]
        blocks.append((name, np.stack(nodes, axis=1), origin[0] == 0))
    everything = np.concatenate([nodes.reshape(-1, 3) for _, nodes, _ in blocks])
    _, first, numbers = np.unique(everything.round(9), axis=0, return_index=True, return_inverse=True)
    shuffle = np.random.default_rng(seed).permutation(len(first))
    numbers = iter(np.argsort(shuffle)[numbers.ravel()])
    raw = RawMesh(everything[first][shuffle])
    for name, nodes, is_first in blocks:
        cells = np.array([[next(numbers) for _ in cell] for cell in nodes])
        raw.blocks.append(Block(name, cells, {"first": np.arange(len(cells))} if is_first else {}))
    return raw


def facets_on(raw, axis, value, name):
    """First-order blocks of the facets that lie in a plane, once for each cell that has them."""
    blocks = []
    for block in raw.blocks:
        for side in full_type(block.cell_type).sides:
            rows = block.cells[:, side]
            rows = rows[np.isclose(raw.points[rows, axis], value).all(axis=1)]
            facet_type = ("vertex", "line", "triangle", "quad")[len(side) - 1]
            blocks.append(Block(facet_type, rows, {name: np.arange(len(rows))}))
    return blocks


def jacobians(mesh):
    """The determinants at Gauss points, for a mesh that fills the first axes."""
    kind = ALL_TYPES[mesh.cell_type]
    gradients = kind.shape(kind.quadrature(3)[0])[1]
    return np.linalg.det(
        np.einsum("cki,kjq->cqij", mesh.points[mesh.cells][..., : kind.dimension], gradients)
    )


def assert_conforming_unit_cell(mesh):
    """No facet inside the unit cube is outer, no node is doubled or unused, and every cell is positive."""
    centres = mesh.points[mesh.outer_facets.nodes].mean(axis=1)[:, : mesh.dimension]
    assert np.isclose(np.abs(centres - 0.5), 0.5).any(axis=1).all()
    assert len(np.unique(mesh.points.round(9), axis=0)) == len(mesh.points) == len(np.unique(mesh.cells))
    assert (jacobians(mesh) > 0).all()
    assert abs(mesh.measure - 1) < 1e-12


def assert_owners_have_their_facets(mesh):
    table = CELL_TYPES[mesh.cell_type].facets
    for facets in mesh.boundaries.values():
        assert (mesh.cells[facets.owners][:, table] == facets.nodes[:, None]).all(axis=2).any(axis=1).all()


def read_quietly(source):
    """The mesh of a path or an object, which still lists its warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FracpdeWarning)
        return as_mesh(source)


def assert_measures(mesh, truth, tolerance=1e-6):
    """Those of "measure", "regions" and "boundaries" that `truth` has, with no group more or less."""
    found = mesh.describe()
    for key, expected in truth.items():
        assert found[key] == pytest.approx(expected, rel=tolerance, abs=0), key


def scaled(truth, factor, dimension):
    return {
        "measure": truth["measure"] * factor**dimension,
        "regions": {name: size * factor**dimension for name, size in truth["regions"].items()},
        "boundaries": {name: size * factor ** (dimension - 1) for name, size in truth["boundaries"].items()},
    }
