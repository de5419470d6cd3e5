"""The layout of a table as spreadsheets and instruments save it: separator, titles, headings and rows."""

import csv
import re
import unicodedata
from typing import NamedTuple

from fracpde.errors import InputError
from fracpde.tables.cells import CLOCK, DATE, is_gap, is_number, is_reading
from fracpde.tables.text import MINUS_SIGNS

TIME = re.compile(r"(t|(?i:time))(\W.*|_s)?")
"""The heading of a column of times."""

_SEPARATORS = ("\t", ";", "|", ",", " ")
_COMMENTS = ("#", "%", "//")
_ROWS_SAMPLED = 200
_QUOTED = r'(?:[^"\n]|"")*+'
_CELL_OF_SEVERAL_LINES = re.compile(
    rf'^(?:[^"\n]|"{_QUOTED}")*+(?<![^\t;|,\n])"{_QUOTED}(?:\n{_QUOTED}){{1,9}}"(?![^\t;|,\n]).*',
    re.MULTILINE,
)
_NUMBER_LIKE = re.compile(r"[-+]?[.,]?[0-9][-+0-9.,'’:/\seEDTZ]*")
_STARTS_AS_NUMBER = re.compile(r"[<>~≤≥]?\s*[-+]?[.,]?[0-9]")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")
_BAD_NUMBER = re.compile(rf"(?i:[-+]?(nan|inf|infinity)|n/?a|null|none)|{_SPREADSHEET_ERROR.pattern}|.*\d.*")


class Row(NamedTuple):
    line: int
    cells: list[str]
    """There are no empty cells at the end."""
    is_padded: bool = False
    """Whether the line had such cells."""

    def cell(self, position: int) -> str:
        return self.cells[position] if position < len(self.cells) else ""


class Layout(NamedTuple):
    separator: str
    headings: list[str]
    rows: list[Row]


def parse_layout(text: str, wanted: str | int | None) -> Layout:
    """Split a text into headings and rows of data. A row that names the column `wanted` has the headings."""
    # The line breaks of a quoted cell move behind it, so that later lines keep their numbers.
    text = _CELL_OF_SEVERAL_LINES.sub(lambda row: row[0].replace("\n", " ") + "\n" * row[0].count("\n"), text)
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    separator = _separator(lines)
    rows = [row for number, line in lines if (row := _row(number, line, separator)).cells]
    start = _first_data(rows)
    data = [row for row in rows[start:] if not _is_comment(row.cells)]
    if not data:
        return Layout(separator, [], [])
    width = max(len(row.cells) for row in data)
    headings = _headings(rows[:start], wanted, {width, max(map(_width_before_remarks, data))})
    if 1 < len(headings) < width:
        _join_overflowing_remarks(data, len(headings))
    return Layout(separator, headings, data)


def is_text(cell: str) -> bool:
    """Whether a cell is a word, unlike a gap or a reading such as "<0.1" or "3 mg"."""
    return not (_STARTS_AS_NUMBER.match(cell) or is_gap(cell) or _SPREADSHEET_ERROR.fullmatch(cell))


