"""All that can be checked of the fields without a mesh, and the one plain form that this leaves."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np

from fracpde.errors import InputError
from fracpde.expressions.parser import parse
from fracpde.model import checks
from fracpde.model.checks import Parameters
from fracpde.model.field import Dirichlet, Field, Flux, Robin, Well
from fracpde.model.memory import is_term, powers_of_memory, powers_of_order
from fracpde.model.names import require_free
from fracpde.model.resolved import Powers
from fracpde.model.table_reader import read_table
from fracpde.model.text import locate

T = TypeVar("T")
EVERYWHERE = ""
"""The region of a value that is not given by region."""


class Rule(NamedTuple):
    """What a key may hold."""

    reads_time: bool = False
    reads_fields: bool = False
    rank: Literal["scalar", "vector", "scalar or matrix"] = "scalar"
    non_negative: bool = False
    covers_mesh: bool = False
    at_start: bool = False
    """If so, t means 0, and an exact solution can serve as the initial value."""


COEFFICIENTS = {
    "diffusivity": Rule(True, True, rank="scalar or matrix", non_negative=True, covers_mesh=True),
    "capacity": Rule(non_negative=True, covers_mesh=True),
    "velocity": Rule(rank="vector"),
    "reaction": Rule(reads_time=True, reads_fields=True),
    "source": Rule(reads_time=True),
    "initial": Rule(covers_mesh=True, at_start=True),
    "initial_rate": Rule(at_start=True),
    "exact": Rule(reads_time=True),
}
TIMED = Rule(reads_time=True)
BOUNDARY = {
    "value": TIMED,
    "flux": TIMED,
    "transfer": Rule(reads_time=True, non_negative=True),
    "ambient": TIMED,
}


class MeshArray(NamedTuple):
    name: str


class Given(NamedTuple):
    """A number, expression, function, table, `MeshArray` or NumPy array, or a list of `Given`."""

    value: object
    place: str


Entries: TypeAlias = dict[str, Given]


@dataclass(frozen=True)
class Outline:
    place: str
    memory_key: str
    memory: dict[str, Powers]
    coefficients: dict[str, Entries]
    """By key, then by region."""
    boundary: dict[str, Entries]
    wells: dict[str, tuple[tuple[float, ...], Given]]


def outline_fields(stated: object, parameters: Parameters, directory: Path = Path()) -> dict[str, Outline]:
    """Tables are read here, relative to `directory`. Outlines among the fields pass as they are."""
    entries = checks.named(stated, "fields")
    if not entries:
        raise InputError(
            "fields: there is no field. Add one, such as [fields.u] with an order and a diffusivity."
        )
    require_free(entries, "fields", parameters)
    reader = _Reader(parameters, directory)
    return {
        name: field if isinstance(field, Outline) else reader.field(field, f"fields.{name}")
        for name, field in entries.items()
    }


@dataclass(frozen=True)
class _Reader:
    parameters: Parameters
    directory: Path

    def field(self, stated: object, place: str) -> Outline:
        keys = [item.name for item in fields(Field)]
        if not isinstance(stated, Field | Mapping):
            raise InputError(
                f"{place}: expected a field, but found {checks.shown(stated)}. "
                "Put the keys of each field under a heading of its own, such as [fields.u]."
            )
        entries = checks.keyed(_as_table(stated), place, keys)
        memory_key = str(checks.one_of(place, {key: entries.get(key) for key in ("order", "memory")}))
        powers = powers_of_order if memory_key == "order" else powers_of_memory
        memory = _by_region(
            entries[memory_key],
            f"{place}.{memory_key}",
            is_term,
            lambda law, at: powers(law, at, self.parameters),
        )
        coefficients = {
            key: _by_region(value, f"{place}.{key}", _is_reference, self.given)
            for key, value in ({"capacity": 1.0} | entries).items()
            if key in COEFFICIENTS
        }
        boundary = checks.named(entries.get("boundary", {}), f"{place}.boundary")
        wells = checks.named(entries.get("wells", {}), f"{place}.wells")
        return Outline(
            place,
            memory_key,
            memory,
            coefficients,
            {name: self.condition(entry, f"{place}.boundary.{name}") for name, entry in boundary.items()},
            {name: self.well(entry, f"{place}.wells.{name}") for name, entry in wells.items()},
        )

    def condition(self, stated: object, place: str) -> Entries:
        if not isinstance(stated, Dirichlet | Flux | Robin | Mapping) or _is_reference(stated):
            example = checks.shown(stated) if isinstance(stated, int | float | str) else "..."
            raise InputError(
                f"{place}: say what kind of condition this is. Write {{ value = {example} }} or "
                f"{{ flux = {example} }}; in Python, Dirichlet({example}) or Flux({example})."
            )
        entries = checks.keyed(_as_table(stated), place, BOUNDARY)
        kind = checks.one_of(place, {key: entries.get(key) for key in ("value", "flux", "transfer")})
        if kind == "transfer":
            entries.setdefault("ambient", 0.0)
        elif "ambient" in entries:
            raise InputError(f"{place}.ambient: it goes with transfer, not with {kind}. Remove one of them.")
        return {key: self.given(entries[key], f"{place}.{key}") for key in BOUNDARY if key in entries}

    def well(self, stated: object, place: str) -> tuple[tuple[float, ...], Given]:
        if not isinstance(stated, Well | Mapping):
            raise InputError(
                f"{place}: expected a well, but found {checks.shown(stated)}. "
                "Give each a name, as in wells = { pump = { at = [1, 2], rate = 0.5 } }."
            )
        entries = checks.keyed(_as_table(stated), place, ("at", "rate"), required=("at", "rate"))
        at = checks.point(entries["at"], f"{place}.at", self.parameters)
        return at, self.given(entries["rate"], f"{place}.rate")

    def given(self, value: object, place: str, depth: int = 0) -> Given:
        if isinstance(value, Mapping):
            return Given(self.reference(value, place), place)
        if isinstance(value, np.ndarray) and value.ndim and len(value) > 3:
            if value.dtype.kind not in "fiub" or not np.isfinite(value).all() or np.ma.is_masked(value):
                raise InputError(
                    f"{place}: the array holds values that are not finite real numbers. Replace them."
                )
            return Given(np.array(value, dtype=float), place)
        if (entries := checks.items(value)) is not None and depth < 2:
            return Given(
                [self.given(entry, f"{place}[{k}]", depth + 1) for k, entry in enumerate(entries)], place
            )
        if isinstance(value, str):
            checks.finite_tree(parse(value, place), place)
        return Given(
            value if isinstance(value, str) or callable(value) else checks.number(value, place), place
        )

    def reference(self, stated: Mapping[object, object], place: str) -> object:
        entries = checks.keyed(stated, place, ("table", "column", "array"))
        if checks.one_of(place, {key: entries.get(key) for key in ("table", "array")}) == "array":
            checks.keyed(entries, place, ["array"])
            return MeshArray(checks.text(entries["array"], f"{place}.array"))
        path, column = entries["table"], entries.get("column")
        file = locate(
            path if isinstance(path, os.PathLike) else checks.text(path, f"{place}.table"), self.directory
        )
        if column is not None and not isinstance(column, str):
            column = checks.whole(column, f"{place}.column")
        try:
            return read_table(file, column)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None


def _as_table(stated: object) -> object:
    return stated if isinstance(stated, Mapping) else vars(stated)


def _is_reference(value: object) -> bool:
    return isinstance(value, Mapping) and any(
        isinstance(value.get(key), str | os.PathLike) for key in ("table", "array")
    )


def _by_region(
    value: object, place: str, is_single: Callable[[object], bool], read: Callable[[object, str], T]
) -> dict[str, T]:
    if not isinstance(value, Mapping) or is_single(value):
        return {EVERYWHERE: read(value, place)}
    if not value:
        raise InputError(f"{place}: the table is empty. Give a value, or one for each region.")
    return {region: read(entry, f"{place}.{region}") for region, entry in checks.named(value, place).items()}
