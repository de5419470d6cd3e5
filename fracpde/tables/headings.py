"""What the headings of a table say: which column holds the times of a series, or the points of a profile."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from itertools import dropwhile, takewhile

from fracpde.errors import InputError, warn
from fracpde.support.values import listed
from fracpde.tables.text import MINUS_SIGNS

CERTAIN, LIKELY, POSSIBLE = 3, 2, 1
"""How strongly a heading speaks of the time."""

_TIME = r"(times?|elapsed|zeit|temps|tiempo|tempo|tijd)\b"
_SPAN = r"((sec(ond)?|minute|hour|hr|day|week|month|year|jour|heure)s?|mins|stunden?|minuten|tage)\b"
_UNIT = rf"({_SPAN}|(ms|s|min|h|d|wk|yr)\b)"
_RANKS = (
    (0, rf".*\b(retention|residence|travel|lag|half|cpu|dwell|integration) {_TIME}|time (constant|zone)\b"),
    (LIKELY, r"time (of|step|point|index|no|id)\b"),
    (CERTAIN, rf"((sampl(e|ing)|run|test|total|rel|relative) )?{_TIME}|t (in )?{_UNIT}$"),
    (
        LIKELY,
        rf"(.* )?({_TIME}|(timestamp|timepoint|datetime|date|datum|duration)\b)|((study|sampling) )?{_SPAN}",
    ),
    (POSSIBLE, rf"{_UNIT}$"),
)
_BARE_T = re.compile(r"t(?![^\W\d_])(?!.*(°|deg|\b[CKF]\b))")
_COUNTER = re.compile(
    r"(sample|specimen|well|vial|tube|run|row|line|record|scan|point|obs|observation|measurement|rep"
    r"|replicate|index|idx|counter|count|n|i|(.* )?(no|nr|num|number|id))$"
)
_OTHER_QUANTITY = re.compile(r"(temp|temperature|depth|distance|ph|conc|concentration|pressure)\b")
_AXES = {"x": 0, "r": 0, "easting": 0, "y": 1, "northing": 1, "z": 2}
_AXIS = re.compile(rf"((coord\w*|pos\w*) )?({'|'.join(_AXES)})( (coord\w*|pos\w*|in))?( (\w?m|ft|in))?")


def folded(heading: str) -> str:
    text = unicodedata.normalize("NFKC", heading).translate(MINUS_SIGNS).casefold()
    return " ".join(text.lstrip("#%/ ").split())


def _words(heading: str) -> str:
    """Return "elapsed time h" for "ElapsedTime_h"."""
    return " ".join(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", heading).casefold()))


def time_rank(heading: str) -> int:
    words = _words(heading)
    rank = next((rank for rank, pattern in _RANKS if re.match(pattern, words)), None)
    if rank is None and _BARE_T.match(heading):
        return LIKELY
    return POSSIBLE * bool(re.search(rf"[(\[]{_UNIT}[)\]]", heading)) if rank is None else rank


def is_time(heading: str) -> bool:
    """Whether a cell is so surely a heading of times that its row holds no data."""
    return heading == "t" or time_rank(heading) == CERTAIN


def are_alike(first: str, second: str) -> bool:
    """Whether two headings differ only by a number, as those of replicates do."""
    stem, other = (re.sub(r"\d", "", heading) for heading in (first, second))
    is_placeholder = re.fullmatch(r"(unnamed|col(umn)?|v(ar)?|x)?", _words(stem))
    return first != second and stem == other and not is_placeholder


def is_counter(heading: str) -> bool:
    return bool(_COUNTER.match(_words(heading)))


def time_of(
    value: int | None, headings: Mapping[int, str], usable: Collection[int], least_rank: int = 0
) -> int | None:
    """Return the column of times that belongs to a column of values, or None if no heading speaks of one.

    `usable` are the columns whose cells have the expected form, and each has at least `least_rank`.
    """
    ranks = {
        k: max(time_rank(name), least_rank * (k in usable)) for k, name in headings.items() if k != value
    }
    first = min(headings)
    if first in ranks and _BARE_T.match(headings[first]):
        ranks |= {
            k: CERTAIN
            for k in ranks
            if headings[k][0] == "t" and _words(headings[k]) == _words(headings[first])
        }
    for floor, columns in ((LIKELY, usable), (LIKELY, ranks), (POSSIBLE, usable)):
        if alike := {_words(headings[k]) for k in columns if ranks.get(k, 0) >= floor}:
            break
    else:
        return None
    found = [k for k in ranks if ranks[k] >= floor and (k in columns or _words(headings[k]) in alike)]
    own = _block_of(value, found, headings)
    best = [k for k in own if ranks[k] == max(ranks[k] for k in found)]
    if value is None:  # Several series are refused later, since they need `column`.
        best = best[:1] if best and not all(k + 1 in found for k in best[:-1]) else best
    elif len(best) > 1:  # As in: time A, time B, dye A, dye B.
        labels = {k: set(re.findall(r"[^\W_]+", headings[k].casefold())) for k in (*best, value)}
        shared = set.intersection(*(labels[k] for k in best))
        best = [k for k in best if labels[k] - shared and labels[k] - shared <= labels[value]] or best
    if len(best) != 1:
        raise ambiguous(best or found, headings)
    (time,) = best
    # A later "t" may be a temperature, "h" a head, and a date that of the analysis.
    is_weak = floor == POSSIBLE or time not in usable or _BARE_T.match(headings[time])
    if is_weak and ranks[time] < CERTAIN and first not in (value, *found) and may_be_time(headings[first]):
        if _BARE_T.match(headings[time]) or (value is not None and time < value):
            raise ambiguous([first, time], headings)
        return None
    return time


def _block_of(value: int | None, times: list[int], headings: Mapping[int, str]) -> list[int]:
    """Of series side by side, return the adjacent columns of times that lead this one, or that close it."""
    columns = [k for k, name in headings.items() if k in times or k == value or not is_counter(name)]
    if value is None or not any(times[0] < k < times[-1] and k not in times for k in columns):
        return times
    closes = columns[0] not in times and columns[-1] in times
    onward = [k for k in columns if k > value] if closes else [k for k in reversed(columns) if k < value]
    return sorted(takewhile(times.__contains__, dropwhile(lambda k: k not in times, onward)))


def may_be_time(heading: str) -> bool:
    return not (is_counter(heading) or _OTHER_QUANTITY.match(_words(heading)))


def ambiguous(columns: Collection[int], headings: Mapping[int, str]) -> InputError:
    places = " or in ".join(f'"{headings[k]}" (column {k + 1})' for k in columns)
    return InputError(f"the times may be in {places}. Choose with `time_column`, by heading or position.")


def coordinates_of(headings: Mapping[int, str], axes: int, spare: int) -> list[int]:
    """Return a column for each of the mesh's axes, and for any further one that a heading names.

    `spare` columns must be left for the values.
    """
    named = {k: match[3] for k, name in headings.items() if (match := _AXIS.fullmatch(_words(name)))}
    if "x" in named.values():
        named = {k: axis for k, axis in named.items() if axis != "r"}
    headed = {_AXES[axis]: k for k, axis in named.items()}
    if len(headed) < len(named):
        twice = listed(headings[k] for k in named)
        raise InputError(
            f"several columns name one axis: {twice}. Keep one profile in a file, or rename them."
        )
    while headed.keys() >= set(range(axes + 1)) and axes < len(headings) - spare:
        axes += 1
    # A vertical section has x and z. Without any such heading, the first columns serve.
    others = [k for axis, k in sorted(headed.items()) if axis >= axes]
    others += [
        k
        for k, name in headings.items()
        if k not in named and not is_counter(name) and time_rank(name) < LIKELY
    ]
    if not named and len(headings) == axes + spare and not any(map(is_counter, headings.values())):
        others = list(headings)
        for name in filter(is_time, [headings[k] for k in others[:axes]]):
            warn(f'The column "{name}" is read as a coordinate. For readings over time, give `series`.')
    missing = [axis for axis in range(axes) if axis not in headed]
    is_guess = (
        named and len(others) > len(missing) + spare and not named.keys() >= set(others[: len(missing)])
    )
    if is_guess or len(others) < len(missing) + spare * bool(missing):
        raise InputError(
            f"a profile on this mesh needs the columns {', '.join('xyz'[:axes])} and the values, but the "
            f"file has {listed(headings.values())}. Give the coordinates those headings."
        )
    headed |= zip(missing, others, strict=False)
    return [headed[axis] for axis in range(axes)]
