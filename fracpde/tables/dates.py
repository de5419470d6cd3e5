"""Dates and clock times, and their conversion to the time of a run."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import NamedTuple, TypeAlias

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.support.values import shown, unknown

Cell: TypeAlias = tuple[int, str]
"""The number of a line in the file, and the text of a cell on it."""

_MONTH_NAMES = (
    "january jan januar janvier janv, february feb februar février févr, march mar märz mär mrz mars, "
    "april apr avril avr, may mai, june jun juni juin, july jul juli juillet juil, august aug août, "
    "september sep sept septembre, october oct oktober okt octobre, november nov novembre, "
    "december dec dezember dez décembre déc"
)
_MONTHS = {name: k for k, names in enumerate(_MONTH_NAMES.split(","), 1) for name in names.split()}
_MONTH, _DAY = rf"(?:{'|'.join(_MONTHS)})\b\.?", r"\d\d?(?:st|nd|rd|th|\.)?"
DATE = re.compile(
    r"(?i:(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?:\d{4}[-/.]\d\d?[-/.]\d\d?"
    rf"|\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?|{_MONTH}[- ]\d{{4}}"
    rf"|(?:\d\d?[-/.]\d\d?[-/.]|(?:{_DAY}[-/ ]?{_MONTH}|{_MONTH}[-/ ]{_DAY}),?[-/ ])(?:\d\d)?\d\d))"
)
CLOCK = re.compile(
    r"(?P<clock>\d+:\d\d(?::\d\d)?(?:[.,]\d+)?)(?:\s?(?P<half>[AaPp])\.?[Mm]\.?)?"
    r"(?: ?(?P<zone>Z|UTC|[-+]\d\d:?\d\d|(?<! )[-+]\d\d))?"
)
MOMENT = re.compile(rf"(?P<date>{DATE.pattern})(?:(?:T|,? +){CLOCK.pattern})?")

_SECONDS = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400, "weeks": 604800, "years": 31557600}
_SYMBOLS = {"s": "seconds", "min": "minutes", "h": "hours", "d": "days", "a": "years", "yr": "years"}
_ORDERS = ("dmy", "mdy", "ymd")
_ORDER_IN_WORDS = re.compile(r"\b(d+|m+|y+)[-/. ](d+|m+|y+)[-/. ](d+|m+|y+)\b")
_MINUTES_FIRST = re.compile(r"(?<!:)\b(mm?|min):(ss?|sec)\b")


class Calendar(NamedTuple):
    """How dates or clock times count the time of a run."""

    origin: datetime | timedelta
    """The date at which t = 0, or for times without a date the time on their clock."""
    seconds: int
    """The length of the unit of time."""
    form: str = ""
    """The key `date_format`."""

    @classmethod
    def of(cls, origin: object, unit: object, form: object = None) -> "Calendar | None":
        if origin is None and unit is None and form is None:
            return None
        if unit is None:
            raise InputError('dates and clock times need the unit of t. Add `unit`, as in unit = "days".')
        word = str(unit).strip().lower()
        if (word := _SYMBOLS.get(word, word.removesuffix("s") + "s")) not in _SECONDS:
            raise unknown("unit", f"{shown(unit)} is no unit of time", str(unit), _SECONDS, "The units")
        form = "" if form is None else form
        if not isinstance(form, str) or (form and not re.search(r"%\w|:", form) and not _order_in(form)):
            raise InputError(f'date_format: {shown(form)} is no format. Write "%d/%m/%Y", for example.')
        text = "0:00" if origin is None else origin.isoformat() if isinstance(origin, date) else str(origin)
        if clock := CLOCK.fullmatch(text):
            return cls(_since_midnight(clock), _SECONDS[word], form)
        with suppress(InputError):
            if form or re.match(r"\d{4}|.*[a-z]{3}", text, re.IGNORECASE):
                return cls(_moments([(0, text)], form, "", None)[0], _SECONDS[word], form)
        raise InputError(f'origin: {shown(origin)} is no date. Write "2024-05-31" or "2024-05-31T14:30".')

    @property
    def has_dates(self) -> bool:
        return isinstance(self.origin, datetime)

    def times(self, cells: Sequence[Cell], heading: str) -> Array:
        """Return the time from the origin to each cell. A heading such as "dd/mm/yy" may give their form."""
        if isinstance(origin := self.origin, timedelta):
            return (_durations(cells, self.form, heading) - origin.total_seconds()) / self.seconds
        moments = _moments(cells, self.form, heading, origin.date())
        zones = {moment.tzinfo for moment in moments}
        if len(zones) == 1 and origin.tzinfo is None:
            origin = origin.replace(tzinfo=moments[0].tzinfo)
        if len({zone is None for zone in (*zones, origin.tzinfo)}) > 1:
            raise InputError(
                "only some of the dates and the origin state a time zone. Give one to all, or to none."
            )
        return np.array([(moment - origin).total_seconds() for moment in moments]) / self.seconds


def require_numbers(text: str, has_unit: bool = False) -> None:
    """Refuse a time that needs more keys than were given."""
    if MOMENT.fullmatch(text):
        example = text if re.match(r"\d{4}", text) else "2024-05-31"
        raise InputError(
            "its times are dates. Say when t = 0, and in which unit time is counted: "
            f'add origin = "{example}" and unit = "days", for example.'
        )
    if CLOCK.fullmatch(text) and not has_unit:
        raise InputError(f'its times, such as {text}, need the unit of t. Add unit = "hours", for example.')


def _durations(cells: Sequence[Cell], form: str, heading: str) -> Array:
    """Return the seconds of times such as 0:15, which unless stated otherwise are hours and minutes."""
    hint = (form.replace("%", "") or heading).lower()
    is_short = bool(_MINUTES_FIRST.search(hint))
    is_doubtful = not (form or is_short or ":" in hint) and re.search(r"(?<![a-z])(min|s\b|sec)", hint)
    seconds = []
    for line, text in cells:
        require_numbers(text, has_unit=True)
        if not (clock := CLOCK.fullmatch("0:00" if text == "0" else text)):
            raise InputError(
                f"line {line}: {shown(text)} is no time such as 0:15 or 1:30:05. For times that are numbers, "
                "remove `unit`; for dates, add `origin`."
            )
        if is_doubtful and text.count(":") == 1 and "." not in text:
            raise InputError(
                f'line {line}: {text} under "{heading}" may be hours and minutes, or minutes and seconds. '
                'Add date_format = "%H:%M" or "%M:%S".'
            )
        seconds.append(_since_midnight(clock, is_short).total_seconds())
        if len(seconds) > 1 and seconds[-1] < min(seconds[0], seconds[-2] - _SECONDS["days"] / 2):
            raise InputError(
                f"line {line}: the clock seems to pass midnight. Add a column of dates before it."
            )
    return np.array(seconds)


def _since_midnight(clock: re.Match[str], is_short: bool = False) -> timedelta:
    parts = [float(part) for part in (clock["clock"] or "0:00").replace(",", ".").split(":")]
    if len(parts) == 2:
        parts = [0, *parts] if is_short or re.search("[.,]", clock["clock"] or "") else [*parts, 0]
    if max(parts[2], parts[1] if parts[0] else 0) > 60 or max(parts) > 1e9:
        raise InputError(f"{shown(clock[0])} is no time on a clock. Correct it.")
    hours = parts[0] % 12 + 12 * (clock["half"] in "Pp") if clock["half"] else parts[0]
    return timedelta(hours=hours, minutes=parts[1], seconds=parts[2])


def _moments(cells: Sequence[Cell], form: str, heading: str, origin: date | None) -> list[datetime]:
    """Read by the format. What a workbook stores as a date, or has a clock time too, goes by its order."""
    with suppress(ValueError, re.error):
        return [datetime.strptime(text, form) for _, text in cells]
    matches, first_lines = [], dict[str, int]()
    for line, text in cells:
        if not (match := MOMENT.fullmatch(text)):
            remedy = f'It does not fit "{form}".' if form else 'Give its form, as in date_format = "%Y%m%d".'
            if re.fullmatch(r"[2-5]\d{4}([.,]\d+)?", text):
                remedy = "If it is a spreadsheet's count of days, format the cells as dates there."
            raise InputError(
                f"line {line}: {shown(text)} is no date. {remedy} "
                "For times that are numbers, remove `origin` and `unit`."
            )
        matches.append(match)
        first_lines.setdefault(match["date"], line)
    days = _days(first_lines, _order_in(form) or _order_in(heading), origin)
    moments = []
    for match in matches:
        try:
            midnight = f"{days[match['date']]}T00:00{(match['zone'] or '').replace('UTC', 'Z')}"
            moments.append(datetime.fromisoformat(midnight) + _since_midnight(match))
        except (ValueError, OverflowError):
            raise InputError(f"{shown(match[0])} has an impossible time or zone. Correct it.") from None
    return moments


def _order_in(text: str) -> str | None:
    """Return "dmy" for "%d %b %Y" or for "Date (dd/mm/yyyy)"."""
    if "%" in text:
        order = "".join(re.findall("%-?([dmbByY])", text)).lower().replace("b", "m")
    else:
        order = "".join(part[0] for parts in _ORDER_IN_WORDS.findall(text.lower()) for part in parts)
    return order if order in _ORDERS else None


def _days(lines: dict[str, int], stated: str | None, origin: date | None) -> dict[str, date]:
    """Read all dates in the one order of day, month and year that they allow."""
    readings: dict[str, dict[str, date]] = {order: {} for order in ([stated] if stated else _ORDERS)}
    for text, line in lines.items():
        fields = re.findall(rf"\d+|\b{_MONTH}|(?<=\d){_MONTH}", text.lower())
        fields = ["1", *fields] if len(fields) == 2 else fields
        possible = {order: day for order in _ORDERS if (day := _day(fields, order))}
        if len(possible) == 1 and (len(fields[0]) == 4 or not "".join(fields).isdigit()):
            possible = dict.fromkeys(_ORDERS, *possible.values())  # Its form says which is which.
        readings = {order: days for order, days in readings.items() if order in possible}
        if not readings:
            order = "the stated order" if stated else "the order of the dates before it"
            cause = (
                f"does not have day, month and year in {order}" if possible else "is no day of the calendar"
            )
            raise InputError(f"line {line}: {shown(text)} {cause}. Correct it, or date_format.")
        for order, days in readings.items():
            days[text] = possible[order]
    if origin:  # A year of two digits stands at the end that brings the dates closest to the origin.
        nearest = min(readings, key=lambda order: max(abs(day - origin) for day in readings[order].values()))
        readings = {order: days for order, days in readings.items() if (order == "ymd") == (nearest == "ymd")}
    first, *others = readings.values()
    for text in (text for days in others for text in days if days[text] != first[text]):
        mark = next(filter(text.__contains__, "/.- "))
        year = "%Y" if re.search(r"\d{4}", text) else "%y"
        raise InputError(
            f'line {lines[text]}: "{text}" may have the day or the month first, and no date in the file '
            f'settles it. Add date_format = "%d{mark}%m{mark}{year}" or "%m{mark}%d{mark}{year}".'
        )
    return first


def _day(fields: list[str], order: str) -> date | None:
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    with suppress(ValueError):
        if len(year) in (2, 4):
            full_year = int(year) if len(year) == 4 else datetime.strptime(year, "%y").year
            return date(full_year, _MONTHS.get(month.rstrip(".")) or int(month), int(day))
    return None
