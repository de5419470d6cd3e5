"""The layout of a table as spreadsheets and instruments save it: separator, titles, headings and rows."""

import csv
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

from fracpde.errors import InputError
from fracpde.tables.aligned import split_aligned, words
from fracpde.tables.cells import SPREADSHEET_ERROR, is_gap, is_number, is_reading, is_text
from fracpde.tables.headings import LIKELY, folded, is_time, time_rank
from fracpde.tables.text import MINUS_SIGNS

_SEPARATORS = ("\t", ";", "|", ",", " ")
_COMMENTS = ("#", "%", "//")
_ROWS_SAMPLED = 200
_MOST_NUMBERS_IN_TITLES = 3
"""So many rows of numbers above the headings are taken for settings or labels."""
_QUOTED = r'(?:[^"\n]|"")*+'
_CELL_OF_SEVERAL_LINES = re.compile(
    rf'^(?:[^"\n]|"{_QUOTED}")*+(?<![^\t;|,\n])"{_QUOTED}(?:\n{_QUOTED}){{1,9}}"(?![^\t;|,\n]).*',
    re.MULTILINE,
)
_NUMBER_LIKE = re.compile(r"[-+]?[.,]?[0-9][-+0-9.,'’:/\seEDTZ]*")
_BAD_NUMBER = re.compile(rf"(?i:[-+]?(nan|inf|infinity)|n/?a|null|none)|{SPREADSHEET_ERROR.pattern}|.*\d.*")


