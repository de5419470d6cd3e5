"""One field's equation: its matrices, memory, loads and prescribed values."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from fracpde.arrays import Array, Indices, Matrix
from fracpde.expressions.formula import Formula
from fracpde.fem import coefficients
from fracpde.fem.assembly import advection_matrix, diffusion_matrix, mass_matrix, tidy, total
from fracpde.fem.basis import Basis, at_centres, bases
from fracpde.fem.boundary import Patch, Surface, facet_order
from fracpde.fem.forcing import Forcing, Part, through
from fracpde.fem.initial import nodal_values
from fracpde.fem.locate import Locator
from fracpde.fem.reactions import reaction
from fracpde.fem.signals import Signal, signals
from fracpde.fem.space import Elements, Space, common_cells
from fracpde.fem.varying import Varying
from fracpde.memory.kernel import Kernel, Power
from fracpde.model.resolved import Coefficient, FieldModel, Piece
from fracpde.system import Equation, MemoryTerm, Support


def uniform_value(coefficient: Coefficient) -> float | None:
    """The one number that it is everywhere, if it is."""
    if len(coefficient) == 1 and coefficient[0].cells is None and not coefficient[0].shape:
        return coefficient[0].entries[0].constant
    return None


class Stiffness:
    """Assembles the part of a field's operator that never changes."""

    def __init__(self, surface: Surface, fields: Sequence[str]) -> None:
        self._surface, self._space = surface, surface.facets.space
        self._changing = {"t", *fields}

    @cached_property
    def _laplacian(self) -> Matrix:
        return diffusion_matrix(self._space)

    def __call__(self, model: FieldModel, patches: list[Patch]) -> Matrix:
        return total(self._parts(model, patches), self._space.size)

    def _parts(self, model: FieldModel, patches: list[Patch]) -> Iterator[Matrix]:
        space = self._space
        for piece in (*model.diffusivity, *model.velocity):
            coefficients.check_components(piece, space)
        if (value := uniform_value(model.diffusivity)) and value > 0:
            yield value * self._laplacian
        else:
            for piece in model.diffusivity:
                if not (reads(piece, self._changing) or coefficients.is_zero(piece.entries)):
                    yield diffusion_matrix(space, piece)
        for piece in model.velocity:
            yield advection_matrix(space, piece)
        for patch in patches:
            if patch.condition.kind == "transfer" and not has_varying_transfer(patch):
                facets = self._surface.facets[patch.facets]
                yield mass_matrix(
                    facets, partial(coefficients.transfer, patch.condition.data), facet_order(facets)
                )


def reads(piece: Piece, names: set[str]) -> bool:
    return any(entry.names & names for entry in piece.entries)


def has_varying_transfer(patch: Patch) -> bool:
    return patch.condition.kind == "transfer" and "t" in patch.condition.data.names and len(patch.facets) > 0


def given_inflow(patch: Patch) -> list[Formula]:
    """The factors of the inflow that does not depend on u: the flux, or transfer and ambient."""
    condition = patch.condition
    if condition.kind == "flux":
        return [condition.data]
    return [condition.data, condition.ambient] if condition.kind == "transfer" and condition.ambient else []


def facet_bases(facets: Elements) -> Iterator[Basis]:
    return bases(facets, facet_order(facets), lumped=facets.space.lumped)


