"""The columns of a table of measurements. Their rows may be in any order, repeated or incomplete."""

import csv
import os
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError, warn
from fracpde.support.values import listed, shown, unknown
from fracpde.tables import cells
from fracpde.tables.cells import CLOCK, DATE, Calendar
from fracpde.tables.layout import TIME, Row, folded, is_text, parse_layout
from fracpde.tables.text import locate, read_text

MAX_BYTES = 200 * 10**6

_MISSING_VALUE_CODES = (-999, -999.9, -999.99, -999.25, -9999, -9999.9, -99999)


class Readings(NamedTuple):
    """The rows that have a number in each of the chosen columns, in the order of the file."""

    values: Array
    """The shape is (rows, chosen columns)."""
    lines: list[int]
    warnings: tuple[str, ...]
    """These have already been issued."""


class Columns:
    """A CSV file, from which columns are chosen and then read as numbers. Errors name the file.

    Args:
        path: The file.
        column: The heading of the column of values, or its position from 1. It may be left out if
            there is only one. It helps to tell the headings from titles and units.

    Example:
        >>> import pathlib, tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> file = pathlib.Path(folder.name, "heads.csv")
        >>> _ = file.write_text("time,head,sd,remark\\n2,0.4,0.1,pump off\\n1,0.7,0.2\\n")
        >>> table = Columns(file, "head")
        >>> table.read(table.time(), table.find("head"), table.find("sd")).values.tolist()
        [[2.0, 0.4, 0.1], [1.0, 0.7, 0.2]]
    """

    def __init__(self, path: str | os.PathLike[str], column: str | int | None = None) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"table: expected the path of a CSV file, but found {shown(path)}.")
        self.file, self._column = locate(path, Path()), _checked(column)
        text = read_text(self.file, MAX_BYTES, legacy="cp1252")
        with self.naming_file():
            self._separator, headings, self._rows = parse_layout(text, self._column)
            if not self._rows:
                raise too_few_rows()
        self.names = _names(headings, self._rows)
        """The heading of each column by its position from 0, without the columns of remarks."""

    def time(self, *, dates: bool = False) -> int:
        """Return the position of the times: the first column, unless only a later one is headed "time".

        If the times are `dates`, it is the first column that has any.
        """
        for k in self.names if dates else ():
            if any(cells.is_date(row.cell(k)) for row in self._rows):
                return k
        first = min(self.names)
        names = {k: name for k, name in self.names.items() if k == first or self._column not in (name, k + 1)}
        timed = [k for k, name in names.items() if TIME.fullmatch(name)]
        if not timed or first in timed:
            return first
        for k in timed:
            if names[k].lower().startswith("time"):
                return k
        # A later "t" may be a temperature.
        raise InputError(
            f'{self.file}: the times may be in "{names[first]}" or in "{names[timed[0]]}". '
            'Head their column "time".'
        )

    def find(self, column: str | int | None, taken: Collection[int] = ()) -> int:
        """Return the position of a column that is not `taken`. None stands for the only such column."""
        with self.naming_file():
            return _chosen(_checked(column), {k: name for k, name in self.names.items() if k not in taken})

    def read(self, *positions: int, calendar: Calendar | None = None) -> Readings:
        """Read some columns, and skip rows with a gap in them. A `calendar` converts dates in the first."""
        rows: list[Row] = []
        skipped: list[Row] = []
        for row in self._rows:
            texts = [row.cell(k) for k in positions]
            is_incomplete = any(map(cells.is_gap, texts)) and not is_text(texts[0])
            (skipped if is_incomplete else rows).append(row)
        columns = [[(row.line, row.cell(k)) for row in rows] for k in positions]
        with self.naming_file():
            if not rows:
                raise too_few_rows()
            if calendar is None and cells.is_date(first := columns[0][0][1]):
                raise InputError(
                    f"its times are dates. Say when t = 0, and in which unit time is counted: "
                    f'add origin = "{first}" and unit = "days", for example.'
                )
            times = [calendar.times(columns.pop(0))] if calendar else []
            # Semicolons come from the countries in which a point may mark thousands.
            usual = None if self._separator == ";" else "."
            others = (row.cell(k) for row in self._rows for k in self.names)
            mark = cells.decimal_mark([cell for column in columns for cell in column], others, usual)
            values = np.column_stack([*times, *(cells.numbers(column, mark) for column in columns)])
        lines = [row.line for row in rows]
        warnings = tuple(f"{self.file}: {doubt}" for doubt in _doubts(values, lines, skipped))
        for message in warnings:
            warn(message)
        return Readings(values, lines, warnings)

    @contextmanager
    def naming_file(self) -> Iterator[None]:
        try:
            yield
        except (InputError, csv.Error) as error:
            raise InputError(f"{self.file}: {error}") from None


