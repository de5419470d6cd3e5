"""Sequential reading of numbers, the same for binary data and for text."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fracpde.arrays import Array, Indices
from fracpde.mesh.formats.common.text import damaged, parse_numbers, whole

Fields = Sequence[tuple[str, int]]
"""A record as (kind, how many): ("i4", 1), ("f8", 3). A kind is a NumPy type code, or an alias."""

_SHORT_RUN = 16


@dataclass
class _Form:
    """Records of one form: those whose bytes at the offsets in `keys` are the same."""

    fields: Fields
    size: int
    keys: list[tuple[int, bytes]]
    starts: list[int] = field(default_factory=list)


class Cursor:
    """Reads the numbers of `data`. Counts are checked against what is left before any allocation."""

    def __init__(
        self,
        data: bytes,
        what: str,
        byte_order: str = "<",
        aliases: Mapping[str, str] | None = None,
        stored_as: np.dtype | None = None,
    ) -> None:
        self.data, self.what, self.position = data, what, 0
        self.aliases = dict(aliases or {})
        self._byte_order = byte_order
        self._stored_as = stored_as

    @classmethod
    def from_numbers(cls, values: Array, what: str) -> Self:
        """Make a cursor over numbers that all have one type, whatever type is asked for."""
        return cls(values.tobytes(), what, stored_as=values.dtype)

    @classmethod
    def from_text(cls, text: bytes, what: str, dtype: type = np.float64) -> Self:
        return cls.from_numbers(parse_numbers(text, what, dtype), what)

    def table(self, count: int, fields: Fields) -> list[Array]:
        """`count` records, as a (count, width) array for each field."""
        size = self._size(fields)
        if count < 0 or self.position + count * size > len(self.data):
            raise damaged(f"{self.what} ends before all that it announces")
        rows = np.frombuffer(self.data, np.uint8, count * size, self.position).reshape(count, size)
        self.position += count * size
        return self._split(rows, fields)

    def take(self, count: int, kind: str) -> Array:
        return self.table(1, [(kind, count)])[0][0]

    def integers(self, *kinds: str) -> list[int]:
        return [int(self.take(1, kind)[0]) for kind in kinds]

    def counted(self, count_kind: str, kind: str) -> Array:
        """A list that follows its length."""
        return self.take(self.integers(count_kind)[0], kind)

    def records(
        self, count: int | None, describe: Callable[[], tuple[Fields, Sequence[int]]]
    ) -> Iterator[tuple[Indices, list[Array]]]:
        """Records of varying form, as (their positions in `data`, a table) for each form.

        `describe` looks at the record at the cursor, and returns its fields and which of them decide
        the form. Without a `count`, records are read to the end of the data.
        """
        forms: list[_Form] = []
        end = len(self.data) if count is not None else len(self.data) - 2  # A line break may follow.
        left = len(self.data) if count is None else count
        previous, repeats = None, 0
        while left > 0 and self.position < end:
            form = self._form_here(forms, describe)
            repeats = repeats + 1 if form is previous else 0
            run = self._run(form, min(left, repeats)) if repeats >= _SHORT_RUN else 1
            stop = self.position + run * form.size
            form.starts.extend(range(self.position, stop, form.size))
            self.position, left, repeats, previous = stop, left - run, repeats + run - 1, form
        if self.position > len(self.data) or (count is not None and left):
            raise damaged(f"{self.what} ends before all that it announces")
        for form in forms:
            starts = np.array(form.starts)
            rows = sliding_window_view(np.frombuffer(self.data, np.uint8), form.size)[starts]
            yield starts, self._split(rows, form.fields)

    def finish(self) -> None:
        """Make sure that nothing was left unread, as it is when a count is too small."""
        rest = self.data[self.position :]
        if rest if self._stored_as is not None else rest.strip():
            raise damaged(f"{self.what} holds more than it announces")

    def _form_here(self, forms: list[_Form], describe: Callable[[], tuple[Fields, Sequence[int]]]) -> _Form:
        data, start = self.data, self.position
        for form in forms:
            for offset, key in form.keys:
                if not data.startswith(key, start + offset):
                    break
            else:
                return form
        fields, deciding = describe()
        self.position = start
        spans = [(self._size(fields[:index]), self._size(fields[: index + 1])) for index in deciding]
        keys = [(low, data[start + low : start + high]) for low, high in spans]
        forms.append(_Form(fields, self._size(fields), keys))
        return forms[-1]

    def _run(self, form: _Form, most: int) -> int:
        """How many records of this form follow each other here, looking at no more than `most`."""
        most = min(most, (len(self.data) - self.position) // form.size)
        rows = np.frombuffer(self.data, np.uint8, most * form.size, self.position).reshape(-1, form.size)
        same = np.ones(most, bool)
        for offset, key in form.keys:
            same &= (rows[:, offset : offset + len(key)] == np.frombuffer(key, np.uint8)).all(axis=1)
        return max(1, most if same.all() else int(same.argmin()))

    def _dtype(self, kind: str) -> np.dtype:
        if self._stored_as is not None:
            return self._stored_as
        return np.dtype(self._byte_order + self.aliases.get(kind, kind))

    def _size(self, fields: Fields) -> int:
        size = sum(self._dtype(kind).itemsize * width for kind, width in fields)
        if any(width < 0 for _, width in fields) or size > 2**40:
            raise damaged(f"{self.what} holds an impossible count")
        return size

    def _split(self, rows: Array, fields: Fields) -> list[Array]:
        columns, offset = [], 0
        for kind, width in fields:
            dtype = self._dtype(kind)
            values = rows[:, offset : offset + width * dtype.itemsize].copy().view(dtype)
            offset += width * dtype.itemsize
            real = kind.startswith("f")
            columns.append(values.astype(np.float64, copy=False) if real else whole(values, self.what))
        return columns
