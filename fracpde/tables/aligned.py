"""Text with spaces between its columns. Where it is aligned, a cell's place on its line gives its column."""

import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from fracpde.errors import InputError
from fracpde.tables.cells import is_text
from fracpde.tables.dates import MOMENT

_WORD = re.compile(rf'"[^"]*"|{MOMENT.pattern}(?!\S)|[<≤] \S+|\S*\d\s(%|[AaPp][Mm])(?!\S)|\S+')
_PHRASE = re.compile(r'"[^"]*"|\S+(?:(?<![,;]) (?!")\S+)*')
_NAME = r'"[^"]*"|[(\[][^)\]]*[)\]]\S*|{}\S+(?: (?:[(\[][^)\]]*[)\]]\S*|/ \S+|%(?!\S)))?'
_HEADINGS = (
    _PHRASE,
    *(re.compile(_NAME.format(first)) for first in ("", r"(?i:(?:elapsed|date) (?=time))?")),
)
"""Ways to split a row of headings: at wide gaps, or at any space but that before a unit."""


class Word(NamedTuple):
    start: int
    end: int
    text: str


def words(line: str, pattern: re.Pattern[str] = _WORD) -> list[Word]:
    found = pattern.finditer(line.expandtabs().partition(" # ")[0] if line[0] != "#" else line.expandtabs())
    return [Word(*match.span(), match[0].strip('"')) for match in found]


def split_aligned(above: Sequence[str], data: dict[int, str]) -> tuple[list[list[str]], list[list[str]]]:
    """Return the cells of the lines above the data, and those of the data, which come by their numbers."""
    rows = [list(_with_remarks_joined(words(line))) for line in data.values()]
    above = [re.sub(r"^\s*(#|%|//)+", lambda mark: " " * len(mark[0]), line) for line in above]
    splits = [[[word.text.rstrip(",;") for word in words(line, way)] for way in _HEADINGS] for line in above]
    counts = [sum(not is_text(word.text) for word in row) for row in rows]
    spans, readings = _spans(rows)
    if readings != max(counts) and not any(len(cells) == len(spans) for ways in splits for cells in ways):
        spans = []
    cells = [_placed(row, spans) if spans else [word.text for word in row] for row in rows]
    # Where all lines have as many spaces, two of them enclose an empty cell.
    if (
        not spans
        and len(set(map(len, cells))) > 1
        and {line.count(" ") for line in data.values()} == {max(map(len, cells)) - 1}
    ):
        cells = [line.split(" ") for line in data.values()]
    # A remark at the end need not have a heading, and may hold numbers.
    width = max(next((k for k, text in enumerate(row) if k > 1 and is_text(text)), len(row)) for row in cells)
    for number, row in zip(data, cells, strict=True):
        if not spans and 1 < len(row) < width and not is_text(row[-1]):
            raise InputError(
                f"line {number} has {len(row)} cells where others have {width}, and the columns are not "
                "aligned. Write NaN for the one that is missing."
            )
    longest = max(map(len, cells))
    headings = []
    for line, ways in zip(above, splits, strict=True):
        fitting = [
            way for count in (longest, width, min(width + 1, longest)) for way in ways if len(way) == count
        ]
        fallback = _by_place(line, spans) or (ways[-1] if len(ways[-1]) < width else [" ".join(line.split())])
        headings.append(min(fitting, key=ways.index) if fitting else fallback)
    return headings, cells


def _with_remarks_joined(row: list[Word]) -> Iterator[Word]:
    last = row[0]
    for word in row[1:]:
        if word.start == last.end + 1 and is_text(word.text) and is_text(last.text):
            last = Word(last.start, word.end, f"{last.text} {word.text}")
        else:
            yield last
            last = word
    yield last


def _spans(rows: list[list[Word]]) -> tuple[list[range], int]:
    """Return the stretch of each column, and how many of them hold readings. Unaligned text has none."""
    readings = {word[:2] for row in rows for word in row if not is_text(word.text)}
    spans = _merged(readings)
    for row in {tuple(word[:2] for word in row if word[:2] in readings) for row in rows}:
        if len({_overlapped(place, spans)[0] for place in row}) < len(row):
            return [], 0
    remarks = {word[:2] for row in rows for word in row if word[:2] not in readings}
    return _merged(readings | {place for place in remarks if not _overlapped(place, spans)}), len(spans)


def _merged(places: set[tuple[int, int]]) -> list[range]:
    spans: list[range] = []
    for start, end in sorted(places):
        if spans and start < spans[-1].stop:
            spans[-1] = range(spans[-1].start, max(end, spans[-1].stop))
        else:
            spans.append(range(start, end))
    return spans


def _overlapped(place: tuple[int, ...], spans: list[range]) -> list[int]:
    return [k for k, span in enumerate(spans) if span.start < place[1] and place[0] < span.stop]


def _placed(row: Sequence[Word], spans: list[range]) -> list[str]:
    """Put each word into the first column that it overlaps, or else into the nearest."""
    cells = [""] * len(spans)
    for word in row:
        k = _nearest(word.start, word.end, tuple(spans))
        cells[k] = f"{cells[k]} {word.text}".strip()
    return cells


@lru_cache(maxsize=1000)
def _nearest(start: int, end: int, spans: tuple[range, ...]) -> int:
    return min(range(len(spans)), key=lambda k: max(spans[k].start - end, start - spans[k].stop, -1))


def _by_place(line: str, spans: list[range]) -> list[str]:
    """Return the headings of a line by their places, or nothing if they do not stand over the columns."""
    stops, parts = [span.stop for span in spans], list[Word]()
    if spans and {word.end for word in words(line)} >= set(stops):  # They are aligned to the right.
        return [line.expandtabs()[start:stop].strip(' "') for start, stop in pairwise([0, *stops])]
    phrases = words(line, _PHRASE)
    taken = {k for phrase in phrases for k in _overlapped(phrase[:2], spans)}
    for phrase in phrases:
        under = _overlapped(phrase[:2], spans)
        if len(under) > 1:
            parts += [word for word in words(line, _HEADINGS[-1]) if phrase.start <= word.start < phrase.end]
        elif under or (spans and _placed([phrase], spans).index(phrase.text) not in taken):
            parts.append(phrase)  # Any other phrase heads an empty column.
    return [] if any(len(_overlapped(word[:2], spans)) > 1 for word in parts) else _placed(parts, spans)
