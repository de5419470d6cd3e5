"""Shape functions on a batch of elements, at some points of the reference cell.

Gradients come from the pseudo-inverse of the Jacobian, so volumes, surfaces, lines and points in space
are all alike. Arrays end in the axes (points, elements), which keeps NumPy's inner loops long.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array

from fracpde.arrays import Array, Indices
from fracpde.fem.space import Elements
from fracpde.mesh.cells import CellType
from fracpde.mesh.data import array_component
from fracpde.mesh.geometry import cross, dot, radial_weight
from fracpde.pointdata.load import Scatter

_INSET = 1e-6


class Basis:
    """The shape functions of `elements` at the reference points X, which have the weights W."""

    def __init__(self, elements: Elements, X: Array, W: Array | float = 1.0) -> None:
        self.elements, self.space, self.X, self.W = elements, elements.space, X, W
        self.values, self._slopes = elements.kind.shape(X)
        self.shape = (X.shape[1], len(elements))
        self._geometry = elements.geometry()

    def on(self, elements: Elements) -> "Basis":
        """Return the same rule on other elements of this kind."""
        return Basis(elements, self.X, self.W)

    @cached_property
    def element_dofs(self) -> Indices:
        """The unknowns of each element, shape (shape functions, elements)."""
        return np.ascontiguousarray(self.elements.unknowns.T)

    @cached_property
    def _corners(self) -> tuple[Array, Array]:
        """Each element's first node, and all from there: differences survive a distant origin."""
        corners = np.take(self.space.coordinates, self._geometry.nodes.T, axis=1)
        return corners[:, :1], corners - corners[:, :1]

    @cached_property
    def x(self) -> Array:
        """Shape (3, points, elements)."""
        origin, offsets = self._corners
        return origin + self._geometry.kind.shape(self.X)[0].T @ offsets

    @cached_property
    def tangents(self) -> Array:
        """The Jacobian's columns: (dimension, 3, points or 1, elements)."""
        slopes = _once_if_constant(self._geometry.kind.shape(self.X)[1])
        return slopes.transpose(1, 2, 0)[:, None] @ self._corners[1]

    @cached_property
    def metric(self) -> tuple[Array, Array]:
        return dual_basis(self.tangents)

    @cached_property
    def gradients(self) -> Array:
        """Shape (shape functions, coordinates that the mesh spans, points or 1, elements)."""
        dual = self.metric[0][:, : self.space.span]
        return np.einsum("kaq,acqm->kcqm", _once_if_constant(self._slopes), dual)

    @cached_property
    def weights(self) -> Array:
        """The measure that each point stands for."""
        weights = np.reshape(self.W, (-1, 1)) * self.metric[1]
        power = self.space.radial_power
        return weights * radial_weight(self.x[0], power) if power else weights

    def interpolate(self, nodal: Array) -> Array:
        """Values at the points, from values at the mesh's nodes."""
        return self.values.T @ nodal[self.elements.nodes.T]

    def mesh_array(self, name: str, component: int | None) -> Array:
        data, on_nodes = array_component(self.space.mesh, name, component)
        values = self.interpolate(data) if on_nodes else data[self.elements.owners]
        return np.broadcast_to(values, self.shape).astype(float).ravel()

    def moments(self, density: Array | float = 1.0) -> Array:
        """∫ density φ over each element, shape (shape functions, elements)."""
        return self.values @ (density * self.weights)

    def spread(self, factors: Array) -> csc_array:
        """The matrix that takes a value at each point to the element's unknowns, times `factors`.

        They broadcast to (shape functions, points, elements).
        """
        shape = (*self.shape, len(self.values))
        entries = np.broadcast_to(np.moveaxis(factors, 0, -1), shape).flatten()
        rows = np.broadcast_to(self.element_dofs.T, shape).flatten()
        starts = np.arange(0, len(rows) + 1, len(self.values), dtype=np.int32)
        matrix = csc_array((entries, rows, starts), shape=(self.space.size, len(starts) - 1))
        matrix.eliminate_zeros()
        return matrix

    def evaluation(self) -> csc_array:
        """The shape functions at the points, as a matrix (unknowns, points)."""
        return self.spread(self.values[:, :, None])

    def integration(self) -> Scatter:
        """From f at the points to ∫ f φ. A matrix would take several times the memory."""
        values, weights, unknowns = self.values, self.weights, self.element_dofs.ravel()
        return lambda f, out: np.add.at(
            out, unknowns, (values @ (f.reshape(weights.shape) * weights)).ravel()
        )


