"""The numbers, words and gaps in the cells of a table."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.support.values import shown
from fracpde.tables.dates import CLOCK, MOMENT, Cell

BELOW_LIMIT = re.compile(r"(?:<=?|≤)\s*([-+.,]?\d.*)")
NOT_DETECTED = re.compile(r"(?i)^(n\.? ?d|b\.?d\.?l|bql|blq)\b|detect|\b(lod|l?loq|m?dl|limit)\b")
SPREADSHEET_ERROR = re.compile(r"#(N/A|NV|[A-Z/0]+[!?])")
_STARTS_AS_NUMBER = re.compile(r"[<>~≤≥]?=?\s*[-+]?[.,]?[0-9]")
_GAP = re.compile(r"|[-+]?nan|nat|#?n/?a|n\.a\.?|<na>|#nv|null|none|missing|-+|—|\?", re.IGNORECASE)
_SPACES = " '’\u00a0\u2009\u202f"
_NUMBERS = {
    decimal: re.compile(
        rf"[-+]?(([0-9]+|[1-9][0-9]{{0,2}}([{other}{_SPACES}])([0-9]{{2,3}}\3)*[0-9]{{3}})(\{decimal}[0-9]*)?"
        rf"|\{decimal}[0-9]+)([eEdD][-+]?[0-9]+)?(\s?%)?"
    )
    for decimal, other in (".,", ",.")
}
_PLAIN = {
    decimal: str.maketrans(decimal + "dD", ".ee", f"{other}{_SPACES}%") for decimal, other in (".,", ",.")
}


def is_gap(text: str) -> bool:
    return _GAP.fullmatch(text) is not None


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _NUMBERS.values())


def is_reading(text: str) -> bool:
    return is_number(text) or any(pattern.fullmatch(text) for pattern in (MOMENT, CLOCK, BELOW_LIMIT))


def is_text(cell: str) -> bool:
    """Whether a cell is a word, unlike a gap or a reading such as "<0.1" or "3 mg"."""
    is_value = _STARTS_AS_NUMBER.match(cell) or MOMENT.fullmatch(cell)
    return not (is_value or is_gap(cell) or SPREADSHEET_ERROR.fullmatch(cell))


def decimal_mark(cells: Sequence[Cell], others: Iterable[str], usual: str | None) -> str:
    """Find whether a point or a comma marks the decimals. The other then marks thousands.

    If `cells` allow both, as "1,250" does, the `others` of the table decide. Failing that, it is the
    `usual` mark, provided that this turns no mark into one for thousands.
    """
    against = {
        mark: next((cell for cell in cells if not pattern.fullmatch(cell[1])), None)
        for mark, pattern in _NUMBERS.items()
    }
    if against["."] and against[","]:
        for line, text in (cell for cell in cells if not is_number(cell[1])):
            raise _no_number(line, text)
        raise InputError(
            'line {} has "{}" and line {} has "{}". Use one decimal mark.'.format(
                *against["."], *against[","]
            )
        )
    if against["."] or against[","]:
        return "," if against["."] else "."
    marked = [cell for cell in cells if "." in cell[1] or "," in cell[1]]
    if not marked:
        return "."
    allowed = {"".join(mark for mark in ".," if _NUMBERS[mark].fullmatch(text)) for text in others}
    if len(proven := allowed & {".", ","}) == 1:
        return proven.pop()
    doubtful = [cell for cell in marked if usual is None or usual not in cell[1]]
    for line, text in doubtful:
        text = text.rstrip(" %")
        raise InputError(
            f'line {line}: the mark in "{text}" may stand for decimals or for thousands. '
            f'Write "{text}0" for decimals, or leave the mark out.'
        )
    return usual or "."


def numbers(cells: Sequence[Cell], mark: str) -> Array:
    """Convert cells that `decimal_mark` has checked."""
    values = np.array([float(text.translate(_PLAIN[mark])) for _, text in cells])
    for row in np.flatnonzero(~np.isfinite(values)).tolist():
        raise _no_number(*cells[row])
    return values


def _no_number(line: int, text: str) -> InputError:
    if MOMENT.fullmatch(text) or CLOCK.fullmatch(text):
        remedy = "Only the times may be dates or clock times, and then all of them."
    elif NOT_DETECTED.search(text):
        remedy = "Write a reading below the detection limit with that limit, as in <0.5."
    elif re.search(r"\d\W*\w+\W\d|\d\D+\d+\D+\d", text) and not re.search("±|\\+/?-", text):
        remedy = "If it is a date, give `origin`, `unit` and `date_format`."
    else:
        remedy = "Remove units and remarks from it, or leave the cell empty if there is no reading."
    return InputError(f"line {line}: {shown(text)} is no plain, finite number. {remedy}")
