"""The facets on which a head has a value. Its equation gives only the net water at each of their nodes."""

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.fem.basis import NodalBasis, at_centres
from fracpde.fem.boundary import Surface, facet_basis
from fracpde.fem.data.evaluator import Evaluator, Fields
from fracpde.fem.transport.given import outward_normals
from fracpde.fem.transport.nodal_flux import darcy_flux
from fracpde.mesh.geometry import dot
from fracpde.model.resolved import FieldModel

_SHORTEST_MEAN_NORMAL = 0.95
"""A node at which the mean of the unit normals is shorter is a corner, of more than about 36°."""


class HeldBoundary:
    """Says how the facets around a node share its water. Arrays have the shape (nodes of a facet, facets)."""

    def __init__(self, surface: Surface, numbers: Indices, head: FieldModel) -> None:
        facets, space = surface.facets[numbers], surface.facets.space
        self._unknowns, self._areas = facets.unknowns.T, NodalBasis(facets).weights
        self._normals, centres = outward_normals(at_centres(facets)), at_centres(space.cells(facets.owners))
        self._flux = darcy_flux(head, centres)
        self._conductivity = Evaluator(head.diffusivity, centres, space.span)
        outer = self._areas * np.isin(numbers, surface.outer)
        mean = np.array([self._at_nodes(outer * component) for component in self._normals])
        is_corner = np.sqrt(dot(mean, mean)) < _SHORTEST_MEAN_NORMAL * self._at_nodes(outer)
        self._at_corners = facet_basis(facets).moments() * (is_corner & (outer > 0))

    def estimate(self, fields: Fields, t: float) -> Array:
        """Return the inflow by the gradient at corners, where water may enter one side and leave another."""
        return -dot(self._flux(fields, t), self._normals) * self._at_corners

    def conductances(self, fields: Fields, t: float) -> Array:
        """Return the weights by which the rest is shared: sand takes more of it than the clay beside it."""
        values = self._conductivity(fields, t)
        if values.ndim > 2:
            values = np.einsum("a...,ab...,b...->...", self._normals, values, self._normals)
        return self._areas * np.maximum(values, np.sqrt(np.finfo(float).tiny))

    def by_area(self, water: Array) -> Array:
        """Share each node's water as the head's own columns do, so that those of both fields agree."""
        areas = self._at_nodes(self._areas)
        return self._at_nodes(water) * self._areas / np.where(areas > 0, areas, 1)

    def _at_nodes(self, values: Array) -> Array:
        return np.bincount(self._unknowns.ravel(), values.ravel())[self._unknowns]