class Row(NamedTuple):
    line: int
    cells: list[str]
    """There are no empty cells at the end."""
    width: int
    """This counts those too."""

    @classmethod
    def of(cls, line: int, cells: Sequence[str]) -> "Row":
        texts = [cell.strip().translate(MINUS_SIGNS).replace("\u00a0", " ") for cell in cells]
        while texts and not texts[-1]:
            texts.pop()
        return cls(line, texts, len(cells))

    @property
    def is_padded(self) -> bool:
        return self.width > len(self.cells)

    def cell(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""


class Sheet(NamedTuple):
    headings: list[Row]
    """From the top: perhaps labels that span several columns, the main headings, and perhaps units."""
    main: int
    rows: list[Row]
    notes: list[int]
    """The lines between the rows that hold no reading."""
    decimal_mark: str | None = "."
    """It holds where no cell settles the matter."""

    def headings_of(self, position: int) -> list[str]:
        return [row.cell(position) for row in self.headings] or [""]


def layout_of_text(text: str, wanted: Sequence[str]) -> Sheet:
    """Split a text into headings and rows of data. A row that names a `wanted` column has the headings."""
    # The line breaks of a quoted cell move behind it, so that later lines keep their numbers.
    text = _CELL_OF_SEVERAL_LINES.sub(lambda row: row[0].replace("\n", " ") + "\n" * row[0].count("\n"), text)
    lines = {number: line for number, line in enumerate(text.split("\n"), 1) if line.strip()}
    separator = _separator(list(lines.items()))
    rows = [row for number, line in lines.items() if (row := _row(number, line, separator)).cells]
    above, data, notes = _parts(rows, wanted)
    if separator == " " and data:
        if not is_text(data[0].cells[0]):  # Here a note such as "pump 2 on" has several cells.
            notes += [row for row in data if is_text(row.cells[0]) and not _is_labelled_data(row.cells)]
            skipped = {row.line for row in notes}
            data = [row for row in data if row.line not in skipped]
        split = split_aligned([lines[row.line] for row in above], {row.line: lines[row.line] for row in data})
        above, data = (
            [Row.of(row.line, cells) for row, cells in zip(old, new, strict=True)]
            for old, new in zip((above, data), split, strict=True)
        )
    elif separator == "\t" and len({sum(map(bool, row.cells)) for row in (*above[-1:], *data)}) == 1:
        _drop_aligning_tabs([*above[-1:], *data])
    layout = _layout([row for row in above if row.cells], data, notes, wanted)
    if layout.headings:
        _join_overflowing_remarks(
            data, max(layout.headings[layout.main :], key=lambda row: row.width), separator
        )
    # Semicolons come from the countries in which a point may mark thousands.
    return layout._replace(decimal_mark=None if separator == ";" else ".")


def layout_of_sheet(cells: list[list[str]], wanted: Sequence[str]) -> Sheet:
    rows = [row for number, texts in enumerate(cells, 1) if (row := Row.of(number, texts)).cells]
    return _layout(*_parts(rows, wanted), wanted)


def _parts(rows: list[Row], wanted: Sequence[str]) -> tuple[list[Row], list[Row], list[Row]]:
    """Return the rows above the data, the data, and the notes among them."""
    numbered = [row for row in rows if re.fullmatch(r"#\s?\d+", row.cells[0])]
    if len(numbered) > 1 and not any(_is_data(row.cells) or _is_labelled_data(row.cells) for row in rows):
        for row in numbered:  # These are no comments, but the numbers of samples.
            row.cells[0] = row.cells[0].replace("#", "No. ")
    start = _first_data(rows)
    if not any(_names_columns(row, wanted) for row in rows[:start]):
        for k, row in enumerate(rows[start : start + _MOST_NUMBERS_IN_TITLES + 1], start):
            if _names_columns(row, wanted) and not any(map(is_reading, row.cells)):
                start = k + 1 + _first_data(rows[k + 1 :])
                break
    top = start - 1  # The first rows below the headings may begin with a word.
    while top > 0 and _is_word_and_reading(rows[top].cells) and not _names_columns(rows[top], wanted):
        top -= 1
    if top >= 0 and _names_columns(rows[top], wanted) and not any(map(is_reading, rows[top].cells)):
        start = top + 1
    data, notes = list[Row](), list[Row]()
    for row in rows[start:]:
        (notes if _is_comment(row.cells) or _is_note(row) else data).append(row)
    return rows[:start], data, notes


def _layout(above: list[Row], data: list[Row], notes: list[Row], wanted: Sequence[str]) -> Sheet:
    if not data:
        return Sheet([], 0, [], [])
    widths = {max(len(row.cells) for row in data), max(map(_width_before_remarks, data))}
    headings, main = _headings(above, wanted, widths)
    for note in notes:
        is_repeated = any(_line_of(note) == _line_of(row) for row in above)
        is_within = note.line < data[-1].line and len(note.cells) in widths and not _is_comment(note.cells)
        if is_within and _names_columns(note, wanted) and not is_repeated:
            raise InputError(
                f"line {note.line} has other headings. Give each table a file or a sheet of its own."
            )
    return Sheet(headings, main, data, [note.line for note in notes])


def _line_of(row: Row) -> str:
    return folded(" ".join(row.cells))


def _separator(lines: list[tuple[int, str]]) -> str:
    if lines and (declared := re.match(r'"?sep=(.)', lines[0][1], re.IGNORECASE)):
        return declared[1]
    sample = lines[:: 1 + len(lines) // _ROWS_SAMPLED] + lines[-_ROWS_SAMPLED:]
    if any("\t" in line for _, line in sample):  # Tabs are spaces too, so a note would tip the balance.
        sample = [
            (number, line) for number, line in sample if "\t" in line or not re.search(r"\d \D+ ", line)
        ]

    def score(separator: str) -> tuple[int, ...]:
        rows = [_row(number, re.sub(r"^#(?=\d)", "", line), separator) for number, line in sample]
        whole = [_is_data(row.cells) or _is_labelled_data(row.cells) for row in rows]
        # Spaces stand within the unusual cells of other separators, as in "1 Maggio 2024,7".
        unusual = [separator != " " and _is_unusual_data(row.cells) for row in rows]
        # Rows with gaps count too, or "0,5;" would speak for the comma.
        count = sum(map(any, zip(whole, unusual, map(_has_gap, rows), strict=True)))
        last_resort = (sum(whole) * (separator != " "), sum(_is_unusual_data(row.cells) for row in rows))
        return any(whole) or sum(unusual) > 1, count, *last_resort

    return max(_SEPARATORS, key=score)


def _row(number: int, line: str, separator: str) -> Row:
    """Split a line into stripped cells, without a closing comment."""
    if separator == " ":
        return Row.of(number, [word.text for word in words(line)])
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    remark = next((k for k, cell in enumerate(cells) if k > 1 and cell.startswith("# ")), len(cells))
    return Row.of(number, [cell.partition(" # ")[0] for cell in cells[:remark]])


def _is_number_like(cell: str) -> bool:
    return bool(_NUMBER_LIKE.fullmatch(cell)) or is_reading(cell)


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return len(filled) > 1 and _is_number_like(filled[0]) and any(map(_is_number_like, filled[1:]))


def _is_unusual_data(cells: list[str]) -> bool:
    """Recognise a row with units in its cells or a date of its own form, to refuse or read it as such."""
    with_digits = sum(bool(re.search(r"\d", cell)) for cell in cells)
    return with_digits > 1 and not all(map(is_text, cells)) and not _is_comment(cells)


def _is_note(row: Row) -> bool:
    """Recognise a row without a number, or a lone remark such as "10 mL replaced"."""
    filled = [cell for cell in row.cells if not is_gap(cell)]
    if len(filled) == 1:
        return not (_is_number_like(filled[0]) or SPREADSHEET_ERROR.fullmatch(filled[0]))
    return bool(filled) and all(map(is_text, filled))


def _names_columns(row: Row, wanted: Sequence[str]) -> bool:
    cells = [folded(cell) for cell in row.cells if cell]
    return len(cells) > 1 and (
        any(map(is_time, row.cells)) or any(folded(name) in cells for name in (*wanted, "date"))
    )


def _is_labelled_data(cells: list[str]) -> bool:
    """Recognise a row of data that begins with a remark."""
    return (
        sum(map(is_reading, cells)) > 1
        and not _is_comment(cells)
        and not any(map(is_time, cells))
        and not re.search(r"[\t;|]", cells[0])
    )


def _is_word_and_reading(cells: list[str]) -> bool:
    return (
        is_text(cells[0]) and not (time_rank(cells[0]) or _is_comment(cells)) and any(map(is_reading, cells))
    )


def _has_gap(row: Row) -> bool:
    """Recognise a row of data with a single reading."""
    readings = sum(map(is_reading, row.cells))
    return readings == 1 and (row.is_padded or any(map(is_gap, row.cells))) and not is_text(row.cells[0])


def _is_comment(cells: list[str]) -> bool:
    """Recognise a comment. A spreadsheet's #N/A or #REF! is not one."""
    return cells[0].startswith(_COMMENTS) and not SPREADSHEET_ERROR.fullmatch(cells[0])


def _first_data(rows: list[Row]) -> int:
    for is_data in (_is_data, _is_labelled_data, _is_unusual_data):
        if (start := next((k for k, row in enumerate(rows) if is_data(row.cells)), None)) is not None:
            readings = [k for k, cell in enumerate(rows[start].cells) if _is_number_like(cell)]
            for k in reversed(range(start)):
                if _is_irregular_data(rows[k], readings):
                    start = k
                elif len(rows[k].cells) > 1:  # Above a note there may be more data.
                    break
            return start
    return len(rows)


def _is_irregular_data(row: Row, readings: list[int]) -> bool:
    """Recognise a first row of data with a remark, a gap or a bad cell. It must not pass for the headings."""
    first, *others = row.cells
    if is_time(first) or _is_comment(row.cells):
        return False
    cells = [row.cell(k) for k in readings]
    if (others or row.is_padded) and any(map(is_reading, cells)) and not any(map(is_text, cells)):
        return True
    return bool(
        (_BAD_NUMBER.fullmatch(first) and any(map(is_number, others))) or (others and is_reading(first))
    )


def _width_before_remarks(row: Row) -> int:
    return next((k for k, cell in enumerate(row.cells) if k > 1 and is_text(cell)), len(row.cells))


def _headings(above: list[Row], wanted: Sequence[str], widths: set[int]) -> tuple[list[Row], int]:
    """The main row is the nearest that names a column or the time (units may follow), or else the last."""
    rows = []
    for row in above:
        cells = row.cells[1:] if row.cells[0] in _COMMENTS and len(row.cells) > max(widths) else row.cells
        is_comment = _is_comment(row.cells) and len(cells) not in widths and not _names_columns(row, wanted)
        if len(cells) > 1 and not is_comment:
            rows.append(row._replace(cells=[re.sub(r"^(#|%|//)+ *(?=.)", "", cells[0]), *cells[1:]]))
    names = set(map(folded, wanted))
    naming = [k for k, row in enumerate(rows) if names & set(map(folded, row.cells))]
    naming = naming or [
        k for k, row in enumerate(rows) if len(row.cells) in widths and any(map(is_time, row.cells))
    ]
    worded = [
        k for k, row in enumerate(rows) if len(row.cells) in widths and not any(map(is_reading, row.cells))
    ]
    naming = naming or [k for k in worded if max(map(time_rank, rows[k].cells)) >= LIKELY]
    naming = naming or [k for k, row in enumerate(rows) if not row.cells[0].startswith(("(", "["))]
    main = (naming or [len(rows) - 1])[-1]
    # Labels stand directly above, and leave a cell empty or fill the whole row.
    top = rows[main - 1].cells if main > 0 and rows[main - 1].line == rows[main].line - 1 else []
    has_labels = "" in top or (len(top) > 2 and len(top) in widths)
    block = rows[main - has_labels :]
    for upper, lower in reversed(list(pairwise(block))):
        _spread_labels(upper.cells, lower.cells)
    return block, int(has_labels)


def _spread_labels(labels: list[str], below: list[str]) -> None:
    """A merged cell is saved once, at its left end. Repeat it over the headings that it spans."""
    labels += [""] * (len(below) - len(labels))
    for k in range(1, len(below)):
        if below[k] and not labels[k] and not is_time(labels[k - 1]):
            labels[k] = labels[k - 1]


def _drop_aligning_tabs(rows: list[Row]) -> None:
    """If all rows have as many cells but at different tab stops, the empty cells between mean nothing."""
    is_headed = all(map(is_text, filter(None, rows[0].cells))) and all(row.cells[0] for row in rows)
    if is_headed and len({tuple(map(bool, row.cells)) for row in rows}) > 1:
        for row in rows:
            row.cells[:] = filter(None, row.cells)


def _join_overflowing_remarks(data: list[Row], headings: Row, separator: str) -> None:
    """Make one cell of a last remark that holds separators. Refuse cells that may have shifted the others."""
    width = len(headings.cells)
    first = width - 1 if any(is_text(row.cell(width - 1)) for row in data) else width
    longer = [row for row in data if len(row.cells) > width]
    for row in longer:
        if is_text(next(filter(None, row.cells[first:]))):
            row.cells[first:] = [" ".join(row.cells[first:]).strip()]
        elif row.width > headings.width and (separator == "," or len(longer) == len(data)):
            cause = "Give each column a heading."
            if separator == ",":
                cause += " If commas mark decimals or thousands, separate the columns by semicolons."
            raise InputError(f"line {row.line} has {len(row.cells)} cells under {width} headings. {cause}")
