"""The reading of text files in any encoding and line ending, from paths of any platform."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

from fracpde.errors import InputError, suggestion

MINUS_SIGNS = str.maketrans("−–‐‑", "----")

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
UNDECODED = re.compile("[\udc80-\udcff]")


def read_text(path: Path, limit: int) -> str:
    return decoded(read_bytes(path, limit), path)


def decoded(data: bytes, path: Path, *, legacy: str | None = None) -> str:
    """Return text with plain line ends. Bytes that are not UTF-8 are decoded as `legacy`, or escaped."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:200]:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8", errors="strict" if encoding else "surrogateescape")
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text or data.startswith(b"PK\x03\x04"):
        raise InputError(f"{path}: this is no plain text. Save it as text (CSV for a table) in UTF-8.")
    if legacy and UNDECODED.search(text):
        text = data.removeprefix(codecs.BOM_UTF8).decode(legacy, errors="replace")
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "").removesuffix("\x1a"))


def locate(name: str | os.PathLike[str], directory: Path) -> Path:
    """Find a file that is named relative to `directory`, with either kind of slash and of accent."""
    written = os.path.expanduser(os.fspath(name))
    portable = written.replace("\\", "/")
    spellings = written, portable, *(unicodedata.normalize(form, portable) for form in ("NFC", "NFD"))
    return directory / next((path for path in spellings if os.path.exists(directory / path)), portable)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        if not path.exists():
            neighbours = os.listdir(path.parent) if path.parent.is_dir() else []
            remedy = suggestion(path.name, neighbours) or " Check the path."
            cause = f"there is no such file.{remedy}"
        elif path.is_dir():
            cause = "this is a folder. Name a file."
        else:
            with path.open("rb") as stream:
                if len(data := stream.read(limit + 1)) <= limit:
                    return data
            cause = f"the file is larger than the limit of {limit // 10**6} MB. Is it the right one?"
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        cause = f"the file cannot be read: {reason}. Check its path and rights."
    raise InputError(f"{path}: {cause}")
