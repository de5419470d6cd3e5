"""Formulas, evaluated at points and checked."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import ComputationError, InputError
from fracpde.expressions.formula import Formula

Variables = Mapping[str, Array | float]

_JUST_AFTER_THE_START = 1e-30


class Points(Protocol):
    """Places in a mesh, such as the points of a quadrature rule or the centres of cells."""

    @property
    def x(self) -> Array:
        """The coordinates, with shape (3, ...)."""

    def mesh_array(self, name: str, component: int | None) -> Array:
        """Return one component of an array of the mesh at the points, as a flat list."""


@dataclass(frozen=True)
class Sample:
    """Points, as a flat list, with the values there of all that some formulas read from the mesh."""

    variables: dict[str, Array]

    @classmethod
    def of(cls, points: Points, formulas: Iterable[Formula]) -> "Sample":
        variables = dict(zip("xyz", points.x.reshape(3, -1), strict=True))
        for formula in formulas:
            variables |= {name: points.mesh_array(*array) for name, array in formula.arrays.items()}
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


def not_finite(place: str, finding: str, t: float | None) -> InputError | ComputationError:
    causes = "a division by zero, a root or logarithm of a negative number, or a gap in the data"
    return refusal(place, finding, t, f"It must be finite: look for {causes}.")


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
