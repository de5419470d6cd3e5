"""One equation, as the user states it. `Problem` checks it."""

# ruff: noqa: RUF009

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TypeAlias

from fracpde.arrays import Array
from fracpde.model import checks
from fracpde.model.keys import KeyRule, coefficient, setting
from fracpde.model.laws.terms import Term

Datum: TypeAlias = float | str | Callable[..., object] | Array | Sequence["Datum"] | Mapping[str, "Datum"]
"""A number, an expression, a function, an array, or what a case file would hold."""

ByRegion: TypeAlias = Datum | Mapping[int, Datum]
Memory: TypeAlias = Term | Sequence[Term | Mapping[str, Datum]]


@dataclass(frozen=True)
class Dirichlet:
    """The field has this value on the boundary, for t > 0.

    Args:
        value: A number, or an expression, function or table of position and time.

    Example:
        >>> import fracpde as fp
        >>> drug = fp.Field(order=0.8, diffusivity=1, initial=1, boundary={"surface": fp.Dirichlet(0)})
    """

    value: Datum


@dataclass(frozen=True)
class Flux:
    """The diffusive flux through the boundary, positive into the domain.

    Args:
        flux: The inflow. It may depend on position, time, the fields and the compartments.

    Example:
        >>> import fracpde as fp
        >>> reactant = fp.Field(order=0.8, diffusivity=1, boundary={"wall": fp.Flux("-2*reactant^2")})
    """

    flux: Datum


@dataclass(frozen=True)
class Robin:
    """The inflow through the boundary is `transfer · (ambient − u)`.

    Args:
        transfer: A coefficient of 0 or more. It may depend on all that a `Flux` may.
        ambient: The value outside, which may depend on the same.

    Example:
        >>> import fracpde as fp
        >>> heat = fp.Field(order=0.8, diffusivity=1, boundary={"wall": fp.Robin("1 + heat^2", ambient=20)})
    """

    transfer: Datum
    ambient: Datum = 0.0


@dataclass(frozen=True)
class Incoming:
    """The value of the field in the water that enters through a boundary, or through a well of its head.

    Args:
        incoming: A number, or an expression, function or table of position and time.

    Example:
        >>> import fracpde as fp
        >>> tracer = fp.Field(order=0.8, carried_by="head", boundary={"inlet": fp.Incoming("t < 5")})
    """

    incoming: Datum


@dataclass(frozen=True)
class Outflow:
    """A boundary through which a `drift` carries the field out. Nothing diffuses through it.

    Args:
        outflow: It is always true, and mirrors the entry `{ outflow = true }` of a case file.

    Example:
        >>> import fracpde as fp
        >>> sediment = fp.Field(order=0.8, drift=[0, -1], boundary={"bottom": fp.Outflow()})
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
        >>> import fracpde as fp
        >>> drug = fp.Field(order=0.7, diffusivity=1, boundary={"surface": fp.Contact("bath", partition=2)})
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
        >>> import fracpde as fp
        >>> coating = fp.Interface(("core", "shell"), partition=0.5)
        >>> drug = fp.Field(order=0.7, diffusivity=1, interfaces=[coating])
    """

    between: Sequence[str | int]
    partition: float | str = 1.0
    permeability: Datum | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Compartment:
    """A well-mixed volume with one value c.

    It obeys `volume · D^order c = what leaves the fields that touch it + volume · reaction`.

    Args:
        volume: Its size, in the units of the mesh's own measure.
        order: The order of its derivative, at most 1.
        memory: A memory law, in place of `order`.
        initial: Its value at the start.
        reaction: The production in a unit of volume. It may depend on t and on the compartments.
        withdrawals: The `times` at which a `share` of it, or a `volume`, is replaced by fresh medium.

    Example:
        >>> import fracpde as fp
        >>> bath = fp.Compartment(volume=4, order=0.7, reaction="-0.1*bath")
    """

    volume: float | str
    order: float | str | None = None
    memory: Memory | None = None
    initial: float | str = 0.0
    reaction: Datum | None = None
    withdrawals: Mapping[str, Datum] | None = None


@dataclass(frozen=True)
class Well:
    """A source of `rate` at the point `at`.

    Args:
        at: The coordinates. They need not be those of a node.
        rate: The amount added in unit time. It may depend on time, the fields and the compartments.

    Example:
        >>> import fracpde as fp
        >>> u = fp.Field(order=0.8, diffusivity=1, wells={"pump": fp.Well([0.5], rate="-3*u")})
    """

    at: Sequence[float | str] | float
    rate: Datum


BoundaryEntry: TypeAlias = Dirichlet | Flux | Robin | Incoming | Outflow | Contact | Mapping[str, Datum]


