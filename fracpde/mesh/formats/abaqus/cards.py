"""The syntax of an Abaqus input file: keyword lines, their data, and included files."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fracpde.arrays import Array, Indices
from fracpde.errors import InputError
from fracpde.mesh.formats.common.text import damaged, decode, load_text, parse_rows

_INCLUDE = re.compile(rb"^[ \t]*\*include\b.*", re.I | re.M)
# A keyword line that ends in a comma goes on, if the next line sets an option.
_KEYWORD_LINE = re.compile(rb"\n[ \t]*\*((?:.*,[ \t]*\n(?=[ \t]*[A-Za-z][\w -]*=))*.*)")
_ITEM = re.compile(r'(?:"[^"]*"|[^,\n])+')
_CLOSING_LINE = re.compile(rb"\*[ \t]*end.*\s*\Z", re.I)
_DEEPEST_INCLUDE = 16


@dataclass
class Card:
    """A keyword and the names of its options, in lower case without blanks, and its data lines."""

    keyword: str
    options: dict[str, str]
    data: bytes

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise damaged(f"*{self.keyword} has no {name}")
        return self.options[name]

    def rows(self) -> tuple[Array, Indices]:
        """The numbers, and how many each line has. An empty field is zero."""
        data = self.data
        if re.search(rb",[ \t]*,", data):
            data = re.sub(rb",(?=[ \t]*,[ \t,]*[^\s,])", b",0", data)
        return parse_rows(data, f"*{self.keyword}")

    def lines(self) -> list[list[str]]:
        return [items for line in self.data.split(b"\n") if (items := _items(decode(line)))]

    def labels_and_names(self) -> tuple[Indices, list[str]]:
        """The members of a set: numbers, and names of other sets."""
        if not re.search(rb"[^\d\s,]", self.data):
            return parse_rows(self.data, f"*{self.keyword}")[0].astype(np.int64), []
        return np.empty(0, np.int64), [item for line in self.lines() for item in line]


def read_cards(path: Path) -> tuple[list[Card], bool, bool]:
    """The cards, whether the file stops in the middle of a line, and whether it stops among its cells."""
    text = _expanded(path, path.parent, 0)
    pieces = _KEYWORD_LINE.split(b"\n" + re.sub(rb"\n[ \t]*\*\*.*", b"", b"\n" + text))
    cards = [_card(line, data) for line, data in zip(pieces[1::2], pieces[2::2], strict=True)]
    for card in cards:
        if "input" in card.options and card.keyword in ("node", "element", "nset", "elset"):
            card.data += b"\n" + re.sub(rb"(?m)^\*\*.*", b"", _included(card, path.parent, path.parent, 0))
    is_open = not _CLOSING_LINE.search(text[-200:])
    if is_open and cards and cards[-1].keyword in ("node", "element") and not cards[-1].data.strip():
        raise damaged(f"its last *{cards[-1].keyword} lists nothing")
    among_cells = bool(cards) and cards[-1].keyword in ("element", "node")
    last_line = text.rpartition(b"\n")[2].strip()
    return cards, is_open and last_line[:2] not in (b"", b"**"), is_open and among_cells


def _items(line: str) -> list[str]:
    return [item.strip().replace('"', "") for item in _ITEM.findall(line) if item.strip()]


def _card(line: bytes, data: bytes) -> Card:
    keyword, *options = _items(decode(line)) or [""]
    pairs = (option.partition("=") for option in options)
    return Card(_plain(keyword), {_plain(name): value.strip() for name, _, value in pairs}, data)


def _plain(word: str) -> str:
    return "".join(word.lower().split())


def _expanded(path: Path, job_folder: Path, depth: int) -> bytes:
    return _INCLUDE.sub(
        lambda line: _included(_card(line[0], b""), path.parent, job_folder, depth) + b"\n", load_text(path)
    )


def _included(card: Card, folder: Path, job_folder: Path, depth: int) -> bytes:
    name = card.option("input").replace("\\", "/")
    path = next((path for path in (folder / name, job_folder / name) if path.is_file()), None)
    if path is None:
        raise InputError(f"it includes {name}, which is missing. Keep that file beside this one.")
    if depth == _DEEPEST_INCLUDE:
        raise InputError(f"{name} includes itself. Remove that line.")
    return _expanded(path, job_folder, depth + 1)
