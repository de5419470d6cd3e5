"""The separation of an expression into a short sum of products, (function of t) · (function of position).

Two sums that each mix time and position are never multiplied out: (x − t)² would lose its digits.
"""

from itertools import filterfalse
from typing import TypeAlias

from fracpde.expressions import tree
from fracpde.expressions.operations import AND, AS_NUMBER, INVERSE, NOT, POWER, PRODUCT, SUM, WHERE
from fracpde.expressions.tree import ONE, ZERO, Node

MAX_TERMS = 24

Terms: TypeAlias = list[tuple[Node, Node]]


class Separator:
    """Remembers its results, so that asking for every node of a tree costs as much as asking for the root."""

    def __init__(self) -> None:
        self._known: dict[Node, Terms | None] = {}

    def __call__(self, root: Node) -> Terms | None:
        """Return pairs (time factor, position factor), or None. Every name but t counts as position."""
        for node in tree.walk(root, stop=lambda node: node in self._known or not is_mixed(node)):
            if node not in self._known:
                terms = self._split(node)
                usable = terms is not None and len(terms) <= MAX_TERMS
                usable = usable and all(tree.NOT_FINITE not in term for term in terms or ())
                self._known[node] = terms if usable else None
        return self._known[root]

    def _split(self, node: Node) -> Terms | None:
        if not is_mixed(node):
            number = tree.as_number(node)
            return [(number, ONE)] if "t" in node.names else [_coefficient_and_rest(number)]
        if node.operation is WHERE:
            return self._choice(*node.arguments)
        if node.operation is AS_NUMBER:
            return self._choice(node.arguments[0], ONE, ZERO)
        if node.operation not in (SUM, PRODUCT, INVERSE, POWER):
            return None
        split = [terms for argument in node.arguments if (terms := self._known[argument]) is not None]
        if len(split) < len(node.arguments):
            return None
        if node.operation is SUM:
            return _merged([term for terms in split for term in terms])
        if node.operation is PRODUCT:
            return _multiplied(split)
        exponent = node.arguments[1].value if node.operation is POWER else -1.0
        if len(split[0]) != 1 or exponent is None or not exponent.is_integer():
            return None
        time, position = (tree.product([tree.rebuilt(node, (f, *node.arguments[1:]))]) for f in split[0][0])
        return [(time, position)]

    def _choice(self, condition: Node, then: Node, otherwise: Node) -> Terms | None:
        """Split where(when and there, then, otherwise) into three cases that exclude each other."""
        tests = tree.parts(AND, condition)
        chosen, other = self(then), self(otherwise)
        if chosen is None or other is None or any(map(is_mixed, tests)):
            return None
        when = _all([test for test in tests if "t" in test.names])
        there = _all([test for test in tests if "t" not in test.names])
        not_there, not_when = tree.apply(NOT, there), tree.apply(NOT, when)
        cases = (when, there, chosen), (when, not_there, other), (not_when, ONE, other)
        return _merged(
            [
                (tree.apply(WHERE, now, time, ZERO), tree.apply(WHERE, here, position, ZERO))
                for now, here, terms in cases
                for time, position in terms
                if time != ZERO
            ]
        )


def is_mixed(node: Node) -> bool:
    return "t" in node.names and len(node.names) > 1


def joined(terms: Terms) -> Node:
    return tree.total(map(tree.product, terms))


def _all(tests: list[Node]) -> Node:
    return tree.apply(AND, *tests) if len(tests) > 1 else tests[0] if tests else ONE


def _coefficient_and_rest(node: Node) -> tuple[Node, Node]:
    factors = tree.parts(PRODUCT, node)
    constant = filter(tree.is_constant, factors)
    return tree.product(constant), tree.product(filterfalse(tree.is_constant, factors))


def _multiplied(factors: list[Terms]) -> Terms | None:
    sums = [terms for terms in factors if len(terms) != 1]
    if len(sums) > 1:
        return None
    singles = [terms[0] for terms in factors if len(terms) == 1]
    time, position = tree.product(t for t, _ in singles), tree.product(p for _, p in singles)
    return [(tree.product([time, t]), tree.product([position, p])) for t, p in (*sums, [(ONE, ONE)])[0]]


def _merged(terms: Terms) -> Terms:
    """Collect the terms that share a factor of position, then those that share a factor of time."""
    by_position: dict[Node, list[Node]] = {}
    for time, position in terms:
        if ZERO not in (time, position):
            by_position.setdefault(position, []).append(time)
    by_time: dict[Node, Terms] = {}
    for position, times in by_position.items():
        coefficient, time = _coefficient_and_rest(tree.total(times))
        by_time.setdefault(time, []).append((coefficient, position))
    return [
        (tree.product([time, alike[0][0]]), alike[0][1]) if len(alike) == 1 else (time, joined(alike))
        for time, alike in by_time.items()
    ]
