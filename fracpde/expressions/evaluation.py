"""The compilation of a tree to a short list of array operations, which runs at each time step."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce

import numpy as np

from fracpde.expressions import tree
from fracpde.expressions.operations import (
    ADD,
    DIVIDE,
    INVERSE,
    MULTIPLY,
    NEGATE,
    POWER,
    PRODUCT,
    SQRT,
    SUBTRACT,
    SUM,
    Operation,
    Values,
)
from fracpde.expressions.separation import Separator, is_mixed, joined
from fracpde.expressions.tree import MINUS_ONE, ONE, Node, verbatim

_LARGEST_MULTIPLIED_POWER = 16


def bind(root: Node, fixed: Mapping[str, Values]) -> Callable[[Mapping[str, Values]], Values]:
    """Evaluate what depends on `fixed` alone, and return a function of the other variables."""
    given = frozenset(fixed)
    root = _binarised(root if "t" in given else _factor_out_time(root, given), given)

    def is_fixed(node: Node) -> bool:
        return node.names <= given

    constants = [node for node in tree.walk(root, stop=is_fixed) if is_fixed(node)]
    with np.errstate(all="ignore"):
        known = dict(zip(constants, _Program(constants, {}).run(fixed), strict=True))
    run = _Program([root], known).run
    return lambda values: run(values)[0]


class _Program:
    """Straight-line code on a list of slots. Reusing the slot of a dead value frees its array."""

    def __init__(self, roots: Sequence[Node], known: Mapping[Node, Values]) -> None:
        nodes = list(tree.walk(*roots, stop=known.__contains__))
        steps = [node for node in nodes if node.operation is not None and node not in known]
        leaves = [node for node in nodes if node.operation is None or node in known]
        slot = {node: number for number, node in enumerate(leaves)}
        self._slots = [known.get(node, np.float64(node.value or 0)) for node in leaves]
        self._inputs = [(slot[node], name) for node in leaves if node not in known for name in node.names]
        self._code: list[tuple[Callable[..., Values], list[int], int]] = []
        last_reader = {argument: node for node in steps for argument in node.arguments}
        results, free = set(roots), []
        for node in steps:
            assert node.operation is not None
            free += [
                slot[a] for a in dict.fromkeys(node.arguments) if last_reader[a] == node and a not in results
            ]
            if not free:
                free.append(len(self._slots))
                self._slots.append(0.0)
            slot[node] = free.pop()
            self._code.append((node.operation.apply, [slot[a] for a in node.arguments], slot[node]))
        self._outputs = [slot[root] for root in roots]

    def run(self, values: Mapping[str, Values]) -> list[Values]:
        slots = self._slots.copy()
        for target, name in self._inputs:
            # NumPy's floats give inf and nan where Python's would raise or turn complex.
            slots[target] = np.float64(values[name])
        for apply, sources, target in self._code:
            if len(sources) == 2:
                slots[target] = apply(slots[sources[0]], slots[sources[1]])
            else:
                slots[target] = apply(*map(slots.__getitem__, sources))
        return [slots[output] for output in self._outputs]


def _factor_out_time(root: Node, fixed: frozenset[str]) -> Node:
    """Rewrite (E(t) S(x))² as E² · S², and collect like terms in the outermost sum."""
    separate, data = Separator(), fixed | {"t"}
    done: dict[Node, Node] = {}
    for node in tree.walk(root):
        terms = separate(node) if is_mixed(node) and node.names <= data and not node.is_truth else None
        if terms is not None and len(terms) == 1:
            done[node] = joined(terms)
        else:
            done[node] = tree.rebuilt(node, (done[argument] for argument in node.arguments))
    outermost = tree.parts(SUM, root)
    terms = separate(tree.total(term for term in outermost if term.names <= data))
    if terms is None:
        return done[root]
    return tree.total([joined(terms), *(done[term] for term in outermost if not term.names <= data)])


def _binarised(root: Node, fixed: frozenset[str]) -> Node:
    """Turn sums, products and small powers into operations on two values, in the cheapest order."""
    done: dict[Node, Node] = {}
    for node in tree.walk(root):
        arguments = [done[argument] for argument in node.arguments]
        if node.operation is SUM:
            done[node] = _regrouped(arguments, fixed, ADD, SUBTRACT, NEGATE)
        elif node.operation is PRODUCT:
            factors = [factor for factor in arguments if factor != MINUS_ONE]
            unsigned = _regrouped(factors, fixed, MULTIPLY, DIVIDE, INVERSE)
            done[node] = unsigned if len(factors) == len(arguments) else verbatim(NEGATE, unsigned)
        elif node.operation is POWER:
            done[node] = _power(*arguments)
        else:
            done[node] = verbatim(node.operation, *arguments) if node.operation else node
    return done[root]


def _regrouped(
    operands: list[Node], fixed: frozenset[str], direct: Operation, opposite: Operation, unary: Operation
) -> Node:
    """Order a sum or product so that fixed operands are combined first, then scalars, then the rest.

    Operands under the `unary` operation (a negation, an inverse) are joined by the `opposite` operation.
    """

    def pair(left: Node, right: Node) -> Node:
        if left.operation is unary and right.operation is unary:
            return verbatim(unary, verbatim(direct, left.arguments[0], right.arguments[0]))
        if left.operation is unary:
            left, right = right, left
        if right.operation is unary:
            return verbatim(opposite, left, right.arguments[0])
        return verbatim(direct, left, right)

    def chain(nodes: Iterable[Node]) -> list[Node]:
        nodes = list(nodes)
        return [reduce(pair, nodes)] if nodes else []

    constants = chain(node for node in operands if node.names <= fixed)
    scalars = chain(node for node in operands if node.names - fixed and node.names == {"t"})
    rest = [node for node in operands if node.names - fixed and node.names != {"t"}]
    return reduce(pair, constants + scalars + rest)


def _power(base: Node, exponent: Node) -> Node:
    value = exponent.value
    if value == 0.5:
        return verbatim(SQRT, base)
    if value is None or not value.is_integer() or abs(value) > _LARGEST_MULTIPLIED_POWER:
        return verbatim(POWER, base, exponent)
    if value == 0:
        return ONE
    times = partial(verbatim, MULTIPLY)
    result = base
    for bit in bin(int(abs(value)))[3:]:
        result = times(times(result, result), base) if bit == "1" else times(result, result)
    return result if value > 0 else verbatim(INVERSE, result)
