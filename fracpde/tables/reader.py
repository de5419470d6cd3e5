"""Tables of values over time."""

import os
from collections.abc import Iterable
from datetime import date
from pathlib import Path

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.expressions.formula import Formula
from fracpde.expressions.table import Table
from fracpde.support.values import shown
from fracpde.tables.readings import naming, read_readings, too_few_rows
from fracpde.tables.source import Source, name_or_position
from fracpde.tables.text import locate


def read_table(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    origin: str | date | None = None,
    unit: str | None = None,
    sheet: str | int | None = None,
    time_column: str | int | None = None,
    date_format: str | None = None,
) -> Table:
    """Read a text file or a workbook as a function of t. Rows with a gap are skipped, with a warning.

    Args:
        path: The file.
        column: Among several columns of values, the heading of one, or its position from 1.
        origin: If the times are dates, the date at which t = 0.
        unit: If they are dates or like 0:15, the unit of t: "seconds", "minutes", "hours", "days", "weeks" or
            "years".
        sheet: Among several sheets of a workbook, the name of one, or its position from 1.
        time_column: The heading or position of the times, where the headings leave that open.
        date_format: The form of the dates, as in "%d/%m/%Y", where the file leaves that open.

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
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"table: expected the path of a file, but found {shown(path)}.")
    keys = {
        "origin": origin,
        "unit": unit,
        "sheet": sheet,
        "time_column": time_column,
        "date_format": date_format,
    }
    source = Source.of(locate(path, Path()), keys)
    (readings,) = read_readings(source, name_or_position(column, "column"))
    times = readings.positions[:, 0]
    with naming(source.file, readings.columns.get("sheet")):
        for k in np.flatnonzero(readings.is_below_limit):
            raise InputError(
                f"line {readings.lines[k]}: '<{readings.values[k]:g}' is below a limit, which only a fit can "
                "use. Write the value that the run is to take."
            )
        _require_order(times, readings.lines)
    return Table(times, readings.values, str(source.file), readings.warnings, readings.columns)


def columns_read(formulas: Iterable[Formula]) -> list[dict[str, object]]:
    """Return `Readings.columns` of each table that these formulas hold, once."""
    found = (formula.table.columns for formula in formulas if formula.table and formula.table.columns)
    return list({str(columns): columns for columns in found}.values())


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