def folded(heading: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", heading).translate(MINUS_SIGNS).casefold().split())


def _separator(lines: list[tuple[int, str]]) -> str:
    if lines and (declared := re.match(r'"?sep=(.)', lines[0][1], re.IGNORECASE)):
        return declared[1]
    sample = lines[:: 1 + len(lines) // _ROWS_SAMPLED] + lines[-_ROWS_SAMPLED:]

    def score(separator: str) -> tuple[int, int]:
        rows = [_row(number, line, separator) for number, line in sample]
        whole = [_is_data(row.cells) or _is_labelled_data(row.cells) for row in rows]
        # Rows with gaps count too, or "0,5;" would speak for the comma.
        return any(whole), sum(is_whole or _has_gap(row) for is_whole, row in zip(whole, rows, strict=True))

    return max(_SEPARATORS, key=score)


def _row(number: int, line: str, separator: str) -> Row:
    """Split a line into stripped cells, without a closing comment."""
    if separator == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    remark = next((k for k, cell in enumerate(cells) if k > 1 and cell.startswith("# ")), len(cells))
    cells = [cell.partition(" # ")[0].strip().translate(MINUS_SIGNS) for cell in cells[:remark]]
    if separator == " " and len(cells) > 1 and DATE.fullmatch(cells[0]) and CLOCK.match(cells[1]):
        cells[:2] = [" ".join(cells[:2])]
    is_padded = bool(cells) and not cells[-1]
    while cells and not cells[-1]:
        cells.pop()
    return Row(number, cells, is_padded)


def _is_data(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return (
        len(filled) > 1
        and bool(_NUMBER_LIKE.fullmatch(filled[0]))
        and any(map(_NUMBER_LIKE.fullmatch, filled[1:]))
    )


def _is_labelled_data(cells: list[str]) -> bool:
    """Recognise a row of data that begins with a remark."""
    return (
        sum(map(is_reading, cells)) > 1
        and not _is_comment(cells)
        and not any(map(TIME.fullmatch, cells))
        and not re.search(r"[\t;|]", cells[0])
    )


def _has_gap(row: Row) -> bool:
    """Recognise a row of data with a single reading."""
    readings = sum(map(is_reading, row.cells))
    return readings == 1 and (row.is_padded or any(map(is_gap, row.cells))) and not is_text(row.cells[0])


def _is_comment(cells: list[str]) -> bool:
    """Recognise a comment. A spreadsheet's #N/A or #REF! is not one."""
    return cells[0].startswith(_COMMENTS) and not _SPREADSHEET_ERROR.fullmatch(cells[0])


def _first_data(rows: list[Row]) -> int:
    for is_data in (_is_data, _is_labelled_data):
        if (start := next((k for k, row in enumerate(rows) if is_data(row.cells)), None)) is not None:
            readings = [k for k, cell in enumerate(rows[start].cells) if _NUMBER_LIKE.fullmatch(cell)]
            while start and _is_irregular_data(rows[start - 1], readings):
                start -= 1
            return start
    return len(rows)


def _is_irregular_data(row: Row, readings: list[int]) -> bool:
    """Recognise a first row of data with a remark, a gap or a bad cell. It must not pass for the headings."""
    first, *others = row.cells
    if TIME.fullmatch(first) or _is_comment(row.cells):
        return False
    cells = [row.cell(k) for k in readings]
    if (others or row.is_padded) and any(map(is_reading, cells)) and not any(map(is_text, cells)):
        return True
    return bool(
        (_BAD_NUMBER.fullmatch(first) and any(map(is_number, others))) or (others and is_reading(first))
    )


def _width_before_remarks(row: Row) -> int:
    return next((k for k, cell in enumerate(row.cells) if k > 1 and is_text(cell)), len(row.cells))


def _headings(above: list[Row], wanted: str | int | None, widths: set[int]) -> list[str]:
    """Take the nearest row that names the column or the time (units may follow), or else the last."""
    rows = [[row.cells[0].lstrip("#%/ "), *row.cells[1:]] for row in above]
    for k, row in enumerate(above):
        if row.cells[0] in _COMMENTS and len(row.cells) > min(widths):
            del rows[k][0]
    naming = [cells for cells in rows if folded(str(wanted)) in map(folded, cells) and len(cells) > 1]
    naming = naming or [cells for cells in rows if len(cells) in widths and any(map(TIME.fullmatch, cells))]
    plain = [
        cells
        for cells, row in zip(rows, above, strict=True)
        if len(cells) in widths or (len(cells) > 1 and not row.cells[0].startswith(_COMMENTS))
    ]
    return (naming or plain or [[]])[-1]


def _join_overflowing_remarks(data: list[Row], width: int) -> None:
    """Make one cell of a last remark that holds separators. Refuse any other cell without a heading."""
    ends_in_remarks = any(is_text(row.cell(width - 1)) for row in data)
    first = width - 1 if ends_in_remarks else width
    for row in data:
        if len(row.cells) > width:
            if not is_text(next(filter(None, row.cells[first:]))):
                raise InputError(
                    f"line {row.line} has {len(row.cells)} cells under {width} headings. "
                    "If commas mark decimals or thousands, separate the columns by semicolons."
                )
            row.cells[first:] = [" ".join(row.cells[first:]).strip()]
