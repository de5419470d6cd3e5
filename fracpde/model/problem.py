"""The equations on their mesh."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fracpde.errors import InputError, warn
from fracpde.expressions.formula import Formula
from fracpde.mesh.mesh import Mesh
from fracpde.mesh.read import as_mesh
from fracpde.model import checks
from fracpde.model.field import Field
from fracpde.model.fingerprint import field_fingerprint
from fracpde.model.names import evaluate_parameters
from fracpde.model.resolution import resolve
from fracpde.model.resolved import FieldModel
from fracpde.model.scope import Scope
from fracpde.model.specification import FieldSpec, specify_fields


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    """Fields on a mesh, checked at construction. The words are those of a case file: docs/case-files.md.

    `mesh` is a `Mesh`, the path of a mesh file, or a mesh of scikit-fem or meshio. `degree` is by default
    the mesh's own. If `axisymmetric`, x is the radius.
    """

    mesh: Mesh
    parameters: dict[str, float]
    degree: int
    mass: str
    axisymmetric: bool
    models: dict[str, FieldModel]
    warnings: tuple[str, ...]
    _specs: dict[str, FieldSpec]

    def __init__(
        self,
        mesh: object,
        fields: Mapping[str, Field | Mapping[str, object] | FieldSpec],
        *,
        parameters: Mapping[str, float | str] | None = None,
        degree: int | None = None,
        mass: str = "consistent",
        axisymmetric: bool = False,
    ) -> None:
        values = evaluate_parameters(parameters)
        degree, mass, axisymmetric = check_discretisation(degree, mass, axisymmetric, values)
        checks.assign(self, parameters=values, _specs=specify_fields(fields, values))
        mesh = as_mesh(mesh)
        if axisymmetric:
            _require_half_plane(mesh)
        checks.assign(self, degree=degree or mesh.degree, mass=mass, axisymmetric=axisymmetric)
        for message in self._resolve(mesh):
            warn(message)

    def __repr__(self) -> str:
        return f"<Problem for {', '.join(self.models)} on {self.mesh!r}>"

    def formulas(self) -> Iterator[Formula]:
        for model in self.models.values():
            yield from model.formulas()

    def refined(self) -> "Problem":
        """Return the same problem on the mesh refined once."""
        finer = object.__new__(Problem)
        finer.__setstate__(self.__getstate__() | {"mesh": self.mesh.refine()})
        return finer

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the formulas, which cannot be pickled. A worker process builds them again."""
        return {key: value for key, value in vars(self).items() if key != "models"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        checks.assign(self, **state)
        self._resolve(self.mesh)

    def fingerprint(self) -> dict[str, str]:
        """Return, for each key of the case, a text that changes if the solution would."""
        result = self.mesh.fingerprint() | {"fields": ", ".join(self.models)}
        result |= {f"mesh.{key}": str(getattr(self, key)) for key in ("degree", "mass", "axisymmetric")}
        for name, model in self.models.items():
            of_field = field_fingerprint(model, self._specs[name].memory_key)
            result |= {f"fields.{name}.{key}": text for key, text in of_field.items()}
        return result

    def _resolve(self, mesh: Mesh) -> list[str]:
        scope = Scope(mesh, self.parameters, self._specs)
        models = {name: resolve(name, spec, scope) for name, spec in self._specs.items()}
        checks.assign(self, mesh=scope.mesh, models=models, warnings=(*mesh.warnings, *scope.warnings))
        return scope.warnings


def check_discretisation(
    degree: object, mass: object, axisymmetric: object, parameters: checks.Parameters
) -> tuple[int | None, str, bool]:
    chosen = None if degree is None else checks.whole(degree, "mesh.degree", parameters)
    if chosen not in (None, 1, 2):
        raise InputError(f"mesh.degree: {chosen:g} is not supported. Give 1 or 2.")
    return (
        chosen,
        checks.choice(mass, "mesh.mass", ("consistent", "lumped")),
        checks.flag(axisymmetric, "mesh.axisymmetric"),
    )


def _require_half_plane(mesh: Mesh) -> None:
    extent = np.ptp(mesh.points, axis=0)
    if extent[2] > 1e-10 * extent.max():
        raise InputError(
            "mesh.axisymmetric: it needs a mesh in the x-y plane, with x the radius and y the axis. "
            "Mesh a section through the body, or leave this key out."
        )
    if (least := mesh.points[:, 0].min()) < -1e-10 * extent.max():
        raise InputError(
            f"mesh.axisymmetric: x is the radius, but the mesh reaches x = {least:g}. Mesh only x >= 0."
        )
