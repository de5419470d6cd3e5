"""One equation, as the user states it. `Problem` checks it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from fracpde.arrays import Array
from fracpde.model.memory import Term

Datum: TypeAlias = float | str | Callable[..., object] | Array | Sequence["Datum"] | Mapping[str, "Datum"]
"""A number, an expression, a function, an array, or what a case file would hold."""

ByRegion: TypeAlias = Datum | Mapping[int, Datum]
Memory: TypeAlias = Term | Sequence[Term | Mapping[str, Datum]]


@dataclass(frozen=True)
class Dirichlet:
    """The field has this value on the boundary."""

    value: Datum


@dataclass(frozen=True)
class Flux:
    """The diffusive flux through the boundary, positive into the domain."""

    flux: Datum


@dataclass(frozen=True)
class Robin:
    """The inflow through the boundary is  transfer · (ambient − u)."""

    transfer: Datum
    ambient: Datum = 0.0


@dataclass(frozen=True)
class Well:
    """A source of `rate` at the point `at`."""

    at: Sequence[float | str] | float
    rate: Datum


BoundaryEntry: TypeAlias = Dirichlet | Flux | Robin | Mapping[str, Datum]


@dataclass(frozen=True, kw_only=True, eq=False)
class Field:
    """capacity · D^order u + velocity · ∇u = ∇·(diffusivity ∇u) + reaction + source.

    The arguments are the keys of [fields.NAME] in a case file; see docs/case-files.md.
    """

    order: float | str | Mapping[str, float | str] | None = None
    memory: Memory | Mapping[str, Memory] | None = None
    diffusivity: ByRegion | None = None
    capacity: ByRegion | None = None
    velocity: ByRegion | None = None
    reaction: ByRegion | None = None
    source: ByRegion | None = None
    initial: ByRegion | None = None
    initial_rate: ByRegion | None = None
    boundary: Mapping[str, BoundaryEntry] | Mapping[int, BoundaryEntry] | None = None
    wells: Mapping[str, Well | Mapping[str, Datum]] | None = None
    exact: ByRegion | None = None