class NodalBasis(Basis):
    """Nodal quadrature, which lumps. Each element samples its nodes from just inside itself.

    Data that jump along a face are thus seen from both sides, and keep their integral.
    """

    def __init__(self, elements: Elements) -> None:
        nodes = elements.kind.nodes.T
        super().__init__(elements, nodes + _INSET * (centre(elements.kind) - nodes))
        self.values = np.eye(len(self.values))

    @cached_property
    def weights(self) -> Array:
        """Row sums of the mass matrix. At degree 2 they can be negative: there its diagonal, scaled."""
        degree = self.space.mesh.degree
        exact = Basis(self.elements, *self.elements.kind.quadrature(self.elements.order(values=degree)))
        shares = exact.values**degree @ exact.weights
        return shares * (exact.weights.sum(axis=0) / np.maximum(shares.sum(axis=0), np.finfo(float).tiny))

    def on(self, elements: Elements) -> "NodalBasis":
        return NodalBasis(elements)

    def on_nodes(self) -> "NodalBasis":
        """The same, sampling the nodes themselves."""
        twin = NodalBasis(self.elements)
        twin.x = np.take(self.space.coordinates, self.elements.nodes.T, axis=1)
        return twin


def bases(elements: Elements, order: int, *, lumped: bool = False) -> Iterator[Basis]:
    """Batch by batch, with a quadrature of this order or else the nodal one."""
    X, W = elements.kind.quadrature(order)
    for batch in elements.batches(len(W)):
        yield NodalBasis(batch) if lumped else Basis(batch, X, W)


def centre(kind: CellType) -> Array:
    """The middle of the reference cell, shape (dimension, 1)."""
    return kind.nodes.mean(axis=0)[:, None]


def at_centres(elements: Elements) -> Basis:
    return Basis(elements, centre(elements.kind))


def dual_basis(tangents: Array) -> tuple[Array, Array]:
    """The rows of the Jacobian's pseudo-inverse, and the ratio of physical to reference measure.

    Cross products, unlike the normal equations, do not square the condition of a thin cell.
    """
    if len(tangents) == 0:
        return tangents, np.ones(tangents.shape[2:])
    if len(tangents) == 1:
        square = dot(tangents[0], tangents[0])
        return tangents / square, np.sqrt(square)
    first, second = tangents[:2]
    normal = cross(first, second)
    third = tangents[2] if len(tangents) == 3 else normal / np.sqrt(dot(normal, normal))
    volume = dot(normal, third)
    rows = [cross(second, third), cross(third, first), normal]
    return np.array(rows[: len(tangents)]) / volume, np.abs(volume)


def tangents_at(elements: Elements, X: Array) -> Array:
    """The Jacobian's columns (dimension, 3, points, elements) at points X that differ between elements."""
    geometry = elements.geometry()
    corners = np.take(elements.space.coordinates, geometry.nodes.T, axis=1)
    slopes = geometry.kind.shape(X.reshape(len(X), -1))[1]
    return np.einsum("kaqm,ckm->acqm", slopes.reshape(-1, *X.shape), corners - corners[:, :1])


def _once_if_constant(slopes: Array) -> Array:
    return slopes[..., :1] if (slopes == slopes[..., :1]).all() else slopes
