"""The equations on their mesh."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from fracpde.errors import InputError, warn
from fracpde.expressions.formula import Formula
from fracpde.launcher import launched
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.read import as_mesh
from fracpde.model import checks, contacts
from fracpde.model.binding.borders import Borders, jumps_of
from fracpde.model.binding.forms import check_forms
from fracpde.model.binding.groups import Groups, Selectors
from fracpde.model.binding.resolution import resolve
from fracpde.model.binding.scope import Scope
from fracpde.model.binding.symmetry import require_radial_mesh
from fracpde.model.field import Compartment, Datum, Field
from fracpde.model.fingerprint import field_fingerprint
from fracpde.model.heads import with_heads
from fracpde.model.names import evaluate_parameters
from fracpde.model.packages import check_keys
from fracpde.model.resolved import FieldModel
from fracpde.model.specification import FieldSpec, read_parameter_tables, specify_compartments, specify_fields

_SYMMETRIES = ("axisymmetric", "spherical")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """Fields on a mesh, which are checked at construction. The words are those of a case file.

    Args:
        mesh: A `Mesh`, the path of a mesh file, or a mesh of scikit-fem or meshio.
        fields: A `Field`, or a dict of its keys, for each name.
        parameters: Named values that expressions and functions may use.
        degree: The degree of the elements, 1 or 2. By default it is the mesh's own.
        mass: "consistent" or "lumped". By default it is consistent, but lumped where cells are too coarse.
        axisymmetric: Whether x is the radius and y the axis.
        spherical: Whether x is the radius of a ball.
        regions: For each name, a condition that holds at the centres of its cells.
        boundaries: For each name, a condition that holds at the centres of its outer facets.
        periodic: Pairs of boundaries that are joined.
        compartments: A `Compartment`, or a dict of its keys, for each name.
        refine: How often every edge is halved. Under mpiexec, each rank then refines only its own part.
        tolerance: `solve` refines the mesh until every entry of `mesh_error` is below it.

    Example:
        >>> import fracpde as fp
        >>> u = fp.Field(order=0.7, diffusivity=1)
        >>> ring = fp.Problem(fp.interval(), {"u": u}, periodic=[("left", "right")])
        >>> ring.periodic
        (('left', 'right'),)
    """

    mesh: Mesh
    parameters: dict[str, float]
    degree: int
    mass: str
    _states_mass: bool
    axisymmetric: bool
    spherical: bool
    tolerance: float | None
    models: dict[str, FieldModel]
    refinements: int
    """Under mpiexec, how often each rank has still to refine its part of `mesh`."""
    periodic: tuple[contacts.Pair, ...]
    compartments: dict[str, FieldModel]
    warnings: tuple[str, ...]
    _specs: dict[str, FieldSpec]
    _compartment_specs: dict[str, FieldSpec]
    _groups: Groups
    _unrefined: tuple["Problem", int] | None

    def __init__(
        self,
        mesh: object,
        fields: Mapping[str, Field | Mapping[str, object] | FieldSpec],
        *,
        parameters: Mapping[str, Datum] | None = None,
        degree: int | None = None,
        refine: int = 0,
        mass: str | None = None,
        axisymmetric: bool = False,
        spherical: bool = False,
        regions: Selectors | None = None,
        boundaries: Selectors | None = None,
        periodic: Sequence[Sequence[str | int]] | None = None,
        compartments: Mapping[str, Compartment | Mapping[str, object] | FieldSpec] | None = None,
        tolerance: float | None = None,
    ) -> None:
        values = evaluate_parameters(parameters)
        read_parameter_tables(values)
        keys = {"degree": degree, "mass": mass, "axisymmetric": axisymmetric, "spherical": spherical}
        options = check_discretisation(keys | {"tolerance": tolerance}, values)
        checks.assign(self, parameters=values, _specs=specify_fields(fields, values))
        checks.assign(
            self, _groups=Groups.of(regions, boundaries), periodic=contacts.periodic_pairs(periodic)
        )
        checks.assign(self, _compartment_specs=specify_compartments(compartments, self._specs, values))
        mesh = as_mesh(mesh)
        given = {f"mesh.{key}": options[key] for key in (*_SYMMETRIES, "tolerance")} | {
            "mesh.degree = 2": degree == 2
        }
        check_keys(mesh, self._specs, given | {"mesh.periodic": periodic, "compartments": compartments})
        for key in filter(options.get, _SYMMETRIES):
            require_radial_mesh(mesh, key)
        checks.assign(self, **options | {"degree": options["degree"] or mesh.degree})
        checks.assign(self, mass=options["mass"] or "consistent", _states_mass=mass is not None)
        checks.assign(self, refinements=0, _unrefined=None)
        mesh = self._refined_mesh(mesh, checks.whole(refine, "mesh.refine", least=0))
        borders = self._groups.borders(Scope(mesh, values, [*self._specs, *self._compartment_specs]))
        if self.tolerance and borders.miss_a_group(mesh):
            mesh = borders.aligned(mesh)
            mesh = borders.followed(mesh).mesh if borders.miss_a_group(mesh) else mesh
        messages = self._resolve(mesh)
        # Under a tolerance the mesh will follow the borders, and a mesh that has the groups has warned.
        is_new = not (self.tolerance or self._groups.regions.keys() <= mesh.regions.keys())
        misses = list(borders.warnings(mesh, self.radial_power)) if is_new else []
        checks.assign(self, warnings=(*self.warnings, *misses))
        for message in messages + misses:
            warn(message)

    def __repr__(self) -> str:
        return f"<Problem for {', '.join(self.models)} on {self.mesh!r}>"

    @property
    def radial_power(self) -> int:
        """The power of x that weighs all integrals: 1 about an axis, 2 in a ball, and otherwise 0."""
        return 2 if self.spherical else int(self.axisymmetric)

    def formulas(self) -> Iterator[Formula]:
        """List the data of all fields and compartments.

        Yields:
            Each coefficient, in the form in which a run evaluates it.

        Example:
            >>> import fracpde as fp
            >>> problem = fp.Problem(fp.interval(1.0, 10), {"u": fp.Field(order=0.5, diffusivity=2)})
            >>> any(formula.table for formula in problem.formulas())  # Does any come from a table?
            False
        """
        for model in (*self.models.values(), *self.compartments.values()):
            yield from model.formulas()

    def refined(self) -> "Problem":
        """Refine the mesh once. Groups that are given by a condition are selected anew.

        Returns:
            The same problem on the finer mesh.

        Example:
            >>> import fracpde as fp
            >>> problem = fp.Problem(fp.interval(1.0, 10), {"u": fp.Field(order=0.5, diffusivity=2)})
            >>> len(problem.refined().mesh.cells)
            20
        """
        if self.refinements:
            return self._changed(refinements=self.refinements + 1, _unrefined=None)
        return self._changed(mesh=self._groups.removed_from(self.mesh).refine(), _unrefined=None)

    def whole(self) -> "Problem":
        """Carry out the refinement that, under mpiexec, is otherwise left to the ranks.

        Returns:
            The problem on its whole, refined mesh. In a single process that is the problem itself.

        Example:
            >>> import fracpde as fp
            >>> problem = fp.Problem(fp.interval(1, 10), {"u": fp.Field(order=0.5, diffusivity=2)}, refine=1)
            >>> len(problem.whole().mesh.cells)
            20
        """
        if not self.refinements:
            return self
        return self._changed(mesh=self.mesh.refine(self.refinements), refinements=0)

    def on(self, part: Mesh) -> "Problem":
        """State the same equations on a part of the mesh, as each rank does under mpiexec.

        Args:
            part: A mesh that is already refined, and has all the groups of the problem's own.

        Returns:
            The problem on that part.

        Example:
            >>> import fracpde as fp
            >>> problem = fp.Problem(fp.interval(1.0, 10), {"u": fp.Field(order=0.5, diffusivity=2)})
            >>> problem.on(fp.interval(0.5, 5)).mesh.measure
            0.5
        """
        return self._changed(mesh=part, refinements=0, _unrefined=None, _groups=Groups({}, {}))

    def _changed(self, **changes: object) -> "Problem":
        other = object.__new__(Problem)
        other.__setstate__(self.__getstate__() | changes)
        return other

    def _refined_mesh(self, mesh: Mesh, refine: int) -> Mesh:
        """Under mpiexec, leave the refinement to the ranks, if the coarse mesh can state the problem."""
        if refine and not (self._groups.regions or self._groups.boundaries or self.degree < mesh.degree):
            with suppress(InputError):  # Arrays may have been given for the refined mesh.
                coarse = self._changed(mesh=mesh)
                mesh = coarse.mesh
                checks.assign(self, _unrefined=(coarse, refine), refinements=refine if launched() else 0)
        return mesh.refine(refine - self.refinements)

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the formulas, which cannot be pickled. A worker process builds them again."""
        return {key: value for key, value in vars(self).items() if key not in ("models", "compartments")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        checks.assign(self, **state)
        self._resolve(self.mesh)

    def fingerprint(self, *, refined: bool = False) -> dict[str, str]:
        """Digest the problem, so that a resumed run can tell what has changed.

        Args:
            refined: Whether to digest the refined mesh, as older checkpoints did, and not the coarse one.

        Returns:
            For each key of the case, a text that changes if the solution would.

        Example:
            >>> import fracpde as fp
            >>> problem = fp.Problem(fp.interval(1.0, 10), {"u": fp.Field(order=0.5, diffusivity=2)})
            >>> problem.fingerprint()["mesh.mass"]
            'consistent'
        """
        if self._unrefined and not refined:
            return self._unrefined[0].fingerprint() | {"mesh.refine": str(self._unrefined[1])}
        if self.refinements and refined:
            return self.whole().fingerprint(refined=True)
        result = self.mesh.fingerprint() | {"fields": ", ".join(self.models)}
        result |= {f"mesh.{key}": str(getattr(self, key)) for key in ("degree", "mass", "axisymmetric")}
        if self.spherical:  # Older checkpoints lack this key.
            result["mesh.spherical"] = "True"
        for name, model in self.models.items():
            of_field = field_fingerprint(model, self._specs[name].memory_key)
            result |= {f"fields.{name}.{key}": text for key, text in of_field.items()}
        if self.periodic:
            result["mesh.periodic"] = str(self.periodic)
        if self.compartments:
            result["compartments"] = ", ".join(self.compartments)
        for name, model in self.compartments.items():
            of_compartment = field_fingerprint(model, self._compartment_specs[name].memory_key)
            result |= {f"compartments.{name}.{key}": text for key, text in of_compartment.items()}
        return result

    def _resolve(self, mesh: Mesh) -> list[str]:
        scope = Scope(mesh, self.parameters, [*self._specs, *self._compartment_specs])
        scope.check_parameters()
        scope.mesh = self._groups.added_to(mesh, scope)
        models = with_heads({name: resolve(name, spec, scope) for name, spec in self._specs.items()})
        compartments = {name: resolve(name, spec, scope) for name, spec in self._compartment_specs.items()}
        contacts.check_contacts(models, compartments)
        check_forms(models, compartments)
        checks.assign(self, mesh=scope.mesh, models=models, compartments=compartments)
        checks.assign(self, periodic=contacts.periodic_sides(self.periodic, scope.mesh, models))
        of_tables = (text for formula in self.formulas() if formula.table for text in formula.table.warnings)
        checks.assign(self, warnings=(*mesh.warnings, *dict.fromkeys(of_tables), *scope.warnings))
        return scope.warnings


def check_discretisation(keys: Mapping[str, object], parameters: checks.Parameters) -> dict[str, Any]:
    """Check the keys of [mesh] that are also attributes of a `Problem`, and fill in their defaults."""
    degree = None if keys.get("degree") is None else checks.whole(keys["degree"], "mesh.degree", parameters)
    if degree not in (None, 1, 2):
        raise InputError(f"mesh.degree: {degree:g} is not supported. Give 1 or 2.")
    mass = (
        None
        if keys.get("mass") is None
        else checks.choice(keys["mass"], "mesh.mass", ("consistent", "lumped"))
    )
    flags = {key: checks.flag(keys.get(key, False), f"mesh.{key}") for key in _SYMMETRIES}
    checks.one_of("mesh", {key: value or None for key, value in flags.items()}, required=False)
    tolerance = keys.get("tolerance")
    if tolerance is not None and (tolerance := checks.positive(tolerance, "mesh.tolerance", parameters)) >= 1:
        raise InputError(
            f"mesh.tolerance: {tolerance:g} is not below 1. It is a relative error, such as 1e-2."
        )
    return {"degree": degree, "mass": mass, "tolerance": tolerance, **flags}


def lumpable_fields(problem: Problem) -> list[str]:
    """Return the fields whose masses a run may lump. A balance of water relies on those of its head."""
    models = problem.models
    return [
        name
        for name, model in ({} if problem._states_mass else models).items()
        if not any(other.carrier == name for other in models.values())
        and not any(model.carrier in piece.entries[0].names for piece in (*model.storage, *model.capacity))
    ]


def bare_mesh(problem: Problem) -> Mesh:
    """Return the whole mesh without the groups that conditions select, but for periodic sides."""
    mesh = problem.whole().mesh
    bare, sides = problem._groups.removed_from(mesh), {name for pair in problem.periodic for name in pair}
    return replace(bare, boundaries=bare.boundaries | {name: mesh.boundaries[name] for name in sorted(sides)})


def unrefined(problem: Problem) -> Mesh | None:
    """Return the mesh before the last of its uniform refinements, if that can state the problem."""
    return problem._unrefined[0].mesh.refine(problem._unrefined[1] - 1) if problem._unrefined else None


def remeshed(problem: Problem, mesh: Mesh, **changes: object) -> Problem:
    """State the problem on another mesh of the same body, in which the conditions select anew."""
    return problem._changed(mesh=mesh, refinements=0, _unrefined=None, **changes)


def borders_of(problem: Problem) -> Borders:
    scope = Scope(problem.mesh, problem.parameters, [*problem.models, *problem.compartments])
    return Borders(problem._groups.borders(scope).each + jumps_of(problem.models.values()), problem.periodic)
