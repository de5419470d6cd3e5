"""Reference cells: nodes in VTK's order, shape functions, facets and quadrature.

Every node is named by its support, the corners of the edge, face or cell whose centre it is. The
tables of facets, edges and mirror images all follow from the supports.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np

from fracpde.arrays import Array, Indices

Corners = tuple[int, ...]


@dataclass(frozen=True)
class Family:
    """What the first- and the second-order cell of one shape share. Corners go by their digits."""

    names: tuple[str, str]
    corners: str
    """The reference coordinates of each corner."""
    centres: str
    """The supports of the further nodes of the second-order cell."""
    sides: str
    """The corners of each facet, turning so that the normal points outwards."""
    mirror: str
    simplex_axes: int
    """The leading axes that span a simplex; the cell is its product with an interval on each other axis."""


_PYRAMID = Family(
    ("pyramid", "pyramid14"),
    # A cube whose face z = 0 is the apex: in these coordinates the shape functions are polynomials.
    "001 011 111 101 000",
    "01 12 23 30 04 14 24 34 0123",
    "0321 014 124 234 304",
    "03214",
    0,
)
_FAMILIES = (
    Family(("line", "line3"), "0 1", "01", "0 1", "10", 1),
    Family(("triangle", "triangle6"), "00 10 01", "01 12 20", "01 12 20", "021", 2),
    Family(("quad", "quad9"), "00 10 11 01", "01 12 23 30 0123", "01 12 23 30", "0321", 0),
    Family(("tetra", "tetra10"), "000 100 010 001", "01 12 20 03 13 23", "013 123 203 021", "0213", 3),
    Family(
        ("hexahedron", "hexahedron27"),
        "000 100 110 010 001 101 111 011",
        "01 12 23 30 45 56 67 74 04 15 26 37 0473 1265 0154 3762 0321 4567 01234567",
        "0473 1265 0154 3762 0321 4567",
        "03214765",
        0,
    ),
    Family(
        ("wedge", "wedge18"),
        "000 100 010 001 101 011",
        "01 12 20 34 45 53 03 14 25 0143 1254 2035",
        "021 345 0143 1254 2035",
        "021354",
        2,
    ),
    _PYRAMID,
)
_FACET_FAMILIES = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}


def _digits(words: str) -> tuple[Corners, ...]:
    return tuple(tuple(map(int, word)) for word in words.split())


@dataclass(frozen=True)
class CellType:
    """A Lagrange cell on the unit simplex or cube."""

    family: Family
    degree: int

    @property
    def name(self) -> str:
        return self.family.names[self.degree - 1]

    def with_degree(self, degree: int) -> "CellType":
        return ALL_TYPES[self.family.names[degree - 1]]

    @cached_property
    def _corner_coordinates(self) -> Array:
        return np.array(_digits(self.family.corners) or [()], dtype=float)

    @property
    def corners(self) -> int:
        """The number of corners, which come first among the nodes."""
        return len(self._corner_coordinates)

    @property
    def dimension(self) -> int:
        return self._corner_coordinates.shape[1]

    @property
    def is_simplex(self) -> bool:
        return self.corners == self.dimension + 1

    @cached_property
    def supports(self) -> tuple[Corners, ...]:
        """For each node, the corners that it is the centre of."""
        corners = tuple((corner,) for corner in range(self.corners))
        return corners + (_digits(self.family.centres) if self.degree == 2 else ())

    @cached_property
    def nodes(self) -> Array:
        """Reference coordinates, (nodes, dimension)."""
        nodes = np.array([self._corner_coordinates[list(corners)].mean(axis=0) for corners in self.supports])
        if self.family is _PYRAMID and self.degree == 2:
            nodes[9:13, :2] = nodes[:4, :2]
        return nodes

    @property
    def sides(self) -> tuple[Corners, ...]:
        return _digits(self.family.sides)

    @property
    def facet_type(self) -> str:
        return ALL_TYPES[_FACET_FAMILIES[len(self.sides[0])]].with_degree(self.degree).name

    def nodes_of(self, corners: Sequence[int], part: "CellType") -> Indices:
        """The nodes, in the order of `part`, of the edge, facet or turned cell that has these corners."""
        node_at = {frozenset(support): node for node, support in enumerate(self.supports)}
        return np.array([node_at[frozenset(corners[i] for i in support)] for support in part.supports])

    @cached_property
    def facets(self) -> Indices:
        """The nodes of each facet, in the order of `facet_type`, with the normal pointing outwards."""
        return np.array([self.nodes_of(side, ALL_TYPES[self.facet_type]) for side in self.sides])

    @cached_property
    def edges(self) -> Indices:
        """The nodes of each edge: its ends, then any mid node."""
        line = ALL_TYPES["line"].with_degree(self.degree)
        return np.array(
            [self.nodes_of(ends, line) for ends in self.with_degree(2).supports if len(ends) == 2]
        )

    @cached_property
    def mirror(self) -> Indices:
        """The order of nodes that reverses the orientation."""
        return self.nodes_of(_digits(self.family.mirror)[0], self)

    @cached_property
    def _basis(self) -> tuple[Indices, Array]:
        """Exponents of the monomials, and the coefficients of each shape function in them."""
        powers = np.array(list(product(range(self.degree + 1), repeat=self.dimension)), dtype=int)
        if self.family is _PYRAMID:
            powers = powers[powers[:, :2].max(axis=1) <= powers[:, 2]]
        powers = powers[powers[:, : self.family.simplex_axes].sum(axis=1) <= self.degree]
        # The coefficients are integers: rounded, they are the same on every platform.
        return powers, np.rint(np.linalg.inv(_monomials(powers, self.nodes.T)))

    def values(self, X: Array) -> Array:
        """Values (nodes, q) of the basis at X (dimension, q), without the cost of the gradients."""
        powers, coefficients = self._basis
        monomials = np.ones((len(powers), X.shape[1]))
        for exponents, x in zip(powers.T, X, strict=True):
            for least in range(1, self.degree + 1):
                monomials[exponents >= least] *= x
        return coefficients @ monomials

    def shape(self, X: Array) -> tuple[Array, Array]:
        """Values (nodes, q) and gradients (nodes, dimension, q) of the basis at X (dimension, q)."""
        powers, coefficients = self._basis
        X = np.asarray(X, dtype=float)
        gradients = np.empty((len(powers), *X.shape))
        for axis, step in enumerate(np.eye(self.dimension, dtype=int)):
            derivatives = powers[:, [axis]] * _monomials(np.maximum(powers - step, 0), X)
            gradients[:, axis] = coefficients @ derivatives
        return coefficients @ _monomials(powers, X), gradients

    def quadrature(self, order: int) -> tuple[Array, Array]:
        """Points (dimension, q) and positive weights, exact to degree `order` (on cubes, in each axis)."""
        points, weights = _quadrature(self.dimension, self.family.simplex_axes, order)
        return points.copy(), weights.copy()


def _monomials(powers: Indices, X: Array) -> Array:
    return np.prod(X[None] ** powers[:, :, None], axis=1)


@cache
def _quadrature(dimension: int, simplex_axes: int, order: int) -> tuple[Array, Array]:
    """A product of Gauss rules, collapsed onto the simplex; a symmetric rule where that is shorter."""
    if order == 2 and simplex_axes == dimension > 1:
        near = (1 - (dimension + 2) ** -0.5) / (dimension + 1)
        points = near + (1 - (dimension + 1) * near) * np.eye(dimension, dimension + 1, 1)
        return points, np.full(dimension + 1, 1 / np.prod(np.arange(1.0, dimension + 2)))
    points, weights = np.empty((0, 1)), np.ones(1)
    for axis in range(dimension):
        shrinking = axis if axis < simplex_axes else 0
        x, w = _gauss_jacobi(order // 2 + 1, shrinking)
        along = np.tile(x, len(weights))
        across = np.repeat(points, len(x), axis=1) * (1 - along if shrinking else 1)
        points, weights = np.vstack([across, along]), np.outer(weights, w).ravel()
    return points, weights


def _gauss_jacobi(count: int, power: int) -> tuple[Array, Array]:
    """The Gauss rule for the weight (1 - x)^power on [0, 1]."""
    from scipy.special import roots_jacobi

    x, w = roots_jacobi(count, power, 0)
    return (x + 1) / 2, w / 2 ** (power + 1)


ALL_TYPES = {"vertex": CellType(Family(("vertex", "vertex"), "", "", "", "0", 0), 1)} | {
    name: CellType(family, degree) for family in _FAMILIES for degree, name in enumerate(family.names, 1)
}
"""With wedges and pyramids, which cleaning splits."""

CELL_TYPES = {name: kind for name, kind in ALL_TYPES.items() if not name.startswith(("wedge", "pyramid"))}
"""The cells of a clean mesh, and their facets."""

_SERENDIPITY = {
    "quad8": ("quad9", 8),
    "hexahedron20": ("hexahedron27", 20),
    "wedge15": ("wedge18", 15),
    "pyramid13": ("pyramid14", 13),
}
NODE_COUNTS = {name: len(kind.supports) for name, kind in ALL_TYPES.items()} | {
    name: count for name, (_, count) in _SERENDIPITY.items()
}
"""Every type that a reader may hand over."""


def full_type(name: str) -> CellType:
    """The type itself or, for one without face and centre nodes, the type that completes it."""
    return ALL_TYPES[_SERENDIPITY[name][0] if name in _SERENDIPITY else name]
