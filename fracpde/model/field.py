"""One equation, as the user states it. `Problem` checks it."""

# ruff: noqa: RUF009

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TypeAlias

from fracpde.arrays import Array
from fracpde.model import checks
from fracpde.model.keys import Rule, coefficient, setting
from fracpde.model.laws.terms import Term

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
    """The diffusive flux through the boundary, positive into the domain.

    Args:
        flux: It may depend on position, time, the fields and the compartments.

    Example:
        >>> reactant = Field(order=0.8, diffusivity=1, boundary={"wall": Flux("-2*reactant^2")})
    """

    flux: Datum


@dataclass(frozen=True)
class Robin:
    """The inflow through the boundary is  transfer · (ambient − u).

    Args:
        transfer: A coefficient of 0 or more. It may depend on all that a `Flux` may.
        ambient: The value outside, likewise.

    Example:
        >>> heat = Field(order=0.8, diffusivity=1, boundary={"wall": Robin("1 + heat^2", ambient=20)})
    """

    transfer: Datum
    ambient: Datum = 0.0


@dataclass(frozen=True)
class Incoming:
    """The value of the field in the water that enters through a boundary, or through a well of its head.

    Args:
        incoming: A number, or an expression, function or table of position and time.

    Example:
        >>> tracer = Field(order=0.8, carried_by="head", boundary={"inlet": Incoming("t < 5")})
    """

    incoming: Datum


@dataclass(frozen=True)
class Outflow:
    """A boundary through which a `drift` carries the field out. Nothing diffuses through it.

    Example:
        >>> sediment = Field(order=0.8, drift=[0, -1], boundary={"bottom": Outflow()})
    """

    outflow: bool = True


@dataclass(frozen=True)
class Contact:
    """A boundary that touches a compartment. What leaves the field there enters the compartment.

    Args:
        compartment: The name of one of the problem's `compartments`.
        partition: At rest, the compartment holds this many times the field's value at the boundary.
        permeability: The outflow is permeability · (field − compartment/partition). None is perfect contact.

    Example:
        >>> drug = Field(order=0.7, diffusivity=1, boundary={"surface": Contact("bath", partition=2)})
    """

    compartment: str
    partition: float | str = 1.0
    permeability: Datum | None = None


@dataclass(frozen=True)
class Interface:
    """A jump of the field where two regions touch.

    Args:
        between: The first and the second region.
        partition: At rest, the second side holds this many times the first.
        permeability: The flux to the second side is permeability · (first − second/partition). None is
            perfect contact.

    Example:
        >>> drug = Field(order=0.7, diffusivity=1, interfaces=[Interface(("core", "shell"), partition=0.5)])
    """

    between: Sequence[str | int]
    partition: float | str = 1.0
    permeability: Datum | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Compartment:
    """A well-mixed volume:  volume · D^order c = what leaves the fields that touch it + volume · reaction.

    Args:
        volume: In the units of the mesh's own measure.
        order: The order of its derivative, at most 1.
        memory: A memory law, in place of `order`.
        initial: Its value at the start.
        reaction: It may depend on t and on the compartments.

    Example:
        >>> bath = Compartment(volume=4, order=0.7, reaction="-0.1*bath")
    """

    volume: float | str
    order: float | str | None = None
    memory: Memory | None = None
    initial: float | str = 0.0
    reaction: Datum | None = None


@dataclass(frozen=True)
class Well:
    """A source of `rate` at the point `at`.

    Args:
        at: The coordinates. They need not be those of a node.
        rate: The amount added in unit time. It may depend on time, the fields and the compartments.

    Example:
        >>> u = Field(order=0.8, diffusivity=1, wells={"pump": Well([0.5], rate="-3*u")})
    """

    at: Sequence[float | str] | float
    rate: Datum


BoundaryEntry: TypeAlias = Dirichlet | Flux | Robin | Incoming | Outflow | Contact | Mapping[str, Datum]


@dataclass(frozen=True, kw_only=True, eq=False)
class Field:
    """capacity · D^order u + velocity · ∇u = ∇·(diffusivity ∇u) + reaction + source.

    The arguments are the keys of [fields.NAME] in a case file; see docs/case-files.md.
    """

    order: Datum | Mapping[str, Datum] | None = None
    memory: Memory | Mapping[str, Memory] | None = None
    steady: bool | None = None
    diffusivity: ByRegion | None = coefficient(
        reads_time=True, reads_fields=True, rank="scalar or matrix", non_negative=True, covers_mesh=True
    )
    capacity: ByRegion | None = coefficient(non_negative=True, covers_mesh=True)
    storage: ByRegion | None = coefficient(reads_fields=True, covers_mesh=True)
    velocity: ByRegion | None = coefficient(reads_time=True, rank="vector")
    drift: ByRegion | None = coefficient(reads_time=True, reads_fields=True, rank="vector")
    carried_by: str | None = setting(lambda value, place, _: checks.text(value, place))
    dispersivity: ByRegion | None = coefficient(rank="pair")
    stabilise: bool | None = setting(lambda value, place, _: checks.flag(value, place))
    reaction: ByRegion | None = coefficient(reads_time=True, reads_fields=True)
    source: ByRegion | None = coefficient(reads_time=True)
    initial: ByRegion | None = coefficient(covers_mesh=True, at_start=True)
    initial_rate: ByRegion | None = coefficient(at_start=True)
    boundary: Mapping[str, BoundaryEntry] | Mapping[int, BoundaryEntry] | None = None
    wells: Mapping[str, Well | Incoming | Mapping[str, Datum]] | None = None
    cross_diffusivity: Mapping[str, ByRegion] | None = None
    interfaces: Sequence[Interface | Mapping[str, Datum]] | None = None
    exact: ByRegion | None = coefficient(reads_time=True)


COEFFICIENTS: dict[str, Rule] = {
    key.name: key.metadata["rule"] for key in fields(Field) if "rule" in key.metadata
}
SETTINGS = {key.name: key.metadata["check"] for key in fields(Field) if "check" in key.metadata}
