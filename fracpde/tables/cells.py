"""The numbers, dates and gaps in the cells of a table."""

import re
from collections.abc import Iterable, Sequence
from datetime import date, datetime
from typing import NamedTuple, TypeAlias

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.support.values import shown, unknown

Cell: TypeAlias = tuple[int, str]
"""The number of a line in the file, and the text of a cell on it."""

DATE = re.compile(r"\d{4}([-/])\d\d\1\d\d")
CLOCK = re.compile(r"\d\d?:\d\d(:\d\d([.,]\d+)?)?(Z|[-+]\d\d(:?\d\d)?)?")
_DATE_AND_CLOCK = re.compile(rf"{DATE.pattern}([T ]{CLOCK.pattern})?")
_GAP = re.compile(r"|[-+]?nan|nat|#?n/?a|n\.a\.?|<na>|#nv|null|none|missing|-+|—|\?", re.IGNORECASE)
_SPACES = " '’\u00a0\u2009\u202f"
_NUMBERS = {
    decimal: re.compile(
        rf"[-+]?(([0-9]+|[1-9][0-9]{{0,2}}([{other}{_SPACES}])([0-9]{{2,3}}\3)*[0-9]{{3}})(\{decimal}[0-9]*)?"
        rf"|\{decimal}[0-9]+)([eEdD][-+]?[0-9]+)?"
    )
    for decimal, other in (".,", ",.")
}
_PLAIN = {decimal: str.maketrans(decimal + "dD", ".ee", other + _SPACES) for decimal, other in (".,", ",.")}
_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "weeks": 604800, "years": 31557600}
_SYMBOLS = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days", "a": "years", "yr": "years"}


def is_gap(text: str) -> bool:
    return _GAP.fullmatch(text) is not None


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _NUMBERS.values())


def is_date(text: str) -> bool:
    return _DATE_AND_CLOCK.fullmatch(text) is not None


def is_reading(text: str) -> bool:
    return is_number(text) or is_date(text)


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
    if re.match(r"\d{1,4}([-./])\w{1,3}\1\d{2,4}\b", text):
        remedy = "Only the times may be dates, and those as in ISO 8601: 2024-05-31 or 2024-05-31T14:30."
    else:
        remedy = "Remove units and remarks from it, or leave the cell empty if there is no reading."
    return InputError(f"line {line}: {shown(text)} is no plain, finite number. {remedy}")


class Calendar(NamedTuple):
    """The date at which t = 0, and the length of the unit of time in seconds."""

    origin: datetime
    seconds: int

    @classmethod
    def of(cls, origin: object, unit: object) -> "Calendar | None":
        """Check the two keys, which come together or not at all."""
        if origin is None and unit is None:
            return None
        if origin is None or unit is None:
            raise InputError(f"dates need both `origin` and `unit`. Add `{'unit' if origin else 'origin'}`.")
        text = origin.isoformat() if isinstance(origin, date) else str(origin)
        if (start := _moment(text)) is None:
            raise InputError(f'origin: {shown(origin)} is no date. Write "2024-05-31" or "2024-05-31T14:30".')
        word = str(unit).strip().lower()
        if (word := _SYMBOLS.get(word, word.removesuffix("s") + "s")) not in _SECONDS:
            raise unknown("unit", f"{shown(unit)} is no unit of time", str(unit), _SECONDS, "The units")
        return cls(start, _SECONDS[word])

    def times(self, cells: Sequence[Cell]) -> Array:
        """Return the time from the origin to each date."""
        moments = []
        for line, text in cells:
            if (moment := _moment(text)) is None:
                raise InputError(
                    f"line {line}: {shown(text)} is no date. Write dates as in ISO 8601, such as "
                    "2024-05-31T14:30; for times that are numbers, remove `origin` and `unit`."
                )
            moments.append(moment)
        zones, origin = {moment.tzinfo for moment in moments}, self.origin
        if len(zones) == 1 and origin.tzinfo is None:
            origin = origin.replace(tzinfo=moments[0].tzinfo)
        if len({zone is None for zone in (*zones, origin.tzinfo)}) > 1:
            raise InputError(
                "only some of the dates and the origin state a time zone. Give one to all, or to none."
            )
        return np.array([(moment - origin).total_seconds() for moment in moments]) / self.seconds


def _moment(text: str) -> datetime | None:
    padded = re.sub(r"(?<=[T ])(?=\d:)", "0", text.replace("/", "-"))
    try:
        return datetime.fromisoformat(padded) if is_date(text) else None
    except ValueError:
        return None
