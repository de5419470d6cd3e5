"""The parser of expressions. No part of the text is ever handed to Python to run."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple, NoReturn

from fracpde.errors import InputError, suggestion
from fracpde.expressions import operations, tree
from fracpde.expressions.operations import COMPARISONS, FUNCTIONS, Function
from fracpde.expressions.tree import Node

MAX_LENGTH = 100_000
MAX_DEPTH = 200
WORDS = ("and", "or", "not")

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_NAME = rf"[^\W\d{_SUPERSCRIPTS}](?:[^\W{_SUPERSCRIPTS}]|[\u0300-\u036f])*"
_TOKEN = re.compile(
    rf"""(?P<space>[\s\u200b\ufeff]+)
    |(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<superscript>⁻?[{_SUPERSCRIPTS}]+)
    |(?P<name>{_NAME})
    |(?P<symbol>\*\*|//|[<>=!]=|&&|\|\||.)""",
    re.VERBOSE | re.DOTALL,
)
_TYPESET = str.maketrans("−–‐‑×·⋅∗÷", "----****/")
_SYNONYMS = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "~": "not"}
_SYNONYMS |= {"≤": "<=", "≥": ">=", "≠": "!="}

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(8)
_PRECEDENCE = {
    "or": _OR,
    "and": _AND,
    **dict.fromkeys(COMPARISONS, _COMPARISON),
    **dict.fromkeys(("+", "-"), _SUM),
    **dict.fromkeys(("*", "/", "//", "%"), _PRODUCT),
    "**": _POWER,
}
DECIMAL_COMMA = "Write decimals with a point: 0.5, not 0,5."
_REMEDIES = {
    ",": DECIMAL_COMMA,
    "=": 'Compare with "==", and give only the right-hand side of an equation.',
    ".": 'Names have no attributes: write "sin(x)", not "np.sin(x)".',
    "if": "Write where(condition, then, otherwise).",
    ")": "Check the brackets.",
    **dict.fromkeys("[]{}", "Use round brackets; a list goes outside the quotes."),
}


class _Token(NamedTuple):
    kind: str
    text: str
    start: int


class _Malformed(Exception):
    pass


def parse(text: str, place: str) -> Node:
    """Return the tree of `text`, in which every name but `pi` is still a variable."""
    try:
        return _parse(text)
    except _Malformed as error:
        raise InputError(f"{place}: {error}") from None


def spelling(name: str) -> str:
    """Normalise names that look alike (µ and μ), as Python does with the names of arguments."""
    name = unicodedata.normalize("NFKC", name)
    return "pi" if name == "π" else name


def is_name(text: str) -> bool:
    return re.fullmatch(_NAME, text) is not None and text not in WORDS


@lru_cache(maxsize=256)
def _parse(text: str) -> Node:
    if len(text) > MAX_LENGTH:
        raise _Malformed(
            f"the expression has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Give such data as a table or as an array in the mesh."
        )
    if re.search(r"\w\.(csv|tsv|txt|dat)\s*$", text[-100:], re.IGNORECASE):
        raise _Malformed('this is the name of a file, not an expression. Write { table = "inlet.csv" }.')
    return _Parser(text).whole()


def _tokens(text: str) -> list[_Token]:
    tokens = []
    for match in _TOKEN.finditer(text.translate(_TYPESET)):
        kind, word, start = str(match.lastgroup), match.group(), match.start()
        if kind == "superscript":
            exponent = unicodedata.normalize("NFKC", word).translate(_TYPESET)
            tokens += [_Token("symbol", "**", start), _Token("number", exponent, start)]
        elif kind == "symbol" or word in WORDS:
            tokens.append(_Token("symbol", _SYNONYMS.get(word, word), start))
        elif kind != "space":
            tokens.append(_Token(kind, spelling(word), start))
    return [*tokens, _Token("end", "", len(text))]


