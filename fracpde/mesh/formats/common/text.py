"""Text as editors and exporters save it, and the numbers in it."""

import codecs
import warnings
from pathlib import Path

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError

_LARGEST_EXACT_INTEGER = 2**53
_PLAIN_NUMBERS = bytes.maketrans(b"Dd,", b"ee ")


def damaged(cause: str) -> InputError:
    """The error for a file that contradicts itself or its format."""
    return InputError(f"the file is cut short or damaged: {cause}. Save or copy it again.")


def plain_bytes(data: bytes) -> bytes:
    """The content without a byte-order mark, and in UTF-8 if it was in UTF-16."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif len(data) >= 16 and not any(data[1:16:2]) and all(data[:16:2]):
        encoding = "utf-16-le"
    elif len(data) >= 16 and not any(data[:16:2]) and all(data[1:16:2]):
        encoding = "utf-16-be"
    else:
        return data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode(encoding).encode()
    except UnicodeError:
        raise damaged("its UTF-16 text is broken") from None


def load_text(path: Path) -> bytes:
    """A file that holds nothing but text, with every line ending in a line feed."""
    return plain_bytes(path.read_bytes()).replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def decode(name: bytes) -> str:
    """A name in UTF-8 or, failing that, in the Western code page of Windows."""
    name = name.partition(b"\0")[0]
    try:
        return name.decode().strip()
    except UnicodeError:
        return name.decode("cp1252", errors="replace").strip()


def parse_numbers(text: bytes, what: str, dtype: type = np.float64) -> Array:
    """The numbers between blanks or commas; Fortran's 1.0D0 is understood."""
    if not text or text.isspace():
        return np.empty(0, dtype)
    with warnings.catch_warnings():
        # Older NumPy only warns where it stops reading.
        warnings.simplefilter("error", DeprecationWarning)
        try:
            return np.fromstring(text.translate(_PLAIN_NUMBERS), dtype=dtype, sep=" ")
        except (ValueError, DeprecationWarning):
            raise damaged(f"{what} holds something that is no number") from None


def parse_rows(text: bytes, what: str) -> tuple[Array, Indices]:
    """The numbers, and how many of them stand on each line that has any."""
    values = parse_numbers(text, what)
    characters = np.frombuffer(b" " + text.translate(_PLAIN_NUMBERS) + b"\n", np.uint8)
    blank = characters <= ord(" ")
    words = np.flatnonzero(blank[:-1] & ~blank[1:])
    if len(words) != len(values):
        raise damaged(f"{what} holds something that is no number")
    lengths = np.diff(np.searchsorted(words, np.flatnonzero(characters == ord("\n"))), prepend=0)
    return values, lengths[lengths > 0]


def leading_columns(values: Array, lengths: Indices, count: int) -> Array:
    """The first `count` numbers of each row, with zeros where a row is shorter."""
    table = np.zeros((len(lengths), count))
    starts = np.cumsum(lengths) - lengths
    for column in range(count):
        present = lengths > column
        table[present, column] = values[starts[present] + column]
    return table


def are_whole(values: Array) -> bool:
    return values.dtype.kind != "f" or bool(
        np.all((np.abs(values) <= _LARGEST_EXACT_INTEGER) & (values == np.round(values)))
    )


def whole(values: Array, what: str) -> Indices:
    """`values` as 64-bit integers, which they must be."""
    if not are_whole(values):
        raise damaged(f"{what} holds a fraction where a whole number belongs")
    return values.astype(np.int64, copy=False)
