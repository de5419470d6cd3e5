"""The readings in a table of measurements. Its rows may be in any order, repeated or incomplete."""

import csv
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError, warn
from fracpde.support.values import items, listed
from fracpde.tables import cells, headings, workbook
from fracpde.tables.choice import Columns
from fracpde.tables.dates import require_numbers
from fracpde.tables.layout import Row, Sheet, layout_of_sheet, layout_of_text
from fracpde.tables.source import Source, name_or_position
from fracpde.tables.text import decoded, read_bytes

MAX_BYTES = 200 * 10**6

_MISSING_VALUE_CODES = (-999, -999.9, -999.99, -999.25, -9999, -9999.9, -99999)


class Readings(NamedTuple):
    """The complete rows of one column of values, in the order of the file."""

    positions: Array
    """A row for each reading: its time, or its coordinates."""
    values: Array
    """For a reading such as "<0.5" this is the limit."""
    is_below_limit: Array
    sigma: Array | None
    lines: list[int]
    columns: dict[str, Any]
    """What was read, for the reports: the file, the sheet, the heading in each role, and the rows."""
    warnings: tuple[str, ...]
    """These have already been issued."""


def read_readings(
    source: Source, column: object = None, sigma_column: object = None, axes: int = 0
) -> list[Readings]:
    """Read a series, or a profile on a mesh with so many `axes`. Errors name the file.

    `column` is a heading, a position from 1, or a list of them for replicates, each of which gives one entry.
    It may be left out if there is only one column of values.

    Example:
        >>> import pathlib, tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> file = pathlib.Path(folder.name, "tracer.csv")
        >>> _ = file.write_text("sample,day,c,remark\\n1,2,<0.5,pump off\\n2,4,0.7\\n")
        >>> (readings,) = read_readings(Source(file))
        >>> readings.positions.tolist(), readings.values.tolist(), readings.is_below_limit.tolist()
        ([[2.0], [4.0]], [0.5, 0.7], [True, False])
    """
    wanted = [name_or_position(each, "column") for each in items(column) or [column]]
    sigma_name = name_or_position(sigma_column, "sigma.column")
    data = read_bytes(source.file, MAX_BYTES)
    text = None if workbook.is_workbook(data) else decoded(data, source.file, legacy="cp1252")
    with naming(source.file):
        names = [each for each in (*wanted, source.time_column) if isinstance(each, str)]
        sheet, layout = _layout(data, text, source, names)
    with naming(source.file, sheet):
        table, found = Columns(layout), []
        taken = [] if source.time_column is None else [table.find(source.time_column, key="time_column")]
        sigma = [] if sigma_name is None else [table.find(sigma_name, taken, "sigma.column")]
        values = [None if each is None else table.find(each, [*taken, *sigma]) for each in wanted]
        if len(set(values)) < len(values):
            raise InputError("column: it names one column twice. Give each replicate once.")
        for value in values:
            if axes:
                free = table.numeric([*sigma, *(each for each in values if each is not None)])
                places = headings.coordinates_of(free, axes, spare=value is None)
            else:
                places = taken or [table.time(value, source.calendar, sigma)]
            chosen = [*places, table.only_values([*places, *sigma]) if value is None else value, *sigma]
            roles = [*("xyz"[: len(places)] if axes else ["time"]), "values", *["sigma"] * len(sigma)]
            columns = {"file": str(source.file), **({"sheet": sheet} if sheet else {})}
            columns |= {role: _label(k, table) for role, k in zip(roles, chosen, strict=True)}
            found.append(_read(layout, dict(zip(roles, chosen, strict=True)), source, columns))
    return found


def described(columns: Mapping[str, Any]) -> str:
    """Return the line that tells the user what was read."""
    roles = [f"{role} from {name}" for role, name in columns.items() if role not in ("file", "sheet", "rows")]
    return (
        f"Read {columns['rows']} rows of {_place(columns['file'], columns.get('sheet'))}: {', '.join(roles)}."
    )


@contextmanager
def naming(file: object, sheet: str | None = None) -> Iterator[None]:
    try:
        yield
    except (InputError, csv.Error) as error:
        raise InputError(f"{_place(file, sheet)}: {error}") from None


def too_few_rows() -> InputError:
    return InputError(
        "it has fewer than two rows of numbers. Give a time and a value in each row, without units."
    )


def _place(file: object, sheet: str | None) -> str:
    return f'{file}, sheet "{sheet}"' if sheet else str(file)


def _label(k: int, table: Columns) -> str:
    return f"column {k + 1}" + f' "{table.names[k]}"' * (table.names[k] != str(k + 1))


