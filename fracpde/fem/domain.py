"""What the terms of all fields share."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fracpde.arrays import Array, Indices, Matrix
from fracpde.errors import InputError
from fracpde.fem.assembly import diffusion_matrix
from fracpde.fem.boundary import Patch, Surface, place_conditions
from fracpde.fem.contacts.cut_mesh import CutMesh
from fracpde.fem.contacts.first_guess import first_guess
from fracpde.fem.contacts.placement import place_compartments, require_one_side
from fracpde.fem.contacts.ties import NodeTies, Placed, tie_nodes
from fracpde.fem.data.coefficients import reads, uniform_value
from fracpde.fem.data.initial import nodal_values
from fracpde.fem.locate import Locator
from fracpde.fem.space import NEGLIGIBLE, Space
from fracpde.model.problem import Problem
from fracpde.model.resolved import Coefficient, FieldModel

REMAINDER = ":remainder"
"""Among the initial values of a solved head, its name with this suffix holds the digits below rounding."""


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
    cut: CutMesh
    compartments: Mapping[str, Placed]
    ties: Mapping[str, NodeTies]
    """Empty if the problem has no periodic sides, interfaces or compartments."""
    solved: Mapping[str, "Domain"] = field(default_factory=dict)
    """For each head that never changes, a domain of that field alone, with the solution as initial value."""

    @classmethod
    def of(cls, problem: Problem) -> "Domain":
        cut, models = CutMesh.of(problem), problem.models
        mesh, compartments = cut.mesh, place_compartments(problem, len(cut.mesh.points))
        curved = mesh.degree == problem.mesh.degree == 2
        space = Space(mesh, curved, problem.radial_power, problem.mass == "lumped", extra=len(compartments))
        if space.radial_power and space.coordinates[0].max() <= NEGLIGIBLE * space.extent.max():
            raise InputError(
                "mesh.axisymmetric: x is the radius, but the whole mesh lies on the axis x = 0. "
                "Draw the radius along x."
            )
        surface = Surface.of(space, cut.joints)
        patches = {name: place_conditions(surface, model) for name, model in models.items()}
        initial = {name: nodal_values(space, model.initial, model.capacity) for name, model in models.items()}
        for name, model in models.items():
            if not (model.memory or model.initial):
                initial[name][:] = first_guess(surface, model, patches[name], initial)
        carriers = [name for name in models if any(model.carrier == name for model in models.values())]
        for compartment, host, node in compartments.values():
            if host:
                initial[host][node] = uniform_value(compartment.initial) or 0.0
        ties = {}
        for name, model in models.items() if cut.joints or compartments else ():
            require_one_side(cut, surface, model)
            ties[name] = tie_nodes(cut, surface, name, patches[name], compartments)
        return cls(space, surface, models, patches, initial, carriers, cut, compartments, ties)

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
        return not model.memory and not model.reads & changing

    def is_read(self, name: str) -> bool:
        """Tell whether a formula of another field depends on this one, other than a capacity or a storage."""
        others = (model for other, model in self.models.items() if other != name)
        unread: dict[str, Coefficient] = {"capacity": (), "storage": ()}
        return any(name in replace(model, coefficients=model.coefficients | unread).reads for model in others)

    def is_water_table(self, name: str) -> bool:
        """Tell whether the field is a head that moves, and that the storage of another reads."""
        others = (model for other, model in self.models.items() if other != name)
        return bool(self.models[name].memory) and any(reads(p, [name]) for m in others for p in m.storage)

    @property
    def constant_heads(self) -> dict[str, Array]:
        """The values of the heads that were solved once, at the mesh's nodes."""
        return {name: own.initial[name] for name, own in self.solved.items()}

    @cached_property
    def uniform_start(self) -> dict[str, Array]:
        """The initial value of each compartment, as a field."""
        values = {name: uniform_value(each.model.initial) or 0.0 for name, each in self.compartments.items()}
        return {name: np.broadcast_to(value, self.space.size) for name, value in values.items()}

    @cached_property
    def joined_unknowns(self) -> Indices:
        """A number for each unknown, which those that touch across a joint have in common."""
        return self.cut.joined_nodes(self.space.size)[self.space.node_of_unknown]

    @cached_property
    def locate(self) -> Locator:
        return Locator(self.space)

    @cached_property
    def laplacian(self) -> Matrix:
        """∫ ∇v · ∇u, assembled once for all fields with a uniform diffusivity."""
        return diffusion_matrix(self.space)
