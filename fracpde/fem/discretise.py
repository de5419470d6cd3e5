"""From a problem to the semi-discrete system, and from its states back to the user's terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from fracpde.arrays import Array, Indices, Matrix
from fracpde.errors import InputError
from fracpde.fem.advection import check_peclet_number
from fracpde.fem.assembly import mass_matrix, neighbours, renumbered, tidy
from fracpde.fem.boundary import Surface, place_conditions
from fracpde.fem.equation import FieldTerms, Stiffness, reads
from fracpde.fem.exact import check_exact, error_norms
from fracpde.fem.initial import nodal_values
from fracpde.fem.locate import Locator
from fracpde.fem.observe import Observer
from fracpde.fem.space import NEGLIGIBLE, Space
from fracpde.fem.undershoot import fields_with_barrier
from fracpde.fem.varying import check_start
from fracpde.mesh.mesh import Mesh
from fracpde.model.problem import Problem
from fracpde.model.resolved import Coefficient
from fracpde.system import System


@dataclass(frozen=True, eq=False)
class Discretisation:
    system: System
    observe: Observer
    """Takes a step to its values in `columns`."""
    _space: Space
    _exact: dict[str, Coefficient]

    @property
    def mesh(self) -> Mesh:
        """Of the problem's degree, with the nodes in the user's order."""
        return self._space.mesh

    @property
    def columns(self) -> list[str]:
        return self.observe.columns

    def nodal(self, state: Array) -> dict[str, Array]:
        """Each field's values at the nodes of `mesh`, as new arrays."""
        unknowns = self._space.unknown_of_node
        return {equation.name: u[unknowns] for equation, u in zip(self.system.equations, state, strict=True)}

    def errors(self, state: Array, t: float) -> dict[str, dict[str, float]]:
        """The "l2" and "max" errors of the fields that have an exact solution."""
        fields = self.nodal(state)
        with np.errstate(all="ignore"):
            return {
                name: error_norms(self._space, exact, fields[name], t) for name, exact in self._exact.items()
            }


@np.errstate(all="ignore")  # What is not finite is found and reported with its place.
def discretise(
    problem: Problem,
    *,
    renumber: Callable[[Matrix], Indices] | None = None,
    probes: Mapping[str, Sequence[float]] | None = None,
) -> Discretisation:
    """`renumber` takes the graph of the nodes to the order in which the unknowns should stand."""
    space, models = _space_of(problem), list(problem.models.values())
    surface = Surface.of(space)
    patches = [place_conditions(surface, model) for model in models]
    mass = mass_matrix(space.cells())
    stiffnesses = list(map(Stiffness(surface, list(problem.models)), models, patches))
    if renumber is not None:
        order = renumber(_graph(problem, space, [mass, *stiffnesses]))
        space = replace(space, order=order)
        surface = surface.on(space)
        mass, *stiffnesses = (renumbered(matrix, order) for matrix in (mass, *stiffnesses))

    locate = Locator(space)
    points = {name: locate(point, f"output.probes.{name}") for name, point in (probes or {}).items()}
    initial = {model.name: nodal_values(space, model.initial, model.capacity) for model in models}
    terms = [FieldTerms(surface, *field, initial, locate) for field in zip(models, patches, strict=True)]
    barred = fields_with_barrier(space, models, initial)
    equations = tuple(
        field.equation(mass, matrix, barred) for field, matrix in zip(terms, stiffnesses, strict=True)
    )
    start = {field.model.name: field.start() for field in terms}
    for model in models:
        for piece in model.diffusivity:
            if reads(piece, set(start)):
                check_start(space, piece, start)
        check_exact(space, model.exact)
        check_peclet_number(space, model, initial)

    breakpoints = {t for field in terms for formula, _ in field.timed_formulas() for t in formula.breakpoints}
    signals = tuple(signal for field in terms for signal in field.signals())
    numbering = np.argsort(space.unknown_of_node)
    return Discretisation(
        System(
            equations, breakpoints=tuple(sorted(breakpoints)), data_functionals=signals, numbering=numbering
        ),
        Observer(equations, terms, points),
        space,
        {model.name: model.exact for model in models if model.exact},
    )


def _space_of(problem: Problem) -> Space:
    mesh = problem.mesh.with_degree(problem.degree)
    curved = mesh.degree == problem.mesh.degree == 2
    space = Space(mesh, curved, problem.axisymmetric, problem.mass == "lumped")
    if space.axisymmetric and space.coordinates[0].max() <= NEGLIGIBLE * space.extent.max():
        raise InputError(
            "mesh.axisymmetric: x is the radius, but the whole mesh lies on the axis x = 0. "
            "Draw the radius along x."
        )
    return space


def _graph(problem: Problem, space: Space, matrices: list[Matrix]) -> Matrix:
    """The pairs of nodes that any matrix of the run may couple."""
    changing = {"t", *problem.models}
    varies = any(reads(piece, changing) for model in problem.models.values() for piece in model.diffusivity)
    # Only a consistent mass matrix of degree 1 is sure to have an entry for every pair in a cell.
    if varies if space.lumped else space.mesh.degree == 2:
        matrices = [neighbours(space.cells())]
    graph = csr_array(matrices[0].shape, dtype=bool)
    for matrix in matrices:
        graph = graph + matrix.astype(bool)
    return tidy((graph + graph.T).astype(float))
