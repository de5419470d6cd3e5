"""Expression trees. Constants are folded as a tree is built, and no walk over it recurses."""

import hashlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from fracpde.expressions.operations import AS_NUMBER, COMPARISONS, INVERSE, PRODUCT, SUM, WHERE, Operation


@dataclass(frozen=True, slots=True)
class Node:
    """A constant, a variable, or an operation on other nodes. Nodes of equal structure are equal."""

    key: str
    operation: Operation | None = field(default=None, compare=False, repr=False)
    arguments: tuple["Node", ...] = field(default=(), compare=False, repr=False)
    value: float | None = field(default=None, compare=False)
    names: frozenset[str] = field(default=frozenset(), compare=False)

    @property
    def is_truth(self) -> bool:
        return self.operation is not None and self.operation.gives_truth


def digest(*parts: str | bytes) -> str:
    """Return a short hash that is the same in every process."""
    encoded = (part.encode(errors="backslashreplace") if isinstance(part, str) else part for part in parts)
    return hashlib.blake2b(b"\0".join(encoded), digest_size=12).hexdigest()


def constant(value: float) -> Node:
    return Node(repr(float(value) + 0.0), value=float(value) + 0.0)


ZERO, ONE, MINUS_ONE = constant(0), constant(1), constant(-1)
NOT_FINITE = constant(math.nan)
"""This stands for every tree with a constant part that is not finite, unless `where` rules that part out."""


def variable(name: str) -> Node:
    return Node(f"${name}", names=frozenset([name]))


def verbatim(operation: Operation, *arguments: Node) -> Node:
    """Build the operation as it stands, with nothing folded or converted."""
    key = digest(operation.name, *(argument.key for argument in arguments))
    names = frozenset[str]().union(*(argument.names for argument in arguments))
    return Node(key, operation, arguments, names=names)


def as_number(node: Node) -> Node:
    return verbatim(AS_NUMBER, node) if node.is_truth else node


def as_truth(node: Node) -> Node:
    if node.operation is AS_NUMBER:
        return node.arguments[0]
    return node if node.is_truth else apply(COMPARISONS["!="], node, ZERO)


def apply(operation: Operation, *arguments: Node) -> Node:
    if operation is SUM:
        return total(arguments)
    if operation is PRODUCT:
        return product(arguments)
    arguments = tuple(
        as_truth(argument) if position < operation.conditions else as_number(argument)
        for position, argument in enumerate(arguments)
    )
    if operation is WHERE and arguments[0] in (ZERO, ONE):
        return arguments[1 if arguments[0] == ONE else 2]
    if NOT_FINITE in arguments:
        return NOT_FINITE
    if any(argument.value is None for argument in arguments):
        return verbatim(operation, *arguments)
    with np.errstate(all="ignore"):
        return _finite(float(operation.apply(*(np.float64(argument.value) for argument in arguments))))


def total(terms: Iterable[Node]) -> Node:
    """Build a flat sum, with its constant first."""
    flat = list(_flattened(SUM, terms))
    offset = _finite(sum(term.value for term in flat if term.value is not None))
    if offset == NOT_FINITE:
        return offset
    rest = [term for term in flat if term.value is None]
    return _joined(SUM, rest if offset == ZERO else [offset, *rest], ZERO)


def inverse(node: Node) -> Node:
    """Build a divisor for `product`. A constant one stays a divisor, since 49 · (1/49) is not 1."""
    if node in (ZERO, NOT_FINITE):
        return NOT_FINITE
    return node.arguments[0] if node.operation is INVERSE else verbatim(INVERSE, as_number(node))


def product(factors: Iterable[Node]) -> Node:
    """Build a flat product: its constant factor and divisor, then the others in a fixed order."""
    flat = list(_flattened(PRODUCT, factors))
    rest = sorted((factor for factor in flat if not is_constant(factor)), key=lambda factor: factor.key)
    above = math.prod(factor.value for factor in flat if factor.value is not None)
    divisors = (factor.arguments[0].value for factor in flat if factor.operation is INVERSE)
    below = math.prod(value for value in divisors if value is not None)
    if below == 0 or not math.isfinite(below) or not math.isfinite(above / below):
        return NOT_FINITE
    if not rest or above == 0:
        return constant(above / below)
    constants = [constant(above)] * (above != 1) + [inverse(constant(below))] * (below != 1)
    return _joined(PRODUCT, constants + rest, ONE)


def is_constant(factor: Node) -> bool:
    return (factor.arguments[0] if factor.operation is INVERSE else factor).value is not None


def parts(operation: Operation, node: Node) -> tuple[Node, ...]:
    """Return the terms of a sum or the factors of a product. Any other node is its own only part."""
    return node.arguments if node.operation is operation else (node,)


def walk(*roots: Node, stop: Callable[[Node], bool] = lambda node: False) -> Iterator[Node]:
    """Yield each distinct node once, after its arguments, but nothing below a node that meets `stop`."""
    seen: set[Node] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if not stop(node):
                stack.extend((argument, False) for argument in reversed(node.arguments))


def rebuilt(node: Node, arguments: Iterable[Node]) -> Node:
    """Apply the node's operation to other arguments."""
    if node.operation is INVERSE:
        return inverse(*arguments)
    return node if node.operation is None else apply(node.operation, *arguments)


def substitute(root: Node, replacements: Mapping[str, Node]) -> Node:
    done = {variable(name): node for name, node in replacements.items()}
    for node in walk(root):
        if node not in done:
            done[node] = rebuilt(node, (done[argument] for argument in node.arguments))
    return product([done[root]])


def _finite(value: float) -> Node:
    return constant(value) if math.isfinite(value) else NOT_FINITE


def _flattened(operation: Operation, nodes: Iterable[Node]) -> Iterator[Node]:
    return (part for node in nodes for part in parts(operation, as_number(node)))


def _joined(operation: Operation, nodes: list[Node], empty: Node) -> Node:
    if len(nodes) > 1:
        return verbatim(operation, *nodes)
    return nodes[0] if nodes else empty