@dataclass(frozen=True, kw_only=True, eq=False)
class Field:
    """One unknown and its equation.

    The equation is `capacity · D^order u + velocity · ∇u = ∇·(diffusivity ∇u) + reaction + source`, and
    the arguments are the keys of `[fields.NAME]` in a case file. A coefficient is a number, an expression,
    a function that names its arguments, an array on the nodes or cells, or a dict of these by region.
    `Problem` checks them.

    Args:
        order: The order of the Caputo derivative, above 0 and at most 2. It may depend on position and t.
        memory: A list of `Term`s, in place of `order`.
        steady: If true, the field has no storage and needs no order.
        diffusivity: A scalar, a diagonal or a symmetric matrix. It may depend on position, t and the fields.
        capacity: The amount stored for each unit of the field, such as a porosity. By default it is 1.
        storage: In place of `capacity`, the stored amount as an increasing function of the field. Either may
            depend on the head that carries the field.
        velocity: A vector that adds `velocity · ∇u` to the left side. It may depend on position and t.
        drift: A vector that adds `∇·(drift u)` to the left side. It may also depend on the fields.
        carried_by: The name of the head whose Darcy flux carries this field, or "modflow".
        dispersivity: The longitudinal and the transverse dispersivity. In 3D the transverse one may be two:
            horizontal and vertical, with z up.
        stabilise: Whether advection is kept from oscillating. With a head or a drift, the run chooses.
        reaction: The production in a unit of volume. It may depend on position, t and the fields.
        source: The same, for what depends only on position and t.
        evaporation: Of a head: water that leaves, in the units of `source`, and leaves its solutes behind.
            It may depend on position, t and the fields.
        initial: The value at t = 0. By default it is 0.
        initial_rate: The derivative in time at t = 0, for an order above 1.
        boundary: For each name of a boundary, a `Dirichlet`, `Flux`, `Robin`, `Incoming`, `Outflow` or
            `Contact`. Nothing diffuses through the other boundaries.
        wells: For each name, a `Well`, or the `Incoming` value at a well of the head.
        cross_diffusivity: For each name of another field, the coefficient of its gradient in the flux.
        interfaces: The `Interface`s at which the field may jump.
        packages: On a MODFLOW model, for each name or type of a package, the `Incoming` value of its water
            or the `Dirichlet` value of its cells.
        exact: A known solution, against which the run reports its errors.
        memory_acts_on: "storage", the default, or "flux". Then `capacity · ∂u/∂t` is an ordinary derivative,
            all rates are real ones, and the memory acts on diffusion and drift alone.
        decay: The rate at which all that the field holds is lost, mobile or trapped, in ordinary time.

    Example:
        >>> import fracpde as fp
        >>> u = fp.Field(order=1, diffusivity=1, reaction=lambda u: -u, initial=1)
        >>> solution = fp.solve(fp.Problem(fp.interval(), {"u": u}), end=1)
        >>> print(solution["u"][-1, 0].round(3))
        0.368
    """

    order: Datum | Mapping[str, Datum] | None = None
    memory: Memory | Mapping[str, Memory] | None = None
    steady: bool | None = None
    diffusivity: ByRegion | None = coefficient(
        reads_time=True, reads_fields=True, rank="scalar or matrix", non_negative=True, covers_mesh=True
    )
    capacity: ByRegion | None = coefficient(reads_fields=True, non_negative=True, covers_mesh=True)
    storage: ByRegion | None = coefficient(reads_fields=True, covers_mesh=True)
    velocity: ByRegion | None = coefficient(reads_time=True, rank="vector")
    drift: ByRegion | None = coefficient(reads_time=True, reads_fields=True, rank="vector")
    carried_by: str | None = setting(lambda value, place, _: checks.text(value, place))
    dispersivity: ByRegion | None = coefficient(rank="pair")
    stabilise: bool | None = setting(lambda value, place, _: checks.flag(value, place))
    reaction: ByRegion | None = coefficient(reads_time=True, reads_fields=True)
    source: ByRegion | None = coefficient(reads_time=True)
    evaporation: ByRegion | None = coefficient(reads_time=True, reads_fields=True, non_negative=True)
    initial: ByRegion | None = coefficient(covers_mesh=True, at_start=True)
    initial_rate: ByRegion | None = coefficient(at_start=True)
    boundary: Mapping[str, BoundaryEntry] | Mapping[int, BoundaryEntry] | None = None
    wells: Mapping[str, Well | Incoming | Mapping[str, Datum]] | None = None
    cross_diffusivity: Mapping[str, ByRegion] | None = None
    interfaces: Sequence[Interface | Mapping[str, Datum]] | None = None
    packages: Mapping[str, Incoming | Dirichlet | Mapping[str, Datum]] | None = None
    exact: ByRegion | None = coefficient(reads_time=True)
    memory_acts_on: str | None = setting(
        lambda value, place, _: checks.choice(value, place, ("storage", "flux"))
    )
    decay: float | str | None = setting(checks.non_negative)


COEFFICIENTS: dict[str, KeyRule] = {
    key.name: key.metadata["rule"] for key in fields(Field) if "rule" in key.metadata
}
SETTINGS = {key.name: key.metadata["check"] for key in fields(Field) if "check" in key.metadata}
