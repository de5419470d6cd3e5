"""What the terms of all fields share."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from fracpde.arrays import Array, Indices, Matrix
from fracpde.errors import InputError
from fracpde.fem.assembly import diffusion_matrix
from fracpde.fem.boundary import Patch, Surface, place_conditions
from fracpde.fem.data.initial import nodal_values
from fracpde.fem.locate import Locator
from fracpde.fem.space import NEGLIGIBLE, Space
from fracpde.model.problem import Problem
from fracpde.model.resolved import FieldModel


@dataclass(frozen=True, eq=False)
class Domain:
    """The space and its surface, with every field's model, boundary conditions and initial values."""

    space: Space
    surface: Surface
    models: Mapping[str, FieldModel]
    """In the order of a state's rows."""
    patches: Mapping[str, list[Patch]]
    initial: Mapping[str, Array]
    """At the mesh's nodes, whatever the order of the unknowns."""

    @classmethod
    def of(cls, problem: Problem) -> "Domain":
        mesh, models = problem.mesh.with_degree(problem.degree), problem.models
        curved = mesh.degree == problem.mesh.degree == 2
        space = Space(mesh, curved, problem.radial_power, problem.mass == "lumped")
        if space.radial_power and space.coordinates[0].max() <= NEGLIGIBLE * space.extent.max():
            raise InputError(
                "mesh.axisymmetric: x is the radius, but the whole mesh lies on the axis x = 0. "
                "Draw the radius along x."
            )
        surface = Surface.of(space)
        patches = {name: place_conditions(surface, model) for name, model in models.items()}
        initial = {name: nodal_values(space, model.initial, model.capacity) for name, model in models.items()}
        return cls(space, surface, models, patches, initial)

    def renumbered(self, order: Indices) -> "Domain":
        space = replace(self.space, order=order)
        return replace(self, space=space, surface=self.surface.on(space))

    @cached_property
    def locate(self) -> Locator:
        return Locator(self.space)

    @cached_property
    def laplacian(self) -> Matrix:
        """∫ ∇v · ∇u, assembled once for all fields with a uniform diffusivity."""
        return diffusion_matrix(self.space)
