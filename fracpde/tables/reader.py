"""Tables of values over time, from CSV files as spreadsheets and instruments save them."""

import csv
import os
import re
import unicodedata
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.expressions.table import Table
from fracpde.tables.text import MINUS_SIGNS, locate, read_text
from fracpde.values import listed, shown, unknown

MAX_BYTES = 200 * 10**6

_SEPARATORS = ("\t", ";", "|", ",", " ")
_COMMENTS = ("#", "%", "//")
_ROWS_SAMPLED = 200
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")
_NUMBER_LIKE = re.compile(r"[-+]?[.,]?[0-9][-+0-9.,'’:/\seE]*")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")
_BAD_NUMBER = re.compile(rf"(?i:[-+]?(nan|inf|infinity)|n/?a|null|none)|{_SPREADSHEET_ERROR.pattern}|.*\d.*")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_TIME = re.compile(r"(t|(?i:time))(\W.*|_s)?")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_table(path: str | os.PathLike[str], column: str | int | None = None) -> Table:
    """Read a CSV file with a column of times as a function of t that is linear between its rows.

    The times are in the column headed "time", or else in the first. If there are several columns of
    values, `column` gives the heading of one, or its position, counted from 1.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"table: expected the path of a CSV file, but found {shown(path)}.")
    if column is not None and not isinstance(column, str):
        if isinstance(column, bool) or not isinstance(column, Real) or column % 1 or column < 1:
            raise InputError(f"column: expected a whole number of at least 1, but found {shown(column)}.")
        column = int(column)
    file = locate(path, Path())
    text = read_text(file, MAX_BYTES, legacy="cp1252")
    try:
        times, values = _parse(text, column)
    except (InputError, csv.Error) as error:
        raise InputError(f"{file}: {error}") from None
    return Table(times, values, str(file))


def _parse(text: str, column: str | int | None) -> tuple[Array, Array]:
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    separator = _separator([line for _, line in lines])
    rows = [_Row(number, cells) for number, line in lines if (cells := _cells(line, separator))]
    start = next((k for k, row in enumerate(rows) if _is_data(row.cells)), len(rows))
    while 0 < start < len(rows) and _is_damaged(rows[start - 1].cells):
        start -= 1
    data = [row for row in rows[start:] if not _is_comment(row.cells)]
    if len(data) < 2:
        raise InputError(
            "it has fewer than two rows of numbers. Give a time and a value in each row, "
            "as plain numbers without dates or units."
        )
    time, value = _columns(rows[:start], data, column)
    numbers = _numbers(data, (time, value), separator)
    _require_order(numbers[:, 0], data)
    return numbers[:, 0].copy(), numbers[:, 1].copy()


def _separator(lines: list[str]) -> str:
    if lines and (declared := re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)):
        return declared[1]
    sample = lines[-_ROWS_SAMPLED:]
    return max(_SEPARATORS, key=lambda separator: sum(_is_data(_cells(line, separator)) for line in sample))


def _cells(line: str, separator: str) -> list[str]:
    """Split a line into stripped cells, without a closing comment or empty cells at the end."""
    if separator == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    remark = next((k for k, cell in enumerate(cells) if k > 1 and cell.startswith("# ")), len(cells))
    cells = [cell.partition(" # ")[0].strip().translate(MINUS_SIGNS) for cell in cells[:remark]]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return (
        len(filled) > 1
        and bool(_NUMBER_LIKE.fullmatch(filled[0]))
        and any(map(_NUMBER_LIKE.fullmatch, filled[1:]))
    )


def _is_comment(cells: list[str]) -> bool:
    """Recognise a comment. A spreadsheet's #N/A or #REF! is not one."""
    return cells[0].startswith(_COMMENTS) and not _SPREADSHEET_ERROR.fullmatch(cells[0])


def _is_damaged(cells: list[str]) -> bool:
    """Recognise a first row of data with a bad or missing cell, which must not pass for the headings."""
    if _TIME.fullmatch(cells[0]):
        return False
    has_bad_time = _BAD_NUMBER.fullmatch(cells[0]) and any(map(_NUMBER.fullmatch, cells[1:]))
    return bool(has_bad_time or (len(cells) > 1 and _NUMBER.fullmatch(cells[0])))


