"""A field as the spatial layer sees it: checked, with regions as cell numbers and every datum a formula."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

from fracpde.arrays import Array, Indices
from fracpde.expressions.formula import Formula
from fracpde.model.laws.symbol import Symbol
from fracpde.model.laws.terms import Powers
from fracpde.model.packages import PackageModel


class Piece(NamedTuple):
    """A coefficient on some cells (None: all). Entries are row-major and act on the first coordinates."""

    cells: Indices | None
    entries: tuple[Formula, ...]
    shape: tuple[int, ...] = ()


Coefficient: TypeAlias = tuple[Piece, ...]
"""A coefficient consists of disjoint pieces, and is zero wherever there is none."""


class VaryingTerm(NamedTuple):
    """A term of a memory law whose order or weight depends on position or time."""

    order: Formula
    weight: Formula
    tempering: float

    @property
    def place_in_time(self) -> str:
        """The key that depends on time, or "" if neither does."""
        return next((formula.place for formula in (self.order, self.weight) if "t" in formula.names), "")


class MemoryPiece(NamedTuple):
    cells: Indices | None
    powers: Powers
    symbols: tuple[Symbol, ...] = ()
    varying: tuple[VaryingTerm, ...] = ()


ConditionKind: TypeAlias = Literal[
    "value", "flux", "transfer", "incoming", "outflow", "compartment", "exchange"
]
"""A "compartment" is in perfect contact. An "exchange" is any inflow that depends on the state."""

CROSS_DIFFUSIVITY = "cross_diffusivity."
"""With the name of the other field, this is the key of a coefficient."""


class Condition(NamedTuple):
    kind: ConditionKind
    data: Formula
    ambient: Formula | None = None
    coefficient: Formula | None = None
    """The transfer or permeability within an exchange, which must not be negative."""
    compartment: str | None = None
    partition: float = 1.0


class InterfaceModel(NamedTuple):
    place: str
    regions: tuple[Indices, Indices]
    """The cells of the first side and of the second."""
    partition: float
    permeability: Formula | None


@dataclass(frozen=True, eq=False)
class FieldModel:
    """A field on its mesh. Each coefficient is also an attribute, such as `model.diffusivity`."""

    name: str
    memory: tuple[MemoryPiece, ...]
    coefficients: dict[str, Coefficient]
    settings: dict[str, Any]
    """Only the settings that the user gave are present."""
    boundary: dict[str, Condition]
    """The conditions are in the user's order. Keys are boundaries, node groups (values only) or "default"."""
    wells: dict[str, tuple[Array, Formula]]
    incoming: dict[str, Formula]
    """The field's value in the water of some wells of its carrier."""
    interfaces: tuple[InterfaceModel, ...] = ()
    packages: dict[str, PackageModel] = field(default_factory=dict)
    ignores_storage: bool = False
    """Whether it is steady, and a capacity or a storage was given for it."""

    def __getattr__(self, key: str) -> Coefficient:
        coefficients: dict[str, Coefficient] = vars(self).get("coefficients", {})
        if key not in coefficients:
            raise AttributeError(key)
        return coefficients[key]

    @property
    def carrier(self) -> str | None:
        """The name of the head whose flow carries it."""
        return self.settings.get("carried_by")

    @property
    def decay(self) -> float:
        return float(self.settings.get("decay", 0.0))

    @property
    def has_flux_memory(self) -> bool:
        return self.settings.get("memory_acts_on") == "flux"

    @property
    def varies_in_time(self) -> bool:
        """Whether its memory law does."""
        return any(term.place_in_time for piece in self.memory for term in piece.varying)

    @property
    def cross_diffusivity(self) -> dict[str, Coefficient]:
        """The coefficient of each other field's gradient in its flux."""
        pairs = ((key.partition(CROSS_DIFFUSIVITY), pieces) for key, pieces in self.coefficients.items())
        return {other: pieces for (_, _, other), pieces in pairs if other and pieces}

    @property
    def reads(self) -> set[str]:
        """The names that its data depend on."""
        return set(self.cross_diffusivity).union(*(formula.names for formula in self.formulas()))

    def formulas(self) -> Iterator[Formula]:
        for term in (term for piece in self.memory for term in piece.varying):
            yield from (term.order, term.weight)
        for coefficient in self.coefficients.values():
            for piece in coefficient:
                yield from piece.entries
        for condition in self.boundary.values():
            yield condition.data
            if condition.ambient is not None:
                yield condition.ambient
        for _, rate in self.wells.values():
            yield rate
        yield from self.incoming.values()
        yield from (package.data for package in self.packages.values())
        yield from (each.permeability for each in self.interfaces if each.permeability)