def _layout(data: bytes, text: str | None, source: Source, names: Sequence[str]) -> tuple[str | None, Sheet]:
    layouts: dict[Any, Sheet]
    if text is None:
        sheets = workbook.read_sheets(data, source.sheet)
        layouts = {name: layout_of_sheet(rows, names) for name, rows in sheets.items()}
    elif source.sheet is not None:
        raise InputError("sheet: this file is plain text, and has no sheets. Remove the key.")
    elif re.match(r"\s*<(\?xml|!doctype|html|table)", text, re.IGNORECASE):
        raise InputError("this is HTML or XML. Open it in a spreadsheet, and save it as xlsx or CSV.")
    else:
        layouts = {None: layout_of_text(text, names)}
    filled = [name for name, layout in layouts.items() if layout.rows]
    if len(filled) > 1:
        raise InputError(f"several sheets hold tables: {listed(filled)}. Choose one with `sheet`.")
    if not filled:
        raise too_few_rows()
    return filled[0], layouts[filled[0]]


def _read(layout: Sheet, roles: dict[str, int], source: Source, columns: dict[str, Any]) -> Readings:
    rows, skipped = _complete_rows(layout.rows, list(roles.values()))
    if not rows:
        raise too_few_rows()
    texts = {role: [(row.line, row.cell(k)) for row in rows] for role, k in roles.items()}
    limits = [cells.BELOW_LIMIT.fullmatch(text) for _, text in texts["values"]]
    texts["values"] = [
        (cell[0], limit[1]) if limit else cell for cell, limit in zip(texts["values"], limits, strict=True)
    ]
    numbers = {}
    if "time" in roles and source.calendar:
        numbers["time"] = source.calendar.times(
            texts.pop("time"), " ".join(layout.headings_of(roles["time"]))
        )
    for _, text in texts.get("time", [])[:2]:
        require_numbers(text)
    others = (text for row in layout.rows for text in row.cells)
    mark = cells.decimal_mark(
        [cell for column in texts.values() for cell in column], others, layout.decimal_mark
    )
    numbers |= {role: cells.numbers(column, mark) for role, column in texts.items()}
    sigma, values, lines = numbers.pop("sigma", None), numbers.pop("values"), [row.line for row in rows]
    doubts = [*_doubts(values, lines, skipped), *_restarts(numbers.get("time"), lines, layout.notes)]
    warnings = tuple(f"{_place(source.file, columns.get('sheet'))}: {doubt}" for doubt in doubts)
    for message in warnings:
        warn(message)
    positions, is_below = np.column_stack(list(numbers.values())), np.array(list(map(bool, limits)))
    return Readings(positions, values, is_below, sigma, lines, columns | {"rows": len(rows)}, warnings)


def _complete_rows(rows: list[Row], chosen: list[int]) -> tuple[list[Row], list[Row]]:
    """Return the rows to read, and those with a gap. A row such as "Mean" or "5, pump off" counts as one."""
    complete, skipped = [], []
    has_positions = any(cells.is_reading(row.cell(chosen[0])) for row in rows)
    for row in rows:
        position, *texts = (row.cell(k) for k in chosen)
        is_summary = has_positions and cells.is_text(position) and not re.search(r"\d", position)
        is_phrase = re.fullmatch(r"\D.* \D+", texts[0]) and cells.is_text(texts[0])
        is_remark = is_phrase and not cells.NOT_DETECTED.search(texts[0])
        if is_summary or is_remark or any(map(cells.is_gap, (position, *texts))):
            skipped += [row] * any((position, *texts))  # A shorter series has simply ended.
        else:
            complete.append(row)
    return complete, skipped


def _doubts(values: Array, lines: list[int], skipped: list[Row]) -> Iterator[str]:
    if skipped:
        count, total = len(skipped), len(skipped) + len(lines)
        verb = "has a gap and was" if count == 1 else "have a gap and were"
        yield f"{count} of its {total} rows {verb} skipped, the first on line {skipped[0].line}."
    is_code = np.isin(values, _MISSING_VALUE_CODES)
    if is_code.any() and not is_code.all() and values[~is_code].min() > values.min() / 2:
        yield (
            f"line {lines[is_code.argmax()]} has {values[is_code][0]:g}, which is read as a number. "
            "If it marks a missing reading, leave the cell empty."
        )


def _restarts(times: Array | None, lines: list[int], notes: list[int]) -> Iterator[str]:
    for note, row in zip(notes, np.searchsorted(lines, notes), strict=True):
        if times is not None and 0 < row < len(times) and times[row] < times[row - 1]:
            yield (
                f"the times start again after the note on line {note}, and all rows are read as one series. "
                "If another experiment begins there, give it a file or a sheet of its own."
            )
            return
