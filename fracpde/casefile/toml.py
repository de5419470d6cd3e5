"""A TOML parser that accepts what word processors do to a file, and explains common mistakes."""

import re
import tomllib

from fracpde.errors import InputError
from fracpde.tables.text import MINUS_SIGNS, UNDECODED

_TOML_PIECE = re.compile(
    r'''(?P<comment>\#[^\n]*)
    |(?P<path>\b(?:file|table)\s*=\s*"(?:[^"\\\n]|\\.)+")
    |(?P<string>"""(?:[^\\]|\\.)*?"{3,5}|\'\'\'.*?\'{3,5}|"(?:[^"\\\n]|\\.)*"|'[^'\n]*')
    |(?P<word>\w+)
    |(?P<other>.)''',
    re.VERBOSE | re.DOTALL,
)
_PLAIN_LIST = re.compile(r"\[[-+\d\s.,eE]*\]")
_TOML_ADVICE = (
    (r"\d,\d", "Write decimals with a point: 0.5, not 0,5."),
    (r"(?<![\w.])\.\d|\d\.(?!\d)", "Write a digit on each side of a decimal point: 0.5, 1.0."),
    (r"\b(True|False)\b", "Write true and false in lower case."),
    (r"\{[^}]*$", "Keep a table in braces on one line."),
    (r"\\", "Write / in place of a backslash."),
    (r"=\s*[^\s\"'\[{]", 'Put expressions and names in quotes, as in source = "2*x".'),
    (r"", "Write one key = value a line, under headings such as [time]."),
)


def parse_toml(text: str) -> dict[str, object]:
    """Parse TOML, allowing typeset signs and spaces, Greek keys without quotes, and backslashes in paths."""
    plain = "".join(_plain_piece(match) for match in _TOML_PIECE.finditer(text))
    try:
        document = tomllib.loads(plain)
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"at line (\d+)", str(error))
        lines = plain.split("\n")
        number = int(found[1]) if found else len(plain.rstrip().split("\n"))
        cause = str(error).partition(" (at ")[0]
        advice = next(advice for pattern, advice in _TOML_ADVICE if re.search(pattern, lines[number - 1]))
        if re.search("twice|overwrite|Duplicate|redefine|mutate", cause):
            advice = "Give each key and each heading once."
        raise _at_line(text, number, f"this is no valid TOML ({cause}). {advice}") from None
    except (RecursionError, ValueError):
        raise InputError("a value is nested too deeply or has too many digits. Simplify it.") from None
    _refuse_decimal_commas_in_lists(plain)
    return document


def _plain_piece(match: re.Match[str]) -> str:
    piece, kind = match.group(), match.lastgroup
    if kind == "comment":
        return ""
    problem = None
    if UNDECODED.search(piece):
        problem = "this is not UTF-8, and its code page cannot be known. Save the file as UTF-8."
    elif piece in "“”„‘’‚«»":
        problem = (
            f'{piece} is a typographic quotation mark. Use the straight one, ", and a plain text editor.'
        )
    if problem:
        raise _at_line(match.string, match.string.count("\n", 0, match.start()) + 1, problem)
    if kind == "path":
        # In "meshes\tablet.msh" nobody means a tab.
        key, _, path = piece.partition('"')
        path = re.sub(r'\\\\|\\(?!u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}|")', "/", path)
        return re.sub(r"[^\S\n]", " ", key) + f'"{path}'
    if kind == "string" or piece.isascii():
        return piece
    if kind == "word":
        return f'"{piece}"'
    return " " if piece.isspace() or piece == "\u200b" else piece.translate(MINUS_SIGNS)


def _refuse_decimal_commas_in_lists(text: str) -> None:
    """[0,5, 1,5] is valid TOML, but hardly meant as four numbers."""
    for match in _PLAIN_LIST.finditer(text):
        tight = re.search(r"(?<![\d.])\d+,\d+(?![\d.])", match.group())
        if tight and re.search(r", +[-+\d]", match.group()):
            cause = f'"{tight[0]}" may be one number or two. Use a decimal point, or a space after the comma.'
            raise _at_line(text, text.count("\n", 0, match.start() + tight.start()) + 1, cause)


def _at_line(text: str, number: int, message: str) -> InputError:
    line = "".join(
        letter if letter.isprintable() else "?" for letter in text.split("\n")[number - 1].strip()[:100]
    )
    return InputError(f"line {number}: {message}\n    {line}")