class _Parser:
    """Precedence climbing. A run of operators of one precedence is a loop, so long sums are not deep."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = _tokens(text)
        self.position = 0

    @property
    def next(self) -> _Token:
        return self.tokens[self.position]

    def take(self) -> _Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def accept(self, symbol: str) -> bool:
        found = self.next.text == symbol
        self.position += found
        return found

    def whole(self) -> Node:
        if self.next.kind == "end":
            raise _Malformed('the expression is empty. Give a number or a formula, such as "2*x".')
        node = self.expression(_OR, 0)
        if self.next.kind != "end":
            self.unexpected()
        return tree.as_number(node)

    def expression(self, lowest: int, depth: int) -> Node:
        if depth > MAX_DEPTH:
            self.fail(f"the expression is nested more than {MAX_DEPTH} levels deep", "Simplify it.")
        node = self.operand(depth)
        while (level := _PRECEDENCE.get(self.next.text, -1)) >= lowest:
            symbols, operands = [], [node]
            while _PRECEDENCE.get(self.next.text) == level:
                symbols.append(self.take().text)
                operands.append(self.expression(_SIGN if level == _POWER else level + 1, depth + 1))
            node = _combine(level, symbols, operands)
        return node

    def operand(self, depth: int) -> Node:
        if self.next.kind == "number":
            return tree.product([tree.constant(float(self.take().text))])
        if self.next.kind == "name":
            name = self.take()
            if self.accept("("):
                return self.call(name, depth)
            return tree.constant(math.pi) if name.text == "pi" else tree.variable(name.text)
        if self.accept("("):
            node = self.expression(_OR, depth + 1)
            self.close()
            return node
        if self.accept("not"):
            return tree.apply(operations.NOT, self.expression(_NOT, depth + 1))
        if self.next.kind == "end":
            self.fail("the expression ends too early", "Add the missing number or name.")
        if self.next.text not in ("+", "-"):
            self.unexpected()
        sign = tree.MINUS_ONE if self.take().text == "-" else tree.ONE
        return tree.product([sign, self.expression(_SIGN, depth + 1)])

    def call(self, name: _Token, depth: int) -> Node:
        if name.text not in FUNCTIONS:
            remedy = suggestion(name.text, FUNCTIONS).strip() or f'For a product, write "{name.text}*(...)".'
            known = ", ".join(sorted({f.operation.name for f in FUNCTIONS.values()} - {"**"}))
            self.fail(f'there is no function "{name.text}"', f"{remedy}\nThe functions: {known}.", name)
        first = self.position
        given: list[tuple[str | None, Node]] = []
        while not given or self.accept(","):
            keyword = None
            if self.next.kind == "name" and self.tokens[self.position + 1].text == "=":
                keyword = self.take().text
                self.take()
            given.append((keyword, self.expression(_OR, depth + 1)))
        self.close()
        function = FUNCTIONS[name.text]
        arguments = _match(function, given)
        written = self.text[self.tokens[first].start : self.next.start]
        doubtful = (arguments is None or ", " in written) and re.search(r"(?<![\w.])\d+,\d", written)
        if arguments is None or (doubtful and len(given) > 2 and (function.variadic or function.defaults)):
            usage = f"Write {name.text}({', '.join(function.arguments)}{', ...' * function.variadic})."
            remedy = f"{usage} {DECIMAL_COMMA}" if doubtful else usage
            self.fail(f'"{name.text}" does not take these {len(given)} arguments', remedy, name)
        return tree.apply(function.operation, *arguments)

    def close(self) -> None:
        if self.next.kind == "end":
            self.fail("a bracket is not closed", 'Add the missing ")".')
        if not self.accept(")"):
            self.unexpected()

    def unexpected(self) -> NoReturn:
        token = self.next
        shown = token.text if token.text.isprintable() else ascii(token.text)[1:-1]
        if token.text not in _REMEDIES and (token.kind != "symbol" or token.text == "("):
            before = self.tokens[self.position - 1].text
            self.fail(
                f'an operator is missing between "{before}" and "{shown}"',
                f'For a product, write "{before}*{shown}".',
            )
        remedy = _REMEDIES.get(token.text, "An expression holds numbers, names, operators and functions.")
        self.fail(f'"{shown}" cannot stand here', remedy)

    def fail(self, cause: str, remedy: str, token: _Token | None = None) -> NoReturn:
        at = (token or self.next).start
        excerpt = (
            "..." * (at > 30) + self.text[max(at - 30, 0) : at + 30] + "..." * (len(self.text) > at + 30)
        )
        excerpt = "".join(letter if letter.isprintable() else " " for letter in excerpt)
        raise _Malformed(f'{cause} (character {at + 1} of "{excerpt}"). {remedy}')


def _combine(level: int, symbols: list[str], operands: list[Node]) -> Node:
    """Build the tree of  operands[0] symbols[0] operands[1] ..., all of one precedence."""
    if level in (_OR, _AND):
        return tree.apply(operations.OR if level == _OR else operations.AND, *operands)
    if level == _POWER:
        return tree.apply(operations.POWER, *operands)
    if level == _COMPARISON:
        links = [tree.apply(COMPARISONS[symbol], *operands[k : k + 2]) for k, symbol in enumerate(symbols)]
        return links[0] if len(links) == 1 else tree.apply(operations.AND, *links)
    run = operands[:1]
    for symbol, operand in zip(symbols, operands[1:], strict=True):
        if symbol in ("//", "%"):
            operation = operations.MODULO if symbol == "%" else operations.FLOOR_DIVIDE
            run = [tree.apply(operation, tree.product(run), operand)]
        elif symbol == "-":
            run.append(tree.product([tree.MINUS_ONE, operand]))
        else:
            run.append(tree.inverse(operand) if symbol == "/" else operand)
    return tree.total(run) if level == _SUM else tree.product(run)


def _match(function: Function, given: list[tuple[str | None, Node]]) -> list[Node] | None:
    """Return the arguments in the function's order, or None if they do not fit."""
    names = function.arguments
    positional = [node for keyword, node in given if keyword is None]
    if function.variadic:
        return positional if len(positional) == len(given) >= len(names) else None
    chosen = dict(zip(names, positional, strict=False)) | {key: node for key, node in given if key}
    defaults = dict(zip(reversed(names), map(tree.constant, reversed(function.defaults)), strict=False))
    if len(chosen) != len(given) or (defaults | chosen).keys() != set(names):
        return None
    return [(defaults | chosen)[name] for name in names]