@dataclass(frozen=True, eq=False)
class FieldTerms:
    """Builds the rest of the equation, in the final order of the unknowns."""

    surface: Surface
    model: FieldModel
    patches: list[Patch]
    initial: Mapping[str, Array]
    """Of all fields, in the mesh's order."""
    locate: Locator

    @property
    def space(self) -> Space:
        return self.surface.facets.space

    def equation(self, mass: Matrix, stiffness: Matrix, barred: set[str]) -> Equation:
        space, model = self.space, self.model
        nodes = space.node_of(np.arange(space.size))
        rate = nodal_values(space, model.initial_rate, model.capacity)[nodes] if model.initial_rate else None
        pieces = [piece for piece in model.reaction if not coefficients.is_zero(piece.entries)]
        return Equation(
            name=model.name,
            mass=mass,
            memory=tuple(self._memory()),
            stiffness=stiffness,
            initial=self.initial[model.name][nodes],
            initial_rate=rate,
            reactions=tuple(reaction(space, piece, self.initial, barred) for piece in pieces),
            varying=self.varying,
            load=self.load,
            prescribed=self.prescribed,
            prescribed_values=self._prescribed_values,
        )

    def _memory(self) -> Iterator[MemoryTerm]:
        space, capacity = self.space, uniform_value(self.model.capacity)
        for memory in self.model.memory:
            kernel = Kernel(tuple(Power(*power) for power in memory.powers))
            cells = space.cells(memory.cells)
            if capacity is not None and capacity > 0:
                kernel = kernel.scaled(capacity)
                if memory.cells is None:
                    yield MemoryTerm(kernel)
                    continue
                mass = mass_matrix(cells)
            else:
                mass = total(
                    (self._storage(piece, memory.cells) for piece in self.model.capacity), space.size
                )
            unknowns = slice(None) if memory.cells is None else np.unique(cells.unknowns)
            yield MemoryTerm(kernel, Support(unknowns, tidy(mass[:, unknowns])))

    def stored(self) -> Array | None:
        """The weights that take u to ∫ capacity · u, unless the capacity is one number."""
        if uniform_value(self.model.capacity) is not None:
            return None
        return np.sum([self._storage(piece, None).sum(axis=0) for piece in self.model.capacity], axis=0)

    def _storage(self, capacity: Piece, cells: Indices | None) -> Matrix:
        elements = self.space.cells(common_cells(capacity.cells, cells))
        order = elements.order(values=2, data=coefficients.data_degree(capacity.entries))
        return mass_matrix(elements, partial(coefficients.capacity, capacity.entries[0]), order)

    @cached_property
    def varying(self) -> tuple[Varying, ...]:
        """Those for transfer come first, in the order of the patches."""
        return tuple(self._varying())

    def _varying(self) -> Iterator[Varying]:
        for patch in filter(has_varying_transfer, self.patches):
            piece = Piece(None, (patch.condition.data,), ())
            yield Varying(piece, facet_bases(self.surface.facets[patch.facets]), self.initial, gradient=False)
        for piece in self.model.diffusivity:
            cells = self.space.cells(piece.cells)
            if reads(piece, {"t", *self.initial}) and len(cells):
                batches = bases(cells, cells.order(gradients=2))
                yield Varying(piece, batches, self.initial, gradient=True)

    @cached_property
    def _wells(self) -> list[tuple[Formula, Basis]]:
        return [
            (rate, self.locate(point, f"fields.{self.model.name}.wells.{name}.at"))
            for name, (point, rate) in self.model.wells.items()
        ]

    @cached_property
    def load(self) -> Forcing | None:
        def integrals(batches: Iterator[Basis]) -> Iterator[Part]:
            return ((basis, basis.integration()) for basis in batches)

        space = self.space
        load = Forcing(space.size)
        for piece in self.model.source:
            cells = space.cells(piece.cells)
            order = cells.order(values=1, data=coefficients.data_degree(piece.entries, space.mesh.degree))
            load.add(piece.entries, integrals(bases(cells, order, lumped=space.lumped)))
        for patch in self.patches:
            if factors := given_inflow(patch):
                load.add(factors, integrals(facet_bases(self.surface.facets[patch.facets])))
        for rate, point in self._wells:
            load.add([rate], [(point, through(point.evaluation()))])
        return load.finish()

    @cached_property
    def prescribed(self) -> Indices:
        nodes = np.concatenate([np.empty(0, dtype=np.intp), *(patch.fixed for patch in self.patches)])
        return np.sort(self.space.unknown_of_node[nodes]).astype(np.intp)

    @cached_property
    def _prescribed_values(self) -> Forcing | None:
        values = Forcing(len(self.prescribed))
        for patch in self.patches:
            if len(patch.fixed):
                points = at_centres(self._fixed_vertices(patch))
                selection = through(points.evaluation().tocsr()[self.prescribed])
                values.add([patch.condition.data], [(points, selection)])
        return values.finish()

    def start(self) -> Array:
        """The initial values with the boundary values in place, in the mesh's order."""
        u, values = self.initial[self.model.name].copy(), self._prescribed_values
        u[self.space.node_of(self.prescribed)] = values(0.0, check=False) if values else 0
        return u

    def _fixed_vertices(self, patch: Patch) -> Elements:
        """With the cell data of the patch's own side."""
        around = self.surface.facets[patch.facets] if len(patch.facets) else self.space.cells()
        return around.vertices(patch.fixed)

    def timed_formulas(self) -> Iterator[tuple[Formula, Elements]]:
        """Each formula of the equation that reads t, and where it acts."""
        model, space = self.model, self.space
        places = [
            (entry, space.cells(piece.cells))
            for piece in (*model.source, *model.reaction, *model.diffusivity)
            for entry in piece.entries
            if "t" in entry.names
        ]
        for patch in self.patches:
            fixed = patch.condition.kind == "value"
            elements = self._fixed_vertices(patch) if fixed else self.surface.facets[patch.facets]
            formulas = (patch.condition.data, patch.condition.ambient)
            places += [(formula, elements) for formula in formulas if formula and "t" in formula.names]
        yield from ((formula, elements) for formula, elements in places if len(elements))
        yield from ((rate, point.elements) for rate, point in self._wells if "t" in rate.names)

    def signals(self) -> Iterator[Signal]:
        for formula, where in self.timed_formulas():
            yield from signals(formula, where, self.initial)
