"""A field as the spatial layer sees it: checked, with regions as cell numbers and every datum a formula."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

from fracpde.arrays import Array, Indices
from fracpde.expressions.formula import Formula

Powers: TypeAlias = tuple[tuple[float, float, float], ...]
"""The terms of a memory law, each (order, weight, tempering)."""


class Piece(NamedTuple):
    """A coefficient on some cells (None: all). Entries are row-major and act on the first coordinates."""

    cells: Indices | None
    entries: tuple[Formula, ...]
    shape: tuple[int, ...] = ()


Coefficient: TypeAlias = tuple[Piece, ...]
"""A coefficient consists of disjoint pieces, and is zero wherever there is none."""


class MemoryPiece(NamedTuple):
    cells: Indices | None
    powers: Powers


ConditionKind: TypeAlias = Literal["value", "flux", "transfer", "incoming", "outflow"]


class Condition(NamedTuple):
    kind: ConditionKind
    data: Formula
    ambient: Formula | None = None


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

    def __getattr__(self, key: str) -> Coefficient:
        coefficients: dict[str, Coefficient] = vars(self).get("coefficients", {})
        if key not in coefficients:
            raise AttributeError(key)
        return coefficients[key]

    @property
    def carrier(self) -> str | None:
        """The name of the head whose flow carries it."""
        return self.settings.get("carried_by")

    def formulas(self) -> Iterator[Formula]:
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
