"""Formulas, evaluated at points of the mesh and checked."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import ComputationError, InputError
from fracpde.expressions.formula import Formula
from fracpde.fem.basis import Basis, NodalBasis
from fracpde.mesh.data import array_component

Variables = Mapping[str, Array | float]

_JUST_AFTER_THE_START = 1e-30

_SMALLEST_JUMP = 1e-2
"""Relative to the variation within the cell. To miss a smaller one costs no more than interpolation does."""


@dataclass(frozen=True)
class Sample:
    """Points, as a flat list, with the values there of all that some formulas read from the mesh."""

    variables: dict[str, Array]

    @classmethod
    def of(cls, basis: Basis, formulas: Iterable[Formula]) -> "Sample":
        variables = dict(zip("xyz", basis.x.reshape(3, -1), strict=True))
        mesh = basis.space.mesh
        for formula in formulas:
            for name, (array, component) in formula.arrays.items():
                data, on_nodes = array_component(mesh, array, component)
                values = basis.interpolate(data) if on_nodes else data[basis.elements.owners]
                variables[name] = np.broadcast_to(values, basis.shape).astype(float).ravel()
        return cls(variables)

    @classmethod
    def joined(cls, parts: Sequence["Sample"]) -> "Sample":
        names = parts[0].variables
        return cls({name: np.concatenate([part.variables[name] for part in parts]) for name in names})

    def __len__(self) -> int:
        return len(self.variables["x"])

    def position(self, index: int | np.integer) -> str:
        return position([self.variables[axis][index] for axis in "xyz"])

    def bind(self, formula: Formula) -> Callable[[Variables], Array]:
        """From t and the fields to a read-only value for each point, unchecked."""
        bound, shape = formula.bind(self.variables), (len(self),)
        return lambda rest: np.broadcast_to(np.asarray(bound(rest), dtype=float), shape)

    def at_start(self, formula: Formula, fields: Variables | None = None) -> Array:
        """Its checked values at t = 0, or just after if it is singular then, as t**-0.5 is."""
        bound = self.bind(formula)
        values = bound({**(fields or {}), "t": np.float64(0)})
        if "t" in formula.names and not np.isfinite(values).all():
            values = bound({**(fields or {}), "t": np.float64(_JUST_AFTER_THE_START)})
        self.require_finite(values, formula.place)
        return values

    def require_finite(self, values: Array, place: str, t: float | None = None) -> None:
        if not np.isfinite(values).all():
            index = np.argmin(np.isfinite(values))
            raise not_finite(place, f"is {values[index]} at {self.position(index)}", t)


def evaluate(formula: Formula, basis: Basis, fields: Mapping[str, Array] | None = None) -> Array:
    """Its checked values at the start, shape (points, elements). `fields` are values at the mesh's nodes."""
    if formula.constant is not None:
        return np.broadcast_to(float(formula.constant), basis.shape)
    if isinstance(basis, NodalBasis):
        # A pole on a node would be finite just beside it, and absurdly large.
        Sample.of(basis.on_nodes(), [formula]).at_start(formula)
    local = {
        name: basis.interpolate(u).ravel() for name, u in (fields or {}).items() if name in formula.names
    }
    return Sample.of(basis, [formula]).at_start(formula, local).reshape(basis.shape)


def finite_values(formula: Formula, basis: Basis, t: float = 0.0) -> Array:
    """Return its values without a check, with zeros for those that are not finite."""
    values = Sample.of(basis, [formula]).bind(formula)({"t": np.float64(t)}).reshape(basis.shape)
    return np.where(np.isfinite(values), values, 0)


def is_jump(on: Array, inside: Array, middle: Array) -> Array:
    """From values on the nodes of cells, just inside from them (both: nodes, cells), and at their centres."""
    variation = np.abs(inside - middle).max(axis=0)
    return np.abs(inside - on) > _SMALLEST_JUMP * variation + 8 * np.finfo(float).eps * np.abs(on)


def not_finite(place: str, finding: str, t: float | None) -> InputError | ComputationError:
    return refusal(
        place,
        finding,
        t,
        "It must be finite: look for a division by zero, a root or logarithm of a negative number, "
        "or a gap in the data.",
    )


def refusal(place: str, finding: str, t: float | None, remedy: str) -> InputError | ComputationError:
    """Bad input if it is found before the run (t is None), otherwise a failed computation."""
    if t is None:
        return InputError(f"{place}: it {finding}. {remedy}")
    return ComputationError(f"{place}: at t = {t:.6g} it {finding}. {remedy}")


def position(point: Iterable[float]) -> str:
    coordinates = list(point)
    while len(coordinates) > 1 and coordinates[-1] == 0:
        coordinates.pop()
    text = ", ".join(f"{coordinate + 0.0:.9g}" for coordinate in coordinates)
    return f"x = {text}" if len(coordinates) == 1 else f"({text})"
