"""Values as the user states them, checked and with their files read, but not yet bound to a mesh."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fracpde.errors import InputError
from fracpde.expressions.parser import parse
from fracpde.model import checks
from fracpde.model.checks import Parameters
from fracpde.model.earlier_field import EarlierField
from fracpde.support.values import items
from fracpde.tables import source
from fracpde.tables.reader import read_table


class MeshArray(NamedTuple):
    name: str


class RawValue(NamedTuple):
    """A number, expression, function, table, `MeshArray` or NumPy array, or a list of `RawValue`."""

    value: object
    place: str


Entries: TypeAlias = dict[str, RawValue]


@dataclass(frozen=True)
class ValueReader:
    """Files are named relative to `directory`."""

    parameters: Parameters
    directory: Path
    name: str | None = None
    """The field that is being read."""

    def raw_value(self, value: object, place: str, depth: int = 0) -> RawValue:
        if isinstance(value, Mapping):
            return RawValue(self.reference(value, place), place)
        if isinstance(value, np.ndarray) and value.ndim and len(value) > 3:
            if value.dtype.kind not in "fiub" or not np.isfinite(value).all() or np.ma.is_masked(value):
                raise InputError(
                    f"{place}: the array holds values that are not finite real numbers. Replace them."
                )
            return RawValue(np.array(value, dtype=float), place)
        if (entries := items(value)) is not None and depth < 2:
            return RawValue(
                [self.raw_value(entry, f"{place}[{k}]", depth + 1) for k, entry in enumerate(entries)], place
            )
        if isinstance(value, str):
            checks.finite_tree(parse(value, place), place)
        return RawValue(
            value if isinstance(value, str) or callable(value) else checks.number(value, place), place
        )

    def reference(self, stated: Mapping[object, object], place: str) -> object:
        if "result" in stated:
            return self.earlier_field(stated, place)
        entries = checks.keyed(stated, place, ("table", "column", *source.KEYS, "array"))
        if checks.one_of(place, {key: entries.get(key) for key in ("table", "array")}) == "array":
            checks.keyed(entries, place, ["array"])
            return MeshArray(checks.text(entries["array"], f"{place}.array"))
        file, column = checks.path(entries["table"], f"{place}.table", self.directory), entries.get("column")
        if column is not None and not isinstance(column, str):
            column = checks.whole(column, f"{place}.column")
        keys: dict[str, Any] = {key: entries.get(key) for key in source.KEYS}
        try:
            return read_table(file, column, **keys)
        except InputError as error:
            raise InputError(f"{place}: {error}") from None

    def earlier_field(self, stated: Mapping[object, object], place: str) -> EarlierField:
        required = ["result"] if self.name else ["result", "field"]
        entries = checks.keyed(stated, place, ("result", "field", "time"), required)
        time = entries.get("time")
        return EarlierField.read(
            checks.path(entries["result"], f"{place}.result", self.directory),
            checks.text(entries.get("field", self.name), f"{place}.field"),
            None if time is None else checks.number(time, f"{place}.time", self.parameters),
            place,
        )