def too_few_rows() -> InputError:
    return InputError(
        "it has fewer than two rows of numbers. Give a time and a value in each row, without units."
    )


def _checked(column: object) -> str | int | None:
    if column is None or isinstance(column, str):
        return column
    if isinstance(column, bool) or not isinstance(column, Real) or column % 1 or column < 1:
        raise InputError(f"column: expected a whole number of at least 1, but found {shown(column)}.")
    return int(float(column))


def _names(headings: list[str], rows: list[Row]) -> dict[int, str]:
    """Name the columns that hold readings. A column of clock times is merged into the dates before it."""
    filled = []
    for k in range(max(len(row.cells) for row in rows)):
        texts = [text for row in rows if (text := row.cell(k))]
        if k and texts and CLOCK.fullmatch(texts[0]) and any(DATE.fullmatch(row.cell(k - 1)) for row in rows):
            for row in (row for row in rows if row.cell(k)):
                row.cells[k - 1] += f" {row.cells[k]}"
        elif texts and not _are_remarks(texts):
            filled.append(k)
    if len(filled) > 2 and len(headings) > 2 and filled[0] == 0 and not headings[0]:
        del filled[0]  # This is the index of a data frame.
    return {k: headings[k] if k < len(headings) and headings[k] else str(k + 1) for k in filled or [0]}


def _are_remarks(texts: list[str]) -> bool:
    """One reading makes a column count, or a column with some words in it would be passed over silently."""
    stated = [text for text in texts if not cells.is_gap(text)]
    return not any(map(cells.is_reading, stated)) and 2 * sum(map(is_text, stated)) >= max(len(stated), 1)


def _chosen(column: str | int | None, names: dict[int, str]) -> int:
    if not names:
        raise InputError("it has no column of values. Give them as plain numbers, without units.")
    if column is None and len(names) == 1:
        return next(iter(names))
    if column is None:
        raise InputError(
            f"it has several columns of values: {listed(names.values())}. Choose one with `column`."
        )
    if isinstance(column, str):
        found = [k for k, name in names.items() if name == column]
        found = found or [k for k, name in names.items() if folded(name) == folded(column)]
    else:
        found = [k for k in names if k + 1 == column]
    if len(found) > 1:
        raise InputError(
            f'{len(found)} columns are headed "{column}". Rename them, or give a position as `column`.'
        )
    if not found:
        cause = f"there is no column of values {column!r}"
        raise unknown("column", cause, str(column), names.values(), "Its columns of values")
    return found[0]


def _doubts(values: Array, lines: list[int], skipped: list[Row]) -> Iterator[str]:
    if skipped:
        count, total = len(skipped), len(skipped) + len(lines)
        verb = "has a gap and was" if count == 1 else "have a gap and were"
        yield f"{count} of its {total} rows {verb} skipped, the first on line {skipped[0].line}."
    for column in values.T[1:]:
        is_code = np.isin(column, _MISSING_VALUE_CODES)
        if is_code.any() and not is_code.all() and column[~is_code].min() > column.min() / 2:
            yield (
                f"line {lines[is_code.argmax()]} has {column[is_code][0]:g}, which is read as a number. "
                "If it marks a missing reading, leave the cell empty."
            )
