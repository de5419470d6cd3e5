"""How much of a formula a quadrature rule may miss on a box.

A few Gauss points integrate a formula well where it has no switch, and where the argument of each function
changes by less than that function's own scale. Elsewhere they may miss as much as the function's range.
"""

from math import prod

import numpy as np

from fracpde.arrays import Array
from fracpde.expressions import tree
from fracpde.expressions.intervals import Bounds, Box, node_bounds
from fracpde.expressions.tree import Node

_QUARTER_WAVE = 1.6
_LOW_DEGREES = (1, 2, 3, 4)

_WAVES = {"sin", "cos", "j0", "j1"}
_PIECEWISE_LINEAR = {"abs", "mod", "number", "min", "max", "clip"}
_SCALE_FREE = {"inverse", "sqrt", "cbrt", "log", "log2", "log10", "hypot", "atan2"}
_FLATTENING = {"atan", "asinh", "acosh", "erfcx", "log1p", "mittag_leffler"}


def remainder(root: Node, box: Box, limit: float = 1.0) -> tuple[Bounds, Array]:
    """Bound a tree over boxes, and estimate the height of the part of it that samples may miss.

    The estimate concerns the variation in space, at any one time of the box. It is zero where the tree is
    resolved, which means that no exponent changes by more than `limit`, and so on for other functions.
    """
    known: dict[Node, Bounds] = {}
    missed: dict[Node, Array] = {}
    with np.errstate(all="ignore"):
        for node in tree.walk(root):
            arguments = [known[argument] for argument in node.arguments]
            known[node] = result = node_bounds(node, arguments, box)
            if node.operation is None or node.names <= {"t"}:
                missed[node] = np.zeros(())
                continue
            inherited = [missed[argument] for argument in node.arguments]
            estimate = _of_operation(node.operation.name, result, arguments, inherited, limit)
            missed[node] = np.fmin(estimate, _width(result))
    shape = np.broadcast_shapes(*(np.shape(end) for ends in box.values() for end in ends))
    return Bounds(*(np.broadcast_to(part, shape) for part in known[root])), np.broadcast_to(
        missed[root], shape
    )


def _of_operation(
    name: str, result: Bounds, arguments: list[Bounds], missed: list[Array], limit: float
) -> Array:
    if name == "sum":
        return sum(missed, np.zeros(()))
    if name == "product":
        sizes = [np.maximum(-a.low, a.high) for a in arguments]
        terms = (part * prod(sizes[:k] + sizes[k + 1 :]) for k, part in enumerate(missed) if part.any())
        return sum((np.where(np.isnan(term), 0, term) for term in terms), np.zeros(()))
    if name == "where":
        condition = arguments[0]
        return np.where(
            missed[0] > 0, np.inf, np.fmax(condition.high * missed[1], (1 - condition.low) * missed[2])
        )
    share = sum(
        (np.where(m > 0, m / _width(a), 0) for m, a in zip(missed, arguments, strict=True) if m.any()), 0.0
    )
    return np.where(result.smooth & _is_slow(name, result, arguments, limit), share * _width(result), np.inf)


def _is_slow(name: str, result: Bounds, arguments: list[Bounds], limit: float) -> Array:
    """Tell where the arguments change by less than the scale on which the function bends."""
    if name in _PIECEWISE_LINEAR:
        return np.array(True)
    change = sum(map(_width, arguments), np.zeros(()))
    if name in _WAVES:
        return change <= _QUARTER_WAVE
    if name == "**":
        base, exponent = arguments
        if exponent.low.ndim or exponent.low != exponent.high:
            return result.high <= np.exp(limit) * result.low
        is_polynomial = float(exponent.low) in _LOW_DEGREES
        return is_polynomial | (max(1.0, abs(float(exponent.low))) * change <= limit * _distance([base]))
    if name in _SCALE_FREE:
        return change <= limit * _distance(arguments)
    return change <= limit * (np.maximum(_distance(arguments[:1]), 1) if name in _FLATTENING else 1)


def _distance(arguments: list[Bounds]) -> Array:
    """Return the distance of the box of arguments from the origin."""
    return np.sqrt(sum(np.maximum(np.maximum(a.low, -a.high), 0) ** 2 for a in arguments))


def _width(a: Bounds) -> Array:
    return np.where(a.low == a.high, 0, a.high - a.low)
