"""The columns of a table of measurements: their names, and the choice among them."""

import json
import re
from collections.abc import Collection

from fracpde.errors import InputError
from fracpde.support.values import listed, unknown
from fracpde.tables import cells, headings
from fracpde.tables.dates import CLOCK, DATE, MOMENT, Calendar
from fracpde.tables.headings import folded
from fracpde.tables.layout import Sheet

_INDEX = re.compile(r"|unnamed: 0|index|level_0")
_DURATION = re.compile(r"elapsed|duration|since|after", re.IGNORECASE)


class Columns:
    """Columns go by their position from 0. Those of remarks do not count."""

    def __init__(self, layout: Sheet) -> None:
        self._rows, self._layout = layout.rows, layout
        self._clocks: dict[int, int] = {}
        """The column of dates into which a column of clock times was merged."""
        self._kinds: dict[int, str] = {}
        for k in range(max(len(row.cells) for row in self._rows)):
            self._add(k)
        filled = [k for k, kind in self._kinds.items() if kind != "text"]
        is_headed = sum(bool(self._main(k)) for k in filled) > 1
        may_be_index = len(filled) > 2 and is_headed and self._kinds.get(0) == "number"
        if may_be_index and _INDEX.fullmatch(folded(self._full(0))):
            del self._kinds[0]  # This is the index of a data frame.
        mains = [folded(self._main(k)) for k in self._kinds]
        self.names = {
            k: (self._main(k) if mains.count(main) == 1 and main else self._full(k)) or str(k + 1)
            for k, main in zip(self._kinds, mains, strict=True)
        }
        """The shortest heading that tells each column from the others."""

    def find(self, column: str | int, taken: Collection[int] = (), key: str = "column") -> int:
        """Return the column that has this heading, or this position from 1, and is not `taken`."""
        free = [k for k in (*self.names, *self._clocks) if k not in taken]
        found = [k for k in free if k + 1 == column]
        if isinstance(column, str):
            found = [k for k in free if self._main(k) == column]
            found = found or [
                k for k in free if folded(column) in map(folded, (self._main(k), self._full(k)))
            ]
            found = found or [k for k in free if folded(column) in map(folded, self._layout.headings_of(k))]
            found = found or [k for k in free if column == self.names.get(k)]
            if key == "column":  # The label of a series may span its times too.
                found = [k for k in found if not headings.is_time(self._layout.headings_of(k)[-1])] or found
        found = sorted({self._clocks.get(k, k) for k in found})
        if len(found) > 1:
            names = [self._full(k) for k in found]
            choices = names if len(set(names)) == len(names) else [k + 1 for k in found]
            raise InputError(
                f'"{column}" spans or heads {len(found)} columns. As `{key}`, give one of '
                f"{json.dumps(choices, ensure_ascii=False)}"
                + (", or in a fit that list for replicates." if key == "column" else ".")
            )
        if not found:
            raise self._missing(column, taken, key)
        return found[0]

    def only_values(self, taken: Collection[int]) -> int:
        """Return the one column of values that is not `taken`."""
        counters = [k for k, name in self.names.items() if headings.is_counter(name)]
        counters = [k for k in counters if k < max(taken) or self._counts(k)]
        free = [k for k in self.names if k not in (*taken, *counters) and self._kinds[k] != "text"]
        numeric = [k for k in free if self._kinds[k] == "number"]
        likely = [k for k in numeric if headings.time_rank(self.names[k]) < headings.CERTAIN]
        if not free:
            raise InputError("it has no column of values. Give them as plain numbers, without units.")
        if len(likely or free) > 1:
            names = listed(self.names[k] for k in likely or free)
            raise InputError(f"it has several columns of values: {names}. Choose one with `column`.")
        return (likely or free)[0]

    def time(self, value: int | None, calendar: Calendar | None, taken: Collection[int] = ()) -> int:
        """Return the times of a column of values: by the headings, or failing that the first column."""
        names = {k: name for k, name in self.names.items() if k not in taken}
        full = {k: self._full(k) or name for k, name in names.items()}
        ranks = [max(map(headings.time_rank, each.values()), default=0) for each in (names, full)]
        names = full if ranks[0] < headings.LIKELY <= ranks[1] else names
        kind = "number" if calendar is None else "date" if calendar.has_dates else "clock"
        usable = [k for k in names if self._kinds[k] == kind]
        time = headings.time_of(value, names, usable, headings.LIKELY * bool(calendar)) if names else None
        if time is not None:
            return time
        if not names:
            raise InputError("it has no column of times. Give a time and a value in each row.")
        first = min(names)
        is_counter = bool(self._main(first)) and len(names) > 2 and self._counts(first)
        is_replicate = value is not None and headings.are_alike(self._main(first), self._main(value))
        if first == value or is_counter or is_replicate or not headings.may_be_time(names[first]):
            raise InputError(
                f"no heading says which column holds the times: {listed(self.names.values())}. "
                "Name it with `time_column`."
            )
        return first

    def numeric(self, taken: Collection[int]) -> dict[int, str]:
        return {k: name for k, name in self.names.items() if k not in taken and self._kinds[k] == "number"}

    def _main(self, k: int) -> str:
        return self._layout.headings[self._layout.main].cell(k) if self._layout.headings else ""

    def _full(self, k: int) -> str:
        return " ".join(filter(None, self._layout.headings_of(k)))

    def _add(self, k: int) -> None:
        """Note what a column holds. Clock times beside dates are merged into them."""
        texts = [text for row in self._rows if not cells.is_gap(text := row.cell(k))]
        sample = next((text for text in texts if cells.is_reading(text)), None)
        if sample is None:
            is_blank = not any(row.cell(k) for row in self._rows)
            # Numbers with units are refused later. To pass them over would be silent.
            if not is_blank and 2 * sum(map(cells.is_text, texts)) < max(len(texts), 1):
                self._kinds[k] = "number"
            elif headings.time_rank(self._full(k)) >= headings.LIKELY:
                self._kinds[k] = "text"  # These may be dates in a form of their own.
            return
        self._kinds[k] = "date" if MOMENT.fullmatch(sample) else "number"
        if any(map(CLOCK.fullmatch, texts[:2])) or CLOCK.fullmatch(sample):
            self._kinds[k] = "clock"
        pair = {self._kinds.get(j): j for j in (k - 1, k)}
        if pair.keys() == {"date", "clock"} and not _DURATION.search(self._full(pair["clock"])):
            day, clock = pair["date"], pair["clock"]
            rows = [row for row in self._rows if DATE.fullmatch(row.cell(day))]
            for row in rows:
                row.cells[day] = f"{row.cell(day)} {row.cell(clock)}" if row.cell(clock) else ""
            if rows:
                self._clocks[clock] = day
                del self._kinds[clock]

    def _counts(self, k: int) -> bool:
        """Tell whether a column counts the rows from 1."""
        return len(self._rows) > 2 and all(row.cell(k) == str(n) for n, row in enumerate(self._rows, 1))

    def _missing(self, column: str | int, taken: Collection[int], key: str) -> InputError:
        width = max((len(row.cells) for row in self._layout.headings), default=0)
        for k in range(width):
            if k not in self.names and (k + 1 == column or folded(self._main(k)) == folded(str(column))):
                return InputError(f"{key}: the column {column!r} holds no numbers. Choose another.")
        if isinstance(column, str) and not self._layout.headings:
            return InputError(
                f"{key}: there is no row of headings that fits its columns. Give a position from 1; if a "
                "heading holds a space, set it apart from the next by two."
            )
        names = [name for k, name in self.names.items() if k not in taken]
        return unknown(key, f"there is no column of values {column!r}", str(column), names, "Its columns")
