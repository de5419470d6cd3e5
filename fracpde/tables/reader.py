"""Tables of values over time."""

import os
from datetime import date

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.expressions.table import Table
from fracpde.tables.cells import Calendar
from fracpde.tables.columns import Columns, too_few_rows


def read_table(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    origin: str | date | None = None,
    unit: str | None = None,
) -> Table:
    """Read a CSV file as a function of t. Rows with a gap are skipped, with a warning.

    Args:
        path: The file. Its times are in the column headed "time", or else in the first.
        column: Among several columns of values, the heading of one, or its position from 1.
        origin: If the times are ISO dates, the date at which t = 0.
        unit: With `origin`, the unit of t: "seconds", "minutes", "hours", "days", "weeks" or "years".

    Returns:
        A function of t that is linear between the rows, and jumps where a time is repeated.

    Example:
        >>> import pathlib, tempfile
        >>> import fracpde as fp
        >>> folder = tempfile.TemporaryDirectory()
        >>> file = pathlib.Path(folder.name, "rain.csv")
        >>> _ = file.write_text("date,rain\\n2024-05-01,0\\n2024-05-03,8\\n")
        >>> float(fp.read_table(file, origin="2024-05-01", unit="days")(0.5))
        2.0
    """
    calendar = Calendar.of(origin, unit)
    columns = Columns(path, column)
    time = columns.time(dates=calendar is not None)
    values, lines, warnings = columns.read(time, columns.find(column, [time]), calendar=calendar)
    with columns.naming_file():
        _require_order(values[:, 0], lines)
    return Table(values[:, 0].copy(), values[:, 1].copy(), str(columns.file), warnings)


def _require_order(times: Array, lines: list[int]) -> None:
    if len(times) < 2:
        raise too_few_rows()
    for k in np.flatnonzero(times[1:] < times[:-1])[:1] + 1:
        raise InputError(
            f"line {lines[k]}: the time {times[k]:.12g} follows {times[k - 1]:.12g}. Sort the rows by time."
        )
    for k in np.flatnonzero(times[2:] == times[:-2])[:1] + 2:
        raise InputError(
            f"line {lines[k]}: the time {times[k]:.12g} occurs three times. "
            "Twice makes a jump; remove the rest."
        )
