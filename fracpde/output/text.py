"""Makes names from users and meshes safe for terminals, spreadsheets and file systems."""

import re
import unicodedata

_LONGEST_FILE_STEM = 60
_WINDOWS_DEVICES = re.compile(r"con|prn|aux|nul|com\d|lpt\d", re.IGNORECASE)
_FORMULA = re.compile(r"['\s]*[-=+@]")


def as_text(cell: str) -> str:
    """Put an apostrophe before what a spreadsheet would take for a formula.

    Apostrophes that are already there get one more, so that `from_text` can always remove one.
    """
    return "'" + cell if _FORMULA.match(cell) else cell


def from_text(cell: str) -> str:
    return cell.removeprefix("'") if _FORMULA.match(cell) else cell


def printable(text: str) -> str:
    """Control characters are spelt out, so that they cannot command a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def file_stem(name: str, taken: set[str]) -> str:
    """Return a portable file name that differs from those `taken`, and add it to them."""
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    stem = re.sub(r"\W+", "_", letters)[:_LONGEST_FILE_STEM] or "field"
    while stem.lower() in taken or _WINDOWS_DEVICES.fullmatch(stem):
        stem += "_"
    taken.add(stem.lower())
    return stem
