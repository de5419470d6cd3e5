"""What the terms of all fields share."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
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
    carriers: Collection[str]
    """The heads that carry other fields."""
    solved: Mapping[str, "Domain"] = field(default_factory=dict)
    """For each head that never changes, a domain of that field alone, with the solution as initial value."""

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
        carriers = [name for name in models if any(model.carrier == name for model in models.values())]
        return cls(space, surface, models, patches, initial, carriers)

    def renumbered(self, order: Indices) -> "Domain":
        space = replace(self.space, order=order)
        return replace(self, space=space, surface=self.surface.on(space))

    def restricted(self, names: Collection[str]) -> "Domain":
        """Return the domain of these fields alone."""
        models, initial = ({name: of[name] for name in names} for of in (self.models, self.initial))
        return replace(self, models=models, initial=initial)  # type: ignore[arg-type]

    def is_constant(self, name: str) -> bool:
        """Tell whether the field is steady, and its data depend neither on time nor on another field."""
        model, changing = self.models[name], {"t", *self.models} - {name}
        return not model.memory and not any(formula.names & changing for formula in model.formulas())

    def is_read(self, name: str) -> bool:
        """Tell whether a formula of another field depends on this one."""
        others = (model for other, model in self.models.items() if other != name)
        return any(name in formula.names for model in others for formula in model.formulas())

    @cached_property
    def locate(self) -> Locator:
        return Locator(self.space)

    @cached_property
    def laplacian(self) -> Matrix:
        """∫ ∇v · ∇u, assembled once for all fields with a uniform diffusivity."""
        return diffusion_matrix(self.space)
