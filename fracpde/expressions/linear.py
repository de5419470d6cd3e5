"""The parts of an expression that are linear in some of its variables."""

from collections.abc import Collection
from typing import NamedTuple

from fracpde.expressions import tree
from fracpde.expressions.derivative import derivative
from fracpde.expressions.operations import PRODUCT, SUM, WHERE
from fracpde.expressions.tree import ZERO, Node


class LinearParts(NamedTuple):
    """An expression as  given + Σ coefficients[name] · name + rest."""

    given: Node
    """It reads none of the variables."""
    coefficients: dict[str, Node]
    """They read neither the variables nor t."""
    rest: Node


def linear_parts(root: Node, names: Collection[str]) -> LinearParts:
    """Sort the terms of a sum by how they depend on these variables.

    Example:
        >>> from fracpde.expressions.parser import parse
        >>> given, coefficients, rest = linear_parts(parse("3*(2 - u) - u^2", ""), ["u"])
        >>> given.value, coefficients["u"].value, sorted(rest.names)
        (6.0, -3.0, ['u'])
    """
    given, rest = [], []
    coefficients: dict[str, Node] = {}
    for term in tree.parts(SUM, root):
        read = sorted(term.names.intersection(names))
        if not _is_affine(term, names):
            rest.append(term)
            continue
        given.append(tree.substitute(term, dict.fromkeys(read, ZERO)) if read else term)
        for name in read:
            slope = derivative(term, name)
            assert slope is not None
            if "t" in slope.names:
                rest.append(tree.product([slope, tree.variable(name)]))
            else:
                coefficients[name] = tree.total([coefficients.get(name, ZERO), slope])
    return LinearParts(tree.total(given), coefficients, tree.total(rest))


def _is_affine(root: Node, names: Collection[str]) -> bool:
    """Judge by the structure, because the derivative does not show a switch such as u > 1."""
    for node in tree.walk(root):
        reading = [k for k, argument in enumerate(node.arguments) if not argument.names.isdisjoint(names)]
        if reading and not (
            node.operation is SUM
            or (node.operation is PRODUCT and len(reading) == 1)
            or (node.operation is WHERE and 0 not in reading)
        ):
            return False
    return True
