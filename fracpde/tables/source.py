"""The keys that say where in a file a table stands, and how its times are written."""

from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import NamedTuple

from fracpde.errors import InputError
from fracpde.support.values import shown
from fracpde.tables.dates import Calendar

KEYS_OF_TIME = ("time_column", "date_format", "origin", "unit")
KEYS = ("sheet", *KEYS_OF_TIME)


class Source(NamedTuple):
    file: Path
    sheet: str | int | None = None
    time_column: str | int | None = None
    calendar: Calendar | None = None

    @classmethod
    def of(cls, file: Path, keys: Mapping[str, object]) -> "Source":
        """Check the `KEYS` among these keys, without opening the file."""
        sheet, time_column = (name_or_position(keys.get(key), key) for key in ("sheet", "time_column"))
        return cls(file, sheet, time_column, Calendar.of(*map(keys.get, ("origin", "unit", "date_format"))))


def name_or_position(stated: object, key: str) -> str | int | None:
    if stated is None or isinstance(stated, str):
        return stated
    if isinstance(stated, bool) or not isinstance(stated, Real) or stated % 1 or stated < 1:
        raise InputError(
            f"{key}: expected a name, or a whole number of at least 1, but found {shown(stated)}."
        )
    return int(float(stated))