def _columns(above: list[_Row], data: list[_Row], column: str | int | None) -> tuple[int, int]:
    """Return the positions of the times and of the values."""
    width = max(len(row.cells) for row in data)
    headings = _headings(above, column, width)
    for row in data:
        if 1 < len(headings) < len(row.cells):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells under {len(headings)} headings. "
                "If commas mark decimals or thousands, separate the columns by semicolons."
            )
    filled = [k for k in range(width) if any(k < len(row.cells) and row.cells[k] for row in data)]
    if len(filled) > 2 and len(headings) > 2 and filled[0] == 0 and not headings[0]:
        del filled[0]  # A data frame's index.
    names = {k: headings[k] if k < len(headings) and headings[k] else str(k + 1) for k in filled}
    time = _time_column(
        {k: name for k, name in names.items() if k == filled[0] or column not in (name, k + 1)}
    )
    return time, _chosen(column, {k: name for k, name in names.items() if k != time})


def _time_column(names: dict[int, str]) -> int:
    """Take the first column, unless only a later one is headed "time". A later "t" may be a temperature."""
    first, timed = min(names), [k for k, name in names.items() if _TIME.fullmatch(name)]
    if not timed or first in timed:
        return first
    for k in timed:
        if names[k].lower().startswith("time"):
            return k
    raise InputError(
        f'the times may be in "{names[first]}" or in "{names[timed[0]]}". Head their column "time".'
    )


def _headings(above: list[_Row], column: str | int | None, width: int) -> list[str]:
    """Take the nearest row that names the column or the time (units may follow), or else the last."""
    rows = [[row.cells[0].lstrip("#%/ "), *row.cells[1:]] for row in above]
    for k, row in enumerate(above):
        if row.cells[0] in _COMMENTS and len(row.cells) > width:
            del rows[k][0]
    naming = [cells for cells in rows if _folded(str(column)) in map(_folded, cells) and len(cells) > 1]
    naming = naming or [cells for cells in rows if len(cells) == width and any(map(_TIME.fullmatch, cells))]
    plain = [
        cells
        for cells, row in zip(rows, above, strict=True)
        if len(cells) == width or (len(cells) > 1 and not row.cells[0].startswith(_COMMENTS))
    ]
    return (naming or plain or [[]])[-1]


def _chosen(column: str | int | None, names: dict[int, str]) -> int:
    if column is None and len(names) == 1:
        return next(iter(names))
    if column is None:
        raise InputError(
            f"it has several columns of values: {listed(names.values())}. Choose one with `column`."
        )
    if isinstance(column, str):
        found = [k for k, name in names.items() if name == column]
        found = found or [k for k, name in names.items() if _folded(name) == _folded(column)]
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


def _folded(heading: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", heading).translate(MINUS_SIGNS).casefold().split())


def _numbers(data: list[_Row], columns: tuple[int, int], separator: str) -> Array:
    cells = [(row.line, row.cells[k] if k < len(row.cells) else "") for row in data for k in columns]
    for line, cell in cells:
        if not cell:
            raise InputError(f"line {line} has a gap where a number belongs. Fill it, or remove the row.")
        if not _NUMBER.fullmatch(cell) or not np.isfinite(float(cell.replace(",", "."))):
            raise InputError(
                f"line {line}: {shown(cell)} is no plain, finite number. "
                "Remove units, dates and marks for thousands, or remove the row."
            )
    _require_one_decimal_mark(cells, separator)
    return np.array([float(cell.replace(",", ".")) for _, cell in cells]).reshape(-1, 2)


def _require_one_decimal_mark(cells: list[tuple[int, str]], separator: str) -> None:
    commas, points = ([(line, cell) for line, cell in cells if mark in cell] for mark in ",.")
    if commas and points:
        raise InputError(
            f'line {commas[0][0]} has "{commas[0][1]}" and line {points[0][0]} has "{points[0][1]}". '
            "Use one decimal mark, and none for thousands."
        )
    # Semicolons come from the countries in which a point may mark thousands.
    doubtful = commas or (points if separator == ";" else [])
    if doubtful and all(_THOUSANDS.fullmatch(cell) for _, cell in doubtful):
        line, cell = doubtful[0]
        raise InputError(
            f'line {line}: the mark in "{cell}" may stand for decimals or for thousands. '
            f'Write "{cell}0" for decimals, or leave the mark out.'
        )


def _require_order(times: Array, data: list[_Row]) -> None:
    for k in np.flatnonzero(times[1:] < times[:-1])[:1] + 1:
        raise InputError(
            f"line {data[k].line}: the time {times[k]:.12g} follows {times[k - 1]:.12g}. "
            "Sort the rows by time."
        )
    for k in np.flatnonzero(times[2:] == times[:-2])[:1] + 2:
        raise InputError(
            f"line {data[k].line}: the time {times[k]:.12g} occurs three times. "
            "Twice makes a jump; remove the rest."
        )
