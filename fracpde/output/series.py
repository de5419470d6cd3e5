"""series.csv: a row of probes and integrals for each step."""

import csv
import io
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fracpde.arrays import Array
from fracpde.errors import InputError
from fracpde.output.folder import Folder, append_whole
from fracpde.output.text import as_text, from_text

SERIES = "series.csv"
BYTES_PER_VALUE = 20
_BUFFERED_ROWS = 1000


class SeriesWriter:
    """Appends whole rows, to a new file or to the first `kept` bytes of the one that is there."""

    def __init__(self, folder: Folder, columns: Sequence[str], kept: int | None = None) -> None:
        if kept is None:
            folder.write(SERIES, lambda path: path.write_bytes(header(columns)))
        self._file = (folder.path / SERIES).open("r+b", buffering=0)
        if kept is not None:
            self._file.truncate(kept)
        self._rows: list[str] = []

    @property
    def is_full(self) -> bool:
        return len(self._rows) >= _BUFFERED_ROWS

    def add(self, row: Sequence[float]) -> None:
        self._rows.append(",".join(map(repr, map(float, row))))

    def flush(self) -> None:
        if self._rows:
            append_whole(self._file, ("\n".join(self._rows) + "\n").encode())
            self._rows.clear()

    def sync(self) -> int:
        """Bring all rows to the disk, and return the size of the file."""
        self.flush()
        os.fsync(self._file.fileno())
        return self._file.seek(0, os.SEEK_END)

    def close(self) -> None:
        self._file.close()


def header(columns: Sequence[str]) -> bytes:
    text = io.StringIO()
    headings = map(as_text, columns)
    csv.writer(text).writerow(headings)  # Its own line ending makes it quote both kinds of line break.
    return (text.getvalue().removesuffix("\r\n") + "\n").encode(errors="backslashreplace")


def read_series(folder: Path, until: float) -> dict[str, Array]:
    """The whole rows up to a time, by column. A run may still be adding more."""
    path = folder / SERIES
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            columns = next(csv.reader(file))
            rows = (line.split(",") for line in file if line.endswith("\n"))
            table: Array = np.fromiter(rows, dtype=np.dtype((float, (len(columns),))))
    except (OSError, ValueError, StopIteration, csv.Error) as error:
        raise InputError(f"{path}: the series cannot be read ({error}). Run the case again.") from None
    return dict(zip(map(from_text, columns), table[table[:, 0] <= until].T, strict=True))
