"""The earlier interface, until the fit reads through `readings.py`."""

from typing import Any

import numpy as np

from fracpde.errors import InputError
from fracpde.tables import choice, readings
from fracpde.tables.source import Source
from fracpde.tables.text import decoded, read_bytes


class Columns:
    def __init__(self, file: Any, column: Any = None) -> None:
        self.file, data = file, read_bytes(file, readings.MAX_BYTES)
        text = decoded(data, file, legacy="cp1252")
        self._layout = readings._layout(data, text, Source(file), [column] * isinstance(column, str))[1]
        self._table = choice.Columns(self._layout)
        self.names, self._value = self._table.names, column and self._table.find(column)

    def time(self, dates: bool) -> int:
        return self._table.time(self._value, None)

    def find(self, column: Any, taken: Any) -> int:
        return self._table.only_values(taken) if column is None else self._table.find(column, taken)

    def read(self, *positions: int, calendar: Any) -> Any:
        roles = dict(zip(["time", *"abcd"[: len(positions) - 2], "values"], positions, strict=True))
        found = readings._read(self._layout, roles, Source(self.file, calendar=calendar), {})
        if found.is_below_limit.any():
            raise InputError(
                f"{self.file}: line {found.lines[found.is_below_limit.argmax()]} has only a limit."
            )
        return np.c_[found.positions, found.values], found.lines, ()
